"""The parity move, exact samples, ground states, pairwise forms, and the verdict on hard models."""

import itertools
import math

import numpy as np
import pytest
import torch
import truth
from scipy.special import logsumexp
from truth import BOUND

import torchbm as tb
from torchbm import models, samplers
from torchbm.samplers import multicanonical
from torchbm.samplers.descent import satisfying_state


def relations(h):
    """The sizes of all sets of terms whose product is 1, by elimination on Python's integers."""
    basis, found = {}, [0]
    for number, term in enumerate(h.terms()):
        row, used = sum(1 << site for site in term), 1 << number
        while row and row.bit_length() in basis:
            row, used = (a ^ b for a, b in zip((row, used), basis[row.bit_length()], strict=True))
        if row:
            basis[row.bit_length()] = row, used
        else:
            found += [other ^ used for other in found]
    return np.array([used.bit_count() for used in found])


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


def test_new_models():
    h = models.xorsat(30, 4, 2, seed=3)
    assert np.bincount(h.structure.sites).tolist() == [2] * 30 and h.groups.keys() == {4}
    assert h.energy(satisfying_state(h)) == -15 and (h.couplings < 0).any()
    gauge, star = models.z2_gauge(3), np.ones(81)
    star[[0, 1, 2, 3 * 18, 3 * 6 + 1, 3 * 2 + 2]] = -1  # the six links at the origin
    assert len(gauge.couplings) == 81 and gauge.energy(star) == -81
    assert relations(models.newman_moore(8)).tolist() == [0]
    assert satisfying_state(models.triangular(3, -1.0)) is None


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


def reversed_at_random(h):
    signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], h.n_spins))
    groups = [(sites, couplings * signs[sites].prod(1)) for sites, couplings in h.groups.values()]
    return tb.Hamiltonian.from_arrays(groups, h.n_spins)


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


def labs(n):
    """The sum of the squared autocorrelations."""
    lags = [[(i, i + k) for i in range(n - k)] for k in range(1, n)]
    return tb.Hamiltonian([(a + b, -1.0) for pairs in lags for a in pairs for b in pairs])


def test_minimize_finds_a_published_ground_state_and_is_repeatable():
    first, second = (tb.minimize(labs(20), target=26, sweeps=10**5, seed=1) for _ in range(2))
    assert first.energy == 26 == labs(20).energy(first.spins) and first.reached_target
    assert torch.equal(first.spins, second.spins)
    missed = tb.minimize(labs(35), target=72, sweeps=50)
    assert not missed.reached_target and not missed.proved and "NOT reached" in repr(missed)
    assert 1 <= missed.hits <= missed.attempts == 192


@pytest.mark.parametrize("clamp", [None, {0: -1, 3: 1}])
def test_minimize_proves_narrow_models(clamp):
    terms, spins = truth.random_terms(12, [1, 2, 3, 4] * 8, 1) | {(): 2.0}, truth.states(12)
    allowed = spins[(spins[:, 0] < 0) & (spins[:, 3] > 0)] if clamp else spins
    best = tb.minimize(tb.Hamiltonian(terms, 12), clamp=clamp)
    assert best.proved and best.energy == pytest.approx(truth.energies(terms, allowed).min())


def test_the_search_for_a_proof_leaves_time_to_anneal(monkeypatch):
    ticks = itertools.count()  # a clock that goes on a millisecond at every look
    for module in ("simulation.minimizing", "mapping.elimination", "samplers.descent"):
        monkeypatch.setattr(f"torchbm.{module}.working_time", lambda: next(ticks) / 1000)
    best = tb.minimize(models.triangular(12, coupling=-1), seconds=0.03)
    assert best.energy == -144 and best.attempts > 64 and best.seconds < 0.05 and not best.proved


