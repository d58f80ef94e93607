"""The moves as tensor operations on all chains at once, on any device with float64."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchbm.base.arrays import ranges, starts
from torchbm.base.stream import Stream, shared_choice
from torchbm.engine.contract import Engine
from torchbm.engine.moves import HIGHEST_CAP, Categorical, Cluster, Local, Remainder, acceptance_cap
from torchbm.engine.sums import Sums, sums_in_rows


def connected_labels(n_nodes: int, lower: Tensor, upper: Tensor, active: Tensor) -> Tensor:
    """Each node's cluster [nodes, chains] by its lowest node, for `active` [edges, chains]."""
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
    """`mask.any()` as a bool. It is the only place where a sweep waits for the device."""
    return bool(mask.any())


def device_indices(array: np.ndarray, device: torch.device, n_sites: int | None = None) -> Tensor:
    """`array` as int64 on `device`. With `n_sites`, the always-up spin -1 gets the last row."""
    wrapped = array if n_sites is None else array % (n_sites + 1)
    return torch.from_numpy(wrapped.astype(np.int64)).to(device)


def products(spins: Tensor, factors: Sequence[Tensor]) -> Tensor:
    product = spins.index_select(0, factors[0])
    for factor in factors[1:]:
        product *= spins.index_select(0, factor)
    return product


