"""Labels and flips for a block of chains, given its bonds.

Nodes are visited in order, and all lanes at once inherit the label of a bonded lower neighbour.
Only where two different labels meet does a lane fall back on scalar union-find. A parent is
never above its child, so one ascending pass carries each root's decision to its whole cluster.
"""

from __future__ import annotations

from typing import NamedTuple

from numba import float64, int8, int32, uint32
from numba.cpython.unsafe.numbers import trailing_zeros

from torchbm.backends.numba.block import row_sum, table_of
from torchbm.backends.numba.lanes import (
    PART,
    allocate,
    allocated_bytes,
    first_lane,
    lane_count,
    one_lane,
    part_of,
    scalars,
)
from torchbm.backends.numba.linking import inlined
from torchbm.backends.numba.rng import Generator, heat_bath_down, next_uniform, next_word, seeded
from torchbm.backends.numba.simd import Lanes, Pointer, convert, mask_bits, select, spread
from torchbm.backends.numba.summing import ScaledRows
from torchbm.base.stream import ALL_CHAINS
from torchbm.models.terms import UP


class Clusters(NamedTuple):
    n_nodes: int
    n_images: int
    has_fields: int
    first_bond: int
    sites: Pointer
    edge_start: Pointer
    lower: Pointer
    images: Pointer
    negated: Pointer  # 0 or -1
    fields: ScaledRows


def cluster_scratch(n_nodes: int, lanes: int) -> int:
    return allocated_bytes(*(n_nodes * min(lanes, PART) * size for size in (4, 8, 1, 1)))


def cluster(arguments: Pointer, blocks: Pointer, index: int, tick: int) -> None:
    """Find the clusters and flip them. The last lanes' union-find forest stays in the scratch."""
    move, block = arguments[0], blocks[0]
    like = part_of(block.spins, 0)[UP]
    parents, scratch = allocate(block.scratch, move.n_nodes, spread(int32(0), like))
    totals, scratch = allocate(scratch, move.n_nodes, spread(0.0, like))
    flips, scratch = allocate(scratch, move.n_nodes, like)
    movable = allocate(scratch, move.n_nodes, like)[0]
    for part in range(lane_count(block.spins) // lane_count(flips)):
        spins = part_of(block.spins, part)
        generator = seeded(block.seed, part_of(block.chains, part)[index], tick, 1)
        image = mark_movable(move, spins, movable, block.seed, tick) if move.n_images else 0
        find_clusters(move, spins, parents, movable, image)
        if move.has_fields:
            couplings = part_of(table_of(move.fields.couplings, index), part)
            for node in range(move.n_nodes):
                totals[node] = convert(row_sum(move.fields.rows, node, spins, couplings), float64)
            scale = part_of(table_of(move.fields.scales, index), part)[0] * block.factor[0]
            _choose_weighted_flips(
                move.n_nodes, parents, totals, convert(scale, float64), flips, generator
            )
        else:
            _choose_flips(move.n_nodes, flips, generator)
        flips[0] = like
        spread_from_roots(move.n_nodes, parents, flips)
        for node in range(1, move.n_nodes):
            flip = flips[node] & movable[node] if move.n_images else flips[node]
            spins[move.sites[node]] = spins[move.sites[node]] ^ flip


@inlined
def spread_from_roots(n_nodes: int, parents: Pointer, values: Pointer) -> None:
    """Give each node its root's value."""
    lanes, value, parent = lane_count(values), scalars(values), scalars(parents)
    for node in range(n_nodes):
        for lane in range(lanes):
            value[node * lanes + lane] = value[parent[node * lanes + lane] * lanes + lane]


@inlined
def mark_movable(move: Clusters, spins: Pointer, movable: Pointer, seed: int, tick: int) -> int:
    """Draw an involution, mark the nodes that differ from their image, and give its offset."""
    shared = first_lane(seeded(seed, one_lane(uint32(ALL_CHAINS)), tick, 0)[0] >> 1)
    image = int32(shared) % move.n_images * move.n_nodes
    for node in range(move.n_nodes):
        theirs = spins[move.sites[move.images[image + node]]]
        movable[node] = spins[move.sites[node]] ^ theirs ^ move.negated[image + node]
    return image


@inlined
def find_clusters(
    move: Clusters, spins: Pointer, parents: Pointer, movable: Pointer, image: int
) -> None:
    parents[0] = spread(int32(0), spins[UP])
    for node in range(1, move.n_nodes):
        label = spread(int32(node), spins[UP])
        for edge in range(move.edge_start[node], move.edge_start[node + 1]):
            bonded = spins[move.first_bond + edge] < 0
            if move.n_images:
                bonded = bonded & ((movable[node] & movable[move.lower[edge]]) < 0)
            label = _join(parents, node, label, move.lower[edge], bonded)
        if move.n_images and move.images[image + node] < node:
            label = _join(parents, node, label, move.images[image + node], movable[node] < 0)
        parents[node] = label


@inlined
def _join(parents: Pointer, node: int, label: Lanes, other: int, bonded: Lanes) -> Lanes:
    """The node's label once it is joined to the lower node `other` in the `bonded` lanes."""
    theirs = parents[other]
    clashes = mask_bits(bonded & (label != node) & (label != theirs))
    if clashes:
        parents[node] = label
        lanes, parent = lane_count(parents), scalars(parents)
        while clashes:
            lane = trailing_zeros(clashes)
            clashes &= clashes - 1
            first = _root(parent, parent[node * lanes + lane], lanes, lane)
            second = _root(parent, parent[other * lanes + lane], lanes, lane)
            parent[max(first, second) * lanes + lane] = min(first, second)
    return select(bonded & (theirs < label), theirs, label)


@inlined
def _root(parent: Pointer, node: int, lanes: int, lane: int) -> int:
    # Two steps without a test reach most roots, and spare a branch that is hard to predict.
    root = parent[parent[node * lanes + lane] * lanes + lane]
    while parent[root * lanes + lane] != root:
        above = parent[parent[root * lanes + lane] * lanes + lane]
        parent[root * lanes + lane] = above
        root = above
    parent[node * lanes + lane] = root
    return root


@inlined
def _choose_flips(n_nodes: int, flips: Pointer, generator: Generator) -> None:
    word = generator[0]
    for node in range(n_nodes):
        if node % 32 == 0:
            word, generator = next_word(generator)
        flips[node] = convert(word < 0, int8)
        word = word << 1


@inlined
def _choose_weighted_flips(
    n_nodes: int,
    parents: Pointer,
    totals: Pointer,
    scale: Lanes,
    flips: Pointer,
    generator: Generator,
) -> None:
    lanes, total, parent = lane_count(flips), scalars(totals), scalars(parents)
    for node in range(n_nodes - 1, 0, -1):
        # Every child of this node has handed its total up already.
        draw, generator = next_uniform(generator)
        flips[node] = convert(heat_bath_down(totals[node] * scale, draw), int8)
        for lane in range(lanes):
            total[parent[node * lanes + lane] * lanes + lane] += total[node * lanes + lane]
