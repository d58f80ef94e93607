"""The interface that every backend implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchbm.base.stream import Stream
from torchbm.engine.moves import Cluster, Move
from torchbm.engine.swaps import Swap, SwapCounts
from torchbm.models.terms import Terms
from torchbm.sites.base import Sites
from torchbm.sites.one_hot import OneHot


@dataclass(frozen=True, eq=False)
class EnergyFunction:
    """E = `constant` - the sum of `couplings` times their `terms`.

    The couplings are [terms], or [terms, groups] for equal, consecutive groups of chains.
    """

    terms: Terms
    couplings: Tensor
    constant: float = 0.0

    @property
    def table(self) -> Tensor:
        """The couplings as [terms, columns]."""
        return self.couplings.unsqueeze(1) if self.couplings.ndim == 1 else self.couplings

    @property
    def strength(self) -> float:
        """The sum of all |couplings|, which bounds |E - constant|."""
        return float(self.table.abs().sum(0).max())

    @property
    def largest_coupling(self) -> float:
        """Of those between two or more spins."""
        return float(np.abs(self.table.cpu().numpy()[self.terms.orders > 1]).max(initial=0))

    @property
    def typical_field(self) -> float:
        """The root mean square field on a coupled spin among random ones."""
        squares = float(self.table.square().mean(1).cpu().numpy() @ self.terms.orders)
        return (squares / max(1, len(np.unique(self.terms.sites)))) ** 0.5


@dataclass(frozen=True)
class Monitor:
    """What an engine records after each sweep.

    With an `energy` function, its value and the sum of the spins; with `below` [chains] too, each
    chain's lowest state under that energy. With `keep`, that many leading spins.

    Swaps need the `energy` and `swap_counts`. The chains of a trace are then the ladders: their
    coldest rungs, or for the lowest state any rung. `all_rungs` measures every replica.
    The functions in `linear` are measured beside the first.
    """

    energy: Any = None  # an `EnergyFunction`, or the `Matrices` of dense moves
    below: Tensor | None = None
    keep: int = 0
    swap_counts: SwapCounts | None = None
    all_rungs: bool = False
    linear: tuple[EnergyFunction, ...] = ()


@dataclass
class Trace:
    """What a `Monitor` recorded. Tensors for what it did not ask have no elements."""

    energy: Tensor  # [sweeps, chains], not per spin
    total_spin: Tensor  # [sweeps, chains]
    configurations: Tensor  # [sweeps, chains, keep]
    lowest_energy: Tensor  # [chains]
    lowest_spins: Tensor  # [chains, spins], meaningful where the energy fell under `below`
    linear: Tensor  # [sweeps, chains, functions]


def columns_of(n_chains: int, n_rungs: int, n_columns: int) -> np.ndarray:
    """The column of a table that each chain reads.

    The ladders are divided into equal, consecutive groups, and each has a column for every rung.
    """
    if n_columns == 1:
        return np.zeros(n_chains, np.int64)
    ladder, rung = np.divmod(np.arange(n_chains), n_rungs)
    return ladder // (n_chains // n_columns) * n_rungs + rung


class Engine(ABC):
    """Runs a fixed list of moves, once each per sweep, on a batch of chains.

    The first `n_spins` sites persist. Any others are scratch: a move must draw them before
    another reads them. Each move uses one tick of the stream. But `quenched` [sites, groups]
    fills the first of those, for equal, consecutive groups of chains.
    """

    name: ClassVar[str]
    quenched: Tensor | None = None
    fewest_chains = 16  # that a sweep is paid for, however few there are

    def __init__(self, moves: Sequence[Move], n_spins: int, device: torch.device) -> None:
        self.moves = list(moves)
        self.n_spins = n_spins
        self.n_sites = max([n_spins, *(move.n_sites for move in moves)])
        self.device = device
        self.swap = moves[-1] if moves and isinstance(moves[-1], Swap) else None
        self.n_rungs = len(self.swap.betas) if self.swap else 1

    @abstractmethod
    def load(self, tables: Sequence[Tensor], fixed: bool = False) -> None:
        """Set each move's couplings [terms, columns], which `columns_of` gives to the chains.

        `fixed` says that these couplings will stay, so that it pays to prepare them further.
        """

    @abstractmethod
    def run(
        self,
        spins: Tensor,
        stream: Stream,
        sweeps: int,
        monitor: Monitor,
        schedule: np.ndarray | None = None,
    ) -> tuple[Tensor, Trace]:
        """New int8 spins [chains, n_spins] after `sweeps`, leaving `spins` as they are.

        A `schedule` [sweeps] multiplies all couplings in each sweep. Above 1, it costs precision.
        """

    @abstractmethod
    def labels(self, spins: Tensor, stream: Stream) -> Tensor:
        """Each node's cluster [chains, nodes], named by its lowest node.

        The clusters are those of the first cluster move in the next sweep.
        """

    @abstractmethod
    def uniform(self, stream: Stream, count: int) -> Tensor:
        """Uniform float64 numbers [count, chains] inside (0, 1), for one tick."""

    def draw_sites(self, fields: Tensor, stream: Stream, out: Tensor, sites: Sites | None) -> None:
        """`draw_values` for `sites` with q states, and else `draw_spins`."""
        if isinstance(sites, OneHot):
            self.draw_values(fields, stream, out, sites)
        else:
            self.draw_spins(fields, stream, out)

    def draw_values(self, fields: Tensor, stream: Stream, out: Tensor, one_hot: OneHot) -> None:
        out.copy_(one_hot.drawn(fields, self.uniform(stream, fields.shape[1]).T))

    def draw_spins(self, fields: Tensor, stream: Stream, out: Tensor) -> None:
        """Fill `out` [chains, n] with spins that feel `fields`, for one tick."""
        draws = self.uniform(stream, fields.shape[1]).T
        out.copy_(draws < torch.sigmoid(2 * fields.double())).mul_(2).sub_(1)

    @property
    def bytes_per_chain(self) -> int:
        return 8 * self.n_sites

    def parity(self, stream: Stream) -> int:
        """Whether the even or the odd pairs of rungs may swap, at the tick of a swap."""
        return (stream.tick + 1) // len(self.moves) % 2 ^ 1

    @staticmethod
    def vector_engine() -> Any:
        """This backend's own subclass of `VectorEngine`, if it has one."""
        return None

    @property
    def first_cluster(self) -> int | None:
        """The position of the first cluster move that is not an exchange, if there is one."""
        plain = (isinstance(move, Cluster) and not len(move.images) for move in self.moves)
        return next((position for position, found in enumerate(plain) if found), None)

    def cluster_sizes(self, spins: Tensor, stream: Stream) -> Tensor:
        """The size of each node's cluster [chains, nodes], without the anchor."""
        labels = self.labels(spins, stream)[:, 1:]
        sizes = labels.new_zeros(len(labels), labels.shape[1] + 1)
        return sizes.scatter_add_(1, labels, torch.ones_like(labels)).gather(1, labels)

    def empty_trace(self, chains: int, sweeps: int, monitor: Monitor) -> Trace:
        ladders = chains // self.n_rungs
        shape = (sweeps if monitor.energy else 0, chains if monitor.all_rungs else ladders)
        below = torch.zeros(0) if monitor.below is None else monitor.below
        return Trace(
            torch.zeros(shape, dtype=torch.float64, device=self.device),
            torch.zeros(shape, dtype=torch.float64, device=self.device),
            torch.zeros(sweeps, ladders, monitor.keep, dtype=torch.int8, device=self.device),
            below.to(self.device, torch.float64, copy=True),
            torch.zeros(len(below), self.n_spins, dtype=torch.int8, device=self.device),
            torch.zeros(*shape, len(monitor.linear), dtype=torch.float64, device=self.device),
        )


def lowest_of(energy: Tensor, spins: Tensor, below: Tensor) -> tuple[Tensor, Tensor]:
    """Each chain's lowest energy, and its lowest state among `spins` [sweeps, chains, ...]."""
    lowest, when = energy.min(dim=0)
    chains = torch.arange(len(when), device=when.device)
    return lowest.minimum(below.to(lowest)), spins[when, chains]
