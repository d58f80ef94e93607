"""The moves as tensor operations on all chains at once, on any device with float64."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchbm.kernels.engine import Engine, Meter, Trace, Watch
from torchbm.kernels.moves import Cluster, Local, Move, acceptance_cap
from torchbm.kernels.stream import Stream, shared_choice, uniform
from torchbm.kernels.terms import Sums


def connected_labels(n_nodes: int, lower: Tensor, upper: Tensor, active: Tensor) -> Tensor:
    """Each node's lowest clustermate [nodes, chains], given `active` [edges, chains]."""
    labels = torch.arange(n_nodes, device=active.device)[:, None].repeat(1, active.shape[1])
    while True:
        first, second = labels.index_select(0, lower), labels.index_select(0, upper)
        if not any_true(active & (first != second)):
            return labels
        # Hook each root to the lowest root it touches; an idle edge hooks a root to itself.
        high = torch.maximum(first, second)
        low = torch.where(active, torch.minimum(first, second), high)
        labels = flattened(labels.scatter_reduce(0, high, low, "amin"))


def flattened(parents: Tensor) -> Tensor:
    """Roots [nodes, chains] from parents, by pointer jumping."""
    while True:
        jumped = parents.gather(0, parents)
        if not any_true(jumped != parents):
            return parents
        parents = jumped.gather(0, jumped)


def any_true(mask: Tensor) -> bool:
    """The only place where a sweep waits for the device."""
    return bool(mask.any())


def device_indices(array: np.ndarray, device: torch.device, n_sites: int | None = None) -> Tensor:
    """With `n_sites`, the always-up spin at -1 moves to the last row."""
    wrapped = array if n_sites is None else array % (n_sites + 1)
    return torch.from_numpy(wrapped.astype(np.int64)).to(device)


def _products(spins: Tensor, factors: Sequence[Tensor]) -> Tensor:
    product = spins.index_select(0, factors[0])
    for factor in factors[1:]:
        product *= spins.index_select(0, factor)
    return product


