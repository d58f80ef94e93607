"""Rows with missing entries, against sums over all states."""

import numpy as np
import pytest
import torch
import truth
from cases import strong
from scipy.special import log_softmax, logsumexp
from truth import BOUND

import torchbm as tb
from torchbm.data.table import observations
from torchbm.inference.posterior import summed_log_weights
from torchbm.learning.gradient import Gradient

TERMS = {(0, 1): 0.9, (1, 2): -0.7, (2, 3): 0.6, (3, 4, 5): 0.5, (0,): 0.5}
P = truth.probabilities(TERMS, 6, 1)


def with_gaps(spins, share, seed=0):
    return np.where(np.random.default_rng(seed).random(spins.shape) < share, np.nan, spins)


def agreeing(rows):
    """Which states [rows, states] have each row's entries."""
    return ~(rows[:, None] * truth.states(rows.shape[1]) < 0).any(2)


def deep(*sizes):
    dbm = tb.DBM(*sizes)
    for parameter in dbm.parameters():
        parameter.data *= 3
    return dbm


MACHINES = [strong(6, 4), deep(6, 5, 3), tb.transform(tb.Hamiltonian(TERMS), 0.5)]


@pytest.mark.parametrize("machine", MACHINES)
def test_scores_are_those_of_what_was_seen(machine):
    rows, free = with_gaps(truth.draw(P, 600), 0.3), truth.free_energies(machine)

    def seen(rows):
        return logsumexp(-free, b=agreeing(rows), axis=1)

    logs, bias = summed_log_weights(machine, observations(rows, missing=True))
    gaps = logs.numpy() - seen(rows)
    assert abs(gaps.mean()) < BOUND * gaps.std() / 600**0.5 + bias < 0.05
    pseudo = sum(seen(rows) - seen(np.where(np.arange(6) == i, np.nan, rows)) for i in range(6))
    found = tb.log_likelihood(machine, rows, "pseudo")
    assert abs(found.mean - pseudo.mean()) < found.error / 2


def test_the_gradient_is_that_of_what_was_seen():
    rbm, rows = strong(6, 4), with_gaps(truth.draw(P, 20_000), 0.25)
    rbm.weight.data /= 2
    logs = -rbm(truth.states(6))
    seen = logs.masked_fill(torch.from_numpy(~agreeing(rows)), -torch.inf).logsumexp(1)
    expected = torch.autograd.grad(logs.logsumexp(0) - seen.mean(), rbm.weight)[0]
    data, gradient = observations(rows, missing=True), Gradient(rbm, "exact")
    gradient(data.spins)
    as_zeros = rbm.weight.grad.clone()
    gradient.expect_missing(data)
    gradient(data.spins)
    errors = [float((own - expected).abs().max()) for own in (rbm.weight.grad, as_zeros)]
    assert errors[0] < BOUND / 20_000**0.5 < errors[1]


@pytest.mark.parametrize("machine", [tb.RBM(6, 8), tb.DBM(6, 8, 2)])
def test_a_fit_recovers_the_model_though_few_rows_are_whole(machine):
    rows = with_gaps(truth.draw(P, 20_000), 0.4)
    tb.fit(machine, rows, progress=False)
    assert P @ (np.log(P) - log_softmax(-truth.free_energies(machine))) < 0.02


def test_named_states_with_gaps():
    rows = [["a", "x"], ["b", "y"], ["a", None], [None, "y"], ["c", "y"]] * 40
    rbm = tb.fit(tb.RBM(2, 3, states=[list("abc"), list("xy")]), rows, updates=600, progress=False)
    best = np.log([0.4, 0.3, 0.4, 0.6, 0.3]).mean()
    assert best - 0.1 < tb.log_likelihood(rbm, rows).mean < best


def test_couplings_refuse_them_clearly():
    with pytest.raises(ValueError, match="missing entries in 1 of its rows"):
        tb.fit(tb.IsingModule(tb.Hamiltonian({(0, 1): 1.0})), [[1, np.nan], [1, 1]])
