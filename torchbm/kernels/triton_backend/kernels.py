"""Each program takes a tile of ROWS rows by LANES chains, from arrays laid out [row, chain].

A launch never reads a spin that it writes, so only the forest and the cluster totals are shared
between programs. The comments at the atomics say why any order gives the same result.
"""

from typing import TypeAlias

import triton
import triton.language as tl

Array: TypeAlias = tl.tensor
Number: TypeAlias = tl.tensor
_jit = triton.jit(
    do_not_specialize=["first", "stop", "n_chains", "n_columns", "seed", "tick", "n_nodes"]
)


@triton.jit
def _tile(
    first: Number, stop: Number, n_chains: Number, ROWS: tl.constexpr, LANES: tl.constexpr
) -> tuple:
    across = tl.cdiv(n_chains, LANES)
    program = tl.program_id(0).to(tl.int64)
    row = first + program // across * ROWS + tl.arange(0, ROWS)[:, None]
    chain = program % across * LANES + tl.arange(0, LANES)[None, :]
    row, chain = tl.broadcast(row, chain)
    return row, chain, (row < stop) & (chain < n_chains)


@triton.jit
def _word(
    index: Array, chain: Array, inside: Array, numbers: Array, seed: Number, tick: Number
) -> Array:
    """Word `index` of the chain's Philox stream, as `stream.words` numbers them."""
    now = tl.zeros_like(index) + tick
    number = tl.load(numbers + chain, inside, 0).to(tl.uint32)
    a, b, c, d = tl.philox(
        seed, (index >> 2).to(tl.uint32), number, now.to(tl.uint32), (now >> 32).to(tl.uint32)
    )
    return tl.where(
        (index & 2) == 0, tl.where((index & 1) == 0, a, b), tl.where((index & 1) == 0, c, d)
    )


@triton.jit
def _uniform(word: Array, like: Array) -> Array:
    return (word.to(like.dtype) + 0.5) * 2.3283064365386963e-10


@triton.jit
def _below_sigmoid(word: Array, x: Array) -> Array:
    """u < 1 / (1 + exp(-x)), decided on the side where float32 resolves rare events."""
    odds = tl.exp(-tl.abs(x))
    rare = _uniform(tl.where(x > 0, ~word, word), x) * (1 + odds) < odds
    return rare ^ (x > 0)


@triton.jit
def _row_sum(
    row: Array,
    chain: Array,
    inside: Array,
    spins: Array,
    start: Array,
    site: Array,
    term: Array,
    table: Array,
    n_chains: Number,
    n_columns: Number,
) -> Array:
    factor, end = tl.load(start + row, inside, 0), tl.load(start + row + 1, inside, 0)
    column = chain // (n_chains // n_columns)
    total = tl.zeros(row.shape, table.dtype.element_ty)
    product = total + 1
    left = tl.max(end - factor)
    while left > 0:
        live = factor < end
        spin = tl.load(spins + tl.load(site + factor, live, 0) * n_chains + chain, live, 1)
        closing = tl.load(term + factor, live, -1)
        product *= spin.to(total.dtype)
        total += product * tl.load(table + closing * n_columns + column, closing >= 0, 0)
        product = tl.where(closing >= 0, 1, product)
        factor += 1
        left -= 1
    return total


