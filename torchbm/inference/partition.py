"""log Z: exact where that is possible, else by annealed importance sampling."""

from __future__ import annotations

import math

import torch

from torchbm.base import checks
from torchbm.base.arguments import Data, Device
from torchbm.data.observations import Observations
from torchbm.data.table import observations
from torchbm.engine.elimination import MAX_ELIMINATED, MAX_WIDTH, Elimination
from torchbm.inference.ais import AnnealedSampling
from torchbm.inference.effective import (
    effective_hamiltonian,
    finite,
    has_small_degree,
    in_double,
    without_zeros,
)
from torchbm.inference.enumeration import all_energies, all_free_energies, summed_layers
from torchbm.mapping.scales import EPSILON
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import DBM, RBM, IsingModule, Machine
from torchbm.samplers.core.kinds import subject_of
from torchbm.samplers.core.subject import IsingModel
from torchbm.sites.spins import MAX_ENUMERATED
from torchbm.statistics.convergence import ConvergenceWarning, distrusted
from torchbm.statistics.estimates import Estimate

_FEW_SPINS = 18
_MOST_WORK = 2.0**33


@checks.host_tensors
def log_partition(
    model: IsingModel,
    beta: float | None = None,
    method: str = "auto",
    *,
    data: Data | None = None,
    units: str = "spin",
    chains: int = 256,
    steps: int | None = None,
    seed: int = 0,
    backend: str = "auto",
    device: Device = None,
) -> Estimate:
    """The natural log of the sum of exp(-beta E), or of exp(-F) for a machine.

    "exact" enumerates or eliminates spins, and has no error but rounding. "ais" anneals `chains`
    through `steps` temperatures, by default as many as a pilot run finds necessary; it warns if
    the weights degenerate. "auto" is exact where it can be.

    With the `data` that a dense machine was trained on, annealing starts from each of its
    clusters, and also runs backwards from its rows. The result is then a `Bracket`, with both
    estimates.
    """
    subject_of(model, beta)
    checks.one_of(method, "method", ("auto", "exact", "ais"))
    rows = None if data is None else observations(data, model.encoding, units)
    if (
        method != "ais"
        and (value := exact_log_partition(model, beta, method == "exact")) is not None
    ):
        return with_rounding(value, model, beta)
    if method == "exact":
        raise ValueError(
            f"exact log Z is limited to enumeration of {MAX_ENUMERATED} spins, or elimination "
            f"of {MAX_ELIMINATED:,} spins with {MAX_WIDTH} in a table, and these "
            f"{model.encoding} are past both; use method='ais'"
        )
    annealing = AnnealedSampling(chains, steps, seed, backend, device)
    return annealed_log_partition(model, beta, rows, annealing)


def rough_log_partition(
    model: IsingModel, beta: float | None = None, data: Observations | None = None
) -> Estimate:
    """log Z for a check, within seconds. Its error covers any doubt, so it does not warn."""
    if model.encoding.bits <= 20 and (value := exact_log_partition(model, beta, True)) is not None:
        return Estimate(value, 0.0)
    with checks.caught(ConvergenceWarning):
        return annealed_log_partition(model, beta, data, AnnealedSampling(64, work=2e9))


def with_rounding(log_z: float, model: IsingModel, beta: float | None) -> Estimate:
    """An exact log Z. Its error is 0, unless huge couplings cancel in it."""
    subject = subject_of(model, beta)
    terms = subject.hamiltonian()
    size = 0.0 if terms is None else float(terms.couplings.abs().sum()) + abs(terms.constant)
    error = 4 * EPSILON * subject.beta * size
    if error < max(1e-9, 1e-12 * abs(log_z)):
        return Estimate(log_z, 0.0)
    if error > 0.01:
        message = f"huge couplings cancel, so rounding leaves log Z uncertain by {error:.2g}"
        return distrusted(Estimate(log_z, error), f"{message}; shrink them")
    return Estimate(log_z, error)


def annealed_log_partition(
    model: IsingModel, beta: float | None, data: Observations | None, annealing: AnnealedSampling
) -> Estimate:
    subject = subject_of(model, beta)
    if isinstance(model, Machine):
        finite(model)
        if subject.is_dense:
            return annealing.of_dense(model, data)
    return annealing.of_terms(_as_terms(model), subject.beta)


@torch.no_grad()
def exact_log_partition(model: IsingModel, beta: float | None, patient: bool) -> float | None:
    """log Z, or None if it is out of reach. Only if `patient` may it take minutes."""
    beta = subject_of(model, beta).beta
    if isinstance(model, Machine) and model.one_hot and model.edges is None:
        smaller = min(model.n_hidden, model.log_states / math.log(2))
        if smaller > _FEW_SPINS + 4 * patient:
            return None
        return summed_layers(finite(model), means=False)[0] - float(model.offset)
    if isinstance(model, Machine) and not model.one_hot:
        model = without_zeros(in_double(model))
        limit = (
            _FEW_SPINS
            if has_small_degree(model, 8)
            else MAX_ENUMERATED
            if patient
            else _FEW_SPINS + 4
        )
        if (value := _by_enumeration(model, limit)) is not None:
            return value
        if model.edges is None and min(model.n_hidden, model.n_visible + model.n_deep) >= MAX_WIDTH:
            return None
    hamiltonian = _as_terms(model)
    if beta == 0:
        return hamiltonian.log_states
    one_hot = hamiltonian.one_hot
    if (one_hot or hamiltonian.n_spins > _FEW_SPINS) and (
        found := Elimination.find(hamiltonian.structure, hamiltonian.encoding, _MOST_WORK)
    ):
        return found.log_partition(beta * hamiltonian.couplings) + beta * hamiltonian.constant
    if hamiltonian.n_spins <= MAX_ENUMERATED and not one_hot:
        return float(all_energies(hamiltonian).mul_(-beta).logsumexp(0))
    return None


def _as_terms(model: IsingModel) -> Hamiltonian:
    """A Hamiltonian with the same Z."""
    if isinstance(model, Machine):
        return (
            effective_hamiltonian(model)
            if has_small_degree(model, 8) or model.one_hot
            else in_double(model).extended()
        )
    return model.hamiltonian() if isinstance(model, IsingModule) else model


def _by_enumeration(machine: Machine, limit: int) -> float | None:
    """log Z by summing over the smaller side, or None if that has more than `limit` units."""
    if isinstance(machine, DBM) and machine.edges is not None:
        if machine.n_visible > limit:
            return None
    else:
        others = machine.n_visible + machine.n_deep
        if min(others, machine.n_hidden) > limit:
            return None
        if isinstance(machine, DBM):  # the deep spins are further visible ones
            weight = torch.cat([machine.weight, machine.deep_weight.T])
            bias = torch.cat([machine.visible_bias, machine.deep_bias])
            machine = RBM.from_dense(weight, bias, machine.hidden_bias, machine.offset)
        if machine.n_hidden < others:
            biases = machine.hidden_bias, machine.visible_bias
            machine = RBM.from_dense(machine.dense_weight().T, *biases, machine.offset)
    return float((-all_free_energies(machine)).logsumexp(0))
