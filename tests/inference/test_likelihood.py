"""Likelihoods, and annealing of dense machines."""

import numpy as np
import pytest
import torch
import truth
from scipy.special import log_expit, log_softmax, logsumexp
from truth import BOUND

import torchbm as tb
from torchbm.data.table import observations
from torchbm.inference.posterior import summed_log_weights

TERMS = truth.random_terms(7, [0, 1, 2, 2, 3, 3, 4], 1)


def strong(machine, factor=4):
    for name, parameter in machine.named_parameters():
        parameter.data = factor * parameter.data + (0.3 if name == "visible_bias" else 0)
    machine.offset += 1.5
    return machine


MODELS = {
    "hamiltonian": lambda: tb.Hamiltonian(TERMS, 7),
    "couplings": lambda: tb.IsingModule(tb.Hamiltonian(TERMS, 7)),
    "mapped": lambda: tb.transform(tb.Hamiltonian(TERMS, 7), 0.7),
    "dense": lambda: strong(tb.RBM(7, 40)),
    "huge weights": lambda: strong(tb.RBM(7, 2), 40),
    "deep": lambda: strong(tb.DBM(7, 5, 3)),
}


@pytest.mark.parametrize("name", MODELS)
def test_likelihoods_against_enumeration(name):
    model, beta = MODELS[name](), 0.7 if name in ("hamiltonian", "couplings") else None
    free = 0.7 * truth.energies(TERMS, truth.states(7)) if beta else truth.free_energies(model)
    data = truth.draw(np.exp(log_softmax(-free)), 300)
    index = truth.index_of(data)
    each = log_softmax(-free)[index]
    pseudo = sum(log_expit(free[index ^ (1 << bit)] - free[index]) for bit in range(7))
    for method, values in (("auto", each), ("exact", each), ("pseudo", pseudo)):
        found = tb.log_likelihood(model, data, method, beta=beta)
        assert (found.mean, found.error) == pytest.approx(
            (values.mean(), values.std(ddof=1) / 300**0.5), abs=1e-9
        )
    annealed = tb.log_likelihood(model, data > 0, "ais", beta=beta, units="binary", steps=400)
    assert abs(annealed.mean - each.mean()) < BOUND * annealed.error < 0.5


@pytest.mark.parametrize("backend", truth.BACKENDS[:2])
@pytest.mark.parametrize("name", ["dense", "deep"])
def test_annealing_brackets_log_z(name, backend):
    machine = MODELS[name]()
    free = truth.free_energies(machine)
    data = truth.draw(np.exp(log_softmax(-free)), 1000)
    found = tb.log_partition(machine, None, "ais", data=data, steps=200, **truth.on(backend))
    for side in (found, found.forward, found.reverse):
        assert truth.distance(side, logsumexp(-free)) < BOUND and side.error < 0.05
    assert tb.log_partition(machine).mean == pytest.approx(logsumexp(-free))


def test_a_wide_bracket_warns_and_covers_the_truth():
    machine = strong(tb.RBM(200, 10), 12)
    data = tb.samplers.Gibbs(machine).step(tb.samplers.Gibbs(machine).init(256), 200).spins
    with pytest.warns(tb.ConvergenceWarning, match="backwards"):
        found = tb.log_partition(machine, method="ais", data=data, steps=1)
    assert found.forward.mean < tb.log_partition(machine).mean < found.mean + 2 * found.error


def test_annealed_free_energies_of_a_deep_machine():
    machine = strong(tb.DBM(4, 8, 9), 3)
    found, bias = summed_log_weights(machine, observations(np.tile(truth.states(4), (160, 1))))
    gaps = -found.numpy() - np.tile(truth.free_energies(machine), 160)
    assert abs(gaps.mean()) < BOUND * gaps.std() / len(gaps) ** 0.5 + bias < 0.03
    wide = tb.DBM(4, 3, 30)
    weight = torch.cat([wide.weight, wide.deep_weight.T]).detach().numpy()
    field = (
        truth.states(3) @ weight.T + torch.cat([wide.visible_bias, wide.deep_bias]).detach().numpy()
    )
    up = field[:, :4].sum(1) - np.logaddexp(field, -field)[:, :4].sum(1)
    hidden = (
        np.logaddexp(field, -field).sum(1) + truth.states(3) @ wide.hidden_bias.detach().numpy()
    )
    found = tb.log_likelihood(wide, torch.ones(200, 4))
    assert truth.distance(found, logsumexp(log_softmax(hidden) + up)) < BOUND and found.error < 0.01


def test_a_dense_machine_is_never_a_graph(monkeypatch):
    monkeypatch.setattr(tb.nn.Machine, "pairwise_edges", None)
    machine = tb.DBM(30, 40, 12)
    for name in ("auto", "gibbs", "2*gibbs", "tempering"):
        assert tb.sample(machine, None, name, chains=16, steps=200).converged
    assert tb.log_partition(machine).error < 0.05


@pytest.mark.parametrize("backend", truth.BACKENDS[:2])
@pytest.mark.parametrize("kind", ["gibbs", "tempering", "swendsen-wang+gibbs"])
def test_a_dense_deep_machine_is_sampled_exactly(kind, backend):
    machine = strong(tb.DBM(4, 3, 2, dtype=torch.float32))
    sampler = tb.samplers.names.named_sampler(kind, machine, None, **truth.on(backend))
    with torch.autocast("cpu", torch.bfloat16):
        spins = sampler.step(sampler.init(4096), 25).spins
    assert torch.equal(spins[5:70], sampler.step(sampler.init(range(5, 70)), 25).spins)
    free = truth.free_energies(machine)
    assert truth.misfit(spins, np.exp(log_softmax(-free))) < BOUND
    assert truth.misfit(spins, np.exp(log_softmax(-0.7 * free))) > BOUND
