"""A polynomial in labelled variables, as files and other libraries give it."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchbm.hamiltonian import Hamiltonian, kept_by_order
from torchbm.kernels.terms import Terms, starts

MAX_BINARY_ORDER = 20
MAX_EXPANDED_TERMS = 2 * 10**7
MAX_DECLARED_SPINS = 10**7


@dataclass
class Polynomial:
    """E = +sum of `weights` times products, which take `orders` of the `factors` in turn."""

    form: str
    factors: list[Any] = field(default_factory=list)
    orders: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    declared: Iterable[Hashable] = ()  # variables that exist even if no term has them
    variables: str | None = None  # "spin" or "binary", if the source says
    notes: list[str] = field(default_factory=list)  # what was left out or guessed

    def add(self, term: Collection[Any], weight: float) -> None:
        self.factors += term
        self.orders.append(len(term))
        self.weights.append(weight)

    def hamiltonian(self, binary: bool, sign: int = 1) -> Hamiltonian:
        """The labels are sorted, and a binary 1 becomes the spin +1."""
        labels, sites = _numbered([*self.factors, *self.declared])
        terms = Terms(len(labels), starts(np.array(self.orders, np.int64)), sites)
        couplings, groups = -sign * np.array(self.weights, np.float64), []
        for chosen, rows in terms.by_order():
            rows = np.sort(rows, axis=1)
            kept = np.ones(rows.shape, bool)
            # x * x = x for binary variables, and by convention "i i w" is a field for spins.
            if binary or rows.shape[1] == 2:
                kept[:, 1:] = rows[:, 1:] != rows[:, :-1]
            groups += [(own, couplings[chosen[at]]) for own, at in kept_by_order(rows, kept)]
        expanded = expand_products(groups, 0.5, 0.5) if binary else groups
        return Hamiltonian.from_arrays(expanded, labels=labels)


def _numbered(names: list[Any]) -> tuple[list[Any], np.ndarray]:
    """The distinct names in order, and the place of each name among them."""
    if set(map(type, names)) <= {int}:
        with suppress(OverflowError):
            distinct, sites = np.unique(np.array(names, np.int64), return_inverse=True)
            return distinct.tolist(), sites
    labels = _sorted_labels(set(names))
    index = {label: site for site, label in enumerate(labels)}
    return labels, np.fromiter(map(index.__getitem__, names), np.int64)


def _sorted_labels(labels: set[Any]) -> list[Any]:
    """Numbers in order, then names."""
    try:
        numbers = sorted(label for label in labels if type(label) is int)
        return numbers + sorted(label for label in labels if type(label) is not int)
    except TypeError:
        return sorted(labels, key=lambda label: (type(label).__name__, repr(label)))


def expand_products(
    groups: list[tuple[Any, Any]], slope: float, shift: float
) -> list[tuple[Any, Any]]:
    """Rewrite products of x as products of y, where x = slope * y + shift."""
    longest = max((sites.shape[1] for sites, _ in groups), default=0)
    if longest > MAX_BINARY_ORDER:
        raise ValueError(
            f"a term of order {longest} becomes 2^{longest} terms between 0/1 variables and "
            f"spins; the limit is order {MAX_BINARY_ORDER}"
        )
    if (count := sum(len(sites) << sites.shape[1] for sites, _ in groups)) > MAX_EXPANDED_TERMS:
        raise ValueError(
            f"between 0/1 variables and spins these terms become {count:,}, "
            f"past the limit of {MAX_EXPANDED_TERMS:,}"
        )
    expanded = []
    for sites, weights in groups:
        order = sites.shape[1]
        for size in range(order + 1):
            subsets = np.array(list(itertools.combinations(range(order), size)), np.int64)
            values = np.repeat(weights * slope**size * shift ** (order - size), len(subsets))
            expanded.append((sites[:, subsets].reshape(len(values), size), values))
    return expanded
