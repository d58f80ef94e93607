import itertools
import math

import numpy as np
import pytest
import torch
import truth
from cases import reversed_at_random
from truth import BOUND

import torchbm as tb
from torchbm import models
from torchbm.samplers import multicanonical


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
    monkeypatch.setattr("torchbm.simulation.loop.Simulation.extend", lambda *_: False)
    monkeypatch.setattr("torchbm.samplers.histogram.HistogramSampler.report", lambda *_: {})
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
