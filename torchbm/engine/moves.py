"""The kinds of move that every backend runs, as plain arrays.

A move says which spins meet in which terms. The couplings come separately, as a table
[terms, columns] with beta included, so that they can change or differ from chain to chain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torchbm.base.arrays import starts
from torchbm.engine.sums import Sums, build_sums
from torchbm.models.terms import UP, Terms
from torchbm.sites.one_hot import OneHot

# Past this sum of |couplings| in a row, rounding to float32 could shift a probability by 1e-5.
SINGLE_PRECISION_STRENGTH = 32.0
FREE_CAP, HIGHEST_CAP = 0.5, 0.97
LONG_ROWS = 32


@dataclass(frozen=True, eq=False)
class Local:
    """Update `sites` in turn; row i of `fields` is the field on `sites[i]`.

    The sites within `blocks[k]:blocks[k + 1]` do not affect each other.
    """

    n_sites: int
    sites: np.ndarray
    blocks: np.ndarray
    fields: Sums
    metropolis: bool


@dataclass(frozen=True, eq=False)
class Categorical:
    """Draw each q-state site in turn. Its spins are `sites[groups[k]:groups[k + 1]]`.

    The spin with the field h, its row of `fields`, becomes the one up with the weight exp(2 h).
    The groups within `blocks[k]:blocks[k + 1]` do not affect each other.
    """

    n_sites: int
    sites: np.ndarray
    groups: np.ndarray
    blocks: np.ndarray
    fields: Sums


@dataclass(frozen=True, eq=False)
class Cluster:
    """Swendsen-Wang on nodes, where node j is spin `sites[j]` and node 0 never flips.

    Edges `edge_start[j]:edge_start[j + 1]` join node j to the nodes `lower` below it. With x the
    edge's row of `bonds`, it is bonded with probability 1 - exp(-2 max(x, 0)). With y the sum of
    its nodes' rows of `fields`, a cluster flips with probability 1 / (1 + exp(2 y)).

    If there are `images` [involutions, nodes], one is drawn each time. Only nodes that differ
    from their image (negated where `negated`) then take part, each tied to that image.

    With `seeds`, that many nodes are drawn, and only their clusters flip: all together, with
    probability `HIGHEST_CAP` min(1, exp(-2 y)). No edge may then end at node 0.
    """

    n_sites: int
    sites: np.ndarray
    edge_start: np.ndarray
    lower: np.ndarray
    bonds: Sums
    fields: Sums
    images: np.ndarray
    negated: np.ndarray
    seeds: int = 0

    @property
    def n_flip_draws(self) -> int:
        """The random numbers that decide the flips. The bonds' come after them."""
        return self.seeds + 1 if self.seeds else len(self.sites)

    @property
    def upper(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sites)), np.diff(self.edge_start))


@dataclass(frozen=True, eq=False, kw_only=True)
class Remainder(Cluster):
    """Build the clusters, and draw the largest in turn under the terms of a `remainder`.

    Those terms have the last rows of the table. A cluster's size is judged by the nodes `probes`,
    and it needs two of them. So the order depends on the bonds alone, which keeps the move exact.
    """

    remainder: Terms
    probes: np.ndarray
    n_drawn: int

    @property
    def n_flip_draws(self) -> int:
        return self.n_drawn + 1


@dataclass(frozen=True, eq=False)
class Kawasaki:
    """Pair the `sites` within `groups[k]:groups[k + 1]` at random, and let each pair trade in turn.

    All chains share the pairs, but not the decisions; a GPU draws one of `coloured_pairings`.
    Row i of `fields` is the field on `sites[i]`.
    """

    n_sites: int
    sites: np.ndarray
    groups: np.ndarray
    fields: Sums


@dataclass(frozen=True, eq=False)
class WideKawasaki(Kawasaki):
    """The same for q-state sites: in group k, `widths[k]` consecutive spins trade as one."""

    widths: np.ndarray


class Move(Protocol):
    """Any move: one of this file, or of `swaps`, `dense` or `host_moves`."""

    @property
    def n_sites(self) -> int: ...


def acceptance_cap(strength: Any) -> Any:
    """The factor on Metropolis's acceptance, for a site with this sum of |couplings|.

    A sweep that always takes free flips can cycle for ever. A constant factor for each site keeps
    detailed balance; it is 1/2 for a free spin, which then forgets its past at once.
    """
    return (FREE_CAP + strength).clip(max=HIGHEST_CAP)


def sums_of(move: Move) -> tuple[Sums, ...]:
    return tuple(value for value in vars(move).values() if isinstance(value, Sums))


def is_dense(move: Move) -> bool:
    """Whether colours have few sites and those many terms, so that only a sum can be shared out."""
    if not isinstance(move, Local | Categorical):
        return False
    n_sites, term = int(move.blocks[-1]), move.fields.term
    return 0 < n_sites <= 4 * (len(move.blocks) - 1) and (term >= 0).sum() >= LONG_ROWS * n_sites


def needs_double(move: Move, table: Tensor) -> bool:
    """Whether the move's sums need float64."""
    largest = float(table.abs().max()) if table.numel() else 0.0
    return any(
        largest * np.diff(sums.start).max(initial=0) > SINGLE_PRECISION_STRENGTH
        and float(sums.strength(table).max()) > SINGLE_PRECISION_STRENGTH
        for sums in sums_of(move)
    )


