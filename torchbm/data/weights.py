"""The weights of rows: a user's own, or those that thin out similar rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.compiling import compiled_for_threads
from torchbm.base.threads import thread_map
from torchbm.data.observations import Observations

SIMILARITY = "similarity"
_IDENTITY = 0.8  # the share of equal sites from which two rows are similar
_MOST_COMPARISONS = 2e13  # of two sites
_BLOCK = 256  # rows that are compared with all others while they stay in the cache


def weighted(data: Observations, weights: Any) -> Observations:
    """`data` with these weights, which are checked, in place of its own."""
    if isinstance(weights, str):
        if weights != SIMILARITY:
            raise ValueError(
                f"weights={weights!r} names a column, which needs a data frame; the only other "
                f"word for weights is {SIMILARITY!r}"
            )
        weights = similarity_weights(data)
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
    data = replace(data, weights=values, repeats=True) if repeats else data.reweighted(values)
    return data if bool(values.all()) else data[values > 0]


def similarity_weights(data: Observations) -> Tensor:
    """For each row, 1 over the number of rows that equal it at 80% of the sites or more."""
    if len(data) ** 2 * data.n_sites > _MOST_COMPARISONS:
        most = int((_MOST_COMPARISONS / data.n_sites) ** 0.5)
        raise ValueError(
            f"weights={SIMILARITY!r} compares all pairs of at most {most:,} such rows, not "
            f"{len(data):,}; filter the rows first, or give their weights"
        )
    codes = data.codes().numpy()
    # Whole vectors of sites are compared at once; the added ones are all equal.
    padded = np.pad(codes, ((0, 0), (0, -data.n_sites % 32)))
    most_unlike = int((1 - _IDENTITY) * data.n_sites + 1e-9)
    counts = thread_map(
        lambda first: _similar_rows(padded[first : first + _BLOCK], padded, most_unlike),
        range(0, len(data), _BLOCK),
    )
    return torch.from_numpy(1 / np.concatenate(list(counts)))


@compiled_for_threads
def _similar_rows(some: np.ndarray, rows: np.ndarray, most_unlike: int) -> np.ndarray:
    counts = np.zeros(len(some), np.int64)
    for other in range(len(rows)):
        theirs = rows[other]
        for at in range(len(some)):
            ours, unlike = some[at], np.int32(0)
            for site in range(len(ours)):
                unlike = np.int32(unlike + np.int32(ours[site] != theirs[site]))
            counts[at] += unlike <= most_unlike
    return counts
