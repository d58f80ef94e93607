"""From a machine back to the Hamiltonian that it encodes."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.stream import Stream, random_spins
from torchbm.inference.enumeration import all_free_energies, state_chunks
from torchbm.inference.quadrature import quadrature_couplings
from torchbm.mapping.walsh import walsh_transform
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import DBM, RBM, Machine
from torchbm.sites.owner import require_plain_spins

MAX_EXACT_DEGREE = 20
_MAX_TABLE_ENTRIES = 2**25
Groups = list[tuple[Any, Any]]
AnyMachine = TypeVar("AnyMachine", bound=Machine)


class EffectiveHamiltonian(Hamiltonian):
    """`omitted_weight` is the root of the sum of the squared couplings above `max_order`.

    If not `exact`, the couplings come from quadrature, and that weight from random states.
    """

    omitted_weight: float
    exact: bool

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()[:-1]}, omitted_weight={self.omitted_weight:.3g}, "
            f"exact={self.exact})"
        )


@torch.no_grad()
@checks.host_tensors
def effective_hamiltonian(machine: Machine, max_order: int | None = None) -> EffectiveHamiltonian:
    """The couplings between visible spins that a machine encodes.

    They are exact where each hidden unit, or chain of deep spins, touches at most 20 visible spins.

    Args:
        machine: An RBM or DBM.
        max_order: Terms of more spins are left out. A wider RBM needs it.

    Returns:
        The Hamiltonian, at beta = 1, whose energy is the machine's free energy. Its
        `omitted_weight` is the root sum of squares of the couplings that were left out.

    Examples:
        >>> rbm = tb.transform(tb.Hamiltonian({(0, 1): 1.0}), 0.5)
        >>> round(tb.effective_hamiltonian(rbm).terms()[0, 1], 6)
        0.5
    """
    if not isinstance(machine, Machine):
        raise TypeError(f"expected an RBM or DBM, not {type(machine).__name__}")
    if machine.edges is None:
        require_plain_spins(machine, "a dense machine's expansion", "use tb.pair_strengths")
    machine = without_zeros(in_double(machine))
    n_spins, exact = machine.n_visible, has_small_degree(machine)
    highest = n_spins if max_order is None else checks.whole_number(max_order, "max_order")
    groups: Groups = [
        (torch.arange(n_spins)[:, None], machine.visible_bias),
        ([[]], -machine.offset),
    ]
    largest = 1.0
    if machine.edges is None and exact:
        groups = []
        tables = [(torch.arange(n_spins)[None], -all_free_energies(machine)[None])]
    elif exact:
        tables = list(_cell_tables(machine))
    elif isinstance(machine, RBM) and max_order is not None:
        groups += quadrature_couplings(machine.dense_weight(), machine.hidden_bias, highest)
        tables = []
    else:
        raise ValueError(
            f"this machine is too wide to expand exactly (the limit is {MAX_EXACT_DEGREE} visible "
            "spins on a unit or a chain of deep spins); for an RBM, give max_order, such as 2"
        )
    for sites, values in tables:
        largest = max(largest, float(values.abs().max()))
        groups += _terms_of(sites, walsh_transform(values) / values.shape[1], 1e-16 * largest)
    whole = Hamiltonian.from_arrays(groups, n_spins)
    # What is left where virtual couplings cancel is rounding.
    noise = 2e-14 * largest
    has_constant = abs(whole.constant) > noise * max(1, machine.n_hidden) ** 0.5
    kept: Groups = [([[]], whole.constant if has_constant else 0.0)]
    omitted = 0.0
    for order, (sites, couplings) in whole.groups.items():
        real = couplings.abs() > noise
        if order <= highest:
            kept.append((sites[real], couplings[real]))
        else:
            omitted += float(couplings[real].square().sum())
    result = EffectiveHamiltonian.from_arrays(
        kept, positions=machine.positions, one_hot=machine.encoding
    )
    if not exact:
        # By Parseval, the squared couplings add up to a mean square over uniform states.
        states = random_spins(Stream(0, torch.arange(512)), n_spins, torch.device("cpu"))
        omitted = float((machine.free_energy(states) - result.energy(states)).square().mean())
    result.omitted_weight, result.exact = omitted**0.5, exact
    return result


def finite(machine: AnyMachine) -> AnyMachine:
    if not all(bool(parameter.isfinite().all()) for parameter in machine.parameters()):
        raise ValueError("the machine has NaN or infinite weights; its training diverged")
    return machine


def in_double(machine: AnyMachine) -> AnyMachine:
    """A float64 copy on the CPU, checked to be finite."""
    return copy.deepcopy(finite(machine)).to("cpu", torch.float64).requires_grad_(False)


def without_zeros(machine: Machine) -> Machine:
    """A pruned RBM as a sparse one, if its degrees are then small. Any other as it is."""
    if (
        not isinstance(machine, RBM)
        or machine.edges is not None
        or machine.one_hot
        or has_small_degree(machine)
    ):
        return machine
    kept = machine.weight != 0
    if kept.sum(0).max() > MAX_EXACT_DEGREE:
        return machine
    tensors = {**machine.state_dict(), "weight": machine.weight[kept], "edges": kept.nonzero().T}
    sparse = RBM.from_state_dict(tensors).requires_grad_(False)
    sparse.positions = machine.positions
    return sparse if has_small_degree(sparse) else machine


def has_small_degree(machine: Machine, degree: int = MAX_EXACT_DEGREE) -> bool:
    """Whether each hidden unit, or chain of deep spins, touches at most `degree` spins."""
    if machine.edges is None:
        return machine.n_visible <= degree
    degrees = cells(machine)[2].clamp(max=62)
    return bool((degrees <= degree).all() and (2.0**degrees).sum() <= _MAX_TABLE_ENTRIES)


def cells(machine: Machine) -> tuple[Tensor, Tensor, Tensor]:
    """A cell is a chain of deep spins with its hidden units, or a hidden unit on its own.

    Gives each hidden unit's cell, the sorted keys cell * n_visible + site, and cells' degrees.
    """
    cell = machine.n_deep + torch.arange(machine.n_hidden)
    if isinstance(machine, DBM) and machine.n_deep:
        hidden, deep = machine.deep_edges.cpu()
        heads = machine.chain_heads()[0].cpu().sort().values
        cell[hidden] = heads[torch.searchsorted(heads, deep.contiguous(), right=True) - 1]
    site, unit = machine.connections()
    keys = (cell[unit] * machine.n_visible + site).unique()
    return (
        cell,
        keys,
        torch.bincount(keys // machine.n_visible, minlength=machine.n_deep + machine.n_hidden),
    )


def _cell_tables(machine: Machine) -> Iterator[tuple[Tensor, Tensor]]:
    """For each degree, the cells' sites [cells, degree] and log weights [cells, 2^degree]."""
    cell, keys, degrees = cells(machine)
    site, unit = machine.connections()
    first = degrees.cumsum(0) - degrees
    position = torch.searchsorted(keys, cell[unit] * machine.n_visible + site) - first[cell[unit]]
    for degree in degrees[cell].unique().tolist():
        units = degrees[cell] == degree
        own, row = cell[units].unique(return_inverse=True)
        part = _sub_machine(machine, units, position, degree)
        owners = [row]
        if isinstance(part, DBM):
            # A chain belongs to the cell of any hidden unit on its first deep spin.
            hidden, deep = part.deep_edges
            chain_row = torch.zeros(part.n_deep, dtype=torch.int64).index_put_((deep,), row[hidden])
            owners += [chain_row[heads] for heads in part.chain_heads()]
        tables = []
        for states in state_chunks(degree, len(part.weight)):
            rows = torch.cat(part.log_trace(part.hidden_field(states.double())))
            tables.append(
                rows.new_zeros(len(own), len(states)).index_add_(0, torch.cat(owners), rows)
            )
        yield (
            keys[first[own, None] + torch.arange(degree)] % machine.n_visible,
            torch.cat(tables, 1),
        )


