"""The objectives for sites with q states, whose terms are the free numbers of zero-sum tables.

A site has q - 1 contrasts: orthonormal functions of its value with a mean of zero, which for two
states is the spin. A term is a product of contrasts, one from each site of a set.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base.arrays import starts
from torchbm.data.observations import Observations
from torchbm.learning.discovery.blocks import Blocks
from torchbm.learning.discovery.newton import Fit
from torchbm.learning.discovery.objectives import Likelihood, Objective, Sample, Sets, ValueAndGrad
from torchbm.models.hamiltonian import Hamiltonian, products
from torchbm.models.tables import whole_terms
from torchbm.nn import IsingModule

BySites = dict[tuple[int, ...], np.ndarray]
_MOST_ENUMERATED = 2**24  # states times terms


@functools.cache
def contrasts(*states: int) -> np.ndarray:
    """The products of Helmert's contrasts on sites with so many states, as [entries, terms]."""
    from scipy.linalg import helmert

    return functools.reduce(np.kron, [helmert(q).T * q**0.5 for q in states])


class TableSample(Sample):
    """`columns` has a row for each contrast, and site i those at `first[i]:first[i + 1]`.

    Any `costs` [spins, rows] are those of making each spin the one that is up.
    """

    most_terms = 5000

    def __init__(self, data: Observations, costs: np.ndarray | None = None) -> None:
        self.one_hot = data.encoding
        self.first = starts(self.one_hot.states - 1)
        self.bases = [torch.from_numpy(contrasts(q)).float() for q in self.one_hot.states.tolist()]
        self.values = self.one_hot.decode(data.spins.cpu()).T.contiguous()
        super().__init__(data, costs)

    def columns_of(self, spins: Tensor) -> Tensor:
        values = self.one_hot.decode(spins).T
        rows = [basis.T[:, own] for basis, own in zip(self.bases, values, strict=True)]
        return torch.cat([*rows, torch.ones(1, len(spins), dtype=torch.float32)])

    def terms_of(self, sets: Sets) -> Sets:
        own = [range(*ends) for ends in itertools.pairwise(self.first.tolist())]
        return [term for sites in sets for term in itertools.product(*(own[at] for at in sites))]

    def blocks_of(self, terms: Sets) -> Blocks:
        site_of, widths, at = self.site_of.tolist(), {}, 0
        while at < len(terms):
            sites = tuple(site_of[column] for column in terms[at])
            widths[sites] = self.basis(sites).shape[1]
            at += widths[sites]
        return Blocks(widths)

    def can_enumerate(self, n_terms: int, patient: bool = False) -> bool:
        return self.one_hot.log_states <= math.log(_MOST_ENUMERATED / (n_terms + self.data.n_spins))

    def objective_type(self, exact: bool) -> Callable[[Sets, Any], Objective]:
        return TableLikelihood if exact else TablePseudoLikelihood

    def basis(self, sites: tuple[int, ...]) -> np.ndarray:
        return contrasts(*self.one_hot.states[list(sites)].tolist())

    def tables(self, terms: Sets, couplings: Tensor) -> BySites:
        """The tables of energies."""
        blocks, values = self.blocks_of(terms), couplings.numpy()
        return {
            sites: self._shaped(sites, -self.basis(sites) @ values[blocks.span(at)])
            for at, sites in enumerate(blocks.sets)
        }

    def error_tables(self, fit: Fit) -> BySites:
        """The standard error of each of their entries."""
        if not (blocks := self.blocks_of(fit.sets)):
            return {}
        bases = [torch.from_numpy(self.basis(sites)) for sites in blocks.sets]
        errors = fit.errors_of([(blocks.span(at), own) for at, own in enumerate(bases)])
        parts = zip(blocks.sets, errors.split([*map(len, bases)]), strict=True)
        return {sites: self._shaped(sites, own.numpy()) for sites, own in parts}

    def hamiltonian(self, sets: Sets, couplings: Tensor) -> Hamiltonian:
        terms = whole_terms(self.tables(sets, couplings), self.one_hot)
        return Hamiltonian.from_arrays(terms, one_hot=self.one_hot)

    def candidates(self, terms: Sets) -> Hamiltonian:
        whole = whole_terms(self.tables(terms, torch.zeros(len(terms))), self.one_hot)
        return Hamiltonian.from_arrays([(spins, 1.0) for spins, _ in whole], one_hot=self.one_hot)

    def assign(self, module: IsingModule, terms: Sets, couplings: Tensor) -> None:
        module.set_tables(self.tables(terms, couplings), {})

    def assign_fit(self, module: IsingModule, fit: Fit, pruned: Mapping[Any, float]) -> None:
        module.set_tables(self.tables(fit.sets, fit.couplings), self.error_tables(fit))

    def _shaped(self, sites: tuple[int, ...], entries: np.ndarray) -> np.ndarray:
        return entries.reshape(self.one_hot.states[list(sites)])


