"""Finding terms from data alone, and those that a model has missed."""

import itertools
import math
import warnings

import numpy as np
import pytest
import torch
import truth
from scipy.special import expit
from truth import BOUND

import torchbm as tb
from torchbm.data.table import observations
from torchbm.learning.discovery.objectives import PseudoLikelihood, Sample
from torchbm.learning.discovery.parities import PackedParities, Parities

quiet = pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")


def planted(n_spins, orders, count, seed=0, size=0.4):
    """Exact samples. Each term has a spin that no earlier one has, so the terms are independent."""
    generator = np.random.default_rng(seed)
    spins, terms = generator.choice([-1, 1], (count, n_spins)), {}
    for last, order in zip(range(n_spins - len(orders), n_spins), orders, strict=True):
        others = sorted(generator.choice(last, order - 1, replace=False).tolist())
        coupling = terms[(*others, last)] = size * generator.choice([-1, 1])
        signs = np.where(generator.random(count) < expit(2 * coupling), 1, -1)
        spins[:, last] = signs * spins[:, others].prod(1)
    return terms, spins


def z_scores(found, terms):
    return np.array([(value - terms[sites]) / error for sites, value, error in found.terms()])


def test_pure_many_spin_terms_are_found_with_honest_errors(tmp_path):
    terms, spins = planted(50, [1, 2, 3, 4, 4] * 8, 6000)
    found = tb.discover(spins, 4, progress=False)
    assert found.hamiltonian().terms().keys() == terms.keys()
    scores = z_scores(found, terms)
    assert abs(scores).max() < BOUND and abs(scores.std() - 1) < BOUND / (2 * len(terms)) ** 0.5
    # An independent term's error is known: cosh J over the root of the number of samples.
    assert found.errors.numpy() == pytest.approx(math.cosh(0.4) / 6000**0.5, rel=0.15)
    assert tb.verify(tb.transform(found.hamiltonian(), 1.0), found.hamiltonian(), 1.0)
    assert "smallest detectable" in str(found) and len(found.plot().axes) == 4
    tb.save(found, tmp_path / "found.tbm")
    assert torch.equal(tb.load(tmp_path / "found.tbm").errors, found.errors)


def test_the_smallest_detectable_coupling_is_about_that():
    smallest = tb.discover(planted(40, [], 3000)[1], 3).detectable[3]
    shares = []
    for factor in (1, 0.5):
        terms, spins = planted(40, [3] * 30, 3000, 1, factor * smallest)
        with warnings.catch_warnings(action="ignore"):
            shares.append(len(tb.discover(spins, 3).hamiltonian().terms().keys() & terms) / 30)
    assert shares[0] > 0.9 - BOUND * (0.09 / 30) ** 0.5 > 2 * shares[1]


def false_alarms(runs, chance=0.05, weights=None, copies=1):
    """How many of so many searches keep a false term."""
    count = 0
    for seed in range(runs):
        terms, spins = planted(7, [2], 400, seed)
        given = {"false_alarms": chance, "weights": weights, "progress": False}
        found = tb.discover(np.tile(spins, (copies, 1)), 2, **given)
        count += bool(found.hamiltonian().terms().keys() - terms)
    return count


@quiet
def test_the_bound_on_false_terms_holds_and_can_be_set():
    """A true rate of 5% gives 20 on average, and 10% fails 199 times in 200.

    Half of the chance is kept in reserve, so asking for 20% gives a search whose rate is 10%.
    """
    assert false_alarms(400) <= 25 < false_alarms(400, 0.2)


@quiet
@pytest.mark.parametrize("options", [{"copies": 3}, {"weights": np.arange(400) % 4 + 1}])
def test_the_bound_holds_for_copies_of_rows(options, monkeypatch):
    assert false_alarms(60, **options) <= 6
    monkeypatch.setattr("torchbm.learning.discovery.discover.copies_of_a_row", lambda *_: 1)
    assert false_alarms(20, **options) > 6


