"""The heat-bath draw among the values of a q-state site."""

import triton
import triton.language as tl

from torchbm.backends.triton.tiles import (
    Array,
    Number,
    kernel,
    mirrored,
    of_chain,
    of_thread,
    row_sum,
    short_tile,
    uniform,
    words_at,
)


@triton.jit
def gumbel(word: Array, like: Array) -> Array:
    """-log(-log u). Rare winners have u near 1, so there a series keeps float32's precision."""
    rest = uniform(mirrored(word), like)
    series = rest * (1 + rest * (1 / 2 + rest * (1 / 3 + rest * (1 / 4 + rest / 5))))
    return -tl.log(tl.where(rest < 0.05, series, -tl.log(uniform(word, like))))


@kernel
def draw_values(
    spins: Array,
    start: Array,
    site: Array,
    term: Array,
    table: Array,
    n_chains: Number,
    n_columns: Number,
    n_rungs: Number,
    sites: Array,
    groups: Array,
    blocks: Array,
    numbers: Array,
    first: Number,
    stop: Number,
    seed: Number,
    tick: Number,
    factor: Number,
    SHAPE: tl.constexpr,
    COLUMNS: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Each site takes the value whose log weight is largest with Gumbel's noise.

    The colours `first:stop` are as in `local_update`.
    """
    place, chain = short_tile(n_chains, ROWS, LANES)
    reading = of_thread(
        spins, (start, site, term, table), chain, (n_chains, n_columns, n_rungs), COLUMNS
    )
    number, colour = of_chain(numbers, chain, n_chains), first + 0
    while colour < stop:
        group = tl.load(blocks + colour).to(tl.int32) + place
        inside = (group < tl.load(blocks + colour + 1)) & (chain < n_chains)
        low = tl.load(groups + group, inside, 0).to(tl.int32)
        high = tl.load(groups + group + 1, inside, 0).to(tl.int32)
        chosen, best = low, tl.zeros(low.shape, table.dtype.element_ty)
        quad, left = low >> 2, tl.max(high - (low >> 2) * 4)
        while left > 0:
            words = words_at(quad, number, seed, tick)
            for k in tl.static_range(4):
                row = 4 * quad + k
                live = (row >= low) & (row < high)
                field, _ = row_sum(row, live, reading, SHAPE)
                key = 2 * factor * field + gumbel(words[k], field)
                better = live & ((row == low) | (key > best))
                best, chosen = tl.where(better, key, best), tl.where(better, row, chosen)
            quad += 1
            left -= 4
        at, left = low, tl.max(high - low)
        while left > 0:
            own = reading[0] + tl.load(sites + at, at < high, 0).to(tl.int64) * n_chains
            tl.store(own, tl.where(chosen == at, 1, -1).to(tl.int8), at < high)
            at += 1
            left -= 1
        tl.debug_barrier()  # the next colour reads these spins
        colour += 1
