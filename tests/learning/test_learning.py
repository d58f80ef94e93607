import copy
import math

import numpy as np
import pytest
import torch
import truth
from cases import strong
from scipy.special import logsumexp, softmax
from truth import BOUND

import torchbm as tb
from torchbm import models
from torchbm.learning.gradient import Gradient

TERMS = truth.random_terms(8, [1, 2, 2, 2] + [3] * 8, 0)
MODEL = tb.Hamiltonian(TERMS, 8)


def divergence(machine, terms=TERMS, beta=1.0):
    p = truth.probabilities(terms, machine.n_visible, beta)
    return p @ np.log(p / softmax(-truth.free_energies(machine)))


def test_dataset_is_decorrelated_and_exact():
    h = models.square(3)
    data = tb.dataset(h, 0.5, 6400, sampler="metropolis")
    assert (
        len(data) == 6400
        and data[0].shape == (9,)
        and data.converged
        and data.thinning >= 5 * data.tau
    )
    assert truth.misfit(data.spins, truth.probabilities(h.terms(), 9, 0.5)) < BOUND
    assert truth.misfit(data.spins, truth.probabilities(h.terms(), 9, 0.45)) > BOUND
    energy = h.energy(data.spins).numpy()
    assert abs(np.corrcoef(energy[:-64], energy[64:])[0, 1]) < BOUND / 80


def exact_gradient(machine, data):
    def likelihood(shifted):
        free = truth.free_energies(shifted)
        return free[truth.index_of(data)].mean() + logsumexp(-free)

    slopes = []
    for name, parameter in machine.named_parameters():
        for index in range(parameter.numel()):
            up, down = copy.deepcopy(machine), copy.deepcopy(machine)
            getattr(up, name).data.view(-1)[index] += 1e-5
            getattr(down, name).data.view(-1)[index] -= 1e-5
            slopes.append((likelihood(up) - likelihood(down)) / 2e-5)
    return np.array(slopes)


@pytest.mark.parametrize("deep", [False, True])
@pytest.mark.parametrize(
    ("method", "sampler"),
    [
        ("exact", "gibbs"),
        ("contrastive", "gibbs"),
        *(("persistent", s) for s in ("gibbs", "swendsen-wang", "tempering")),
    ],
)
def test_each_estimator_gives_the_exact_gradient(method, sampler, deep):
    machine = (
        tb.transform(tb.Hamiltonian({(0, 1, 2, 3): 1.0}), 1).reset_parameters()
        if deep
        else strong(4, 3)
    )
    data = torch.from_numpy(truth.draw(truth.probabilities({(0, 1): 1, (2,): -1}, 4, 1), 1024))
    expected = exact_gradient(machine, data)
    gradient = Gradient(machine, method, sampler, 20, 1024)
    found = []
    for _ in range(4):
        gradient(data)
        found.append(
            torch.cat([parameter.grad.flatten() for parameter in machine.parameters()]).numpy()
        )
    # Each slope is a mean of 4096 independent numbers within [-1, 1].
    bound = 1e-8 if method == "exact" else BOUND / 64
    assert np.abs(np.mean(found, axis=0) - expected).max() < bound < np.abs(expected).max() / 5


def test_the_defaults_learn_three_spin_terms():
    rbm = tb.RBM(8, 32)
    before = divergence(rbm)
    assert tb.fit(rbm, truth.draw(truth.probabilities(TERMS, 8, 1), 50_000), seed=0) is rbm
    assert divergence(rbm) < 0.02 < before / 10


@pytest.mark.parametrize("method", ["persistent", "contrastive"])
def test_stochastic_training_learns(method):
    terms = {(0, 1): 0.8, (1, 2): -0.6, (3,): 0.5}
    data = (truth.draw(truth.probabilities(terms, 4, 1), 5000) + 1) / 2
    rbm = tb.fit(tb.RBM(4, 6), data, method=method, updates=200, learning_rate=0.05, units="binary")
    assert divergence(rbm, terms) < 0.02 < divergence(tb.RBM(4, 6), terms) / 10


def test_a_mapped_dbm_can_be_fine_tuned():
    terms = {(0, 1, 2, 3): 0.6, (0,): 0.2}
    dbm = tb.transform(tb.Hamiltonian(terms), 0.3)
    before = divergence(dbm, terms)
    tb.fit(dbm, truth.draw(truth.probabilities(terms, 4, 1), 20_000), updates=40)
    assert divergence(dbm, terms) < 0.005 < before / 10


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([[1.0, math.inf]], "must be"),
        ([[0, 1]], "units='binary'"),
        ([[1, 2]], "must be \\+1 or -1"),
        (torch.zeros(0, 2), "empty"),
        ([[1, 1, 1]], "width"),
    ],
)
def test_bad_data(data, cause):
    with pytest.raises(ValueError, match=cause):
        tb.fit(tb.RBM(2, 2), data)


def test_a_diverging_run_stops_and_restores_the_weights():
    rbm = tb.RBM(2, 2)
    with pytest.raises(FloatingPointError, match="diverged"):
        tb.fit(rbm, [[1, -1]], learning_rate=1e6)
    assert torch.equal(rbm.weight, tb.RBM(2, 2).weight)


def test_compare_exactly_and_by_sampling():
    rbm = strong(8, 5, 2)
    p, q = truth.probabilities(TERMS, 8, 0.4), softmax(-truth.free_energies(rbm))
    exact, sampled = (tb.compare(rbm, MODEL, 0.4, method=method) for method in ("auto", "sampled"))
    assert exact.exact and "(exact)" in str(exact) and "(estimated)" in str(sampled)
    assert (exact.kl, exact.reverse_kl) == pytest.approx((p @ np.log(p / q), q @ np.log(q / p)))
    assert exact.residual_spread == pytest.approx(
        math.sqrt(np.cov(np.log(p / q), aweights=p, ddof=0))
    )
    assert exact.observables["energy"][1].mean == pytest.approx(
        q @ truth.energies(TERMS, truth.states(8)) / 8
    )
    assert abs(sampled.kl - exact.kl) < BOUND * sampled.kl_error < 0.05
    assert abs(sampled.reverse_kl - exact.reverse_kl) < BOUND * sampled.reverse_kl_error < 0.05
    for name, pair in sampled.observables.items():
        assert all(
            truth.distance(a, b.mean) < BOUND
            for a, b in zip(pair, exact.observables[name], strict=True)
        )
    assert exact.couplings[2].largest_spurious > 0.01 and len(exact.plot().axes) == 3


@pytest.mark.parametrize("h", [MODEL, models.kagome(3, 0.3)])
def test_the_exact_machine_compares_as_exact(h):
    found = tb.compare(tb.transform(h, 0.3), h, 0.3)
    assert abs(found.kl) < 1e-9 and found.residual_spread < 1e-9 and found.converged
    assert (
        found.couplings[3].recovered == pytest.approx(1)
        and found.couplings[2].largest_spurious == 0
    )
