"""Rows whose sum takes few values: count their terms in bytes, and look the probability up.

This covers any row of at most four terms, and longer ones with few different |couplings|, as on
most lattices. One random byte settles 255 of 256 decisions, and a further word the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import int8
from numba.cpython.unsafe.numbers import trailing_zeros

from torchbm.kernels.numba_backend.block import Block
from torchbm.kernels.numba_backend.chance import next_word, seeded
from torchbm.kernels.numba_backend.linking import inlined, vectors
from torchbm.kernels.numba_backend.simd import (
    Lanes,
    Pointer,
    bits_mask,
    convert,
    equal,
    look_up,
    mask_bits,
    one_lane,
    scalars,
    spread,
)
from torchbm.kernels.terms import UP, Sums, starts

LEVELS = 16  # the most values of a row: one byte shuffle looks them all up
NOISE_ROWS = 64
_FIRST_TIE = 2  # Philox counters below this seed the generators


class Counted(NamedTuple):
    """Row r is at level `base[r]` plus the `step` of each product that is -1."""

    n_rows: int
    flips: int  # whether the event flips the target, whose spin then multiplies the sum
    targets: Pointer
    start: Pointer
    site: Pointer
    step: Pointer  # 0 until a product is complete
    base: Pointer
    n_levels: Pointer
    kind: Pointer  # the row's table
    high: Pointer  # [kinds] vectors: the first 8 bits of each level's probability, less 128
    low: Pointer  # [kinds, LEVELS]: the next 31 bits


def tabulate(
    sums: Sums,
    couplings: np.ndarray,
    targets: np.ndarray,
    flips: bool,
    probability: Callable[[np.ndarray], np.ndarray],
) -> Counted | None:
    """None if some row has too many values. `probability` maps sums [kinds, LEVELS]."""
    sums = sums.without(couplings == 0)
    if np.diff(sums.start).max(initial=0) > 8 * LEVELS:
        return None
    last, row = sums.entries()
    values = couplings[sums.term[last]]
    # A level is a number with one digit for each size of coupling: how many terms are negative.
    sizes, size = np.unique(np.abs(values), return_inverse=True)
    keys, digit, counts = np.unique(
        row * len(sizes) + size, return_inverse=True, return_counts=True
    )
    digit_row, digit_size = np.divmod(keys, max(1, len(sizes)))
    place = np.arange(len(keys)) - starts(np.bincount(digit_row, minlength=sums.n_rows))[digit_row]
    if place.max(initial=0) >= 4:
        return None
    radix, size_at = np.ones((sums.n_rows, 4), np.int64), np.zeros((sums.n_rows, 4), np.int64)
    radix[digit_row, place], size_at[digit_row, place] = counts + 1, digit_size
    reach = radix.cumprod(axis=1)
    if reach.max(initial=1) > LEVELS:
        return None
    worth = reach // radix
    step = np.zeros(len(sums.site), np.int8)
    step[last] = np.sign(values) * worth[row, place[digit]]
    base = np.bincount(row, np.maximum(0, -step[last]), sums.n_rows).astype(np.int8)

    kind = np.zeros(sums.n_rows, np.int64)
    for column in (size_at * (LEVELS + 1) + radix).T[: place.max(initial=0) + 1]:
        kind = np.unique(kind * (column.max(initial=0) + 1) + column, return_inverse=True)[1]
    example = np.unique(kind, return_index=True)[1]
    radices = radix[example, :, None]
    negative = np.arange(LEVELS) // worth[example, :, None] % radices
    totals = (np.append(sizes, 0)[size_at[example], None] * (radices - 1 - 2 * negative)).sum(
        axis=1
    )
    scaled = np.minimum(np.rint(probability(totals) * 2.0**39), 2**39 - 1).astype(np.int64)
    high = vectors((len(example), LEVELS), np.int8)
    high.array[:] = (scaled >> 31) - 128
    levels, low = reach[:, -1].astype(np.int8), (scaled % 2**31).astype(np.int32)
    return Counted(
        sums.n_rows,
        flips,
        targets,
        sums.start,
        sums.site,
        step,
        base,
        levels,
        kind.astype(np.int32),
        high,
        low,
    )


def counted(arguments: Pointer, blocks: Pointer, index: int, tick: int) -> None:
    """Write each row's event to its target, as 0 or -1."""
    rows, block = arguments[0], blocks[0]
    spins, generator = block.spins, seeded(block.seed, block.chains[index], tick, 0)
    for first in range(0, rows.n_rows, NOISE_ROWS):
        stop = min(first + NOISE_ROWS, rows.n_rows)
        for at in range(0, stop - first, 4):
            word, generator = next_word(generator)
            for byte in range(4):
                block.noise[at + byte] = convert(word >> (8 * byte), int8)
        factor = rows.start[first] + 0
        for row in range(first, stop):
            level, end = spread(rows.base[row], spins[UP]), rows.start[row + 1]
            while factor < end:
                product = spins[rows.site[factor]]
                while rows.step[factor] == 0:
                    factor += 1
                    product = product ^ spins[rows.site[factor]]
                level = level + (product & rows.step[factor])
                factor += 1
            old = spins[rows.targets[row] if rows.flips else UP]
            level = (level ^ old) + (old & rows.n_levels[row])  # a spin of -1 reverses the levels
            draw, high = block.noise[row - first], look_up(rows.high[rows.kind[row]], level)
            happens = draw < high
            ties = mask_bits(equal(draw, high))
            if ties:
                happens = happens | bits_mask(
                    _break_ties(rows, block, row, level, ties, index, tick), draw
                )
            spins[rows.targets[row]] = old ^ convert(happens, int8)


@inlined
def _break_ties(
    rows: Counted, block: Block, row: int, level: Lanes, ties: int, index: int, tick: int
) -> int:
    """Straight from Philox, so that one chain's tie does not move another chain's generator."""
    won = 0
    block.flips[0] = level
    while ties:
        lane = trailing_zeros(ties)
        ties &= ties - 1
        word = seeded(block.seed, one_lane(block.chains[index], lane), tick, _FIRST_TIE + row)[0]
        low = rows.low[rows.kind[row] * LEVELS + scalars(block.flips)[lane]]
        won |= mask_bits((word >> 1) < low) << lane
    return won
