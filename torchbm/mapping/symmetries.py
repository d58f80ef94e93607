"""Symmetries of a mapped model, and the involutions that the symmetry cluster move draws from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchbm.mapping.plan import Plan
from torchbm.models.geometry import Symmetry
from torchbm.models.terms import Terms

_POOL = 32


class SignedPermutation(NamedTuple):
    """Moves spin i to `image[i]`, negated where `negated[i]`."""

    image: np.ndarray
    negated: np.ndarray

    def then(self, other: SignedPermutation) -> SignedPermutation:
        return SignedPermutation(other.image[self.image], self.negated ^ other.negated[self.image])

    def inverse(self) -> SignedPermutation:
        back = np.empty_like(self.image)
        back[self.image] = np.arange(len(back))
        return SignedPermutation(back, self.negated[back])

    def is_identity(self) -> bool:
        return not self.negated.any() and bool((self.image == np.arange(len(self.image))).all())

    def is_involution(self) -> bool:
        return not self.is_identity() and self.then(self).is_identity()

    def preserves(self, terms: Terms, table: np.ndarray) -> bool:
        """Whether the couplings [terms, columns] stay as they are, up to their own rounding."""
        tolerance = 1e-12 * max(1.0, np.abs(table).max(initial=0))
        for chosen, sites in terms.by_order():
            moved = np.sort(self.image[sites], axis=1)
            signs = 1 - 2 * (self.negated[sites].sum(axis=1) % 2)
            rows = np.concatenate([np.sort(sites, axis=1), moved])
            keys = np.ravel_multi_index(tuple(rows.T), [terms.n_spins] * sites.shape[1])
            distinct, slot = np.unique(keys, return_inverse=True)
            change = np.zeros((len(distinct), table.shape[1]))
            np.add.at(
                change, slot, np.concatenate([table[chosen], -signs[:, None] * table[chosen]])
            )
            if np.abs(change).max() > tolerance:
                return False
        return True


def lifted(symmetry: Symmetry, plan: Plan | None, table: np.ndarray) -> SignedPermutation | None:
    """The symmetry carried over to the hidden units, which follow the spins that they touch."""
    image = symmetry.permutation
    flip = np.full(len(symmetry.permutation), symmetry.flip)
    if plan is None:
        return SignedPermutation(image, flip)
    to_hidden = plan.edges[:, 1] >= plan.n_visible
    site, unit = (plan.edges[to_hidden] - [0, plan.n_visible]).T
    weight = table[plan.n_sites :][to_hidden].sum(axis=1)
    # Describe each unit by its sites, and by the sign of its weight on the lowest of them.
    described = []
    for sites in (site, image[site]):
        order = np.lexsort((sites, unit))
        first = np.searchsorted(unit[order], np.arange(plan.n_hidden))
        rows = np.full((plan.n_hidden, 3), -1)
        rows[unit[order], np.arange(len(order)) - first[unit[order]]] = sites[order]
        described.append((rows, np.lexsort(rows.T), weight[order][first] < 0))
    (rows, rank, negative), (moved_rows, moved_rank, moved_negative) = described
    if not np.array_equal(rows[rank], moved_rows[moved_rank]):
        return None
    target = np.empty(plan.n_hidden, np.int64)
    target[moved_rank] = rank
    return SignedPermutation(
        np.concatenate([image, plan.n_visible + target]),
        np.concatenate([flip, negative[target] ^ moved_negative ^ symmetry.flip]),
    )


def involution_pool(symmetries: Sequence[SignedPermutation]) -> list[SignedPermutation]:
    """The involutions among `symmetries`, and their conjugates by the other symmetries."""
    bases = [symmetry for symmetry in symmetries if symmetry.is_involution()]
    if not bases or len(symmetries) == 1:
        return bases
    strides = []
    for stride in symmetries:
        for _ in range(12):
            strides.append(stride)
            if (stride := stride.then(stride)).is_identity():
                break
    generator = np.random.RandomState(0)
    shift = strides[0]
    pool = list(bases)
    while len(pool) < _POOL:
        for index in generator.randint(len(strides), size=6):
            shift = shift.then(strides[index])
        base = bases[len(pool) % len(bases)]
        product = base.then(shift)
        pool.append(product if product.is_involution() else shift.inverse().then(product))
    return pool
