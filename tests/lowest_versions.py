"""The main jobs, once each, for `make test-lowest`. It sets the oldest libraries that we allow."""

from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import truth
from truth import BOUND

import torchbm as tb
from torchbm.lightning import SamplingModule, TrainingModule, default_callbacks

ROOT = Path(__file__).parents[1]


def test_these_are_the_lowest_versions():
    pins = (ROOT / "constraints-lowest.txt").read_text().splitlines()[1:]
    allowed = (ROOT / "pyproject.toml").read_text()
    for name, pinned in (line.split("==") for line in pins):
        assert version(name) == pinned
        assert f'"{name}>' not in allowed or f'"{name}>={pinned.removesuffix(".0")}' in allowed


@pytest.mark.parametrize(
    ("size", "sampler", "chains"), [(192, "metropolis", 8), (16, "swendsen-wang", 64)]
)
def test_lattices(size, sampler, chains):
    run = tb.sample(tb.models.square(size), 0.2, sampler, chains=chains, steps=200, warmup=50)
    assert truth.distance(run["energy"], -0.42822883) < BOUND  # Onsager's


def test_many_spin_terms_with_their_machine_and_file(tmp_path):
    h = tb.models.square(3) + tb.models.plaquette(3, 0.2)
    exact = truth.probabilities(h.terms(), 9, 0.3) @ truth.energies(h.terms(), truth.states(9))
    tb.save(tb.sample(h, 0.3, "pair-cluster"), tmp_path / "run.tbm")
    assert truth.distance(tb.load(tmp_path / "run.tbm")["energy"], exact / 9) < BOUND
    assert tb.verify(tb.transform(h, 0.3), h, 0.3)


def test_learning_from_a_file_with_gaps(tmp_path):
    h = tb.Hamiltonian({(0, 1): 0.8, (1, 2, 3): 0.5})
    spins = truth.draw(truth.probabilities(h.terms(), 4, 1), 4000)
    assert set(tb.discover(spins).candidates.terms()) == set(h.terms())
    assert tb.compare(tb.fit(tb.RBM(4, 4), spins), h, 1).kl < 0.01
    gone = np.random.default_rng(0).random(spins.shape) < 0.1
    np.savetxt(tmp_path / "rows.csv", np.where(gone, np.nan, spins), "%g", ",")
    assert tb.compare(tb.fit(tb.RBM(4, 4), tmp_path / "rows.csv"), h, 1).kl < 0.05


def test_lightning(tmp_path):
    h = tb.models.square(3)
    rows = truth.draw(truth.probabilities(h.terms(), 9, 0.3), 2560)
    modules = SamplingModule(h, 0.3, "metropolis"), TrainingModule(tb.RBM(9, 9), rows)
    for module, epochs in zip(modules, (1, 6), strict=True):
        options = {"default_root_dir": tmp_path, "callbacks": default_callbacks(module)}
        pl.Trainer(max_epochs=epochs, accelerator="cpu", **options).fit(module)
    assert modules[0].run.converged and tb.compare(modules[1].machine, h, 0.3).kl < 0.05
