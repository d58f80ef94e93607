"""Terms that enter and leave a model together. A spin's term is a block of width 1."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from torchbm.base.arrays import ranges

Diagonal = list[np.ndarray]  # a matrix's blocks [blocks, width, width], for each width


class Blocks:
    """Consecutive terms, one block on each of the `sets` of sites, with so many `widths`."""

    def __init__(self, widths: Mapping[tuple[int, ...], int]) -> None:
        self.sets = list(widths)
        self.widths = np.array([*widths.values()], np.int64)
        self.first = self.widths.cumsum() - self.widths
        # For each width, the blocks' numbers and their terms [blocks, width].
        self._groups = [
            (own := np.flatnonzero(self.widths == width), self.first[own, None] + np.arange(width))
            for width in np.unique(self.widths)
        ]

    def __len__(self) -> int:
        return len(self.sets)

    def span(self, block: int) -> slice:
        return slice(int(self.first[block]), int(self.first[block] + self.widths[block]))

    def terms(self, chosen: Sequence[int] | np.ndarray) -> np.ndarray:
        chosen = np.asarray(chosen, np.int64)
        return ranges(self.first[chosen], self.widths[chosen])

    def some(self, chosen: Sequence[int] | np.ndarray) -> Blocks:
        return Blocks({self.sets[at]: int(self.widths[at]) for at in chosen})

    def means(self, values: np.ndarray) -> np.ndarray:
        """Of `values` [terms] within each block."""
        return np.add.reduceat(values, self.first) / self.widths if len(self) else values

    def diagonal(self, matrix: np.ndarray) -> Diagonal:
        return [matrix[terms[:, :, None], terms[:, None]] for _, terms in self._groups]

    def subtract(self, diagonal: Diagonal, left: np.ndarray, right: np.ndarray) -> None:
        """Take the blocks of `left.T @ right` off `diagonal`, for two arrays [some, terms]."""
        for own, (_, terms) in zip(diagonal, self._groups, strict=True):
            if len(left) == 1:
                own -= left[0, terms[:, :, None]] * right[0, terms[:, None]]
            else:
                own -= left[:, terms].transpose(1, 2, 0) @ right[:, terms].transpose(1, 0, 2)

    def set_aside(self, diagonal: Diagonal, block: int) -> None:
        """Keep a block that is no longer wanted from becoming singular."""
        for own, (numbers, _) in zip(diagonal, self._groups, strict=True):
            own[numbers == block] = np.eye(own.shape[1])

    def z(
        self,
        values: np.ndarray,
        least: Diagonal,
        measured: Diagonal | None = None,
        floors: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """The root of each block's chi-squared, with the sign of its value if it has just one.

        The covariance of `values` [terms] is `least`; or else the `measured` one, but in no
        direction less than each block's `floors` times `least`.
        """
        z, floors = np.empty(len(self)), np.broadcast_to(floors, len(self))
        for at, (numbers, terms) in enumerate(self._groups):
            root = inverse_root(least[at], 1e-30)
            whitened = _transposed(root) @ values[terms][..., None]
            if measured is not None:
                relative = _transposed(root) @ measured[at] @ root
                floor = floors[numbers, None].clip(min=1e-30)
                whitened = _transposed(inverse_root(relative, floor)) @ whitened
            several = terms.shape[1] > 1
            z[numbers] = np.linalg.norm(whitened, axis=(1, 2)) if several else whitened[:, 0, 0]
        return z


def inverse_root(matrices: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """R [..., n, n] such that R R^T inverts `matrices`, with no eigenvalue below the `floor`."""
    if matrices.shape[-1] == 1:
        return np.maximum(matrices[..., 0], floor)[..., None] ** -0.5
    values, axes = np.linalg.eigh(matrices)
    return axes * np.maximum(values, floor)[..., None, :] ** -0.5


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)
