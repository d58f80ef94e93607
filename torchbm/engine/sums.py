"""Sums of terms, such as the field on each spin, laid out flat for the kernels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch

from torchbm.base.arrays import ranges, starts
from torchbm.models.terms import UP, Terms

MAX_INDEX = 2**31 - 1
_PIECE = 2**17  # products at a time, which bounds the memory for setting up


class Sums(NamedTuple):
    """Rows, each a sum of couplings times products of spins, as one flat list of factors.

    Row r reads factors `start[r]:start[r + 1]`. Each multiplies the spin at `site` into a
    product. Where `term` is not -1 the product is complete, and is added with that coupling.
    Within a row, shorter products come first.
    """

    start: np.ndarray
    site: np.ndarray
    term: np.ndarray

    @property
    def n_rows(self) -> int:
        return len(self.start) - 1

    def rows(self, first: int, stop: int) -> Sums:
        low, high = self.start[first], self.start[stop]
        return Sums(self.start[first : stop + 1] - low, self.site[low:high], self.term[low:high])

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """For each product, the position of its last factor, and its row."""
        last = np.flatnonzero(self.term >= 0)
        return last, np.searchsorted(self.start, last, side="right") - 1

    def without(self, dropped: np.ndarray) -> Sums:
        """Leave out the terms in the mask `dropped`."""
        last = np.flatnonzero(self.term >= 0)
        kept = np.repeat(~dropped[self.term[last]], np.diff(last, prepend=-1))
        return Sums(starts(kept)[self.start].astype(np.int32), self.site[kept], self.term[kept])

    def strength(self, table: Any) -> Any:
        """The largest value [rows, columns] that each row can take under an array or tensor."""
        last, row = self.entries()
        if isinstance(table, np.ndarray):
            return row_totals(row, np.abs(table[self.term[last]]), self.n_rows)
        values = table[torch.as_tensor(self.term[last], device=table.device)].abs()
        total = table.new_zeros(self.n_rows, table.shape[1])
        return total.index_add_(0, torch.as_tensor(row, device=table.device), values)


def row_totals(row: np.ndarray, values: np.ndarray, n_rows: int) -> np.ndarray:
    """The sums [n_rows, columns] of `values` [n, columns], for rows that ascend."""
    totals = np.zeros((n_rows, values.shape[1]))
    first = np.flatnonzero(np.diff(row, prepend=-1))
    if len(first):
        totals[row[first]] = np.add.reduceat(values, first)
    return totals


def build_sums(
    terms: Terms, n_rows: int, row: np.ndarray, term: np.ndarray, omit: np.ndarray | None = None
) -> Sums:
    """Add `term[i]` to `row[i]`, leaving site `omit[i]` out of the product."""
    if (reads := terms.orders[term].sum()) > MAX_INDEX // 4:
        raise ValueError(
            f"a sweep of this model reads {reads:,} spins, "
            f"past the limit of {MAX_INDEX // 4:,}; use fewer or shorter terms"
        )
    order = np.argsort(row * (terms.orders.max(initial=0) + 1) + terms.orders[term], kind="stable")
    pieces = [
        _factors(terms, term[own], None if omit is None else omit[own])
        for own in np.array_split(order, 1 + len(order) // _PIECE)
    ]
    counts, site, closing = map(np.concatenate, zip(*pieces, strict=True))
    start = starts(counts)[starts(np.bincount(row, minlength=n_rows))]
    return Sums(start.astype(np.int32), site, closing)


def sums_in_rows(terms: Terms, each: int = 8) -> Sums:
    """All `terms`, in rows of so many `each`."""
    numbers = np.arange(len(terms))
    return build_sums(terms, -(-len(terms) // each), numbers // each, numbers)


def _factors(terms: Terms, term: np.ndarray, omit: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """Each product's number of factors, and their `site` and `term` as in `Sums`."""
    counts = terms.orders[term]
    site = terms.sites[ranges(terms.start[term], counts)]
    if omit is not None:
        omitted = site == np.repeat(omit, counts)
        alone = np.repeat(counts == 1, counts)
        site = np.where(omitted, UP, site)[alone | ~omitted]
        counts = np.maximum(counts - 1, 1)
    closing = np.full(len(site), -1, np.int32)
    closing[starts(counts)[1:] - 1] = term
    return counts.astype(np.int16), site.astype(np.int32), closing
