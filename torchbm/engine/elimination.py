"""Variable elimination: log Z, exact samples and ground states for a small treewidth."""

from __future__ import annotations

import heapq
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.base.compiling import working_time
from torchbm.mapping.scales import EPSILON, split_exactly
from torchbm.models.tables import gathered, site_sets
from torchbm.models.terms import Terms
from torchbm.sites.base import Sites
from torchbm.sites.spins import Spins

MAX_WIDTH = 26  # spins in the largest table, which then takes 512 MiB
MAX_ELIMINATED = 20_000
_CHEAP_WORK = 2.0**22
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
        if (size := sites.n_sites) > MAX_ELIMINATED:
            return None
        given, terms = terms, site_sets(terms, sites)
        pairs = float(terms.orders @ (terms.orders - 1))
        too_dense = np.count_nonzero(terms.orders == 2) > size * MAX_WIDTH or pairs > 1e8
        if terms.orders.max(initial=0) > MAX_WIDTH or too_dense:
            return None
        neighbours: list[set[int]] = [set() for _ in range(size)]
        for _, sets in terms.by_order():
            for term in sets.tolist():
                for site in term:
                    neighbours[site].update(term)
                    neighbours[site].discard(site)
        going = (
            list(range(size)) if free is None else np.flatnonzero(free[sites.start[:-1]]).tolist()
        )
        states = sites.states.tolist()
        # The given order suits lattices. Least fill suits the rest, and ties decide much of it.
        best, least = None, most_work
        for attempt in range(2 + min(attempts, 4000 // max(1, size))):
            too_wide = attempt == 1 and not _may_fit(
                neighbours, going, 1.2 * math.log(max(2, least), max(2, min(states, default=2)))
            )
            if too_wide or working_time() > deadline:
                break
            ties = random.Random(attempt) if attempt else None
            order, work = _eliminate(neighbours, states, going, ties, least, deadline)
            if work < least:
                best, least = cls(given, sites, order, work), work
            if best and least < _CHEAP_WORK * (1 if attempt else 2**-8):
                break
        return best

    def log_partition(self, couplings: Tensor) -> float:
        """log Z for `couplings` [terms] that include beta."""
        steps = self.steps(couplings[:, None])
        return math.fsum(x for own in steps if not own.scope for x in own.rest.tolist())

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


def _may_fit(graph: Sequence[set[int]], going: list[int], width: float) -> bool:
    """Whether minimum-degree elimination stays within `width`: a quick, rough test."""
    neighbours, left = [set(near) for near in graph], set(going)
    queue = sorted((len(neighbours[site]), site) for site in going)
    while queue:
        degree, site = heapq.heappop(queue)
        if site not in left or degree != len(near := neighbours[site]):
            continue
        if degree > width:
            return False
        left.remove(site)
        for other in near:
            neighbours[other] |= near
            neighbours[other] -= {site, other}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return True


def _eliminate(
    graph: Sequence[set[int]],
    states: list[int],
    going: list[int],
    ties: random.Random | None,
    limit: float,
    deadline: float,
) -> tuple[list[int], float]:
    """An order of the sites `going` and its work: by least fill with `ties`, else as given."""
    neighbours = [set(near) for near in graph]

    def priority(site: int) -> float:
        near = neighbours[site]
        if ties is None or len(near) >= MAX_WIDTH:
            return site if ties is None else 1e9
        return sum(len(near - neighbours[other]) - 1 for other in near) + ties.random()

    current = {site: priority(site) for site in going}
    queue = sorted((value, site) for site, value in current.items())
    order: list[int] = []
    work = 0.0
    while queue:
        if working_time() > deadline:
            return order, np.inf
        value, site = heapq.heappop(queue)
        if current.get(site) != value:
            continue
        near = neighbours[site]
        entries = math.prod(map(states.__getitem__, near), start=states[site])
        if len(near) >= MAX_WIDTH or entries > 2**MAX_WIDTH or (work := work + entries) >= limit:
            return order, np.inf
        del current[site]
        order.append(site)
        for other in near:
            neighbours[other] |= near
            neighbours[other] -= {site, other}
        touched = near.union(*(neighbours[other] for other in near)) if ties else set()
        for other in filter(current.__contains__, touched):
            current[other] = priority(other)
            heapq.heappush(queue, (current[other], other))
    return order, work