def _sub_machine(machine: Machine, units: Tensor, position: Tensor, degree: int) -> Machine:
    """The hidden `units`, with every cell wired to the same `degree` visible spins."""
    unit = machine.connections()[1]
    renumbered = units.cumsum(0) - 1
    tensors = {
        "weight": machine.weight[units[unit]],
        "visible_bias": torch.zeros(degree, dtype=torch.float64),
        "hidden_bias": machine.hidden_bias[units],
        "edges": torch.stack([position, renumbered[unit]])[:, units[unit]],
        "offset": machine.offset,
    }
    if isinstance(machine, DBM):
        used = units[machine.deep_edges[0]]
        hidden, deep = machine.deep_edges[:, used]
        spins, deep = deep.unique(return_inverse=True)
        tensors["deep_weight"] = machine.deep_weight[used]
        tensors["deep_bias"] = machine.deep_bias[spins]
        tensors["deep_edges"] = torch.stack([renumbered[hidden], deep])
    return type(machine).from_state_dict(tensors)


def _terms_of(sites: Tensor, couplings: Tensor, noise: float) -> Groups:
    """From `couplings` [cells, 2^degree] indexed by bit masks of `sites` [cells, degree]."""
    cell, mask = (couplings.abs() > noise).nonzero().T
    bits = torch.zeros(len(mask), sites.shape[1], dtype=torch.bool)
    for bit in range(sites.shape[1]):
        bits[:, bit] = (mask >> bit) & 1
    orders, groups = bits.sum(1), []
    for order in orders.unique().tolist():
        chosen = orders == order
        members = sites[cell[chosen]][bits[chosen]].view(int(chosen.sum()), order)
        groups.append((members, couplings[cell[chosen], mask[chosen]]))
    return groups
