"""Couplings whose sizes lie far apart, so that rounding a sum could hide the small ones."""

from __future__ import annotations

import math

import numpy as np

from torchbm.models.terms import Terms

EPSILON = 2.0**-52
_ROUNDS = 50


def split_exactly(couplings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two parts that add up to `couplings` [terms, ...]. No signed sum of the first is rounded."""
    strength = float(np.abs(couplings).sum(axis=0).max(initial=0))
    unit = math.ldexp(1.0, max(-1000, math.frexp(strength)[1] - 51))
    coarse = np.rint(couplings / unit) * unit
    return coarse, couplings - coarse


def rounding_of(couplings: np.ndarray) -> float:
    """A likely bound on the rounding error of a signed sum of `couplings` [terms]."""
    return EPSILON * (8 + len(couplings) ** 0.5) * float(np.abs(couplings).sum())


def clipped(terms: Terms, couplings: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Smaller `couplings` [terms] with the same ground states of the `free` spins [n_sites].

    A term that outweighs all others on one of its spins is satisfied in every ground state, and
    stays so if it shrinks to a little above their sum.
    """
    sizes = np.abs(couplings)
    floor = np.quantile(sizes[sizes > 0], 0.1) if sizes.any() else 0.0
    site, term = (own[free[terms.sites]] for own in (terms.sites, terms.term_of))
    for _ in range(_ROUNDS if sizes.max(initial=0) > 30 * floor else 0):
        largest = np.zeros(terms.n_spins)
        np.maximum.at(largest, site, sizes[term])
        leads = sizes[term] == largest[site]
        tied = (np.bincount(site, leads, terms.n_spins) - 1) * largest
        others = tied + np.bincount(site, sizes[term] * ~leads, terms.n_spins)
        enough = np.maximum(1.0625 * others, floor)[site]
        if not (shrinks := leads & (sizes[term] > 4 * enough)).any():
            break
        np.minimum.at(sizes, term[shrinks], enough[shrinks])
    return np.copysign(sizes, couplings)
