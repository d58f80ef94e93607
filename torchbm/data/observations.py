"""Checked data: rows of spins, with their sites and any weights."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbm.sites.base import Sites
from torchbm.sites.owner import HasSites

_CHUNK = 2**22  # entries that are widened at a time


@dataclass(eq=False)
class Observations(HasSites):
    """int8 `spins` [rows, n_spins] of the sites `encoding`, with 0 where an entry is missing.

    `weights` [rows] are float64, above zero, and on the CPU. They count `repeats` of their rows,
    or else are scaled to add up to the effective number of samples (Kish). Treat it as immutable.
    """

    spins: Tensor
    encoding: Sites = field()  # with no default, though its base class has one
    weights: Tensor | None = None
    repeats: bool = True

    def __len__(self) -> int:
        return len(self.spins)

    def __getitem__(self, rows: Tensor | slice) -> Observations:
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, spins=self.spins[rows], weights=weights)

    @property
    def n_spins(self) -> int:
        return self.spins.shape[1]

    def parts(self) -> tuple[Tensor, ...]:
        """The spins, a few rows at a time."""
        return self.spins.split(max(1, _CHUNK // self.n_spins))

    def codes(self) -> Tensor:
        """Each site's code [rows, sites] as int16 on the CPU, or -1 where it is missing."""
        sites = self.encoding
        parts = (sites.decode(own).where(sites.known(own), -1) for own in self.parts())
        return torch.cat([own.to("cpu", torch.int16) for own in parts])

    @cached_property
    def is_complete(self) -> bool:
        """Whether no entry is missing."""
        return all(bool(own.all()) for own in self.parts())

    def require_complete(self, source: str = "") -> None:
        if self.is_complete:
            return
        absent = torch.cat([~self.encoding.known(own) for own in self.parts()])
        rows = absent.any(1).nonzero()[:, 0]
        label = self.labels[int(absent[rows[0]].int().argmax())]
        raise ValueError(
            f"{source}the data, {len(self):,} x {self.n_sites:,}, has missing entries in "
            f"{len(rows):,} of its rows "
            f"(empty, NA, ? or NaN), first in row {int(rows[0])}, column {label!r}. This call "
            "cannot use them: drop or fill those rows, or give 'missing' a category of its own"
        )

    def reweighted(self, weights: Tensor) -> Observations:
        """With `weights` [rows] that count no repeats."""
        weights = weights / weights.max()
        return replace(self, weights=weights * weights.sum() / (weights @ weights), repeats=False)

    @cached_property
    def counts(self) -> Tensor:
        """How many samples each row stands for."""
        ones = torch.ones(len(self), dtype=torch.float64, device="cpu")
        return ones if self.weights is None else self.weights

    @cached_property
    def n_samples(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def means(self) -> Tensor:
        """Of each spin where it is not missing, by Laplace's rule, so that none is +1 or -1."""
        sums, first = torch.zeros(2, self.n_spins, dtype=torch.float64, device="cpu"), 0
        for rows in self.parts():
            counts, rows = self.counts[first : (first := first + len(rows))], rows.cpu().double()
            sums[0] += counts @ rows
            sums[1] += counts.sum() if self.is_complete else counts @ rows.abs()
        return self.encoding.smoothed_means(*sums)

    def to(self, device: torch.device | str) -> Observations:
        return replace(self, spins=self.spins.to(device))

    def mean_of(self, values: Tensor) -> tuple[float, float]:
        """The mean of `values` [rows] over the samples, and its standard error."""
        values, size = values.to("cpu", torch.float64), self.n_samples
        mean = self.counts @ values / size
        squares = (self.counts if self.repeats else self.counts**2) @ (values - mean) ** 2
        return float(mean), math.sqrt(float(squares) / (size * (size - 1))) if size > 1 else 0.0

    def resampled(self, count: int, offset: float = 0.5) -> Tensor:
        """The numbers of `count` rows in proportion to their weights, evenly spread."""
        ends = self.counts.cumsum(0)
        points = (torch.arange(count, dtype=ends.dtype, device="cpu") + offset) * (ends[-1] / count)
        return torch.searchsorted(ends, points).clamp_(max=len(self) - 1)

    def thinned(self, most: int) -> Observations:
        """At most this many rows, from all over the data."""
        if len(self) <= most:
            return self
        if self.weights is None:
            return self[self.resampled(most)]
        rows, counts = self.resampled(most).unique_consecutive(return_counts=True)
        if self.repeats:
            return replace(self[rows], weights=counts.double())
        return self[rows].reweighted(counts.double())

    def distinct(self) -> Observations:
        """Each state once, with the sum of its rows' weights."""
        keys = row_keys(self.spins)
        first, place = map(torch.from_numpy, np.unique(keys, True, True)[1:])
        return replace(self[first], weights=torch.bincount(place, self.counts))

    def split(self, parts: int) -> tuple[Observations, Observations]:
        """The data less one of so many `parts` of it, and that part.

        Neighbouring rows stay together, since they may be correlated. Repeats are shared out.
        """
        if self.weights is None or not self.repeats:
            run = max(1, len(self) // (20 * parts))
            group, place = np.divmod(np.arange(len(self)) // run, parts)
            # By chance, since rows may also repeat with some period.
            taken = np.random.default_rng(0).integers(parts, size=group[-1] + 1)
            held = torch.from_numpy(place == taken[group])
            return self[~held], self[held]
        drawn = torch.from_numpy(np.random.default_rng(0).binomial(self.weights.long(), 1 / parts))
        first, second = (replace(self, weights=w.double()) for w in (self.weights - drawn, drawn))
        return first[first.counts > 0], second[second.counts > 0]


def row_keys(spins: Tensor) -> np.ndarray:
    """One value [rows] for each row of `spins`, equal just where the rows are."""
    packed = np.ascontiguousarray(np.packbits(spins.cpu().numpy() > 0, axis=1))
    return packed.view(f"V{packed.shape[1]}")[:, 0]
