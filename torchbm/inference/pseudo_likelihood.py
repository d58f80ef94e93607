"""The probability of each site given all others, from what it costs to change that site."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.compiling import compiled_on_use
from torchbm.data.observations import Observations
from torchbm.inference.effective import effective_hamiltonian, has_small_degree, in_double
from torchbm.inference.posterior import is_too_deep, posteriors
from torchbm.mapping.identities import log_2cosh
from torchbm.models.hamiltonian import Hamiltonian, products, require_no_forbidden
from torchbm.nn import DBM, Machine
from torchbm.nn.dbm import MAX_ENUMERATED_DEEP
from torchbm.samplers.core.kinds import subject_of
from torchbm.samplers.core.subject import IsingModel
from torchbm.sites.spins import all_states

_CHUNK = 2**20  # numbers in one tensor
_MOST_WORK = 2e10  # products, for every deep state of all rows
_RANGE = 650.0  # of the log of a product, within that of a float64
DRAWS, _APART = 32, 4  # of what a row leaves open, and the sweeps between two


@torch.no_grad()
@checks.full_precision()
def pseudo_likelihoods(
    model: IsingModel, data: Observations, beta: float | None = None, draws: int = DRAWS
) -> Tensor:
    """For each row, the sum of log p(site | all others that it has).

    Missing entries, and deep spins that are too many to sum, are averaged over so many `draws`.
    """
    # Summing is worth some seconds at the default number of draws.
    most = _MOST_WORK if draws >= DRAWS else 0
    if isinstance(model, Machine):
        deep = 2**model.n_deep > DRAWS and is_too_deep(model, len(data) * data.n_spins, most)
        if deep or not data.is_complete:
            return _by_drawing(model, data, draws)
    costs = flip_costs(model, data.spins, beta)
    return torch.cat([model.encoding.log_conditionals(own).sum(1) for own in costs])


def _by_drawing(machine: Machine, data: Observations, draws: int) -> Tensor:
    """A change multiplies a row's weight by the mean of exp(-cost) over what it leaves open."""
    machine, sites, parts = in_double(machine), machine.encoding, []
    for posterior, stream in posteriors(machine, data):
        units = posterior.drawn(stream, 2 * _APART, posterior.mean_field())
        halves = torch.full((2, *units[0].shape), -torch.inf, dtype=torch.float64, device="cpu")
        for draw in range(draws):
            units = posterior.drawn(stream.advanced(3 * _APART * (2 + draw)), _APART, units)
            half = halves[2 * draw // draws]
            costs = _costs_by_units(machine, units[0], posterior.field(1, units))
            torch.logaddexp(half, -costs, out=half)
        whole = halves.logsumexp(0, keepdim=True) - np.log(draws)
        logs = sites.log_conditionals(-torch.cat([whole, halves - np.log(draws / 2)]))
        # The log of a mean is biased as 1 / draws, which the two halves show and cancel.
        parts.append(2 * logs[0] - logs[1:].mean(0))
    return torch.cat(parts).where(sites.known(data.spins.cpu()), 0.0).sum(1)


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
        for part in spins.cpu().split(max(1, 4 * _CHUNK // max(1, len(terms.couplings)))):
            yield subject.beta * _costs_by_terms(terms, part)
        return
    machine = in_double(machine)
    if not machine.n_deep:
        for part in spins.cpu().split(max(1, _CHUNK // machine.trace_width)):
            yield _costs_by_units(machine, part, machine.hidden_field(part.double()))
    elif subject.is_dense and machine.n_deep <= MAX_ENUMERATED_DEEP:
        for part in spins.cpu().split(max(1, _CHUNK // machine.n_visible >> machine.n_deep)):
            yield _costs_by_deep_states(machine, part.double())
    elif machine.one_hot:
        raise ValueError("this DBM is too wide for the pseudo-likelihood; use its Hamiltonian")
    else:
        for part in spins.cpu().split(max(1, _CHUNK // machine.n_visible**2)):
            yield _costs_by_flipping(machine, part)


def _costs_by_terms(hamiltonian: Hamiltonian, spins: Tensor) -> Tensor:
    columns = spins.T.contiguous()
    costs = torch.zeros(columns.shape, dtype=torch.float64)
    for sites, couplings in hamiltonian.groups.values():
        values = 2 * couplings[:, None] * products(columns, sites)
        for site in sites.unbind(1):
            costs.index_add_(0, site, values)
    return hamiltonian.encoding.change_costs(costs.T, spins)


def _costs_by_units(machine: Machine, spins: Tensor, field: Tensor) -> Tensor:
    """The costs if the hidden units feel `field` [rows, n_hidden], and are summed out."""
    weight, bias = machine.dense_weight().detach(), machine.visible_bias.detach()
    spins, field, own = spins.cpu(), field.to(weight), torch.arange(len(bias), device="cpu")
    # A change takes one row of `weight` out of the field, and puts another in.
    if machine.one_hot:
        weight, bias = 2 * weight, 2 * bias
        old, new = machine.one_hot.spins_up(spins), own.expand(spins.shape).contiguous()
    else:
        weight, bias = torch.cat([weight, -weight]), torch.cat([bias, -bias])
        old, new = own + len(own) * (spins < 0), own + len(own) * (spins > 0)
    if 2 * weight.abs().sum(1).max() < _RANGE:
        tables = (2 * field).sigmoid(), (-2 * field).sigmoid(), weight.exp(), (-weight).exp()
        ratios = _products(*(part.contiguous().numpy() for part in (*tables, old, new)))
        gains = torch.from_numpy(ratios).log_()
    else:
        changes = (weight[to] - weight[at] for at, to in zip(old, new, strict=True))
        changed = [log_2cosh(x + change).sum(1) for x, change in zip(field, changes, strict=True)]
        gains = torch.stack(changed) - log_2cosh(field).sum(1, keepdim=True)
    return bias[old] - bias[new] - gains


def _cosh_ratios(
    up: np.ndarray,
    down: np.ndarray,
    rises: np.ndarray,
    falls: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
) -> np.ndarray:
    """Over the hidden units, the product of cosh(x + d) / cosh x = up exp(d) + down exp(-d)."""
    ratios = np.empty(old.shape)
    for row in range(old.shape[0]):
        for spin in range(old.shape[1]):
            at, to, product = old[row, spin], new[row, spin], 1.0
            for unit in range(up.shape[1]):
                product *= (
                    up[row, unit] * rises[to, unit] * falls[at, unit]
                    + down[row, unit] * falls[to, unit] * rises[at, unit]
                )
            ratios[row, spin] = product
    return ratios


_products = compiled_on_use(_cosh_ratios, fastmath={"reassoc", "contract"}, nogil=True)


def _costs_by_deep_states(machine: DBM, spins: Tensor) -> Tensor:
    deep = all_states(machine.n_deep).double()
    fields = machine.hidden_field(spins)[:, None] + deep @ machine.deep_weight.T
    logs = (log_2cosh(fields).sum(2) + deep @ machine.deep_bias).log_softmax(1)
    costs = _costs_by_units(machine, spins.repeat_interleave(len(deep), 0), fields.flatten(0, 1))
    return -(logs[..., None] - costs.view(*logs.shape, -1)).logsumexp(1)


def _costs_by_flipping(machine: Machine, spins: Tensor) -> Tensor:
    own = machine.free_energy(spins).unsqueeze(1)
    parts = []
    for sites in torch.arange(machine.n_visible).split(max(1, _CHUNK // spins.numel())):
        flipped = spins.unsqueeze(1).repeat(1, len(sites), 1)
        flipped[:, torch.arange(len(sites)), sites] *= -1
        parts.append(machine.free_energy(flipped) - own)
    return torch.cat(parts, dim=1)
