"""Find the tables on sites with q states. A set of sites enters and leaves as a whole."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchbm.learning.discovery.newton import Fit, newton
from torchbm.learning.discovery.objectives import Objective, Sets
from torchbm.learning.discovery.selection import POOL, Selection, Tests
from torchbm.learning.discovery.table_objectives import TablePseudoLikelihood, TableSample

MAX_NUMBERS = 5000  # in all tables; the Hessian is a dense matrix
_LENIENCE = 0.8  # of the threshold: tables that show only together must be let in to be tried
_SCREEN_WORK, _MOST_SCREEN_WORK = 1e11, 1e12  # multiplications
_FEWEST_ROWS, _ROUNDS = 2000, 25


class TableSelection(Selection):
    """Chi-squared tests in place of z: the score test to enter, and Wald's to stay.

    `counts` are each order's sets, which share the chance of `false_alarms`.
    """

    sample: TableSample

    def __init__(
        self,
        sample: TableSample,
        counts: Mapping[int, float],
        false_alarms: float,
        solve: Callable[[Objective, Tensor], Fit] = newton,
    ) -> None:
        tails = {order: false_alarms / 2 / len(counts) / count for order, count in counts.items()}
        super().__init__(sample, TablePseudoLikelihood, tails, solve)  # type: ignore[arg-type]

    @property
    def sets(self) -> Sets:
        return list(self.sample.blocks_of(self.fit.sets))

    def threshold(self, sites: tuple[int, ...]) -> float:
        """The chi-squared that chance reaches, with a covariance that is estimated (Hotelling)."""
        from scipy.special import betaincinv

        size, blocks = self.sample.basis(sites).shape[1], self.sample.blocks
        freedom = min(self.sample.data.n_samples, 1e6) if blocks is None else blocks.n_blocks - 1
        if freedom <= size:
            return math.inf
        return freedom * (
            1 / betaincinv((freedom - size + 1) / 2, size / 2, self.needed[len(sites)]) - 1
        )

    def step(self, candidates: Sets) -> int:
        """Add the best of the sets of sites `candidates`, and drop what is then needless."""
        before = set(self.sets)
        self.last = tests = self.tests(self.sample.terms_of(candidates))
        if added := self._entering(tests):
            self._add(tests, added)
        while self._backward():
            pass
        after = frozenset(self.sets)
        changed = 0 if after in self._seen else len(before ^ after)
        self._seen.add(after)
        return changed

    def strengths(self) -> dict[tuple[int, ...], float]:
        """The square root of each fitted table's chi-squared."""
        fit = self.fit
        covariance = fit.objective.covariance(fit.couplings, fit.inverse)
        return {
            sites: _wald(fit.couplings[own], fit.inverse[own, own], covariance[own, own]) ** 0.5
            for sites, own in self.sample.blocks_of(fit.sets).items()
        }

    def _entering(self, tests: Tests) -> list[int]:
        """The terms of the tables that pass in turn, each given the stronger ones."""
        gradient, hessian = tests.gradient.clone(), tests.hessian.clone()
        blocks, added = self.sample.blocks_of(tests.sets), list[int]()

        def ratio(sites: tuple[int, ...]) -> float:
            own = blocks[sites]
            score = gradient[own] @ torch.linalg.solve(hessian[own, own], gradient[own])
            return float(score / tests.inflation[own].mean()) / self.threshold(sites)

        for sites in sorted(blocks, key=ratio, reverse=True):
            if ratio(sites) > _LENIENCE:
                own = blocks[sites]
                shares = torch.linalg.solve(hessian[own, own], hessian[own]).T
                gradient -= shares @ gradient[own]
                hessian.addmm_(shares, hessian[own].clone(), alpha=-1)
                added += range(own.start, own.stop)
        return added

    def _backward(self) -> bool:
        fit = self.fit
        if not (blocks := self.sample.blocks_of(fit.sets)):
            return False
        couplings, inverse = fit.couplings.clone(), fit.inverse.clone()
        covariance = fit.objective.covariance(couplings, inverse)

        def ratio(sites: tuple[int, ...]) -> float:
            own = blocks[sites]
            wald = _wald(couplings[own], inverse[own, own], covariance[own, own])
            return wald / self.threshold(sites)

        kept = np.ones(len(couplings), bool)
        for sites in sorted((sites for sites in blocks if ratio(sites) < 1), key=ratio):
            if ratio(sites) < 1:  # still, now that it has taken over from weaker ones
                own = blocks[sites]
                shares = torch.linalg.solve(inverse[own, own], inverse[own]).T
                couplings -= shares @ couplings[own]
                inverse.addmm_(shares, inverse[own].clone(), alpha=-1)
                covariance.addmm_(shares, covariance[own].clone(), alpha=-1)
                covariance.addmm_(covariance[:, own].clone(), shares.T, alpha=-1)
                kept[own] = False
        if not kept.all():
            self._refit([*itertools.compress(fit.sets, kept)], couplings[kept])
        return not kept.all()


