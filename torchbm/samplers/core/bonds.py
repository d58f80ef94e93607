"""The part of a model that makes the bonds of pair clusters."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from torchbm.base.arrays import ranges
from torchbm.models.tables import distinct_rows
from torchbm.models.terms import Terms
from torchbm.samplers.core.recipe import Target


class Bonds(NamedTuple):
    """`whole` and `bonded` are sparse matrices, from a target's couplings to those of `terms`.

    The first gives the model, and the second the bonds, which are the terms numbered in `pairs`.
    Bonds may stand in for the terms numbered in `even`, which include them.
    """

    terms: Terms
    whole: Any
    bonded: Any
    pairs: np.ndarray
    even: np.ndarray


def pair_bonds(target: Target) -> Bonds:
    """The terms with two free spins."""
    n_free, size = _free_spins(target), len(target.terms)
    live, pairs = np.flatnonzero(n_free), np.flatnonzero(n_free == 2)
    whole, bonded = (_matrix(np.ones(len(own)), own, own, size, size) for own in (live, pairs))
    return Bonds(target.terms, whole, bonded, pairs, live[n_free[live] % 2 == 0])


def potts_bonds(target: Target) -> Bonds:
    """For each pair of free sites with as many states, how much equal values are favoured.

    A term on more sites counts too, with its further spins at their means.
    """
    sites, terms, size = target.one_hot, target.terms, len(target.terms)
    assert sites
    found: list[tuple[np.ndarray, ...]] = [(np.zeros((0, 2), int), np.zeros(0, int), np.zeros(0))]
    for chosen, spins in terms.by_order():
        states, values = sites.states[sites.site_of[spins]], sites.value_of[spins]
        for pair in map(list, itertools.combinations(range(spins.shape[1]), 2)):
            q = states[:, pair[0]]
            share = np.where(np.ptp(values[:, pair], axis=1), -1 / np.maximum(1, q - 1), 1) / q
            share *= np.delete(2 / states - 1, pair, axis=1).prod(1)
            kept = (q == states[:, pair[1]]) & target.free[spins[:, pair]].all(1)
            found.append((sites.site_of[spins[kept][:, pair]], chosen[kept], share[kept]))
    ends, columns, shares = map(np.concatenate, zip(*found, strict=True))
    ends, which = distinct_rows(np.sort(ends, axis=1))
    states = sites.states[ends[:, 0]]
    like = sites.start[ends].repeat(states, axis=0) + ranges(0 * states, states)[:, None]
    start = np.concatenate([terms.start, terms.start[-1] + 2 * np.arange(1, len(like) + 1)])
    joined = Terms(terms.n_spins, start, np.concatenate([terms.sites, like.ravel()]))
    rows = size + ranges((states.cumsum() - states)[which], states[which])
    repeats, live = states[which], np.flatnonzero(_free_spins(target))
    bonded = _matrix(shares.repeat(repeats), rows, columns.repeat(repeats), len(joined), size)
    whole = _matrix(np.ones(len(live)), live, live, len(joined), size)
    pairs = np.arange(size, len(joined))
    return Bonds(joined, whole, bonded, pairs, np.concatenate([live, pairs]))


def _free_spins(target: Target) -> np.ndarray:
    terms = target.terms
    return np.bincount(terms.term_of, target.free[terms.sites], len(terms))


def _matrix(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, *shape: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)