def sample_of(data: Observations, costs: np.ndarray | None = None) -> Sample:
    return (TableSample if data.one_hot else Sample)(data, costs)


class TablePseudoLikelihood(Objective):
    """The sum over the sites of -log p(value | all others), for the terms of whole tables."""

    sample: TableSample

    def __init__(self, sets: Sets, sample: TableSample) -> None:
        super().__init__(sets, sample)
        # Each site's terms [contrasts, products], and the other sites' factors of those products.
        self._sites: list[tuple[Tensor, Tensor]] = []
        start, terms = self.terms.by_site()
        for first, stop in itertools.pairwise(sample.first.tolist()):
            own = (
                terms[start[first] : start[stop]].reshape(stop - first, -1)
                if stop > first
                else terms[:0, None]
            )
            factors = self._factors[own[:1].ravel()]
            others = np.where(factors == first, self.terms.n_spins, factors)
            self._sites.append((torch.from_numpy(own).long(), torch.from_numpy(others)))

    def value_and_grad(self, couplings: Tensor) -> ValueAndGrad:
        value, gradient, weights = 0.0, torch.zeros_like(couplings), self.sample.weights
        for site, own, others, logs in self._conditionals(couplings, self.sample.columns):
            value -= float(
                logs.gather(0, self.sample.values[site, None]).double() @ weights.double()
            )
            gradient[own] += (self._residuals(site, logs) * weights) @ others.T
        return ValueAndGrad(value, gradient)

    def hessian(self, couplings: Tensor) -> Tensor:
        total = couplings.new_zeros(len(couplings), len(couplings))
        every = self._every(sum(own.numel() ** 2 for own, _ in self._sites))
        weights = self.sample.weights[::every]
        weights = weights * (self.sample.weights.sum() / weights.sum())
        columns = self.sample.columns[:, ::every].contiguous()
        for site, own, others, logs in self._conditionals(couplings, columns, every):
            basis, probs = self.sample.bases[site], logs.exp()
            deviations = basis.T[:, :, None] - (basis.T @ probs)[:, None]
            for at, terms in enumerate(own):
                covariances = (deviations[: at + 1] * (deviations[at] * probs * weights)).sum(1)
                for other, covariance in enumerate(covariances):
                    part = (others * covariance) @ others.T
                    total[terms[:, None], own[other]] += part
                    total[own[other, :, None], terms] += part * (other < at)
        return total

    def scores(self, couplings: Tensor, parts: Sequence[slice], sizes: Tensor) -> Iterator[Tensor]:
        residuals, factors = self.residuals(couplings), torch.from_numpy(self._factors)
        both = torch.cat([self.sample.columns, residuals])
        shifts = len(residuals) * torch.eye(factors.shape[1], dtype=torch.int64)
        for rows in parts:
            own = both[:, rows].contiguous()
            yield (
                sum((products(own, factors + shift) for shift in shifts), own.new_zeros(()))
                * sizes[rows]
            )

    def residuals(self, couplings: Tensor) -> Tensor:
        """Each contrast's conditional mean less its value, as `columns`, with a last row of 0."""
        found = self._conditionals(couplings, self.sample.columns)
        rows = [self._residuals(site, logs) for site, _, _, logs in found]
        return torch.cat([*rows, torch.zeros_like(self.sample.columns[:1])])

    def _residuals(self, site: int, logs: Tensor) -> Tensor:
        first, stop = self.sample.first[site : site + 2]
        return self.sample.bases[site].T @ logs.exp() - self.sample.columns[first:stop]

    def _conditionals(
        self, couplings: Tensor, columns: Tensor, every: int = 1
    ) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        """Each site, its terms, their other factors [products, rows], and log p [values, rows]."""
        sample, single = self.sample, couplings.float()
        for site, (own, factors) in enumerate(self._sites):
            if not len(own):
                continue
            others = products(columns, factors)
            logs = sample.bases[site] @ single[own] @ others
            if sample.costs is not None:
                first, stop = sample.one_hot.start[site : site + 2]
                logs -= torch.from_numpy(sample.costs[first:stop, ::every])
            yield site, own, others, logs.log_softmax(0)


class TableLikelihood(Likelihood):
    """The likelihood, by enumeration."""

    sample: TableSample

    @functools.cached_property
    def _features(self) -> Tensor:
        return self.features(self.sample.columns_of(self.sample.one_hot.all_states())).double()

    def value_and_grad(self, couplings: Tensor) -> ValueAndGrad:
        log_weights, size = couplings @ self._features, self.sample.data.n_samples
        self._probs = log_weights.softmax(0)
        self.expected = self._features @ self._probs
        value = float(log_weights.logsumexp(0) - couplings @ self.observed)
        return ValueAndGrad(size * value, size * (self.expected - self.observed))

    def hessian(self, couplings: Tensor) -> Tensor:
        centred = (self._features - self.expected[:, None]) * self._probs.sqrt()
        return centred @ centred.T * self.sample.data.n_samples
