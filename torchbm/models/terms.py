"""Which sites each term multiplies, and sums of terms laid out for the kernels."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchbm.base.arrays import ranges, starts

# Every backend keeps one extra spin at this index, always +1.
UP = -1


@dataclass(frozen=True, eq=False)
class Terms:
    """Term t is the product of the spins `sites[start[t]:start[t + 1]]`."""

    n_spins: int
    start: np.ndarray
    sites: np.ndarray

    @classmethod
    def from_groups(cls, n_spins: int, groups: Iterable[np.ndarray]) -> Terms:
        """Join arrays [terms, order], numbering the terms as they come."""
        arrays = [np.zeros((0, 1), np.int64), *groups]
        orders = np.concatenate([np.full(len(group), group.shape[1]) for group in arrays])
        return cls(n_spins, starts(orders), np.concatenate([group.ravel() for group in arrays]))

    def __len__(self) -> int:
        return len(self.start) - 1

    @property
    def n_sites(self) -> int:
        """The name of `n_spins` up to release 0.3, which samplers of users may read."""
        return self.n_spins

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({k.replace("n_sites", "n_spins"): v for k, v in state.items()})

    @cached_property
    def orders(self) -> np.ndarray:
        return np.diff(self.start)

    @cached_property
    def term_of(self) -> np.ndarray:
        """The term that each entry of `sites` belongs to."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.orders)

    def part(self, first: int, stop: int) -> Terms:
        start = self.start[first : stop + 1]
        return Terms(self.n_spins, start - start[0], self.sites[start[0] : start[-1]])

    def chosen(self, numbers: np.ndarray) -> Terms:
        """The terms with these `numbers`, in that order."""
        orders = self.orders[numbers]
        return Terms(self.n_spins, starts(orders), self.sites[ranges(self.start[numbers], orders)])

    def products(self, spins: np.ndarray) -> np.ndarray:
        """The value [terms] of each term, for `spins` [n_spins]."""
        return np.multiply.reduceat(spins[self.sites], self.start[:-1])

    def by_site(self) -> tuple[np.ndarray, np.ndarray]:
        """`start` and `terms`, such that site i is in `terms[start[i]:start[i + 1]]`."""
        counts = np.bincount(self.sites, minlength=self.n_spins)
        return starts(counts), self.term_of[np.argsort(self.sites, kind="stable")]

    def by_order(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each order, the terms' numbers [n] and their sites [n, order]."""
        groups = []
        for order in np.flatnonzero(np.bincount(self.orders)):
            chosen = np.flatnonzero(self.orders == order)
            groups.append((chosen, self.sites[self.start[chosen, None] + np.arange(order)]))
        return groups