def _wald(couplings: Tensor, inverse: Tensor, covariance: Tensor) -> float:
    """Where few samples bear on a direction, its variance is at least the inverse Hessian's."""
    factor = torch.linalg.cholesky(inverse)
    whitened = torch.linalg.solve_triangular(
        factor, torch.column_stack([covariance, couplings]), upper=False
    )
    relative = torch.linalg.solve_triangular(factor, whitened[:, :-1].T, upper=False)
    variances, axes = torch.linalg.eigh(relative)
    return float(((whitened[:, -1] @ axes).square() / variances.clamp(min=1)).sum())


class TableSearch:
    """Screens all sets of sites by matrix products. After `run`, `selection` holds the tables."""

    grown: tuple[int, ...] = ()

    def __init__(
        self, sample: TableSample, max_order: int, false_alarms: float, device: torch.device
    ) -> None:
        self.sample, self._device, self.finished = sample, device, False
        self.n_sites, self._width = sample.data.n_sites, sample.one_hot.widest - 1
        self.orders = range(1, min(max_order, self.n_sites) + 1)
        self.counts = {order: math.comb(self.n_sites, order) for order in self.orders}
        top, rows = self.orders[-1], min(len(sample.data), _FEWEST_ROWS)
        if rows * self._work(top) > _MOST_SCREEN_WORK or self._width**top > POOL:
            raise ValueError(
                f"the tables on {top} of {sample.one_hot} are too many or too large to search; "
                "use a lower max_order, or aim='prediction', which fits all pairs"
            )
        if len(sample.columns) > MAX_NUMBERS - POOL:
            raise ValueError(
                f"{sample.one_hot} are past the search's limit of {MAX_NUMBERS - POOL:,} states "
                "in all; use aim='prediction', which fits all pairs"
            )
        self.selection = TableSelection(sample, self.counts, false_alarms)

    def run(self, bar: tqdm) -> None:
        """Lower orders come first, so that their products are explained away."""
        selection, top = self.selection, self.orders[-1]
        for number in range(1, _ROUNDS):
            highest, before = min(number, top), len(selection.sets)
            bar.set_description(f"order {highest}, {before:,} tables", refresh=False)
            if len(selection.fit.sets) > MAX_NUMBERS - POOL:
                return
            changed = selection.step(self._candidates(highest, bar.update))
            # On real data, tables near the threshold can take turns for ever.
            idle = number > top + 3 and len(selection.sets) <= 1.01 * before
            if highest == top and (idle or not changed):
                self.finished = True
                return

    def detectable(self) -> dict[int, float]:
        """For each order, the root mean square entry that a table needs nine times in ten."""
        from scipy.special import chndtrinc

        fit, tests, found = self.selection.fit, self.selection.last, dict[int, list[float]]()
        errors = torch.cat([fit.errors, tests.errors])
        for sites, own in self.sample.blocks_of([*fit.sets, *tests.sets]).items():
            excess = chndtrinc(min(self.selection.threshold(sites), 1e6), len(errors[own]), 0.1)
            found.setdefault(len(sites), []).append(excess / float(errors[own].pow(-2).mean()))
        return {order: float(np.median(found.get(order, np.inf))) ** 0.5 for order in self.orders}

    def _candidates(self, highest: int, advance: Callable[[int], object]) -> Sets:
        """Every site, and the sets that score best, with about `POOL` numbers in all."""
        fit, known = self.selection.fit, set(self.selection.sets)
        sets: list[tuple[int, ...]] = [(site,) for site in range(self.n_sites)]
        if highest > 1:
            residuals = TablePseudoLikelihood(fit.sets, self.sample).residuals(fit.couplings)
            parts = [self._whitened(own) for own in (residuals, self.sample.columns)]
        for order in self.orders[1:highest]:
            count = max(1, POOL // (highest - 1) // self._width**order)
            ranked = self._ranked(parts[0], parts[1], order, count + len(known), advance)
            sets += [sites for sites in ranked if sites not in known][:count]
        return sets

    def _work(self, order: int) -> float:
        return self.counts[order] * float(self._width) ** order * 2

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
            1, int(len(self.sample.data) // max(_FEWEST_ROWS, _SCREEN_WORK / self._work(order)))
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
