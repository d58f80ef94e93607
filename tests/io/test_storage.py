import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import truth
from cases import assert_same_run

import torchbm as tb
from torchbm.simulation.loop import Simulation

FIXTURES = Path(__file__).parents[1] / "fixtures" / "version-1"
TERMS = {(): 0.5, (0,): 0.25, (0, 1): -1.0, (0, 1, 2, 3): 0.5}
MODEL = tb.Hamiltonian(TERMS, labels=[7, "b", ("c", 1), "=d"])
OPTIONS = {"chains": 5, "steps": 60, "warmup": 10, "seed": 3, "keep_every": 7}
pytestmark = pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")


def test_version_1_files_still_open():
    h, spins = tb.load(FIXTURES / "hamiltonian.tbm"), truth.states(4)
    assert h.terms() == TERMS and h.labels == MODEL.labels
    for name in ("rbm", "dense-rbm", "dbm"):
        free = tb.load(FIXTURES / f"{name}.tbm")(spins).detach()
        np.testing.assert_allclose(free, 0.5 * truth.energies(TERMS, spins), atol=1e-12)
    vector = tb.load(FIXTURES / "vector-hamiltonian.tbm")
    assert vector.terms() == {((0, 1), (2, 3)): 0.5} and vector.field.tolist() == [0.25, 0]
    state, run = tb.load(FIXTURES / "state.tbm"), tb.load(FIXTURES / "run.tbm")
    assert state.stream.seed == 3 and tb.samplers.Metropolis(h, 0.5).step(state).spins.shape == (
        5,
        4,
    )
    assert run.model == h and run.sampler == "tempering" and run.versions["torchbm"] == "0.1.0"
    np.testing.assert_allclose(run.series["energy"][6::7], h.energy(run.configurations) / 4)
    assert run["energy"].mean == pytest.approx(float(run.series["energy"].mean()))


def test_version_2_files_still_open():
    folder, spins = FIXTURES.with_name("version-2"), truth.states(4)
    module = tb.load(folder / "ising-module.tbm")
    np.testing.assert_allclose(module(spins).detach(), truth.energies(TERMS, spins))
    assert module.labels == MODEL.labels
    dbm = tb.load(folder / "dense-dbm.tbm")
    assert dbm.edges is None and dbm.deep_weight.tolist() == [[0.25] * 2] * 3
    training = tb.load(folder / "training.tbm")
    assert training.done == 10 and training.history["update"][-1] == 10


def test_version_3_files_still_open():
    folder, values = FIXTURES.with_name("version-3"), np.indices((3, 2, 4)).reshape(3, -1).T
    exact = (2 * values[:, 0] + values[:, 1]) ** 2 / 20 + np.array([0, 1, -1, 0.5])[values[:, 2]]
    h = tb.load(folder / "tables.tbm")
    assert h.labels == ("a", "b", "c")
    np.testing.assert_allclose(h.energy(values), exact, atol=1e-12)
    np.testing.assert_allclose(tb.load(folder / "rbm.tbm")(values).detach(), exact / 2, atol=1e-12)
    module = tb.load(folder / "ising-module.tbm")
    assert np.ptp(module(values).detach().numpy() - exact) < 1e-12
    found = tb.load(folder / "discovery.tbm").hamiltonian().terms()
    assert found == {(0, 1, 2): pytest.approx(0.5, abs=0.06)}


def test_version_4_files_still_open():
    folder = FIXTURES.with_name("version-4")
    h = tb.load(folder / "forbidden.tbm")
    assert h.labels == ("a", "b") and h.categories == [["lo", "hi"], [0, 1, 2]]
    assert h.energy([[0, 0], [0, 2], [1, 1]]).tolist() == pytest.approx([np.inf, 1, 2])
    assert tb.load(folder / "open-chain.tbm").grid.periodic == (False,)
    rbm = tb.load(folder / "trained.tbm")
    assert rbm.labels == tuple("fedcba") and rbm.history["update"][-1] == 10
    found = tb.load(folder / "discovery.tbm")
    assert found.converged and found.terms() == [
        ((0, 1, 2), pytest.approx(0.5, abs=0.06), pytest.approx(0.025, abs=0.003))
    ]


def test_a_version_2_training_resumes(tmp_path):
    path = shutil.copy(FIXTURES.with_name("version-2") / "training.tbm", tmp_path)
    old, data = tb.load(path), [[1, 1, -1, 1], [-1, -1, 1, 1]] * 8
    rbm = tb.fit(tb.RBM(4, 3), data, method="persistent", updates=200, chains=8, checkpoint=path)
    assert rbm.history["training"][:2] == old.history["training"][:2]
    assert tb.log_likelihood(rbm, data).mean > tb.log_likelihood(old.model, data).mean + 0.5


