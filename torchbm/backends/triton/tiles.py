"""What all kernels share: a tile of ROWS rows by LANES chains, random words, and sums of terms.

Arrays are laid out [row, chain]. A tile is flat, with one entry for each thread. So all its tensors
have one layout, and no load passes through shared memory.
"""

from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

Array: TypeAlias = tl.tensor
Number: TypeAlias = tl.tensor
Several: TypeAlias = tl.tuple
_COUNTS = (
    "first stop n_chains n_columns n_rungs n_nodes n_spins seed tick offset stride parity rank"
)
kernel = triton.jit(do_not_specialize=_COUNTS.split())
WARP = 32


def is_interpreted(like: Tensor) -> bool:
    """The interpreter pays for each program, so it gets few, large ones."""
    return like.device.type == "cpu"


def tile_of(spins: Tensor, n_rows: int, warps: int = 4) -> tuple[int, int]:
    """ROWS and LANES."""
    lanes = triton.next_power_of_2(spins.shape[1])
    if is_interpreted(spins):
        lanes = min(4096, lanes)
        return min(2**16 // lanes, triton.next_power_of_2(n_rows)), lanes
    lanes = min(2 * WARP, warps * WARP, lanes)
    return warps * WARP // lanes, lanes


def launch(
    kernel: Any,
    n_rows: int,
    spins: Tensor,
    *arguments: Any,
    most_tiles: int = 2**31,
    warps: int = 4,
    **flags: Any,
) -> None:
    """Cover `n_rows` of every chain in `spins` [sites, chains], with `most_tiles` down the rows.

    A kernel that loops until all its threads are done takes one of the `warps`, which needs no
    barrier to find that out.
    """
    if n_rows:
        rows, lanes = tile_of(spins, n_rows, warps)
        down = min(most_tiles, triton.cdiv(n_rows, rows))
        across = triton.cdiv(spins.shape[1], lanes)
        constants = {**flags, "ROWS": rows, "LANES": lanes, "num_warps": warps}
        start(kernel, down * across, spins, arguments, constants)


def start(kernel: Any, programs: int, like: Tensor, arguments: Any, constants: Any) -> None:
    with torch.cuda.device_of(like):
        kernel[programs,](*arguments, **constants)


def quads(first: int, stop: int) -> int:
    """How many aligned groups of four have the indices `first:stop`. Each is one Philox draw."""
    return triton.cdiv(stop, 4) - first // 4 if stop > first else 0


@triton.jit
def short_tile(n_chains: Number, ROWS: tl.constexpr, LANES: tl.constexpr) -> tuple:
    """Each thread's row from 0, and its chain, in 32 bits."""
    program, place = tl.program_id(0), tl.arange(0, ROWS * LANES)
    down, across = program, program * 0
    if n_chains > LANES:  # most runs are spared the division
        down, across = program // tl.cdiv(n_chains, LANES), program % tl.cdiv(n_chains, LANES)
    return down * ROWS + place // LANES, across * LANES + place % LANES


@triton.jit
def tile(
    first: Number, stop: Number, n_chains: Number, ROWS: tl.constexpr, LANES: tl.constexpr
) -> tuple:
    """Each thread's row in 64 bits, its chain, and whether those exist."""
    row, chain = short_tile(n_chains, ROWS, LANES)
    row = first + row.to(tl.int64)
    return row, chain, (row < stop) & (chain < n_chains)


@triton.jit
def words_at(quad: Array, number: Array, seed: Number, tick: Number) -> tuple:
    """The four words from `4 * quad` on, in the Philox stream of the chain `number`."""
    # As `tl.philox`, but a wide product gives both its halves in one instruction.
    zero, now, key = (0 * quad + 0 * number).to(tl.uint32), tick.to(tl.int64), seed.to(tl.int64)
    a, b = zero + quad.to(tl.uint32), zero + number.to(tl.uint32)
    c, d = zero + now.to(tl.uint32), zero + (now >> 32).to(tl.uint32)
    for step in tl.static_range(10):
        low = (key + step * 0x9E3779B9).to(tl.uint32)
        high = ((key >> 32) + step * 0xBB67AE85).to(tl.uint32)
        first, second = a.to(tl.uint64) * 0xD2511F53, c.to(tl.uint64) * 0xCD9E8D57
        a, c = (second >> 32).to(tl.uint32) ^ b ^ low, (first >> 32).to(tl.uint32) ^ d ^ high
        b, d = second.to(tl.uint32), first.to(tl.uint32)
    return a, b, c, d


@triton.jit
def wide(index: Array, pitch: Number) -> Array:
    """Their product in 64 bits. Neither is negative, which makes it one instruction."""
    return index.to(tl.uint32).to(tl.int64) * (0 * index + pitch).to(tl.uint32).to(tl.int64)


@triton.jit
def word_at(index: Array, number: Array, seed: Number, tick: Number) -> Array:
    """Word `index` alone, as `stream.words` counts them, where a thread has no use for four."""
    a, b, c, d = words_at(index >> 2, number, seed, tick)
    return tl.where(
        (index & 2) == 0, tl.where((index & 1) == 0, a, b), tl.where((index & 1) == 0, c, d)
    )


@triton.jit
def of_chain(values: Array, chain: Array, n_chains: Number) -> Array:
    return tl.load(values + chain, chain < n_chains, 0)


@triton.jit
def uniform(word: Array, like: Array) -> Array:
    return word.to(like.dtype) * 2.3283064365386963e-10 + 1.1641532182693481e-10


@triton.jit
def mirrored(word: Array) -> Array:
    """The word whose `uniform` is 1 less this one's."""
    return word ^ 0xFFFFFFFF  # before 3.9, Triton's interpreter has no ~ for unsigned words


@triton.jit
def below_sigmoid(word: Array, x: Array) -> Array:
    """u < 1 / (1 + exp(-x)), decided on the side where float32 resolves rare events."""
    odds = tl.exp(-tl.abs(x))
    rare = uniform(tl.where(x > 0, mirrored(word), word), x) * (1 + odds) < odds
    return rare ^ (x > 0)


@triton.jit
def column_of(
    chain: Array, n_chains: Number, n_columns: Number, n_rungs: Number, COLUMNS: tl.constexpr
) -> Array:
    """As `columns_of`. Without `COLUMNS`, there is only one."""
    column = 0 * chain
    if COLUMNS:
        column = (
            chain // n_rungs // (n_chains // n_columns) * n_rungs + chain % n_rungs
        ) % n_columns
    return column


@triton.jit
def of_thread(
    spins: Array, sums: Several, chain: Array, sizes: Several, COLUMNS: tl.constexpr
) -> tuple:
    """What `row_sum` reads, with the spins and the table at each thread's chain or the last one."""
    n_chains, n_columns, n_rungs = sizes
    chain = tl.minimum(chain, n_chains - 1)
    table = sums[3] + column_of(chain, n_chains, n_columns, n_rungs, COLUMNS)
    pitch = n_columns * COLUMNS + 1 - COLUMNS  # with one column, a constant for the compiler
    return spins + chain, sums[0], sums[1], sums[2], table, n_chains, pitch


@triton.jit
def row_sum(row: Array, live: Array, reading: Several, SHAPE: tl.constexpr) -> tuple:
    """The sum, and the sum of its terms' sizes. Where not `live`, they mean nothing.

    A `SHAPE` is that of all rows, as `rows.Uploaded` has it. The loop is then unrolled.
    """
    spins, start, site, term, table, n_chains, n_columns = reading
    total = tl.zeros(row.shape, table.dtype.element_ty)
    strength = total
    if SHAPE:
        WIDTH: tl.constexpr = SHAPE >> 24
        row = tl.where(live, row, 0)
        site += row.to(tl.int64) * WIDTH
        table += (row * WIDTH).to(tl.int64) * n_columns
        sign = tl.zeros(row.shape, tl.int32)
        for factor in tl.static_range(WIDTH):
            sign ^= tl.load(spins + wide(tl.load(site + factor), n_chains)).to(tl.int32)
            if SHAPE >> factor & 1:
                coupling = tl.load(table + factor * n_columns)
                total += signed(coupling, sign)
                strength += tl.abs(coupling)
                sign = tl.zeros(row.shape, tl.int32)
    else:
        at, end = tl.load(start + row, live, 0), tl.load(start + row + 1, live, 0)
        sign, left = tl.zeros(row.shape, tl.int32), tl.max(end - at)
        while left > 0:
            reads = at < end
            sign ^= tl.load(spins + wide(tl.load(site + at, reads, 0), n_chains)).to(tl.int32)
            closing = tl.load(term + at, reads, -1)
            coupling = tl.load(table + closing.to(tl.int64) * n_columns, closing >= 0, 0)
            total += signed(coupling, sign)
            strength += tl.abs(coupling)
            sign = tl.where(closing >= 0, 0, sign)
            at += 1
            left -= 1
    return total, strength


@triton.jit
def signed(value: Array, sign: Array) -> Array:
    """`value`, negated where the int32 `sign` is negative. In float32 that is one instruction."""
    if value.dtype == tl.float32:
        bits = value.to(tl.int32, bitcast=True) ^ (sign & -0x80000000)
        result = bits.to(tl.float32, bitcast=True)
    else:
        result = tl.where(sign < 0, -value, value)
    return result
