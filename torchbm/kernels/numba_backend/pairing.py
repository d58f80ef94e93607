"""Moves on pairs: two unlike spins of one chain, or the same spins of two replicas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import float32, int8, int32, int64, uint32

from torchbm.kernels.host_moves import Houdayer
from torchbm.kernels.moves import Kawasaki
from torchbm.kernels.numba_backend.block import row_sum, table_of
from torchbm.kernels.numba_backend.chance import below, boltzmann, key_of, next_uniform, seeded
from torchbm.kernels.numba_backend.lanes import carve, carved_bytes, lane_count, moved, scalars
from torchbm.kernels.numba_backend.layout import Layout
from torchbm.kernels.numba_backend.linking import Binding, Packed
from torchbm.kernels.numba_backend.simd import Pointer, convert, mask_bits, select
from torchbm.kernels.numba_backend.summing import Weighed, capped, weighed
from torchbm.kernels.stream import ALL_CHAINS


class Trades(NamedTuple):
    n_groups: int
    groups: Pointer
    sites: Pointer
    sums: Weighed


def bind_kawasaki(move: Kawasaki, table: np.ndarray, fixed: bool, layout: Layout) -> Binding:
    sums = weighed(move.fields, table, fixed, layout)[0]
    arguments = Packed(Trades(len(move.groups) - 1, move.groups, move.sites, sums))
    return Binding(trade_spins, arguments, carved_bytes(4 * len(move.sites)))


def trade_spins(arguments: Pointer, blocks: Pointer, index: int, tick: int) -> None:
    move, block = arguments[0], blocks[0]
    spins = block.spins
    generator = seeded(block.seed, block.chains[index], tick, 0)
    couplings = table_of(move.sums.couplings, index)
    strengths = table_of(move.sums.strengths, index)
    scale = table_of(move.sums.scales, index)[0] * block.factor[0]
    rows = carve(block.scratch, move.groups[move.n_groups], int32(0))[0]
    key = key_of(block.seed, uint32(ALL_CHAINS), tick)
    for group in range(move.n_groups):
        first, stop = move.groups[group], move.groups[group + 1]
        for row in range(first, stop):
            other = first + below(key, row, row - first + 1)
            rows[row] = rows[other]
            rows[other] = row
        for at in range(first, stop - 1, 2):
            one, two = rows[at] + 0, rows[at + 1] + 0
            old, other = spins[move.sites[one]], spins[move.sites[two]]
            draw, generator = next_uniform(generator)
            if not mask_bits((old ^ other) < 0):
                continue
            # The second spin's field is taken with the first one flipped, as they may share terms.
            total = convert(row_sum(move.sums.rows, one, spins, couplings), float32)
            spins[move.sites[one]] = other
            second = convert(row_sum(move.sums.rows, two, spins, couplings), float32)
            total = (total - second) * scale
            chance = capped(
                boltzmann(select(old < 0, 0 - total, total)), strengths[one] + strengths[two], scale
            )
            flips = (old ^ other) & convert(draw < chance, int8)
            spins[move.sites[one]], spins[move.sites[two]] = old ^ flips, other ^ flips


class Replicas(NamedTuple):
    n_spins: int
    n_chains: int
    n_rungs: int
    group_chains: int
    group_blocks: int
    sites: Pointer
    start: Pointer
    neighbours: Pointer


def bind_houdayer(move: Houdayer, layout: Layout) -> Binding:
    sizes = (
        len(move.sites),
        layout.n_chains,
        layout.n_rungs,
        layout.group_chains,
        layout.group_blocks,
    )
    arguments = Packed(Replicas(*sizes, move.sites, move.start, move.neighbours))
    return Binding(
        trade_cluster,
        arguments,
        carved_bytes(*(size * (len(move.sites) + 1) for size in (1, 4))),
        True,
    )


def trade_cluster(arguments: Pointer, blocks: Pointer, group: int, tick: int) -> None:
    move, lanes = arguments[0], lane_count(blocks[0].spins)
    differs, scratch = carve(blocks[0].scratch, move.n_spins, int8(0))
    found = carve(scratch, move.n_spins + 1, int32(0))[0]
    for slot in range(min(move.group_chains, move.n_chains - group * move.group_chains)):
        if slot // move.n_rungs % 2:
            continue
        partner, count = slot + move.n_rungs, int64(0)
        one = moved(scalars(blocks[slot // lanes].spins), slot % lanes)
        two = moved(scalars(blocks[partner // lanes].spins), partner % lanes)
        for spin in range(move.n_spins):
            place = move.sites[spin] * lanes
            differs[spin] = own = (one[place] ^ two[place]) & 1
            found[count], count = spin, count + own
        if not count:
            continue
        chain = scalars(blocks[0].chains)[group * move.group_blocks * lanes + slot]
        found[0] = found[below(key_of(blocks[0].seed, chain, tick), 0, count)]
        differs[found[0]], count = 0, 1
        while count:
            count -= 1
            spin = found[count] + 0
            one[move.sites[spin] * lanes] ^= -1
            two[move.sites[spin] * lanes] ^= -1
            at = move.start[spin] + 0
            while at < move.start[spin + 1]:
                other, at = move.neighbours[at], at + 1
                found[count], count, differs[other] = other, count + differs[other], 0
