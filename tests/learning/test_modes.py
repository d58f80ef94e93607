"""Machines with separate modes: their exact gradient, their log Z, and their modes' weights."""

import numpy as np
import pytest
import torch
import truth
from scipy.special import expit, logsumexp, softmax
from truth import BOUND

import torchbm as tb
from torchbm.data.table import observations
from torchbm.learning.gradient import Gradient
from torchbm.learning.modes import ClusterShares


def by_hidden_states(rbm):
    """Each hidden state's log weight, and the fields that it puts on the visible spins."""
    weight, a, b, offset = (part.double().numpy() for part in rbm.to_dense())
    hidden = truth.states(rbm.n_hidden)
    fields = hidden @ weight.T + a
    return np.logaddexp(fields, -fields).sum(1) + hidden @ b - offset, fields


def with_modes(n_spins, shares, seed=0):
    """Each state of two hidden units is a mode, far from the others."""
    generator = np.random.default_rng(seed)
    weight = np.zeros((n_spins, 3))
    weight[:, :2] = 0.8 * generator.choice([-1, 1], (n_spins, 2))
    weight[:, 2] = 0.05 * generator.normal(size=n_spins)
    rbm = tb.RBM.from_dense(weight, 0.2 * generator.normal(size=n_spins), np.zeros(3))
    for _ in range(20):  # Newton's method on the visible biases
        logs, fields = by_hidden_states(rbm)
        gaps = np.log(shares) - logsumexp(logs.reshape(4, 2), axis=1)
        slopes = np.column_stack([np.tanh(fields).reshape(4, 2, -1).mean(1), np.full(4, 100)])
        rbm.visible_bias.data += torch.from_numpy(np.linalg.pinv(slopes) @ gaps)[:-1]
    return rbm


def exact_samples(rbm, count):
    logs, fields = by_hidden_states(rbm)
    generator = np.random.default_rng(1)
    chosen = fields[generator.choice(len(logs), count, p=softmax(logs))]
    return np.where(generator.random(chosen.shape) < expit(2 * chosen), 1, -1)


def mode_shares(rbm):
    return softmax(by_hidden_states(rbm)[0]).reshape(4, 2).sum(1)


@pytest.mark.parametrize("factor", [1, 30, 3000])
def test_the_exact_gradient_sums_the_hidden_layer_however_wide_the_other(factor):
    rbm = tb.RBM(700, 5)
    rbm.weight.data *= factor
    data = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1], (50, 700)))
    fields = torch.from_numpy(truth.states(5)) @ rbm.weight.T + rbm.visible_bias
    logs = torch.logaddexp(fields, -fields).sum(1) + torch.tensor(truth.states(5)) @ rbm.hidden_bias
    loss = rbm(data).mean() + logs.logsumexp(0)
    expected = torch.autograd.grad(loss, list(rbm.parameters()))
    torch.testing.assert_close(Gradient(rbm, "exact")(data), loss.detach())
    torch.testing.assert_close(tuple(p.grad for p in rbm.parameters()), expected)


def test_log_z_from_the_clusters_holds_whatever_their_shares_in_the_data():
    data = exact_samples(with_modes(150, [0.25] * 4), 1000)
    rbm = with_modes(150, [0.002, 0.95, 0.008, 0.04])
    exact = logsumexp(by_hidden_states(rbm)[0])
    found = tb.log_partition(rbm, method="ais", data=data)
    for side in (found, found.forward, found.reverse):
        assert truth.distance(side, exact) < BOUND and side.error < 0.1
    assert abs(logsumexp(by_hidden_states(rbm)[0][:2]) - exact) > 1  # one mode alone is far off


def test_wrong_shares_are_seen_and_corrected():
    wanted = [0.24, 0.38, 0.28, 0.1]
    data = observations(exact_samples(with_modes(150, wanted), 4000), None)
    rbm = with_modes(150, [0.003, 0.009, 0.98, 0.008])
    assert ClusterShares(rbm, data, 16, 0).problem()  # however few of the runs count
    shares = ClusterShares(rbm, data, 512, 0)
    assert "weighs the data's clusters wrongly" in shares.problem()
    shares.correct(2048)
    assert not shares.problem() and mode_shares(rbm) == pytest.approx(wanted, abs=0.07)


def test_the_best_weights_on_validation_are_returned_and_resume(tmp_path):
    data = exact_samples(with_modes(40, [0.25] * 4), 1030)
    options = {"validation": data[30:], "updates": 300, "batch_size": 32, "sparsity": 0}
    rbm = tb.fit(tb.RBM(40, 30), data[:30], **options)
    scores = rbm.history["validation"]
    assert scores[-1] < max(scores) - 1 < tb.log_likelihood(rbm, data[30:], "pseudo").mean - 0.7
    options["checkpoint"] = tmp_path / "training.tbm"
    tb.fit(tb.RBM(40, 30), data[:30], callback=lambda n: n == 250, **options)
    assert torch.equal(tb.fit(tb.RBM(40, 30), data[:30], **options).weight, rbm.weight)


def test_the_divergence_between_two_kagome_machines_meets_the_exact_one():
    beta, (ours, theirs) = 0.3, (tb.models.kagome(5, r) for r in (0.4, 0.3))
    found = tb.compare(tb.transform(theirs, beta), ours, beta, progress=False)

    def log_z(r):  # by elimination, which shares nothing with the bridge
        return tb.log_partition(tb.models.kagome(5, r), beta, "exact").mean

    for value, error, (r, other) in (
        (found.kl, found.kl_error, (0.4, 0.3)),
        (found.reverse_kl, found.reverse_kl_error, (0.3, 0.4)),
    ):
        slope = (log_z(r + 1e-4) - log_z(r - 1e-4)) / 2e-4
        assert abs(value - (log_z(other) - log_z(r) - slope * (other - r))) < BOUND * error < 0.002


def test_a_toy_set_of_few_rows_has_its_modes_weighed():
    rows = ["ACGU", "AC-U", "UGCA", "UGGA"] * 8
    rbm = tb.fit(tb.RBM(4, 3, states=5), rows, method="persistent", updates=300)
    assert tb.log_likelihood(rbm, rows).mean > -np.log(4) - 0.1


def test_a_correction_that_cannot_see_the_datas_modes_does_no_harm():
    lines = truth.states(4)[:, :, None] * np.ones(4)
    bars_and_stripes = np.concatenate([lines, lines[1:-1].transpose(0, 2, 1)]).reshape(30, 16)
    rbm = tb.RBM(16, 32)
    rbm.weight.data *= 4 / rbm.weight.data.std()
    before = tb.log_likelihood(rbm, bars_and_stripes).mean
    ClusterShares(rbm, observations(bars_and_stripes, None), 256, 0).correct(1024)
    assert tb.log_likelihood(rbm, bars_and_stripes).mean >= before
