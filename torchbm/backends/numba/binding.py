"""From a move and its couplings to the kernels that carry it out, with their arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchbm.backends.numba.categorical import bind_categorical
from torchbm.backends.numba.cluster import Clusters, cluster, cluster_scratch
from torchbm.backends.numba.counting import bind_counted
from torchbm.backends.numba.fields import bind_dense
from torchbm.backends.numba.houdayer import bind_houdayer
from torchbm.backends.numba.kawasaki import bind_kawasaki
from torchbm.backends.numba.layout import Layout
from torchbm.backends.numba.levels import levels_of, probabilities
from torchbm.backends.numba.linking import Binding, Packed
from torchbm.backends.numba.lookup import bind_lookup
from torchbm.backends.numba.measuring import runs_by_column
from torchbm.backends.numba.multicanonical import bind_multicanonical
from torchbm.backends.numba.parity import bind_parity
from torchbm.backends.numba.remainder import Largest, draw_largest, largest_scratch
from torchbm.backends.numba.screening import bind_screened
from torchbm.backends.numba.summing import (
    BOND,
    HEAT_BATH,
    METROPOLIS,
    ScaledRows,
    Summed,
    scaled_rows,
    summed,
)
from torchbm.backends.numba.wolff import wolff, wolff_of, wolff_scratch
from torchbm.engine.host_moves import Houdayer, Lookup, Multicanonical, Parity
from torchbm.engine.moves import Categorical, Cluster, Kawasaki, Local, Remainder, WideKawasaki
from torchbm.engine.sums import Sums


class Setting(NamedTuple):
    """Bonds are written after the `n_sites` spins, where the cluster kernels find them."""

    layout: Layout
    n_sites: int
    fixed: bool  # whether it pays to prepare the couplings further
    scheduled: bool  # whether they are scaled from sweep to sweep
    keeps_fields: bool = False  # whether a dense move may; only one of a sweep's can


def bind(move: Any, table: np.ndarray, setting: Setting) -> list[Binding]:
    return _BINDERS[type(move)](move, table, setting)


def _bind_local(move: Local, table: np.ndarray, setting: Setting) -> list[Binding]:
    rule = METROPOLIS if move.metropolis else HEAT_BATH
    if setting.keeps_fields and (dense := bind_dense(move, rule, table, setting.layout)):
        return [dense]
    return [_bind_rows(rule, move.fields, move.sites, move.blocks, table, setting)]


def _bind_cluster(move: Cluster, table: np.ndarray, setting: Setting) -> list[Binding]:
    bonds = _bind_bonds(move, table, setting)
    fields = move.fields.without(np.abs(table).max(axis=1) == 0) if setting.fixed else move.fields
    rows = scaled_rows(fields, table, False, setting.layout)[0]
    return [bonds, bind_flips(move, rows, len(fields.site) > 0, setting)]


def _bind_parity(move: Parity, table: np.ndarray, setting: Setting) -> list[Binding]:
    return [_bind_bonds(move, table, setting), bind_parity(move, setting.n_sites, setting.layout)]


def _bind_kawasaki(move: Kawasaki, table: np.ndarray, setting: Setting) -> list[Binding]:
    return [bind_kawasaki(move, table, setting.fixed, setting.layout)]


def _bind_bonds(move: Cluster | Parity, table: np.ndarray, setting: Setting) -> Binding:
    targets = bond_sites(move, setting.n_sites)
    blocks = np.array([0, move.bonds.n_rows])
    return _bind_rows(BOND, move.bonds, targets, blocks, table, setting)


def bond_sites(move: Cluster | Parity, n_sites: int) -> np.ndarray:
    return np.arange(n_sites, n_sites + move.bonds.n_rows, dtype=np.int32)


def bind_flips(move: Cluster, fields: ScaledRows, has_fields: bool, setting: Setting) -> Binding:
    """The kernel that finds the clusters and flips them, given the bonds."""
    lanes, n_nodes = setting.layout.lanes, len(move.sites)
    if move.seeds:
        arguments = Packed(wolff_of(move, setting.n_sites, fields))
        return Binding(wolff, arguments, wolff_scratch(move, lanes))
    arguments = Packed(_clusters_of(move, fields, has_fields, setting))
    return Binding(cluster, arguments, cluster_scratch(n_nodes, lanes))


def _clusters_of(move: Cluster, fields: ScaledRows, has_fields: bool, setting: Setting) -> Clusters:
    images, negated = map(np.ascontiguousarray, (move.images, -move.negated.astype(np.int8)))
    graph = (move.sites, move.edge_start, move.lower, images, negated)
    return Clusters(len(move.sites), len(images), has_fields, setting.n_sites, *graph, fields)


def _bind_remainder(move: Remainder, table: np.ndarray, setting: Setting) -> list[Binding]:
    layout, (bonds, rest) = setting.layout, np.split(table, [len(table) - len(move.remainder)])
    clusters = _clusters_of(move, scaled_rows(move.fields, bonds, False, layout)[0], False, setting)
    runs = runs_by_column(move.remainder, rest, 0.0, layout)
    arguments = Packed(Largest(clusters, move.n_drawn, len(move.probes), move.probes, runs))
    scratch = largest_scratch(len(move.sites), layout.lanes)
    return [_bind_bonds(move, bonds, setting), Binding(draw_largest, arguments, scratch)]


def _bind_rows(
    rule: int,
    sums: Sums,
    targets: np.ndarray,
    blocks: np.ndarray,
    table: np.ndarray,
    setting: Setting,
) -> Binding:
    steady = setting.fixed and not setting.scheduled
    levels = levels_of(sums, table) if steady else None
    if levels is None:
        rows = scaled_rows(sums, table, setting.fixed, setting.layout)[0]
        arguments = Summed(sums.n_rows, rule, targets, rows)
        if steady and rule == METROPOLIS:
            return bind_screened(arguments, sums, blocks, table, setting.layout)
        return Binding(summed, Packed(arguments))
    chances = probabilities(rule, levels.totals)
    return bind_counted(levels, chances, targets, blocks, rule == METROPOLIS, setting.layout)


_BINDERS: dict[type, Callable[..., list[Binding]]] = {
    Local: _bind_local,
    Cluster: _bind_cluster,
    Remainder: _bind_remainder,
    Parity: _bind_parity,
    Kawasaki: _bind_kawasaki,
    WideKawasaki: _bind_kawasaki,
    Categorical: lambda move, table, setting: [bind_categorical(move, table, setting.layout)],
    Houdayer: lambda move, _, setting: [bind_houdayer(move, setting.layout)],
    Lookup: lambda move, table, setting: [bind_lookup(move, table, setting.layout)],
    Multicanonical: lambda move, table, setting: [bind_multicanonical(move, table, setting.layout)],
}
