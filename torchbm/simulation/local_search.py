"""Two ways to lower the states that annealing found: tabu search, and merging."""

from __future__ import annotations

import numpy as np
from numba import uint64

from torchbm.base.compiling import compiled_for_threads
from torchbm.base.threads import thread_map
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.tables import linked
from torchbm.models.terms import Terms
from torchbm.sites.base import Sites


class Tabu:
    """Always makes the best flip that does not undo a recent one (Glover, 1989).

    So it crosses a barrier whatever its height, and weighs the small terms on top of it, which
    annealing cannot do beside large penalties.
    """

    def __init__(self, terms: Terms, couplings: np.ndarray, free: np.ndarray, sites: Sites) -> None:
        groups = sites.start if sites.flips > 1 else np.zeros(0, np.int64)
        self._model = terms.start, terms.sites, *terms.by_site(), couplings, groups, free
        self.cost = 30 + 0.3 * len(free) + 1.2 * float(terms.orders @ terms.orders) / len(free)
        self.cost *= sites.flips

    def improved(self, states: np.ndarray, flips: int, key: list[int]) -> np.ndarray:
        """The lowest state of so many `flips` from each of `states` [chains, n_spins]."""
        generator, states = np.random.default_rng(key), states.copy()
        longest = max(3.0, self._model[-1].sum() / 3)
        tenures = np.geomspace(min(4.0, longest), longest, len(states)).astype(np.int64)
        seeds = generator.integers(1, 2**63, len(states), np.uint64)
        jobs = zip(states, generator.permutation(tenures), seeds, strict=True)
        list(thread_map(lambda job: _tabu(*self._model, flips, *job), jobs))
        return states


@compiled_for_threads
def _tabu(
    start: np.ndarray,
    sites: np.ndarray,
    site_start: np.ndarray,
    site_terms: np.ndarray,
    couplings: np.ndarray,
    groups: np.ndarray,
    free: np.ndarray,
    flips: int,
    lowest: np.ndarray,
    tenure: int,
    random: int,
) -> None:
    """With the `groups` of q-state sites, a spin that flips up takes its site's other one down."""
    size, spins = len(lowest), lowest.copy()
    values, costs = 2 * couplings, np.zeros(size)  # what breaking a term adds, and flipping a spin
    for term in range(len(values)):
        for site in sites[start[term] : start[term + 1]]:
            values[term] *= spins[site]
        for site in sites[start[term] : start[term + 1]]:
            costs[site] += values[term]
    barred_until, partner = np.where(free, 0, flips), np.arange(size)
    moves = np.empty(size) if len(groups) else costs  # what a move costs
    above_lowest, unsaved = 0.0, False
    for flip in range(flips):
        random ^= random << uint64(13)
        random ^= random >> uint64(7)
        random ^= random << uint64(17)
        for group in range(len(groups) - 1):
            up = groups[group]
            while spins[up] < 0:
                up += 1
            for site in range(groups[group], groups[group + 1]):
                moves[site], partner[site] = costs[site] + costs[up], up
            moves[up] = 1e300
        least = 1e300
        for site in range(size):
            least = min(least, moves[site] if barred_until[site] <= flip else 1e300)
        if least == 1e300:
            continue
        site = np.int64(random >> uint64(33)) % size  # ties go to the next from a random site
        while moves[site] != least or barred_until[site] > flip:
            site = site + 1 if site + 1 < size else 0
        if unsaved and least >= 0:
            lowest[:], unsaved = spins, False
        above_lowest += least
        if above_lowest < 0:
            above_lowest, unsaved = 0.0, True
        barred_until[partner[site]] = flip + 2 + np.int64(random & uint64(0xFFFFFF)) % tenure
        for _ in range(2 if len(groups) else 1):
            for term in site_terms[site_start[site] : site_start[site + 1]]:
                values[term] = value = -values[term]
                for at in range(start[term], start[term + 1]):
                    costs[sites[at]] += 2 * value
            spins[site], site = -spins[site], partner[site]
    if unsaved:
        lowest[:] = spins


def merged(model: Hamiltonian, best: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`best` [n_spins], with every part taken over from `others` [chains, n_spins] that lowers it.

    Where two states differ, the differing spins fall into sets that share no term. Each changes
    the energy by itself (iterative partial transcription; Möbius and others, 1999).
    """
    best, terms, couplings = best.copy(), model.structure, model.couplings.numpy()
    terms, couplings = linked(terms, couplings, model.encoding)
    signs = (1,) if model.one_hot or (terms.orders % 2).any() else (1, -1)
    for _ in range(3):
        arrays = terms.start, terms.sites, couplings, best
        if not sum(_merge(*arrays, sign * other) for other in others for sign in signs):
            break
    return best


@compiled_for_threads
def _merge(
    start: np.ndarray, sites: np.ndarray, couplings: np.ndarray, best: np.ndarray, other: np.ndarray
) -> int:
    """Change `best` in place, and give the number of flips."""
    parent, costs = np.arange(len(best)), np.zeros(len(best))
    for term in range(len(couplings)):
        root, odd, value = -1, False, couplings[term]
        for at in range(start[term], start[term + 1]):
            site = sites[at]
            value *= best[site]
            if best[site] != other[site]:
                while parent[site] != site:
                    parent[site] = parent[parent[site]]
                    site = parent[site]
                root, odd = site if root < 0 else root, not odd
                parent[max(root, site)] = min(root, site)
                root = min(root, site)
        if odd:
            costs[root] += value
    for site in range(len(best) - 1, -1, -1):  # a parent is never above its child
        if parent[site] != site:
            costs[parent[site]] += costs[site]
    flipped = 0
    for site in range(len(best)):
        costs[site] = costs[parent[site]]
        if costs[site] < 0:
            best[site], flipped = other[site], flipped + 1
    return flipped
