import math

import numpy as np
import pytest
import torch
import truth
from cases import TERMS, ring_alloy
from truth import BACKENDS, BOUND, on

import torchbm as tb
from torchbm import models
from torchbm.integrations import alloys
from torchbm.simulation.loop import Simulation
from torchbm.simulation.names import named_sampler

SPINS, MODEL = truth.states(8), tb.Hamiltonian(TERMS, 8)


@pytest.mark.parametrize(
    ("h", "sampler"),
    [
        (models.square(6), "3*metropolis+houdayer"),
        (models.baxter_wu(6), "tempering:2*metropolis"),
        (models.plaquette(6), "parity-cluster+metropolis"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
def test_the_nishimori_energy_from_random_starts(h, sampler):
    p, generator = 0.15, np.random.default_rng(0)
    couplings = np.where(generator.random((200, len(h.couplings))) < p, -1.0, 1.0)
    run = tb.sample_disorder(h, couplings, math.log((1 - p) / p) / 2, sampler, steps=300)
    exact = -len(h.couplings) * (1 - 2 * p) / h.n_spins
    assert (
        truth.distance(run["energy"], exact) < BOUND < truth.distance(run["energy"], 0.95 * exact)
    )


@pytest.mark.parametrize("backend", BACKENDS[:2])
@pytest.mark.parametrize("only_signs", [False, True])
@pytest.mark.parametrize(
    "sampler", ["metropolis+houdayer", "tempering:heat-bath+houdayer", "pair-cluster"]
)
@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
def test_each_sample_has_its_own_couplings(sampler, only_signs, backend, monkeypatch):
    monkeypatch.setattr(
        "torchbm.samplers.tempering.parallel.choose_ladder", lambda _: [0.4, 0.3, 0.1]
    )
    couplings = np.random.default_rng(0).normal(size=(5, len(MODEL.couplings)))
    couplings = np.sign(couplings) * MODEL.couplings.numpy() if only_signs else couplings
    options = {"replicas": 200, "steps": 40, "warmup": 20, "observables": ["spins"], **on(backend)}
    run = tb.sample_disorder(MODEL, couplings, 0.4, sampler, **options)
    ends = run.spins.view(5, 200, 8).cpu().double().numpy()
    for sample, row in enumerate(couplings):
        terms = dict(zip(MODEL.terms(), row, strict=True))
        chances, energy = truth.probabilities(terms, 8, 0.4), truth.energies(terms, SPINS) / 8
        means = run.series["energy"].view(-1, 5, 100, 2)[:, sample].mean((0, 2))
        assert (
            abs(run.per_sample["energy"][sample] - chances @ energy)
            < BOUND * means.std() / 10
            < 0.03
        )
        heat = 0.16 * 8 * (chances @ energy**2 - (chances @ energy) ** 2)
        assert run.per_sample["specific_heat"][sample] == pytest.approx(heat, rel=0.1)
        assert np.abs(ends[sample].mean(0) - chances @ SPINS).max() < BOUND / 200**0.5
    assert run["spins"].mean.shape == (8,) and run["energy"].error == pytest.approx(
        run.per_sample["energy"].std(ddof=1) / 5**0.5
    )


def test_a_slow_sample_is_named_and_kept(tmp_path):
    h, scales = models.square(4), np.array([0.2, 0.3, 9.0, 0.25])
    options = {"steps": 400, "checkpoint": tmp_path / "run.tbm"}
    with pytest.warns(tb.ConvergenceWarning, match="1 of 4 samples.*In sample 2"):
        run = tb.sample_disorder(h, np.outer(scales, h.couplings), 1.0, **options)
    assert list(run.slow_samples) == [2] and run["energy"].mean < -3
    with pytest.warns(tb.ConvergenceWarning):
        again = tb.sample_disorder(h, np.outer(scales, h.couplings), 1.0, **options)
    np.testing.assert_array_equal(
        again.per_sample["overlap_squared"], run.per_sample["overlap_squared"]
    )


def test_a_rank_has_whole_samples_and_the_chains_of_one_process():
    couplings = np.random.default_rng(0).choice([-1.0, 1.0], (5, len(MODEL.couplings)))
    sampler = named_sampler("tempering:metropolis+houdayer", tb.Disorder(MODEL, couplings), 0.5)
    whole = sampler.step(sampler.init(10), 9).spins
    second = Simulation(sampler, chains=10, ranks=tb.simulation.ranks.Ranks(1, 2))
    second.advance(9)
    assert torch.equal(second.progress.state.spins, whole[4:])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: tb.sample(MODEL, 1, magnetization=0.3),
            r"nearest possible: 0.25 \(5 up\) and 0.5",
        ),
        (lambda: tb.sample(MODEL, 1, magnetization=1.5), r"nearest possible: 1 \(8 up\)$"),
        (lambda: tb.sample(MODEL, 1, "swendsen-wang", magnetization=0), "'metropolis'"),
        (
            lambda: tb.sample(MODEL, 1, magnetization=0, start=[1] * 8),
            "8 of 8 free spins are up, not 4",
        ),
        (lambda: tb.sample(MODEL, 1, order_parameter=[1, -1]), r"shape \[8\]"),
        (lambda: tb.sample(MODEL, 1, order_parameter=lambda s: s.sum()), "finite values"),
        (lambda: tb.sample(MODEL, 1, observables=["correlation"]), "tb.Grid"),
        (lambda: tb.sample(MODEL, 1, observables=["overlap"], chains=5), "use 6"),
        (lambda: tb.sample(MODEL, 1, observables=["binders"]), "unknown observable"),
        (lambda: tb.sample(MODEL, 1, "houdayer"), "sample_disorder"),
        (lambda: tb.sample_disorder(MODEL, np.ones((4, 3)), 1), r"shape \[samples, 1\d\]"),
        (lambda: tb.sample_disorder(MODEL, np.ones((4, 3)), 1, replicas=3), "pairs"),
        (lambda: alloys.sample(ring_alloy(), 300), "either a concentration"),
        (lambda: alloys.sample(ring_alloy(), -3, concentration=0.5), "above 0 K"),
        (lambda: alloys.from_icet(MODEL, 3), "icet ClusterExpansion"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_auto_escalates_where_local_moves_are_slow():
    h, p = tb.models.baxter_wu(6), 0.1
    signs = np.where(np.random.default_rng(0).random((40, len(h.couplings))) < p, -1.0, 1.0)
    run = tb.sample_disorder(h, signs, np.log((1 - p) / p) / 2)
    assert run.sampler.startswith("tempering")
    assert truth.distance(run["energy"], -2 * (1 - 2 * p)) < BOUND


def test_a_sample_with_a_frozen_pair_is_named():
    h = tb.Hamiltonian({(0, 1): 1.0, (1, 2): 1.0, (0,): 1.0, (3, 4): 1.0})
    couplings = np.full((12, 4), 0.3)
    couplings[6:, 3] = -50
    with pytest.warns(tb.ConvergenceWarning):
        run = tb.sample_disorder(h, couplings, 1.0, "metropolis", replicas=8, steps=1000)
    assert set(run.slow_samples) <= set(range(6, 12)) and len(run.slow_samples) >= 4
