"""Periodic lattices: a unit cell's terms, repeated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchbm.base import checks
from torchbm.models.geometry import Grid, Symmetry
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.sites.base import MAX_SPINS

# A term lists its spins, each as (site within the cell, offset in cells along each axis).
Shape = Sequence[tuple[int, ...]]


@dataclass(frozen=True)
class Lattice:
    """A periodic lattice. `axes` are the edges of its cell, and `basis` the sites in them."""

    name: str
    axes: Sequence[Sequence[float]]
    basis: Sequence[Sequence[float]]

    @checks.host_tensors
    def build(
        self, size: int, terms: Sequence[tuple[Shape, float]], field: float = 0.0
    ) -> Hamiltonian:
        """The model on `size` cells along each axis, with each of `terms` in every cell."""
        size = checks.whole_number(size, "size", 1)
        n_spins = size ** len(self.axes) * len(self.basis)
        checks.whole_number(n_spins, f"the number of spins at size {size}", 1, MAX_SPINS)
        if not self._fits(size, terms):
            least = next(larger for larger in range(size, 9) if self._fits(larger, terms))
            raise ValueError(
                f"size {size} is too small for the {self.name} model: its terms would wrap "
                f"onto themselves or each other; use size {least} or more"
            )
        groups = [
            (self._repeated(size, shape), checks.finite_number(coupling, "a coupling"))
            for shape, coupling in terms
        ]
        if checks.finite_number(field, "field"):
            groups.append((np.arange(n_spins)[:, None], field))
        grid = Grid(
            (size,) * len(self.axes),
            *(np.array(x, float).tolist() for x in (self.axes, self.basis)),
        )
        hamiltonian = Hamiltonian.from_arrays(
            groups, n_spins, positions=grid.fractions @ np.array(self.axes)
        )
        hamiltonian.grid, hamiltonian.zero_terms = grid, ()
        # Which of these hold depends on the couplings, and few users need to know.
        hamiltonian.candidate_symmetries = self._symmetries(size)
        return hamiltonian

    def _cells(self, size: int) -> np.ndarray:
        return np.indices([size] * len(self.axes)).reshape(len(self.axes), -1).T

    def _repeated(self, size: int, shape: Shape, direction: int = 1) -> np.ndarray:
        """The sites [cells, spins] of one shape, placed in every cell."""
        cells = direction * self._cells(size)
        extent = [size] * len(self.axes)
        columns = [
            np.ravel_multi_index(tuple((cells + offset).T), extent, "wrap") * len(self.basis) + site
            for site, *offset in shape
        ]
        return np.stack(columns, axis=1)

    def _fits(self, size: int, terms: Sequence[tuple[Shape, float]]) -> bool:
        if size > 4:  # no term reaches further than two cells
            return True
        rows = [row for shape, _ in terms for row in self._repeated(size, shape).tolist()]
        distinct = {frozenset(row) for row in rows if len(set(row)) == len(row)}
        return len(distinct) == len(rows)

    def _symmetries(self, size: int) -> tuple[Symmetry, ...]:
        """Translations, and inversion through the origin with and without a spin flip."""
        basis = np.array(self.basis)
        shifts = [
            self._repeated(size, [(site, *step) for site in range(len(basis))]).ravel()
            for step in np.eye(len(self.axes), dtype=int)
        ]
        opposite = []
        for point in basis:
            gaps = -point - basis
            site = int(np.abs(gaps - gaps.round()).sum(axis=1).argmin())
            opposite.append((site, *gaps[site].round().astype(int)))
        inversion = self._repeated(size, opposite, direction=-1).ravel()
        return (*map(Symmetry, shifts), Symmetry(inversion), Symmetry(inversion, flip=True))
