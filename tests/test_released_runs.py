"""Checkpoints that each release wrote open, keep their series, and go on correctly."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import truth
from scipy.special import iv, softmax
from truth import BOUND

import torchbm as tb
from torchbm.lightning import SamplingModule, TrainingModule

OPTIONS = {"chains": 8, "warmup": 20, "seed": 3, "steps": 1500}
KAGOME = tb.models.kagome(2, 0.3)
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
SECOND = Path(__file__).parent / "fixtures/version-2/resume"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """No pilot may run again, since it could choose otherwise."""
    monkeypatch.setattr("torchbm.simulation.choice.best_by_pilot", None)
    monkeypatch.setattr("torchbm.samplers.tempering.parallel.choose_ladder", None)
    return shutil.copytree(Path(__file__).parent / "fixtures/version-1/resume", tmp_path / "old")


def mean_energy(h, beta):
    energies = truth.energies(h.terms(), truth.states(h.n_spins))
    return softmax(-beta * energies) @ energies / h.n_spins


def noisy_copies():
    """Six of one spin in each row, and their true log-likelihood."""
    random = np.random.default_rng(0)
    data = random.choice([-1, 1], (512, 1)) * random.choice([-1, 1], (512, 6), p=[0.2, 0.8])
    ups = (data > 0).sum(1)
    return data, np.log((0.8**ups * 0.2 ** (6 - ups) + 0.2**ups * 0.8 ** (6 - ups)) / 2).mean()


def assert_goes_on(old, run, exact):
    assert torch.equal(run.series["energy"][:30], old.series["energy"])
    assert run.settings["options"] == old.settings["options"] and run.reason == old.reason
    assert run.converged and truth.distance(run["energy"], exact) < BOUND
    assert run["energy"].error < 0.02


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        ("auto", "auto"),
        ("tempering", "tempering"),
        ("tempering-clusters", "tempering:swendsen-wang"),
    ],
)
def test_hamiltonians(name, sampler, stored):
    old = tb.load(stored / f"{name}.tbm")
    run = tb.sample(KAGOME, 0.4, sampler, checkpoint=stored / f"{name}.tbm", **OPTIONS)
    assert_goes_on(old, run, mean_energy(KAGOME, 0.4))


@pytest.mark.parametrize(
    ("name", "sampler"),
    [("dense", "gibbs"), ("dense-auto", "auto"), ("dense-tempering", "tempering")],
)
def test_dense_machines(name, sampler, stored):
    old, rbm = tb.load(stored / f"{name}.tbm"), tb.RBM(5, 3, seed=1)
    rbm.weight.data *= 4
    run = tb.sample(rbm, None, sampler, checkpoint=stored / f"{name}.tbm", **OPTIONS)
    free = truth.free_energies(rbm)
    assert_goes_on(old, run, softmax(-free) @ free / 5)


def test_vector_spins(stored):
    old = tb.load(stored / "vector.tbm")
    run = tb.sample(old.model, 1.0, "metropolis", checkpoint=stored / "vector.tbm", **OPTIONS)
    assert_goes_on(old, run, -2 / 3 * iv(1, 1) / iv(0, 1))


def test_a_scan(stored):
    paths = sorted((stored / "scan").iterdir())
    olds = [tb.load(path) for path in paths]
    tb.scan(tb.models.square, [3], [2.5, 3.0], checkpoint=stored / "scan", **OPTIONS)
    for old, path in zip(olds, paths, strict=True):
        assert_goes_on(old, tb.load(path), mean_energy(old.model, old.beta))


def test_lightning(stored):
    old = SamplingModule.load_from_checkpoint(stored / "sampling.ckpt").run
    module = SamplingModule(KAGOME, 0.4, **OPTIONS)
    pl.Trainer(max_epochs=1, accelerator="cpu", **QUIET).fit(
        module, ckpt_path=stored / "sampling.ckpt"
    )
    assert_goes_on(old, module.run, mean_energy(KAGOME, 0.4))

    data = torch.tensor([[1, 1, -1, 1], [-1, -1, 1, 1]] * 32)
    before = TrainingModule.load_from_checkpoint(stored / "training.ckpt").machine
    module = TrainingModule(tb.RBM(4, 3), data, method="persistent", chains=8, batch_size=8)
    pl.Trainer(max_epochs=12, accelerator="cpu", **QUIET).fit(
        module, ckpt_path=stored / "training.ckpt"
    )
    scores = [tb.log_likelihood(m, data).mean for m in (tb.RBM(4, 3), before, module.machine)]
    assert module.updates == 96 and scores[0] + 0.3 < scores[1] < scores[2] - 0.3


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
@pytest.mark.parametrize(("version", "first_row"), [(2, 10), (3, 10), (4, 0)])
def test_later_lightning_trainings_resume(version, first_row):
    """Each made 10 steps. From version 4 on, a checkpoint has the history too."""
    path = Path(__file__).parent / f"fixtures/version-{version}/resume/training.ckpt"
    data, true = noisy_copies()
    before = TrainingModule.load_from_checkpoint(path).machine
    assert torch.equal(before.weight, torch.load(path)["state_dict"]["machine.weight"])
    module = TrainingModule(tb.RBM(6, 3), data, method="persistent", chains=16)
    pl.Trainer(max_steps=200, accelerator="cpu", **QUIET).fit(module, ckpt_path=path)
    assert module.updates == 200 and module.machine.history["update"][0] == first_row
    old, new = (tb.log_likelihood(own, data).mean for own in (before, module.machine))
    assert old < true - 0.02 < new


@pytest.mark.parametrize("sampler", ["tempering", "multicanonical"])
def test_curves_of_the_second_release(sampler, tmp_path):
    path = shutil.copy(SECOND / f"curve-{sampler}.tbm", tmp_path)
    old = tb.load(path)
    options = {"chains": 8, "steps": 600, "warmup": 20, "checkpoint": path}
    curve = tb.thermodynamics(KAGOME, [0.2, 0.6], sampler, **options)
    assert torch.equal(curve.run.series["energy"][:60], old.series["energy"])
    assert truth.distance(curve.at(0.4)["energy"], mean_energy(KAGOME, 0.4)) < BOUND


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
def test_a_repeated_cycle_resumes(tmp_path):
    path = shutil.copy(SECOND / "repeated-cycle.tbm", tmp_path)
    old = tb.load(path)
    for steps in (40, 50):
        run = tb.sample(old.model, old.beta, chains=2, steps=steps, warmup=5, checkpoint=path)
    assert run.sampler == "3*(conditional-cluster+3*metropolis)" and len(run.series["energy"]) == 50
    assert torch.equal(run.series["energy"][:30], old.series["energy"])


def test_checkpoints_of_the_third_release(tmp_path):
    folder = shutil.copytree(SECOND.parents[1] / "version-3/resume", tmp_path / "old")
    old = tb.load(folder / "tables.tbm")
    run = tb.sample(old.model, 1.0, "heat-bath", checkpoint=folder / "tables.tbm", **OPTIONS)
    parts = (torch.arange(6.0) ** 2 / 20).numpy(), [0, 1, -1, 0.5]
    assert_goes_on(old, run, sum(softmax([-x for x in own]) @ own for own in parts) / 3)

    old, rows = tb.load(folder / "training.tbm"), ["ACGU", "AC-U", "UGCA", "UGGA"] * 8
    options = {"method": "persistent", "chains": 8, "checkpoint": folder / "training.tbm"}
    rbm = tb.fit(tb.RBM(4, 3, states=5), rows, updates=300, **options)
    assert rbm.history["training"][:2] == old.history["training"][:2]
    assert tb.log_likelihood(rbm, rows).mean > tb.log_likelihood(old.model, rows).mean + 0.5

    old, h = tb.load(folder / "minimum.tbm"), tb.load(folder / "glass.tbm")
    best = tb.minimize(h, sweeps=2000, chains=4, checkpoint=folder / "minimum.tbm")
    assert best.energy <= old.energy and best.attempts > old.attempts


def test_checkpoints_of_the_fourth_release(tmp_path):
    folder = shutil.copytree(SECOND.parents[1] / "version-4/resume", tmp_path / "old")
    old = tb.load(path := folder / "pair-cluster.tbm")
    run = tb.sample(KAGOME, 0.4, "pair-cluster", checkpoint=path, **OPTIONS)
    assert_goes_on(old, run, mean_energy(KAGOME, 0.4))

    old, (data, true) = tb.load(path := folder / "training.tbm"), noisy_copies()
    rbm = tb.fit(tb.RBM(6, 3), data, method="persistent", updates=200, checkpoint=path)
    assert rbm.history["training"][:2] == old.history["training"][:2]
    assert tb.log_likelihood(rbm, data).mean > true - 0.02
