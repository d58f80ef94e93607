"""A dense DBM's features, weights and scores, against sums over all of its units."""

import numpy as np
import pytest
import torch
import truth
from scipy.special import log_softmax, logsumexp, softmax
from truth import BOUND

import torchbm as tb

FOUR = tb.Hamiltonian({(0, 1, 2, 3): 0.7, (1, 2, 3, 4): -0.4, (0, 1): 0.3})


def dense(*sizes, factor=3):
    dbm = tb.DBM(*sizes)
    for parameter in dbm.parameters():
        parameter.data *= factor
    return dbm


def by_hidden_states(dbm, visible):
    """Log weights [rows, hidden states], those states, and the fields on the deep spins."""
    weight, deep_weight, a, b, c, offset = (own.numpy() for own in dbm.to_dense())
    hidden = truth.states(dbm.n_hidden)
    fields = hidden @ deep_weight + c
    logs = (visible @ weight + b) @ hidden.T + np.logaddexp(fields, -fields).sum(1)
    return logs + (visible @ a - offset)[:, None], hidden, fields


@pytest.mark.parametrize(
    ("dbm", "within"),
    [
        (dense(5, 6, 3), 1e-12),
        (tb.transform(tb.Hamiltonian({(0, 1, 2, 3): 0.7, (4,): 0.2}), 1), 1e-12),
        (dense(5, 8, 12, factor=0.7), 0.1),  # mean-field,
    ],
)
def test_features_of_both_layers(dbm, within):
    visible = truth.states(5)
    logs, hidden, fields = by_hidden_states(dbm, visible)
    with torch.inference_mode():
        found = dbm.hidden_probabilities(visible), dbm.deep_probabilities(visible)
    for ours, values in zip(found, (hidden, np.tanh(fields)), strict=True):
        assert 2 * ours.numpy() - 1 == pytest.approx(softmax(logs, 1) @ values, abs=within)
    dbm.reconstruct(visible).square().sum().backward()
    assert dbm.deep_weight.grad.abs().sum() > 0


def test_dense_weights_in_both_units():
    exact = tb.transform(FOUR, 0.6)
    for units in ("spin", "binary"):
        again = tb.DBM.from_dense(*exact.to_dense(units=units), units=units)
        assert again.edges is None and tb.verify(again, FOUR, 0.6)
    dbm = dense(3, 2, 2)
    weight, deep_weight, a, b, c, offset = (own.numpy() for own in dbm.to_dense(units="binary"))
    v, h, d = ((truth.states(n) + 1) / 2 for n in (3, 2, 2))
    logs = ((v @ weight + b) @ h.T)[:, :, None] + (h @ deep_weight + c) @ d.T
    assert offset - v @ a - logsumexp(logs, (1, 2)) == pytest.approx(truth.free_energies(dbm))
    with pytest.raises(ValueError, match=r"deep_weight \[n_hidden, n_deep\]"):
        tb.DBM.from_dense(weight, deep_weight[:1], a, b, c)


@pytest.mark.parametrize("n_deep", [4, 30])
def test_the_pseudo_likelihood_at_any_depth(n_deep):
    dbm = dense(8, 7, n_deep, factor=2)
    logs = logsumexp(by_hidden_states(dbm, truth.states(8))[0], 1)
    flipped = np.arange(256)[:, None] ^ (1 << np.arange(8))
    exact = (logs[:, None] - np.logaddexp(logs[:, None], logs[flipped])).sum(1).mean()
    found = tb.log_likelihood(dbm, truth.states(8), "pseudo")
    assert abs(found.mean - exact) < (1e-10 if n_deep == 4 else found.error / 4)


@pytest.mark.parametrize("n_deep", [16, 40])
def test_a_wide_deep_layer_is_compared_by_estimates(n_deep):
    h, dbm = tb.models.square(3), dense(9, 8, n_deep, factor=1.5)
    p = truth.probabilities(h.terms(), 9, 0.2)
    log_q = log_softmax(logsumexp(by_hidden_states(dbm, truth.states(9))[0], 1))
    found = tb.compare(dbm, h, 0.2, progress=False)
    assert not found.exact and found.converged and not found.passed
    assert abs(found.kl - p @ (np.log(p) - log_q)) < BOUND * found.kl_error < 0.15


def test_a_start_from_terms_is_exact():
    exact = tb.transform(FOUR, 1)
    dbm = tb.DBM(5, exact.n_hidden + 2, exact.n_deep + 1)
    rows = truth.draw(truth.probabilities(FOUR.terms(), 5, 1), 1000)
    tb.fit(dbm, rows, start=FOUR, learning_rate=1e-9, updates=1, callback=lambda _: True)
    assert tb.compare(dbm, FOUR, 1).kl < 1e-3
    with pytest.raises(ValueError, match=rf"needs {exact.n_hidden} hidden.*tb.DBM\(5, "):
        tb.fit(tb.DBM(5, 2, 1), rows, start=FOUR)
