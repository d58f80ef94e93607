"""Lay the chains out in blocks, and share the blocks among threads."""

from __future__ import annotations

import ctypes
import functools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from torchbm.kernels.engine import Engine, Meter, Trace, Watch
from torchbm.kernels.moves import Cluster, Local, Move, needs_double, sums_of
from torchbm.kernels.numba_backend.block import Block, Table
from torchbm.kernels.numba_backend.cluster import ClusterArguments, cluster
from torchbm.kernels.numba_backend.driver import Draws, Job, Source, drive, fill_uniform, runs_of
from torchbm.kernels.numba_backend.linking import Packed, Vectors, compiled, vectors
from torchbm.kernels.numba_backend.local import LocalArguments, heat_bath, metropolis
from torchbm.kernels.stream import Stream
from torchbm.kernels.terms import Terms
from torchbm.kernels.torch_backend import flattened

WIDEST = 16
# Below this many spin reads in a call, waking a thread costs more than it saves.
_WORK_PER_THREAD = 1_000_000
_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)  # calls through it release the GIL
_NO_RUNS = runs_of(Meter(Terms.from_groups(0, []), torch.zeros(0, dtype=torch.float64)))


def thread_count() -> int:
    return max(1, min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child inherits none of the threads."""
    return ThreadPoolExecutor(os.cpu_count(), f"torchbm-{process}")


def _lanes_for(chains: int) -> int:
    """Wide vectors, unless they would leave threads idle. The result does not depend on this."""
    per_thread = -(-chains // thread_count())
    return WIDEST if per_thread > 8 else 8 if per_thread > 2 else 1


def _chain_numbers(stream: Stream, lanes: int) -> Vectors:
    numbers = vectors((-(-len(stream.chains) // lanes), lanes), np.uint32)
    numbers.array.ravel()[: len(stream.chains)] = stream.chains.numpy()
    return numbers


def _table(values: Tensor, dtype: Any, chains: int, lanes: int) -> Table:
    size, columns = values.shape
    per_column, n_blocks = chains // columns, -(-chains // lanes)
    if columns == 1 or per_column % lanes == 0:
        return Table(np.ascontiguousarray(values.numpy().T, dtype), size, -(-per_column // lanes))
    spread = values.repeat_interleave(per_column, dim=1) if per_column > 1 else values
    if chains % lanes:
        spread = torch.nn.functional.pad(spread, (0, -chains % lanes))
    table = vectors((n_blocks, size, lanes), dtype)
    table.array[:] = spread.numpy().reshape(size, n_blocks, lanes).swapaxes(0, 1)
    return Table(table, size, 1)


def _bind(move: Move, table: Tensor, chains: int, lanes: int) -> tuple[Any, Packed]:
    couplings = _table(
        table, np.float64 if needs_double(move, table) else np.float32, chains, lanes
    )
    if isinstance(move, Local):
        caps = move.acceptance_caps(table) if move.metropolis else table[:0, :1]
        caps_table = _table(caps, np.float32, chains, lanes)
        arguments = LocalArguments(len(move.sites), move.sites, move.fields, couplings, caps_table)
        return metropolis if move.metropolis else heat_bath, Packed(arguments)
    return cluster, Packed(
        ClusterArguments(
            len(move.sites),
            len(move.images),
            move.sites,
            move.edge_start,
            move.lower,
            move.bonds,
            move.fields,
            np.ascontiguousarray(move.images),
            np.ascontiguousarray(-move.negated.astype(np.int8)),
            couplings,
        )
    )


class NumbaEngine(Engine):
    name = "numba"

    def __init__(self, moves: Sequence[Move], n_spins: int, device: torch.device) -> None:
        super().__init__(moves, n_spins, device)
        self._n_nodes = max([2, *(len(move.sites) for move in moves if isinstance(move, Cluster))])
        self._work = n_spins + sum(len(sums.site) for move in moves for sums in sums_of(move))
        self._runs: tuple[Meter | None, Any] = (None, _NO_RUNS)
        # Scratch is lent for one call at a time, so that threads can share an engine.
        self._scratch: dict[int, list[tuple[Vectors, ...]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies must not inherit the raw addresses that were packed for this engine.
        return type(self), (self.moves, self.n_spins, self.device), self._tables

    def __setstate__(self, tables: Sequence[Tensor]) -> None:
        self.load(tables)

    def load(self, tables: Sequence[Tensor]) -> None:
        self._tables = [table.cpu() for table in tables]
        self._bound: dict[tuple[int, int], list[tuple[Any, Packed]]] = {}

    def run(self, spins: Tensor, stream: Stream, sweeps: int, watch: Watch) -> tuple[Tensor, Trace]:
        lanes = _lanes_for(len(spins))
        useful = self._work * len(spins) * sweeps // _WORK_PER_THREAD
        n_threads = max(1, min(thread_count(), -(-len(spins) // lanes), useful))
        blocks = [self._borrow(stream, lanes) for _ in range(n_threads)]
        result = self._drive(
            spins, stream, sweeps, watch, blocks, self._bindings(len(spins), lanes)
        )
        self._scratch[lanes] += [block.fields[2:] for block in blocks]
        return result

    def labels(self, spins: Tensor, stream: Stream) -> Tensor:
        position = self.first_cluster
        assert position is not None
        chains, n_nodes, lanes = len(spins), len(self.moves[position].sites), _lanes_for(len(spins))
        found = []
        # A block's forest is overwritten by the next, so each runs alone.
        for first in range(0, chains, lanes):
            part = torch.arange(first, min(first + lanes, chains))
            tables = [
                table if table.shape[1] == 1 else table[:, part * table.shape[1] // chains]
                for table in self._tables[: position + 1]
            ]
            bindings = [
                _bind(m, t, len(part), lanes) for m, t in zip(self.moves, tables, strict=False)
            ]
            own = Stream(stream.seed, stream.chains[part], stream.tick)
            block = self._borrow(own, lanes)
            self._drive(spins[part], own, 1, Watch(), [block], bindings)
            found.append(torch.from_numpy(block.fields.parents.array[:n_nodes, : len(part)]).long())
            self._scratch[lanes].append(block.fields[2:])
        return flattened(torch.cat(found, dim=1)).T

    def uniform(self, stream: Stream, count: int) -> Tensor:
        source = Packed(Source(stream.seed, _chain_numbers(stream, WIDEST)))
        n_blocks = len(source.fields.chains.array)
        values = vectors((count, n_blocks, WIDEST), np.float64)
        draws = Packed(Draws(count, n_blocks, values))
        kernel = _KERNEL(compiled(fill_uniform, draws, source).address)
        kernel(draws.address, source.address, 0, stream.tick)
        return torch.from_numpy(values.array).flatten(1)[:, : len(stream.chains)]

    def _bindings(self, chains: int, lanes: int) -> list[tuple[Any, Packed]]:
        if (chains, lanes) not in self._bound:
            pairs = zip(self.moves, self._tables, strict=True)
            self._bound[chains, lanes] = [
                _bind(move, table, chains, lanes) for move, table in pairs
            ]
        return self._bound[chains, lanes]

    def _borrow(self, stream: Stream, lanes: int) -> Packed:
        try:
            scratch = self._scratch.setdefault(lanes, []).pop()
        except IndexError:
            spins = Vectors(vectors((self.n_sites + 1, lanes), np.int8).array[1:])
            kinds = (np.int32, np.float64, np.int8, np.int8)
            scratch = (spins, *(vectors((self._n_nodes, lanes), kind) for kind in kinds))
        return Packed(Block(stream.seed, _chain_numbers(stream, lanes), *scratch))

    def _drive(
        self,
        spins: Tensor,
        stream: Stream,
        sweeps: int,
        watch: Watch,
        blocks: list[Packed],
        bindings: list[tuple[Any, Packed]],
    ) -> tuple[Tensor, Trace]:
        # The kernels follow raw pointers, so shapes are checked here once more.
        assert spins.shape == (len(stream.chains), self.n_spins)
        assert watch.below is None or watch.below.shape == (len(spins),)
        meter, runs = self._runs
        if watch.meter and watch.meter is not meter:
            runs = runs_of(watch.meter)
            self._runs = (watch.meter, runs)
        result = np.array(spins.numpy(), np.int8, order="C")
        trace = self.empty_trace(len(spins), sweeps, watch)
        job = Packed(
            Job(
                n_chains=len(spins),
                n_spins=self.n_spins,
                n_sweeps=sweeps,
                n_moves=len(bindings),
                n_threads=len(blocks),
                measures=watch.meter is not None,
                tracks_lowest=watch.below is not None,
                n_kept=watch.keep,
                kernels=np.array([compiled(*b, blocks[0]).address for b in bindings], np.int64),
                arguments=np.array([arguments.address for _, arguments in bindings], np.int64),
                runs=runs,
                constant=np.array([watch.meter.constant if watch.meter else 0.0]),
                spins=result,
                **{name: tensor.numpy() for name, tensor in vars(trace).items()},
            )
        )
        kernel = _KERNEL(compiled(drive, job, blocks[0]).address)

        def work(thread: int, _keep_alive: Any = bindings) -> None:
            kernel(job.address, blocks[thread].address, thread, stream.tick)

        others = [_pool(os.getpid()).submit(work, thread) for thread in range(1, len(blocks))]
        work(0)
        if others:
            wait(others)
        return torch.from_numpy(result), trace
