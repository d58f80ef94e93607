"""The parity move, exact samples, and the verdict on hard models."""

import math

import numpy as np
import pytest
import torch
import truth
from cases import labs, relations, reversed_at_random
from truth import BOUND

import torchbm as tb
from torchbm import models, samplers


def satisfiable_energy(h, beta):
    """From Z = 2^N cosh^M(beta) times the sum of tanh^|c|(beta) over the relations c."""
    sizes = relations(h)
    mean_size = np.average(sizes, weights=math.tanh(beta) ** sizes)
    return -(len(h.couplings) * math.tanh(beta) + 2 * mean_size / math.sinh(2 * beta)) / h.n_spins


@pytest.mark.parametrize("h", [models.xorsat(600), models.newman_moore(16)], ids=str)
def test_the_default_call_answers_where_local_moves_are_stuck(h):
    run = tb.sample(h, 2.5, chains=16, steps=400, progress=False)
    assert run.converged and "parity-cluster" in run.sampler
    assert truth.distance(run["energy"], satisfiable_energy(h, 2.5)) < BOUND
    assert truth.distance(run["energy"], satisfiable_energy(h, 2.4)) > BOUND


def test_the_parity_move_is_uniform_on_the_ground_states():
    h = models.plaquette(3)  # 32 of them, and four terms that follow from the others
    energies = truth.energies(h.terms(), truth.states(9))
    sampler = samplers.ParityCluster(h, 50.0)
    counts = np.bincount(
        truth.index_of(sampler.step(sampler.init(8000, start="ordered")).spins), minlength=512
    )
    assert not counts[energies > -9].any()
    assert np.abs(counts[energies == -9] - 250).max() < BOUND * 250**0.5


@pytest.mark.parametrize("most_unknowns", [64, 4096])
def test_the_parity_move_keeps_every_frozen_term_however_many_unknowns_it_holds(most_unknowns):
    h = models.z2_gauge(6)
    sampler = samplers.ParityCluster(h, 50.0, most_unknowns=most_unknowns)
    spins = sampler.step(sampler.init(16, start="ordered")).spins
    assert (h.energy(spins) == -648).all() and len(spins.unique(dim=0)) == 16
    assert (abs(spins.mean()) < 0.1) == (most_unknowns > 216)


def test_exact_samples_of_a_model_past_enumeration():
    run = tb.sample(models.baxter_wu(6), truth.SQUARE_BETA)
    assert run.sampler == "exact" and run["energy"].tau < 0.55
    assert truth.distance(run["energy"], -1.69573544) < BOUND < truth.distance(run["energy"], -1.68)
    assert tb.dataset(models.baxter_wu(6), 2.0, 64).thinning <= 3


@pytest.mark.parametrize("name", ["exact", "parity-cluster+metropolis"])
def test_clamps_of_both_kinds(name):
    terms = truth.random_terms(7, [1, 2, 2, 2, 3, 3, 3, 4, 4], 5)
    clamp = {0: torch.tensor([1, -1]).repeat(2048), 1: -1}
    sampler = samplers.names.named_sampler(name, tb.Hamiltonian(terms, 7), 0.8, clamp=clamp)
    spins = sampler.step(sampler.init(4096), 30).spins[:, 2:]
    up, down = (p / p.sum() for p in truth.probabilities(terms, 7, 0.8).reshape(2, 2, -1)[:, 1])
    assert max(truth.misfit(spins[::2], up), truth.misfit(spins[1::2], down)) < BOUND
    assert truth.misfit(spins[::2], down) > BOUND


def test_an_observable_that_never_changed_gets_a_bound():
    run = tb.sample(tb.Hamiltonian({(0,): 1.0, (0, 1): 1.0}), 9.0)
    exact = (
        truth.probabilities(run.model.terms(), 2, 9.0)
        @ truth.energies(run.model.terms(), truth.states(2))
        / 2
    )
    assert run.converged and run["energy"].mean == -1 > exact - 2 * run["energy"].error > -1.001
    assert tb.sample(tb.Hamiltonian({}, 3), 1.0)["energy"].error == 0


def test_a_run_in_the_wrong_phase_is_told_of_the_other():
    h = reversed_at_random(models.plaquette(12, dimensions=3))
    with pytest.warns(
        tb.ConvergenceWarning, match=r"no chain visited a valley near the energy -2\.9"
    ):
        tb.sample(h, 0.278, "metropolis", start="random", chains=16)
    assert tb.sample(h, 0.2, "metropolis", start="random", chains=16).converged


def test_tuning_makes_the_swap_rates_even():
    bonds = models.cubic(5).groups[2].sites
    h = tb.Hamiltonian.from_arrays([(bonds, np.random.default_rng(0).normal(size=len(bonds)))])
    report = tb.sample(h, 1.2, "tempering:2*metropolis", chains=16, steps="auto").diagnostics
    assert np.ptp(report["swap_rates"]) < 0.15
    assert report["barrier"] == pytest.approx(len(report["betas"]) - 1 - sum(report["swap_rates"]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tb.thermodynamics(labs(5), []), "empty"),
        (lambda: tb.thermodynamics(labs(5), [-1, 1]), "negative"),
        (lambda: tb.thermodynamics(labs(5), 1.0), "several"),
        (lambda: tb.thermodynamics(labs(5), [1], "metropolis"), "multicanonical"),
        (lambda: tb.minimize(labs(5), seconds=-1), "above 0 seconds"),
        (lambda: tb.minimize(labs(5), target=math.nan), "finite"),
        (lambda: tb.minimize({(0, 1): 1.0}), "Hamiltonian"),
        (lambda: tb.sample(models.square(40), 0.4, "exact"), "treewidth is too large.*'auto'"),
        (lambda: tb.quadratize(labs(5), 0), "leave it out"),
        (lambda: models.xorsat(10, 3, 2), "multiple of the order"),
        (lambda: models.xorsat(3), "too few"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
