"""Rank all sets of q-state sites by how much the data disagrees with a model."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbm.learning.discovery.newton import Fit
from torchbm.learning.discovery.objectives import Sets
from torchbm.learning.discovery.screening import Ranking
from torchbm.learning.discovery.selection import POOL
from torchbm.learning.discovery.table_objectives import TablePseudoLikelihood, TableSample

_WORK, _MOST_WORK = 1e11, 1e12  # multiplications
_FEWEST_ROWS = 2000


class TableScreen:
    """Scores sets of sites against a `fit`, as `Screen` does for spins."""

    def __init__(self, sample: TableSample, fit: Fit, device: torch.device, seed: int) -> None:
        self.sample, self._device = sample, device
        self.n_sites, self._width = sample.data.n_sites, sample.one_hot.widest - 1
        self._chosen = set(sample.blocks_of(fit.sets).sets)
        residuals = TablePseudoLikelihood(fit.sets, sample).residuals(fit.couplings)
        self._parts = self._whitened(residuals), self._whitened(sample.columns)

    @staticmethod
    def scores_all(sample: TableSample, order: int) -> bool:
        """Tables are never grown from smaller ones, so a search past the limit is refused."""
        sites, most = sample.one_hot, sample.most_terms - POOL
        work = min(len(sample.data), _FEWEST_ROWS) * _work(sample, order)
        if work > _MOST_WORK or (sites.widest - 1) ** order > POOL:
            raise ValueError(
                f"the tables on {order} of {sites} are too many or too large to search; "
                "use a lower max_order, or aim='prediction', which fits all pairs"
            )
        if len(sample.columns) > most:
            raise ValueError(
                f"{sites} are past the search's limit of {most:,} states in all; use "
                "aim='prediction', which fits all pairs"
            )
        return True

    def best(
        self,
        order: int,
        keep: int,
        rows: int,
        known: Sets | None = None,
        advance: Callable[[int], object] = int,
    ) -> Ranking:
        """The `keep` best sets of an `order`, on as many rows as can be afforded."""
        ranked = self._ranked(*self._parts, order, keep + len(self._chosen), advance)
        return Ranking([sites for sites in ranked if sites not in self._chosen][:keep], 0.0)

    def _whitened(self, columns: Tensor) -> Tensor:
        """As [sites, contrasts, rows], with each site's centred, uncorrelated and of variance 1."""
        first, weights = self.sample.first, self.sample.weights / self.sample.weights.sum()
        rows = np.minimum(first[:-1, None] + np.arange(self._width), first[1:, None])
        own = columns[np.where(rows < first[1:, None], rows, -1)]
        own -= (own @ weights)[..., None]
        variances, axes = torch.linalg.eigh((own * weights) @ own.mT)
        floor = 20 / self.sample.data.n_samples  # or one row's rare value would lead the ranking
        return ((axes / (variances.clamp(min=0) + floor).sqrt()[:, None]).mT @ own).to(self._device)

    def _ranked(
        self,
        residuals: Tensor,
        columns: Tensor,
        order: int,
        count: int,
        advance: Callable[[int], object],
    ) -> Sets:
        """The sets whose first site's residual goes most with the product of the others."""
        every = max(
            1, int(len(self.sample.data) // max(_FEWEST_ROWS, _WORK / _work(self.sample, order)))
        )
        residuals = residuals[..., ::every] * self.sample.weights[::every].to(self._device)
        columns, width = columns[..., ::every].contiguous(), self._width
        best: list[tuple[float, tuple[int, ...]]] = []
        for head in itertools.combinations(range(self.n_sites - 2), order - 2):
            later = columns[(first := 1 + max(head, default=-1)) :]
            leads = residuals[head[0]] if head else columns.new_ones(1, 1)
            for site in head[1:]:
                leads = (leads[:, None] * columns[site]).flatten(0, 1)
            middle, last = (later if head else residuals).flatten(0, 1), later.flatten(0, 1)
            scores = sum(
                (((middle * lead) @ last.T).square_() for lead in leads), last.new_zeros(())
            )
            scores = scores.view(len(later), width, len(later), width).sum((1, 3)).triu_(1)
            values, places = scores.flatten().topk(min(count, math.comb(len(later), 2)))
            for value, place in zip(values.tolist(), places.tolist(), strict=True):
                pair = divmod(place, len(later))
                best += [(value, (*head, first + pair[0], first + pair[1]))] * (pair[0] < pair[1])
            best = sorted(best, reverse=True)[:count]
            advance(1)
        return [sites for _, sites in best]


def _work(sample: TableSample, order: int) -> float:
    """The multiplications for one row."""
    return math.comb(sample.data.n_sites, order) * (sample.one_hot.widest - 1.0) ** order * 2
