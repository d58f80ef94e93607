"""Forbidden entries are honoured, or refused: never dropped."""

import itertools
import math

import numpy as np
import pytest
import torch
import truth

import torchbm as tb

APART = np.array([[0.0, 0.0], [0.0, math.inf]])


def hard_core_ring(n, reward=0.0):
    tables = {(i, (i + 1) % n): APART for i in range(n)}
    return tb.Hamiltonian.from_tables(tables | {(i,): [0.0, -reward] for i in range(n)}, 2)


def dimers(size):
    """A site for each edge of an open grid, and one dimer at each vertex."""
    at = np.arange(size * size).reshape(size, size)
    edges = [*zip(at[:-1].flat, at[1:].flat, strict=True)]
    edges += zip(at[:, :-1].flat, at[:, 1:].flat, strict=True)
    stars = [tuple(e for e, ends in enumerate(edges) if vertex in ends) for vertex in at.flat]
    tables = {own: np.where(np.indices([2] * len(own)).sum(0) == 1, 0, np.inf) for own in stars}
    return tb.Hamiltonian.from_tables(tables, 2)


@pytest.mark.parametrize(
    ("model", "count"),
    [(hard_core_ring(10), 123), (hard_core_ring(40), 228_826_127), (dimers(8), 12_988_816)],
    ids=["Lucas 10", "Lucas 40", "Kasteleyn"],
)
def test_known_counts(model, count):
    assert tb.log_partition(model, 1.0).mean == pytest.approx(math.log(count))
    assert float(tb.Boltzmann(model).entropy()) == pytest.approx(math.log(count))
    samples = tb.Boltzmann(model, seed=0).sample((50,))
    assert not model.energy(model.encode(samples)).any()


def test_energies_exact_samples_and_minima():
    model = hard_core_ring(6, 0.5)
    codes = torch.tensor([*itertools.product(range(2), repeat=6)])
    touching = (codes * codes.roll(1, 1)).any(1)
    energies = (-0.5 * codes.double().sum(1)).masked_fill(touching, math.inf)
    assert torch.allclose(model.energy(model.encode(codes)), energies)
    run = tb.sample(model, 1.3, progress=False)
    mean = (-1.3 * energies).softmax(0) @ energies.nan_to_num(posinf=0)
    assert run.sampler == "exact" and run.converged
    assert truth.distance(run["energy"], float(mean) / 6) < truth.BOUND
    for n in (7, 200):
        found = tb.minimize(hard_core_ring(n, 3.0), progress=False)
        assert found.proved and found.energy == pytest.approx(-3 * (n // 2))


def test_they_survive_storage_sums_and_tables(tmp_path):
    model = hard_core_ring(5, 0.5)
    tb.save(model, tmp_path / "gas.tbm")
    assert (
        tb.load(tmp_path / "gas.tbm")
        == model
        != tb.Hamiltonian.from_tables({(i,): [0, -0.5] for i in range(5)}, 2)
    )
    free = tb.Hamiltonian.from_tables({(4,): [0.0, 0.0]}, 2)
    for same in (free + model, model + free, tb.Hamiltonian.from_tables(model.tables(), 2)):
        assert tb.log_partition(same, 1.0).mean == pytest.approx(tb.log_partition(model, 1.0).mean)
    assert tb.log_partition(0 * model, 1.0).mean == pytest.approx(math.log(11))


@pytest.mark.parametrize(
    "call",
    [
        lambda h: tb.sample(h, 1.0, "metropolis"),
        lambda h: tb.sample(h, 1.0, "tempering"),
        lambda h: tb.transform(h, 1.0),
        lambda h: tb.IsingModule(h),
        lambda h: tb.write(h, "gas.csv"),
        lambda h: h.terms(),
        lambda h: -1 * h,
    ],
)
def test_what_cannot_honour_them_refuses(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="forbidden"):
        call(hard_core_ring(5))


def test_a_model_with_no_state_says_so():
    unlike = np.where(np.eye(2), math.inf, 0)
    odd_ring = tb.Hamiltonian.from_tables(dict.fromkeys([(0, 1), (1, 2), (0, 2)], unlike), 2)
    for call in (tb.minimize, lambda h: tb.log_partition(h, 1.0), lambda h: tb.sample(h, 1.0)):
        with pytest.raises(ValueError, match="every state has a forbidden entry"):
            call(odd_ring)
