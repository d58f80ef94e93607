"""Signs that data is not what a model takes it for."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import torch

from torchbm.data.observations import Observations
from torchbm.sites.names import Names

USE_STATES = "use tb.RBM(n_sites, n_hidden, states=q), or give states=q to tb.discover"
COUNTS = re.compile(r"(num_)?(counts?|occurrences|multiplicity|shots)", re.I)
WEIGHTS = re.compile(rf"{COUNTS.pattern}|(num_)?(weights?|freq(uency)?)", re.I)
_INDEX = re.compile(r"index|idx|id|row|level_0|unnamed: \d+|.*_id", re.I)
_LABEL = re.compile(r"labels?|class|target|category", re.I)
_SITES_FOR_A_ROW = 8  # with more, the rows may well be the sites


def odd_column(columns: list[np.ndarray], names: Names) -> tuple[Hashable, str] | None:
    """If nearly all `columns` are spins: the name of one that is not, and why."""
    odd = [
        at for at, own in enumerate(columns) if ((own != 0) & (abs(own) != 1) & (own == own)).any()
    ]
    # Blank borders of images are 0 throughout, and say nothing of whether the rest are spins.
    if not odd or len(odd) > 3 or 2 * len(odd) >= sum(own.any() for own in columns):
        return None
    column, name = columns[odd[0]].astype(float), names[odd[0]]
    low, high = np.nanmin(column), np.nanmax(column)
    kind = "counts or labels" if low > 0 else "labels or a measured value"
    if WEIGHTS.fullmatch(str(name)):
        kind = "counts"
    elif _LABEL.fullmatch(str(name)):
        kind = "labels"
    elif _INDEX.fullmatch(str(name)) or (np.diff(column) == 1).all():
        kind = "an index"
    return name, f"has values from {low:g} to {high:g}, and looks like {kind}"


def label_names(names: Names | None) -> list[Hashable]:
    """The names that seldom mean a site."""
    patterns = (_LABEL, _INDEX, WEIGHTS)
    return [name for name in names or () if any(p.fullmatch(str(name)) for p in patterns)]


def transposed_advice(data: Observations) -> str:
    n_samples, n_sites = max(len(data), data.n_samples), data.n_sites
    if n_sites < max(100, _SITES_FOR_A_ROW * n_samples):
        return ""
    return (
        f"the data's shape is taken for {n_samples:,.0f} samples of {n_sites:,} sites. If each "
        "column is a sample, as in neurons by time, transpose it"
    )


def one_hot_advice(data: Observations) -> str:
    """A message if plain spins are groups with one up in each, or nothing.

    Groups of unequal size count only in a frame, where `get_dummies` makes them.
    """
    if data.one_hot:
        return ""
    spins, named = data.spins, not isinstance(data.labels, range)
    ups = (spins[:: max(1, len(spins) // 1000)].cpu() > 0).cumsum(1)
    total = int(ups[0, -1])
    if len(spins) < 20 or total < 2 or spins.shape[1] < 2.5 * total:
        return ""
    ends = ups[0, (ups == ups[0]).all(0)].unique()
    if not torch.equal(ends[ends > 0], torch.arange(1, total + 1)) or (ups[:, -1] != total).any():
        return ""
    width = spins.shape[1] // total
    even = width * total == spins.shape[1] and bool(
        (ups[:, width - 1 :: width] == ups[0, width - 1 :: width]).all()
    )
    if not (even or named):
        return ""
    return (
        f"the data is one-hot, in {total} groups, but plain spins also weigh states with none or "
        f"several up in a group; {USE_STATES}"
    )
