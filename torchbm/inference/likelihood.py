"""`tb.log_likelihood`: how probable a model finds data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Array, Data
from torchbm.base.progress import showing
from torchbm.data.observations import Observations
from torchbm.data.table import observations
from torchbm.inference.ais import AnnealedSampling
from torchbm.inference.boltzmann import Boltzmann
from torchbm.inference.effective import effective_hamiltonian, has_small_degree, in_double
from torchbm.inference.partition import found_log_partition
from torchbm.models.hamiltonian import Hamiltonian, products, require_no_forbidden
from torchbm.nn import DBM, RBM, Machine
from torchbm.nn.dbm import MAX_ENUMERATED_DEEP
from torchbm.samplers.core.kinds import subject_of
from torchbm.samplers.core.subject import IsingModel
from torchbm.sites.one_hot import OneHot
from torchbm.statistics.estimates import Estimate

_CHUNK = 2**20  # numbers in one tensor
_MOST_ENUMERATED = 2e9  # numbers, for the deep spins of all samples
_LARGEST_WEIGHT = 4.0  # past it, 1 - tanh(2 w) has too few digits


@torch.no_grad()
@checks.full_precision()
@checks.host_tensors
def log_likelihood(
    model: IsingModel,
    data: Data,
    method: str = "auto",
    *,
    beta: float | None = None,
    units: str = "spin",
    weights: Array | str | None = None,
    progress: bool = True,
    **annealing: Any,
) -> Estimate:
    """The mean log probability of the samples in `data`, in nats. A Hamiltonian needs `beta`.

    "exact" and "ais" differ in log Z, as in `tb.log_partition`, which takes the options
    `annealing`; "auto" is exact where it can be. "pseudo" needs no log Z: it adds up the log
    probability of each spin given all others. The error joins that of log Z with the standard
    error over the samples. `data` and `weights` are as in `tb.fit`. Missing entries are summed
    over, except by "pseudo". `tb.Boltzmann.log_prob` has each row's value, with gradients.
    """
    checks.one_of(method, "method", ("auto", "exact", "ais", "pseudo"))
    subject_of(model, beta)
    settings = AnnealedSampling(**annealing)
    rows = observations(data, model.encoding, units, weights, missing=method != "pseudo").to("cpu")
    if method == "pseudo":
        return Estimate(*rows.mean_of(pseudo_likelihoods(model, rows.spins, beta)))
    whole = rows.spins.all(1)
    logs, parts = torch.zeros(len(rows), dtype=torch.float64), []
    with showing(progress):
        if whole.any():
            logs[whole], bias = _log_weights(model, beta, method, rows.spins[whole], settings)
            parts.append(Estimate(0.0, bias))
        if not whole.all():
            logs[~whole], doubt = _summed_over_missing(model, beta, method, rows[~whole], settings)
            parts.append(doubt)
        log_z = found_log_partition(
            model,
            beta,
            method,
            rows[whole] if whole.sum() > 1 or rows.is_complete else None,
            settings,
        )
    if logs.isinf().any():
        raise ValueError(f"row {int(logs.argmin())} has a forbidden entry, so its probability is 0")
    mean, error = rows.mean_of(logs)
    found = Estimate(mean - log_z.mean, math.hypot(error, *(own.error for own in (log_z, *parts))))
    return found.with_problems([problem for own in (log_z, *parts) for problem in own.problems])


def _log_weights(
    model: IsingModel, beta: float | None, method: str, spins: Tensor, settings: AnnealedSampling
) -> tuple[Tensor, float]:
    """Of each row, and how much too low they are likely to be on average."""
    subject = subject_of(model, beta)
    if (terms := subject.hamiltonian()) is not None:
        return -(subject.beta * terms.energy(spins)).nan_to_num(math.inf, math.inf), 0.0
    if isinstance(model, DBM) and method != "exact" and _too_deep(model, len(spins)):
        free, bias = settings.free_energies(model, spins)
        return -free, bias
    return -in_double(subject.model).free_energy(spins), 0.0


def _summed_over_missing(
    model: IsingModel,
    beta: float | None,
    method: str,
    rows: Observations,
    settings: AnnealedSampling,
) -> tuple[Tensor, Estimate]:
    """Each row's log weight, and the error and problems of their mean."""
    model = in_double(model) if isinstance(model, torch.nn.Module) else model  # type: ignore[type-var]
    options: Any = {"seconds": settings.seconds, "seed": settings.seed}
    whole = Boltzmann(model, beta, method="exact" if method == "exact" else "auto", **options)
    given = whole.condition(rows)
    logs, errors = given.log_partition, given.errors["log_partition"]
    # The log of a mean falls short by half its relative variance, in every row alike.
    shares = rows.counts / rows.n_samples
    error = math.hypot((shares * errors).norm(), shares @ errors**2 / 2)
    return logs, Estimate(0.0, error).with_problems(given.problems)


