"""Launch the Triton kernels. Nothing in a sweep waits for the device."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import torch
import triton
from torch import Tensor

from torchbm.backends.torch.engine import Measurer, TorchEngine
from torchbm.backends.torch.moves import device_indices, flip_seeded, largest_clusters
from torchbm.backends.triton import (
    categorical,
    clusters,
    dense,
    local,
    measuring,
    reflection,
    tiles,
)
from torchbm.backends.triton.rows import Products, Uploaded
from torchbm.backends.triton.tiles import WARP, launch, quads, tile_of
from torchbm.base.stream import Stream, shared_choice
from torchbm.engine.colouring import coloured_pairings
from torchbm.engine.contract import EnergyFunction, Monitor, Trace
from torchbm.engine.moves import (
    Categorical,
    Cluster,
    Kawasaki,
    Local,
    Remainder,
    is_dense,
    needs_double,
)
from torchbm.engine.sums import sums_in_rows
from torchbm.engine.swaps import SwapCounts
from torchbm.engine.vectors import VectorEngine
from torchbm.models.terms import Terms

_MOST_TILES = 2048  # that share a chain's terms in measuring
_FEW_ROWS = 8  # in a colour; such colours rather share a launch
_DENSE_THREADS = 128, 1024  # for a chain of spins, and of q-state sites


def _prepared(move: Any, table: Tensor, fixed: bool) -> Tensor:
    """`table` in float32 if that will do. Only a `fixed` one is tested, since that means a wait."""
    return (table.float() if fixed and not needs_double(move, table) else table).contiguous()


def _launches(spins: Tensor, blocks: np.ndarray, by_quads: bool) -> Iterator[tuple[int, int, int]]:
    """The rows of the tiles, first colour and stop of each. Colours that fit a tile share one."""
    sizes = (blocks[1:] + 3) // 4 - blocks[:-1] // 4 if by_quads else np.diff(blocks)
    small = sizes <= tile_of(spins, int(sizes.max(initial=1)))[0]
    firsts = np.flatnonzero(~(small & np.append(False, small)[:-1])).tolist()
    for first, stop in pairwise([*firsts, len(sizes)]):
        yield int(sizes[first:stop].max()), first, stop


class _RowKernel:
    """Of a move that has `sites`, and the `fields` on them."""

    def __init__(self, move: Any, engine: TorchEngine) -> None:
        self.move, self.is_dense = move, is_dense(move)
        self.fields = (Products if self.is_dense else Uploaded)(move.fields, engine)
        self.sites = device_indices(move.sites, engine.device).int()
        for name in {"groups", "blocks"} & vars(move).keys():
            setattr(self, name, device_indices(getattr(move, name), engine.device))

    def load(self, table: Tensor, fixed: bool) -> None:
        self.fields.load(_prepared(self.move, table, fixed))

    def by_colours(
        self,
        kernel: Any,
        spins: Tensor,
        blocks: np.ndarray,
        arrays: Any,
        numbers: Any,
        **flags: Any,
    ) -> None:
        arrays, flags = (
            (*self.fields.arguments(spins), self.sites, *arrays),
            flags | self.fields.flags,
        )
        for n_rows, *colours in _launches(spins, blocks, kernel is not categorical.draw_values):
            launch(kernel, n_rows, spins, *arrays, *colours, *numbers, **flags)

    def by_chain(
        self, kernel: Any, spins: Tensor, arguments: Any, threads: int, **flags: Any
    ) -> None:
        arguments = (*self.fields.arguments(spins), self.sites, *arguments)
        flags |= {**self.fields.flags, "THREADS": threads, "num_warps": min(threads // WARP, 32)}
        tiles.start(kernel, spins.shape[1], spins, arguments, flags)


class _LocalKernel(_RowKernel):
    blocks: Tensor

    def __call__(self, spins: Tensor, stream: Stream, factor: float) -> None:
        numbers, rule = (stream.seed, stream.tick, factor), {"METROPOLIS": self.move.metropolis}
        if self.is_dense:
            arguments = (stream.chains, len(self.sites), *numbers)
            return self.by_chain(dense.dense_update, spins, arguments, _DENSE_THREADS[0], **rule)
        if (
            self.fields.shape
            and spins.shape[1] % 4 == 0
            and len(self.sites) >= _FEW_ROWS * len(self.blocks)
        ):
            words = spins.view(torch.int32)
            fixed = (words, *self.fields.arguments(spins)[1:], self.sites, stream.chains)
            for rows in pairwise(self.move.blocks.tolist()):
                own = (*fixed, *rows, *numbers)
                launch(local.packed_update, quads(*rows), words, *own, **rule, **self.fields.flags)
            return
        arrays = self.blocks, stream.chains
        self.by_colours(local.local_update, spins, self.move.blocks, arrays, numbers, **rule)


class _CategoricalKernel(_RowKernel):
    groups: Tensor
    blocks: Tensor

    def __call__(self, spins: Tensor, stream: Stream, factor: float) -> None:
        numbers = stream.seed, stream.tick, factor
        if self.is_dense:
            values = triton.next_power_of_2(int(np.diff(self.move.groups).max()))
            arguments = (self.groups, stream.chains, len(self.groups) - 1, *numbers)
            threads = max(values, min(_DENSE_THREADS[1], WARP * values))
            return self.by_chain(dense.dense_values, spins, arguments, threads, VALUES=values)
        arrays = self.groups, self.blocks, stream.chains
        self.by_colours(categorical.draw_values, spins, self.move.blocks, arrays, numbers)


class _KawasakiKernel(_RowKernel):
    def __init__(self, move: Kawasaki, engine: TorchEngine) -> None:
        super().__init__(move, engine)
        self.pairings = [
            (blocks, [device_indices(own, engine.device) for own in (pairs.ravel(), blocks)])
            for pairs, blocks in coloured_pairings(move)
        ]

    def __call__(self, spins: Tensor, stream: Stream, factor: float) -> None:
        blocks, pairing = self.pairings[shared_choice(stream, len(self.pairings))]
        numbers = stream.seed, stream.tick, factor
        self.by_colours(local.kawasaki, spins, blocks, (*pairing, stream.chains), numbers)


class _ClusterKernel:
    def __init__(self, move: Cluster, engine: TorchEngine) -> None:
        n_sites, device = engine.n_sites, engine.device
        self.move, self.engine = move, engine
        self.sites = device_indices(move.sites, device, n_sites)
        self.ends = device_indices(move.lower, device), device_indices(move.upper, device)
        self.bonds, self.fields = (Uploaded(sums, engine) for sums in (move.bonds, move.fields))
        self.images = device_indices(move.images, device).contiguous()
        self.negated = torch.from_numpy(move.negated).to(device, torch.int8).contiguous()

    def load(self, table: Tensor, fixed: bool) -> None:
        table = _prepared(self.move, table, fixed)
        self.bonds.load(table)
        self.fields.load(table)

    def label(self, spins: Tensor, stream: Stream, factor: float) -> tuple[Tensor, Tensor, Tensor]:
        """The labels, each root's total field, and which nodes may flip."""
        n_nodes, n_edges, chains = len(self.sites), len(self.move.lower), spins.shape[1]
        kinds = (torch.int32, torch.int32, torch.float64, torch.int8)
        parents, labels, totals, movable = (
            spins.new_empty(n_nodes, chains, dtype=kind) for kind in kinds
        )
        exchange = bool(len(self.images))
        image, negated = self.sites, movable
        if exchange:
            choice = shared_choice(stream, len(self.images))
            image, negated = self.images[choice], self.negated[choice]
        arrays: tuple[Any, ...] = (spins, parents, totals, movable, self.sites, image, negated)
        launch(clusters.reset_clusters, n_nodes, spins, *arrays, n_nodes, chains, EXCHANGE=exchange)
        arrays = (*self.bonds.arguments(spins), parents, movable, *self.ends, stream.chains)
        offset, flags = (
            self.move.n_flip_draws,
            {**self.bonds.flags, "EXCHANGE": exchange, "warps": 1},
        )
        numbers = (n_edges, offset, factor, stream.seed, stream.tick)
        launch(
            clusters.bond_and_join,
            quads(offset, offset + n_edges),
            spins,
            *arrays,
            *numbers,
            **flags,
        )
        if exchange:
            arrays = (parents, movable, image, n_nodes, chains)
            launch(clusters.tie_to_images, n_nodes, spins, *arrays, warps=1)
        arrays = (*self.fields.arguments(spins), parents, labels, totals, n_nodes, factor)
        launch(clusters.label_and_sum, n_nodes, spins, *arrays, warps=1, **self.fields.flags)
        return labels, totals, movable

    def __call__(self, spins: Tensor, stream: Stream, factor: float) -> None:
        labels, totals, movable = self.label(spins, stream, factor)
        if self.move.seeds:
            draws = self.engine.uniform(stream, self.move.seeds + 1)
            return flip_seeded(spins, self.sites, labels.long(), totals, draws)
        arrays = (spins, labels, totals, movable, self.sites, stream.chains)
        numbers = (len(self.sites), spins.shape[1], stream.seed, stream.tick)
        launch(clusters.flip_clusters, len(self.sites), spins, *arrays, *numbers)


