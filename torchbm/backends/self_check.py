"""Check a backend's kernels on this device, before its first use."""

from __future__ import annotations

import numpy as np
import torch

from torchbm.backends.torch.engine import TorchEngine
from torchbm.base import checks
from torchbm.base.stream import Stream, random_spins
from torchbm.engine.contract import EnergyFunction, Engine, Monitor
from torchbm.engine.moves import (
    Kawasaki,
    Move,
    categorical_move,
    cluster_move,
    exchange_move,
    local_move,
    remainder_move,
)
from torchbm.engine.swaps import Swap, SwapCounts
from torchbm.engine.vectors import VectorEngine
from torchbm.mapping.embedding import embed
from torchbm.models.terms import Terms
from torchbm.models.vector import VectorHamiltonian
from torchbm.sites.base import Sites
from torchbm.sites.one_hot import OneHot
from torchbm.sites.spins import Spins, all_states

_CHAINS = 1020


@checks.host_tensors
def passes(kind: type[Engine], device: torch.device) -> bool:
    """Whether every kernel agrees with the torch backend, or else with an exact result."""
    return (  # with no short cut, so that every kernel is launched
        torch.equal(_spin_moves(kind, device), _spin_moves(TorchEngine, device))
        & torch.allclose(_vector_moves(kind, device), _vector_moves(TorchEngine, device))
        & torch.equal(_dense_moves(kind, device), _dense_moves(TorchEngine, device))
        & torch.equal(_uneven_moves(kind, device), _uneven_moves(TorchEngine, device))
        & torch.equal(_site_moves(kind, device), _site_moves(TorchEngine, device))
        & _kawasaki_holds(kind, device)
    )


def _spin_moves(kind: type[Engine], device: torch.device) -> torch.Tensor:
    """The results of every kind of move on a ring of 64 spins, in both precisions."""
    sites, free = np.arange(64), np.ones(64, bool)
    terms = Terms.from_groups(64, [sites[:, None], np.stack([sites, np.roll(sites, 1)], axis=1)])
    table = torch.tensor([0.1] * 64 + [0.9] * 64, dtype=torch.float64)[:, None]
    moves: list[Move] = [
        *(local_move(terms, [sites[::2], sites[1::2]], metropolis) for metropolis in (False, True)),
        local_move(terms, list(sites[:4, None])),  # colours that share a launch
        cluster_move(terms, free),
        exchange_move(terms, free, sites[None, ::-1], ~free[None]),
        Swap(np.array([1.0, 0.95])),
    ]
    engine = kind(moves, 64, device)
    stream = Stream(1, torch.arange(64))
    spins = random_spins(stream, 64, device)
    energy_function = EnergyFunction(terms, table[:, 0] * 10)
    found = []
    swap_counts = SwapCounts.empty(32, 2, device)
    for tick, fixed in ((1, True), (7, False)):
        engine.load([table * table.new_tensor([1.0, 0.95])] * (len(moves) - 1), fixed)
        monitor = Monitor(
            energy_function, torch.zeros(32) if fixed else None, swap_counts=swap_counts
        )
        spins, trace = engine.run(spins, stream.advanced(tick), 1, monitor)
        found += [spins, *vars(trace).values(), *(own.clone() for own in swap_counts)]
    layer = torch.empty(64, 8, device=device)
    engine.draw_spins(engine.uniform(stream, 8).T.float(), stream.advanced(20), layer)
    return torch.cat([tensor.flatten().double().round() for tensor in (*found, layer)])


def _after_a_sweep(
    kind: type[Engine], device: torch.device, moves: list[Move], n_terms: int, sites: Sites
) -> torch.Tensor:
    engine, stream = kind(moves, sites.n_spins, device), Stream(1, torch.arange(14))
    engine.load([torch.arange(n_terms, dtype=torch.float64).sin()[:, None] / 3] * len(moves))
    spins = sites.random(stream, sites.n_spins, device)
    return engine.run(spins, stream.advanced(1), 1, Monitor())[0].flatten()


