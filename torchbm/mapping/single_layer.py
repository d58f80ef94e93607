"""Terms of up to six spins in one hidden layer, without deep spins.

A unit with equal weights on q spins has a q-spin coupling that grows with the weight, so a root
solve matches any term. The lower orders that it brings are subtracted, and matched in turn.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbm.mapping.identities import log_2cosh
from torchbm.mapping.walsh import walsh_transform
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.sites.spins import all_states

MAX_SINGLE_LAYER_ORDER = 6


class Units(NamedTuple):
    sites: Tensor  # [units, order]
    weights: Tensor  # [units, order]
    bias: Tensor  # [units]


def peel_high_orders(hamiltonian: Hamiltonian, beta: float) -> tuple[list[Units], Hamiltonian]:
    """Units for the terms above order 3, and the Hamiltonian (at beta = 1) that they leave."""
    groups = [(g.sites, beta * g.couplings) for g in hamiltonian.groups.values()]
    rest = Hamiltonian.from_arrays(
        [*groups, ([[]], beta * hamiltonian.constant)], hamiltonian.n_spins
    )
    peeled = []
    while (order := rest.order) > 3:
        sites, couplings = rest.groups[order]
        units = _matching_units(sites, couplings)
        peeled.append(units)
        inputs = units.weights @ all_states(order).double().T + units.bias[:, None]
        brought = walsh_transform(log_2cosh(inputs)) / 2**order
        lower: list = [group for size, group in rest.groups.items() if size < order]
        # Without a bias the odd orders vanish, and their rounding must not cost units.
        for size in range(0, order, 1 if order % 2 else 2):
            for subset in itertools.combinations(range(order), size):
                mask = sum(1 << position for position in subset)
                lower.append((sites[:, list(subset)], -brought[:, mask]))
        rest = Hamiltonian.from_arrays([*lower, ([[]], rest.constant)], rest.n_spins)
    return peeled, rest


def _matching_units(sites: Tensor, couplings: Tensor) -> Units:
    order = sites.shape[1]
    sums = order + order % 2 - 2 * torch.arange(order + 1, dtype=torch.float64)
    counts = [(-1) ** down * math.comb(order, down) / 2**order for down in range(order + 1)]
    parity = torch.tensor(counts, dtype=torch.float64)

    def top_coupling(weight: Tensor) -> Tensor:
        return log_2cosh(weight[:, None] * sums) @ parity

    # The slope for large weights is at least 3/8, which bounds the root.
    low = torch.zeros_like(couplings)
    high = 3 * couplings.abs() + 2
    for _ in range(100):
        middle = (low + high) / 2
        short = top_coupling(middle).abs() < couplings.abs()
        low, high = torch.where(short, middle, low), torch.where(short, high, middle)
    weights = high[:, None].repeat(1, order)
    weights[:, 0] *= couplings.sign() * top_coupling(torch.ones_like(high)).sign()
    return Units(sites, weights, high * (order % 2))