def _too_deep(machine: DBM, n_samples: int) -> bool:
    wide = (
        machine.n_deep > MAX_ENUMERATED_DEEP or n_samples * machine.trace_width > _MOST_ENUMERATED
    )
    return machine.edges is None and wide


@torch.no_grad()
def pseudo_likelihoods(model: IsingModel, spins: Tensor, beta: float | None = None) -> Tensor:
    """For each of `spins` [samples, n_spins], the sum of log p(spin | all others)."""
    costs = flip_costs(model, spins, beta)
    return torch.cat([model.encoding.log_conditionals(own).sum(1) for own in costs])


@torch.no_grad()
def flip_costs(model: IsingModel, spins: Tensor, beta: float | None = None) -> Iterator[Tensor]:
    """What beta E, or F, gains if one spin is flipped: [some samples, n_spins] at a time.

    At a q-state site, it is the gain if that spin becomes the one that is up.
    """
    require_no_forbidden(model, "the pseudo-likelihood", "use the likelihood")
    subject = subject_of(model, beta)
    terms, machine = subject.hamiltonian(), subject.model
    if terms is None and not subject.is_dense and has_small_degree(machine, 12):
        terms = effective_hamiltonian(machine)
    if terms is not None:
        rows = spins.cpu().split(max(1, 4 * _CHUNK // max(1, len(terms.couplings))))
        costs = (subject.beta * _costs_by_terms(terms, part) for part in rows)
    elif machine.one_hot:
        machine = in_double(machine)
        rows = spins.cpu().split(max(1, _CHUNK // 16 // machine.n_visible))
        costs = (_costs_by_values(machine, machine.one_hot, part.double()) for part in rows)
    elif (
        isinstance(machine, RBM)
        and subject.is_dense
        and machine.weight.abs().max() < _LARGEST_WEIGHT
    ):
        rbm = in_double(machine)
        rows = spins.cpu().split(max(1, _CHUNK // 16 // rbm.n_visible))
        costs = (_costs_by_units(rbm, part.double()) for part in rows)
    else:
        machine = in_double(machine)
        rows = spins.cpu().split(max(1, _CHUNK // machine.n_visible**2))
        costs = (_costs_by_flipping(machine, part) for part in rows)
    yield from costs


def _costs_by_terms(hamiltonian: Hamiltonian, spins: Tensor) -> Tensor:
    """What the energy [samples, n_spins] gains if a spin alone is flipped."""
    columns = spins.T.contiguous()
    costs = torch.zeros(columns.shape, dtype=torch.float64)
    for sites, couplings in hamiltonian.groups.values():
        values = 2 * couplings[:, None] * products(columns, sites)
        for site in sites.unbind(1):
            costs.index_add_(0, site, values)
    return hamiltonian.encoding.change_costs(costs.T, spins)


def _costs_by_values(machine: Machine, one_hot: OneHot, spins: Tensor) -> Tensor:
    """By cosh(x + d) / cosh x = (exp(d) (1 + tanh x) + exp(-d) (1 - tanh x)) / 2."""
    if machine.n_deep:
        raise ValueError("this DBM is too wide for the pseudo-likelihood; use its Hamiltonian")
    up, weight = one_hot.spins_up(spins), 2 * machine.dense_weight()
    costs = 2 * (machine.visible_bias[up] - machine.visible_bias)
    for weights, field in zip(weight.T, machine.hidden_field(spins).T, strict=True):
        rises = weights.exp()
        ratio = rises / rises.take(up)
        probs = torch.sigmoid(2 * torch.stack([field, -field]))[..., None]
        costs -= (ratio * probs[0]).addcdiv_(probs[1], ratio).log_()
    return costs


def _costs_by_units(rbm: RBM, spins: Tensor) -> Tensor:
    """Flip costs by cosh(x - 2 s w) / cosh x = cosh 2w (1 - s tanh x tanh 2w)."""
    slopes = (2 * rbm.weight.T).tanh().contiguous()
    means = rbm.hidden_field(spins).tanh()
    costs = 2 * spins * rbm.visible_bias - (2 * rbm.weight).cosh().log().sum(1)
    factor, product = torch.empty_like(spins), torch.ones_like(spins)
    for unit, mean in enumerate(means.T):
        torch.mul(spins, slopes[unit], out=factor).mul_(mean.unsqueeze(1))
        product.addcmul_(product, factor, value=-1)
        if unit % 32 == 31 or unit == rbm.n_hidden - 1:  # before it could underflow
            costs -= product.log_()
            product.fill_(1)
    return costs


def _costs_by_flipping(machine: Machine, spins: Tensor) -> Tensor:
    own = machine.free_energy(spins).unsqueeze(1)
    parts = []
    for sites in torch.arange(machine.n_visible).split(max(1, _CHUNK // spins.numel())):
        flipped = spins.unsqueeze(1).repeat(1, len(sites), 1)
        flipped[:, torch.arange(len(sites)), sites] *= -1
        parts.append(machine.free_energy(flipped) - own)
    return torch.cat(parts, dim=1)
