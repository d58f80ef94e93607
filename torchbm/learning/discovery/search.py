"""Search all sets of sites for terms: screen them, test the best, refit, and screen again."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.learning.discovery.newton import Fit
from torchbm.learning.discovery.objectives import Sample, Sets
from torchbm.learning.discovery.parities import WORD
from torchbm.learning.discovery.screening import SHORT, Screen
from torchbm.learning.discovery.selection import POOL, Selection
from torchbm.learning.discovery.table_objectives import TableSample
from torchbm.learning.discovery.table_screening import TableScreen

MAX_ORDER = 8
MAX_SPINS = 5000
_BYTES = 20  # for each entry of the data, at the search's peak
_LONG_WORK = 2e10  # words, for the last screen of an order
_ROUNDS, _IDLE_ROUNDS = 25, 3


def check_search(data: Observations, max_order: int, false_alarms: float) -> None:
    if data.n_samples < 2:
        raise ValueError("the data has one row, which shows no terms; give each sample a row")
    checks.whole_number(max_order, "max_order", 1, MAX_ORDER)
    checks.whole_number(data.n_sites, "the number of spins to search", 1, MAX_SPINS)
    checks.within_memory(_BYTES * data.spins.numel(), "the search", "use fewer rows")
    if not 0 < checks.finite_number(false_alarms, "false_alarms") < 1:
        raise ValueError(f"false_alarms is a chance, between 0 and 1, not {false_alarms}")


class Search:
    """After `run`, `selection.fit` holds the terms.

    The tests rest on the `exact` likelihood, or on the pseudo-likelihood.
    `grown` lists the orders whose sets are too many to score.
    """

    def __init__(
        self,
        sample: Sample,
        exact: bool,
        max_order: int,
        false_alarms: float,
        device: torch.device,
        seed: int = 0,
    ) -> None:
        self.sample, self._device = sample, device
        self._generator = np.random.default_rng(seed)
        self._screen_type: Any = Screen
        if isinstance(sample, TableSample):
            self._screen_type = TableScreen
        self.n_sites, self._width = sample.data.n_sites, max(1, sample.data.encoding.widest - 1)
        self.orders = range(1, min(max_order, self.n_sites) + 1)
        self.counts = {order: math.comb(self.n_sites, order) for order in self.orders}
        self.grown = [p for p in self.orders if not self._screen_type.scores_all(sample, p)]
        self.selection = Selection(sample, sample.objective_type(exact), self.counts, false_alarms)
        self.limits = dict.fromkeys(self.orders, 0.0)  # of the last screen
        self.pool: Sets = []  # its candidates
        self.finished = False

    def run(self, bar: tqdm) -> None:
        """Lower orders come first, so that their products are explained away.

        The screens use few rows until they find little, and then as many as can be afforded.
        """
        top, long, idle = self.orders[-1], False, 0
        for number in range(1, _ROUNDS):
            highest, before = min(number, top), set(self.selection.sets)
            bar.set_description(f"order {highest}, {len(before):,} terms", refresh=False)
            if len(self.selection.fit.sets) > self.sample.most_terms - POOL:
                break
            self.pool = self.candidates(highest, long, POOL, bar.update)
            changed = self.selection.step(self.pool)
            after = set(self.selection.sets)
            if highest < top:
                continue
            if long or not self._screened(top):
                # On real data, terms near the threshold can take turns for ever.
                idle += len(after) <= 1.01 * len(before)
                if not changed or idle > _IDLE_ROUNDS:
                    self.finished = True
                    break
            long = long or len(after - before) < POOL // 6

    def candidates(
        self, highest: int, long: bool, size: int, advance: Callable[[int], object] = int
    ) -> Sets:
        """Every field, all sets of the orders that have few, and `size` terms of the others."""
        fit, screened = self.selection.fit, self._screened(highest)
        sets = [
            sites
            for order in self.orders[:highest]
            if order not in screened
            for sites in itertools.combinations(range(self.n_sites), order)
        ]
        if screened:
            screen = self._screen(fit)
        for order in screened:
            known = fit.sets if order in self.grown else None
            keep = self.sets_for(order, size // len(screened))
            ranking = screen.best(order, keep, self._rows(order, long), known, advance)
            sets += ranking.sets
            self.limits[order] = ranking.limit
        return sets

    def ranked(self, fit: Fit, order: int, count: int) -> Sets:
        """The `count` sets of an order that `fit` lacks most, the best first; or all, if few."""
        if order == 1 or self.counts[order] <= count:
            return list(itertools.combinations(range(self.n_sites), order))
        known = fit.sets if order in self.grown else None
        return self._screen(fit).best(order, count, self._rows(order, True), known).sets

    def sets_for(self, order: int, n_terms: int) -> int:
        """How many sets of an order have about so many terms."""
        return max(1, n_terms // self._width**order)

    def _screen(self, fit: Fit) -> Screen | TableScreen:
        seed = int(self._generator.integers(2**62))
        return self._screen_type(self.sample, fit, self._device, seed)

    def random_sets(self, order: int, count: int) -> Sets:
        if self.counts[order] <= count:
            return list(itertools.combinations(range(self.n_sites), order))
        drawn = (self._generator.choice(self.n_sites, order, replace=False) for _ in range(count))
        return [tuple(sorted(sites.tolist())) for sites in drawn]

    def _screened(self, highest: int) -> list[int]:
        return [p for p in self.orders[1:highest] if self.counts[p] > self.sets_for(p, POOL // 3)]

    def _rows(self, order: int, long: bool) -> int:
        found = len(self.selection.fit.sets)
        sets = 20 * (1 + found) * self.n_sites if order in self.grown else self.counts[order]
        packing = WORD * self.n_sites**2
        return max(SHORT, int(_LONG_WORK * WORD / (sets + packing) / (1 if long else 100)))