def test_minimize_solves_what_no_term_frustrates():
    best = tb.minimize(models.xorsat(900))
    assert best.proved and best.energy == -900


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("order", "summed", "least"), [(3, 1, 1), (4, 1, 1), (5, 3, 2), (7, 5, 2), (9, 7, 3)]
)
def test_pairwise_forms_of_one_term(order, summed, least, sign):
    terms = {tuple(range(order)): sign * 0.7, (0,): 0.2, (0, 1): -0.4, (): 1.5}
    wanted = truth.energies(terms, truth.states(order))
    for beta, added in ((None, least), (1e-7, summed), (1.3, summed), (300.0, summed)):
        form = tb.quadratize(tb.Hamiltonian(terms), beta)
        assert (form.order, form.n_spins) == (2, order + added)
        found = truth.energies(form.terms(), truth.states(form.n_spins)).reshape(2**order, -1)
        found = found.min(1) if beta is None else -logsumexp(-beta * found, axis=1) / beta
        np.testing.assert_allclose(found, wanted, atol=1e-7 if beta == 1e-7 else 1e-11)


def test_pairwise_forms_of_terms_that_overlap():
    terms = truth.random_terms(6, [1, 2, 3, 3, 4, 4, 6], 2)
    h = tb.Hamiltonian(terms, labels=[*"abcde", "added 0"])
    wanted = truth.energies(terms, truth.states(6))
    for beta, reduce in ((None, lambda e: e.min(1)), (1.0, lambda e: -logsumexp(-e, axis=1))):
        form = tb.quadratize(h, beta)
        energies = truth.energies(form.terms(), truth.states(form.n_spins)).reshape(64, -1)
        np.testing.assert_allclose(reduce(energies), wanted, atol=1e-11)
        assert form.labels[5:7] == ("added 0", "added 1")


def kaufman(size, beta):
    """log Z of the square lattice on a torus (Kaufman, 1949)."""
    k = np.arange(2 * size)
    gamma = np.arccosh(math.cosh(2 * beta) / math.tanh(2 * beta) - np.cos(np.pi * k / size))
    gamma[0] = 2 * beta + math.log(math.tanh(beta))
    parts = [
        2 * f(size * gamma[first::2] / 2)
        for first, f in itertools.product((0, 1), (np.cosh, np.sinh))
    ]
    return size**2 / 2 * math.log(2 * math.sinh(2 * beta)) + math.log(
        sum(p.prod() for p in parts) / 2
    )


@pytest.mark.parametrize("sampler", ["tempering:metropolis", "multicanonical"])
def test_thermodynamics_meets_kaufman_at_every_temperature(sampler, tmp_path):
    curve = tb.thermodynamics(
        reversed_at_random(models.square(8)), [0.1, 0.4, 0.8], sampler, steps=300
    )
    assert curve.converged and curve.sampler.startswith(sampler.partition(":")[0])
    for beta in np.linspace(0.1, 0.8, 15):
        below, log_z, above = (kaufman(8, beta + step) for step in (-1e-4, 0, 1e-4))
        energy = (below - above) / 2e-4 / 64
        exact = {
            "log_partition": log_z,
            "energy": energy,
            "entropy": log_z / 64 + beta * energy,
            "specific_heat": beta**2 * (below - 2 * log_z + above) / 1e-8 / 64,
        }
        assert (
            max(truth.distance(curve.at(beta)[name], value) for name, value in exact.items())
            < BOUND
        )
        assert truth.distance(curve.at(beta)["energy"], 0.92 * energy) > BOUND
    tb.save(curve, tmp_path / "curve.tbm")
    assert tb.load(tmp_path / "curve.tbm").rows == curve.rows and curve.plot().axes