def local_move(
    terms: Terms,
    blocks: Sequence[np.ndarray],
    metropolis: bool = False,
    acts_on: np.ndarray | None = None,
) -> Local:
    """Update each block of sites in turn. With `acts_on`, term t is felt by that site alone."""
    sites = np.concatenate([np.zeros(0, np.int64), *blocks])
    row_of = np.full(terms.n_spins, -1)
    row_of[sites] = np.arange(len(sites))
    used = row_of[terms.sites] >= 0
    if acts_on is not None:
        used &= terms.sites == acts_on[terms.term_of]
    site = terms.sites[used].astype(np.int32)
    fields = build_sums(terms, len(sites), row_of[site], terms.term_of[used], omit=site)
    sizes = np.array([len(block) for block in blocks if len(block)], np.int64)
    return Local(terms.n_spins, sites.astype(np.int32), starts(sizes), fields, metropolis)


def categorical_move(terms: Terms, one_hot: OneHot, blocks: Sequence[np.ndarray]) -> Categorical:
    """Draw each block of q-state sites in turn."""
    sites = np.concatenate([np.zeros(0, np.int64), *blocks])
    rows = local_move(terms, [one_hot.spins_of(sites)])
    sizes = np.array([len(block) for block in blocks if len(block)], np.int64)
    groups = starts(one_hot.states[sites])
    return Categorical(terms.n_spins, rows.sites, groups, starts(sizes), rows.fields)


def cluster_move(terms: Terms, free: np.ndarray, ghost: bool = False) -> Cluster:
    """Swendsen-Wang on the sites in the mask `free`, of which no term may have more than two.

    With `ghost`, fields become bonds to node 0. Holding the ghost's cluster still is the same
    as flipping it too and then reading each spin relative to the ghost.
    """
    used = free[terms.sites]
    site, term = terms.sites[used], terms.term_of[used]
    n_free = np.bincount(term, minlength=len(terms))[term]
    if n_free.max(initial=0) > 2:
        raise ValueError("a cluster move needs terms with at most two free spins")
    pairs = site[n_free == 2].reshape(-1, 2)
    pair_terms = term[n_free == 2][::2]
    sites = np.concatenate([[UP], _neighbours_together(pairs, free)])
    node_of = np.zeros(terms.n_spins, np.int64)
    node_of[sites[1:]] = np.arange(1, len(sites))
    ends, singles, single_terms = node_of[pairs], node_of[site[n_free == 1]], term[n_free == 1]
    if ghost:
        ends = np.concatenate([ends, np.stack([singles, np.zeros_like(singles)], axis=1)])
        pair_terms = np.concatenate([pair_terms, single_terms])
        singles, single_terms = singles[:0], single_terms[:0]
    n_nodes = len(sites)
    keys, edge = np.unique(ends.max(axis=1) * n_nodes + ends.min(axis=1), return_inverse=True)
    return Cluster(
        n_sites=terms.n_spins,
        sites=sites.astype(np.int32),
        edge_start=starts(np.bincount(keys // n_nodes, minlength=n_nodes)).astype(np.int32),
        lower=(keys % n_nodes).astype(np.int32),
        bonds=build_sums(terms, len(keys), edge, pair_terms),
        fields=build_sums(terms, n_nodes, singles, single_terms),
        images=np.zeros((0, n_nodes), np.int32),
        negated=np.zeros((0, n_nodes), bool),
    )


def exchange_move(
    terms: Terms, free: np.ndarray, images: np.ndarray, negated: np.ndarray, weighted: bool = False
) -> Cluster:
    """The cluster move that exchanges spins with their images [involutions, sites].

    Each involution must leave the pairwise model unchanged. Its fields then drop out. If the flips
    are `weighted` by the fields, it may change those.
    """
    move = cluster_move(terms, free)
    node_of = np.zeros(terms.n_spins + 1, np.int32)
    node_of[move.sites] = np.arange(len(move.sites))
    anchor, nothing = ((0, 0), (1, 0)), np.zeros(0, np.int64)
    return replace(
        move,
        fields=move.fields if weighted else build_sums(terms, len(move.sites), nothing, nothing),
        images=np.pad(node_of[images[:, move.sites[1:]]], anchor),
        negated=np.pad(negated[:, move.sites[1:]], anchor),
    )


def remainder_move(move: Cluster, remainder: Terms, n_drawn: int) -> Remainder:
    """For a `move` without fields."""
    count = len(move.sites) - 1
    probes = 1 + np.random.default_rng(0).permutation(count)[: min(max(64, count // 8), 1024)]
    return Remainder(
        **vars(move), remainder=remainder, probes=probes.astype(np.int32), n_drawn=n_drawn
    )


def _neighbours_together(pairs: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The free sites, ordered so that most can inherit a label from a neighbour just before."""
    size = len(free)
    if size < 256:  # too small to repay importing SciPy
        return np.flatnonzero(free)
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(size, size))
    order = reverse_cuthill_mckee(graph)[::-1]
    return order[free[order]]
