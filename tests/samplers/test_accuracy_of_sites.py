"""The accuracy suite for q-state sites: every sampler and backend against enumeration."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import truth
from scipy.special import softmax
from truth import BACKENDS, BOUND, DEVICE, on

import torchbm as tb
from torchbm.engine import moves
from torchbm.samplers import swendsen_wang
from torchbm.samplers.core import recipe
from torchbm.simulation.names import SAMPLERS, named_sampler

BETA, CHAINS = 0.5, 4096
MIXED = truth.Tables([3, 2, 4, 3], [(0, 1), (3, 1, 2), (2,), (0, 3)])
POTTS = truth.Tables([3, 3, 3, 4, 4], [(0,), (2,), (4,)], seed=1)
POTTS.tables |= {(0, 1): -2 * np.eye(3), (1, 2): 1.5 * np.eye(3), (3, 4): -2 * np.eye(4)}
POTTS.tables[0, 2] = np.arange(3) - np.eye(3)  # in another gauge
THREE_SITES = truth.Tables([3, 3, 3, 3], [(0,), (3,)], seed=3)
THREE_SITES.tables |= {(0, 1): -2 * np.eye(3), (1, 2): 1.5 * np.eye(3), (2, 3): -np.eye(3)}
THREE_SITES.tables[0, 1, 2] = np.fromfunction(
    lambda a, b, c: 2.0 * ((a + b + c) % 3 == 0), (3,) * 3
)
EVEN = truth.Tables([3] * 6, [(0, 1), (1, 2, 3), (4, 5), (0, 5), (2,), (2, 4)], seed=2)
CASES = [
    *((name, MIXED) for name in ("heat-bath", "metropolis", "gibbs", "exact", "tempering")),
    *(("pair-cluster", case) for case in (THREE_SITES, MIXED)),
    *((name, POTTS) for name in ("swendsen-wang", "tempering:swendsen-wang+heat-bath")),
]


@pytest.fixture(autouse=True)
def in_tiles(request, monkeypatch):
    """A program for each of so many chains would take the interpreter hours.

    test_triton.py holds those kernels to the torch backend's chains instead.
    """
    if "triton" in request.node.name and DEVICE == "cpu":
        monkeypatch.setattr("torchbm.backends.triton.engine.is_dense", lambda _: False)


def model_of(case):
    return tb.Hamiltonian.from_tables(case.tables, case.states)


def final_states(name, case, backend, **options):
    """The slow backends take over from the numba one, and must move its states."""
    betas = [0.2] if name.startswith("tempering") else None
    fast = named_sampler(name, model_of(case), BETA, betas, **options)
    state = fast.step(fast.init(CHAINS, 1), 400)
    if backend == "numba":
        return state.spins
    sampler = named_sampler(name, model_of(case), BETA, betas, **options, **on(backend))
    spins = sampler.step(state, 3 if (backend, DEVICE) == ("triton", "cpu") else 20).spins.cpu()
    assert (spins != state.spins).any(1).double().mean() > 0.1
    return spins


def test_the_cases_cover_every_sampler_that_takes_such_sites():
    assert {name for name, kind in SAMPLERS.items() if kind.takes_one_hot} < {c[0] for c in CASES}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("name", "case"), CASES, ids=[name for name, _ in CASES])
def test_state_counts(name, case, backend):
    spins = final_states(name, case, backend)
    assert case.misfit(spins, BETA) < BOUND < case.misfit(spins, 0.7 * BETA)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("name", "case"), [CASES[0], CASES[-2]], ids=["heat-bath", "cluster"])
def test_the_suite_catches_a_broken_move(name, case, backend, monkeypatch):
    def shifted_fields(*arguments):
        move = moves.categorical_move(*arguments)
        term = np.where(move.fields.term > 0, move.fields.term - 1, move.fields.term)
        return replace(move, fields=move.fields._replace(term=term))

    monkeypatch.setattr(recipe, "categorical_move", shifted_fields)
    monkeypatch.setattr(swendsen_wang, "exchange_move", lambda *own, **_: moves.exchange_move(*own))
    sampler = named_sampler(name, model_of(case), BETA, **on(backend))
    start = sampler.init(CHAINS, 1, case.draw(BETA, CHAINS))
    assert case.misfit(start.spins, BETA) < BOUND < case.misfit(sampler.step(start, 3).spins, BETA)


@pytest.mark.parametrize(("name", "case"), CASES, ids=[name for name, _ in CASES])
def test_clamps_take_a_value(name, case):
    spins = final_states(name, case, "numba", clamp={0: 0, 3: [0, 1] * (CHAINS // 2)})
    for value in (0, 1):
        allowed = (case.values[:, 0] == 0) & (case.values[:, 3] == value)
        assert case.misfit(spins[value::2], BETA, allowed) < BOUND


@pytest.mark.parametrize("backend", BACKENDS[:2])
@pytest.mark.parametrize("name", ["metropolis", "tempering"])
def test_a_fixed_composition(name, backend):
    spins = final_states(name, EVEN, backend, magnetization=[0, -1 / 3, -2 / 3], clamp={4: 0})
    counts = (EVEN.values[:, :, None] == np.arange(3)).sum(1)
    allowed = (counts == [3, 2, 1]).all(1) & (EVEN.values[:, 4] == 0)
    assert EVEN.misfit(spins, BETA, allowed) < BOUND < EVEN.misfit(spins, 0.7 * BETA, allowed)


@pytest.mark.parametrize("name", ["heat-bath", "metropolis", "exact"])
def test_small_entries_beside_a_huge_one_that_cancels(name):
    case = truth.Tables([3, 3, 3], [(0, 1), (0, 2), (0,)], seed=3)
    case.tables[0, 1][:2, 0] -= 1e8  # site 1 has the value 0, and site 0 is not at 2
    sampler = named_sampler(name, model_of(case), BETA)
    spins = sampler.step(sampler.init(CHAINS, start=[0, 0, 0]), 200).spins
    assert case.misfit(spins, BETA) < BOUND


def softmax_rbm():
    rbm = tb.RBM(4, 3, states=MIXED.states, seed=1)
    with torch.no_grad():
        rbm.weight *= 4
        rbm.visible_bias += torch.arange(12).sin() / 3
    ups = np.hstack(
        [np.eye(q)[column] for q, column in zip(MIXED.states, MIXED.values.T, strict=True)]
    )
    weight, visible, hidden = (p.detach().numpy() for p in rbm.parameters())
    fields = (2 * ups - 1) @ weight + hidden
    case = truth.Tables(MIXED.states, [])
    free = -(2 * ups - 1) @ visible - np.logaddexp(fields, -fields).sum(1)
    case.tables[0, 1, 2, 3] = free.reshape(MIXED.states)
    return rbm, case


@pytest.mark.parametrize("backend", BACKENDS[:2])
@pytest.mark.parametrize("name", ["gibbs", "heat-bath", "metropolis", "tempering"])
def test_a_dense_machine_with_softmax_units(name, backend):
    rbm, case = softmax_rbm()
    sampler = named_sampler(name, rbm, None, [0.5] if name == "tempering" else None, **on(backend))
    spins = sampler.step(sampler.init(CHAINS), 60).spins
    assert case.misfit(spins, 1.0) < BOUND < case.misfit(spins, 0.7)


def test_its_log_z_and_likelihoods():
    rbm, case = softmax_rbm()
    data, logs = case.draw(1.0, 200), -case.tables[0, 1, 2, 3]
    assert tb.log_partition(rbm).mean == pytest.approx(case.log_z(1.0))
    for given in (None, data):
        assert (
            truth.distance(tb.log_partition(rbm, method="ais", data=given), case.log_z(1.0)) < BOUND
        )
    wanted = -case.energies(data).mean() - case.log_z(1.0)
    assert tb.log_likelihood(rbm, data).mean == pytest.approx(wanted)
    pseudo = sum(np.log(softmax(logs, axis))[tuple(data.T)].mean() for axis in range(4))
    for model, beta in (rbm, None), (model_of(case), 1.0):
        assert tb.log_likelihood(model, data, "pseudo", beta=beta).mean == pytest.approx(pseudo)
    drawn = rbm.encode(data[:1]).repeat(CHAINS, 1)
    generator = torch.Generator().manual_seed(0)
    for _ in range(30):
        drawn = rbm.sample_visible(rbm.sample_hidden(drawn, generator), generator)
    assert case.misfit(drawn, 1.0) < BOUND
