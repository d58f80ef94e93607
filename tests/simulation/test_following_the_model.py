"""Observables and verdicts that depend on more than the terms, against enumeration."""

import itertools
import pickle

import numpy as np
import pytest
import torch
import truth
from scipy.special import softmax
from truth import BOUND, SQUARE_BETA

import torchbm as tb

VALUES = np.array([-1.0, 0.2, 1.5])
PAIRS = list(tb.models.square(3).terms())
THREE = tb.Hamiltonian.from_tables({pair: -np.outer(VALUES, VALUES) for pair in PAIRS}, 3)
THREE.grid = tb.models.square(3).grid
FIELDS = VALUES[np.array(list(itertools.product(range(3), repeat=9)))]
WEIGHTS = softmax(0.2 * sum(FIELDS[:, a] * FIELDS[:, b] for a, b in PAIRS))
SIZE = WEIGHTS @ np.abs(FIELDS.mean(1))


@pytest.mark.parametrize("backend", truth.BACKENDS[:2])
def test_an_order_parameter_on_three_states(backend):
    options = {"order_parameter": np.tile(VALUES, 9), "steps": 400, **truth.on(backend)}
    run = tb.sample(THREE, 0.2, "heat-bath", observables=["correlation_length"], **options)
    assert truth.distance(run["abs_magnetization"], SIZE) < BOUND
    assert truth.distance(run["abs_magnetization"], 2 / 3 * SIZE) > BOUND
    wave = np.abs(FIELDS @ np.exp(2j * np.pi * np.arange(9) / 3)) ** 2
    length = (WEIGHTS @ FIELDS.sum(1) ** 2 / (WEIGHTS @ wave) - 1) ** 0.5 / 3**0.5
    assert truth.distance(run["correlation_length"], length) < BOUND


def test_thermodynamics_takes_an_order_parameter():
    curve = tb.thermodynamics(THREE, [0.1, 0.25], "tempering", order_parameter=np.tile(VALUES, 9))
    found = curve.at(0.2)["abs_magnetization"]
    assert truth.distance(found, SIZE) < BOUND and found.error < 0.01


def test_a_run_with_the_old_scale_resumes_with_the_right_one(tmp_path):
    options = {"order_parameter": np.tile(VALUES, 9), "checkpoint": tmp_path / "run.tbm"}
    old = tb.sample(THREE, 0.2, "heat-bath", steps=300, **options)
    del old.settings["order_by_sites"]
    right = old.series["magnetization"].clone()
    old.series["magnetization"] = (2 * right - VALUES.sum()) / 3  # the mean over one-hot spins
    tb.save(old, options["checkpoint"], overwrite=True)
    run = tb.sample(THREE, 0.2, "heat-bath", steps=400, **options)
    torch.testing.assert_close(run.series["abs_magnetization"][:300], right.abs())


def rectangle(shape, couplings, wraps, **grid):
    at = np.arange(np.prod(shape)).reshape(shape)
    bonds = [np.stack([at, np.roll(at, -1, axis)], -1) for axis in (0, 1)]
    bonds = [own if wraps[axis] else np.delete(own, -1, axis) for axis, own in enumerate(bonds)]
    h = tb.Hamiltonian.from_arrays(zip((b.reshape(-1, 2) for b in bonds), couplings, strict=True))
    h.grid = tb.Grid(shape, [[1, 0], [0, 1]], [[0, 0]], **grid)
    return h


@pytest.mark.parametrize("grid", [{}, {"periodic": [True, False]}])
def test_correlations_across_an_open_axis(grid, tmp_path):
    h = rectangle((3, 4), (1, 1), (True, False), **grid)
    tb.save(h, tmp_path / "h.tbm")
    h = pickle.loads(pickle.dumps(tb.load(tmp_path / "h.tbm")))
    assert h.grid.periodic == (tuple(grid["periodic"]) if grid else None) and len(h.grid) == 3
    found = tb.sample(h, 0.4, observables=["correlation"])["correlation"]
    states, p = truth.states(12).reshape(-1, 3, 4), truth.probabilities(h.terms(), 12, 0.4)
    for down, across in ((0, 3), (1, 2), (2, 0)):
        moved = np.roll(states, -down, 1)[:, :, across:]
        exact = p @ (states[:, :, : 4 - across] * moved).mean((1, 2))
        assert abs(found.mean[down, across] - exact) < BOUND * found.error[down, across] < 0.02


def test_each_axis_has_its_correlation_length():
    h = rectangle((16, 16), (1e-9, 0.5), (True, True))
    with pytest.warns(UserWarning, match="'correlation_lengths'"):
        run = tb.sample(h, 1.0, observables=["correlation_length", "correlation_lengths"])
    t = np.tanh(0.5)  # the chains along axis 1 are independent
    assert truth.distance(run["correlation_length_1"], t**0.5 / (1 - t)) < BOUND
    assert abs(run["correlation_length_0"].mean) < 0.6


def test_disorder_in_the_users_order_of_terms():
    terms = [(2, 3), (0, 1), (1, 2)]
    h, bond = tb.Hamiltonian.from_arrays([(terms, 1.0)]), {"bond": lambda s: s[:, 2] * s[:, 3]}
    run = tb.sample_disorder(h, [[2.0, 0, 0]] * 8, 1.0, terms=terms, observables=bond)
    assert truth.distance(run["bond"], np.tanh(2)) < BOUND
    with pytest.raises(ValueError, match=r"no term \(0, 3\)"):
        tb.Disorder(h, [[1.0], [2.0]], terms=[(0, 3)])


def test_chains_that_move_among_ground_states_have_converged():
    run = tb.sample(tb.models.triangular(12, coupling=-1), 8.0, "tempering")
    assert run.converged and run["energy"].mean == pytest.approx(-1)


def test_advice_never_names_the_sampler_that_ran():
    with pytest.warns(tb.ConvergenceWarning, match="such as tempering around a cluster move"):
        tb.sample(tb.samplers.ParallelTempering(tb.models.square(32), 0.44, betas=[0.43]), steps=60)


def test_huge_couplings_at_a_tiny_beta():
    h = tb.models.square(4)
    run = tb.sample(1e39 * h, 0.3e-39, "metropolis")
    exact = truth.probabilities(h.terms(), 16, 0.3) @ truth.energies(h.terms(), truth.states(16))
    assert truth.distance(run["energy"], 1e39 * exact / 16) < BOUND


def test_a_marginal_pass_of_few_chains_is_confirmed_on_new_steps(tmp_path):
    h, options = tb.models.square(12), {"steps": "auto", "checkpoint": tmp_path / "run.tbm"}
    first = tb.sample(h, SQUARE_BETA, "metropolis", chains=8)
    run = tb.sample(h, SQUARE_BETA, "metropolis", chains=8, **options)
    assert first.converged and (run.settings["warmup"], run.settings["steps"]) == (1200, 2000)
    again = tb.sample(h, SQUARE_BETA, "metropolis", chains=8, **options)
    assert again.progress.sweeps == run.progress.sweeps
    assert tb.sample(h, SQUARE_BETA, "metropolis", steps="auto").settings["steps"] == 1000
