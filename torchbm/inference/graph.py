"""Which sites each table of a model lies on."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.base.arrays import starts


class TableGroup(NamedTuple):
    """Tables of one `shape` on `sites` [tables, order]. Their entries are at `span`."""

    sites: np.ndarray
    shape: tuple[int, ...]
    span: slice

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> np.ndarray:
        return np.array([math.prod(self.shape[at + 1 :]) for at in range(len(self.shape))], int)

    @property
    def first(self) -> np.ndarray:
        """Each table's first entry."""
        return self.span.start + self.size * np.arange(len(self.sites))


class FactorGraph:
    """Tables on sites with so many `states`. All entries stand in one list, last axis fastest.

    Make one with `graph_of`, which gives the same object for the same graph. So plans and chains
    that are kept with a graph serve every later batch on it.
    """

    def __init__(self, states: np.ndarray, groups: list[np.ndarray]) -> None:
        self.states, self.n_sites, self.widest = states, len(states), int(states.max(initial=1))
        shapes = [tuple(states[sites[0]].tolist()) for sites in groups]
        sizes = [len(sites) * math.prod(own) for sites, own in zip(groups, shapes, strict=True)]
        ends = starts(np.array(sizes, np.int64)).tolist()
        spans = map(slice, ends, ends[1:])
        self.groups, self.n_entries = [*map(TableGroup, groups, shapes, spans)], ends[-1]

    def tables(self) -> Iterator[tuple[list[int], int]]:
        """Each table's sites and first entry."""
        for group in self.groups:
            yield from zip(group.sites.tolist(), group.first.tolist(), strict=True)

    def entries(self, codes: Tensor) -> Tensor:
        """The entry [..., tables] of each table in the states `codes` [..., sites]."""
        parts = [codes[..., :0]]
        for group in self.groups:
            index = torch.from_numpy(group.first).to(codes.device)
            for sites, stride in zip(group.sites.T, group.strides.tolist(), strict=True):
                index = index + stride * codes[..., torch.tensor(sites, device=codes.device)]
            parts.append(index.expand(*codes.shape[:-1], -1))
        return torch.cat(parts, dim=-1)


def graph_of(states: np.ndarray, groups: Iterable[np.ndarray]) -> FactorGraph:
    """From arrays of sites [tables, order], in each of which all tables have one shape."""
    keys = tuple((own.astype(np.int64).tobytes(), own.shape) for own in groups)
    return _graph(states.astype(np.int64).tobytes(), keys)


@functools.lru_cache(32)
def _graph(states: bytes, groups: tuple[tuple[bytes, tuple[int, ...]], ...]) -> FactorGraph:
    arrays = [np.frombuffer(own, np.int64).reshape(shape).copy() for own, shape in groups]
    return FactorGraph(np.frombuffer(states, np.int64).copy(), arrays)


class Restriction:
    """The `graph` that is left when some sites are `known`. Those keep one state, and no table."""

    def __init__(self, whole: FactorGraph, known: np.ndarray) -> None:
        self._whole = whole
        by_shape = defaultdict(list)
        first = 0
        for group in whole.groups:
            patterns, which = np.unique(known[group.sites], axis=0, return_inverse=True)
            for number, pattern in enumerate(patterns):
                tables = np.flatnonzero(which.ravel() == number)
                shape = tuple(np.array(group.shape, int)[~pattern].tolist())
                places = np.indices(shape).reshape(len(shape), math.prod(shape))
                own = group.sites[tables][:, ~pattern], first + tables
                by_shape[shape].append((*own, group.strides[~pattern] @ places))
            first += len(group.sites)
        parts = [own for shape in by_shape for own in by_shape[shape]]
        groups = [np.concatenate([own[0] for own in alike]) for alike in by_shape.values()]
        self.graph = FactorGraph(np.where(known, 1, whole.states), groups)
        none = np.zeros(0, np.int64)
        self._table = np.concatenate([none, *(t.repeat(len(at)) for _, t, at in parts)])
        self._offset = np.concatenate([none, *(np.tile(at, len(t)) for _, t, at in parts)])

    def entries(self, codes: Tensor) -> Tensor:
        """Each entry's place [entries, rows] in the whole, given `codes` that are 0 if unknown."""
        table, offset = (torch.from_numpy(a).to(codes.device) for a in (self._table, self._offset))
        return (self._whole.entries(codes)[:, table] + offset).T


@functools.lru_cache(32)
def restricted(graph: FactorGraph, known: bytes) -> Restriction:
    return Restriction(graph, np.frombuffer(known, bool))