def test_round_trips(tmp_path):
    def again(value):
        tb.save(value, tmp_path / "value.tbm", overwrite=True)
        return tb.load(tmp_path / "value.tbm")

    lattice = tb.models.kagome(2, 0.2)
    assert again(lattice) == lattice and len(again(lattice).symmetries) == 3
    for machine in (
        tb.RBM(3, 2, dtype=torch.bfloat16),
        tb.transform(MODEL, 1).reset_parameters(),
        tb.transform(tb.Hamiltonian({}, 2), 1),
    ):
        back = again(machine)
        assert type(back) is type(machine) and back.labels == machine.labels
        torch.testing.assert_close(back.state_dict(), machine.state_dict(), rtol=0, atol=0)
    sampler = tb.samplers.Gibbs(tb.transform(MODEL, 1))
    state = sampler.step(sampler.init(20, seed=9), 3)
    assert torch.equal(sampler.step(again(state), 5).spins, sampler.step(state, 5).spins)
    run = tb.sample(MODEL, 0.5, "tempering", **OPTIONS)
    assert_same_run(again(run), run)
    assert again(run).settings["seed"] == 3 and again(run).versions["torch"] == torch.__version__


def test_a_damaged_file_gets_a_clear_error(tmp_path):
    whole, path = (FIXTURES / "dbm.tbm").read_bytes(), tmp_path / "damaged.tbm"
    original, refused = tb.load(FIXTURES / "dbm.tbm").state_dict(), 0
    for at in range(0, len(whole), 13):
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
            path.write_bytes(content)
            try:  # a changed date in the zip's directory does no harm
                torch.testing.assert_close(tb.load(path).state_dict(), original, rtol=0, atol=0)
            except ValueError as error:
                refused += "damaged" in str(error)
    assert refused > 1.5 * len(whole) / 13
    torch.save({"pickled": 1}, path)
    with pytest.raises(ValueError, match=r"not written by tb\.save"):
        tb.load(path)


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.tbm", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "torchbm", "version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        tb.load(tmp_path / "new.tbm")


def test_nothing_is_overwritten_by_accident(tmp_path):
    tb.save(MODEL, tmp_path / "a.tbm")
    with pytest.raises(FileExistsError):
        tb.save(tb.RBM(2, 2), tmp_path / "a.tbm")
    with pytest.raises(ValueError, match="not a run"):
        tb.sample(MODEL, 1, checkpoint=tmp_path / "a.tbm")
    assert tb.load(tmp_path / "a.tbm") == MODEL


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    """So that a run this small has places at which to stop."""
    monkeypatch.setattr(Simulation, "chunk", 9)


def interrupt_after(calls, monkeypatch):
    advance, count = Simulation.advance, iter(range(10**6))

    def interrupted(self, sweeps):
        if next(count) == calls:
            raise KeyboardInterrupt
        advance(self, sweeps)

    monkeypatch.setattr(Simulation, "advance", interrupted)


@pytest.mark.parametrize("calls", [1, 4])
@pytest.mark.parametrize(
    ("model", "beta", "sampler"),
    [
        (MODEL, 0.5, "tempering"),
        (tb.transform(MODEL, 0.5), None, "swendsen-wang"),
        (tb.VectorHamiltonian({((0, 1),): 1.0}), 0.5, "metropolis"),
    ],
)
def test_ctrl_c_saves_reports_and_resumes(model, beta, sampler, calls, tmp_path, monkeypatch):
    whole, path = tb.sample(model, beta, sampler, **OPTIONS), tmp_path / "run.tbm"
    interrupt_after(calls, monkeypatch)
    with pytest.raises(KeyboardInterrupt, match=f"after {9 * calls} sweeps") as stop:
        tb.sample(model, beta, sampler, checkpoint=path, **OPTIONS)
    assert stop.value.run.progress.sweeps == tb.load(path).progress.sweeps == 9 * calls
    assert_same_run(tb.sample(model, beta, sampler, checkpoint=path, **OPTIONS), whole)


def test_a_failed_write_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    path, longer = tmp_path / "run.tbm", OPTIONS | {"steps": 90}
    tb.sample(MODEL, 0.5, "gibbs", checkpoint=path, **OPTIONS)
    before = path.read_bytes()

    def full(_):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="No space"):
            tb.sample(MODEL, 0.5, "gibbs", checkpoint=path, **longer)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    assert_same_run(
        tb.sample(MODEL, 0.5, "gibbs", checkpoint=path, **longer),
        tb.sample(MODEL, 0.5, "gibbs", **longer),
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model": tb.Hamiltonian(TERMS | {(0,): 0.26})}, "another model"),
        ({"chains": 6}, "chains=5, not 6"),
        ({"beta": 0.6}, "beta"),
        ({"seed": 4}, "seed"),
        ({"steps": 10}, "already has 60"),
    ],
)
def test_resuming_something_else_is_an_error(change, cause, tmp_path):
    options = {
        "model": MODEL,
        "beta": 0.5,
        "sampler": "metropolis",
        "checkpoint": tmp_path / "run.tbm",
        **OPTIONS,
    }
    tb.sample(**options)
    before = options["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match=cause):
        tb.sample(**options | change)
    assert options["checkpoint"].read_bytes() == before


def test_a_scan_resumes(tmp_path, monkeypatch):
    def scan(**more):
        return tb.scan(tb.models.square, [4], [2.0, 3.0], "metropolis", steps=60, warmup=10, **more)

    whole = scan()
    interrupt_after(11, monkeypatch)
    with pytest.raises(KeyboardInterrupt, match="after 1 points"):
        scan(checkpoint=tmp_path)
    np.testing.assert_equal(scan(checkpoint=tmp_path).rows, whole.rows)
    with pytest.raises(ValueError, match="another model"):
        tb.scan(
            tb.models.triangular, [4], [2.0], "metropolis", steps=60, warmup=10, checkpoint=tmp_path
        )
