"""Where a lattice's spins sit, and the symmetries that permute them."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import numpy as np

from torchbm.base.arguments import Array


class _Cells(NamedTuple):
    shape: tuple[int, ...]
    axes: list[list[float]]
    basis: list[list[float]]


class Grid(_Cells):
    """The lattice of a model, for its correlations. It unpacks as its first three arguments.

    Spins are numbered cell by cell, with the last axis fastest, and within a cell by `basis`.

    Args:
        shape: The number of cells along each axis.
        axes: A cell's edges in space, as [dimensions, dimensions].
        basis: The sites of a cell, in fractions of its edges, as [sites, dimensions].
        periodic: Whether the axes wrap around, for all or for each. By default an axis does if some
            term of the model reaches across its ends.

    Examples:
        >>> h = tb.Hamiltonian({(i, i + 1): 1.0 for i in range(7)})
        >>> h.grid = tb.Grid((8,), [[1]], [[0]], periodic=False)
        >>> tb.sample(h, 0.5, observables=["correlation"])["correlation"].mean.shape
        (8,)
    """

    periodic: tuple[bool, ...] | None = None

    def __new__(cls, shape: Any, axes: Any, basis: Any, periodic: Any = None) -> Self:
        grid = super().__new__(cls, shape, axes, basis)
        if periodic is not None:
            given = np.asarray(periodic)
            if given.dtype != bool or given.shape not in ((), (len(shape),)):
                raise ValueError(
                    f"periodic must be True, False, or one of those for each axis, not {periodic!r}"
                )
            grid.periodic = tuple(np.broadcast_to(given, len(shape)).tolist())
        return grid

    @property
    def fractions(self) -> np.ndarray:
        """Each spin's place [n_spins, dimensions], in cells."""
        cells = np.indices(self.shape).reshape(len(self.shape), -1).T
        return (cells[:, None, :] + np.array(self.basis)).reshape(-1, len(self.shape))


class Symmetry:
    """A map of the sites that leaves a model as it is, for `symmetry-cluster`.

    Args:
        permutation: [n_spins]. The spin at site i goes to site `permutation[i]`.
        flip: Whether every spin is also negated.

    Examples:
        >>> len(tb.Hamiltonian({(0, 1): 1.0}, symmetries=[tb.Symmetry([1, 0])]).symmetries)
        1
    """

    def __init__(self, permutation: Array, flip: bool = False) -> None:
        sites = np.asarray(permutation)
        if (
            sites.ndim != 1
            or sites.dtype.kind not in "iu"
            or not np.array_equal(np.sort(sites), np.arange(len(sites)))
        ):
            raise ValueError("a symmetry's permutation must list each of 0 .. n_spins - 1 once")
        self.permutation = sites.astype(np.int64)
        self.flip = bool(flip)

    def __repr__(self) -> str:
        return f"Symmetry({len(self.permutation)} sites, flip={self.flip})"
