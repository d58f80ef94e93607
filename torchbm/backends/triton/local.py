"""Single-spin updates, and random numbers for tensor code."""

import triton
import triton.language as tl

from torchbm.backends.triton.tiles import (
    Array,
    Number,
    below_sigmoid,
    column_of,
    kernel,
    of_chain,
    of_thread,
    row_sum,
    short_tile,
    signed,
    tile,
    uniform,
    wide,
    words_at,
)


@triton.jit
def _accepts(cost: Array, strength: Array, word: Array) -> Array:
    cap = tl.minimum(0.5 + strength, 0.97)  # `acceptance_cap`
    return uniform(word, cost) < cap * tl.exp(tl.minimum(-cost, 0.0))


@triton.jit
def updated(
    old: Array, field: Array, strength: Array, word: Array, METROPOLIS: tl.constexpr
) -> Array:
    if METROPOLIS:
        cost = 2 * signed(field, old.to(tl.int32))
        new = tl.where(_accepts(cost, strength, word), -old, old)
    else:
        new = tl.where(below_sigmoid(word, 2 * field), 1, -1).to(tl.int8)
    return new


@kernel
def local_update(
    spins: Array,
    start: Array,
    site: Array,
    term: Array,
    table: Array,
    n_chains: Number,
    n_columns: Number,
    n_rungs: Number,
    sites: Array,
    blocks: Array,
    numbers: Array,
    first: Number,
    stop: Number,
    seed: Number,
    tick: Number,
    factor: Number,
    METROPOLIS: tl.constexpr,
    SHAPE: tl.constexpr,
    COLUMNS: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """The colours `first:stop`. With more than one, each fits a tile, so one program has it all.

    A thread has four rows, for the four words of a draw. A colour never reads a spin that it
    writes.
    """
    place, chain = short_tile(n_chains, ROWS, LANES)
    reading = of_thread(
        spins, (start, site, term, table), chain, (n_chains, n_columns, n_rungs), COLUMNS
    )
    number, colour = of_chain(numbers, chain, n_chains), first + 0
    while colour < stop:
        if colour > first:
            tl.debug_barrier()  # this colour reads the last one's spins
        low, end = tl.load(blocks + colour).to(tl.int32), tl.load(blocks + colour + 1).to(tl.int32)
        words = words_at((low >> 2) + place, number, seed, tick)
        for k in tl.static_range(4):
            row = 4 * ((low >> 2) + place) + k
            live = (row >= low) & (row < end) & (chain < n_chains)
            field, strength = row_sum(row, live, reading, SHAPE)
            own = reading[0] + tl.load(sites + tl.where(live, row, 0)).to(tl.int64) * n_chains
            new = updated(tl.load(own), field * factor, strength * factor, words[k], METROPOLIS)
            tl.store(own, new, live)
        colour += 1


@kernel
def packed_update(
    spins: Array,
    start: Array,
    site: Array,
    term: Array,
    table: Array,
    n_chains: Number,
    n_columns: Number,
    n_rungs: Number,
    sites: Array,
    numbers: Array,
    first: Number,
    stop: Number,
    seed: Number,
    tick: Number,
    factor: Number,
    METROPOLIS: tl.constexpr,
    SHAPE: tl.constexpr,
    COLUMNS: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """`local_update` for one colour, the rows `first:stop`, if they have a `SHAPE`.

    Here `spins` are words of four chains. A thread has four rows of one word, so that each index
    and each load serves four spins. A spin's sign is its byte's top bit.
    """
    WIDTH: tl.constexpr = SHAPE >> 24
    n_words = n_chains >> 2
    quad, word = short_tile(n_words, ROWS, LANES)
    quad, inside, word = quad + (first >> 2), word < n_words, tl.minimum(word, n_words - 1)
    pitch, draws, tables = n_columns * COLUMNS + 1 - COLUMNS, (), ()
    for lane in tl.static_range(4):
        draws += (words_at(quad, tl.load(numbers + 4 * word + lane), seed, tick),)
        tables += (table + column_of(4 * word + lane, n_chains, n_columns, n_rungs, COLUMNS),)
    for k in tl.static_range(4):
        live = inside & (4 * quad + k >= first) & (4 * quad + k < stop)
        row = tl.where(live, 4 * quad + k, 0)
        own = spins + word + wide(tl.load(sites + row), n_words)
        mine, signs, product = tl.load(own), (), 0 * word
        for at in tl.static_range(WIDTH):
            product ^= tl.load(spins + word + wide(tl.load(site + wide(row, WIDTH) + at), n_words))
            signs += (product ^ mine if METROPOLIS else product,)
            if SHAPE >> at & 1:
                product = 0 * word
        changed = 0 * word
        for lane in tl.static_range(4):
            total = tl.zeros(word.shape, table.dtype.element_ty)
            strength = total
            for at in tl.static_range(WIDTH):
                if SHAPE >> at & 1:
                    coupling = tl.load(tables[lane] + wide(row * WIDTH, pitch) + at * pitch)
                    total += signed(coupling, signs[at] << 24 - 8 * lane)
                    strength += tl.abs(coupling)
            if METROPOLIS:
                flips = _accepts(2 * factor * total, factor * strength, draws[lane][k])
            else:
                flips = below_sigmoid(draws[lane][k], 2 * factor * total) == (
                    mine << 24 - 8 * lane < 0
                )
            changed |= tl.where(flips, 0xFE, 0) << 8 * lane
        tl.store(own, mine ^ changed, live)


@kernel
def kawasaki(
    spins: Array,
    start: Array,
    site: Array,
    term: Array,
    table: Array,
    n_chains: Number,
    n_columns: Number,
    n_rungs: Number,
    sites: Array,
    pairs: Array,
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
    """Exchange the `pairs` of rows in the colours `first:stop`, which are as in `local_update`."""
    place, chain = short_tile(n_chains, ROWS, LANES)
    reading = of_thread(
        spins, (start, site, term, table), chain, (n_chains, n_columns, n_rungs), COLUMNS
    )
    number, colour = of_chain(numbers, chain, n_chains), first + 0
    while colour < stop:
        low, end = tl.load(blocks + colour).to(tl.int32), tl.load(blocks + colour + 1).to(tl.int32)
        words = words_at((low >> 2) + place, number, seed, tick)
        for k in tl.static_range(4):
            pair = 4 * ((low >> 2) + place) + k
            live = (pair >= low) & (pair < end) & (chain < n_chains)
            one, two = tl.load(pairs + 2 * pair, live, 0), tl.load(pairs + 2 * pair + 1, live, 0)
            left = reading[0] + tl.load(sites + one).to(tl.int64) * n_chains
            right = reading[0] + tl.load(sites + two).to(tl.int64) * n_chains
            old, other = tl.load(left), tl.load(right)
            field, strength = row_sum(one, live, reading, SHAPE)
            # The second spin's field is taken with the first flipped, which only this thread reads.
            tl.store(left, other, live)
            after, more = row_sum(two, live, reading, SHAPE)
            cost = 2 * factor * tl.where(old < 0, after - field, field - after)
            trades = _accepts(cost, (strength + more) * factor, words[k])
            tl.store(left, tl.where(trades, other, old), live)
            tl.store(right, tl.where(trades, old, other), live)
        tl.debug_barrier()
        colour += 1


@kernel
def fill_uniform(
    values: Array,
    numbers: Array,
    stop: Number,
    n_chains: Number,
    seed: Number,
    tick: Number,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    quad, chain, inside = tile(0, tl.cdiv(stop, 4), n_chains, ROWS, LANES)
    words = words_at(quad, of_chain(numbers, chain, n_chains), seed, tick)
    for k in tl.static_range(4):
        value = (words[k].to(tl.float64) + 0.5) / 4294967296.0
        tl.store(values + (4 * quad + k) * n_chains + chain, value, inside & (4 * quad + k < stop))


@kernel
def draw_layer(
    fields: Array,
    spins: Array,
    numbers: Array,
    n_chains: Number,
    n_spins: Number,
    seed: Number,
    tick: Number,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Draw spins from a dense layer's fields. Here the arrays are [chain, unit]."""
    chain, quad, inside = tile(0, n_chains, tl.cdiv(n_spins, 4), ROWS, LANES)
    words = words_at(quad, of_chain(numbers, chain, n_chains), seed, tick)
    for k in tl.static_range(4):
        own, live = chain * n_spins + 4 * quad + k, inside & (4 * quad + k < n_spins)
        up = below_sigmoid(words[k], 2 * tl.load(fields + own, live, 0))
        tl.store(spins + own, tl.where(up, 1, -1), live)
