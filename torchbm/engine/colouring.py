"""Sets of sites that can be updated together."""

from __future__ import annotations

import heapq
from collections.abc import Iterator

import numpy as np

from torchbm.base.arrays import ranges, starts
from torchbm.base.compiling import compiled_on_use
from torchbm.engine.moves import Kawasaki
from torchbm.models.terms import Terms

_PAIRINGS = 16


def colour_classes(terms: Terms, free: np.ndarray) -> list[np.ndarray]:
    """Divide the sites in the mask `free` so that no term has two sites in one class."""
    colours = _dsatur(terms.start, terms.sites, *terms.by_site(), free)
    sites = np.flatnonzero(free)
    sites = sites[np.argsort(colours[sites], kind="stable")]
    return np.split(sites, starts(np.bincount(colours[sites]))[1:-1])


def coloured_pairings(move: Kawasaki) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Fixed pairings [pairs, 2] of the move's rows, with `blocks` of pairs that share no term.

    The first two pair neighbours in the list, which joins every group. The others are random.
    """
    sizes, fields, generator = np.diff(move.groups), move.fields, np.random.default_rng(0)
    group = np.repeat(np.arange(len(sizes)), sizes)
    row = np.repeat(np.arange(fields.n_rows), np.diff(fields.start))
    for number in range(_PAIRINGS):
        keys = generator.random(len(group)) if number > 1 else number * (np.diff(group, prepend=-1))
        pairs = np.lexsort((keys, group))[ranges(move.groups[:-1], sizes // 2 * 2)].reshape(-1, 2)
        pair_at = np.full(move.n_sites + 1, -1)
        pair_at[move.sites[pairs]] = np.arange(len(pairs))[:, None]
        ends = np.column_stack([pair_at[move.sites[row]], pair_at[fields.site]])
        graph = Terms.from_groups(len(pairs), [ends[ends[:, 0].clip(max=ends[:, 1]) >= 0]])
        classes = [own for own in colour_classes(graph, np.ones(len(pairs), bool)) if len(own)]
        yield (
            pairs[np.concatenate([group[:0], *classes])],
            starts(np.array([*map(len, classes)], int)),
        )


def pairwise_subsets(terms: Terms, free: np.ndarray) -> list[np.ndarray]:
    """Masks that cover `free`, each with at most two sites of any term.

    Each starts from two colours, and then takes every further site that fits.
    """
    classes = colour_classes(terms, free)
    site_start, site_terms = terms.by_site()
    subsets: list[np.ndarray] = []
    covered = np.zeros(terms.n_spins, np.int64)
    for first, sites in enumerate(classes):
        if (covered[sites] >= 2).all():
            continue
        order = np.concatenate(classes[first:] + classes[:first])
        subset = _take_while_pairwise(order, site_start, site_terms, len(terms))
        if not any(np.array_equal(subset, other) for other in subsets):
            subsets.append(subset)
            covered += subset
    return subsets


@compiled_on_use
def _dsatur(
    start: np.ndarray,
    sites: np.ndarray,
    site_start: np.ndarray,
    site_terms: np.ndarray,
    free: np.ndarray,
) -> np.ndarray:
    """Brelaz's rule: colour next the site that sees the most colours.

    Unlike a plain greedy pass it finds the two colours of any bipartite graph and the three of a
    triangular lattice, however the sites are numbered.
    """
    size = len(free)
    colours = np.full(size, -1)
    seen = np.zeros(size, np.int64)  # a bit for each of the first 62 colours
    saturation = np.zeros(size, np.int64)
    taken_for = np.full(size + 1, -1)
    for root in range(size):
        queue = [root]
        while queue:
            site = heapq.heappop(queue) % size
            if colours[site] >= 0 or not free[site]:
                continue
            for term in site_terms[site_start[site] : site_start[site + 1]]:
                for other in sites[start[term] : start[term + 1]]:
                    taken_for[colours[other]] = site
            colour = 0
            while taken_for[colour] == site and colour < size:
                colour += 1
            colours[site] = colour
            bit = 1 << min(colour, 62)
            for term in site_terms[site_start[site] : site_start[site + 1]]:
                for other in sites[start[term] : start[term + 1]]:
                    if colours[other] < 0 and not seen[other] & bit:
                        seen[other] |= bit
                        saturation[other] += 1
                        heapq.heappush(queue, other - saturation[other] * size)
    return colours


@compiled_on_use
def _take_while_pairwise(
    order: np.ndarray, site_start: np.ndarray, site_terms: np.ndarray, n_terms: int
) -> np.ndarray:
    taken = np.zeros(len(site_start) - 1, np.bool_)
    n_taken = np.zeros(n_terms, np.int64)
    for site in order:
        own = site_terms[site_start[site] : site_start[site + 1]]
        taken[site] = True
        for term in own:
            taken[site] &= n_taken[term] < 2
        for term in own:
            n_taken[term] += taken[site]
    return taken
