"""Updates of a dense model, whose sites go one at a time. Each program has one chain."""

import triton
import triton.language as tl

from torchbm.backends.triton.categorical import gumbel
from torchbm.backends.triton.local import updated
from torchbm.backends.triton.tiles import Array, Number, Several, column_of, kernel, word_at


@triton.jit
def _shared_sums(
    first: Array,
    end: Array,
    spins: Array,
    n_chains: Number,
    sums: Several,
    n_columns: Number,
    ORDER: tl.constexpr,
) -> tuple:
    """Each thread's share of a row, and of its terms' sizes: every so many from its `first` on."""
    site, term, table, step = sums
    total = tl.zeros(first.shape, table.dtype.element_ty)
    sizes, left = total, tl.max(end - first)
    while left > 0:
        live = first < end
        value = tl.load(table + tl.load(term + first, live, 0).to(tl.int64) * n_columns, live, 0)
        sizes += tl.abs(value)
        for factor in tl.static_range(ORDER):
            other = tl.load(site + first.to(tl.int64) * ORDER + factor, live, 0).to(tl.int64)
            value = tl.where(tl.load(spins + other * n_chains) < 0, -value, value)
        total += value
        first += step
        left -= step
    return total, sizes


@kernel
def dense_update(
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
    stop: Number,
    seed: Number,
    tick: Number,
    factor: Number,
    ORDER: tl.constexpr,
    COLUMNS: tl.constexpr,
    METROPOLIS: tl.constexpr,
    THREADS: tl.constexpr,
) -> None:
    """The rows in turn, with all threads on each sum."""
    chain, thread = tl.program_id(0), tl.arange(0, THREADS)
    sums = site, term, table + column_of(chain, n_chains, n_columns, n_rungs, COLUMNS), THREADS
    spins += chain
    row, number = stop * 0, tl.load(numbers + chain)
    while row < stop:
        first, end = tl.load(start + row) + thread, tl.load(start + row + 1)
        total, sizes = _shared_sums(first, end, spins, n_chains, sums, n_columns, ORDER)
        own = spins + tl.load(sites + row).to(tl.int64) * n_chains
        word = word_at(row, number, seed, tick)
        new = updated(
            tl.load(own), tl.sum(total) * factor, tl.sum(sizes) * factor, word, METROPOLIS
        )
        tl.debug_barrier()
        tl.store(own, new)
        tl.debug_barrier()
        row += 1


@kernel
def dense_values(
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
    numbers: Array,
    stop: Number,
    seed: Number,
    tick: Number,
    factor: Number,
    ORDER: tl.constexpr,
    COLUMNS: tl.constexpr,
    VALUES: tl.constexpr,
    THREADS: tl.constexpr,
) -> None:
    """The q-state sites in turn, with an equal share of the threads on each value's sum."""
    EACH: tl.constexpr = THREADS // VALUES
    chain, thread = tl.program_id(0), tl.arange(0, THREADS)
    sums = site, term, table + column_of(chain, n_chains, n_columns, n_rungs, COLUMNS), EACH
    spins += chain
    group, number = stop * 0, tl.load(numbers + chain)
    while group < stop:
        low, high = tl.load(groups + group), tl.load(groups + group + 1)
        row = low + thread // EACH
        first, end = tl.load(start + row, row < high, 0), tl.load(start + row + 1, row < high, 0)
        total, _ = _shared_sums(first + thread % EACH, end, spins, n_chains, sums, n_columns, ORDER)
        fields, rows = tl.sum(tl.reshape(total, (VALUES, EACH)), 1), low + tl.arange(0, VALUES)
        keys = 2 * factor * fields + gumbel(word_at(rows, number, seed, tick), fields)
        chosen = low + tl.argmax(tl.where(rows < high, keys, -float("inf")), 0)
        own = spins + tl.load(sites + rows, rows < high, 0).to(tl.int64) * n_chains
        tl.debug_barrier()
        tl.store(own, tl.where(rows == chosen, 1, -1).to(tl.int8), rows < high)
        tl.debug_barrier()
        group += 1
