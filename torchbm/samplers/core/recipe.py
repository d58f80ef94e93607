"""How an algorithm describes itself: the moves of one sweep, and their tables of couplings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchbm.base.arrays import starts
from torchbm.engine.colouring import colour_classes
from torchbm.engine.contract import EnergyFunction
from torchbm.engine.dense import Dense, Matrices
from torchbm.engine.host_moves import Houdayer, Lookup, Multicanonical, Parity
from torchbm.engine.moves import (
    Categorical,
    Cluster,
    Kawasaki,
    Local,
    Move,
    Remainder,
    categorical_move,
    is_dense,
    local_move,
    sums_of,
)
from torchbm.models.tables import on_sites
from torchbm.models.terms import Terms
from torchbm.sites.one_hot import OneHot

LAUNCH_NANOSECONDS = 2e4  # for a kernel on a GPU, as guessed from data sheets
_STEP = 1e3  # nanoseconds there, for loads that wait in turn


@dataclass(frozen=True, eq=False)
class Target:
    """The distribution to sample: the weight exp(sum of `couplings` times `terms`).

    `couplings` [terms, columns] includes beta. With `any_couplings` it is only an example of
    what will come. `free` masks the sites that may change. A machine has `layers`, its counts
    of visible, hidden and deep units; its terms are a field on each unit, then the edges.
    The first spins may be those of `one_hot` sites.
    """

    terms: Terms
    couplings: Tensor
    free: np.ndarray
    layers: tuple[int, int, int] | None = None
    any_couplings: bool = False
    one_hot: OneHot | None = None

    @property
    def is_pairwise(self) -> bool:
        return bool(self.terms.orders.max(initial=0) <= 2)


class Recipe(NamedTuple):
    """`coupling_tables` maps the target's couplings [terms, columns] to a table for each move."""

    moves: Sequence[Move]
    coupling_tables: Callable[[Tensor], Sequence[Tensor]]

    @property
    def weigh(self) -> Callable[[Tensor], Sequence[Tensor]]:
        """The name of `coupling_tables` in release 0.2."""
        return self.coupling_tables

    @classmethod
    def direct(cls, moves: Sequence[Move]) -> Recipe:
        """A recipe whose `moves` all take the target's own couplings."""
        return cls(moves, lambda couplings: [couplings] * len(moves))

    @classmethod
    def joined(cls, recipes: Sequence[Recipe]) -> Recipe:
        """One sweep of each of `recipes` in turn."""
        return cls(
            [move for recipe in recipes for move in recipe.moves],
            lambda couplings: [
                table for recipe in recipes for table in recipe.coupling_tables(couplings)
            ],
        )


def modelled_cost(moves: Sequence[Any]) -> float:
    """Nanoseconds for one chain, fitted to the numba backend. Only ratios matter."""
    cost = 5.0
    for move in moves:
        cost += 5 + 0.04 * sum(len(sums.site) for sums in sums_of(move))
        if isinstance(move, Dense):
            cost += 1000 + 1.5 * move.sizes[move.layer] + 0.04 * move.n_weights
        elif isinstance(move, Local):
            cost += 0.3 * len(move.sites)
        elif isinstance(move, Categorical):
            cost += 1.1 * len(move.sites)
        elif isinstance(move, Parity):
            dense = 0.03 * min(len(move.sites), 2000)  # a rough mean; it depends on beta
            cost += 100 + (25 + dense) * len(move.sites) + 12 * len(move.members.sites)
        elif isinstance(move, Kawasaki | Houdayer):
            cost += (1.0 if isinstance(move, Kawasaki) else 4.0) * len(move.sites)
        elif isinstance(move, Lookup):
            cost += 1.5 * len(move.sites) + 0.1 * len(move.scope)
        elif isinstance(move, Multicanonical):
            cost += 3 * len(move.sites)
        elif isinstance(move, Cluster) and move.seeds:
            cost += 1.0 * len(move.lower) + 1.0 * len(move.sites)
        elif isinstance(move, Cluster):
            per_node = 2.0 + 3.0 * bool(len(move.fields.site)) + 3.0 * bool(len(move.images))
            cost += 1.5 * len(move.lower) + per_node * len(move.sites)
        if isinstance(move, Remainder):
            cost += move.n_drawn * (0.012 * len(move.remainder.sites) + 0.05 * len(move.sites))
    return cost


def waiting_on_a_gpu(moves: Sequence[Any], chains: int) -> float:
    """Nanoseconds of a sweep's steps that follow each other, however many cores there are.

    These are guesses from a GPU's usual latencies: none has been timed.
    """
    total = 0.0
    for move in moves:
        if isinstance(move, Parity | Houdayer | Lookup | Multicanonical):  # on the host
            total += chains * modelled_cost([move])
        elif isinstance(move, Remainder):
            total += 2 * move.n_drawn * LAUNCH_NANOSECONDS
        elif isinstance(move, Local | Categorical) and is_dense(move):
            total += _STEP * (2 * move.blocks[-1] + len(move.fields.site) / 512)
        elif isinstance(move, Local | Categorical):
            total += LAUNCH_NANOSECONDS * max(0, len(move.blocks) - 4)
    return float(total)


def measuring_cost(energy_function: EnergyFunction | Matrices) -> float:
    if isinstance(energy_function, Matrices):
        return 500.0 + sum(map(len, energy_function.biases))
    return 10 + 0.03 * (len(energy_function.terms.sites) + 2 * energy_function.terms.n_spins)


def local_recipe(target: Target, metropolis: bool) -> Recipe:
    """Update each free site once, colour by colour."""
    terms, one_hot, plain = target.terms, target.one_hot, target.free.copy()
    moves: list[Move] = []
    if one_hot:
        free, plain[: one_hot.n_spins] = target.free[one_hot.start[:-1]], False
        if metropolis:  # the spins of each site trade places
            rows = local_move(terms, [one_hot.spins_of(np.flatnonzero(free))])
            groups = starts(one_hot.states[free])
            moves.append(Kawasaki(rows.n_sites, rows.sites, groups, rows.fields))
        else:
            free = np.pad(free, (0, terms.n_spins - one_hot.n_spins))
            classes = colour_classes(on_sites(terms, one_hot), free)
            moves.append(categorical_move(terms, one_hot, classes))
    if plain.any() or not moves:
        moves.append(local_move(terms, colour_classes(terms, plain), metropolis))
    return Recipe.direct(moves)
