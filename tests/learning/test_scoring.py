"""`tb.compare` of any candidate, against enumeration and faults that are put in on purpose."""

import json
import math

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import truth
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from truth import BOUND

import torchbm as tb
from torchbm.inference.closed_forms import closed_log_partition
from torchbm.learning import data
from torchbm.learning.scoring import reference
from torchbm.lightning import ComparisonLogger
from torchbm.statistics.two_samples import BlockTest

H, BETA = tb.models.square(4), 0.45
STATES = torch.as_tensor(truth.states(16)).float()
LOG_P = (-BETA * torch.as_tensor(truth.energies(H.terms(), truth.states(16)))).log_softmax(0)
LOG_Z = truth.log_z(H.terms(), 16, BETA)


def drawn(logs, count=5000, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return STATES[torch.multinomial(logs.softmax(0), count, True, generator=generator)]


class Listed:
    """A sampler from a list of all probabilities, which may claim others."""

    def __init__(self, logs, claimed=None):
        self.logs = logs.log_softmax(0)
        self.claimed = self.logs if claimed is None else claimed

    def sample(self, shape):
        return STATES[torch.multinomial(self.logs.exp(), shape[0], True)]

    def log_prob(self, spins):
        return self.claimed[truth.index_of(spins)]


@pytest.mark.parametrize("beta", [0.1, math.log(1 + 2**0.5) / 2, 0.9, 30])
def test_the_closed_form(beta):
    for size, coupling in (3, 0.7), (4, 1.0), (4, -1.0):
        h = tb.models.square(size, coupling) + 2
        logs = torch.as_tensor(-beta * truth.energies(h.terms(), truth.states(size**2)))
        assert closed_log_partition(h, beta) == pytest.approx(float(logs.logsumexp(0)))
    assert closed_log_partition(tb.models.square(3, -1.0), beta) is None
    assert closed_log_partition(tb.models.square(4, field=0.1), beta) is None


def test_the_block_test_keeps_its_level_on_rare_events():
    generator = torch.Generator().manual_seed(0)

    def features(count):
        uniform = torch.rand(count, 4, generator=generator)
        return {"rare": (uniform[:, :1] < 0.003).float(), "skewed": uniform.log() ** 2}

    tests = (BlockTest(features(30), features(120), (1, 1)) for _ in range(100))
    assert sum(min(s.p_value for s in own.scores.values()) < 0.1 for own in tests) < 10 + BOUND * 3


def test_true_samples_pass_in_every_form_and_share_one_reference(monkeypatch):
    spins = drawn(LOG_P)
    card = tb.compare(spins, H, BETA)
    assert card.passed and card.converged and card.reference == "exact" and not card.problems
    assert math.isnan(card.kl) and "need log_prob" in str(card) and card.missed == {}
    assert (
        abs(card.scores["effective_beta"].mean - BETA) < BOUND * card.scores["effective_beta"].error
    )
    monkeypatch.setattr(reference, "Reference", None)
    for same in (
        tb.compare((spins > 0).view(-1, 4, 4).int().numpy(), H, BETA, units="binary"),
        tb.compare(spins, tb.Boltzmann(H, BETA)),
    ):
        assert str(same) == str(card)
    assert tb.compare(spins[H.energy(spins).argsort(stable=True)], H, BETA).passed
    assert json.loads(card.to_json())["scores"]["copies"]["floor"] > 0.5
    assert len(card.plot().axes) == 4


UP = STATES.sum(1).sign()


@pytest.mark.parametrize(
    ("candidate", "cause"),
    [
        (lambda: drawn(0.93 * LOG_P), "too hot"),
        (lambda: drawn(1.07 * LOG_P), "too cold"),
        (lambda: drawn(LOG_P.masked_fill(UP < 0, -math.inf)), "lost modes"),
        (lambda: drawn(LOG_P + 0.2 * UP), "weighted"),
        (lambda: drawn(LOG_P + 0.4 * STATES[:, 0] * STATES[:, 10]), "(0, 10) at z = -"),
        (lambda: Listed(LOG_P, LOG_P + 0.1), "too high"),
        (lambda: Listed(0.8 * LOG_P, LOG_P), "does not match its own samples"),
    ],
)
def test_faults_are_caught_and_named(candidate, cause):
    card = tb.compare(candidate(), H, BETA)
    assert card.passed is False and card.converged and cause in " ".join(card.problems)


def test_missing_terms_copies_and_memorised_rows():
    h, pairs = tb.models.kagome(3, 0.3), tb.models.kagome(3, 0.0)
    spins, other = tb.dataset(h, 0.25, 6000).spins.split(3000)
    assert "order 3 are missing" in tb.compare(tb.dataset(pairs, 0.25, 3000), h, 0.25).problems[0]
    assert "copies" in tb.compare(torch.cat([spins, spins[:600]]), h, 0.25).problems[0]
    assert "memorised" in tb.compare(spins, h, 0.25, data=spins[:300]).problems[0]
    assert tb.compare(spins, h, 0.25, data=other).passed


@pytest.mark.parametrize("scale", [0.95, 0.5, 0.0])
def test_divergences_and_bounds(scale):
    log_q = (scale * LOG_P).log_softmax(0)
    kl, reverse = float(LOG_P.exp() @ (LOG_P - log_q)), float(log_q.exp() @ (log_q - LOG_P))
    true = {"kl": kl, "reverse_kl": reverse, "elbo": LOG_Z - reverse, "eubo": LOG_Z + kl}
    ess = {"ess": 1 / float((2 * LOG_P - log_q).exp().sum())} if scale > 0.9 else {}
    spins = drawn(log_q)
    log_weights = (LOG_P + LOG_Z - log_q)[truth.index_of(spins)]
    for card, names in (
        (tb.compare(Listed(log_q), H, BETA), true | ess),
        (tb.compare(spins, H, BETA, log_weights=log_weights), ["reverse_kl", "elbo"]),
        (tb.compare(tb.Boltzmann(H, scale * BETA), H, BETA), ["kl", "reverse_kl"]),
        (tb.compare(lambda s: scale * BETA * H.energy(s), H, BETA), ["kl"] * (scale > 0.9)),
    ):
        assert card.passed is False and "log_prob" not in " ".join(card.problems)
        assert all(truth.distance(card.scores[name], (true | ess)[name]) < BOUND for name in names)
    assert "not normalised" in str(
        tb.compare(spins, H, BETA, log_weights=log_weights + 20).problems
    )


def test_a_chain_has_its_independent_samples_counted():
    run = tb.sample(H, 0.3, "metropolis", chains=32, steps=1000, keep_every=1, progress=False)
    card = tb.compare(run, H, 0.3)
    assert card.passed and card.scores["independent_samples"].mean < 0.6 / run["energy"].tau
    assert tb.compare(run.configurations, H, 0.33).passed is False


def test_q_states_machines_and_evidence():
    potts = tb.models.potts(3, 3)
    exact = tb.transform(potts, 0.8)
    assert tb.compare(exact, potts, 0.8, n_samples=2000).passed
    assert "too hot" in tb.compare(tb.dataset(potts, 0.7, 2000), potts, 0.8).problems[0]
    assert tb.compare(tb.transform(H, BETA), H, BETA).passed
    assert tb.compare(tb.transform(H, 0.4), H, BETA).passed is False
    given = tb.Boltzmann(H, BETA, seed=1).condition({0: 1})
    assert tb.compare(drawn(LOG_P.masked_fill(STATES[:, 0] < 0, -math.inf)), given).passed
    assert "forbidden" in tb.compare(drawn(LOG_P), given).problems[0]


def test_nothing_passes_against_a_reference_in_doubt(monkeypatch):
    monkeypatch.setattr(data, "sample", lambda *a, **k: tb.sample(*a, **k | {"steps": 100}))
    h = tb.models.square(15)
    with pytest.warns(tb.ConvergenceWarning, match="nothing passes"):
        card = tb.compare(torch.ones(200, 225), h, 20.0, sampler="metropolis", progress=False)
    assert card.passed is None and not card.converged and "reference" in card.problems[0]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tb.compare(torch.ones(200, 15), H, BETA), r"\[samples, 16\]"),
        (lambda: tb.compare((drawn(LOG_P) + 1) / 2, H, BETA), "units='binary'"),
        (lambda: tb.compare(drawn(LOG_P, 20), H, BETA), "too few"),
        (lambda: tb.compare(Listed(LOG_P, LOG_P * math.nan), H, BETA), "log_prob gave NaN"),
        (lambda: tb.compare(drawn(LOG_P), H, BETA, log_weights=np.zeros(3)), "for each of"),
        (lambda: tb.compare(lambda s: s, H, BETA), "sum over the sites"),
        (lambda: tb.compare(drawn(LOG_P), tb.Boltzmann(H, [0.1, 0.2])), "not a batch"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_command_reads_an_annealers_counts(run):
    tb.write(H, "square.txt")
    states, counts = drawn(LOG_P).unique(dim=0, return_counts=True)
    rows = np.c_[states, H.energy(states), counts]
    header = ",".join([*map(str, range(16)), "energy", "num_occurrences"])
    np.savetxt("reads.csv", rows, "%d", ",", header=header, comments="")
    words = "compare reads.csv square.txt --weights num_occurrences --ignore energy"
    assert run(f"{words} --beta {BETA} --json -o page.png")["passed"]
    assert "too hot" in run(f"{words} --beta 0.5", 1)


def test_the_logger_takes_any_module_that_samples(tmp_path):
    class Coins(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.logits = torch.nn.Parameter(torch.zeros(16))

        def sample(self, shape):
            return self.logits.sigmoid().expand(*shape, -1).bernoulli()

        def log_prob(self, bits):
            return torch.distributions.Bernoulli(logits=self.logits).log_prob(bits).sum(1)

        def training_step(self, _):
            return 0 * self.logits.sum()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    logger = pl.loggers.TensorBoardLogger(tmp_path)
    callbacks = [ComparisonLogger(H, BETA, units="binary", n_samples=1000)]
    pl.Trainer(max_epochs=1, logger=logger, callbacks=callbacks).fit(Coins(), range(2))
    events = EventAccumulator(logger.log_dir).Reload()
    kl = float(LOG_P.exp() @ LOG_P) + 16 * math.log(2)
    assert events.Scalars("compare/kl")[-1].value == pytest.approx(kl, abs=0.1)
    assert events.Scalars("compare/passed")[-1].value == 0 and events.Tags()["images"]
