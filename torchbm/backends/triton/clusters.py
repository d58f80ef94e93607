"""Cluster moves. Only the forest and the cluster totals are shared between programs.

The comments at the atomics say why any order gives the same result.
"""

import triton
import triton.language as tl

from torchbm.backends.triton.tiles import (
    Array,
    Number,
    below_sigmoid,
    kernel,
    of_chain,
    of_thread,
    row_sum,
    tile,
    uniform,
    word_at,
    words_at,
)


@kernel
def reset_clusters(
    spins: Array,
    parents: Array,
    totals: Array,
    movable: Array,
    sites: Array,
    image: Array,
    negated: Array,
    stop: Number,
    n_chains: Number,
    EXCHANGE: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    node, chain, inside = tile(0, stop, n_chains, ROWS, LANES)
    own, free = node * n_chains + chain, node > 0
    if EXCHANGE:
        mine = tl.load(spins + tl.load(sites + node, inside, 0) * n_chains + chain, inside, 1)
        other = tl.load(sites + tl.load(image + node, inside, 0), inside, 0)
        theirs = tl.load(spins + other * n_chains + chain, inside, 1)
        free = (mine != theirs) ^ (tl.load(negated + node, inside, 0) != 0)
    tl.store(parents + own, node.to(tl.int32), inside)
    tl.store(totals + own, 0.0, inside)
    tl.store(movable + own, free.to(tl.int8), inside)


@triton.jit
def _root(column: Array, node: Array, live: Array, n_chains: Number) -> Array:
    """Follow parents down from `node`, where `column` points at node 0 of each chain."""
    while tl.max(live.to(tl.int32)) > 0:
        parent = tl.load(column + node * n_chains, live, 0, volatile=True).to(tl.int64)
        live = live & (parent != node)
        above = tl.load(column + parent * n_chains, live, 0, volatile=True)
        # Safe in any order: `above` is in the node's cluster and below it, and a minimum keeps
        # parents falling, so no cycle can form. A link that this replaces was put there by a
        # program that goes on to join its two ends through lower nodes, so nothing is cut off.
        tl.atomic_min(column + node * n_chains, above, live & (above != parent), sem="relaxed")
        node = tl.where(live, above.to(tl.int64), node)
    return node


@triton.jit
def _join(column: Array, first: Array, second: Array, live: Array, n_chains: Number) -> None:
    while tl.max(live.to(tl.int32)) > 0:
        first, second = _root(column, first, live, n_chains), _root(column, second, live, n_chains)
        high, low = tl.maximum(first, second), tl.minimum(first, second)
        live = live & (high != low)
        # Safe in any order: if `high` was still a root, the trees are now one. If not, it hung
        # on `old`, and one of the links to `old` and `low` is lost; joining those two, which are
        # both lower, restores it. So the loop ends, and every root is its cluster's lowest node.
        old = tl.atomic_min(column + high * n_chains, low.to(tl.int32), live, sem="relaxed")
        old = old.to(tl.int64)
        live = live & (old != high)
        first, second = tl.where(live, old, high), low


@kernel
def bond_and_join(
    spins: Array,
    start: Array,
    site: Array,
    term: Array,
    table: Array,
    n_chains: Number,
    n_columns: Number,
    n_rungs: Number,
    parents: Array,
    movable: Array,
    lower: Array,
    upper: Array,
    numbers: Array,
    stop: Number,
    offset: Number,
    factor: Number,
    seed: Number,
    tick: Number,
    EXCHANGE: tl.constexpr,
    SHAPE: tl.constexpr,
    COLUMNS: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """A thread has four edges, for the four words of a draw. Edge 0 has the word `offset`."""
    quad, chain, _ = tile(offset >> 2, stop, n_chains, ROWS, LANES)
    reading = of_thread(
        spins, (start, site, term, table), chain, (n_chains, n_columns, n_rungs), COLUMNS
    )
    words = words_at(quad, of_chain(numbers, chain, n_chains), seed, tick)
    for k in tl.static_range(4):
        edge = 4 * quad + k - offset
        live = (edge >= 0) & (edge < stop) & (chain < n_chains)
        strength = factor * row_sum(edge, live, reading, SHAPE)[0]
        bonded = (
            live & (strength > 0) & (uniform(words[k], strength) > tl.exp(-2 * tl.abs(strength)))
        )
        first, second = tl.load(lower + edge, live, 0), tl.load(upper + edge, live, 0)
        if EXCHANGE:
            bonded &= tl.load(movable + first * n_chains + chain, live, 0) != 0
            bonded &= tl.load(movable + second * n_chains + chain, live, 0) != 0
        _join(parents + chain, first, second, bonded, n_chains)


@kernel
def tie_to_images(
    parents: Array,
    movable: Array,
    image: Array,
    stop: Number,
    n_chains: Number,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    node, chain, inside = tile(0, stop, n_chains, ROWS, LANES)
    tied = tl.load(movable + node * n_chains + chain, inside, 0) != 0
    _join(parents + chain, node, tl.load(image + node, inside, 0), tied, n_chains)


@kernel
def label_and_sum(
    spins: Array,
    start: Array,
    site: Array,
    term: Array,
    table: Array,
    n_chains: Number,
    n_columns: Number,
    n_rungs: Number,
    parents: Array,
    labels: Array,
    totals: Array,
    stop: Number,
    factor: Number,
    SHAPE: tl.constexpr,
    COLUMNS: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Write each node's root, and add its field to the root's total. No join runs meanwhile."""
    node, chain, inside = tile(0, stop, n_chains, ROWS, LANES)
    reading = of_thread(
        spins, (start, site, term, table), chain, (n_chains, n_columns, n_rungs), COLUMNS
    )
    field = factor * row_sum(node, inside, reading, SHAPE)[0]
    root = _root(parents + chain, node, inside, n_chains)
    tl.store(labels + node * n_chains + chain, root.to(tl.int32), inside)
    # Safe in any order: totals are read only by the next launch, and the order of a float64 sum
    # moves a probability by about 1e-16, against draws that are 2e-10 apart.
    tl.atomic_add(
        totals + root * n_chains + chain, field.to(tl.float64), inside & (field != 0), sem="relaxed"
    )


@kernel
def flip_clusters(
    spins: Array,
    labels: Array,
    totals: Array,
    movable: Array,
    sites: Array,
    numbers: Array,
    stop: Number,
    n_chains: Number,
    seed: Number,
    tick: Number,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Flip each node with its root, whose random word every node draws again for itself."""
    node, chain, inside = tile(0, stop, n_chains, ROWS, LANES)
    root = tl.load(labels + node * n_chains + chain, inside, 0).to(tl.int64)
    total = tl.load(totals + root * n_chains + chain, inside, 0).to(tl.float32)
    flips = below_sigmoid(word_at(root, of_chain(numbers, chain, n_chains), seed, tick), -2 * total)
    flips &= (root > 0) & (tl.load(movable + node * n_chains + chain, inside, 0) != 0)
    own = spins + tl.load(sites + node, inside, 0) * n_chains + chain
    tl.store(own, -tl.load(own, flips, 1), flips)


@kernel
def flip_largest(
    spins: Array,
    labels: Array,
    movable: Array,
    sites: Array,
    largest: Array,
    sums: Array,
    unit: Array,
    kept: Array,
    numbers: Array,
    stop: Number,
    n_chains: Number,
    rank: Number,
    factor: Number,
    seed: Number,
    tick: Number,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Accept or undo the flip of the cluster `largest[rank]`, and flip the next.

    `sums[rank]` has the remainder in `unit`s since that flip, and `kept[rank]` had it before. Every
    program makes the same decision for a chain, and those with node 0 write it for the next launch.
    """
    node, chain, inside = tile(0, stop, n_chains, ROWS, LANES)
    live, own = chain < n_chains, rank * n_chains + chain
    new, old = tl.load(sums + 2 * rank * n_chains + chain, live, 0), tl.load(kept + own, live, 0)
    gain = ((new - old).to(tl.float64) * tl.load(unit)).to(tl.float32) * factor
    word = word_at(rank + 0 * chain, of_chain(numbers, chain, n_chains), seed, tick)
    taken = below_sigmoid(word, gain) | (rank == 0)
    tl.store(kept + own + n_chains, tl.where(taken, new, old), inside & (node == 0))
    label = tl.load(labels + node * n_chains + chain, inside, 0)
    flips = (label == tl.load(largest + own, live, -1)) & (taken == 0)
    flips |= label == tl.load(largest + own + n_chains, live, -1)
    flips &= tl.load(movable + node * n_chains + chain, inside, 0) != 0
    at = spins + tl.load(sites + node, inside, 0) * n_chains + chain
    tl.store(at, -tl.load(at, flips, 1), flips)
