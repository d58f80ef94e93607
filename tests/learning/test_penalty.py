"""Held-out rows choose the penalty and when to stop, and a fit that overfits says so."""

import numpy as np
import pytest
import torch
import truth

import torchbm as tb
from torchbm.data.table import observations
from torchbm.learning import pilot

QUIET = {"progress": False}


def topics(count, n_spins=120, seed=0):
    """Weak structure under much noise, as in counts of words."""
    generator = np.random.default_rng(seed)
    loadings = generator.normal(size=(2, n_spins)) * (generator.random((2, n_spins)) < 0.4)
    fields = generator.choice([-1, 1], (count, 2)) @ loadings - 0.5
    return np.where(generator.logistic(size=fields.shape) < fields, 1, -1)


def independent(train, test):
    up = ((train > 0).sum(0) + 1) / (len(train) + 2)
    return np.log(np.where(test > 0, up, 1 - up)).sum(1).mean()


@pytest.mark.parametrize("n_hidden", [12, 40])  # by L-BFGS, and by Adam
def test_few_rows_get_a_stronger_penalty_and_beat_independent_spins(n_hidden):
    data, options = topics(5000), {"updates": 1000 if n_hidden > 20 else 150, **QUIET}
    few, many = (tb.fit(tb.RBM(120, n_hidden), data[:count], **options) for count in (150, 4000))
    assert few.history["penalty"][-1] > many.history["penalty"][-1] > 0
    found = tb.log_likelihood(few, data[4000:], steps=300, **QUIET)
    assert found.mean > independent(data[:150], data[4000:]) + 2


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")  # it is too short to find all
def test_on_many_rows_the_penalty_lets_terms_grow_that_no_pairs_lead_to():
    h, beta = tb.models.baxter_wu(6), 0.3
    rbm = tb.fit(tb.RBM(36, 72), tb.dataset(h, beta, 5000, **QUIET), updates=800, **QUIET)
    learned = tb.effective_hamiltonian(rbm, 3).terms()
    shares = [learned.get(term, 0) / (beta * value) for term, value in h.terms().items()]
    assert np.mean(shares) > 0.2  # a strong start leaves about 0.05


def test_without_a_penalty_the_fit_stops_early_or_says_that_it_overfits():
    data = topics(1200)
    stopped = tb.fit(tb.RBM(120, 40), data[:200], sparsity=0, **QUIET)
    assert stopped.history["update"][-1] < 300 and not any(stopped.history["penalty"])
    with pytest.warns(tb.ConvergenceWarning, match="overfits: held-out rows gained from about"):
        long = tb.fit(tb.RBM(120, 40), data[:200], sparsity=0, updates=1000, **QUIET)
    scores = [
        tb.log_likelihood(own, data[200:], steps=300, **QUIET).mean for own in (long, stopped)
    ]
    assert scores[0] < independent(data[:200], data[200:]) < scores[1]


def test_a_pruned_machine_that_overfits_says_so():
    with pytest.warns(tb.ConvergenceWarning, match="overfits.*worse than independent"):
        tb.fit(tb.RBM(120, 40), topics(200), sparsity=0.005, updates=800, **QUIET)


def test_rows_with_a_period_are_held_out_evenly():
    rows = observations(np.tile(truth.states(3), (15, 1)))
    kept, held_out = rows.split(8)
    assert (len(kept), len(held_out)) == (105, 15) and len(held_out.distinct()) > 4


def test_the_history_has_a_likelihood_within_its_error():
    data = topics(2500, 40)
    options = {"method": "persistent", "updates": 600, "validation": data[2000:], **QUIET}
    rbm = tb.fit(tb.RBM(40, 12), data[:2000], callback=lambda done: done == 600, **options)
    value, error = (rbm.history[name][-1] for name in ("log_likelihood", "log_likelihood_error"))
    exact = tb.log_likelihood(rbm, data[2000:], "exact")
    assert exact.error < error < 0.3
    assert abs(value - exact.mean) < truth.BOUND * (error**2 - exact.error**2) ** 0.5
    assert abs(rbm.history["validation"][-1] - exact.mean) > 0.5  # which is the pseudo form


def test_sixteen_bits_are_trained_in_thirty_two():
    rbm = tb.fit(tb.RBM(40, 4, dtype=torch.bfloat16), data := topics(500, 40), updates=30, **QUIET)
    assert rbm.weight.dtype == torch.bfloat16
    assert tb.log_likelihood(rbm, data).mean > independent(data, data) + 0.5


def test_a_fit_that_outgrew_its_pilot_on_few_rows_says_so():
    """Random letters as three bits each, which a machine learns only late, along with noise."""
    letters = np.random.default_rng(0).integers(4, size=(2300, 40))
    rows = (letters[..., None] == np.arange(3)).reshape(2300, 120)
    train, test = rows[:300], rows[300:]
    with pytest.warns(tb.ConvergenceWarning, match="may overfit.*12,000 weights for 300"):
        rbm = tb.fit(tb.RBM(120, 100), train, sweeps=1, **QUIET)
    seen, unseen = (tb.log_likelihood(rbm, own, steps=300, **QUIET).mean for own in (train, test))
    assert unseen < -40 * np.log(4) - 2 and unseen < seen - 5


@pytest.mark.parametrize(
    ("training", "held_out", "overfits"), [(1, 0.1, True), (1, 0.8, False), (-1, -1, False)]
)
def test_a_loss_that_all_rows_share_is_no_overfitting(training, held_out, overfits):
    rows, before = observations(truth.states(3)), torch.zeros(8)
    after = [before + training, before + held_out]
    assert pilot._overfits([rows] * 2, [before] * 2, after) == overfits  # noqa: SLF001
