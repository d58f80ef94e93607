"""Ising Hamiltonians with terms of any order."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Array
from torchbm.models.forbidden import has_forbidden, moved_masks
from torchbm.models.geometry import Grid, Symmetry
from torchbm.models.labels import Labelled
from torchbm.models.tables import (
    Tables,
    checked_tables,
    sites_for_tables,
    spin_terms,
    without_infinities,
    zero_sum_tables,
)
from torchbm.models.terms import Terms
from torchbm.sites.base import MAX_SPINS, Sites
from torchbm.sites.one_hot import OneHot, States
from torchbm.sites.owner import require_plain_spins
from torchbm.sites.spins import Spins

MAX_ORDER = 1024
_CHUNK = 2**22


class Group(NamedTuple):
    """The terms of one order: `sites` [terms, order], sorted, and `couplings` [terms]."""

    sites: Tensor
    couplings: Tensor


class Hamiltonian(Labelled):
    """An Ising model: E(s) = -the sum over terms of J times the product of their spins.

    Each spin is +1 or -1. Treat a model as immutable. Models add, subtract and scale as their
    energies do. `from_tables` makes one whose sites have q states.

    Three attributes may be set afterwards, as built-in models and alloys do. `grid` is the lattice.
    `order_parameter` has the weights of one other than the magnetisation. `sublattices` [sites]
    numbers the groups that each keep their own composition, when that is fixed.

    Args:
        terms: Maps tuples of sites to couplings J, or lists such pairs. Sites are positions from 0,
            whatever the labels, and may come in any order. Equal terms add, s * s = 1, and () is a
            constant.
        n_spins: By default one more than the highest site.
        labels: A name for each site.
        positions: [n_sites, dimensions], for pictures.
        symmetries: `tb.Symmetry` objects, each of which is checked against the couplings.

    Examples:
        >>> tb.Hamiltonian({(0, 1): 1.0, (0, 1, 2): 0.5}).energy([1, 1, -1]).item()
        -0.5
    """

    grid: Grid | None = None
    order_parameter: Tensor | None = None
    sublattices: Tensor | None = None
    zero_terms: Sequence[np.ndarray] = ()  # sites [terms, order] that were given a coupling of 0
    forbidden: Sequence[tuple[np.ndarray, np.ndarray]] = ()  # sites [n, order], masks [n, q, ...]
    least_energy = -math.inf  # a bound that the tables gave

    @checks.host_tensors
    def __init__(
        self,
        terms: Mapping[Any, Any] | Iterable[tuple[Any, Any]],
        n_spins: int | None = None,
        *,
        labels: Sequence[Hashable] | None = None,
        positions: Array | None = None,
        symmetries: Iterable[Symmetry] = (),
    ) -> None:
        self._build(_grouped(terms), n_spins, labels, positions, symmetries, None)

    @classmethod
    @checks.host_tensors
    def from_arrays(
        cls,
        groups: Iterable[tuple[Any, Any]],
        n_spins: int | None = None,
        *,
        labels: Sequence[Hashable] | None = None,
        positions: Array | None = None,
        symmetries: Iterable[Symmetry] = (),
        one_hot: Sites | None = None,
    ) -> Self:
        """Build a model from arrays, which is fast for millions of terms.

        Args:
            groups: Pairs of sites [terms, order] and couplings, which are [terms] or one number.
            n_spins: By default one more than the highest site.
            labels: A name for each site.
            positions: [n_sites, dimensions], for pictures.
            symmetries: As in the constructor.
            one_hot: Another model's `encoding`. The terms are then on the spins of its sites, which
                keep their names.

        Returns:
            The Hamiltonian. Its own `couplings` are sorted by order, and then by site.

        Examples:
            >>> tb.Hamiltonian.from_arrays([([[1, 2], [0, 1]], [2.0, 1.0])]).terms()
            {(0, 1): 1.0, (1, 2): 2.0}
        """
        hamiltonian = cls.__new__(cls)
        cls._build(hamiltonian, groups, n_spins, labels, positions, symmetries, one_hot)
        return hamiltonian

    @classmethod
    def from_tables(
        cls,
        tables: Mapping[Any, Any] | Iterable[tuple[Any, Any]],
        states: States,
        *,
        labels: Sequence[Hashable] | None = None,
        positions: Array | None = None,
    ) -> Self:
        """E = the sum of `tables` of energies, each keyed by its sites, with an axis for each.

        Args:
            tables: Each table of energies, by its sites. Whole numbers there are positions, and
                anything else is one of the `labels`. An energy of inf forbids that entry.
            states: One number of states for all sites. Or for each site its number, or its
                states' names in the order of the tables' axes.
            labels: A name for each site.
            positions: The sites' places in pictures, as [sites, dimensions].

        Returns:
            A Hamiltonian whose terms are on the one-hot spins of those sites.

        Examples:
            >>> h = tb.Hamiltonian.from_tables({(0,): [0.0, 2.0]}, states=[["lo", "hi"], 3])
            >>> h.energy(["hi", 0]).item()
            2.0
        """
        tables = [*(tables.items() if isinstance(tables, Mapping) else tables)]
        sites = sites_for_tables(tables, states, labels)
        return cls.from_table_arrays(checked_tables(tables, sites), sites, positions=positions)

    @classmethod
    def from_table_arrays(cls, tables: Tables, one_hot: OneHot, **naming: Any) -> Self:
        """From pairs of sites [n, order] and energies [n or 1, q, ..., q], with no checks."""
        tables, forbidden = without_infinities(tables)
        model = cls.from_arrays(spin_terms(tables, one_hot), one_hot=one_hot, **naming)
        model.forbidden = forbidden
        flat = [(sites, own.reshape(len(own), -1)) for sites, own in tables if len(own)]
        model.least_energy = math.fsum(own.min(1).mean() * len(sites) for sites, own in flat)
        model.zero_terms = [
            one_hot.start[sites[np.broadcast_to(np.ptp(own, axis=1) == 0, len(sites))]]
            for sites, own in flat
            if sites.shape[1]
        ]
        return model

    def _build(
        self,
        groups: Iterable[tuple[Any, Any]],
        n_spins: int | None,
        labels: Sequence[Hashable] | None,
        positions: Any,
        symmetries: Iterable[Symmetry],
        encoding: Sites | None,
    ) -> None:
        arrays = [_checked(sites, couplings) for sites, couplings in groups]
        needed = max([0, *(int(sites.max()) + 1 for sites, _ in arrays if sites.size)])
        if encoding is not None:
            n_spins = encoding.n_spins
        elif n_spins is None:
            n_spins = needed if labels is None else len(labels)
        self.n_spins = checks.whole_number(n_spins, "n_spins", 0, MAX_SPINS)
        if needed > self.n_spins:
            raise ValueError(
                f"site {needed - 1} is out of range: with n_spins={self.n_spins}, "
                f"sites run from 0 to {self.n_spins - 1}"
            )
        self.groups = _canonical(arrays)
        self.zero_terms = [s[j == 0] for s, j in arrays if s.shape[1] and not j.all()]
        self.constant = float(self.groups.pop(0).couplings) if 0 in self.groups else 0.0
        encoding = encoding or Spins(self.n_spins)
        self.encoding = encoding if labels is None else encoding.labelled(labels)
        self.positions = checked_positions(positions, self.n_sites)
        for spins, _ in self.groups.values() if self.n_sites < self.n_spins else ():
            if not np.diff(encoding.site_of[spins.numpy()]).all():
                raise ValueError("a term has two spins of one site; give that site a table")
        self._candidate_symmetries = tuple(symmetries)
        for symmetry in self._candidate_symmetries:
            self.check_symmetry(symmetry)

    @property
    def order(self) -> int:
        """The most spins in any term."""
        return max(self.groups, default=0)

    @property
    def states(self) -> list[int]:
        """Each site's number of values."""
        return self.encoding.states.tolist()

    @cached_property
    def structure(self) -> Terms:
        """The sites of all terms but the constant, in the order of `couplings`."""
        return Terms.from_groups(self.n_spins, (g.sites.numpy() for g in self.groups.values()))

    @cached_property
    def couplings(self) -> Tensor:
        """All couplings but the constant, by rising order."""
        empty = torch.zeros(0, dtype=torch.float64, device="cpu")
        return torch.cat([empty, *(group.couplings for group in self.groups.values())])

    @cached_property
    def symmetries(self) -> tuple[Symmetry, ...]:
        """The known symmetries. A lattice's are checked here, on first use."""
        return tuple(filter(self.has_symmetry, self._candidate_symmetries))

    @property
    def candidate_symmetries(self) -> tuple[Symmetry, ...]:
        """Symmetries that are not checked yet. `symmetries` keeps those that hold."""
        return self._candidate_symmetries

    @candidate_symmetries.setter
    def candidate_symmetries(self, symmetries: Iterable[Symmetry]) -> None:
        self._candidate_symmetries = tuple(symmetries)
        vars(self).pop("symmetries", None)

    def terms(self, *, labelled: bool = False) -> dict[tuple[Any, ...], float]:
        """The couplings that are not zero.

        Args:
            labelled: Whether the keys have labels in place of positions.

        Returns:
            A dictionary, with sorted sites for keys.
        """
        require_no_forbidden(self, "a list of terms", "use tb.save, or tables()")
        terms: dict[tuple[Any, ...], float] = {(): self.constant} if self.constant else {}
        for sites, couplings in self.groups.values():
            terms.update(zip(map(tuple, sites.tolist()), couplings.tolist(), strict=True))
        if labelled:
            require_plain_spins(self, "terms(labelled=True)", "use tables()")
            return {tuple(self.labels[i] for i in term): value for term, value in terms.items()}
        return terms

    def tables(self) -> dict[tuple[int, ...], np.ndarray]:
        """The energy of sites with q states as tables, keyed by sorted sites.

        They are in the zero-sum gauge: each adds up to zero along every axis, and () is the mean.
        Forbidden entries are then set to inf.
        """
        if self.one_hot is None:
            raise ValueError("this model has plain spins, and no tables; use terms()")
        tables = zero_sum_tables(self.groups.values(), self.one_hot)
        for sets, masks in self.forbidden:
            for sites, mask in zip(sets, masks, strict=True):
                key = tuple(sorted(sites.tolist()))
                tables[key] = np.where(
                    mask.transpose(sites.argsort()), np.inf, tables.get(key, 0.0)
                )
        return {(): np.asarray(tables.pop((), 0.0) - self.constant), **tables}

    def energy(self, spins: Array, *, relaxed: bool = False) -> Tensor:
        """The total energy of states.

        Args:
            spins: States [..., n_spins], on any device.
            relaxed: Whether the spins may be any real numbers.

        Returns:
            E [...], in float64. It is inf for a state with a forbidden entry.
        """
        spins = self.checked_spins(spins, relaxed)
        energy = energy_of(spins, self.groups.values(), self.constant, torch.float64)
        if not self.forbidden:
            return energy
        return energy.masked_fill(
            has_forbidden(self.forbidden, self.encoding.decode(spins)), math.inf
        )

    def violations(self) -> Hamiltonian:
        """The Hamiltonian whose energy counts a state's forbidden entries."""
        counts = [(sets, masks.astype(float)) for sets, masks in self.forbidden]
        return Hamiltonian.from_arrays(spin_terms(counts, self.encoding), one_hot=self.encoding)

    def penalised(self) -> Hamiltonian:
        """A model with the same ground states, in which a forbidden entry only costs too much."""
        if not self.forbidden:
            return self
        allowed = copy.copy(self)
        allowed.forbidden = ()
        return allowed + (2 * float(self.couplings.abs().sum()) + 1) * self.violations()

    def has_symmetry(self, symmetry: Symmetry) -> bool:
        """Whether the symmetry leaves every coupling exactly as it is."""
        if len(symmetry.permutation) != self.n_spins:
            return False
        for order, (sites, couplings) in self.groups.items():
            moved = np.sort(symmetry.permutation[sites.numpy()], axis=1)
            rank = np.lexsort(moved.T[::-1])
            sign = -1 if symmetry.flip and order % 2 else 1
            if (moved[rank] != sites.numpy()).any() or (sign * couplings[rank] != couplings).any():
                return False
        return True

    def check_symmetry(self, symmetry: Symmetry) -> None:
        """Raise an error unless it `has_symmetry`."""
        if not isinstance(symmetry, Symmetry):
            raise TypeError(f"expected a torchbm.Symmetry, not {type(symmetry).__name__}")
        if not self.has_symmetry(symmetry):
            raise ValueError(
                f"{symmetry} is not a symmetry of {self}: it must map every term onto one with "
                "the same coupling, and a flip negates the terms of odd order"
            )

    def __add__(self, other: Hamiltonian | float) -> Hamiltonian:
        """The sum of the energies. Sites and their states are matched by name if both have any."""
        if isinstance(other, Real):
            other = self.with_terms([([[]], -float(other))], self.labels)
        if not isinstance(other, Hamiltonian):
            return NotImplemented
        sites, place = self.encoding.joined(other.encoding)
        moved = [(place[own.sites.numpy()], own.couplings) for own in other.groups.values()]
        groups: list[Any] = [*self.groups.values(), *moved, ([[]], self.constant + other.constant)]
        same = [own for own in (self, other) if sites == own.encoding]
        if same and (same[0] is self or (place == range(len(place))).all()):
            result = same[0].with_terms(groups, sites.labels)
        else:
            result = Hamiltonian.from_arrays(groups, one_hot=sites)
        result.encoding = sites
        if result.order_parameter is not None and any(
            _outweighs(own, rest) and not _same_order(own, result)
            for own, rest in ((self, other), (other, self))
        ):
            result.order_parameter = None
        result.forbidden = [
            *self.forbidden,
            *moved_masks(other.forbidden, other.encoding, sites, place),
        ]
        return result

    __radd__ = __add__
    __array_ufunc__ = None  # so that NumPy's numbers leave the product to `__rmul__`

    def __mul__(self, factor: float) -> Hamiltonian:
        if isinstance(factor, Hamiltonian):
            return NotImplemented
        factor = checks.finite_number(factor, "a Hamiltonian's factor")
        if factor < 0:
            require_no_forbidden(
                self, "a difference, or a negative multiple,", "add models instead"
            )
        groups = [(sites, factor * couplings) for sites, couplings in self.groups.values()]
        result = self.with_terms([*groups, ([[]], factor * self.constant)], self.labels)
        if factor < 0:  # it orders in another way
            result.order_parameter = None
        return result

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Hamiltonian:
        return self * (1 / checks.finite_number(divisor, "a Hamiltonian's divisor"))

    def __neg__(self) -> Hamiltonian:
        return self * -1

    def __sub__(self, other: Hamiltonian | float) -> Hamiltonian:
        return self + -other

    def __rsub__(self, other: float) -> Hamiltonian:
        return -self + other

    def with_terms(self, groups: Iterable[Any], labels: Sequence[Hashable]) -> Hamiltonian:
        """Other terms, as `from_arrays` takes them, on this model's spins and lattice."""
        result = Hamiltonian.from_arrays(
            groups, labels=labels, positions=self.positions, one_hot=self.encoding
        )
        result.candidate_symmetries = self.candidate_symmetries
        result.grid, result.order_parameter = self.grid, self.order_parameter
        result.sublattices, result.forbidden = self.sublattices, self.forbidden
        return result

    def on_sites_of(self, model: Labelled, what: str) -> Hamiltonian:
        """This Hamiltonian, which messages call `what`, in the order of another model's sites."""
        place = model.encoding.spin_places(self.encoding, what)
        if (np.diff(place) == 1).all():
            return self
        groups: list[Any] = [(place[own.numpy()], values) for own, values in self.groups.values()]
        result = Hamiltonian.from_arrays([*groups, ([[]], self.constant)], one_hot=model.encoding)
        result.forbidden = moved_masks(self.forbidden, self.encoding, model.encoding, place)
        return result

    def __eq__(self, other: object) -> bool:
        """Equal energies on equally many spins. Labels and positions do not count."""
        if not isinstance(other, Hamiltonian):
            return NotImplemented
        return (
            (self.n_spins, self.constant) == (other.n_spins, other.constant)
            and self.encoding == other.encoding
            and self.groups.keys() == other.groups.keys()
            and torch.equal(self.couplings, other.couplings)
            and all(torch.equal(g.sites, other.groups[p].sites) for p, g in self.groups.items())
            and (not (self.forbidden or other.forbidden) or self.violations() == other.violations())
        )

    def __hash__(self) -> int:
        return hash((self.n_spins, self.constant, len(self.couplings)))

    def __repr__(self) -> str:
        counts = {order: len(group.sites) for order, group in self.groups.items()}
        count = sum(int(masks.sum()) for _, masks in self.forbidden)
        forbidden = f", forbidden={count}" if count else ""
        size = f"{self.encoding.prefix}n_spins={self.n_spins}"
        return f"Hamiltonian({size}, terms_by_order={counts}{forbidden})"