class _Total:
    """The sum of all `terms` in each chain, as a whole number of `unit`s, a power of two."""

    def __init__(self, terms: Terms, engine: TorchEngine) -> None:
        sums = sums_in_rows(terms)
        self._rows, self._n_rows = Uploaded(sums, engine), sums.n_rows

    def load(self, table: Tensor) -> None:
        self._rows.load(table := table.double().contiguous())
        largest = table.abs().sum(0).max().clamp(min=1e-280)
        self.unit = (largest.log2().ceil() - 61).exp2().reshape(1)

    def add(
        self, spins: Tensor, sums: Tensor, n_spins: int = 0, n_rungs: int | None = None
    ) -> None:
        """To `sums` [2, chains], whose second row gets the first `n_spins`."""
        arguments = self._rows.arguments(spins)
        arguments = (
            *arguments[:-1],
            n_rungs or arguments[-1],
            sums,
            self.unit,
            self._n_rows,
            n_spins,
        )
        options = {"most_tiles": _MOST_TILES, "warps": 1, **self._rows.flags}
        launch(measuring.add_sums, max(self._n_rows, n_spins), spins, *arguments, **options)


class _RemainderKernel(_ClusterKernel):
    move: Remainder

    def __init__(self, move: Remainder, engine: TorchEngine) -> None:
        super().__init__(move, engine)
        self.probes, self.total = (
            device_indices(move.probes, engine.device),
            _Total(move.remainder, engine),
        )

    def load(self, table: Tensor, fixed: bool) -> None:
        super().load(table, fixed)
        self.total.load(table[len(table) - len(self.move.remainder) :])

    def __call__(self, spins: Tensor, stream: Stream, factor: float) -> None:
        labels, _, movable = self.label(spins, stream, factor)
        largest = largest_clusters(labels, self.probes, self.move.n_drawn)
        largest = torch.nn.functional.pad(largest, (0, 0, 1, 1), value=-1).contiguous()
        sums = spins.new_zeros(len(largest), 2, spins.shape[1], dtype=torch.int64)
        kept, sizes = torch.zeros_like(sums[:, 0]).contiguous(), (len(self.sites), spins.shape[1])
        arrays = (
            spins,
            labels,
            movable,
            self.sites,
            largest,
            sums,
            self.total.unit,
            kept,
            stream.chains,
        )
        for rank in range(len(largest) - 1):
            self.total.add(spins, sums[rank])
            numbers = (rank, factor, stream.seed, stream.tick)
            launch(clusters.flip_largest, sizes[0], spins, *arrays, *sizes, *numbers)


