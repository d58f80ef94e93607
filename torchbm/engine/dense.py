"""Dense layers: a move that is a matrix product, and the engine that runs it on any backend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchbm.base import checks
from torchbm.base.stream import Stream
from torchbm.engine.contract import Engine, Monitor, Trace
from torchbm.engine.swaps import Swapper
from torchbm.sites.one_hot import OneHot


@dataclass(frozen=True, eq=False)
class Dense:
    """Draw all units of one layer, given the layers on either side, which it is joined to in full.

    `sizes` counts the units of each layer. The units `clamped` keep their values. The layer may
    be that of `one_hot` sites.
    """

    sizes: tuple[int, ...]
    layer: int
    clamped: np.ndarray
    one_hot: OneHot | None = None

    @property
    def n_sites(self) -> int:
        return sum(self.sizes)

    @property
    def n_weights(self) -> int:
        return self.sizes[self.layer] * sum(self.sizes[k] for k in _beside(self.layer, self.sizes))


@dataclass(frozen=True, eq=False)
class Matrices:
    """The table of a `Dense` move: `weights` from each layer to the next, and their `biases`.

    With `scales` [columns], each chain has them all multiplied by its column's.
    """

    weights: Sequence[Tensor]
    biases: Sequence[Tensor]
    scales: Tensor | None = None

    def field(self, layer: int, units: Sequence[Tensor], out: Tensor | None = None) -> Tensor:
        """The unscaled field [chains, size] on a layer, from the `units` [chains, size] of each."""
        total = self.biases[layer]
        for other in _beside(layer, self.biases):
            weight = self.weights[other] if other < layer else self.weights[layer].T
            total = torch.addmm(total, units[other], weight, out=out)
        return total

    def energy(self, units: Sequence[Tensor], known: dict[int, Tensor] | None = None) -> Tensor:
        """The unscaled energy [chains] of all units. `known` has fields that are up to date.

        Every weight touches one odd layer and one even one, so either kind's fields hold them all.
        """
        known = known or {}
        side = next(iter(known), 1) % 2
        total = units[0].new_zeros(len(units[0]), dtype=torch.float64)
        for layer, own in enumerate(units):
            if layer % 2 != side:
                total -= own @ self.biases[layer]
            else:
                field = known[layer] if layer in known else self.field(layer, units)
                total -= torch.linalg.vecdot(own, field)
        return total

    @property
    def strength(self) -> float:
        return float(sum(tensor.abs().sum() for tensor in (*self.weights, *self.biases)))

    @property
    def largest_coupling(self) -> float:
        return max(float(weight.abs().max()) for weight in self.weights)

    @property
    def typical_field(self) -> float:
        """The scale of the fields: on a unit among random ones, or along the strongest pattern."""
        squares = [2 * w.square().sum() for w in self.weights] + [b @ b for b in self.biases]
        scale = (float(sum(squares)) / sum(map(len, self.biases))) ** 0.5
        for weight in self.weights:
            pattern = weight[weight.square().sum(1).argmax()]
            for _ in range(8):  # power iteration
                pattern = weight @ normalize(pattern, dim=0) @ weight
            scale = max(scale, float(pattern.norm()) ** 0.5)
        return scale


def _beside(layer: int, layers: Sequence[Any]) -> list[int]:
    return [other for other in (layer - 1, layer + 1) if 0 <= other < len(layers)]


def gibbs_moves(
    sizes: Sequence[int], layers: Sequence[int], clamped: Any = (), one_hot: OneHot | None = None
) -> list[Dense]:
    """Draw `layers` in turn, but for the visible spins `clamped`. Layers of size 0 are left out."""
    sizes = [size for size in sizes if size]
    return [
        Dense(
            tuple(sizes),
            layer,
            np.array(() if layer else clamped, np.int64),
            None if layer else one_hot,
        )
        for layer in layers
        if layer < len(sizes)
    ]


class DenseEngine(Engine):
    """Runs `Dense` moves by matrix products. The random numbers are those of `backend`."""

    def __init__(self, moves: Sequence[Any], backend: type[Engine], device: torch.device) -> None:
        super().__init__(moves, moves[0].n_sites, device)
        self.dense: list[Dense] = [move for move in moves if isinstance(move, Dense)]
        self._swapper = self.swap and Swapper(self.swap, device)
        self._backend = backend([], 0, device)
        self._clamped = [torch.from_numpy(move.clamped).to(device) for move in self.dense]

    def load(self, tables: Sequence[Any], fixed: bool = False) -> None:
        self.matrices: Matrices = tables[0]

    def run(
        self,
        spins: Tensor,
        stream: Stream,
        sweeps: int,
        monitor: Monitor,
        schedule: np.ndarray | None = None,
    ) -> tuple[Tensor, Trace]:
        assert schedule is None  # `LayerAnnealer` does better, by summing a layer out
        trace = self.empty_trace(len(spins), sweeps, monitor)
        units = self.unpack(spins)
        for sweep in range(sweeps):
            now = stream.advanced(sweep * len(self.moves))
            fields = self.sweep(units, now)
            if monitor.keep:
                trace.configurations[sweep].copy_(units[0][:: self.n_rungs])
            if monitor.energy:
                with checks.full_precision():
                    energy = self.matrices.energy(units, fields)
                trace.energy[sweep].copy_(energy[:: 1 if monitor.all_rungs else self.n_rungs])
            if self._swapper and monitor.swap_counts:
                now = now.advanced(len(self.dense))
                sources = self._swapper.sources(
                    energy, self.uniform(now, 1), self.parity(now), monitor.swap_counts
                )
                units = [layer.index_select(0, sources) for layer in units]
        return self.pack(units), trace

    @property
    def bytes_per_chain(self) -> int:
        return (64 if self._backend.name == "torch" else 24) * self.n_sites

    def unpack(self, spins: Tensor) -> list[Tensor]:
        """`spins` [chains, units] as one tensor for each layer, in the weights' dtype."""
        dtype = self.matrices.weights[0].dtype
        layers = spins.split(self.dense[0].sizes, dim=1)
        return [layer.to(self.device, dtype, copy=True).contiguous() for layer in layers]

    def pack(self, units: Sequence[Tensor]) -> Tensor:
        return torch.cat([layer.to(torch.int8) for layer in units], dim=1)

    @torch.no_grad()
    def sweep(self, units: list[Tensor], stream: Stream) -> dict[int, Tensor]:
        """Make the moves on `units`, in place. Gives the fields that are still up to date."""
        fields: dict[int, Tensor] = {}
        scales = self.matrices.scales
        for tick, (move, clamped) in enumerate(zip(self.dense, self._clamped, strict=True)):
            own = units[move.layer]
            with checks.full_precision():
                field = self.matrices.field(move.layer, units)
            fields = {k: v for k, v in fields.items() if k % 2 == move.layer % 2}
            fields[move.layer] = field
            if scales is not None:
                groups = field.view(len(scales) // self.n_rungs, -1, self.n_rungs, field.shape[1])
                field = (groups * scales.view(-1, 1, self.n_rungs, 1)).view_as(field)
            kept = own.index_select(1, clamped) if len(clamped) else None
            self.draw_sites(field, stream.advanced(tick), own, move.one_hot)
            if kept is not None:
                own.index_copy_(1, clamped, kept)
        return fields

    def draw_spins(self, fields: Tensor, stream: Stream, out: Tensor) -> None:
        self._backend.draw_spins(fields, stream, out)

    def draw_values(self, fields: Tensor, stream: Stream, out: Tensor, one_hot: OneHot) -> None:
        self._backend.draw_values(fields, stream, out, one_hot)

    def labels(self, spins: Tensor, stream: Stream) -> Tensor:
        raise TypeError("dense moves build no clusters")

    def uniform(self, stream: Stream, count: int) -> Tensor:
        return self._backend.uniform(stream, count)
