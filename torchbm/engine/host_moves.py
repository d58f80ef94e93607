"""Moves whose work is sequential, so that only the Numba backend has kernels for them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchbm.base.arrays import starts
from torchbm.engine.contract import EnergyFunction
from torchbm.engine.sums import Sums, build_sums
from torchbm.models.terms import Terms


@dataclass(frozen=True, eq=False)
class Parity:
    """Freeze terms as Swendsen-Wang bonds them, and flip a random set of spins that changes none.

    Row t of `bonds` is a term, and `members` lists its free spins by their place in `sites`. At
    most `most_unknowns` spins take part in dense elimination; any further ones are held still.
    """

    n_sites: int
    sites: np.ndarray
    bonds: Sums
    members: Terms
    most_unknowns: int


def parity_move(terms: Terms, free: np.ndarray, most_unknowns: int) -> Parity:
    sites, used = np.flatnonzero(free), free[terms.sites]
    counts = np.bincount(terms.term_of[used], minlength=len(terms))
    chosen = np.flatnonzero(counts)
    members = Terms(len(sites), starts(counts[chosen]), (np.cumsum(free) - 1)[terms.sites[used]])
    bonds = build_sums(terms, len(chosen), np.arange(len(chosen)), chosen)
    return Parity(terms.n_spins, sites.astype(np.int32), bonds, members, most_unknowns)


@dataclass(frozen=True, eq=False)
class Lookup:
    """Draw `sites` in turn, each in a field that is looked up by the spins of its scope.

    Site k has the scope `scope[start[k]:start[k + 1]]`. Its place in the table is `first[k]`, plus
    the `strides` of those spins that are down.
    """

    n_sites: int
    sites: np.ndarray
    start: np.ndarray
    scope: np.ndarray
    strides: np.ndarray
    first: np.ndarray


@dataclass(frozen=True, eq=False)
class Multicanonical:
    """Metropolis on `sites` for a weight that depends on the `energy_function` alone.

    `log_weights` stand at the energies `lowest`, `lowest + spacing`, and so on. Between them the
    weight's log is linear, and beyond them it goes on as in the first and last stretch. The
    move's table holds the couplings without beta. Tuning may change `log_weights` in place.
    With `groups`, as in `Categorical`, it changes the values of q-state sites.
    """

    n_sites: int
    sites: np.ndarray
    fields: Sums
    energy_function: EnergyFunction
    lowest: float
    spacing: float
    log_weights: np.ndarray
    groups: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Houdayer:
    """Ladders 0 and 1, 2 and 3, ... trade, at each rung, one cluster of the `sites` that differ.

    Spin j shares a term with `neighbours[start[j]:start[j + 1]]`, all counted within `sites`.
    """

    n_sites: int
    sites: np.ndarray
    start: np.ndarray
    neighbours: np.ndarray


def houdayer_move(terms: Terms, free: np.ndarray) -> Houdayer:
    from scipy.sparse import csr_array

    members = parity_move(terms, free, 0).members
    shape = (len(members), members.n_spins)
    incidence = csr_array((np.ones(len(members.sites), bool), members.sites, members.start), shape)
    graph = (incidence.T @ incidence).tocsr()
    return Houdayer(
        terms.n_spins,
        np.flatnonzero(free),
        graph.indptr.astype(np.int64),
        graph.indices.astype(np.int64),
    )
