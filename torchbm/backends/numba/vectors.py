"""Whole runs of vector spins in one compiled loop."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.backends.numba.binding import Setting, bind_flips, bond_sites
from torchbm.backends.numba.block import Table, rows_of
from torchbm.backends.numba.cluster import cluster_scratch
from torchbm.backends.numba.lanes import ALIGNMENT, PART, allocated_bytes
from torchbm.backends.numba.layout import Layout
from torchbm.backends.numba.linking import Binding, Packed, vectors
from torchbm.backends.numba.reflection import (
    FIELD,
    Model,
    VectorJob,
    VectorRows,
    drive_vectors,
    update_signs,
)
from torchbm.backends.numba.summing import BOND, HEAT_BATH, METROPOLIS, ScaledRows
from torchbm.backends.numba.workers import BufferPool, Program, in_threads
from torchbm.base.stream import Stream
from torchbm.base.threads import thread_count
from torchbm.engine.moves import Cluster, Local
from torchbm.engine.vectors import VectorEngine, VectorTrace

_WORK_PER_THREAD = 100_000  # spin updates


class NumbaVectorEngine(VectorEngine):
    """Compiled, but for moves that add units: they map anew for each axis, by tensor code."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        embedding = self.embedding
        clusters = [m for m in self.signs.moves if isinstance(m, Cluster)]
        self._pool = BufferPool(self.n_spins + max([0, *(len(m.lower) for m in clusters)]), 0)
        self._programs: dict[Layout, Program] = {}
        first_byte = -(-cluster_scratch(self.n_spins + 1, PART) // ALIGNMENT) * ALIGNMENT
        products = embedding.products()
        numbers = np.array([self.beta, embedding.constant])
        sizes = (self.n_spins, len(embedding.field), len(products.values), first_byte)
        self._model = Model(*sizes, products, embedding.field, numbers)

    def run(
        self, spins: Tensor, stream: Stream, sweeps: int, below: Tensor | None, keep: bool
    ) -> tuple[Tensor, VectorTrace | None]:
        if self.signs.n_sites > self.n_spins:
            return super().run(spins, stream, sweeps, below, keep)
        chains, model = len(spins), self._model
        # The kernels follow raw pointers.
        assert spins.shape == (len(stream.chains), self.n_spins, model.components)
        layout = Layout.for_threads(chains, 1, thread_count(), PART)
        if layout not in self._programs:
            moves = enumerate(self.signs.moves)
            bound = [(own, tick) for tick, move in moves for own in self._bind(move, layout)]
            self._programs[layout] = Program(layout, bound)
        program = self._programs[layout]
        result = np.array(spins.numpy(), float, order="C")
        measured = 0 if below is None else sweeps
        trace = VectorTrace(
            torch.zeros(measured, chains, dtype=torch.float64),
            torch.zeros(measured, chains, model.components, dtype=torch.float64),
            torch.zeros(measured * keep, *spins.shape, dtype=torch.float64),
            torch.zeros(0).double() if below is None else below.to(torch.float64, copy=True),
            torch.zeros(spins.shape, dtype=torch.float64),
        )
        rows = (self.n_spins + 1) * 8 * layout.lanes
        scratch = model.first_byte + allocated_bytes(*[rows * model.components] * 2, rows, rows)
        useful = sweeps * chains * self.n_spins // _WORK_PER_THREAD
        n_threads = max(1, min(thread_count(), layout.n_groups, useful))
        with self._pool.borrow(n_threads, layout, stream, scratch, False) as blocks:
            counts = (chains, sweeps, self.ticks, len(program.bindings), n_threads, measured, keep)
            arrays = (result, *(tensor.numpy() for tensor in trace))
            job = Packed(VectorJob(*counts, program.calls(blocks[0]), model, *arrays))
            in_threads(drive_vectors, job, blocks, stream.tick, keep_alive=program)
        return torch.from_numpy(result), None if below is None else trace

    def _bind(self, move: Any, layout: Layout) -> list[Binding]:
        n_blocks = len(layout.chain_at)
        n_totals = len(move.sites) if isinstance(move, Cluster) and len(move.fields.site) else 0
        totals = vectors((n_blocks, n_totals, layout.lanes), float)
        table = Table(totals, np.arange(n_blocks) * n_totals)

        def rows(rule: int, sums: Any, targets: np.ndarray) -> Binding:
            return Binding(
                update_signs,
                Packed(VectorRows(sums.n_rows, rule, targets, sums, table, self._model)),
            )

        if isinstance(move, Local):
            return [rows(METROPOLIS if move.metropolis else HEAT_BATH, move.fields, move.sites)]
        # The cluster kernel finds each node's field as the total of a row with no terms.
        empty = move.fields.without(np.ones(len(self.embedding.terms), bool))
        ones = layout.table(np.ones((1, 1)), np.float32, as_vectors=True)
        setting = Setting(layout, self.n_spins, False, False)
        return [
            rows(BOND, move.bonds, bond_sites(move, self.n_spins)),
            *([rows(FIELD, move.fields, move.sites)] if n_totals else []),
            bind_flips(
                move, ScaledRows(rows_of(empty), table, ones, ones), bool(n_totals), setting
            ),
        ]
