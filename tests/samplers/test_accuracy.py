"""The shared suite: every sampler on every backend, against enumeration and exact energies."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
import truth
from scipy.special import softmax
from truth import BACKENDS, BOUND, DEVICE, SQUARE_BETA, on

import torchbm as tb
from torchbm import models, samplers
from torchbm.engine.moves import cluster_move
from torchbm.samplers.core.recipe import Recipe
from torchbm.simulation.names import SAMPLERS, named_sampler

BETA, CHAINS = 0.5, 4096
SWAP = tb.Symmetry([3, 4, 5, 0, 1, 2], flip=True)
FRUSTRATED = {(0, 1): -1, (1, 2): -1, (0, 2): -1, (2, 3): 0.8, (0,): 0.6, (3,): -0.9}
PRISM = {(0, 1): 1, (1, 2): -0.7, (0, 3): 0.8, (3, 4): 1, (4, 5): -0.7, (0,): 0.9, (3,): -0.9}
BOWTIE = {(0, 1): 1, (0, 2): 1, (1, 2): 1, (0, 1, 2): 0.6, (3, 4): 1, (3, 5): 1, (4, 5): 1}
MODELS = {
    "frustrated, with fields and a free spin": tb.Hamiltonian(FRUSTRATED, 5),
    "symmetric pairs": tb.Hamiltonian(PRISM, symmetries=[SWAP]),
    "symmetric triangles": tb.Hamiltonian(
        BOWTIE | {(3, 4, 5): -0.6, (2, 5): 0.7}, symmetries=[SWAP]
    ),
    "bare triangles": tb.Hamiltonian({(0, 1, 2): 0.9, (1, 2, 3): -0.6, (0,): 0.7, (0, 3): -0.5}),
    "orders to five": tb.Hamiltonian(
        truth.random_terms(5, [1, 1, 2, 2, 2, 2], 1) | {(0, 1, 2, 3): -0.2, (0, 1, 2, 3, 4): 0.2}
    ),
    "unequal couplings": tb.Hamiltonian(truth.random_terms(5, [1] * 6 + [2] * 20, 2, 0.7)),
}
KINDS = {
    name: partial(named_sampler, name)
    for name in [*SAMPLERS, "swendsen-wang+2*metropolis", "tempering", "tempering:swendsen-wang"]
}
KINDS["ghost"] = partial(samplers.SwendsenWang, fields="ghost")
KINDS["weak bonds"] = partial(samplers.PairCluster, bond_scale=0.6)
KINDS["star-square"] = partial(samplers.SwendsenWang, mapping="star-square")
ONLY_FOR = {
    "star-square": ["bare triangles", "orders to five"],
    "hidden-swendsen-wang": ["symmetric pairs", "symmetric triangles"],
    "symmetry-cluster": ["symmetric pairs", "symmetric triangles"],
}
CASES = [(kind, model) for kind in KINDS for model in ONLY_FOR.get(kind, MODELS)]


def exact(h, beta=BETA):
    return truth.probabilities(h.terms(), h.n_spins, beta)


def final_states(sampler, expected):
    """Independent chains, each giving one state.

    The tensor backends are slow on a CPU. There they start from exact samples, which they must
    move and yet keep exact; `test_energies` shows that they also get there by themselves.
    """
    if sampler.backend == "numba" or DEVICE == "cuda":
        # Clusters on deep spins are slow: tau is in the hundreds with a ghost spin.
        slow = sampler.model.order > 3 and sampler.name.endswith("swendsen-wang")
        sweeps = (30 if "tempering" in sampler.name else 300) * (8 if slow else 1)
        return sampler.step(sampler.init(CHAINS, seed=1), sweeps).spins
    start = sampler.init(CHAINS, 1, truth.draw(expected, CHAINS))
    if "tempering" in sampler.name:
        h = sampler.model
        rungs = [
            truth.draw(exact(h, beta), CHAINS, seed) for seed, beta in enumerate(sampler.betas)
        ]
        start = replace(
            start,
            latent={**start.latent, "replicas": torch.tensor(np.stack(rungs, 1)).to(torch.int8)},
        )
    sticky = sampler.model.order > 3 and sampler.options.get("fields") == "ghost"
    spins = sampler.step(start, 10 if sampler.backend == "torch" or sticky else 2).spins
    assert (spins != start.spins).any(1).double().mean() > 0.1
    return spins


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("kind", "model"), CASES)
def test_state_counts(kind, model, backend):
    h, interpreted = MODELS[model], backend == "triton" and DEVICE == "cpu"
    if interpreted and model not in ("symmetric triangles", "orders to five"):
        pytest.skip("the interpreter is slow, so it takes the two richest models")
    if kind.startswith("tempering") and backend != "numba":
        inner = named_sampler(kind.partition(":")[2] or "metropolis", h, BETA, **on(backend))
        sampler = samplers.ParallelTempering(h, BETA, sampler=inner, betas=[0.2])
    else:
        sampler = KINDS[kind](h, BETA, **on(backend))
    spins = final_states(sampler, exact(h))
    assert truth.misfit(spins, exact(h)) < BOUND
    assert (
        truth.misfit(spins, exact(h, 0.7 * BETA)) > BOUND
    )  # as it would for a sampler 40% too cold


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_suite_catches_a_cluster_flip_that_misreads_fields(backend):
    class Wrong(samplers.SwendsenWang):
        def _recipe(self, target):
            signs = torch.from_numpy(np.where(target.terms.orders == 1, -1.0, 1.0))[:, None]
            return Recipe([cluster_move(target.terms, target.free)], lambda table: [table * signs])

    h = MODELS["symmetric pairs"]
    assert truth.misfit(final_states(Wrong(h, BETA, **on(backend)), exact(h)), exact(h)) > BOUND


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("sign", [1, -1])
def test_pair_clusters_alone_are_exact_unless_they_misread_the_other_terms(sign, backend):
    class Alone(samplers.PairCluster):
        def recipe(self, target):
            (move, _), tables = super().recipe(target)
            signs = torch.ones(len(tables(target.couplings)[0]), 1)
            signs[-len(move.remainder) :] = sign
            return Recipe([move], lambda couplings: [signs * tables(couplings)[0]])

    h = tb.Hamiltonian(BOWTIE | {(2, 5): 0.7, (0, 1, 3, 4): -0.8, (4,): 0.9})
    sampler = Alone(h, BETA, bond_scale=1.3, **on(backend))
    start = sampler.init(CHAINS, 1, truth.draw(exact(h), CHAINS))
    spins = sampler.step(start, 2 if backend == "triton" else 10).spins
    assert (spins != start.spins).any(1).double().mean() > 0.3
    assert (truth.misfit(spins, exact(h)) < BOUND) == (sign == 1)


def test_pair_clusters_beat_critical_slowing_down_and_auto_finds_them():
    h, beta = models.square(48) + models.plaquette(48, 0.2), 1 / 2.493
    assert samplers.PairCluster(h, beta).bond_scale == pytest.approx(1.104, abs=0.02)
    run = tb.sample(h, beta, chains=32)
    found = run["abs_magnetization"]  # against a separate scalar program
    assert "pair-cluster" in run.sampler and found.tau < 8
    assert abs(found.mean - 0.6401) < BOUND * np.hypot(found.error, 0.0005)


@pytest.mark.parametrize("backend", BACKENDS[:2])
@pytest.mark.parametrize("kind", ["metropolis", "heat-bath", "gibbs", "swendsen-wang", "tempering"])
@pytest.mark.parametrize(("terms", "beta"), [({}, 1.0), ({(0, 1, 2): 1.0, (2, 3): 1.0}, 0.0)])
def test_free_spins_and_infinite_temperature_forget_an_ordered_start(terms, beta, kind, backend):
    sampler = named_sampler(kind, tb.Hamiltonian(terms, 4), beta, **on(backend))
    state = sampler.init(1024, start="ordered")
    assert truth.misfit(state.spins, np.full(16, 1 / 16)) > BOUND
    assert truth.misfit(sampler.step(state, 2).spins, np.full(16, 1 / 16)) < BOUND


@pytest.mark.parametrize("backend", BACKENDS[:2])
def test_huge_couplings_that_nearly_cancel(backend):
    # Spin 1 feels 1e8 - 1e8 + 0.5, which float32 would round to 0.
    terms = {(0, 1): 1e8, (1, 2): -1e8 + 0.5, (1,): 0.1, (1, 3): 0.2, (1, 4): 0.3}
    sampler = samplers.HeatBath(tb.Hamiltonian(terms), 1, clamp={0: 1, 2: 1}, **on(backend))
    spins = sampler.step(sampler.init(CHAINS), 10).spins[:, [1, 3, 4]]
    assert (
        truth.misfit(spins, truth.probabilities({(0,): 0.6, (0, 1): 0.2, (0, 2): 0.3}, 3, 1))
        < BOUND
    )
    assert (
        truth.misfit(spins, truth.probabilities({(0,): 0.1, (0, 1): 0.2, (0, 2): 0.3}, 3, 1))
        > BOUND
    )


@pytest.mark.parametrize("per_byte", [0.01, 0.4, 1.5])
def test_rare_events_finer_than_one_random_byte(per_byte):
    chance, n = per_byte / 256, 4096
    sampler = samplers.HeatBath(
        tb.Hamiltonian({(i,): np.log(1 / chance - 1) / 2 for i in range(n)}), 1
    )
    downs = int((sampler.step(sampler.init(2048)).visible < 0).sum())
    expected = chance * n * 2048
    assert abs(downs - expected) < BOUND * expected**0.5 < 0.25 * expected


def trained_machines():
    dense = tb.RBM(4, 3)
    dense.weight.data *= 4
    deep = tb.transform(tb.Hamiltonian({(0, 1, 2, 3): 0.2}), 1).reset_parameters(1)
    deep.weight.data *= 4
    deep.deep_weight.data *= 4
    return {"dense": dense, "mapped": tb.transform(MODELS["bare triangles"], 0.3), "deep": deep}


@pytest.mark.parametrize("backend", BACKENDS[:2])
@pytest.mark.parametrize("kind", ["gibbs", "swendsen-wang", "tempering:gibbs"])
@pytest.mark.parametrize("name", trained_machines())
def test_machines_are_sampled_with_their_present_weights(name, kind, backend):
    machine = trained_machines()[name]
    sampler = named_sampler(kind, machine, None, **on(backend))
    state, before = sampler.step(sampler.init(1024)), softmax(-truth.free_energies(machine))
    machine.visible_bias.data[0] += 0.6
    spins = sampler.step(state, 40).spins
    assert truth.misfit(spins, softmax(-truth.free_energies(machine))) < BOUND
    assert truth.misfit(spins, before) > BOUND


@pytest.mark.parametrize(
    "kind", ["metropolis", "gibbs", "ghost", "conditional-cluster", "pair-cluster", "tempering"]
)
@pytest.mark.parametrize("as_machine", [False, True])
def test_clamped_spins_condition_the_rest(kind, as_machine):
    h = MODELS["bare triangles"]
    model = (
        (tb.RBM.from_dense(*tb.transform(h, BETA).to_dense()), None) if as_machine else (h, BETA)
    )
    values = torch.tensor([1, -1]).repeat(1024)
    sampler = KINDS[kind](*model, clamp={0: values})
    spins = sampler.step(sampler.init(2048), 40 if kind == "tempering" else 200).spins
    assert torch.equal(spins[:, 0].long(), values)
    up, down = (half / half.sum() for half in exact(h).reshape(2, -1))
    assert max(truth.misfit(spins[::2, 1:], up), truth.misfit(spins[1::2, 1:], down)) < BOUND
    assert truth.misfit(spins[::2, 1:], down) > BOUND


# Exact energies per spin, from Kaufman's formula (square) and variable elimination.
SQUARE = models.square(4), SQUARE_BETA, -1.56562379
KAGOME = models.kagome(4, 0.1), 1 / 2.14122, -1.57341782
STRONG = models.kagome(6, 0.5), 1 / 2.09039, -1.56432823
BAXTER_WU = models.baxter_wu(6), SQUARE_BETA, -1.69573544
LOCAL = ["metropolis", "heat-bath", "conditional-cluster"]


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("case", "kind", "backend", "steps"),
    [
        *((SQUARE, kind, "numba", 4000) for kind in [*LOCAL, "gibbs", "swendsen-wang"]),
        *((KAGOME, kind, "numba", 4000) for kind in [*SAMPLERS, "ghost"]),
        *((STRONG, kind, "numba", 6000) for kind in SAMPLERS),
        *((BAXTER_WU, kind, "numba", 8000) for kind in LOCAL),
        (BAXTER_WU, "tempering", "numba", 1000),
        ((models.kagome(6, 0.1), 1 / 2.14122, -1.54533119), "swendsen-wang", "numba", 2000),
        ((models.square(32), SQUARE_BETA, -1.43365847), "swendsen-wang", "numba", 1000),
        ((models.square(64), SQUARE_BETA, -1.42393839), "swendsen-wang", "numba", 400),
        *((KAGOME, kind, "torch", 100) for kind in [*SAMPLERS, "ghost", "tempering"]),
    ],
)
def test_energies(case, kind, backend, steps):
    h, beta, energy = case
    run = tb.sample(
        KINDS[kind](h, beta, **on(backend)),
        steps=steps,
        warmup=max(steps // 5, 100),
        progress=False,
    )
    assert truth.distance(run["energy"], energy) < BOUND
    assert run["energy"].error < (0.01 if backend == "numba" else 0.04)


def test_the_energy_check_catches_a_sampler_one_percent_too_cold():
    h, beta, energy = KAGOME
    assert (
        truth.distance(tb.sample(h, 1.01 * beta, "swendsen-wang", steps=4000)["energy"], energy)
        > BOUND
    )


def test_swendsen_wang_on_baxter_wu_admits_that_it_is_stuck():
    with pytest.warns(tb.ConvergenceWarning):
        assert not tb.sample(*BAXTER_WU[:2], "swendsen-wang").converged


def test_symmetry_clusters_unpin_strong_three_spin_terms():
    def tau(kind):
        run = tb.sample(models.kagome(12, 0.5), 1 / 2.09039, kind, chains=32, steps="auto")
        return run["abs_magnetization"].tau

    assert 2 * tau("symmetry-cluster") < tau("swendsen-wang")


def test_tempering_finds_the_ground_state_and_every_rung_of_a_glass():
    h = models.random_p_spin(14, 3, 28, distribution="binary", seed=2)
    energies = truth.energies(h.terms(), truth.states(14))
    run = tb.sample(h, 1.2, "tempering:4*metropolis", chains=32, steps=800)
    assert run.lowest_energy == energies.min() == h.energy(run.lowest_spins)
    report = run.diagnostics
    assert (
        report["round_trips"] > 32
        and 0.3 < min(report["swap_rates"]) <= max(report["swap_rates"]) < 0.9
    )
    for beta, mean, error in zip(
        report["betas"], report["energies"], report["energy_errors"], strict=True
    ):
        assert abs(mean - softmax(-beta * energies) @ energies / 14) < BOUND * error < 0.03
