"""From a move and its couplings to the kernels that carry it out, with their arguments."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.kernels.moves import Local, Move, acceptance_cap, needs_double
from torchbm.kernels.numba_backend.block import Table
from torchbm.kernels.numba_backend.cluster import ClusterArguments, cluster
from torchbm.kernels.numba_backend.counting import counted, tabulate
from torchbm.kernels.numba_backend.linking import Packed, vectors
from torchbm.kernels.numba_backend.summing import BOND, HEAT_BATH, METROPOLIS, Summed, summed

Binding = tuple[Any, Packed]


def bind(
    move: Move, table: Tensor, fixed: bool, chains: int, lanes: int, n_sites: int
) -> list[Binding]:
    """Bonds are written after the `n_sites` spins, where the cluster kernel finds them."""
    if isinstance(move, Local):
        rule, sums, targets = METROPOLIS if move.metropolis else HEAT_BATH, move.fields, move.sites
    else:
        rule, sums = BOND, move.bonds
        targets = np.arange(n_sites, n_sites + len(move.lower), dtype=np.int32)
    precision = np.float64 if needs_double(move, table) else np.float32
    couplings = _table(table, precision, chains, lanes)
    rows = None
    if fixed and table.shape[1] == 1:
        rows = tabulate(
            sums, table[:, 0].numpy(), targets, rule == METROPOLIS, lambda x: _probability(rule, x)
        )
    if rows is not None:
        bindings = [(counted, Packed(rows))]
    else:
        caps = acceptance_cap(sums.strength(table)) if rule == METROPOLIS else table[:0]
        arguments = Summed(
            sums.n_rows, rule, targets, sums, couplings, _table(caps, np.float32, chains, lanes)
        )
        bindings = [(summed, Packed(arguments))]
    if isinstance(move, Local):
        return bindings
    labelling = ClusterArguments(
        len(move.sites),
        len(move.images),
        n_sites,
        move.sites,
        move.edge_start,
        move.lower,
        move.fields.without((table == 0).all(dim=1).numpy()) if fixed else move.fields,
        np.ascontiguousarray(move.images),
        np.ascontiguousarray(-move.negated.astype(np.int8)),
        couplings,
    )
    return [*bindings, (cluster, Packed(labelling))]


def _probability(rule: int, sums: np.ndarray) -> np.ndarray:
    """Of a spin down, a flip, or a bond. The first level has every term positive."""
    if rule == HEAT_BATH:
        return np.exp(-np.logaddexp(0, 2 * sums))
    exponent = -2 * np.maximum(sums, 0)
    return -np.expm1(exponent) if rule == BOND else acceptance_cap(sums[:, :1]) * np.exp(exponent)


def _table(values: Tensor, dtype: Any, chains: int, lanes: int) -> Table:
    size, columns = values.shape
    per_column, n_blocks = chains // columns, -(-chains // lanes)
    if columns == 1 or per_column % lanes == 0:
        return Table(np.ascontiguousarray(values.numpy().T, dtype), size, -(-per_column // lanes))
    spread = values.repeat_interleave(per_column, dim=1) if per_column > 1 else values
    if chains % lanes:
        spread = torch.nn.functional.pad(spread, (0, -chains % lanes))
    table = vectors((n_blocks, size, lanes), dtype)
    table.array[:] = spread.numpy().reshape(size, n_blocks, lanes).swapaxes(0, 1)
    return Table(table, size, 1)
