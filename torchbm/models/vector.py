"""Hamiltonians of unit vectors, with terms that are products of dot products."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Array
from torchbm.models.hamiltonian import checked_positions
from torchbm.models.labels import Labelled
from torchbm.sites.base import MAX_SPINS
from torchbm.sites.spins import Spins

MAX_FACTORS = 8  # a term of k dot products embeds as 2^k Ising terms
MAX_COMPONENTS = 1024
Term = tuple[tuple[int, int], ...]


class VectorHamiltonian(Labelled):
    """A model of unit vectors: E = -sum of J times products of S[i] . S[j], - field . sum S.

    Args:
        terms: Maps tuples of pairs of sites to couplings J. ((0, 1),) is bilinear, ((0, 1), (0, 1))
            biquadratic, and ((0, 1), (2, 3)) a four-spin exchange.
        n_spins: By default one more than the highest site.
        components: Of each vector: 2 for XY spins, and 3 for Heisenberg's.
        field: A vector [components], or a number for a field along the first axis.
        labels: A name for each site.
        positions: [n_sites, dimensions], for pictures.

    Examples:
        >>> tb.VectorHamiltonian({((0, 1),): 1.0}, components=2).n_spins
        2
    """

    @checks.host_tensors
    def __init__(
        self,
        terms: Mapping[Any, Any],
        n_spins: int | None = None,
        *,
        components: int = 3,
        field: float | Array = 0.0,
        labels: Sequence[Hashable] | None = None,
        positions: Array | None = None,
    ) -> None:
        if not isinstance(terms, Mapping):
            raise TypeError("terms must map tuples of pairs to couplings, as in {((0, 1),): 1.0}")
        self.components = checks.whole_number(components, "components", 1, MAX_COMPONENTS)
        merged: dict[Term, float] = defaultdict(float)
        needed = 0
        for term, coupling in terms.items():
            pairs = _checked_pairs(term)
            needed = max([needed, *(high + 1 for _, high in pairs)])
            key = tuple(pair for pair in pairs if pair[0] != pair[1])  # S . S = 1
            merged[key] += checks.finite_number(coupling, f"the coupling of {term}")
        self.n_spins = checks.whole_number(
            needed if n_spins is None else n_spins, "n_spins", 0, MAX_SPINS
        )
        if needed > self.n_spins:
            raise ValueError(f"site {needed - 1} is out of range for n_spins={self.n_spins}")
        self._terms = {term: merged[term] for term in sorted(merged) if merged[term]}
        self.constant = self._terms.get((), 0.0)
        # For each number of factors: pairs [terms, factors, 2] and couplings [terms].
        self.groups: dict[int, tuple[Tensor, Tensor]] = {}
        for length in sorted({len(term) for term in self._terms} - {0}):
            chosen = {term: value for term, value in self._terms.items() if len(term) == length}
            couplings = torch.tensor(list(chosen.values()), dtype=torch.float64)
            self.groups[length] = torch.tensor(list(chosen)), couplings
        self.field = checks.as_tensor(checks.detached(field, "field"))
        self.field = self.field.to("cpu", torch.float64, copy=True)
        if self.field.ndim == 0:
            self.field = torch.nn.functional.pad(self.field[None], (0, self.components - 1))
        if self.field.shape != (self.components,) or not self.field.isfinite().all():
            raise ValueError(f"field must be one finite number, or {self.components} of them")
        self.encoding = Spins(self.n_spins, labels)
        self.positions = checked_positions(positions, self.n_spins)

    def terms(self) -> dict[Term, float]:
        """The non-zero couplings, keyed by sorted pairs."""
        return dict(self._terms)

    def unit_vectors(self, values: Array) -> Tensor:
        """`values` as float64 [..., n_spins, components], checked to have length 1."""
        spins = checks.as_tensor(values)
        if spins.shape[-2:] != (self.n_spins, self.components):
            raise ValueError(
                f"spins must have shape [..., {self.n_spins}, {self.components}], "
                f"not {list(spins.shape)}"
            )
        spins = spins.double()
        if checks.has_values(spins):
            lengths = spins.norm(dim=-1)
            if (wrong := ~((lengths - 1).abs() <= 1e-5)).any():
                raise ValueError(
                    "spins must be unit vectors, but one has length "
                    f"{lengths[wrong][0].item():.6g}; divide each by its norm"
                )
        return spins

    def energy(self, spins: Array) -> Tensor:
        """The total energy of states.

        Args:
            spins: Unit vectors [..., n_spins, components].

        Returns:
            E [...].
        """
        spins = self.unit_vectors(spins)
        flat = spins.reshape(-1, self.n_spins, self.components).permute(2, 1, 0).contiguous()
        energy = -self.constant - self.field.to(spins.device) @ flat.sum(1)
        for pairs, couplings in self.groups.values():
            energy = energy - term_sums(flat, pairs.to(spins.device), couplings.to(spins.device))
        return energy.reshape(spins.shape[:-2])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, VectorHamiltonian):
            return NotImplemented
        mine, theirs = ((h.n_spins, h.field.tolist(), h.terms()) for h in (self, other))
        return mine == theirs

    def __hash__(self) -> int:
        return hash((self.n_spins, self.components, len(self._terms)))

    def __repr__(self) -> str:
        counts = {length: len(pairs) for length, (pairs, _) in self.groups.items()}
        return (
            f"VectorHamiltonian(n_spins={self.n_spins}, components={self.components}, "
            f"terms_by_factors={counts})"
        )


def _checked_pairs(term: Any) -> list[tuple[int, int]]:
    if not isinstance(term, tuple) or not all(isinstance(p, tuple) and len(p) == 2 for p in term):
        raise ValueError(
            "a term must be a tuple of pairs of sites, as in ((0, 1),) or ((0, 1), (2, 3)), "
            f"not {term!r}"
        )
    checks.whole_number(len(term), "the number of dot products in a term", 0, MAX_FACTORS)
    pairs = [[checks.whole_number(site, "a site", 0, MAX_SPINS) for site in pair] for pair in term]
    return sorted((min(pair), max(pair)) for pair in pairs)


def term_sums(vectors: Tensor, pairs: Tensor, values: Tensor) -> Tensor:
    """The sum [batch] of `values` times the products of the dot products of `pairs`."""
    product = values.unsqueeze(1)
    for factor in pairs.unbind(1):
        product = product * dot_products(vectors, factor)
    return product.sum(0)


def dot_products(vectors: Tensor, pairs: Tensor) -> Tensor:
    """S[i] . S[j] as [pairs, batch], for `vectors` [components, spins, batch]."""
    first, second = (column.contiguous() for column in pairs.unbind(1))
    total = vectors.new_zeros(len(pairs), vectors.shape[2])
    for component in vectors.unbind():
        total.addcmul_(component.index_select(0, first), component.index_select(0, second))
    return total
