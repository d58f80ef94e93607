import math
import warnings

import numpy as np
import pytest
import torch
import truth
from scipy.signal import lfilter
from truth import BOUND, SQUARE_BETA

import torchbm as tb
from torchbm import analysis, models
from torchbm.statistics.convergence import diagnose
from torchbm.statistics.estimates import derived_estimate


def autoregressive(rho, steps, chains, seed=0):
    """Unit variance, and tau = (1 + rho) / (2 (1 - rho))."""
    noise = np.random.default_rng(seed).normal(size=(steps + 500, chains))
    return lfilter([math.sqrt(1 - rho**2)], [1, -rho], noise, axis=0)[500:]


@pytest.mark.parametrize(("rho", "steps"), [(0.0, 2000), (0.8, 2000), (0.8, 20000), (0.97, 20000)])
def test_tau_of_a_known_process(rho, steps):
    series, tau = autoregressive(rho, steps, 64), (1 + rho) / (2 * (1 - rho))
    # The error of tau follows Madras and Sokal, for a window of 6 tau or the blocks' length.
    window = max(6 * tau, steps / 256)
    assert abs(analysis.integrated_tau(series) / tau - 1) < BOUND * math.sqrt(
        4 * window / series.size
    )
    if rho:
        assert analysis.exponential_tau(series) == pytest.approx(-1 / math.log(rho), rel=0.1)
        assert analysis.autocorrelation(series)[3] == pytest.approx(rho**3, abs=0.02)


@pytest.mark.parametrize("chains", [1, 4, 32])
def test_error_bars_cover_the_truth(chains):
    scores = []
    for series in np.split(autoregressive(0.8, 1000, 150 * chains), 150, axis=1):
        variance = derived_estimate(lambda mean, square: square - mean**2, [series, series**2])
        mean = analysis.estimate(series)
        naive = series.std() / math.sqrt(series.size)
        scores.append(
            [mean.mean / mean.error, (variance.mean - 1) / variance.error, mean.mean / naive]
        )
    *honest, naive = np.abs(np.std(scores, axis=0) - 1) * math.sqrt(2 * 150)
    assert max(honest) < BOUND < naive


def test_all_observables_against_enumeration():
    terms, n, beta = truth.random_terms(8, [1, 2, 2, 2, 2, 3, 3, 3, 4], 4), 8, 0.6
    spins = truth.states(n)
    e, m = truth.energies(terms, spins) / n, spins.mean(1)

    def exact(p):
        return {
            "energy": p @ e,
            "magnetization": p @ m,
            "abs_magnetization": p @ abs(m),
            "specific_heat": beta**2 * n * (p @ e**2 - (p @ e) ** 2),
            "susceptibility": beta * n * (p @ m**2 - (p @ abs(m)) ** 2),
            "binder": 1 - p @ m**4 / (3 * (p @ m**2) ** 2),
            "pair": p @ (spins[:, 0] * spins[:, 5]),
        }

    own = {"pair": lambda s: s[:, 0] * s[:, 5]}
    run = tb.sample(tb.Hamiltonian(terms, n), beta, steps=3000, observables=own)
    right, wrong = (exact(truth.probabilities(terms, n, b)) for b in (beta, 1.1 * beta))
    assert run.converged and list(run) == list(right) and run.configurations is None
    assert max(truth.distance(run[name], value) for name, value in right.items()) < BOUND
    assert max(truth.distance(run[name], value) for name, value in wrong.items()) > BOUND
    assert all(value.tau >= 0.5 and value.r_hat < 1.01 for value in run.values())


@pytest.mark.parametrize("backend", truth.BACKENDS[:2])
@pytest.mark.parametrize("sampler", ["metropolis", "tempering"])
@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
def test_series_are_those_of_the_kept_configurations(sampler, backend):
    terms = {
        (): 2.0,
        **{(i, i + 1): 0.5 for i in range(199)},
        **truth.random_terms(200, [1, 3, 5], 0),
    }
    h = tb.Hamiltonian(terms)
    options = {"chains": 19, "steps": 12, "warmup": 0, **truth.on(backend)}
    run = tb.sample(h, 0.4, sampler, keep_every=1, **options)
    kept = run.configurations.double().numpy()
    np.testing.assert_allclose(
        run.series["energy"].flatten(),
        truth.energies(terms, kept.reshape(-1, 200)) / 200,
        atol=1e-12,
    )
    np.testing.assert_allclose(run.series["magnetization"], kept.mean(2), atol=1e-12)
    np.testing.assert_array_equal(run.spins.cpu(), kept[-1])
    assert float(h.energy(run.lowest_spins)) == pytest.approx(run.lowest_energy)
    assert run.lowest_energy <= 200 * run.series["energy"].min() + 1e-9
    thinned = tb.sample(h, 0.4, sampler, keep_every=5, **options)
    assert torch.equal(thinned.configurations, run.configurations[4::5])


def test_chains_start_both_ordered_and_random():
    m = tb.samplers.Metropolis(models.square(16), 0.4).init(8).spins.mean(1)
    assert m[1::2].tolist() == [1, -1, 1, -1] and (m[::2].abs() < 0.3).all()


@pytest.mark.parametrize(
    ("model", "beta", "options", "cause"),
    [
        (models.square(4), 0.2, {"steps": 1}, "too short"),
        (models.square(32), SQUARE_BETA, {"steps": 300}, "too short.*steps="),
        (models.square(4), 20.0, {"start": "ordered"}, "frozen"),
        (models.square(8, field=0.02), 0.8, {}, "disagree"),
        (models.square(8), 0.7, {"start": "ordered"}, "vanishes by symmetry"),
    ],
)
def test_an_untrustworthy_run_gives_one_warning(model, beta, options, cause):
    with pytest.warns(tb.ConvergenceWarning, match=cause) as caught:
        run = tb.sample(model, beta, "metropolis", **options)
    assert len(caught) == 1 and not run.converged and "NOT converged" in repr(run)
    assert run["energy"].tau >= 0.5 and run["energy"].error > 0


