"""Variable elimination: the tables of exact samples, and ground states, for a small treewidth."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.engine.ordering import MAX_ELIMINATED, find_order
from torchbm.mapping.scales import EPSILON, split_exactly
from torchbm.models.tables import gathered, site_sets
from torchbm.models.terms import Terms
from torchbm.sites.base import Sites
from torchbm.sites.spins import Spins

MAX_WIDTH = 26  # spins in the largest table, which then takes 512 MiB
_ROUNDED = 1e7  # a sum of |couplings| past which rounding could shift a log weight by 1e-8


class Step(NamedTuple):
    """The elimination of a `site`. All tables have an axis for each site of its `scope`."""

    site: int
    scope: list[int]
    gaps: list[Tensor]  # [..., columns]: each value's log weight, less that of all after it
    rest: Tensor  # the log weight of all values together


@dataclass(frozen=True, eq=False)
class Elimination:
    """The `order` in which sites go, and the `work`: the entries of all tables together.

    A table holds log weights, with an axis for each site of its scope, on which a spin's +1 comes
    first, and a last one for the columns of the couplings. Sites not in `order` stay in the tables.
    """

    terms: Terms
    sites: Sites
    order: list[int]
    work: float

    @classmethod
    def find(
        cls,
        terms: Terms,
        sites: Sites,
        most_work: float,
        free: np.ndarray | None = None,
        attempts: int = 30,
        deadline: float = math.inf,
    ) -> Elimination | None:
        """The cheapest order found by the `deadline`, or None if its tables exceed `most_work`."""
        if terms.n_spins != sites.n_spins:  # a machine's units, or the signs of disorder
            sites = Spins(terms.n_spins)
        going = np.arange(sites.n_sites) if free is None else np.flatnonzero(free[sites.start[:-1]])
        if sites.n_sites > MAX_ELIMINATED:
            return None
        limits = most_work, 2**MAX_WIDTH, attempts, deadline
        found = find_order(site_sets(terms, sites), sites.states.tolist(), going.tolist(), *limits)
        return found and cls(terms, sites, *found)

    def ground_states(self, couplings: Tensor, count: int, seed: int) -> np.ndarray:
        """Spins [count, n_spins] that maximise the sum of `couplings` [terms] times their terms.

        Ties are broken at random.
        """
        tie = 8 * EPSILON * float(couplings.abs().min()) if len(couplings) else 0.0
        choices = [
            (site, scope, [((gap > tie).char() - (gap < -tie).char()).numpy() for gap in gaps])
            for site, scope, gaps, _ in self.steps(couplings[:, None], maximise=True)
        ]
        states = np.array(self.states)[:, None]
        values = np.random.default_rng(seed).integers(states, size=(len(states), count))
        for site, scope, betters in reversed(choices):
            drawn, values[site] = values[site].copy(), len(betters)
            for value in reversed(range(len(betters))):
                values[site, betters[value][(*values[scope], 0)] + (drawn <= value) > 0] = value
        # A table's first entry is where a site's first spin is up.
        codes = (values.T + self.sites.value_of[self.sites.start[:-1]]) % states.T
        return self.sites.spins_at(torch.from_numpy(codes)).numpy()

    @cached_property
    def states(self) -> list[int]:
        """Each site's number of values."""
        return self.sites.states.tolist()

    def scopes(self) -> list[list[int]]:
        """For each site in `order`, its neighbours at the time when it is eliminated."""
        return [step.scope for step in self.steps(torch.zeros(len(self.terms), 0))]

    def steps(self, couplings: Tensor, maximise: bool = False) -> Iterator[Step]:
        """Sum, or `maximise`, over each site in `order`, for `couplings` [terms, columns].

        Where rounding could matter, a table holds each number in two parts, of which one is exact.
        """
        coarse, fine = split_exactly(couplings.numpy())
        split = fine.any() if maximise else np.abs(coarse).sum(0).max(initial=0) > _ROUNDED
        parts = np.concatenate([coarse, fine], axis=1) if split else couplings.numpy()
        ranked = self.order + sorted(set(range(len(self.states))) - set(self.order))
        rank, columns = np.argsort(ranked), parts.shape[1]
        sizes = [self.states[site] for site in ranked]
        buckets: list[list[tuple[list[int], np.ndarray]]] = [[] for _ in ranked]
        for scope, table in self._factors(parts, rank):
            buckets[scope[0]].append((scope, table))
        for position, site in enumerate(self.order):
            bucket, buckets[position] = buckets[position], []
            scope = sorted({position}.union(*(own for own, _ in bucket)))
            values = np.zeros([sizes[position]] + [1] * (len(scope) - 1) + [columns])
            for own, part in sorted(bucket, key=lambda factor: len(factor[0])):
                values = values + part.reshape(
                    [*(sizes[axis] if axis in own else 1 for axis in scope), columns]
                )
            *others, rest = torch.from_numpy(values)  # PyTorch combines several times faster
            gaps: list[Tensor] = []
            for first in reversed(others):
                if split:
                    gap, rest = _combined_in_parts(first, rest, maximise)
                else:
                    joined = torch.maximum if maximise else torch.logaddexp
                    gap, rest = first - rest, joined(first, rest)
                gaps.insert(0, gap)
            yield Step(site, [ranked[other] for other in scope[1:]], gaps, rest)
            if scope[1:]:
                buckets[scope[1]].append((scope[1:], rest.numpy()))

    def _factors(
        self, couplings: np.ndarray, rank: np.ndarray
    ) -> Iterator[tuple[list[int], np.ndarray]]:
        """The terms as tables, each with the rising `rank` of its sites."""
        for chosen, spins in self.terms.by_order():
            if isinstance(self.sites, Spins):
                signs = np.ones(1)
                for _ in spins.T:
                    signs = np.stack([signs, -signs])
                for scope, own in zip(
                    np.sort(rank[spins]).tolist(), couplings[chosen], strict=True
                ):
                    yield scope, signs * own
                continue
            for sites, tables in gathered(spins, couplings[chosen], self.sites):
                for axis in range(1, tables.ndim - 1):  # one spin is up, and the others down
                    tables = 2 * tables - tables.sum(axis, keepdims=True)
                for ranks, table in zip(rank[sites], tables, strict=True):
                    yield sorted(ranks.tolist()), table.transpose(*ranks.argsort(), -1)


def _combined_in_parts(up: Tensor, down: Tensor, maximise: bool) -> tuple[Tensor, Tensor]:
    """A step's `gap` and `rest`, from tables whose last axis has the coarse, then the fine part."""
    up, down = up.unflatten(-1, (2, -1)), down.unflatten(-1, (2, -1))
    gap = (up - down).sum(-2)
    rest = torch.where(gap.unsqueeze(-2) > 0, up, down)
    if not maximise:
        rest[..., 1, :] += gap.abs().neg().exp().log1p()
    return gap, rest.flatten(-2)