class _Measurer(Measurer):
    @staticmethod
    def prepared(energy_function: EnergyFunction, engine: TorchEngine) -> Any:
        constant = torch.full(
            (1,), energy_function.constant, dtype=torch.float64, device=engine.device
        )
        return _Total(energy_function.terms, engine), constant

    def __init__(self, engine: TorchEngine, monitor: Monitor, trace: Trace, work: Tensor) -> None:
        super().__init__(engine, monitor, trace, work)
        self.terms[0].load(self.table)
        self._sums, self._next = work.new_zeros(2, 2, work.shape[1], dtype=torch.int64)
        self._energy, self._spare = work.new_empty(2, work.shape[1], dtype=torch.float64)

    def measure(self, work: Tensor, sweep: int) -> Tensor:
        (total, constant), n_spins = self.terms, self.engine.n_spins
        total.add(work, self._sums, n_spins, n_rungs=1)
        arguments: tuple[Any, ...] = (
            work,
            self._sums,
            self._next,
            total.unit,
            constant,
            self._energy,
        )
        arguments += (self.trace.energy[sweep], self.trace.total_spin[sweep])
        arguments += (
            self.lowest_energy,
            self._spare,
            self.lowest_spins,
            n_spins,
            work.shape[1],
            self.stride,
        )
        lowest = self.monitor.below is not None
        options: Any = {"most_tiles": _MOST_TILES if lowest else 1, "LOWEST": lowest}
        launch(measuring.finish_sums, n_spins, work, *arguments, **options)
        self.lowest_energy, self._spare = self._spare, self.lowest_energy
        self._sums, self._next = self._next, self._sums
        return self._energy


