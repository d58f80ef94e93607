import itertools

import numpy as np
import pytest
import torch
import truth
from cases import labs
from scipy.optimize import linear_sum_assignment

import torchbm as tb
from torchbm import models
from torchbm.simulation.local_search import merged
from torchbm.simulation.search import Search

RING = {(i, (i + 1) % 7): -1.0 for i in range(7)}
TRIANGLE = dict.fromkeys([(200, 201), (201, 202), (200, 202)], -1e16)


def test_minimize_finds_a_published_ground_state_and_is_repeatable():
    first, second = (tb.minimize(labs(20), target=26, sweeps=10**5, seed=1) for _ in range(2))
    assert first.energy == 26 == labs(20).energy(first.spins) and first.reached_target
    assert torch.equal(first.spins, second.spins)
    missed = tb.minimize(labs(35), target=72, sweeps=50)
    assert not missed.reached_target and not missed.proved and "NOT reached" in repr(missed)
    assert 1 <= missed.hits <= missed.attempts == 192


@pytest.mark.parametrize("clamp", [None, {0: -1, 3: 1}])
def test_minimize_proves_models_of_small_treewidth(clamp):
    terms, spins = truth.random_terms(12, [1, 2, 3, 4] * 8, 1) | {(): 2.0}, truth.states(12)
    allowed = spins[(spins[:, 0] < 0) & (spins[:, 3] > 0)] if clamp else spins
    best = tb.minimize(tb.Hamiltonian(terms, 12), clamp=clamp)
    assert best.proved and best.energy == pytest.approx(truth.energies(terms, allowed).min())


def test_the_search_for_a_proof_leaves_time_to_anneal(monkeypatch):
    ticks = itertools.count()  # a clock that goes on a millisecond at every look
    for module in (
        "simulation.minimizing",
        "simulation.search",
        "engine.ordering",
        "simulation.annealing",
    ):
        monkeypatch.setattr(f"torchbm.{module}.working_time", lambda: next(ticks) / 1000)
    best = tb.minimize(models.triangular(12, coupling=-1), seconds=0.03)
    assert best.energy == -144 and best.attempts > 64 and best.seconds < 0.05 and not best.proved


def test_minimize_solves_what_no_term_frustrates():
    best = tb.minimize(models.xorsat(900))
    assert best.proved and best.energy == -900


@pytest.mark.parametrize(
    "huge",
    [{(0,): 1e16}, {(): 1e16}, {(0, 7, 8): 1e20}, {(0, 7): -1e16, (7, 8): -1e16, (0, 8): -1e16}],
)
def test_a_proof_holds_beside_huge_terms_and_gives_different_ground_states(huge):
    best = tb.minimize(tb.Hamiltonian(RING | huge))
    assert best.proved and set(truth.energies(RING, best.states.numpy())) == {-5}
    assert len(best.states[:, :7].unique(dim=0)) >= 6
    assert len(tb.minimize(models.baxter_wu(6)).states.unique(dim=0)) == 4


@pytest.mark.parametrize("huge", [{(): 1e16}, {(0,): 1e15}, {(200, 201): 1e6}, TRIANGLE])
def test_a_huge_term_does_not_spoil_the_search_on_the_rest(huge):
    glass = models.random_p_spin(200, 2, 1200, distribution="binary").terms()
    best = tb.minimize(tb.Hamiltonian(glass | huge), sweeps=3000)
    assert truth.energies(glass, best.spins.numpy()[None]) == -500
    assert not best.proved and best.hits < best.attempts / 2


@pytest.mark.parametrize("penalty", [100, 10_000])
def test_large_penalties(penalty):
    costs = np.random.default_rng(7).integers(1, 60, (14, 14))
    eye, ones = np.eye(14), np.ones((14, 14))
    qubo = np.diag(costs.ravel()) + penalty * (
        np.kron(eye, ones) + np.kron(ones, eye) - 4 * np.eye(196)
    )
    lowest = costs[linear_sum_assignment(costs)].sum() - 28 * penalty
    best = tb.minimize(tb.read(qubo, variables="binary"), target=lowest, sweeps=20_000)
    assert best.energy == lowest and best.reached_target


def test_merging_takes_the_better_of_each_independent_part():
    parts = [truth.random_terms(4, [1, 2, 3, 4], seed) for seed in range(6)]
    terms = {tuple(4 * k + i for i in t): j for k, own in enumerate(parts) for t, j in own.items()}
    h, states = tb.Hamiltonian(terms, 24), np.tile(truth.states(4), 6).astype(np.int8)
    best = merged(h, states[0], states)
    lowest = sum(truth.energies(own, truth.states(4)).min() for own in parts)
    assert truth.energies(terms, best[None]) == pytest.approx(lowest)
    assert truth.energies(terms, states).min() > lowest + 1


def test_ctrl_c_keeps_the_best_state_and_the_search_resumes(tmp_path, monkeypatch):
    h, path, one_round = labs(35), tmp_path / "search.tbm", Search.round

    def interrupted(search, *limits):
        if search.sweeps > 200:
            raise KeyboardInterrupt
        one_round(search, *limits)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as stop:
        patch.setattr(Search, "round", interrupted)
        tb.minimize(h, sweeps=1000, checkpoint=path)
    assert stop.value.minimum.energy == tb.load(path).energy == h.energy(tb.load(path).spins) < 200
    resumed, whole = tb.minimize(h, sweeps=1000, checkpoint=path), tb.minimize(h, sweeps=1000)
    assert torch.equal(resumed.states, whole.states) and repr(resumed) == repr(whole)
    assert tb.minimize(h, sweeps=1, start=whole.spins).energy == whole.energy
    with pytest.raises(ValueError, match="differs in its seed"):
        tb.minimize(h, sweeps=1000, seed=1, checkpoint=path)
