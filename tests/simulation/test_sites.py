"""The calls that users make, on q-state sites."""

import itertools
import math

import numpy as np
import pytest
import torch
import truth
from truth import BOUND

import torchbm as tb

EVEN = truth.Tables([3] * 7, [(0, 1), (1, 2, 3), (4, 5), (0, 5), (2,), (2, 4), (6, 3)], seed=2)
MODEL = tb.Hamiltonian.from_tables(EVEN.tables, 3)


def exact_observables(beta):
    chances, energy = EVEN.probabilities(beta), EVEN.energies() / 7
    order = (3 * (EVEN.values[:, :, None] == np.arange(3)).mean(1).max(1) - 1) / 2
    return {
        "energy": chances @ energy,
        "abs_magnetization": chances @ order,
        "specific_heat": beta**2 * 7 * chances @ (energy - chances @ energy) ** 2,
        "susceptibility": beta * 7 * chances @ (order - chances @ order) ** 2,
    }


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_observables_are_for_each_site(backend):
    extra = {"observables": ["spins", "overlap"], "order_parameter": None, "backend": backend}
    run = tb.sample(MODEL, 0.6, "heat-bath", **extra)
    assert all(truth.distance(run[k], v) < BOUND for k, v in exact_observables(0.6).items())
    shares = np.einsum("s,siv->iv", EVEN.probabilities(0.6), np.eye(3)[EVEN.values])
    assert truth.distance(run["spins"], 2 * shares.ravel() - 1).max() < BOUND
    assert truth.distance(run["overlap"], (3 * (shares**2).sum(1).mean() - 1) / 2) < BOUND


def test_an_order_parameter_of_ones_own_beside_the_shares():
    weights = np.arange(21.0) % 3 == 1
    run = tb.sample(MODEL, 0.6, order_parameter=2.0 * weights - 1)
    wanted = EVEN.probabilities(0.6) @ (2 * (EVEN.values == 1) - 1).mean(1)
    assert truth.distance(run["magnetization"], wanted) < BOUND


@pytest.mark.parametrize("sampler", ["tempering", "multicanonical"])
def test_curves(sampler, tmp_path):
    options = {"steps": 300, "checkpoint": tmp_path / "curve.tbm"}
    tb.thermodynamics(MODEL, [1.5], sampler, **options)
    curve = tb.thermodynamics(MODEL, [1.5], sampler, **options | {"steps": 400})
    for beta in (0.3, 1.5):
        wanted = exact_observables(beta) | {"log_partition": EVEN.log_z(beta)}
        assert all(truth.distance(curve.at(beta)[k], v) < BOUND for k, v in wanted.items())


def test_log_z():
    assert tb.log_partition(MODEL, 2.0).mean == pytest.approx(EVEN.log_z(2.0))
    assert tb.log_partition(MODEL, 0.0).mean == pytest.approx(7 * math.log(3))
    assert truth.distance(tb.log_partition(MODEL, 2.0, "ais"), EVEN.log_z(2.0)) < BOUND
    # Two states are the Ising model at half the beta.
    wanted = tb.log_partition(tb.models.square(6), 0.4).mean + 0.4 * 72
    assert truth.distance(tb.log_partition(tb.models.potts(6, 2), 0.8, "ais"), wanted) < BOUND


def test_the_three_state_model_at_its_critical_point():
    run = tb.sample(tb.models.potts(32, 3), math.log(1 + 3**0.5))
    assert "swendsen-wang" in run.sampler and run["energy"].tau < 80
    assert abs(run["energy"].mean + 1.6011) < BOUND * math.hypot(run["energy"].error, 0.0009)


def test_two_states_have_the_ising_models_correlations():
    asked = {"observables": ["correlation", "correlation_length"]}
    potts, ising = (
        tb.sample(tb.models.potts(4, 2), 0.6, **asked),
        tb.sample(tb.models.square(4), 0.3, **asked),
    )
    for name in ("correlation", "correlation_length", "abs_magnetization"):
        gap = np.abs(potts[name].mean - ising[name].mean)
        assert (gap < BOUND * np.hypot(potts[name].error, ising[name].error)).all()


def test_a_site_that_is_held_among_some_of_its_values_is_noticed():
    apart = 60.0 * (np.arange(4)[:, None] // 2 != np.arange(4) // 2)
    h = tb.Hamiltonian.from_tables({(0, 1): apart, (2,): [0, 1, 0, 1]}, 4)
    with pytest.warns(tb.ConvergenceWarning, match="never moved"):
        tb.sample(h, 1.0, "heat-bath", start="ordered")


def test_a_run_resumes_and_a_scan_runs(tmp_path):
    options = {"clamp": {1: 2}, "chains": 16}
    tb.sample(MODEL, 0.4, "tempering", steps=400, checkpoint=tmp_path / "run.tbm", **options)
    resumed, whole = (
        tb.sample(MODEL, 0.4, "tempering", steps=600, checkpoint=path, **options)
        for path in (tmp_path / "run.tbm", None)
    )
    assert torch.equal(resumed.series["energy"], whole.series["energy"])
    (row,) = tb.scan(lambda _: MODEL, [7], [2.0]).rows
    assert abs(row["energy"] - exact_observables(0.5)["energy"]) < BOUND * row["energy_error"]


def test_ground_states_by_elimination(tmp_path):
    best = tb.minimize(MODEL, clamp={0: 1}, checkpoint=tmp_path / "best.tbm")
    assert best.proved and MODEL.decode(best.spins)[0] == 1
    assert best.energy == pytest.approx(EVEN.energies()[EVEN.values[:, 0] == 1].min())
    assert tb.load(tmp_path / "best.tbm").labels == range(7)
    triangle = tb.Hamiltonian.from_tables(dict.fromkeys([(0, 1), (1, 2), (0, 2)], np.eye(3)), 3)
    assert len(tb.minimize(triangle).states.unique(dim=0)) == 6


def test_a_planted_colouring_is_found_and_proved():
    generator = np.random.default_rng(0)
    edges = generator.integers(300, size=(1000, 2))
    edges = edges[edges[:, 0] % 4 != edges[:, 1] % 4]
    h = tb.Hamiltonian.from_tables([(edge, np.eye(4)) for edge in edges.tolist()], [4] * 300)
    best = tb.minimize(h, sweeps=20_000)
    colours = h.decode(best.spins).numpy()
    assert best.proved and (colours[edges[:, 0]] != colours[edges[:, 1]]).all()


def test_an_assignment_with_a_large_penalty():
    from scipy.optimize import linear_sum_assignment

    costs = np.random.default_rng(0).uniform(0, 20, (12, 12))
    tables = dict.fromkeys(itertools.combinations(range(12), 2), 1e4 * np.eye(12))
    h = tb.Hamiltonian.from_tables(tables | {(at,): row for at, row in enumerate(costs)}, 12)
    wanted = costs[linear_sum_assignment(costs)].sum()
    assert tb.minimize(h, sweeps=20_000, target=wanted + 1e-6).energy == pytest.approx(wanted)


def test_a_pocket_that_no_single_site_shows_is_noticed():
    # The state (0, 0, 0) is cut off by those next to it, and each of its values occurs elsewhere.
    zeros = (np.indices((3, 3, 3)) == 0).sum(0)
    h = tb.Hamiltonian.from_tables(
        {(0, 1, 2): 1e4 * (zeros == 2) - (zeros == 3), (3,): [0, 1, 2]}, 3
    )
    with pytest.warns(tb.ConvergenceWarning, match="other starts"):
        tb.sample(h, 1.0, "heat-bath", start=[1, 1, 1, 1])