def _outweighs(model: Hamiltonian, other: Hamiltonian) -> bool:
    """Whether its terms of two spins or more are the stronger, and so decide how a sum orders."""
    ours, theirs = (
        sum(float(group.couplings.abs().sum()) for order, group in own.groups.items() if order > 1)
        for own in (model, other)
    )
    return ours > theirs


def _same_order(model: Hamiltonian, other: Hamiltonian) -> bool:
    ours, theirs = model.order_parameter, other.order_parameter
    return (
        ours is not None
        and theirs is not None
        and torch.equal(torch.as_tensor(ours), torch.as_tensor(theirs))
    )


def require_no_forbidden(model: Any, what: str, advice: str) -> None:
    if getattr(model, "forbidden", ()):
        raise ValueError(
            f"{what} cannot honour this model's forbidden entries (zeros in a file, or infinite "
            f"energies); {advice}. tb.Boltzmann, tb.log_partition and tb.minimize honour them"
        )


def products(spins: Tensor, sites: Tensor) -> Tensor:
    """The terms `sites` [terms, order] of `spins` [n_spins, batch], as [terms, batch]."""
    first, *others = sites.unbind(1)
    product = spins.index_select(0, first)
    for column in others:
        product = product * spins.index_select(0, column)
    return product


def energy_of(
    spins: Tensor, groups: Iterable[tuple[Tensor, Tensor]], constant: Any, dtype: torch.dtype
) -> Tensor:
    """-constant - sum of couplings times terms, for `spins` [..., n_spins]."""
    flat = spins.reshape(math.prod(spins.shape[:-1]), spins.shape[-1]).T.contiguous()
    energy = flat.new_zeros(flat.shape[1:], dtype=dtype) - constant
    step = max(1, _CHUNK // max(1, flat.shape[1]))
    for group in groups:
        sites, couplings = (tensor.to(flat.device).split(step) for tensor in group)
        for part, weights in zip(sites, couplings, strict=True):
            energy = energy - weights @ products(flat, part).to(dtype)
    return energy.reshape(spins.shape[:-1])


def checked_positions(positions: Any, n_spins: int) -> Tensor | None:
    if positions is None:
        return None
    points = checks.as_tensor(positions).detach().double().cpu()
    if points.shape[:-1] != (n_spins,) or not points.isfinite().all():
        raise ValueError(f"positions must be finite, with shape [{n_spins}, dimensions]")
    return points


def _grouped(terms: Any) -> list[tuple[Any, Any]]:
    other = (
        isinstance(terms, str | bytes | Tensor)
        or hasattr(terms, "tocoo")
        or hasattr(terms, "edges")
    )
    if other or getattr(terms, "dtype", "O") != "O" or not isinstance(terms, Iterable):
        raise TypeError(
            "terms must map tuples of sites to couplings; open a file, a matrix or a graph with "
            "tb.read"
        )
    groups: dict[int, tuple[list[Any], list[Any]]] = defaultdict(lambda: ([], []))
    for item in terms.items() if isinstance(terms, Mapping) else terms:
        try:
            term, coupling = item
            sites, couplings = groups[len(term)]
        except (TypeError, ValueError):
            raise TypeError(
                f"each term is a tuple of sites with a coupling, as in {{(0,): 0.5}}, not {item!r}"
            ) from None
        sites.append(tuple(term))
        couplings.append(checks.detached(coupling, "a coupling"))
    return list(groups.values())


def checked_sites(sites: Any) -> np.ndarray:
    """Sites [terms, order], as int64."""
    sites = np.asarray(sites.cpu() if isinstance(sites, Tensor) else sites)
    if sites.ndim != 2:
        raise ValueError(f"sites must have shape [terms, order], not {list(sites.shape)}")
    if sites.size and sites.dtype.kind not in "iu":
        raise TypeError(f"sites must be whole numbers below {MAX_SPINS:,}; give names as labels")
    checks.whole_number(sites.shape[1], "the order of a term", 0, MAX_ORDER)
    if sites.size and sites.min() < 0:
        raise ValueError(f"site {sites.min()} is out of range: sites cannot be negative")
    if sites.size and sites.max() >= MAX_SPINS:
        raise ValueError(f"site {sites.max()} is past the limit of {MAX_SPINS:,} spins")
    return sites.astype(np.int64)


def _checked(sites: Any, couplings: Any) -> tuple[np.ndarray, np.ndarray]:
    sites, couplings = checked_sites(sites), checks.detached(couplings, "the couplings")
    couplings = np.asarray(couplings.cpu() if isinstance(couplings, Tensor) else couplings)
    if couplings.shape not in ((), sites.shape[:1]):
        raise ValueError(
            "sites must have shape [terms, order] and couplings [terms], "
            f"not {list(sites.shape)} and {list(couplings.shape)}; tb.Boltzmann takes a batch"
        )
    if couplings.dtype.kind == "O":
        couplings = np.array([checks.finite_number(c, "a coupling") for c in couplings.ravel()])
    if couplings.dtype.kind not in "biuf":
        raise TypeError(f"couplings must be real numbers, not {couplings.ravel()[0]!r}")
    return sites, np.broadcast_to(couplings.astype(np.float64), len(sites))


def _canonical(arrays: list[tuple[np.ndarray, np.ndarray]]) -> dict[int, Group]:
    """Sort each term, cancel repeated sites, add equal terms, and drop zeros."""
    parts = defaultdict(list)
    for sites, couplings in arrays:
        for reduced, chosen in without_squares(np.sort(sites, axis=1)):
            parts[reduced.shape[1]].append((reduced, couplings[chosen]))
    groups = {}
    for order in sorted(parts):
        sites, couplings = map(np.concatenate, zip(*parts[order], strict=True))
        if order:
            rank = np.lexsort(_packed(sites)[::-1])
            sites, couplings = sites.take(rank, axis=0), couplings[rank]
        first = np.flatnonzero(np.concatenate([[True], (sites[1:] != sites[:-1]).any(axis=1)]))
        with np.errstate(over="ignore", invalid="ignore"):
            sites = sites[first]
            couplings = np.add.reduceat(couplings, first)
        if not np.isfinite(couplings).all():
            bad = np.isfinite(couplings).argmin()
            term = tuple(sites[bad].tolist())
            raise ValueError(f"the coupling of term {term} is {couplings[bad]}; it must be finite")
        if (kept := couplings != 0).any():
            groups[order] = Group(torch.from_numpy(sites[kept]), torch.from_numpy(couplings[kept]))
    return groups


def _packed(sites: np.ndarray) -> list[np.ndarray]:
    """Keys that sort as the columns do, with as many columns in each as fit."""
    bits = max(1, int(sites.max(initial=0)).bit_length())
    parts = (sites[:, at : at + 63 // bits] for at in range(0, sites.shape[1], 63 // bits))
    return [part @ (1 << bits * np.arange(part.shape[1], dtype=np.int64)[::-1]) for part in parts]


def without_squares(sites: np.ndarray) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """Split sorted rows by the order they have once s * s = 1 is used."""
    kept = np.ones(sites.shape, bool)
    for column in range(1, sites.shape[1]):
        square = kept[:, column - 1] & (sites[:, column] == sites[:, column - 1])
        kept[square, column - 1 : column + 1] = False
    return kept_by_order(sites, kept)


def kept_by_order(sites: np.ndarray, kept: np.ndarray) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """For each length, the `kept` sites of the rows that have it, and those rows' numbers."""
    orders = kept.sum(axis=1)
    for order in np.flatnonzero(np.bincount(orders)):
        chosen = np.flatnonzero(orders == order)
        rows = sites.take(chosen, axis=0)
        if order < sites.shape[1]:
            rows = rows[kept[chosen]].reshape(len(chosen), order)
        yield rows, chosen
