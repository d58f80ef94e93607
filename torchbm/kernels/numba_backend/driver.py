"""The compiled loop over blocks, sweeps and moves, which also measures."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import float64, int8, uint64

from torchbm.kernels.engine import Meter
from torchbm.kernels.numba_backend.chance import next_word, seeded
from torchbm.kernels.numba_backend.linking import call, inlined
from torchbm.kernels.numba_backend.simd import (
    Lanes,
    Pointer,
    convert,
    lane_count,
    scalars,
    spread,
)
from torchbm.kernels.terms import UP, ranges, starts

_LONGEST_RUN = 127  # an int8 lane counts this far


class Runs(NamedTuple):
    """Terms in runs of one order and coupling, so that measuring is mostly counting."""

    n_runs: int
    start: Pointer
    order: Pointer
    coupling: Pointer
    sites: Pointer


def runs_of(meter: Meter) -> Runs:
    terms, couplings = meter.terms, meter.couplings.cpu().numpy()
    chosen = np.lexsort((couplings, terms.orders))
    orders, couplings = terms.orders[chosen], couplings[chosen]
    begins = np.arange(len(chosen)) % _LONGEST_RUN == 0
    begins[1:] |= (orders[1:] != orders[:-1]) | (couplings[1:] != couplings[:-1])
    first = np.flatnonzero(begins)
    sites = terms.sites[ranges(terms.start[chosen], orders)].astype(np.int32)
    start = starts(orders)[np.append(first, len(chosen))]
    return Runs(len(first), start, orders[first], couplings[first], sites)


class Job(NamedTuple):
    n_chains: int
    n_spins: int
    n_sweeps: int
    n_moves: int
    n_kernels: int
    n_threads: int
    measures: int
    tracks_lowest: int
    n_kept: int
    calls: Pointer  # [kernels, 3]: the addresses of a kernel and its arguments, and its move
    runs: Runs
    constant: Pointer
    spins: Pointer  # [chains, spins], updated in place
    energy: Pointer
    total_spin: Pointer
    configurations: Pointer
    lowest_energy: Pointer
    lowest_spins: Pointer


def drive(jobs: Pointer, blocks: Pointer, thread: int, tick: int) -> None:
    job, block = jobs[0], blocks[0]
    lanes, work, measured = lane_count(block.spins), scalars(block.spins), scalars(block.totals)
    for index in range(thread, (job.n_chains + lanes - 1) // lanes, job.n_threads):
        first = index * lanes
        used = min(lanes, job.n_chains - first)
        for site in range(job.n_spins):
            for lane in range(used):
                work[site * lanes + lane] = job.spins[(first + lane) * job.n_spins + site] >> 1
        for sweep in range(job.n_sweeps):
            for at in range(0, 3 * job.n_kernels, 3):
                now = tick + sweep * job.n_moves + job.calls[at + 2]
                call(job.calls[at], job.calls[at + 1], blocks, index, now)
            row = sweep * job.n_chains + first
            _copy_out(block.spins, 0, used, job.n_kept, job.configurations, row)
            if not job.measures:
                continue
            block.totals[0] = job.constant[0] - _sum_of_terms(job.runs, block.spins)
            block.totals[1] = _sum_of_spins(job.n_spins, block.spins)
            for lane in range(used):
                job.energy[row + lane] = measured[lane]
                job.total_spin[row + lane] = measured[lanes + lane]
                if job.tracks_lowest and measured[lane] < job.lowest_energy[first + lane]:
                    job.lowest_energy[first + lane] = measured[lane]
                    _copy_out(block.spins, lane, lane + 1, job.n_spins, job.lowest_spins, first)
        _copy_out(block.spins, 0, used, job.n_spins, job.spins, first)


@inlined
def _copy_out(spins: Pointer, low: int, high: int, width: int, target: Pointer, row: int) -> None:
    """Write lanes `low:high` as rows of +1 and -1, in tiles that stay in cache."""
    lanes, work = lane_count(spins), scalars(spins)
    for tile in range(0, width, 512):
        for lane in range(low, high):
            for site in range(tile, min(tile + 512, width)):
                target[(row + lane) * width + site] = work[site * lanes + lane] | 1


@inlined
def _sum_of_terms(runs: Runs, spins: Pointer) -> Lanes:
    total = spread(0.0, spins[UP])
    for run in range(runs.n_runs):
        first, stop, order = runs.start[run], runs.start[run + 1], runs.order[run]
        count = spread(int8(0), total)
        if order == 2:
            for at in range(first, stop, 2):
                count = count + ((spins[runs.sites[at]] ^ spins[runs.sites[at + 1]]) | 1)
        else:
            while first < stop:
                product = spins[runs.sites[first]]
                for at in range(first + 1, first + order):
                    product = product ^ spins[runs.sites[at]]
                count = count + (product | 1)
                first += order
        total = total + convert(count, float64) * runs.coupling[run]
    return total


@inlined
def _sum_of_spins(n_spins: int, spins: Pointer) -> Lanes:
    total = spread(0.0, spins[UP])
    for first in range(0, n_spins, _LONGEST_RUN):
        count = spread(int8(0), total)
        for site in range(first, min(first + _LONGEST_RUN, n_spins)):
            count = count + (spins[site] | 1)
        total = total + convert(count, float64)
    return total


class Draws(NamedTuple):
    n_rows: int
    n_blocks: int
    values: Pointer  # [rows, blocks] vectors


class Source(NamedTuple):
    seed: int
    chains: Pointer  # [blocks] vectors


def fill_uniform(requests: Pointer, sources: Pointer, _: int, tick: int) -> None:
    draws, source = requests[0], sources[0]
    for index in range(draws.n_blocks):
        generator = seeded(source.seed, source.chains[index], tick, 0)
        for row in range(draws.n_rows):
            word, generator = next_word(generator)
            value = (convert(convert(word, uint64), float64) + 0.5) * 2.0**-32
            draws.values[row * draws.n_blocks + index] = value