@_jit
def local_update(
    spins: Array,
    start: Array,
    site: Array,
    term: Array,
    table: Array,
    caps: Array,
    sites: Array,
    numbers: Array,
    first: Number,
    stop: Number,
    n_chains: Number,
    n_columns: Number,
    seed: Number,
    tick: Number,
    METROPOLIS: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """One colour of a local sweep, or one layer of block Gibbs."""
    row, chain, inside = _tile(first, stop, n_chains, ROWS, LANES)
    field = _row_sum(row, chain, inside, spins, start, site, term, table, n_chains, n_columns)
    word = _word(row, chain, inside, numbers, seed, tick)
    own = spins + tl.load(sites + row, inside, 0) * n_chains + chain
    if METROPOLIS:
        old = tl.load(own, inside, 1)
        cap = tl.load(caps + row * n_columns + chain // (n_chains // n_columns), inside, 0)
        chance = cap * tl.exp(tl.minimum(-2 * field * old.to(field.dtype), 0.0))
        new = tl.where(_uniform(word, field) < chance, -old, old)
    else:
        new = tl.where(_below_sigmoid(word, 2 * field), 1, -1).to(tl.int8)
    tl.store(own, new, inside)


@_jit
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
    node, chain, inside = _tile(0, stop, n_chains, ROWS, LANES)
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
        old = tl.atomic_min(column + high * n_chains, low.to(tl.int32), live, sem="relaxed").to(
            tl.int64
        )
        live = live & (old != high)
        first, second = tl.where(live, old, high), low


@_jit
def bond_and_join(
    spins: Array,
    start: Array,
    site: Array,
    term: Array,
    table: Array,
    parents: Array,
    movable: Array,
    lower: Array,
    upper: Array,
    numbers: Array,
    stop: Number,
    n_nodes: Number,
    n_chains: Number,
    n_columns: Number,
    seed: Number,
    tick: Number,
    EXCHANGE: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    edge, chain, inside = _tile(0, stop, n_chains, ROWS, LANES)
    strength = _row_sum(edge, chain, inside, spins, start, site, term, table, n_chains, n_columns)
    draw = _uniform(_word(n_nodes + edge, chain, inside, numbers, seed, tick), strength)
    bonded = inside & (strength > 0) & (draw > tl.exp(-2 * tl.abs(strength)))
    first, second = tl.load(lower + edge, inside, 0), tl.load(upper + edge, inside, 0)
    if EXCHANGE:
        bonded &= tl.load(movable + first * n_chains + chain, inside, 0) != 0
        bonded &= tl.load(movable + second * n_chains + chain, inside, 0) != 0
    _join(parents + chain, first, second, bonded, n_chains)


@_jit
def tie_to_images(
    parents: Array,
    movable: Array,
    image: Array,
    stop: Number,
    n_chains: Number,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    node, chain, inside = _tile(0, stop, n_chains, ROWS, LANES)
    tied = tl.load(movable + node * n_chains + chain, inside, 0) != 0
    _join(parents + chain, node, tl.load(image + node, inside, 0), tied, n_chains)


@_jit
def label_and_sum(
    spins: Array,
    start: Array,
    site: Array,
    term: Array,
    table: Array,
    parents: Array,
    labels: Array,
    totals: Array,
    stop: Number,
    n_chains: Number,
    n_columns: Number,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """The joining launches are over, so the roots no longer change."""
    node, chain, inside = _tile(0, stop, n_chains, ROWS, LANES)
    root = _root(parents + chain, node, inside, n_chains)
    tl.store(labels + node * n_chains + chain, root.to(tl.int32), inside)
    field = _row_sum(node, chain, inside, spins, start, site, term, table, n_chains, n_columns)
    # Safe in any order: totals are read only by the next launch, and the order of a float64 sum
    # moves a probability by about 1e-16, against draws that are 2e-10 apart.
    tl.atomic_add(
        totals + root * n_chains + chain, field.to(tl.float64), inside & (field != 0), sem="relaxed"
    )


@_jit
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
    """Every node works out its root's toss for itself, from the root's own random word."""
    node, chain, inside = _tile(0, stop, n_chains, ROWS, LANES)
    root = tl.load(labels + node * n_chains + chain, inside, 0).to(tl.int64)
    total = tl.load(totals + root * n_chains + chain, inside, 0).to(tl.float32)
    flips = _below_sigmoid(_word(root, chain, inside, numbers, seed, tick), -2 * total)
    flips &= (root > 0) & (tl.load(movable + node * n_chains + chain, inside, 0) != 0)
    own = spins + tl.load(sites + node, inside, 0) * n_chains + chain
    tl.store(own, -tl.load(own, flips, 1), flips)
