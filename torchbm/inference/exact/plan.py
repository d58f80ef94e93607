"""The steps that eliminate a graph's sites, found once for each graph."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from torchbm.engine.ordering import find_order
from torchbm.inference.graph import FactorGraph
from torchbm.models.terms import Terms

_MOST_WORK = 2.0**33  # entries of all steps
_MOST_ENTRIES = 2.0**28.5  # of one step
_SMALL = 256  # entries of a product that is always worth making first


class Step(NamedTuple):
    """The product of the tables `inputs` on the sites `scope`, summed over the first if `sums`."""

    scope: tuple[int, ...]
    inputs: tuple[int, ...]
    sums: bool


class Plan:
    """Tables are numbered: one for each site, then the graph's, then the result of each step.

    Table t has an axis for each of `scopes[t]`. The first `n_given` are read from a list of entries
    that has `widest` for each site and then the graph's own, and begin there at `first[t]`.
    `work` counts the entries that the steps read.
    """

    def __init__(self, graph: FactorGraph, order: list[int]) -> None:
        self.graph, self.states = graph, graph.states.tolist()
        self.rank = np.argsort(order).tolist()
        shift = graph.n_sites * graph.widest
        given = [([site], site * graph.widest) for site in range(graph.n_sites)]
        given += [(sites, shift + first) for sites, first in graph.tables()]
        self.scopes, self.first = [tuple(own) for own, _ in given], [at for _, at in given]
        self.n_given, self.steps = len(given), list[Step]()
        self._buckets: list[list[int]] = [[] for _ in order]
        for table in range(self.n_given):
            self._file(table)
        for bucket in self._buckets:
            self._file(self._add(self._merged(bucket), True))
        self.sizes = [self.size(scope) for scope in self.scopes]
        self.work = float(sum(self.size(step.scope) * len(step.inputs) for step in self.steps))

    def size(self, sites: tuple[int, ...] | set[int]) -> int:
        return math.prod(map(self.states.__getitem__, sites))

    @functools.cached_property
    def roots(self) -> list[int]:
        """The tables on no site, whose product is Z."""
        return [table for table, scope in enumerate(self.scopes) if not scope]

    def _file(self, table: int) -> None:
        if scope := self.scopes[table]:
            self._buckets[min(map(self.rank.__getitem__, scope))].append(table)

    def _add(self, inputs: list[int], sums: bool) -> int:
        sites = {site for table in inputs for site in self.scopes[table]}
        scope = tuple(sorted(sites, key=self.rank.__getitem__))
        self.steps.append(Step(scope, tuple(inputs), sums))
        self.scopes.append(scope[sums:])
        return len(self.scopes) - 1

    def _merged(self, bucket: list[int]) -> list[int]:
        """Small tables are multiplied first, so that the large step reads few."""
        whole = self.size({site for table in bucket for site in self.scopes[table]})
        limit, groups, sites = max(min(whole / 4, _SMALL), whole**0.6), [list[int]()], set[int]()
        for table in sorted(
            bucket, key=lambda own: (self.size(self.scopes[own]), self.scopes[own])
        ):
            if groups[-1] and self.size(sites.union(self.scopes[table])) > limit:
                groups.append([])
                sites = set()
            groups[-1].append(table)
            sites.update(self.scopes[table])
        return [own[0] if len(own) == 1 else self._add(own, False) for own in groups]


@functools.lru_cache(32)
def plan_of(graph: FactorGraph, attempts: int = 30) -> Plan | None:
    """None if the graph's treewidth is too large."""
    sets = Terms.from_groups(graph.n_sites, [g.sites for g in graph.groups if g.sites.size])
    going = list(range(graph.n_sites))
    found = find_order(sets, graph.states.tolist(), going, _MOST_WORK, _MOST_ENTRIES, attempts)
    return found and Plan(graph, found[0])
