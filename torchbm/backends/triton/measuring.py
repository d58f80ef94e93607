"""Measuring in two launches, and the choice of swaps in one. Sums do not depend on the order."""

import triton
import triton.language as tl

from torchbm.backends.triton.tiles import (
    Array,
    Number,
    kernel,
    of_chain,
    of_thread,
    row_sum,
    tile,
    word_at,
)


@kernel
def add_sums(
    spins: Array,
    start: Array,
    site: Array,
    term: Array,
    table: Array,
    n_chains: Number,
    n_columns: Number,
    n_rungs: Number,
    sums: Array,
    unit: Array,
    stop: Number,
    n_spins: Number,
    SHAPE: tl.constexpr,
    COLUMNS: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Add the terms, in whole `unit`s, and the spins to `sums` [2, chains]."""
    row, chain, _ = tile(0, stop, n_chains, ROWS, LANES)
    reading = of_thread(
        spins, (start, site, term, table), chain, (n_chains, n_columns, n_rungs), COLUMNS
    )
    across = tl.cdiv(n_chains, LANES)
    done, step = tl.program_id(0) // across * ROWS, tl.num_programs(0) // across * ROWS
    terms, total = tl.zeros(row.shape, tl.float64), tl.zeros(row.shape, tl.int32)
    while done < tl.maximum(stop, n_spins):
        terms += tl.where(row < stop, row_sum(row, row < stop, reading, SHAPE)[0], 0)
        total += tl.load(reading[0] + row * n_chains, row < n_spins, 0).to(tl.int32)
        row += step
        done += step
    # Safe in any order: these are whole numbers, and only the next launch reads them.
    whole = tl.floor(terms / tl.load(unit) + 0.5).to(tl.int64)
    tl.atomic_add(sums + chain, whole, chain < n_chains, sem="relaxed")
    tl.atomic_add(sums + n_chains + chain, total.to(tl.int64), chain < n_chains, sem="relaxed")


@kernel
def finish_sums(
    spins: Array,
    sums: Array,
    next_sums: Array,
    unit: Array,
    constant: Array,
    found: Array,
    energy: Array,
    total_spin: Array,
    lowest_before: Array,
    lowest_after: Array,
    lowest_spins: Array,
    n_spins: Number,
    n_chains: Number,
    stride: Number,
    LOWEST: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Keep the lowest states. The first row's threads store the results, and clear `next_sums`."""
    row, chain, inside = tile(0, n_spins, n_chains, ROWS, LANES)
    value = tl.load(constant) - of_chain(sums, chain, n_chains).to(tl.float64) * tl.load(unit)
    total = of_chain(sums + n_chains, chain, n_chains).to(tl.float64)
    writes = inside & (row == 0)
    tl.store(found + chain, value, writes)
    tl.store(energy + chain // stride, value, writes & (chain % stride == 0))
    tl.store(total_spin + chain // stride, total, writes & (chain % stride == 0))
    tl.store(next_sums + chain, 0, writes)
    tl.store(next_sums + n_chains + chain, 0, writes)
    if LOWEST:
        before = of_chain(lowest_before, chain, n_chains)
        tl.store(lowest_after + chain, tl.minimum(before, value), writes)
        across = tl.cdiv(n_chains, LANES)
        done, step = tl.program_id(0) // across * ROWS, tl.num_programs(0) // across * ROWS
        while done < n_spins:
            lower = (row < n_spins) & (chain < n_chains) & (value < before)
            own = row * n_chains + chain
            tl.store(lowest_spins + own, tl.load(spins + own, lower, 1), lower)
            row += step
            done += step


@triton.jit
def _rises(
    replica: Array,
    live: Array,
    energy: Array,
    gaps: Array,
    numbers: Array,
    n_rungs: Number,
    parity: Number,
    seed: Number,
    tick: Number,
) -> Array:
    """Whether `replica` swaps with the next hotter one."""
    rung = replica % n_rungs
    due = live & (rung < n_rungs - 1) & (rung % 2 == parity)
    rise = tl.load(energy + replica + 1, due, 0) - tl.load(energy + replica, due, 0)
    word = word_at(0 * replica, tl.load(numbers + replica, due, 0), seed, tick)
    chance = tl.exp(tl.minimum(-tl.load(gaps + rung, due, 0) * rise, 0.0))
    return due & ((word.to(tl.float64) + 0.5) / 4294967296.0 < chance)


@kernel
def choose_swaps(
    sources: Array,
    energy: Array,
    gaps: Array,
    numbers: Array,
    headings_before: Array,
    headings_after: Array,
    swaps: Array,
    round_trips: Array,
    energy_sums: Array,
    n_chains: Number,
    n_rungs: Number,
    parity: Number,
    seed: Number,
    tick: Number,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """`Swapper.sources`. Each replica writes only its own entries, and reads none that change."""
    _, chain, live = tile(0, 1, n_chains, ROWS, LANES)
    ladder, rung = chain // n_rungs, chain % n_rungs
    up = _rises(chain, live, energy, gaps, numbers, n_rungs, parity, seed, tick)
    down = _rises(chain - 1, live & (rung > 0), energy, gaps, numbers, n_rungs, parity, seed, tick)
    source = chain + up.to(tl.int64) - down.to(tl.int64)
    tl.store(sources + chain, source, live)
    tl.store(swaps + chain - ladder, tl.load(swaps + chain - ladder, up, 0) + 1, up)
    own = tl.load(energy_sums + chain, live, 0) + tl.load(energy + chain, live, 0)
    tl.store(energy_sums + chain, own, live)
    heading = tl.load(headings_before + source, live, 0)  # 1 is WARMING, and 2 COOLING
    back = live & (rung == 0) & (heading == 2)
    tl.store(round_trips + ladder, tl.load(round_trips + ladder, back, 0) + 1, back)
    heading = tl.where(rung == 0, 1, heading)
    tl.store(
        headings_after + chain, tl.where((rung == n_rungs - 1) & (heading == 1), 2, heading), live
    )
