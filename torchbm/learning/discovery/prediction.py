"""Add the weak terms that help to predict held-out rows, though none stands out from chance."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbm.learning.discovery.newton import PRIOR_WIDTH, Fit, newton
from torchbm.learning.discovery.objectives import Sample, Sets
from torchbm.learning.discovery.search import Search

_WIDTHS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)  # of the prior of the weak terms
_MOST_ADDED = 2500  # of one order


def best_predictor(search: Search, held_out: Sample, advance: Callable[[int], object]) -> Fit:
    """The terms that `search` found, with as many weak ones as do best on `held_out`.

    The weak terms of one order share a narrow prior, whose width is chosen too. Where all sets
    are few, it also tries leaving out the higher orders that were found.
    """
    found = search.selection.fit
    starts = [found.sets]
    if search.counts.get(2, 0) <= _MOST_ADDED and any(len(sites) > 2 for sites in found.sets):
        starts.append([sites for sites in found.sets if len(sites) == 1])
    trials = []
    for sets in starts:
        best = _Trial(search, held_out, sets, [PRIOR_WIDTH] * len(sets), found)
        for order in search.orders:
            best = _widened(search, held_out, best, order, advance)
        trials.append(best)
    return min(trials, key=lambda trial: trial.loss).fit


class _Trial:
    """Terms fitted under priors of these `widths`, with their `loss` on the held-out rows."""

    def __init__(
        self, search: Search, held_out: Sample, sets: Sets, widths: list[float], near: Fit
    ) -> None:
        kind, known = (
            search.selection.kind,
            dict(zip(near.sets, near.couplings.tolist(), strict=True)),
        )
        start = _tensor([known.get(sites, 0.0) for sites in sets])
        self.widths = widths
        self.fit = newton(kind(sets, search.sample), start, widths=_tensor(widths))
        self.loss = kind(sets, held_out).value_and_grad(self.fit.couplings).value


def _widened(
    search: Search, held_out: Sample, base: _Trial, order: int, advance: Callable[[int], object]
) -> _Trial:
    """The best of `base`, and of `base` with weak terms of this order."""
    known, best = set(base.fit.sets), base
    ranked = [sites for sites in search.ranked(base.fit, order, _MOST_ADDED) if sites not in known]
    ranked = ranked[: max(0, search.sample.most_terms - len(known))]
    complete = search.counts[order] <= _MOST_ADDED
    for count in {len(ranked)} if complete else sorted({len(ranked) // 8, len(ranked)}):
        last = base
        for width in _WIDTHS if count else ():
            sets, widths = [*base.fit.sets, *ranked[:count]], base.widths + [width] * count
            trial = _Trial(search, held_out, sets, widths, last.fit)
            advance(1)
            if trial.loss > last.loss:
                break
            last = trial
        best = min(best, last, key=lambda own: own.loss)
    return best


def _tensor(values: list[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)
