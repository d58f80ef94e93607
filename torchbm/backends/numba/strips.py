"""Large lattices, one chain at a time, with sites as lanes.

The spins are stored colour by colour. On a lattice, consecutive sites of a colour then have
consecutive neighbours, so that a strip of them takes one load for each factor of its terms.
Levels and random bytes are as in `counting`.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import int8, int64, uint32
from numba.cpython.unsafe.numbers import trailing_zeros

from torchbm.backends.numba.counting import split_chances
from torchbm.backends.numba.lanes import (
    STRIP,
    allocate,
    allocated_bytes,
    as_strip,
    count_bits,
    load_strip,
    look_up,
    moved,
    scalars,
    store_strip,
)
from torchbm.backends.numba.levels import LEVELS, Levels, levels_of, probabilities
from torchbm.backends.numba.linking import Binding, Packed, Vectors, inlined, vectors
from torchbm.backends.numba.rng import key_of, mixed, next_word, purposes, seeded
from torchbm.backends.numba.simd import (
    Lanes,
    Pointer,
    convert,
    equal,
    mask_bits,
    spread,
)
from torchbm.backends.numba.summing import HEAT_BATH, METROPOLIS
from torchbm.base.arrays import ranges, starts
from torchbm.engine.contract import EnergyFunction
from torchbm.engine.moves import Local
from torchbm.engine.sums import Sums

FEWEST_SITES = 2**15  # below, chains as lanes stay in the cache, and are as fast in batches
PADDING = 2 * STRIP  # always-up spins after the last site
_LEAST_FILLED = 0.4  # the share of the lanes that must hold a site
_FIRST, _COUNT, _KIND, _LENGTH, _BASE, _HEADER = range(6)  # the words that begin a strip
_ROWS = 2**15  # at a time, which bounds the memory for setting up


class Strips(NamedTuple):
    """Each strip is a run of rows that differ only in their sites, which count up, and signs."""

    headers: np.ndarray  # [strips, 4]: the first row, how many, their kind, and their factors
    places: np.ndarray  # of each factor of each strip's first row
    closes: np.ndarray  # whether that factor completes a product
    bases: np.ndarray  # [strips, STRIP]
    steps: np.ndarray  # [products, STRIP]


def _strips(levels: Levels, first_row: int, first_kind: int, place: np.ndarray) -> Strips:
    """Of rows that do not affect each other. `place` [sites + 1] is where each is stored."""
    sums, lengths = levels.sums, np.diff(levels.sums.start)
    places, closes = place[sums.site], sums.term >= 0
    row = np.repeat(np.arange(sums.n_rows), lengths)
    before = np.maximum(np.arange(len(row)) - lengths[row], 0)
    follows = (places - places[before] == (sums.site >= 0)) & (closes == closes[before])
    begins = np.bincount(row, ~follows, sums.n_rows) > 0
    begins |= (np.diff(lengths, prepend=-1) != 0) | (np.diff(levels.kind, prepend=-1) != 0)
    runs = np.diff(np.flatnonzero(begins), append=sums.n_rows)
    first = np.flatnonzero(ranges(0 * runs, runs) % STRIP == 0)
    counts, own = np.diff(first, append=sums.n_rows), ranges(sums.start[first], lengths[first])
    strip = np.repeat(np.arange(len(first)), lengths[first])[closes[own]]
    lanes = np.minimum(np.arange(STRIP), counts[:, None] - 1)
    steps = levels.step[own[closes[own], None] + (lanes * lengths[first, None])[strip]]
    return Strips(
        np.column_stack(
            [first_row + first, counts, first_kind + levels.kind[first], lengths[first]]
        ),
        places[own],
        closes[own],
        levels.base[first[:, None] + lanes],
        steps,
    )


def _joined(parts: list[Strips]) -> tuple[int, np.ndarray, Vectors]:
    """How many strips, their words, and the distinct vectors of bases and steps.

    After its header, a strip has each factor's place and its vector of steps, or -1.
    """
    headers, places, closes, bases, steps = map(np.concatenate, zip(*parts, strict=True))
    distinct, which = np.unique(
        np.vstack([bases, steps]).view(f"V{STRIP}")[:, 0], return_inverse=True
    )
    table = vectors((len(distinct), STRIP), np.int8)
    table.array[:] = distinct[:, None].view(np.int8)
    first = starts(_HEADER + 2 * headers[:, _LENGTH])
    words = np.full(first[-1] + _HEADER, -1, np.int32)
    words[first[:-1, None] + np.arange(_HEADER)] = np.column_stack([headers, which[: len(bases)]])
    factors = ranges(first[:-1] + _HEADER, 2 * headers[:, _LENGTH])[::2]
    words[factors], words[factors[closes] + 1] = places, which[len(bases) :]
    return len(headers), words, table


@inlined
def _level(spins: Pointer, header: Pointer, steps: Pointer, start: Lanes) -> tuple[Lanes, Pointer]:
    """A strip's levels, with `start` in every product, and the next strip."""
    level, product, words = steps[header[_BASE]], start, moved(header, _HEADER)
    for _ in range(header[_LENGTH]):
        product = product ^ load_strip(spins, words[0])
        if words[1] >= 0:
            level, product = level + (product & steps[words[1]]), start
        words = moved(words, 2)
    return level, words


class Sweep(NamedTuple):
    n_strips: int
    words: Pointer
    steps: Pointer
    flips: int
    high: Pointer  # [kinds] vectors of LEVELS
    low: Pointer  # [kinds, LEVELS]
    purposes: Pointer
    leading: Pointer  # a strip of -1, and then one of 0


