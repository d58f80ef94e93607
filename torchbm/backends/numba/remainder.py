"""Draw the largest clusters in turn, each by what its flip does to the remaining terms.

Every lane has its own clusters. But their first, their second and so on are drawn together, so that
the terms are summed for all lanes at once.
"""

from __future__ import annotations

from typing import NamedTuple

from numba import float64, int8, int32

from torchbm.backends.numba.cluster import Clusters, find_clusters, mark_movable, spread_from_roots
from torchbm.backends.numba.lanes import (
    PART,
    allocate,
    allocated_bytes,
    lane_count,
    part_of,
    scalars,
)
from torchbm.backends.numba.linking import inlined
from torchbm.backends.numba.measuring import Runs, energy_of
from torchbm.backends.numba.rng import heat_bath_down, next_uniform, seeded
from torchbm.backends.numba.simd import Pointer, convert, equal, select, spread
from torchbm.models.terms import UP

_SEEN = -1  # the rank of a cluster with one probe so far


class Largest(NamedTuple):
    clusters: Clusters
    n_drawn: int
    n_probes: int
    probes: Pointer
    remainder: Runs


def largest_scratch(n_nodes: int, lanes: int) -> int:
    part = min(lanes, PART)
    return allocated_bytes(*(n_nodes * size for size in (4 * part, part, part, lanes)))


def draw_largest(arguments: Pointer, blocks: Pointer, index: int, tick: int) -> None:
    move, block = arguments[0], blocks[0]
    graph, spins = move.clusters, block.spins
    like = part_of(spins, 0)[UP]
    parents, scratch = allocate(block.scratch, graph.n_nodes, spread(int32(0), like))
    own, scratch = allocate(scratch, graph.n_nodes, like)
    movable, scratch = allocate(scratch, graph.n_nodes, like)
    ranks = allocate(scratch, graph.n_nodes, spins[UP])[0]
    most = 0
    for part in range(lane_count(spins) // lane_count(own)):
        some = part_of(spins, part)
        image = mark_movable(graph, some, movable, block.seed, tick) if graph.n_images else 0
        find_clusters(graph, some, parents, movable, image)
        most = max(most, _rank_roots(move, parents, movable, own))
        spread_from_roots(graph.n_nodes, parents, own)
        wide = part_of(ranks, part)
        for node in range(graph.n_nodes):
            wide[node] = own[node]
    generator = seeded(block.seed, block.chains[index], tick, 1)
    energy, none = energy_of(move.remainder, spins, index), spread(int8(-2), spins[UP])
    refused = none  # the rank that must flip back, in each lane
    for rank in range(1, most + 1):
        for node in range(1, graph.n_nodes):
            flips = equal(ranks[node], int8(rank)) | equal(ranks[node], refused)
            spins[graph.sites[node]] = spins[graph.sites[node]] ^ convert(flips, int8)
        new = energy_of(move.remainder, spins, index)
        draw, generator = next_uniform(generator)
        taken = heat_bath_down((new - energy) * float64(block.factor[0] / 2), draw)
        energy, refused = select(taken, new, energy), select(taken, none, int8(rank))
    for node in range(1, graph.n_nodes):
        flips = equal(ranks[node], refused)
        spins[graph.sites[node]] = spins[graph.sites[node]] ^ convert(flips, int8)


@inlined
def _rank_roots(move: Largest, parents: Pointer, movable: Pointer, ranks: Pointer) -> int:
    """Number the clusters from 1, as a second probe falls into each. Gives the most of any lane."""
    lanes, parent, rank, most = lane_count(ranks), scalars(parents), scalars(ranks), 0
    for at in range(move.clusters.n_nodes * lanes):
        rank[at] = 0
    for lane in range(lanes):
        count, probe = 0, 0
        while count < move.n_drawn and probe < move.n_probes:
            root, probe = move.probes[probe] + 0, probe + 1
            if move.clusters.n_images and not scalars(movable)[root * lanes + lane]:
                continue
            while parent[root * lanes + lane] != root:
                root = parent[root * lanes + lane] + 0
            seen = rank[root * lanes + lane]
            count += seen == _SEEN
            rank[root * lanes + lane] = _SEEN if seen == 0 else count if seen == _SEEN else seen
        most = max(most, count)
    return most
