"""Sums of terms over a block of chains: the energy, and sums of spins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import float64, int8, int64

from torchbm.backends.numba.block import Table, table_of
from torchbm.backends.numba.lanes import (
    STRIP,
    count_bits,
    lane_count,
    load_strip,
    moved,
    pitch_of,
    pitched,
    scalars,
)
from torchbm.backends.numba.layout import Layout
from torchbm.backends.numba.linking import inlined
from torchbm.backends.numba.simd import (
    Lanes,
    Pointer,
    bits_mask,
    convert,
    mask_bits,
    select,
    spread,
)
from torchbm.base.arrays import ranges
from torchbm.engine.contract import EnergyFunction
from torchbm.models.terms import UP, Terms

_LONGEST_RUN = 127  # an int8 lane counts this far


class Runs(NamedTuple):
    """An energy's terms in runs of one order and coupling, so that measuring is mostly counting."""

    n_runs: int
    constant: Pointer
    length: Pointer
    order: Pointer
    couplings: Table
    sites: Pointer  # times the pitch of the lanes


def runs_of(function: EnergyFunction, layout: Layout) -> Runs:
    table = function.table.cpu().double().numpy()
    table = table.repeat(layout.n_rungs if table.shape[1] > 1 else 1, axis=1)
    return runs_by_column(function.terms, table, function.constant, layout)


def runs_by_column(terms: Terms, table: np.ndarray, constant: float, layout: Layout) -> Runs:
    """For a `table` with a column for each rung."""
    chosen = np.lexsort((table[:, 0], terms.orders))
    orders, table = terms.orders[chosen], table[chosen]
    begins = np.arange(len(chosen)) % _LONGEST_RUN == 0
    begins[1:] |= (orders[1:] != orders[:-1]) | (table[1:] != table[:-1]).any(axis=1)
    first = np.flatnonzero(begins)
    sites = terms.sites[ranges(terms.start[chosen], orders)]
    return Runs(
        len(first),
        np.array([float(constant)]),
        np.diff(first, append=len(chosen)),
        orders[first],
        layout.table(table[first], float),
        (sites * pitch_of(layout.lanes)).astype(np.int32),
    )


def measure(arguments: Pointer, blocks: Pointer, index: int, _: int) -> None:
    blocks[0].energy[0] = energy_of(arguments[0], blocks[0].spins, index)


@inlined
def energy_of(runs: Runs, spins: Pointer, block: int) -> Lanes:
    total = spread(0.0, spins[UP])
    sites = runs.sites
    couplings = table_of(runs.couplings, block)
    for run in range(runs.n_runs):
        length, order, coupling = runs.length[run], runs.order[run], couplings[run]
        if length == 1:
            total = total + select(_product(spins, sites, order) < 0, 0 - coupling, coupling)
        else:
            count = spread(int8(0), total)
            # Each usual order has a loop of its own, in which it is a constant.
            one, two, three, four = int64(1), int64(2), int64(3), int64(4)
            for term in range(length if order == one else 0):
                count = count + _product(spins, moved(sites, term), one)
            for term in range(length if order == two else 0):
                count = count + _product(spins, moved(sites, 2 * term), two)
            for term in range(length if order == three else 0):
                count = count + _product(spins, moved(sites, 3 * term), three)
            for term in range(length if order == four else 0):
                count = count + _product(spins, moved(sites, 4 * term), four)
            for term in range(0 if order <= four else length):
                count = count + _product(spins, moved(sites, order * term), order)
            total = total + convert(count + count + length, float64) * coupling
        sites = moved(sites, order * length)
    return runs.constant[0] - total


@inlined
def _product(spins: Pointer, sites: Pointer, order: int) -> Lanes:
    product, factor = pitched(spins, sites[0])[0], 1
    while factor < order:
        product = product ^ pitched(spins, sites[factor])[0]
        factor = factor + 1
    return product


class Spins(NamedTuple):
    n_spins: int


def keep_lowest(arguments: Pointer, blocks: Pointer, offset: int, lanes: int) -> None:
    """Copy the spins of the `lanes`, given as bits, to the block at `offset`."""
    spins, lowest = blocks[0].spins, blocks[offset].spins
    improved = bits_mask(lanes, spins[UP])
    for site in range(arguments[0].n_spins):
        lowest[site] = select(improved, spins[site], lowest[site])


def sum_spins(arguments: Pointer, blocks: Pointer, _: int, __: int) -> None:
    n_spins, spins = arguments[0].n_spins, blocks[0].spins
    total, done = spread(float64(n_spins), spins[UP]), 0
    while lane_count(spins) == 1 and done + STRIP <= n_spins:
        total = total - 2.0 * count_bits(mask_bits(load_strip(scalars(spins), done) < 0))
        done += STRIP
    for first in range(done, n_spins, _LONGEST_RUN):
        count = spread(int8(0), total)
        for site in range(first, min(first + _LONGEST_RUN, n_spins)):
            count = count + spins[site]
        total = total + 2.0 * convert(count, float64)
    blocks[0].energy[1] = total
