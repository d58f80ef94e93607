"""Checked data: rows of spins, with any weights and column names."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.sites.one_hot import Encoding, OneHot


@dataclass(frozen=True, eq=False)
class Observations:
    """Checked data: int8 `spins` [rows, n_spins], any `weights` [rows], and any column `names`.

    Weights are whole numbers if they count `repeats` of their rows. Others are scaled to add
    up to the effective number of samples (Kish).
    """

    spins: Tensor
    weights: Tensor | None = None  # float64 and above zero, on the CPU
    repeats: bool = True
    names: tuple[Hashable, ...] | None = None
    one_hot: OneHot | None = None  # if the spins are those of q-state sites

    def __len__(self) -> int:
        return len(self.spins)

    def __getitem__(self, rows: Tensor | slice) -> Observations:
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, spins=self.spins[rows], weights=weights)

    @property
    def n_spins(self) -> int:
        return self.spins.shape[1]

    @property
    def n_sites(self) -> int:
        return self.one_hot.n_sites if self.one_hot else self.n_spins

    @property
    def encoding(self) -> Encoding:
        return self.one_hot or Encoding()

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
        """Of each spin, by Laplace's rule, so that none is +1 or -1."""
        step = max(1, 2**22 // self.n_spins)
        parts = zip(self.counts.split(step), self.spins.cpu().split(step), strict=True)
        sums = torch.stack([w @ rows.double() for w, rows in parts]).sum(0)
        return self.encoding.smoothed_means(sums, self.n_samples)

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
        return weighted(self[rows], counts / (most + 1))

    def distinct(self) -> Observations:
        """Each state once, with the sum of its rows' weights."""
        packed = np.packbits(self.spins.cpu().numpy() > 0, axis=1).copy()
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        first, place = map(torch.from_numpy, np.unique(keys, True, True)[1:])
        return replace(self[first], weights=torch.bincount(place, self.counts))

    def split(self, parts: int) -> tuple[Observations, Observations]:
        """The data less one of so many `parts` of it, and that part.

        Neighbouring rows stay together, since they may be correlated. Repeats are shared out.
        """
        if self.weights is None or not self.repeats:
            run = max(1, len(self) // (20 * parts))
            held = torch.arange(len(self), device="cpu") // run % parts == parts - 1
            return self[~held], self[held]
        taken = torch.from_numpy(np.random.default_rng(0).binomial(self.weights.long(), 1 / parts))
        first, second = (replace(self, weights=w.double()) for w in (self.weights - taken, taken))
        return first[first.counts > 0], second[second.counts > 0]


def weighted(data: Observations, weights: Any) -> Observations:
    """`data` with these weights, which are checked, in place of its own."""
    if isinstance(weights, str):
        raise ValueError(f"weights={weights!r} names a column, which needs a data frame")
    values = checks.as_tensor(weights).detach().to("cpu", torch.float64)
    if values.shape not in ((len(data),), (len(data), 1)):
        raise ValueError(
            f"weights must be one number for each of the {len(data):,} rows, "
            f"not of shape {list(values.shape)}"
        )
    values = values.flatten()
    if not bool((values.isfinite() & (values >= 0)).all() and values.any()):
        raise ValueError("weights must be finite and not negative, and some must be above zero")
    repeats = bool((values == values.round()).all() and values.sum() < 2**53)
    if not repeats:
        values = values / values.max()
        values *= values.sum() / (values @ values)
    return replace(data, weights=values, repeats=repeats)[values > 0]