def test_copies_are_named_wherever_terms_are_tested():
    terms, spins = planted(30, [2, 3], 1000)
    half = np.vstack([spins, spins[::2]])
    with pytest.warns(tb.ConvergenceWarning, match="duplicated: each stands about 1.7 times"):
        found = tb.discover(half, 3)
    # 1,500 rows of which a typical one stands 5/3 times are worth 900.
    assert found.errors.numpy() == pytest.approx(math.cosh(0.4) / 900**0.5, rel=0.1)
    with pytest.warns(tb.ConvergenceWarning, match="duplicated"):
        assert not tb.missed_terms(tb.Hamiltonian({}, 30), half).converged
    with pytest.warns(tb.ConvergenceWarning, match="duplicated"):
        tb.fit(tb.IsingModule(tb.Hamiltonian(terms, 30)), half, sparsity="auto")


def test_a_chain_is_seen_under_whole_weights_and_a_sorted_histogram_is_none():
    assert "one chain" in tb.discover(slow_chain(12, 8000), 2, weights=np.ones(8000)).notes[0]
    states, counts = np.unique(planted(40, [2], 2000)[1], axis=0, return_counts=True)
    assert not tb.discover(states, 2, weights=counts).notes


def slow_chain(n_spins, count, chains=1):
    """Independent spins, each of which is redrawn in one step out of ten."""
    generator = np.random.default_rng(0)
    flips = np.where(generator.random((count // chains, chains, n_spins)) < 0.05, -1, 1)
    return (flips.cumprod(0) * generator.choice([-1, 1], (chains, n_spins))).reshape(-1, n_spins)


@pytest.mark.parametrize("chains", [1, 16])
@pytest.mark.parametrize("n_spins", [12, 24])
def test_rows_from_markov_chains_give_no_false_terms(chains, n_spins, monkeypatch):
    spins = slow_chain(n_spins, 32_000, chains)
    found = tb.discover(spins, 2)
    # The bound allows one false term in twenty runs, and two in hardly any.
    assert (
        len(found.terms()) < 2 and ("one chain" if chains == 1 else "16 chains") in found.notes[0]
    )
    monkeypatch.setattr("torchbm.learning.discovery.objectives.serial_blocks", lambda _: None)
    monkeypatch.setattr("torchbm.learning.discovery.discover.copies_of_a_row", lambda *_: 1)
    with pytest.warns(tb.ConvergenceWarning, match="rows are correlated"):  # as if shuffled
        assert len(tb.discover(spins, 2).terms()) > 3


def test_counts_are_repeats_of_their_rows():
    terms, spins = planted(7, [1, 2, 3, 3], 4000)
    states, counts = np.unique(spins, axis=0, return_counts=True)
    whole, counted = tb.discover(spins), tb.discover(states, weights=counts)
    assert counted.hamiltonian().terms().keys() == terms.keys()
    torch.testing.assert_close(counted.state_dict(), whole.state_dict(), atol=1e-4, rtol=0)


def test_importance_weights_give_the_weighted_model():
    terms, spins = planted(24, [3, 2], 20_000)
    found = tb.discover(spins, 3, weights=np.exp(0.5 * spins[:, :3].prod(1)))
    terms[0, 1, 2] = 0.5
    assert len(found.terms()) == 3 and abs(z_scores(found, terms)).max() < BOUND


def test_too_many_sets_are_grown_from_those_found(monkeypatch):
    monkeypatch.setattr("torchbm.learning.discovery.screening.MOST_SETS", 100)
    generator, spins = np.random.default_rng(0), planted(30, [], 5000)[1]
    for last, field in (
        (2, spins[:, 0] * (0.4 + 0.4 * spins[:, 1])),
        (9, 0.4 * spins[:, 7:9].prod(1)),
    ):
        spins[:, last] = np.where(generator.random(5000) < expit(2 * field), 1, -1)
    with pytest.warns(tb.ConvergenceWarning, match="3 or more spins are too many to score"):
        found = tb.discover(spins, 3).hamiltonian().terms()
    assert (0, 1, 2) in found and (7, 8, 9) not in found


@quiet
def test_prediction_keeps_the_weak_terms():
    terms = dict.fromkeys(itertools.combinations(range(9), 2), 0.1)
    p = truth.probabilities(terms, 9, 1)
    divergences = {}
    for aim in ("terms", "prediction"):
        learned = tb.discover(truth.draw(p, 800), 2, aim=aim).hamiltonian().terms()
        divergences[aim] = p @ np.log(p / truth.probabilities(learned, 9, 1))
    assert divergences["prediction"] < divergences["terms"] / 2


def test_the_polish_reaches_the_likelihoods_couplings_where_the_model_is_wrong():
    true = truth.random_terms(10, [1, 2, 2, 3, 3, 4] * 4, 0, 0.5)
    data = truth.draw(truth.probabilities(true, 10, 1), 5000)
    pairs = tb.Hamiltonian(dict.fromkeys(itertools.combinations(range(10), 2), 0.0))
    gaps = {}
    for method in ("pseudo", "persistent"):
        module = tb.fit(tb.IsingModule(pairs), data, method=method)
        p = truth.probabilities(module.hamiltonian().terms(), 10, 1)
        states = truth.states(10)
        gaps[method] = abs(states.T * p @ states - data.T @ data / 5000).max() * 5000**0.5
    # The likelihood matches the pairs' means. The model's samples are ten times the data's.
    assert gaps["persistent"] < BOUND / 10**0.5 < gaps["pseudo"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda s: s[:, 2].fill(1), "columns 2 are constant"),
        (lambda s: np.negative(s[:, 1], out=s[:, 3]), r"\(1, 3\) are duplicates"),
        (
            lambda s: np.copyto(s[:, :3], 2 * np.eye(3, dtype=int)[s[:, 3] + s[:, 4] >> 1] - 1),
            "2 fixed rules",
        ),
        (lambda s: np.copyto(s[:, 0], s[:, 1] * s[:, 2]), "hardly determines"),
    ],
)
def test_fixed_rules_warn(change, cause):
    spins = planted(6, [], 1000)[1]
    change(spins)
    with pytest.warns(tb.ConvergenceWarning, match=cause):
        tb.discover(spins)


@quiet
def test_the_polish_keeps_states_rare_that_never_occur():
    """Forty pairs of spins, which are never both up."""
    states = np.array([[1, -1], [-1, 1], [-1, -1]])
    spins = states[np.random.default_rng(0).integers(3, size=(3000, 40))].reshape(3000, 80)
    found = tb.discover(spins, 2)
    assert tb.log_likelihood(found, spins).mean == pytest.approx(-40 * math.log(3), abs=0.1)


def test_few_rows_warn():
    with pytest.warns(tb.ConvergenceWarning, match="too few"):
        assert not tb.discover(planted(30, [3] * 9, 25)[1]).terms()


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ([[1, -1]], {}, "one row"),
        ([[1, -1], [math.nan, 1]], {}, "NaN.* in row 1"),
        ([[1, -1]] * 2, {"max_order": 9}, "limit of 8"),
        (np.ones((2, 5001)), {}, "limit of 5,000"),
        ([[1, -1]] * 2, {"false_alarms": 5}, "between 0 and 1"),
        ([[1, -1]] * 2, {"aim": "best"}, "unknown aim"),
    ],
)
def test_bad_input(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        tb.discover(data, **options)


@pytest.mark.parametrize("kind", [Parities, PackedParities])
def test_the_screens_sums_against_numpy(kind):
    generator = np.random.default_rng(0)
    down, rows = (
        (generator.random((300, 9)) < 0.3).astype(np.uint8),
        generator.integers(300, size=203),
    )
    stems, spins = np.array([[2, 3, 5], [2, 4, 6]]), 1.0 - 2 * down[rows]
    standard = (spins - spins.mean(0)) / (spins.var(0) + 1 / 203) ** 0.5
    expected = abs(spins[:, stems].prod(2).T @ standard) * (np.arange(9) > stems[:, -1:])
    found = kind(down, rows, 2, "cpu").correlations(stems, stems[:, -1] + 1)
    np.testing.assert_allclose(found, expected[:, 2:], atol=1e-3)


def test_the_pseudo_likelihoods_derivatives_against_autograd():
    terms, spins = planted(6, [1, 2, 3, 4], 1300)
    counts = torch.arange(1300.0).double() % 3 + 1
    values = torch.tensor([0.2, -6.0, 1.0, 0.01], dtype=torch.float64)
    features = torch.tensor(np.stack([spins[:, list(sites)].prod(1) for sites in terms], 1))
    members = torch.tensor([[site in sites for site in range(6)] for sites in terms]).double()

    def loss(couplings):
        return counts @ torch.nn.functional.softplus(-2 * (features * couplings) @ members).sum(1)

    objective = PseudoLikelihood(list(terms), Sample(observations(spins, None, weights=counts)))
    value, gradient = objective.value_and_grad(values)
    assert value == pytest.approx(float(loss(values)), rel=1e-5)
    torch.testing.assert_close(gradient, torch.func.grad(loss)(values), rtol=1e-4, atol=1e-2)
    expected = torch.autograd.functional.hessian(loss, values)
    torch.testing.assert_close(objective.hessian(values), expected, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("kind", [lambda h: h, tb.IsingModule, lambda h: tb.transform(h, 1.0)])
def test_missed_terms_names_what_a_model_lacks(kind):
    terms, spins = planted(24, [2, 3] * 8, 4000)
    assert tb.missed_terms(kind(tb.Hamiltonian(terms, 24)), spins) == {}
    lacking, halved = list(terms)[3], list(terms)[8]
    wrong = tb.Hamiltonian(terms | {lacking: 0, halved: terms[halved] / 2}, 24)
    missed = tb.missed_terms(kind(wrong), spins)
    assert list(missed) == [lacking, halved]
    for sites, share in ((lacking, 1), (halved, 0.5)):
        assert abs(missed[sites] - share * terms[sites] * 4000**0.5 / math.cosh(0.4)) < BOUND


def test_compare_shows_the_missed_terms():
    terms, spins = planted(8, [2, 3, 3], 4000)
    pairs = tb.Hamiltonian({sites: value for sites, value in terms.items() if len(sites) == 2}, 8)
    found = tb.compare(tb.transform(pairs, 1.0), tb.Hamiltonian(terms), 1.0, data=spins)
    assert (
        set(found.missed)
        == set(map(tuple, found.couplings[3].missed.tolist()))
        == set(list(terms)[1:])
    )
    assert "missed terms: 2 of order 3" in str(found)


@pytest.mark.parametrize("count", [900, 90_000])
def test_pruning_among_all_sets_of_nine_spins(count):
    sets = [s for order in range(1, 5) for s in itertools.combinations(range(9), order)]
    found = 0
    for seed in range(10):
        true = truth.random_terms(9, [1, 2, 2, 2, 2, 2, 2, 3, 3, 4], seed)
        true = {sites: math.copysign(0.6, value) for sites, value in true.items()}
        module = tb.IsingModule(tb.Hamiltonian(dict.fromkeys(sets, 0.0)))
        assert len(module.couplings) == 255 and not module.couplings.any()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tb.fit(
                module, truth.draw(truth.probabilities(true, 9, 1), count, seed), sparsity="auto"
            )
        kept = module.hamiltonian().terms().keys()
        assert kept <= true.keys() or "too few" in str(caught[0].message)
        assert module.errors.isfinite().all() and (count == 900 or kept == true.keys())
        found += len(kept & true.keys()) / len(true)
    assert found > 9


@quiet
def test_few_updates_with_sparsity():
    spins = planted(20, [2, 3], 500)[1]
    for model in (tb.RBM(20, 20), tb.IsingModule(tb.Hamiltonian({(0, 1): 1.0}, 20))):
        for updates in (1, 2, 5):
            assert tb.fit(model, spins, sparsity="auto", updates=updates).history["update"]


def test_a_fit_that_missed_the_terms_says_so_and_the_advice_helps():
    terms, spins = planted(30, [3, 4] * 10, 5000)
    with pytest.warns(tb.ConvergenceWarning, match=r"missed.*tb.discover\(data, 4\)"):
        tb.fit(tb.RBM(30, 30), spins, updates=1000)
    found = tb.discover(spins, 4)
    with pytest.raises(ValueError, match=r"needs (\d+) hidden units") as error:
        tb.fit(tb.RBM(30, 30), spins, start=found)
    hidden = int(str(error.value).split("needs ")[1].split()[0])
    rbm = tb.fit(tb.RBM(30, hidden + 5), spins, start=found, updates=500)
    learned = tb.effective_hamiltonian(rbm, 4).terms()
    assert np.mean([learned[sites] / value for sites, value in terms.items()]) > 0.9


def test_a_fit_below_the_tree_says_so():
    spins = planted(40, [2] * 39, 2000, size=1.0)[1]
    with pytest.warns(tb.ConvergenceWarning, match="best tree.*tb.discover"):
        tb.fit(tb.RBM(40, 3), spins)
