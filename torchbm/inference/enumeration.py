"""The log weight of every state of a small model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchbm.inference.layer_sums import layer_sums
from torchbm.inference.one_hot_sums import one_hot_sums
from torchbm.mapping.walsh import walsh_transform
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import Machine
from torchbm.sites.base import Sites
from torchbm.sites.one_hot import OneHot
from torchbm.sites.spins import all_states, check_enumerable


def state_chunks(n_spins: int, width: int) -> Iterator[Tensor]:
    """`all_states` in parts that are small enough to widen to `width` numbers each."""
    check_enumerable(n_spins)
    step = max(1, 2**21 // max(1, width, n_spins))
    return (all_states(n_spins, first, first + step) for first in range(0, 2**n_spins, step))


def all_energies(hamiltonian: Hamiltonian) -> Tensor:
    """The energy of each of `all_states`, in time n 2^n however many terms there are."""
    check_enumerable(hamiltonian.n_spins)
    couplings = torch.zeros(2**hamiltonian.n_spins, dtype=torch.float64)
    couplings[0] = -hamiltonian.constant
    for sites, values in hamiltonian.groups.values():
        couplings[(1 << sites).sum(1)] = -values
    return walsh_transform(couplings)


def summed_layers(rbm: Machine, means: bool = True) -> tuple[float, Tensor, Tensor, Tensor]:
    """A dense RBM's log Z without its offset, and the means of v h, v and h, on the CPU.

    Without `means`, those may be left as zeros.
    """
    return sums_of_layers(rbm.encoding, (rbm.weight, rbm.visible_bias, rbm.hidden_bias), means)


def sums_of_layers(
    sites: Sites, parameters: Sequence[Tensor], means: bool
) -> tuple[float, Tensor, Tensor, Tensor]:
    """The same from the weight and the two biases."""
    weight, visible, hidden = (p.detach().to("cpu", torch.float64).numpy() for p in parameters)
    if isinstance(sites, OneHot):
        return one_hot_sums(sites, means, *map(torch.from_numpy, (weight, visible, hidden)))
    if len(visible) <= len(hidden):
        log_z, visible, hidden, weight = layer_sums(weight, visible, hidden)
    else:
        log_z, hidden, visible, transposed = layer_sums(weight.T, hidden, visible)
        weight = transposed.T
    return log_z, torch.from_numpy(weight), torch.from_numpy(visible), torch.from_numpy(hidden)


@torch.no_grad()
def all_free_energies(machine: Machine) -> Tensor:
    chunks = state_chunks(machine.n_visible, machine.trace_width)
    return torch.cat([machine.free_energy(states).to("cpu", torch.float64) for states in chunks])
