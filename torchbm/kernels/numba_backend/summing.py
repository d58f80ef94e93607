"""Rows with any couplings, shared or not: add them up in floating point, and exponentiate."""

from __future__ import annotations

from typing import NamedTuple

from numba import float32, int8

from torchbm.kernels.numba_backend.block import Table, row_sum, table_offset
from torchbm.kernels.numba_backend.chance import boltzmann, falls_against, next_uniform, seeded
from torchbm.kernels.numba_backend.simd import Pointer, convert
from torchbm.kernels.terms import Sums

HEAT_BATH, METROPOLIS, BOND = range(3)


class Summed(NamedTuple):
    n_rows: int
    rule: int
    targets: Pointer
    sums: Sums
    couplings: Table
    caps: Table


def summed(arguments: Pointer, blocks: Pointer, index: int, tick: int) -> None:
    """Write each row's new spin or bond to its target, as 0 or -1."""
    rows, block = arguments[0], blocks[0]
    generator = seeded(block.seed, block.chains[index], tick, 0)
    offset, cap_offset = table_offset(rows.couplings, index), table_offset(rows.caps, index)
    for row in range(rows.n_rows):
        total = convert(
            row_sum(rows.sums, row, block.spins, rows.couplings.values, offset), float32
        )
        draw, generator = next_uniform(generator)
        if rows.rule == METROPOLIS:
            old = block.spins[rows.targets[row]]
            chance = boltzmann(total * convert(old | 1, total)) * rows.caps.values[cap_offset + row]
            new = old ^ convert(draw < chance, int8)
        elif rows.rule == HEAT_BATH:
            new = convert(falls_against(total, draw), int8)
        else:
            new = convert((draw > boltzmann(total)) & (total > 0), int8)
        block.spins[rows.targets[row]] = new
