"""Metropolis and heat-bath sweeps."""

from __future__ import annotations

from typing import NamedTuple

from numba import float32, int8

from torchbm.kernels.numba_backend.block import Table, row_sum, table_offset
from torchbm.kernels.numba_backend.chance import boltzmann, falls_against, next_uniform, seeded
from torchbm.kernels.numba_backend.simd import Pointer, convert, select
from torchbm.kernels.terms import Sums


class LocalArguments(NamedTuple):
    n_rows: int
    sites: Pointer
    fields: Sums
    couplings: Table
    caps: Table


def heat_bath(arguments: Pointer, blocks: Pointer, index: int, tick: int) -> None:
    move, block = arguments[0], blocks[0]
    generator = seeded(block.seed, block.chains[index], tick)
    offset = table_offset(move.couplings, index)
    for row in range(move.n_rows):
        field = row_sum(move.fields, row, block.spins, move.couplings.values, offset)
        draw, generator = next_uniform(generator)
        block.spins[move.sites[row]] = convert(falls_against(field, draw), int8)


def metropolis(arguments: Pointer, blocks: Pointer, index: int, tick: int) -> None:
    move, block = arguments[0], blocks[0]
    generator = seeded(block.seed, block.chains[index], tick)
    offset, cap_offset = table_offset(move.couplings, index), table_offset(move.caps, index)
    for row in range(move.n_rows):
        field = row_sum(move.fields, row, block.spins, move.couplings.values, offset)
        field = convert(field, float32)
        draw, generator = next_uniform(generator)
        old = block.spins[move.sites[row]]
        chance = boltzmann(select(old < 0, field * -1, field)) * move.caps.values[cap_offset + row]
        block.spins[move.sites[row]] = old ^ convert(draw < chance, int8)