def _scaled(values: Tensor, columns: Tensor) -> Tensor:
    """`values` [n, chains] times `columns` [n, groups of chains]."""
    shape = (len(values), columns.shape[1], values.shape[1] // columns.shape[1])
    return (values.view(shape) * columns[:, :, None]).view(values.shape)


class _Rows:
    """Rows `first:stop` of some `Sums`, with their products grouped by length."""

    def __init__(self, sums: Sums, first: int, stop: int, n_sites: int, device: torch.device):
        low, high = sums.start[first], sums.start[stop]
        part = Sums(sums.start[first : stop + 1] - low, sums.site[low:high], sums.term[low:high])
        last, row = part.entries()
        lengths = np.diff(last, prepend=-1)
        self.n_rows = part.n_rows
        self.groups = []
        for length in np.unique(lengths):
            ends = last[lengths == length]
            factors = [device_indices(part.site[ends - k], device, n_sites) for k in range(length)]
            rows = device_indices(row[lengths == length], device)
            self.groups.append((rows, device_indices(part.term[ends], device), factors))

    def __call__(self, spins: Tensor, table: Tensor) -> Tensor:
        total = table.new_zeros(self.n_rows, spins.shape[1])
        for rows, terms, factors in self.groups:
            values = _scaled(_products(spins, factors), table.index_select(0, terms))
            total.index_add_(0, rows, values)
        return total


class _LocalKernel:
    def __init__(self, move: Local, n_sites: int, device: torch.device) -> None:
        self.move = move
        self.sites = device_indices(move.sites, device)
        self.blocks = [
            (slice(first, stop), _Rows(move.fields, first, stop, n_sites, device))
            for first, stop in pairwise(move.blocks.tolist())
        ]

    def load(self, table: Tensor, fixed: bool) -> None:
        self.table = table
        if self.move.metropolis:
            self.caps = acceptance_cap(self.move.fields.strength(table))

    def __call__(self, spins: Tensor, stream: Stream) -> None:
        draws = uniform(stream, len(self.sites), spins.device)
        for block, rows in self.blocks:
            sites, field = self.sites[block], rows(spins, self.table)
            if self.move.metropolis:
                old = spins.index_select(0, sites)
                chance = _scaled((-2 * field * old).clamp(max=0).exp(), self.caps[block])
                new = torch.where(draws[block] < chance, -old, old)
            else:
                new = (draws[block] < torch.sigmoid(2 * field)).to(torch.int8) * 2 - 1
            spins.index_copy_(0, sites, new)


class _ClusterKernel:
    def __init__(self, move: Cluster, n_sites: int, device: torch.device) -> None:
        self.sites = device_indices(move.sites, device, n_sites)
        self.nodes = torch.arange(len(move.sites), device=device)
        self.lower, self.upper = (
            device_indices(move.lower, device),
            device_indices(move.upper, device),
        )
        self.bonds = _Rows(move.bonds, 0, move.bonds.n_rows, n_sites, device)
        self.fields = _Rows(move.fields, 0, move.fields.n_rows, n_sites, device)
        self.images = device_indices(move.images, device)
        self.negated = torch.from_numpy(move.negated).to(device)

    def load(self, table: Tensor, fixed: bool) -> None:
        self.table = table

    def label(self, spins: Tensor, stream: Stream) -> tuple[Tensor, Tensor, Tensor]:
        """The labels, which nodes may flip, and a random number for each node."""
        n_nodes = len(self.nodes)
        draws = uniform(stream, n_nodes + len(self.lower), spins.device)
        active = draws[n_nodes:] > (-2 * self.bonds(spins, self.table)).exp()
        lower, upper, movable = self.lower, self.upper, (self.nodes > 0)[:, None]
        if len(self.images):
            choice = shared_choice(stream, len(self.images))
            image, own = self.images[choice], spins.index_select(0, self.sites)
            movable = (own != own.index_select(0, image)) ^ self.negated[choice].unsqueeze(1)
            active &= movable.index_select(0, lower) & movable.index_select(0, upper)
            active = torch.cat([active, movable])
            lower, upper = torch.cat([lower, image]), torch.cat([upper, self.nodes])
        return connected_labels(n_nodes, lower, upper, active), movable, draws[:n_nodes]

    def __call__(self, spins: Tensor, stream: Stream) -> None:
        labels, movable, draws = self.label(spins, stream)
        totals = torch.zeros_like(draws).scatter_add_(0, labels, self.fields(spins, self.table))
        flips = (draws < torch.sigmoid(-2 * totals)).gather(0, labels) & (labels > 0) & movable
        old = spins.index_select(0, self.sites)
        spins.index_copy_(0, self.sites, torch.where(flips, -old, old))


class TorchEngine(Engine):
    """Works on spins laid out as [site, chain]."""

    name = "torch"
    kernel_types: ClassVar[dict[type, Any]] = {Local: _LocalKernel, Cluster: _ClusterKernel}

    def __init__(self, moves: Sequence[Move], n_spins: int, device: torch.device) -> None:
        super().__init__(moves, n_spins, device)
        self.kernels = [self.kernel_types[type(move)](move, self.n_sites, device) for move in moves]
        self._meter: Meter | None = None

    def load(self, tables: Sequence[Tensor], fixed: bool = False) -> None:
        for kernel, table in zip(self.kernels, tables, strict=True):
            kernel.load(table.to(self.device), fixed)

    def run(self, spins: Tensor, stream: Stream, sweeps: int, watch: Watch) -> tuple[Tensor, Trace]:
        work, stream = self._begin(spins, stream)
        trace = self.empty_trace(len(spins), sweeps, watch)
        current = work[: self.n_spins].T
        for sweep in range(sweeps):
            for kernel in self.kernels:
                kernel(work, stream)
                stream = stream.advanced(1)
            if watch.keep:
                trace.configurations[sweep].copy_(work[: watch.keep].T)
            if watch.meter:
                energy = self._energy(work, watch.meter)
                trace.energy[sweep].copy_(energy)
                trace.total_spin[sweep].copy_(current.sum(1))
                if watch.below is not None:
                    lower = (energy < trace.lowest_energy).unsqueeze(1)
                    trace.lowest_spins = torch.where(lower, current, trace.lowest_spins)
                    trace.lowest_energy = torch.minimum(energy, trace.lowest_energy)
        return current.clone(memory_format=torch.contiguous_format), trace

    def labels(self, spins: Tensor, stream: Stream) -> Tensor:
        position = self.first_cluster
        assert position is not None
        work, stream = self._begin(spins, stream)
        for tick, kernel in enumerate(self.kernels[:position]):
            kernel(work, stream.advanced(tick))
        return self.kernels[position].label(work, stream.advanced(position))[0].T.long()

    def uniform(self, stream: Stream, count: int) -> Tensor:
        return uniform(stream, count, self.device)

    def _begin(self, spins: Tensor, stream: Stream) -> tuple[Tensor, Stream]:
        work = torch.ones(self.n_sites + 1, len(spins), dtype=torch.int8, device=self.device)
        work[: self.n_spins].copy_(spins.T)
        return work, Stream(stream.seed, stream.chains.to(self.device), stream.tick)

    def _energy(self, work: Tensor, meter: Meter) -> Tensor:
        if meter is not self._meter:
            self._meter = meter
            self._metered = [
                (
                    meter.couplings.to(self.device)[device_indices(chosen, self.device)].unsqueeze(
                        1
                    ),
                    [device_indices(column, self.device) for column in sites.T],
                )
                for chosen, sites in meter.terms.by_order()
            ]
        energy = torch.full(work.shape[1:], meter.constant, dtype=torch.float64, device=self.device)
        for couplings, factors in self._metered:
            energy -= (couplings * _products(work, factors)).sum(0)
        return energy
