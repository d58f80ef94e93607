"""Launch the Triton kernels. Nothing in a sweep waits for the device."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, ClassVar

import torch
import triton
from torch import Tensor

from torchbm.kernels.moves import Cluster, Local, Move, acceptance_cap, needs_double
from torchbm.kernels.stream import Stream, shared_choice
from torchbm.kernels.terms import Sums
from torchbm.kernels.torch_backend import TorchEngine, device_indices
from torchbm.kernels.triton_backend import kernels


def launch(kernel: Any, n_rows: int, spins: Tensor, *arguments: Any, **flags: bool) -> None:
    """Cover `n_rows` of every chain in `spins` [sites, chains] with tiles."""
    if not n_rows:
        return
    # The interpreter pays for each program, so it gets few, large ones.
    most_lanes, size = (64, 256) if spins.is_cuda else (4096, 2**16)
    lanes = min(most_lanes, triton.next_power_of_2(spins.shape[1]))
    rows = size // lanes if spins.is_cuda else min(size // lanes, triton.next_power_of_2(n_rows))
    grid = (triton.cdiv(n_rows, rows) * triton.cdiv(spins.shape[1], lanes),)
    with torch.cuda.device_of(spins):
        kernel[grid](*arguments, **flags, ROWS=rows, LANES=lanes)


def _uploaded(sums: Sums, n_sites: int, device: torch.device) -> tuple[Tensor, ...]:
    site = device_indices(sums.site, device, n_sites)
    return device_indices(sums.start, device), site, device_indices(sums.term, device)


def _prepared(move: Move, table: Tensor, fixed: bool) -> Tensor:
    """Finding that float32 will do means waiting for the device, so only fixed tables try."""
    return (table.float() if fixed and not needs_double(move, table) else table).contiguous()


class _LocalKernel:
    def __init__(self, move: Local, n_sites: int, device: torch.device) -> None:
        self.move, self.sites = move, device_indices(move.sites, device)
        self.fields = _uploaded(move.fields, n_sites, device)

    def load(self, table: Tensor, fixed: bool) -> None:
        self.table = self.caps = _prepared(self.move, table, fixed)
        if self.move.metropolis:
            self.caps = acceptance_cap(self.move.fields.strength(table)).to(self.table.dtype)

    def __call__(self, spins: Tensor, stream: Stream) -> None:
        arrays = (spins, *self.fields, self.table, self.caps, self.sites, stream.chains)
        numbers = (spins.shape[1], self.table.shape[1], stream.seed, stream.tick)
        for first, stop in pairwise(self.move.blocks.tolist()):
            arguments = (*arrays, first, stop, *numbers)
            launch(
                kernels.local_update,
                stop - first,
                spins,
                *arguments,
                METROPOLIS=self.move.metropolis,
            )


class _ClusterKernel:
    def __init__(self, move: Cluster, n_sites: int, device: torch.device) -> None:
        self.move, self.sites = move, device_indices(move.sites, device, n_sites)
        self.ends = device_indices(move.lower, device), device_indices(move.upper, device)
        self.bonds, self.fields = (
            _uploaded(sums, n_sites, device) for sums in (move.bonds, move.fields)
        )
        self.images = device_indices(move.images, device).contiguous()
        self.negated = torch.from_numpy(move.negated).to(device, torch.int8).contiguous()

    def load(self, table: Tensor, fixed: bool) -> None:
        self.table = _prepared(self.move, table, fixed)

    def label(self, spins: Tensor, stream: Stream) -> tuple[Tensor, Tensor, Tensor]:
        """The labels, each root's total field, and which nodes may flip."""
        n_nodes, n_edges, chains = len(self.sites), len(self.move.lower), spins.shape[1]
        kinds = (torch.int32, torch.int32, torch.float64, torch.int8)
        parents, labels, totals, movable = (
            spins.new_empty(n_nodes, chains, dtype=kind) for kind in kinds
        )
        exchange, image, negated = bool(len(self.images)), self.sites, movable
        if exchange:
            choice = shared_choice(stream, len(self.images))
            image, negated = self.images[choice], self.negated[choice]
        sizes = (n_nodes, chains, self.table.shape[1])

        arrays: tuple[Tensor, ...] = (spins, parents, totals, movable, self.sites, image, negated)
        launch(kernels.reset_clusters, n_nodes, spins, *arrays, n_nodes, chains, EXCHANGE=exchange)
        arrays = (spins, *self.bonds, self.table, parents, movable, *self.ends, stream.chains)
        numbers = (n_edges, *sizes, stream.seed, stream.tick)
        launch(kernels.bond_and_join, n_edges, spins, *arrays, *numbers, EXCHANGE=exchange)
        if exchange:
            launch(kernels.tie_to_images, n_nodes, spins, parents, movable, image, n_nodes, chains)
        arrays = (spins, *self.fields, self.table, parents, labels, totals)
        launch(kernels.label_and_sum, n_nodes, spins, *arrays, *sizes)
        return labels, totals, movable

    def __call__(self, spins: Tensor, stream: Stream) -> None:
        arrays = (spins, *self.label(spins, stream), self.sites, stream.chains)
        numbers = (len(self.sites), spins.shape[1], stream.seed, stream.tick)
        launch(kernels.flip_clusters, len(self.sites), spins, *arrays, *numbers)


class TritonEngine(TorchEngine):
    """The torch backend's loop and measuring, with fused kernels for the moves."""

    name = "triton"
    kernel_types: ClassVar[dict[type, Any]] = {Local: _LocalKernel, Cluster: _ClusterKernel}
