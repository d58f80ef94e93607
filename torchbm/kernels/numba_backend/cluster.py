"""Labels and flips for a block of chains, given its bonds.

Nodes are visited in order, and all lanes at once inherit the label of a bonded lower neighbour.
Only where two different labels meet does a lane fall back on scalar union-find. A parent is
never above its child, so one ascending pass carries each root's decision to its whole cluster.
"""

from __future__ import annotations

from typing import NamedTuple

from numba import float64, int8, int32, uint32
from numba.cpython.unsafe.numbers import trailing_zeros

from torchbm.kernels.numba_backend.block import Block, Table, row_sum, table_offset
from torchbm.kernels.numba_backend.chance import (
    Generator,
    falls_against,
    next_uniform,
    next_word,
    seeded,
)
from torchbm.kernels.numba_backend.linking import inlined
from torchbm.kernels.numba_backend.simd import (
    Lanes,
    Pointer,
    convert,
    lane_count,
    mask_bits,
    reinterpret,
    scalars,
    select,
    spread,
)
from torchbm.kernels.stream import ALL_CHAINS
from torchbm.kernels.terms import UP, Sums


class ClusterArguments(NamedTuple):
    n_nodes: int
    n_images: int
    first_bond: int
    sites: Pointer
    edge_start: Pointer
    lower: Pointer
    fields: Sums
    images: Pointer
    negated: Pointer  # 0 or -1
    couplings: Table


def cluster(arguments: Pointer, blocks: Pointer, index: int, tick: int) -> None:
    move, block = arguments[0], blocks[0]
    spins, parents, movable = block.spins, block.parents, block.movable
    generator = seeded(block.seed, block.chains[index], tick, 1)
    offset = table_offset(move.couplings, index)
    image = _mark_movable(move, block, tick) if move.n_images else 0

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

    if move.fields.start[move.n_nodes]:
        _toss_weighted(move, block, offset, generator)
    else:
        _toss_fair(move.n_nodes, block.flips, generator)
    block.flips[0] = spins[UP]
    lanes, flips, parent = lane_count(spins), scalars(block.flips), scalars(parents)
    for node in range(move.n_nodes):
        for lane in range(lanes):
            flips[node * lanes + lane] = flips[parent[node * lanes + lane] * lanes + lane]
    for node in range(1, move.n_nodes):
        flip = block.flips[node] & movable[node] if move.n_images else block.flips[node]
        spins[move.sites[node]] = spins[move.sites[node]] ^ flip


@inlined
def _mark_movable(move: ClusterArguments, block: Block, tick: int) -> int:
    """Draw an involution, mark the nodes that differ from their image, and give its offset."""
    shared = seeded(block.seed, spread(uint32(ALL_CHAINS), block.spins[UP]), tick, 0)[0]
    block.parents[0] = reinterpret(shared >> 1, int32)
    image = scalars(block.parents)[0] % move.n_images * move.n_nodes
    for node in range(move.n_nodes):
        theirs = block.spins[move.sites[move.images[image + node]]]
        block.movable[node] = block.spins[move.sites[node]] ^ theirs ^ move.negated[image + node]
    return image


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
def _toss_fair(n_nodes: int, flips: Pointer, generator: Generator) -> None:
    word = generator[0]
    for node in range(n_nodes):
        if node % 32 == 0:
            word, generator = next_word(generator)
        flips[node] = convert(word < 0, int8)
        word = word << 1


@inlined
def _toss_weighted(move: ClusterArguments, block: Block, offset: int, generator: Generator) -> None:
    lanes, totals, parent = lane_count(block.spins), scalars(block.totals), scalars(block.parents)
    for node in range(move.n_nodes):
        field = row_sum(move.fields, node, block.spins, move.couplings.values, offset)
        block.totals[node] = convert(field, float64)
    for node in range(move.n_nodes - 1, 0, -1):
        # Every child of this node has handed its total up already.
        draw, generator = next_uniform(generator)
        block.flips[node] = convert(falls_against(block.totals[node], draw), int8)
        for lane in range(lanes):
            totals[parent[node * lanes + lane] * lanes + lane] += totals[node * lanes + lane]