def scaled(values: Tensor, table: Tensor, n_rungs: int) -> Tensor:
    """`values` [n, chains] times the columns of `table` that `columns_of` gives the chains."""
    if table.shape[1] == 1:
        return values * table
    groups = table.shape[1] // n_rungs
    shape = (len(values), groups, values.shape[1] // table.shape[1], n_rungs)
    return (values.view(shape) * table.reshape(len(table), groups, 1, n_rungs)).view(values.shape)


class _Rows:
    """Rows `first:stop` of some `Sums`, with their products grouped by length."""

    def __init__(self, sums: Sums, first: int, stop: int, engine: Engine) -> None:
        n_sites, device, self.n_rungs = engine.n_sites, engine.device, engine.n_rungs
        part = sums.rows(first, stop)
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
            values = scaled(products(spins, factors), table.index_select(0, terms), self.n_rungs)
            total.index_add_(0, rows, values)
        return total

    def strength(self, table: Tensor) -> Tensor:
        total = table.new_zeros(self.n_rows, table.shape[1])
        for rows, terms, _ in self.groups:
            total.index_add_(0, rows, table.index_select(0, terms).abs())
        return total


class LocalKernel:
    def __init__(self, move: Local, engine: Engine) -> None:
        self.move, self.engine = move, engine
        self.sites = device_indices(move.sites, engine.device)
        self.blocks = [
            (slice(first, stop), _Rows(move.fields, first, stop, engine))
            for first, stop in pairwise(move.blocks.tolist())
        ]

    def load(self, table: Tensor, fixed: bool) -> None:
        self.table = table
        self.strengths = [self.move.metropolis and rows.strength(table) for _, rows in self.blocks]

    def __call__(self, spins: Tensor, stream: Stream, factor: float) -> None:
        draws = self.engine.uniform(stream, len(self.sites))
        for (block, rows), strength in zip(self.blocks, self.strengths, strict=True):
            sites = self.sites[block]
            field = factor * rows(spins, self.table)
            if self.move.metropolis:
                old = spins.index_select(0, sites)
                cap = acceptance_cap(factor * strength)
                chance = scaled((-2 * field * old).clamp(max=0).exp(), cap, self.engine.n_rungs)
                new = torch.where(draws[block] < chance, -old, old)
            else:
                new = (draws[block] < torch.sigmoid(2 * field)).to(torch.int8) * 2 - 1
            spins.index_copy_(0, sites, new)


class CategoricalKernel:
    def __init__(self, move: Categorical, engine: Engine) -> None:
        self.engine, self.sites = engine, device_indices(move.sites, engine.device)
        self.blocks = []
        for first, stop in pairwise(move.blocks.tolist()):
            low, high = move.groups[[first, stop]].tolist()
            sizes = np.diff(move.groups[first : stop + 1])
            group = device_indices(np.repeat(np.arange(len(sizes)), sizes), engine.device)
            # Each site's rows [sites, widest], with its last again for the values that it lacks.
            rows = starts(sizes)[:-1, None] + np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
            values = device_indices(ranges(0 * sizes, sizes)[:, None], engine.device)
            indices = device_indices(rows, engine.device), group, values
            self.blocks.append((slice(low, high), _Rows(move.fields, low, high, engine), *indices))

    def load(self, table: Tensor, fixed: bool) -> None:
        self.table = table

    def __call__(self, spins: Tensor, stream: Stream, factor: float) -> None:
        """Each site takes the value whose log weight is largest with Gumbel's noise."""
        noise = -(-self.engine.uniform(stream, len(self.sites)).log()).log()
        for block, fields, rows, group, values in self.blocks:
            keys = 2 * factor * fields(spins, self.table) + noise[block]
            chosen = keys.index_select(0, rows.flatten()).unflatten(0, rows.shape).argmax(1)
            new = (chosen.index_select(0, group) == values).to(torch.int8) * 2 - 1
            spins.index_copy_(0, self.sites[block], new)


class ClusterKernel:
    def __init__(self, move: Cluster, engine: Engine) -> None:
        self.move, self.engine, device = move, engine, engine.device
        self.sites = device_indices(move.sites, device, engine.n_sites)
        self.nodes = torch.arange(len(move.sites), device=device)
        self.lower, self.upper = (device_indices(ends, device) for ends in (move.lower, move.upper))
        self.bonds = _Rows(move.bonds, 0, move.bonds.n_rows, engine)
        self.fields = _Rows(move.fields, 0, move.fields.n_rows, engine)
        self.images = device_indices(move.images, device)
        self.negated = torch.from_numpy(move.negated).to(device)

    def load(self, table: Tensor, fixed: bool) -> None:
        self.table = table

    def label(self, spins: Tensor, stream: Stream, factor: float) -> tuple[Tensor, Tensor, Tensor]:
        """The labels, which nodes may flip, and the random numbers for the flips."""
        n_flip_draws = self.move.n_flip_draws
        draws = self.engine.uniform(stream, n_flip_draws + len(self.lower))
        active = draws[n_flip_draws:] > (-2 * factor * self.bonds(spins, self.table)).exp()
        lower, upper, movable = self.lower, self.upper, (self.nodes > 0)[:, None]
        if len(self.images):
            choice = shared_choice(stream, len(self.images))
            image = self.images[choice]
            own = spins.index_select(0, self.sites)
            movable = (own != own.index_select(0, image)) ^ self.negated[choice].unsqueeze(1)
            active &= movable.index_select(0, lower) & movable.index_select(0, upper)
            active = torch.cat([active, movable])
            lower = torch.cat([lower, image])
            upper = torch.cat([upper, self.nodes])
        return (
            connected_labels(len(self.nodes), lower, upper, active),
            movable,
            draws[:n_flip_draws],
        )

    def __call__(self, spins: Tensor, stream: Stream, factor: float) -> None:
        labels, movable, draws = self.label(spins, stream, factor)
        fields = factor * self.fields(spins, self.table).double()
        totals = torch.zeros_like(fields).scatter_add_(0, labels, fields)
        if self.move.seeds:
            return flip_seeded(spins, self.sites, labels, totals, draws)
        flips = (draws < torch.sigmoid(-2 * totals)).gather(0, labels) & (labels > 0) & movable
        _flip(spins, self.sites, flips)


class RemainderKernel(ClusterKernel):
    move: Remainder

    def __init__(self, move: Remainder, engine: Engine) -> None:
        super().__init__(move, engine)
        sums = sums_in_rows(move.remainder)
        self.remainder = _Rows(sums, 0, sums.n_rows, engine)
        self.probes = device_indices(move.probes, engine.device)

    def __call__(self, spins: Tensor, stream: Stream, factor: float) -> None:
        labels, movable, draws = self.label(spins, stream, factor)
        table = self.table[len(self.table) - len(self.move.remainder) :].double()
        old = self.remainder(spins, table).sum(0)
        largest = largest_clusters(labels, self.probes, self.move.n_drawn)
        for label, draw in zip(largest, draws[1:], strict=False):
            _flip(spins, self.sites, members := (labels == label) & movable)
            new = self.remainder(spins, table).sum(0)
            taken = draw < torch.sigmoid(factor * (new - old))
            _flip(spins, self.sites, members & ~taken)
            old = torch.where(taken, new, old)


def largest_clusters(labels: Tensor, probes: Tensor, most: int) -> Tensor:
    """The labels [clusters, chains] that most `probes` have, or -1 where fewer than two do."""
    hit = labels.index_select(0, probes).T.long().sort(1).values.contiguous()
    places = torch.arange(len(probes), device=hit.device)
    first, after = (torch.searchsorted(hit, hit, right=right) for right in (False, True))
    counts = (after - first) * (first == places)
    chosen = (counts * len(probes) - places).topk(min(most, len(probes) // 2), dim=1).indices
    return hit.gather(1, chosen).masked_fill(counts.gather(1, chosen) < 2, -1).T


def flip_seeded(
    spins: Tensor, sites: Tensor, labels: Tensor, totals: Tensor, draws: Tensor
) -> None:
    """Wolff's flip. `draws[1:]` pick the seeds, and `draws[0]` accepts or rejects."""
    if len(sites) > 1:
        roots = labels.gather(0, 1 + (draws[1:] * (len(sites) - 1)).long())
        chosen = torch.zeros_like(labels, dtype=torch.bool).scatter_(0, roots, True)
        chance = HIGHEST_CAP * (-2 * (totals * chosen).sum(0)).clamp(max=0).exp()
        _flip(spins, sites, chosen.gather(0, labels) & (draws[0] < chance))


def _flip(spins: Tensor, sites: Tensor, flips: Tensor) -> None:
    old = spins.index_select(0, sites)
    spins.index_copy_(0, sites, torch.where(flips, -old, old))
