"""Dense pairwise models: keep each spin's field, with sites as lanes, and pay only for flips.

The fields are whole numbers, so they depend on the spins alone, and not on the way there. Whatever
else has changed the spins since the last call is caught up with as flips.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import float32, int8, int64, uint32
from numba.cpython.unsafe.numbers import trailing_zeros

from torchbm.backends.numba.block import Table, table_of
from torchbm.backends.numba.lanes import PART, allocate, allocated_bytes, lane_count, moved, scalars
from torchbm.backends.numba.layout import Layout
from torchbm.backends.numba.linking import Binding, Packed, inlined, vectors
from torchbm.backends.numba.rng import half_log, next_uniform, next_word, purposes, seeded
from torchbm.backends.numba.simd import Lanes, Pointer, convert, mask_bits, select, spread
from torchbm.backends.numba.summing import METROPOLIS, capped, unit_of, whole_couplings
from torchbm.engine.contract import EnergyFunction
from torchbm.engine.moves import Local
from torchbm.models.terms import UP

LEAST_DEGREE, _MOST_SITES = 128, 2**13


class Matrix(NamedTuple):
    """Its sites are counted as in `sites`, and the first `n_rows` have fields."""

    n_rows: int
    n_sites: int
    n_vectors: int  # in a row
    sites: Pointer
    doubled: Pointer  # [sites, n_vectors]: what the fields lose when a site turns down
    all_up: Pointer  # [n_vectors]: the fields with every spin up
    used: Pointer  # [blocks]: the lanes that hold a chain


class _Kept(NamedTuple):
    known: Pointer  # [sites] vectors over chains: the spins that the rest is for
    spins: Pointer  # [lanes, sites]: the same, with each chain's together
    changes: Pointer  # [lanes, n_vectors]: of the fields, from `all_up`
    energies: Pointer  # [lanes]: half the change of the energy


def _is_dense(n_sites: int, n_entries: int) -> bool:
    return n_sites <= _MOST_SITES and n_entries >= n_sites * max(LEAST_DEGREE, n_sites / 3)


def _matrix(
    sites: np.ndarray,
    n_rows: int,
    row: np.ndarray,
    site: np.ndarray,
    values: np.ndarray,
    layout: Layout,
) -> tuple[Matrix, int]:
    """From each product's `row`, other `site` or `UP`, and value; and the bytes that it keeps."""
    place = np.append(np.argsort(sites), len(sites))
    width = -(-len(sites) // PART)
    doubled = vectors((len(sites) + 1, width, PART), values.dtype)
    all_up = vectors((width, PART), values.dtype)
    np.add.at(doubled.array.reshape(len(place), -1), (place[site], row), 2 * values)
    np.add.at(all_up.array.ravel(), row, values)
    sizes = (size * width * PART * layout.lanes for size in (1, 1, values.itemsize, 8))
    return Matrix(n_rows, len(sites), width, sites, doubled, all_up, layout.used), allocated_bytes(
        *sizes
    )


@inlined
def _caught_up(matrix: Matrix, spins: Pointer, memory: Pointer, index: int) -> _Kept:
    lanes = lane_count(spins)
    known, memory = allocate(memory, matrix.n_sites, spins[UP])
    own, memory = allocate(memory, lanes * matrix.n_vectors, spread(int8(0), matrix.all_up[0]))
    changes, memory = allocate(memory, lanes * matrix.n_vectors, matrix.all_up[0])
    kept = _Kept(known, own, changes, allocate(memory, lanes, int64(0))[0])
    used = (2 << matrix.used[index] - 1) - 1
    for at in range(matrix.n_sites):
        changed = mask_bits((spins[matrix.sites[at]] ^ known[at]) < 0) & used
        while changed:
            _flip(matrix, kept, at, int64(trailing_zeros(changed)))
            changed &= changed - 1
    return kept


@inlined
def _flip(matrix: Matrix, kept: _Kept, at: int, lane: int) -> None:
    width = matrix.n_vectors
    changes, row = moved(kept.changes, lane * width), moved(matrix.doubled, at * width)
    down = scalars(kept.spins)[lane * width * PART + at]
    field = int64(scalars(matrix.all_up)[at]) + int64(scalars(changes)[at])
    kept.energies[lane] += -field if down else field
    scalars(kept.spins)[lane * width * PART + at] = ~down
    scalars(kept.known)[at * lane_count(kept.known) + lane] = ~down
    for vector in range(width):  # with no branch on `down`, which could not be predicted
        changes[vector] = changes[vector] + ((row[vector] ^ ~down) - ~down)


class Sweep(NamedTuple):
    rule: int
    matrix: Matrix
    strengths: Pointer  # [n_vectors]
    scales: Table
    purposes: Pointer


def bind_dense(move: Local, rule: int, table: np.ndarray, layout: Layout) -> Binding | None:
    """None unless the move is dense and pairwise, with couplings that differ by scale alone."""
    sums = move.fields
    if not _is_dense(move.n_sites, len(sums.site)) or (sums.term < 0).any():
        return None
    values, dtype, units, scales, strengths = whole_couplings(sums, table, True)
    if values.shape[1] > 1:
        return None
    if dtype is np.float64:
        dtype, units = np.int64, strengths.max(0) / 2**60
        values, strengths = np.rint(values / units), strengths / units
    sites = np.concatenate([move.sites, np.setdiff1d(np.arange(move.n_sites), move.sites)])
    whole = values[:, 0].astype(np.promote_types(dtype, np.int16))
    matrix, kept = _matrix(sites, sums.n_rows, sums.entries()[1], sums.site, whole, layout)
    padded = vectors((matrix.n_vectors, PART), np.float32)
    padded.array.ravel()[: sums.n_rows] = strengths[:, 0]
    by_lane = layout.table((scales * units)[None], np.float32, as_vectors=True)
    return Binding(sweep, Packed(Sweep(rule, matrix, padded, by_lane, purposes(PART))), kept=kept)


def sweep(arguments: Pointer, blocks: Pointer, index: int, tick: int) -> None:
    """A spin flips if its product with its field is under a random limit.

    A vector of sites is tested at once, and again after each flip among them.
    """
    move, block = arguments[0], blocks[0]
    matrix, lanes = move.matrix, lane_count(block.spins)
    kept, like = _caught_up(matrix, block.spins, block.kept, index), move.purposes[0]
    for lane in range(matrix.used[index]):
        chain = spread(uint32(scalars(block.chains)[index * lanes + lane]), like)
        generator = seeded(block.seed, chain, tick, like)
        scale = float32(scalars(table_of(move.scales, index))[lane] * block.factor[0])
        first = lane * matrix.n_vectors
        for vector in range((matrix.n_rows + PART - 1) // PART):
            draw, generator = next_uniform(generator)
            todo = (1 << min(PART, matrix.n_rows - vector * PART)) - 1
            if move.rule == METROPOLIS:
                limit = half_log(
                    capped(spread(float32(1), like), move.strengths[vector], scale) / draw
                )
                todo &= mask_bits(limit > 0)
            else:
                word, generator = next_word(generator)
                limit = _logistic(draw, word)
            signed = select(kept.spins[first + vector] < 0, -scale, scale)
            while True:
                field = convert(matrix.all_up[vector] + kept.changes[first + vector], float32)
                flips = mask_bits(field * signed < limit) & todo
                if not flips:
                    break
                todo &= flips ^ -flips  # the sites after the first that flips
                at = vector * PART + int64(trailing_zeros(flips))
                _flip(matrix, kept, at, lane)
                scalars(block.spins)[matrix.sites[at] * lanes + lane] ^= -1


@inlined
def _logistic(draw: Lanes, word: Lanes) -> Lanes:
    """x with P(x > y) = 1 / (1 + exp(2 y)). Small draws make both tails."""
    size = half_log((2 - draw) / draw)
    return select(word < 0, size, 0 - size)


class Energy(NamedTuple):
    matrix: Matrix
    line: Pointer  # the energy with every spin up, and twice the unit


def bind_dense_energy(function: EnergyFunction, layout: Layout) -> Binding | None:
    terms, couplings = function.terms, function.couplings.cpu().double().numpy()
    if (
        not _is_dense(terms.n_spins, len(terms.sites))
        or terms.orders.max() > 2
        or couplings.ndim > 1
    ):
        return None
    sizes = np.bincount(terms.sites, np.abs(couplings)[terms.term_of])
    narrow = sizes.max() < 2**14 * (unit := unit_of(couplings))
    unit = unit if narrow else (sizes.sum() or 1.0) / 2**60
    whole = np.rint(couplings / unit).astype(np.int16 if narrow else np.int64)
    ends = np.add.reduceat(terms.sites, terms.start[:-1]) - (terms.orders == 1)
    others = ends[terms.term_of] - terms.sites  # `UP` for a field
    sites = np.arange(terms.n_spins)
    matrix, kept = _matrix(sites, len(sites), terms.sites, others, whole[terms.term_of], layout)
    line = np.array([function.constant - unit * whole.sum(dtype=np.int64), 2 * unit])
    return Binding(energy, Packed(Energy(matrix, line)), kept=kept)


def energy(arguments: Pointer, blocks: Pointer, index: int, _: int) -> None:
    own, block = arguments[0], blocks[0]
    kept = _caught_up(own.matrix, block.spins, block.kept_for_energy, index)
    for lane in range(lane_count(block.spins)):
        scalars(block.energy)[lane] = own.line[0] + own.line[1] * kept.energies[lane]
