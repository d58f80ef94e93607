"""The slope and curvature of the ways to score a list of terms on data.

Each is a mean over the samples of a negative log-likelihood. Couplings include beta.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, softplus

from torchbm.exact.enumeration import all_energies
from torchbm.hamiltonian import Hamiltonian, products
from torchbm.kernels.terms import Terms, ranges, starts
from torchbm.learning.data import dataset
from torchbm.mapping.walsh import walsh_transform

_CHUNK = 2**20  # products of spins at a time
_WORK = 1e11  # multiplications, for a matrix that needs only some of the rows


class Slope(NamedTuple):
    value: float
    gradient: Tensor  # [terms]


class Objective:
    """Of `terms` on `spins` [samples, n_spins]."""

    is_noisy = False  # whether it rests on samples of the model

    def __init__(self, terms: Terms, spins: Tensor) -> None:
        self.terms, self.n_samples = terms, len(spins)
        self.spins = spins
        self._groups = [torch.from_numpy(sites) for _, sites in terms.by_order()]

    def slope(self, couplings: Tensor) -> Slope:
        raise NotImplementedError

    def curvature(self, couplings: Tensor) -> Tensor:
        """The matrix of second derivatives, at the couplings of the last `slope`."""
        raise NotImplementedError

    def variances(self, couplings: Tensor, inverse: Tensor) -> Tensor:
        """Of the best couplings, times the number of samples. `inverse` is the curvature's."""
        return inverse.diagonal()

    def features(self, spins: Tensor) -> Iterator[Tensor]:
        """Each term in each sample, as float32 [terms, some samples]."""
        for part in spins.split(max(256, _CHUNK // len(self.terms))):
            columns = part.T.contiguous()
            yield torch.cat([products(columns, sites) for sites in self._groups]).float()

    def means(self, spins: Tensor) -> Tensor:
        return torch.stack([f.sum(1).double() for f in self.features(spins)]).sum(0) / len(spins)

    def hamiltonian(self, couplings: Tensor) -> Hamiltonian:
        parts = couplings.split([len(sites) for sites in self._groups])
        return Hamiltonian.from_arrays(zip(self._groups, parts, strict=True), self.terms.n_sites)

    def some_rows(self, spins: Tensor, work_per_row: float) -> Tensor:
        """Evenly spread, and enough for a variance to be good to a few percent."""
        return spins[:: max(1, int(len(spins) // max(10_000, _WORK / work_per_row)))]


class PseudoLikelihood(Objective):
    """The sum over the spins of -log p(spin | all others), which needs no log Z."""

    def __init__(self, terms: Terms, spins: Tensor) -> None:
        super().__init__(terms, spins)
        start, members = terms.by_site()
        self._members, self._first = torch.from_numpy(members), torch.from_numpy(start[:-1])
        self._counts = np.diff(start).tolist()

    def slope(self, couplings: Tensor) -> Slope:
        value, gradient = 0.0, torch.zeros_like(couplings)
        for features in self.features(self.spins):
            costs = self._costs(couplings, features)
            value += float(softplus(-costs).sum(dtype=torch.float64))
            gradient += self._scores(features, costs).sum(1)
        return Slope(value / self.n_samples, gradient / self.n_samples)

    def curvature(self, couplings: Tensor) -> Tensor:
        members = self._members.split(self._counts)
        rows = self.some_rows(self.spins, 4 * sum(count**2 for count in self._counts))
        blocks = [torch.zeros(len(own), len(own), dtype=torch.float64) for own in members]
        for features in self.features(rows):
            weights = 1 / (self._costs(couplings, features) / 2).cosh()
            for block, own, weight in zip(blocks, members, weights, strict=True):
                weighted = features.index_select(0, own).mul_(weight)
                block += weighted @ weighted.T
        total = torch.zeros(len(couplings), len(couplings), dtype=torch.float64)
        for block, own in zip(blocks, members, strict=True):
            total[own[:, None], own] += block / len(rows)
        return total

    def variances(self, couplings: Tensor, inverse: Tensor) -> Tensor:
        """The spins' scores are correlated, so the curvature alone would understate them."""
        rows = self.some_rows(self.spins, len(couplings) ** 2)
        single = inverse.float()
        total = torch.zeros_like(couplings)
        for features in self.features(rows):
            shifts = single @ self._scores(features, self._costs(couplings, features))
            total += shifts.square_().sum(1)
        # Where few samples bear on a coupling, their scatter shows nothing of its error.
        return torch.maximum(total / len(rows), inverse.diagonal())

    def _costs(self, couplings: Tensor, features: Tensor) -> Tensor:
        """What the energy gains if a spin alone is flipped: [sites, samples]."""
        doubled = 2 * couplings.float()[self._members]
        return embedding_bag(
            self._members, features, self._first, mode="sum", per_sample_weights=doubled
        )

    def _scores(self, features: Tensor, costs: Tensor) -> Tensor:
        """Each sample's gradient: [terms, samples]."""
        sites = torch.from_numpy(self.terms.sites)
        first = torch.from_numpy(self.terms.start[:-1])
        return embedding_bag(sites, -2 * torch.sigmoid(-costs), first, mode="sum").mul_(features)


class ExactLikelihood(Objective):
    """By enumeration. The Walsh transform of the probabilities holds the mean of every term."""

    def __init__(self, terms: Terms, spins: Tensor) -> None:
        super().__init__(terms, spins)
        self._masks = torch.cat([(1 << sites).sum(1) for sites in self._groups])
        self._observed = self.means(spins)

    def slope(self, couplings: Tensor) -> Slope:
        log_weights = -all_energies(self.hamiltonian(couplings))
        self._moments = walsh_transform(log_weights.softmax(0))
        value = float(log_weights.logsumexp(0) - couplings @ self._observed)
        return Slope(value, self._moments[self._masks] - self._observed)

    def curvature(self, couplings: Tensor) -> Tensor:
        means = self._moments[self._masks]
        return self._moments[self._masks[:, None] ^ self._masks] - means[:, None] * means


class SampledLikelihood(Objective):
    """With fresh samples of the model for each slope. Its value is unknown."""

    is_noisy = True

    def __init__(self, terms: Terms, spins: Tensor, drawing: dict[str, Any]) -> None:
        super().__init__(terms, spins)
        self._observed = self.means(spins)
        self._drawing = dict(drawing)
        self._n_drawn = max(2 * self.n_samples, 20_000, 20 * len(terms))

    def slope(self, couplings: Tensor) -> Slope:
        self._drawing["seed"] = (self._drawing["seed"] + 1) % 2**63
        drawn = dataset(
            self.hamiltonian(couplings), 1.0, self._n_drawn, progress=False, **self._drawing
        )
        self._drawn = drawn.spins.to(torch.int8)
        self._expected = self.means(self._drawn)
        return Slope(np.nan, self._expected - self._observed)

    def curvature(self, couplings: Tensor) -> Tensor:
        size = len(couplings)
        rows = self.some_rows(self._drawn, min(size**2, _WORK / (10 * size)))
        total = torch.zeros(size, size, dtype=torch.float64)
        for features in self.features(rows):
            features -= self._expected.float()[:, None]
            total += features @ features.T
        return total / (len(rows) - size - 1)  # so that its inverse has no bias

    def variances(self, couplings: Tensor, inverse: Tensor) -> Tensor:
        return inverse.diagonal() * (1 + self.n_samples / self._n_drawn)


def chosen_terms(terms: Terms, chosen: np.ndarray) -> Terms:
    orders = terms.orders[chosen]
    return Terms(terms.n_sites, starts(orders), terms.sites[ranges(terms.start[chosen], orders)])
