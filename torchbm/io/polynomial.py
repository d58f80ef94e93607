"""A polynomial in labelled variables, as files and other libraries give it."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchbm.hamiltonian import Hamiltonian

MAX_BINARY_ORDER = 20
MAX_EXPANDED_TERMS = 2 * 10**7
MAX_DECLARED_SPINS = 10**7


@dataclass
class Polynomial:
    """E = +sum of `weights` times the products of `terms`."""

    form: str
    terms: list[tuple[Any, ...]] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    declared: Iterable[Hashable] = ()  # variables that exist even if no term has them
    variables: str | None = None  # "spin" or "binary", if the source says
    notes: list[str] = field(default_factory=list)  # what was left out or guessed

    def hamiltonian(
        self, binary: bool, sign: int = 1, labels: list[Any] | None = None
    ) -> Hamiltonian:
        """A binary 1 becomes the spin +1. Labels are sorted, unless they are given."""
        if labels is None:
            labels = sorted_labels({*self.declared, *itertools.chain.from_iterable(self.terms)})
        index = {label: site for site, label in enumerate(labels)}
        by_order: dict[int, tuple[list[Any], list[float]]] = defaultdict(lambda: ([], []))
        for term, weight in zip(self.terms, self.weights, strict=True):
            # x * x = x for binary variables, and by convention "i i w" is a field for spins.
            once = binary or (len(term) == 2 and term[0] == term[1])
            factors = set(term) if once else term
            names, weights = by_order[len(factors)]
            names += factors
            weights.append(weight)
        groups = [
            (
                np.fromiter(map(index.__getitem__, names), np.int64).reshape(len(weights), order),
                -sign * np.array(weights, np.float64),
            )
            for order, (names, weights) in by_order.items()
        ]
        return Hamiltonian.from_arrays(
            expand_products(groups, 0.5, 0.5) if binary else groups, labels=labels
        )


def sorted_labels(labels: Iterable[Any]) -> list[Any]:
    """Numbers in order, then names."""
    try:
        return sorted(labels, key=lambda label: (type(label) is not int, label))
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