def test_a_shared_bias_from_the_start_is_caught():
    series = autoregressive(0.8, 600, 256)
    biased = series + 3 * 0.8 ** np.arange(600)[:, None]
    verdicts = [
        diagnose({"energy": s}, {"energy": analysis.estimate(s)}, False) for s in (series, biased)
    ]
    assert verdicts[0] == "" and "warmup" in verdicts[1]


def test_auto_steps_run_until_converged():
    run = tb.sample(models.square(16), SQUARE_BETA, "heat-bath", steps="auto", chains=16)
    assert run.converged and len(run.series["energy"]) >= 50 * run["abs_magnetization"].tau > 1000


def test_auto_picks_clusters_at_a_critical_point_and_says_why():
    first, second = (
        tb.sample(models.square(64), SQUARE_BETA, chains=16, steps=400) for _ in range(2)
    )
    assert first.sampler.startswith("swendsen-wang+") and "pilot" in first.reason
    assert torch.equal(first.series["energy"], second.series["energy"])
    assert tb.sample(models.square(32), 0.1, chains=16, steps=200).sampler == "metropolis"


@pytest.mark.parametrize(
    ("observables", "cause"),
    [
        ({"energy": len}, "built-in"),
        ({"x": lambda s: s.sum()}, "one real number"),
        ({"x": lambda s: s[:, 0] / 0}, "NaN"),
    ],
)
def test_bad_observables_fail_before_the_run(observables, cause):
    with pytest.raises(ValueError, match=cause):
        tb.sample(models.square(3), 0.2, "metropolis", warmup=10**12, observables=observables)


def test_long_runs_show_progress(monkeypatch, capsys):
    from torchbm.simulation import sampling

    bar = sampling.tqdm
    monkeypatch.setattr(
        sampling, "tqdm", lambda **options: bar(**options | {"delay": 0, "mininterval": 0})
    )
    tb.sample(models.square(3), 0.2, "metropolis")
    printed = capsys.readouterr()
    assert "1200/1200" in printed.err and not printed.out


def scaling_data(temperatures, noise=0.001):
    size, temperature = (grid.ravel() for grid in np.meshgrid([8, 16, 32], temperatures))
    x = size ** (1 / 0.8) * (temperature - 2.0)
    binder = 0.6 - 0.03 * x - 0.004 * x**2 + np.random.default_rng(0).normal(0, noise, len(x))
    return size, temperature, binder, np.full(len(x), 0.001)


def test_binder_fit_recovers_known_scaling():
    fit = analysis.fit_binder(*scaling_data(np.linspace(1.96, 2.03, 8)), resamples=50)
    assert (
        truth.distance(fit.critical_temperature, 2.0) < BOUND
        and fit.critical_temperature.error < 1e-3
    )
    assert truth.distance(fit.nu, 0.8) < BOUND < truth.distance(fit.nu, 1.0)
    assert fit.p_value > 0.01
    assert "bias of small lattices" in str(fit) and "POOR" not in str(fit)
    assert "POOR" in str(
        analysis.fit_binder(*scaling_data(np.linspace(1.96, 2.03, 8), 0.004), resamples=20)
    )
    with pytest.raises(ValueError, match="do not bracket"):
        analysis.fit_binder(*scaling_data(np.linspace(2.01, 2.05, 8)))


def test_dynamic_exponent():
    sizes = np.array([8, 16, 32, 64])
    z = analysis.fit_dynamic_exponent(sizes, 0.3 * sizes**2.17, 0.03 * sizes**2.17)
    assert z.mean == pytest.approx(2.17) and z.error == pytest.approx(
        0.1 / math.log(2) / math.sqrt(5)
    )


def test_scan_finds_the_square_lattice_transition(tmp_path):
    scan = tb.scan(models.square, [8, 16], np.linspace(2.19, 2.35, 5), "swendsen-wang", chains=16)
    fit = scan.fit(resamples=40)
    assert truth.distance(fit.critical_temperature, 1 / SQUARE_BETA) < BOUND
    assert fit.critical_temperature.error < 0.015
    assert len({row["seed"] for row in scan.rows}) == 10
    scan.to_csv(tmp_path / "scan.csv")
    assert len((tmp_path / "scan.csv").read_text().splitlines()) == 11
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        short = tb.scan(models.square, [8], [2.2, 2.3], "metropolis", steps=20)
    assert len(caught) == 1
    with pytest.raises(ValueError, match="not converged"):
        short.fit()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda h: tb.sample("model.txt", 1.0), "tb.read"),
        (lambda h: tb.sample(h.terms(), 1.0), "tb.Hamiltonian"),
        (lambda h: tb.sample(h, 0.3, start=tb.samplers.Gibbs(h, 0.3).init()), "its spins"),
        (lambda h: tb.fit(tb.RBM(9, 2), "data.npy"), "expected numbers.*not str"),
        (lambda h: tb.scan(models.square, 4, [2.3]), "sizes must be several"),
        (lambda h: tb.scan(models.square, [4], 2.3), "temperatures must be several"),
        (lambda h: tb.thermodynamics(h, np.array(0.3)), "betas must be several"),
        (lambda h: tb.scan(lambda _: h, [3], [2], "gibbs", seconds=1e-9, warmup=10**8), "warm-up"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_told_the_right_one(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call(models.square(3))
