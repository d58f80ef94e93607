"""The loop over sweeps for backends that work on tensors, with its measuring."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchbm.backends.torch.host import HostKernel
from torchbm.backends.torch.moves import (
    CategoricalKernel,
    ClusterKernel,
    LocalKernel,
    RemainderKernel,
    device_indices,
    products,
    scaled,
)
from torchbm.base.stream import Stream, uniform
from torchbm.engine.contract import EnergyFunction, Engine, Monitor, Trace
from torchbm.engine.moves import Categorical, Cluster, Local, Move, Remainder, sums_of
from torchbm.engine.swaps import Swap, SwapCounts, Swapper

_MEASURED_PRODUCTS = 2**22  # at a time, which bounds the memory that measuring takes


class Measurer:
    """Fills in one run's trace. It keeps each replica's lowest state until `finish`."""

    @staticmethod
    def prepared(energy_function: EnergyFunction, engine: TorchEngine) -> Any:
        """The function's terms on the device, as `measure` reads them."""
        return [
            [device_indices(array, engine.device) for array in (chosen, sites.T)]
            for chosen, sites in energy_function.terms.by_order()
        ]

    def __init__(self, engine: TorchEngine, monitor: Monitor, trace: Trace, work: Tensor) -> None:
        self.engine, self.monitor, self.trace = engine, monitor, trace
        self.stride = 1 if monitor.all_rungs else engine.n_rungs
        self.terms, self.table = engine.energy_on_device(monitor.energy)
        self.lowest_energy = trace.lowest_energy.unsqueeze(1).repeat(1, engine.n_rungs).flatten()
        self.lowest_spins = work.new_zeros(engine.n_spins, len(self.lowest_energy))
        weights = torch.zeros(
            engine.n_spins, len(monitor.linear), dtype=torch.float64, device="cpu"
        )
        for column, energy_function in zip(weights.T, monitor.linear, strict=True):
            column[energy_function.terms.sites] = -energy_function.couplings
        self._weights = weights.to(engine.device)
        self._constants = weights.new_tensor([own.constant for own in monitor.linear]).to(
            engine.device
        )

    def measure(self, work: Tensor, sweep: int) -> Tensor:
        """Note this sweep, and give the energy of every replica."""
        spins = work[: self.engine.n_spins]
        most = max(1, _MEASURED_PRODUCTS // work.shape[1])
        energy = work.new_full(work.shape[1:], self.monitor.energy.constant, dtype=torch.float64)
        for chosen, sites in self.terms:
            for terms, factors in zip(chosen.split(most), sites.split(most, dim=1), strict=True):
                couplings = self.table.index_select(0, terms)
                energy -= scaled(products(work, factors), couplings, 1).sum(0)
        self.trace.energy[sweep].copy_(energy[:: self.stride])
        self.trace.total_spin[sweep].copy_(spins.sum(0)[:: self.stride])
        if self.monitor.below is not None:
            self.lowest_spins = torch.where(energy < self.lowest_energy, spins, self.lowest_spins)
            self.lowest_energy = torch.minimum(energy, self.lowest_energy)
        return energy

    def measure_linear(self, work: Tensor, sweep: int) -> None:
        spins = work[: self.engine.n_spins, :: self.stride].double()
        torch.addmm(self._constants, spins.T, self._weights, out=self.trace.linear[sweep])

    def finish(self) -> None:
        if self.monitor.below is not None:
            n_rungs = self.engine.n_rungs
            self.trace.lowest_energy, rung = self.lowest_energy.view(-1, n_rungs).min(dim=1)
            replica = rung + n_rungs * torch.arange(len(rung), device=rung.device)
            self.trace.lowest_spins = self.lowest_spins.T.index_select(0, replica)


class TorchEngine(Engine):
    """Works on spins laid out as [site, chain], on any device with float64."""

    name = "torch"
    kernel_types: ClassVar[dict[type, Any]] = {
        Local: LocalKernel,
        Categorical: CategoricalKernel,
        Cluster: ClusterKernel,
        Remainder: RemainderKernel,
    }
    measurer_type = Measurer

    def __init__(self, moves: Sequence[Move], n_spins: int, device: torch.device) -> None:
        super().__init__(moves, n_spins, device)
        built = {
            m: self.kernel_types.get(type(m), HostKernel)(m, self) for m in set(moves) - {self.swap}
        }
        self.kernels = [built[move] for move in moves if not isinstance(move, Swap)]
        if self.swap:
            self.swapper = Swapper(self.swap, device)
        self._energy_function: tuple[Any, ...] = (None, None, None)
        self._numbers: tuple[Any, Any] = (None, None)

    def load(self, tables: Sequence[Tensor], fixed: bool = False) -> None:
        for kernel, table in dict(zip(self.kernels, tables, strict=True)).items():
            kernel.load(table.to(self.device), fixed)

    def run(
        self,
        spins: Tensor,
        stream: Stream,
        sweeps: int,
        monitor: Monitor,
        schedule: np.ndarray | None = None,
    ) -> tuple[Tensor, Trace]:
        work, stream = self._begin(spins), self.on_device(stream)
        trace = self.empty_trace(len(spins), sweeps, monitor)
        measurer: Any = monitor.energy and self.measurer_type(self, monitor, trace, work)
        for sweep in range(sweeps):
            for kernel in self.kernels:
                kernel(work, stream, 1.0 if schedule is None else float(schedule[sweep]))
                stream = stream.advanced(1)
            if monitor.keep:
                trace.configurations[sweep].copy_(work[: monitor.keep].T[:: self.n_rungs])
            energy = measurer and measurer.measure(work, sweep)
            if monitor.linear:
                measurer.measure_linear(work, sweep)
            if self.swap:
                assert monitor.swap_counts
                work = work.index_select(1, self.swap_sources(energy, stream, monitor.swap_counts))
                stream = stream.advanced(1)
        if measurer:
            measurer.finish()
        return work[: self.n_spins].T.clone(memory_format=torch.contiguous_format), trace

    @property
    def bytes_per_chain(self) -> int:
        """The peak: a move or a measurement holds a float64 for each product that it reads."""
        read = (len(sums.site) for move in self.moves for sums in sums_of(move))
        return 64 * self.n_sites + 18 * max(read, default=0)

    def labels(self, spins: Tensor, stream: Stream) -> Tensor:
        position = self.first_cluster
        assert position is not None
        work, stream = self._begin(spins), self.on_device(stream)
        for tick, kernel in enumerate(self.kernels[:position]):
            kernel(work, stream.advanced(tick), 1.0)
        return self.kernels[position].label(work, stream.advanced(position), 1.0)[0].T.long()

    def uniform(self, stream: Stream, count: int) -> Tensor:
        return uniform(self.on_device(stream), count, self.device)

    def swap_sources(self, energy: Tensor, stream: Stream, swap_counts: SwapCounts) -> Tensor:
        return self.swapper.sources(
            energy, self.uniform(stream, 1), self.parity(stream), swap_counts
        )

    def on_device(self, stream: Stream) -> Stream:
        """`stream` with its chain numbers on the device. The last are cached, to avoid a wait."""
        if stream.chains.device.type != "cpu" or self.device.type == "cpu":
            return stream
        if stream.chains is not self._numbers[0]:
            self._numbers = stream.chains, stream.chains.to(self.device)
        return replace(stream, chains=self._numbers[1])

    def energy_on_device(self, energy_function: EnergyFunction) -> tuple[Any, Tensor]:
        """The function's `prepared` terms and its table. The last are cached."""
        old, terms, table = self._energy_function
        if (
            old is None
            or energy_function.terms is not old.terms
            or energy_function.constant != old.constant
        ):
            terms = self.measurer_type.prepared(energy_function, self)
        if energy_function is not old:
            table = energy_function.table.to(self.device, torch.float64).contiguous()
        self._energy_function = energy_function, terms, table
        return terms, table

    def _begin(self, spins: Tensor) -> Tensor:
        work = torch.ones(self.n_sites + 1, len(spins), dtype=torch.int8, device=self.device)
        work[: self.n_spins].copy_(spins.T)
        if self.quenched is not None:
            self.quenched = self.quenched.to(self.device)
            rows = work[self.n_spins : self.n_spins + len(self.quenched)]
            rows.view(*self.quenched.shape, -1).copy_(self.quenched.unsqueeze(2))
        return work
