"""The block of chains that a thread works on, and sums of terms over it."""

from __future__ import annotations

from typing import NamedTuple

from torchbm.kernels.numba_backend.linking import inlined
from torchbm.kernels.numba_backend.simd import Lanes, Pointer, convert, zero_of
from torchbm.kernels.terms import UP, Sums


class Block(NamedTuple):
    """A spin is 0 for up and -1 for down here, so that a product is an exclusive or."""

    seed: int
    chains: Pointer  # [blocks] vectors of chain numbers
    spins: Pointer  # [sites + bonds] vectors, after the always-up spin
    parents: Pointer  # [nodes] vectors: the forest of clusters
    totals: Pointer  # [nodes] vectors: fields summed over clusters
    flips: Pointer  # [nodes] vectors
    movable: Pointer  # [nodes] vectors
    noise: Pointer  # vectors of random bytes


class Table(NamedTuple):
    """Numbers [groups, size]: scalars if a block's chains share them, else vectors."""

    values: Pointer
    size: int
    blocks_per_group: int


@inlined
def table_offset(table: Table, block: int) -> int:
    return block // table.blocks_per_group * table.size


@inlined
def row_sum(sums: Sums, row: int, spins: Pointer, couplings: Pointer, offset: int) -> Lanes:
    total = zero_of(couplings, spins[UP])
    factor, stop = sums.start[row] + 0, sums.start[row + 1]
    while factor < stop:
        product = spins[sums.site[factor]]
        while sums.term[factor] < 0:
            factor += 1
            product = product ^ spins[sums.site[factor]]
        total = total + convert(product | 1, total) * couplings[offset + sums.term[factor]]
        factor += 1
    return total
