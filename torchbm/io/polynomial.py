"""A polynomial in labelled variables, as files and other libraries give it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchbm.base.arrays import starts
from torchbm.models.hamiltonian import Hamiltonian, kept_by_order
from torchbm.models.tables import Tables
from torchbm.models.terms import Terms
from torchbm.sites.one_hot import OneHot

MAX_BINARY_ORDER = 20
MAX_EXPANDED_TERMS = 2 * 10**7
MAX_DECLARED_SPINS = 10**7


@dataclass
class Polynomial:
    """E = +sum of weights times products of labelled variables.

    Terms come one by one through `add`, or as arrays through `extend`.
    """

    form: str
    declared: Sequence[Hashable] = ()  # variables that exist even if no term has them
    variables: str | None = None  # "spin" or "binary", if the source says
    notes: list[str] = field(default_factory=list)  # what was left out or guessed
    meaning: str = ""  # of the energy, if the form fixes it and takes no variable type
    detail: str = ""  # any further convention that was assumed
    used: set[str] = field(default_factory=set)  # which of the options for few forms had a part
    naturally: bool = False  # whether x2 comes before x10
    one_hot: OneHot | None = None  # if it has sites with q states, and `tables` in place of terms
    tables: Tables = field(default_factory=list)
    forbidden: Tables = field(default_factory=list)  # masks of entries, on sites by position

    def __post_init__(self) -> None:
        self._single: tuple[list[Any], list[int], list[float]] = ([], [], [])
        self._arrays: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def add(self, term: Collection[Any], weight: float) -> None:
        factors, orders, weights = self._single
        factors += term
        orders.append(len(term))
        weights.append(weight)

    def extend(self, factors: np.ndarray, weights: Any, orders: np.ndarray | None = None) -> None:
        """`factors` [terms, order], or those of all terms in turn, with their `orders`."""
        orders = np.full(len(factors), factors.shape[1]) if orders is None else orders
        self._arrays.append((factors.ravel(), orders, np.broadcast_to(weights, len(orders))))

    def note_diagonal(self) -> None:
        self.notes.append(
            "terms such as (i, i) were read as fields on spins; set variables to 'binary' if this "
            "is a QUBO, or to 'spin' to say so"
        )

    def hamiltonian(self, binary: bool, sign: int = 1) -> Hamiltonian:
        """The labels are sorted, and a binary 1 becomes the spin +1."""
        if self.one_hot:
            signed = [(sites, sign * table) for sites, table in self.tables]
            return Hamiltonian.from_table_arrays(signed, self.one_hot)
        factors, orders, weights = zip(self._single, *self._arrays, strict=True)
        labels, sites = _numbered([*factors, self.declared], self.naturally)
        terms = Terms(len(labels), starts(np.concatenate(orders).astype(np.int64)), sites)
        couplings = -sign * np.concatenate(weights).astype(np.float64)
        groups = []
        for chosen, rows in terms.by_order():
            rows = np.sort(rows, axis=1)
            kept = np.ones(rows.shape, bool)
            # x * x = x for binary variables, and by convention "i i w" is a field for spins.
            if binary or rows.shape[1] == 2:
                kept[:, 1:] = rows[:, 1:] != rows[:, :-1]
            groups += [(own, couplings[chosen[at]]) for own, at in kept_by_order(rows, kept)]
        expanded = expand_products(groups, 0.5, 0.5) if binary else groups
        hamiltonian = Hamiltonian.from_arrays(expanded, labels=labels)
        hamiltonian.zero_terms = ()  # in a file they declare spins, or fill a matrix
        return hamiltonian


def declared_range(count: int, first: int = 0) -> range:
    if count > MAX_DECLARED_SPINS:
        raise ValueError(f"it declares {count:,} spins, past the limit of {MAX_DECLARED_SPINS:,}")
    return range(first, first + count)


def _numbered(parts: list[Any], naturally: bool) -> tuple[list[Any], np.ndarray]:
    """The distinct names in order, and the place of each name among them."""
    parts = [np.arange(p.start, p.stop) if isinstance(p, range) else p for p in parts]
    if all(getattr(p, "dtype", object) != object or set(map(type, p)) <= {int} for p in parts):  # noqa: E721
        with suppress(OverflowError):
            numbers = np.concatenate([np.asarray(part, np.int64) for part in parts])
            if len(numbers) and numbers.min() >= 0 and numbers.max() < 4 * len(numbers):
                present = np.bincount(numbers) > 0  # no sorting is needed
                return np.flatnonzero(present).tolist(), (np.cumsum(present) - 1)[numbers]
            distinct, sites = np.unique(numbers, return_inverse=True)
            return distinct.tolist(), sites
    names = [name for p in parts for name in (p.tolist() if isinstance(p, np.ndarray) else p)]
    labels = sorted(set(names), key=_natural_key) if naturally else _sorted_labels(set(names))
    index = {label: site for site, label in enumerate(labels)}
    return labels, np.fromiter(map(index.__getitem__, names), np.int64)


def _natural_key(name: str) -> tuple[str, str]:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(30), name), name


def _sorted_labels(labels: set[Any]) -> list[Any]:
    """Numbers in order, then names."""
    try:
        numbers = sorted(label for label in labels if type(label) is int)
        return numbers + sorted(label for label in labels if type(label) is not int)
    except TypeError:
        return sorted(labels, key=lambda label: (type(label).__name__, repr(label)))


def check_expansion(counts: Iterable[tuple[int, int]]) -> None:
    """Refuse products, counted as (how many, of which order), before they are multiplied out."""
    counts = list(counts)
    if (longest := max((order for _, order in counts), default=0)) > MAX_BINARY_ORDER:
        raise ValueError(
            f"a term or clause of order {longest} becomes 2^{longest} terms between 0/1 variables "
            f"and spins; the limit is order {MAX_BINARY_ORDER}"
        )
    if (count := sum(number << order for number, order in counts)) > MAX_EXPANDED_TERMS:
        raise ValueError(
            f"between 0/1 variables and spins these terms become {count:,}, "
            f"past the limit of {MAX_EXPANDED_TERMS:,}"
        )


def expand_products(
    groups: list[tuple[Any, Any]], slope: float, shift: float
) -> list[tuple[Any, Any]]:
    """Rewrite products of x as products of y, where x = slope * y + shift."""
    check_expansion(sites.shape for sites, _ in groups)
    expanded = []
    for sites, weights in groups:
        order = sites.shape[1]
        for size in range(order + 1):
            subsets = np.array(list(itertools.combinations(range(order), size)), np.int64)
            values = np.repeat(weights * slope**size * shift ** (order - size), len(subsets))
            expanded.append((sites[:, subsets].reshape(len(values), size), values))
    return expanded


def literal_products(products: Iterable[tuple[Iterable[int], float]]) -> list[tuple[Any, Any]]:
    """Spin terms for weights that count where all literals hold. -k is the negation of k."""
    by_order: dict[int, tuple[list[list[int]], list[float]]] = {}
    for literals, weight in products:
        distinct = set(literals)
        if not any(-literal in distinct for literal in distinct):  # or else they never all hold
            rows, weights = by_order.setdefault(len(distinct), ([], []))
            rows.append(list(distinct))
            weights.append(weight)
    groups = [(np.array(rows, np.int64), np.array(weights)) for rows, weights in by_order.values()]
    return [
        (np.abs(signed), values * np.sign(signed).prod(axis=1))
        for signed, values in expand_products(groups, 0.5, 0.5)
    ]