class TritonEngine(TorchEngine):
    """The torch backend's loop, with fused kernels in place of its tensor operations."""

    name = "triton"
    kernel_types: ClassVar[dict[type, Any]] = {
        Local: _LocalKernel,
        Categorical: _CategoricalKernel,
        Cluster: _ClusterKernel,
        Remainder: _RemainderKernel,
        Kawasaki: _KawasakiKernel,
    }
    measurer_type = _Measurer

    @staticmethod
    def vector_engine() -> type[VectorEngine]:
        return TritonVectorEngine

    @property
    def bytes_per_chain(self) -> int:
        return 24 * self.n_sites + 64

    def uniform(self, stream: Stream, count: int) -> Tensor:
        stream = self.on_device(stream)
        values = torch.empty(count, len(stream.chains), dtype=torch.float64, device=self.device)
        numbers = (*values.shape, stream.seed, stream.tick)
        launch(local.fill_uniform, quads(0, count), values, values, stream.chains, *numbers)
        return values

    def draw_spins(self, fields: Tensor, stream: Stream, out: Tensor) -> None:
        arrays = (fields.contiguous(), out, self.on_device(stream).chains)
        # Its tiles run over [chain, quad of units].
        launch(
            local.draw_layer, len(out), out[:, ::4], *arrays, *out.shape, stream.seed, stream.tick
        )

    def swap_sources(self, energy: Tensor, stream: Stream, swap_counts: SwapCounts) -> Tensor:
        sources = torch.empty_like(stream.chains)
        before = swap_counts.headings.clone()
        arrays = (sources, energy, self.swapper.gaps, stream.chains, before, *swap_counts)
        numbers = (len(energy), self.n_rungs, self.parity(stream), stream.seed, stream.tick)
        launch(measuring.choose_swaps, 1, energy.unsqueeze(0), *arrays, *numbers)
        return sources


class TritonVectorEngine(VectorEngine):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        products = self.embedding.products()
        products = products._replace(values=self.beta * products.values)
        self._products = [torch.from_numpy(array).to(self.device) for array in products]

    def project(self, vectors: Tensor, draws: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        signs = vectors.new_empty(self.n_spins, draws.shape[1], dtype=torch.int8)
        found = signs, torch.empty_like(draws), torch.empty_like(vectors[0])
        self._launch(reflection.project, self.n_spins + 1, vectors, draws, *found)
        return found

    def couplings(self, vectors: Tensor, projection: Tensor) -> Tensor:
        table = vectors.new_empty(len(self.embedding.terms), vectors.shape[2])
        self._launch(
            reflection.embed, len(table), vectors, projection, *self._products, table, len(table)
        )
        return table

    def reflect(self, vectors: Tensor, axis: Tensor, projection: Tensor, signs: Tensor) -> Tensor:
        result = torch.empty_like(vectors)
        self._launch(reflection.reflect, self.n_spins + 1, vectors, axis, projection, signs, result)
        return result

    def _launch(self, kernel: Any, n_rows: int, vectors: Tensor, *arguments: Any) -> None:
        sizes = (self.n_spins, vectors.shape[2])
        launch(kernel, n_rows, vectors[0], vectors, *arguments, *sizes, COMPONENTS=len(vectors))
