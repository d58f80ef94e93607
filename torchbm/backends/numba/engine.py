"""Bind the moves to kernels, and share the blocks of chains among threads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.backends.numba import drawing
from torchbm.backends.numba.binding import Setting, bind
from torchbm.backends.numba.driver import Job, drive
from torchbm.backends.numba.fields import bind_dense_energy
from torchbm.backends.numba.lanes import PART
from torchbm.backends.numba.layout import Layout
from torchbm.backends.numba.linking import Binding, Packed, Vectors, compiled, vectors
from torchbm.backends.numba.measuring import Spins, keep_lowest, measure, runs_of, sum_spins
from torchbm.backends.numba.strips import PADDING, bind_strip_energy, bind_strips
from torchbm.backends.numba.swaps import swap, swap_scratch, swaps_of
from torchbm.backends.numba.vectors import NumbaVectorEngine
from torchbm.backends.numba.workers import BufferPool, Program, in_threads
from torchbm.base.stream import Stream
from torchbm.base.threads import thread_count
from torchbm.engine.contract import Engine, Monitor, Trace, columns_of
from torchbm.engine.host_moves import Houdayer, Parity
from torchbm.engine.moves import Cluster, Local, Move, sums_of
from torchbm.sites.one_hot import OneHot

# Below this many spin reads in a call, waking a thread costs more than it saves.
_WORK_PER_THREAD = 2_000_000


class NumbaEngine(Engine):
    name = "numba"

    def __init__(self, moves: Sequence[Move], n_spins: int, device: torch.device) -> None:
        super().__init__(moves, n_spins, device)
        n_bonds = max(
            [0, *(move.bonds.n_rows for move in moves if isinstance(move, Cluster | Parity))]
        )
        self._pool = BufferPool(self.n_sites + max(n_bonds, PADDING), n_spins)
        # Huge models stay narrow, which keeps a block's size down, and its offsets in 32 bits.
        self._most_lanes = 64 if self.n_sites + n_bonds < 2**24 else PART
        self._together = 2 if any(isinstance(move, Houdayer) for move in moves) else 1
        self._quenched: tuple[Any, Any] = (None, None)
        self._work = n_spins + sum(len(sums.site) for move in moves for sums in sums_of(move))
        self._work += sum(500 * len(move.sites) for move in moves if isinstance(move, Parity))
        self._energies: tuple[Any, Any] = (None, None)

    def load(self, tables: Sequence[Tensor], fixed: bool = False) -> None:
        self._tables = [table.cpu().double().numpy() for table in tables]
        self._fixed = fixed
        self._programs: dict[Any, Program] = {}
        self._strips = None
        # What the lanes hold depends on the model alone, or the numbers would depend on the ranks.
        alone = len(set(self.moves)) == 1 and self.n_sites == self.n_spins
        if fixed and alone and isinstance(self.moves[0], Local):
            self._strips = bind_strips(self.moves[0], self._tables[0])
        self.fewest_chains = 1 if self._strips else PART

    def run(
        self,
        spins: Tensor,
        stream: Stream,
        sweeps: int,
        monitor: Monitor,
        schedule: np.ndarray | None = None,
    ) -> tuple[Tensor, Trace]:
        layout = Layout.for_threads(
            len(spins), self.n_rungs, thread_count(), self._most_lanes, self._together
        )
        strips = self._strips if schedule is None else None
        layout = Layout(len(spins), 1, 1, 1, 1) if strips else layout
        setting = Setting(layout, self.n_sites, self._fixed, schedule is not None, self._fixed)
        if strips and setting not in self._programs:
            ticked = [(strips[0], tick) for tick in range(len(self.moves))]
            self._programs[setting] = Program(layout, ticked, place=strips[1])
        elif setting not in self._programs:
            self._programs[setting] = _program(self.moves, self._tables, setting)
        useful = self._work * len(spins) * sweeps // _WORK_PER_THREAD
        n_threads = max(1, min(thread_count(), layout.n_groups, useful))
        factors = np.ones(sweeps) if schedule is None else np.ascontiguousarray(schedule, float)
        return self._drive(spins, stream, factors, monitor, self._programs[setting], n_threads)[:2]

    def labels(self, spins: Tensor, stream: Stream) -> Tensor:
        position = self.first_cluster
        assert position is not None
        last = self.moves[position]
        assert isinstance(last, Cluster)
        moves = [*self.moves[:position], replace(last, seeds=0)]
        n_nodes = len(last.sites)
        found = []
        # A block's forest is overwritten by the next, so each runs alone.
        for part in torch.arange(len(spins)).split(PART):
            key = (len(spins), int(part[0]))
            if key not in self._programs:
                tables = [
                    self._columns(table, len(spins), part) for table in self._tables[: position + 1]
                ]
                setting = Setting(Layout(len(part), 1, PART), self.n_sites, self._fixed, False)
                self._programs[key] = _program(moves, tables, setting)
            own_stream = replace(stream, chains=stream.chains[part])
            program = self._programs[key]
            scratch = self._drive(spins[part], own_stream, np.ones(1), Monitor(), program, 1)[2]
            forest = scratch[: 4 * n_nodes * PART].view(np.int32).reshape(n_nodes, PART)
            found.append(torch.from_numpy(forest[:, : len(part)]).long())
        parents = torch.cat(found, dim=1)
        while not torch.equal(parents, grandparents := parents.gather(0, parents)):
            parents = grandparents
        return parents.T

    @staticmethod
    def vector_engine() -> Any:
        return NumbaVectorEngine

    def uniform(self, stream: Stream, count: int) -> Tensor:
        return drawing.uniform(stream, count)

    def draw_spins(self, fields: Tensor, stream: Stream, out: Tensor) -> None:
        drawing.draw_spins(fields, stream, out)

    def draw_values(self, fields: Tensor, stream: Stream, out: Tensor, one_hot: OneHot) -> None:
        drawing.draw_values(fields, stream, out, one_hot)

    def _columns(self, table: np.ndarray, n_chains: int, part: Tensor) -> np.ndarray:
        """The table of some of the chains."""
        own = columns_of(n_chains, self.n_rungs, table.shape[1])[part.numpy()]
        return table[:, own if np.ptp(own) else own[:1]]

    def _quenched_in(self, layout: Layout) -> Vectors:
        known, laid = self._quenched
        if known != layout:
            quenched = (
                np.zeros((0, 1), np.int8) if self.quenched is None else self.quenched.numpy() >> 1
            )
            laid = vectors((len(layout.chain_at), len(quenched), layout.lanes), np.int8)
            group_at = layout.chain_at * quenched.shape[1] // layout.n_chains
            laid.array[:] = quenched[:, group_at].swapaxes(0, 1)
            self._quenched = layout, laid
        return laid

    def _energies_for(self, monitor: Monitor, program: Program) -> Program:
        """The kernels that measure. The last are cached, and stay through a run that needs none."""
        (known, energies), layout, place = self._energies, program.layout, program.place
        functions = (monitor.energy, *monitor.linear) if monitor.energy else ()
        key = (layout, place is None, functions)
        if known is None or known[:2] != key[:2] or (functions and known != key):
            bindings = [
                bind_strip_energy(own, place)
                if place is not None
                else (self._fixed and bind_dense_energy(own, layout))
                or Binding(measure, Packed(runs_of(own, layout)))
                for own in functions
            ]
            count = Packed(Spins(self.n_spins))
            bindings[:0] = [Binding(own, count) for own in (keep_lowest, sum_spins) if functions]
            self._energies = key, (energies := Program(layout, [(own, 0) for own in bindings]))
        return energies

    def _drive(
        self,
        spins: Tensor,
        stream: Stream,
        schedule: np.ndarray,
        monitor: Monitor,
        program: Program,
        n_threads: int,
    ) -> tuple[Tensor, Trace, np.ndarray]:
        """The spins, the trace, and the first thread's scratch."""
        layout = program.layout
        ladders = len(spins) // program.layout.n_rungs
        # The kernels follow raw pointers, so shapes are checked here once more.
        assert spins.shape == (len(stream.chains), self.n_spins) and len(spins) == layout.n_chains
        assert monitor.below is None or monitor.below.shape == (ladders,)
        energies = self._energies_for(monitor, program)
        result = np.array(spins.numpy(), np.int8, order="C")
        trace = self.empty_trace(len(spins), len(schedule), monitor)
        swaps: Any = None
        if self.swap and monitor.swap_counts:
            assert monitor.energy and monitor.swap_counts.headings.shape == (ladders, self.n_rungs)
            swaps = Packed(
                swaps_of(self.swap, monitor.swap_counts, layout, self.n_spins, len(self.moves))
            )
        scratch = max(program.scratch, swap_scratch(layout))
        with self._pool.borrow(
            n_threads, layout, stream, scratch, monitor.below is not None, (program, energies)
        ) as blocks:
            job = Job(
                lanes=layout.lanes,
                n_chains=len(spins),
                n_rungs=layout.n_rungs,
                group_chains=layout.group_chains,
                group_blocks=layout.group_blocks,
                n_spins=self.n_spins,
                n_sweeps=len(schedule),
                n_moves=len(self.moves),
                n_kernels=len(program.bindings),
                n_threads=n_threads,
                measures=monitor.energy is not None,
                stride=1 if monitor.all_rungs else layout.n_rungs,
                tracks_lowest=monitor.below is not None,
                n_kept=monitor.keep,
                n_linear=len(monitor.linear),
                n_quenched=0 if self.quenched is None else len(self.quenched),
                quenched=self._quenched_in(layout).array,
                swap=compiled(swap, swaps, blocks[0]).address if swaps else 0,
                swap_arguments=swaps.address if swaps else 0,
                calls=program.calls(blocks[0]),
                schedule=schedule,
                measuring=energies.calls(blocks[0]),
                permuted=program.place is not None,
                place=np.zeros(0, np.int32) if program.place is None else program.place,
                spins=result,
                owners=np.full(ladders, -1),
                **{name: tensor.numpy() for name, tensor in vars(trace).items()},
            )
            in_threads(
                drive,
                Packed(job),
                [own.of_one_lane() for own in blocks],
                stream.tick,
                keep_alive=(program, energies, swaps),
            )
        return torch.from_numpy(result), trace, blocks[0].fields.scratch


def _program(moves: Sequence[Move], tables: Sequence[np.ndarray], setting: Setting) -> Program:
    bound: dict[Move, list[Binding]] = {}
    for move, table in zip(moves, tables, strict=False):  # a swap has no table
        if move not in bound:  # a repeated move has the same couplings each time
            bound[move] = bind(move, table, setting)
            if bound[move][0].kept:
                setting = setting._replace(keeps_fields=False)
    ticked = [(own, tick) for tick, move in enumerate(moves) for own in bound.get(move, ())]
    return Program(setting.layout, ticked)