@pytest.mark.parametrize("sampler", ["auto", "multicanonical"])
def test_thermodynamics_of_real_couplings_and_its_checkpoint(sampler, tmp_path, monkeypatch):
    terms, spins = truth.random_terms(10, [1, 2, 2, 3, 3, 4] * 3, 0) | {(): 3.0}, truth.states(10)
    h, options = tb.Hamiltonian(terms, 10), {"checkpoint": tmp_path / "run.tbm", "chains": 16}
    first = tb.thermodynamics(h, [2.0], sampler, steps=150, **options)
    monkeypatch.setattr("torchbm.simulation.thermodynamics._tuned", None)
    curve = tb.thermodynamics(h, [2.0], sampler, steps=400, **options)
    assert torch.equal(curve.run.series["energy"][:150], first.run.series["energy"])
    for beta in (0.0, 0.3, 1.0, 2.0):
        chances, m, found = truth.probabilities(terms, 10, beta), spins.mean(1), curve.at(beta)
        exact = {
            "energy": chances @ truth.energies(terms, spins) / 10,
            "magnetization": chances @ m,
            "susceptibility": beta * 10 * (chances @ m**2 - (chances @ abs(m)) ** 2),
            "binder": 1 - chances @ m**4 / 3 / (chances @ m**2) ** 2,
            "log_partition": truth.log_z(terms, 10, beta),
        }
        assert all(
            abs(found[k].mean - v) <= BOUND * found[k].error + 1e-12 for k, v in exact.items()
        )
    with pytest.raises(ValueError, match="wider range"):
        curve.at(2.1)


def test_a_level_that_the_walk_skipped_is_noticed(monkeypatch):
    def with_a_pit(*arguments, learn=multicanonical.learn_weights, **settings):
        walk, trip = learn(*arguments, **settings)
        options = walk.options | {"log_weights": [-1e4, -1e4, *walk.log_weights[2:]]}
        return multicanonical.Multicanonical(walk.model, walk.beta, **options), trip

    monkeypatch.setattr("torchbm.simulation.thermodynamics.learn_weights", with_a_pit)
    monkeypatch.setattr("torchbm.simulation.loop.Simulation.extend", lambda _: False)
    monkeypatch.setattr("torchbm.samplers.survey.Survey.report", lambda *_: {})
    with pytest.warns(tb.ConvergenceWarning, match="never had"):
        tb.thermodynamics(models.square(6), [0.8], "multicanonical", steps=300)


def test_a_first_order_transition_has_two_peaks():
    h = reversed_at_random(models.plaquette(6, dimensions=3))
    curve = tb.thermodynamics(h, [0.2, 0.3], "multicanonical")
    beta, height = curve.peak()
    # Three runs of a separate program give 0.24830(5), 9.69(1) and -2.9704(2).
    for found, value, error in (
        (beta, 0.24830, 5e-5),
        (height, 9.69, 0.01),
        (curve.at(0.3)["energy"], -2.9704, 2e-4),
    ):
        assert abs(found.mean - value) < BOUND * math.hypot(found.error, error) < 0.02 * abs(value)
    energy, chance = curve.histogram(beta.mean)
    low, middle, high = (chance[abs(energy - centre) < 0.3].sum() for centre in (-2.8, -1.9, -1.0))
    assert curve.converged and min(low, high) > 3 * middle


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tb.thermodynamics(labs(5), []), "empty"),
        (lambda: tb.thermodynamics(labs(5), [-1, 1]), "negative"),
        (lambda: tb.thermodynamics(labs(5), 1.0), "several"),
        (lambda: tb.thermodynamics(labs(5), [1], "metropolis"), "multicanonical"),
        (lambda: tb.minimize(labs(5), seconds=-1), "above 0 seconds"),
        (lambda: tb.minimize(labs(5), target=math.nan), "finite"),
        (lambda: tb.minimize(tb.RBM(2, 2)), "Hamiltonian"),
        (lambda: tb.sample(models.square(40), 0.4, "exact"), "too wide.*'auto'"),
        (lambda: tb.quadratize(labs(5), 0), "leave it out"),
        (lambda: models.xorsat(10, 3, 2), "multiple of the order"),
        (lambda: models.xorsat(3), "too few"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