def bind_strips(move: Local, table: np.ndarray) -> tuple[Binding, np.ndarray] | None:
    """The kernel, and the place [sites + 1] of each site and of the always-up spin.

    None unless the model is large and regular, with few levels, and the same for all chains.
    """
    if len(move.sites) < FEWEST_SITES or table.shape[1] > 1:
        return None
    place = np.full(move.n_sites + 1, -1, np.int32)
    place[move.sites] = np.arange(len(move.sites))
    place[place < 0] = np.arange(len(move.sites), move.n_sites + 1)
    place[-1] += STRIP
    parts, totals, n_kinds = [], [], 0
    for first, stop in pairwise(np.union1d(move.blocks, np.arange(0, len(move.sites), _ROWS))):
        sums = move.fields.rows(first, stop)
        # With a table of its own terms alone, a part takes time in proportion to its size.
        closes = sums.term >= 0
        own = sums._replace(term=np.where(closes, np.cumsum(closes, dtype=np.int32) - 1, -1))
        if not closes.any() or (levels := levels_of(own, table[sums.term[closes]])) is None:
            return None
        parts.append(_strips(levels, first, n_kinds, place))
        totals.append(levels.totals)
        n_kinds += levels.totals.shape[1]
        if stop > _ROWS / 2 and stop < _LEAST_FILLED * STRIP * sum(len(p.headers) for p in parts):
            return None
    rule = METROPOLIS if move.metropolis else HEAT_BATH
    first_bits, low = split_chances(probabilities(rule, np.concatenate(totals, axis=1)))
    high = vectors((n_kinds, LEVELS), np.int8)
    high.array[:] = first_bits[0]
    leading = np.repeat(np.array([-1, 0], np.int8), STRIP)
    arguments = Sweep(*_joined(parts), move.metropolis, high, low, purposes(STRIP // 4), leading)
    return Binding(sweep, Packed(arguments), allocated_bytes(STRIP)), place


def sweep(arguments: Pointer, blocks: Pointer, index: int, tick: int) -> None:
    move, block = arguments[0], blocks[0]
    spins, chain = scalars(block.spins), uint32(scalars(block.chains)[index])
    like, key = move.purposes[0], key_of(block.seed, chain, tick)
    generator = seeded(block.seed, spread(chain, like), tick, like + 2)
    levels = allocate(block.scratch, 1, move.steps[0])[0]
    words = move.words
    for _ in range(move.n_strips):
        first, kind = words[_FIRST], words[_KIND]
        old, filled = load_strip(spins, first), load_strip(move.leading, STRIP - words[_COUNT])
        start = old & -move.flips
        level, words = _level(spins, words, move.steps, start)
        word, generator = next_word(generator)
        draw, high = as_strip(word), look_up(move.high[kind], level)
        store_strip(spins, first, old ^ (old ^ start ^ convert(draw < high, int8)) & filled)
        ties = mask_bits((convert(equal(draw, high), int8) & filled) < 0)
        while ties:
            lane, ties, levels[0] = int64(trailing_zeros(ties)), ties & ties - 1, level
            low = move.low[kind * LEVELS + scalars(levels)[lane]]
            spins[first + lane] ^= -int8(mixed(key, first + lane) >> 33 & 0x7FFFFFFF < low)


class Energy(NamedTuple):
    """Each term is a row, whose level is 1 where it is broken."""

    n_strips: int
    words: Pointer
    steps: Pointer
    sizes: Pointer  # [kinds + 1]: the |couplings|, and then the constant
    n_kinds: int


def bind_strip_energy(function: EnergyFunction, place: np.ndarray) -> Binding:
    terms, couplings = function.terms, function.couplings.cpu().double().numpy()
    parts, sizes = [], list[float]()
    for first in range(0, len(terms), _ROWS):
        stop = min(first + _ROWS, len(terms))
        for chosen, sites in terms.part(first, stop).by_order():
            own, places = couplings[first + chosen], place[sites]
            distinct, kind = np.unique(np.abs(own), return_inverse=True)
            # Terms of one shape follow each other.
            rank = np.lexsort((places[:, 0], *np.diff(places, axis=1).T, kind))
            closing, step = np.full(sites.shape, -1), np.zeros(sites.shape, np.int8)
            closing[:, -1], step[:, -1] = 0, np.where(own[rank] < 0, -1, 1)
            sums = Sums(
                starts(np.full(len(own), sites.shape[1])), sites[rank].ravel(), closing.ravel()
            )
            base = (own[rank] < 0).astype(np.int8)
            levels = Levels(sums, step.ravel(), base, base, kind[rank], distinct)
            parts.append(_strips(levels, 0, len(sizes), place))
            sizes += distinct.tolist()
    return Binding(
        energy, Packed(Energy(*_joined(parts), np.array([*sizes, function.constant]), len(sizes)))
    )


def energy(arguments: Pointer, blocks: Pointer, _: int, __: int) -> None:
    own, block = arguments[0], blocks[0]
    spins, words = scalars(block.spins), own.words
    total, count = own.sizes[own.n_kinds], 0
    for _strip in range(own.n_strips):
        filled, kind = words[_COUNT], words[_KIND]
        level, words = _level(spins, words, own.steps, spread(int8(0), own.steps[0]))
        count += filled - 2 * count_bits(mask_bits(level > 0) & (1 << filled) - 1)
        if words[_KIND] != kind:
            total, count = total - count * own.sizes[kind], 0
    scalars(block.energy)[0] = total
