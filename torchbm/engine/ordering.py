"""A good order in which to eliminate a graph's sites."""

from __future__ import annotations

import heapq
import math
import random
from collections.abc import Sequence

import numpy as np

from torchbm.base.compiling import working_time
from torchbm.models.terms import Terms

MAX_ELIMINATED = 20_000
_WIDEST = 28  # neighbours, past which no table can be held
_CHEAP_WORK = 2.0**22


def find_order(
    sets: Terms,
    states: list[int],
    going: list[int],
    most_work: float,
    most_entries: float,
    attempts: int,
    deadline: float = math.inf,
) -> tuple[list[int], float] | None:
    """The cheapest order of the sites `going` that is found by the `deadline`, and its work.

    `sets` are the sites of each table. The work is the entries of all steps' tables together.
    It gives None if those exceed `most_work`, or if one step's exceed `most_entries`.
    """
    size, pairs = len(states), float(sets.orders @ (sets.orders - 1))
    too_dense = np.count_nonzero(sets.orders == 2) > 4 * size * _WIDEST or pairs > 1e8
    if size > MAX_ELIMINATED or sets.orders.max(initial=0) > _WIDEST or too_dense:
        return None
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for _, members in sets.by_order():
        for term in members.tolist():
            for site in term:
                neighbours[site].update(term)
                neighbours[site].discard(site)
    # The given order suits lattices. Least fill suits the rest, and ties decide much of it.
    best, least = None, most_work
    for attempt in range(2 + min(attempts, 4000 // max(1, size))):
        too_wide = attempt == 1 and not _may_fit(
            neighbours, going, 1.2 * math.log(max(2, least), max(2, min(states, default=2)))
        )
        if too_wide or working_time() > deadline:
            break
        ties = random.Random(attempt) if attempt else None
        order, work = _eliminate(neighbours, states, going, ties, least, most_entries, deadline)
        if work < least:
            best, least = (order, work), work
        if best and least < _CHEAP_WORK * (1 if attempt else 2**-8):
            break
    return best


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
    most_entries: float,
    deadline: float,
) -> tuple[list[int], float]:
    """An order of the sites `going` and its work: by least fill with `ties`, else as given."""
    neighbours = [set(near) for near in graph]

    def priority(site: int) -> float:
        near = neighbours[site]
        if ties is None or len(near) >= _WIDEST:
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
        if entries > most_entries or (work := work + entries) >= limit:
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
