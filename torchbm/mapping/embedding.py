"""The Ising model of the signs of vector spins along an axis."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

from torchbm.hamiltonian import without_squares
from torchbm.kernels.terms import Terms
from torchbm.vector import VectorHamiltonian, dot_products


class Embedding:
    """With p = S . axis and s = sign(p), each S_i . S_j is `across` + `along` s_i s_j.

    Multiplying a term out gives one Ising term for each subset of its factors. Those `terms`
    are the same for every axis and state; only their couplings change.
    """

    def __init__(self, hamiltonian: VectorHamiltonian, device: torch.device) -> None:
        n_spins, self._field = hamiltonian.n_spins, hamiltonian.field.to(device)
        self._has_field = bool(hamiltonian.field.any())
        self._groups = [
            (pairs.to(device), values.to(device)) for pairs, values in hamiltonian.groups.values()
        ]
        products = [np.arange(n_spins)[:, None]] if self._has_field else []
        for length, (pairs, _) in hamiltonian.groups.items():
            products += [
                pairs.numpy()[:, subset].reshape(len(pairs), -1) for subset in _subsets(length)
            ]
        found: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        offset = 0
        for sites in products:
            for reduced, chosen in without_squares(np.sort(sites, axis=1)):
                found.setdefault(reduced.shape[1], []).append((reduced, offset + chosen))
            offset += len(sites)
        found.pop(0, None)
        groups: list[np.ndarray] = []
        slots = np.full(offset, -1)
        for order in sorted(found):
            sites, sources = map(np.concatenate, zip(*found[order], strict=True))
            distinct, slot = np.unique(sites, axis=0, return_inverse=True)
            slots[sources] = sum(map(len, groups)) + slot.ravel()
            groups.append(distinct)
        self.terms = Terms.from_groups(n_spins, groups)
        # Constants go to a spare last row.
        self._slots = torch.from_numpy(slots % (len(self.terms) + 1)).to(device)

    def couplings(self, spins: Tensor, axis: Tensor, projection: Tensor) -> Tensor:
        """[terms, chains]. `spins` and `axis` have components first and chains last."""
        parts = []
        if self._has_field:
            parts.append((self._field.unsqueeze(1) * axis).sum(0) * projection.abs())
        for pairs, values in self._groups:
            signed = [dot_products(projection.unsqueeze(0), factor) for factor in pairs.unbind(1)]
            along = [value.abs() for value in signed]
            across = (
                [dot_products(spins, f) - s for f, s in zip(pairs.unbind(1), signed, strict=True)]
                if len(signed) > 1
                else []
            )
            for subset in _subsets(len(signed)):
                product = values.unsqueeze(1)
                for factor in range(len(signed)):
                    product = product * (along if factor in subset else across)[factor]
                parts.append(product)
        total = projection.new_zeros(len(self.terms) + 1, projection.shape[1])
        if parts:
            total.index_add_(0, self._slots, torch.cat(parts))
        return total.narrow(0, 0, len(self.terms))


def _subsets(length: int) -> list[list[int]]:
    sizes = range(1, length + 1)
    return [
        list(subset) for size in sizes for subset in itertools.combinations(range(length), size)
    ]