def _dense_moves(kind: type[Engine], device: torch.device) -> torch.Tensor:
    """Both local moves on three of 160 spins that are coupled to all others, also in triples."""
    pairs = np.column_stack(np.triu_indices(160, 1))[:474]
    terms = Terms.from_groups(160, [pairs, np.column_stack([pairs[:90], pairs[:90, 1] + 1])])
    moves: list[Move] = [
        local_move(terms, list(np.arange(3)[:, None]), rule) for rule in (False, True)
    ]
    return _after_a_sweep(kind, device, moves, len(terms), Spins(160))


def _uneven_moves(kind: type[Engine], device: torch.device) -> torch.Tensor:
    """Rows of very unequal length, and the pairs' clusters under three-spin terms."""
    sites = np.arange(40)
    pairs = np.concatenate([np.column_stack([sites[:-1], sites[1:]]), np.outer(sites[2:], [0, 1])])
    terms = Terms.from_groups(40, [pairs, sites[:39].reshape(-1, 3)])
    clusters = cluster_move(terms.part(0, len(pairs)), sites >= 0)
    moves: list[Move] = [
        local_move(terms, [sites[:1], sites[1::3], sites[2::3]]),
        remainder_move(clusters, terms.part(len(pairs), len(terms)), 3),
    ]
    return _after_a_sweep(kind, device, moves, len(terms), Spins(40))


def _site_moves(kind: type[Engine], device: torch.device) -> torch.Tensor:
    """The heat bath on a chain of four sites, with few states and with many."""
    found = []
    for one_hot in (OneHot([2, 3, 4, 5]), OneHot([5, 6, 7, 9])):
        pairs = np.argwhere(one_hot.site_of[:, None] + 1 == one_hot.site_of)
        terms = Terms.from_groups(one_hot.n_spins, [pairs])
        move = categorical_move(terms, one_hot, [np.array([0, 2]), np.array([1, 3])])
        found.append(_after_a_sweep(kind, device, [move], len(pairs), one_hot))
    return torch.cat(found)


def _vector_moves(kind: type[Engine], device: torch.device) -> torch.Tensor:
    """Four vectors in a field, after a local sweep."""
    embedding = embed(VectorHamiltonian({((0, 1),): 1.0, ((0, 1), (2, 3)): 0.5}, field=0.3))
    moves = [local_move(embedding.terms, list(np.arange(4)[:, None]))]
    vector_engine = kind.vector_engine() or VectorEngine
    engine = vector_engine(embedding, 1.0, moves, lambda table: [table], kind, device)
    spins = torch.full((16, 4, 3), 3**-0.5, dtype=torch.float64)
    return engine.run(spins, Stream(1, torch.arange(16)), 1, None, False)[0]


def _kawasaki_holds(kind: type[Engine], device: torch.device) -> bool:
    """On an open chain of four, against enumeration, since the torch backend has no such kernel."""
    terms = Terms.from_groups(4, [np.array([[0, 1], [1, 2], [2, 3]])])
    rows = local_move(terms, [np.arange(4)])
    engine = kind([Kawasaki(4, rows.sites, rows.blocks, rows.fields)], 4, device)
    engine.load([torch.full((3, 1), 0.5, dtype=torch.float64)])
    states = all_states(4)[all_states(4).sum(1) == 0]
    chances = (0.5 * (states[:, 1:] * states[:, :-1]).sum(1)).softmax(0)
    start = states.repeat(_CHAINS // len(states), 1)
    spins = engine.run(start, Stream(1, torch.arange(_CHAINS)), 16, Monitor())[0].cpu()
    counts, expected = (spins[:, None] == states).all(2).sum(0), _CHAINS * chances
    near = (counts - expected).abs() < 5 * expected.sqrt()
    return int(counts.sum()) == _CHAINS and bool(near.all())
