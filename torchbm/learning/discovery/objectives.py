"""The gradient and Hessian of the likelihood and the pseudo-likelihood of a list of terms.

Each is a sum over the samples of a negative log-likelihood. Couplings include beta.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.base.arrays import starts
from torchbm.base.threads import thread_map
from torchbm.data.observations import Observations
from torchbm.learning.discovery.autocorrelation import serial_blocks
from torchbm.learning.discovery.blocks import Blocks
from torchbm.learning.discovery.conditionals import RUN, row_scores, site_sums
from torchbm.learning.gradient import MAX_EXACT_SPINS
from torchbm.mapping.walsh import walsh_transform
from torchbm.models.hamiltonian import Hamiltonian, products
from torchbm.models.terms import Terms
from torchbm.nn import IsingModule

Sets = Sequence[tuple[int, ...]]  # the sorted sites of each term
_CHUNK = 2**20  # products of spins at a time
_QUICKLY_ENUMERATED = 16  # spins
_WORK = 1e11  # multiplications, for a matrix that needs only some of the rows


class ValueAndGrad(NamedTuple):
    value: float
    gradient: Tensor  # [terms]


class Sample:
    """Data on the CPU, with a row of `columns` [sites + 1, rows] for each spin, and one of +1.

    A term is a product of columns, and `site_of` has their sites. The terms may be corrections to
    a model, under which each flip has `costs` [sites, rows].
    """

    most_terms = 8000  # that a search may find; the Hessian is a dense matrix

    def __init__(self, data: Observations, costs: np.ndarray | None = None) -> None:
        self.data, self.costs = data.to("cpu"), costs
        self.columns = self.columns_of(self.data.spins)
        self.weights = data.counts.float()
        self.row_blocks = serial_blocks(data)
        self.site_of = np.repeat(np.arange(data.n_sites), data.encoding.states - 1)

    def columns_of(self, spins: Tensor) -> Tensor:
        return torch.cat([spins.T, spins.new_ones(1, len(spins))]).contiguous()

    def terms_of(self, sets: Sets) -> Sets:
        """The terms on these sets of sites, one set after another."""
        return sets

    def blocks_of(self, terms: Sets) -> Blocks:
        """The sets of sites of such terms."""
        return Blocks(dict.fromkeys(terms, 1))

    def can_enumerate(self, n_terms: int, patient: bool = False) -> bool:
        """Whether the exact likelihood of so many terms is quick, or if `patient`, possible."""
        return self.data.n_spins <= (MAX_EXACT_SPINS if patient else _QUICKLY_ENUMERATED)

    def objective_type(self, exact: bool) -> Callable[[Sets, Any], Objective]:
        return ExactLikelihood if exact else PseudoLikelihood

    def hamiltonian(self, sets: Sets, couplings: Tensor) -> Hamiltonian:
        terms = zip(sets, couplings.tolist(), strict=True)
        return Hamiltonian(terms, self.data.n_spins, labels=self.data.labels)

    def candidates(self, terms: Sets) -> Hamiltonian:
        """The Hamiltonian for an `IsingModule` that can hold these terms."""
        return self.hamiltonian(terms, torch.ones(len(terms)))

    def assign(self, module: IsingModule, terms: Sets, couplings: Tensor) -> None:
        """Give these couplings to a module's `terms`, and zeros to its others."""
        module.couplings.zero_()[_places(module, terms)] = couplings.to(module.couplings)

    def assign_fit(self, module: IsingModule, fit: Any, pruned: Mapping[Any, float]) -> None:
        """The same for a `Fit`, with its errors. `pruned` has those of other terms."""
        self.assign(module, fit.sets, fit.couplings)
        errors = {**pruned, **dict(zip(fit.sets, fit.errors.tolist(), strict=True))}
        module.errors[_places(module, [*errors])] = module.errors.new_tensor([*errors.values()])


def _places(module: IsingModule, terms: Sets) -> list[int]:
    place = {sites: at for at, sites in enumerate(filter(None, module.candidates.terms()))}
    return [place[sites] for sites in terms]


class Objective:
    """A loss on `sample`, as a function of the couplings of the terms `sets`."""

    def __init__(self, sets: Sets, sample: Sample) -> None:
        self.sets, self.sample = sets, sample
        orders = np.array([len(sites) for sites in sets], np.int64)
        flat = np.array([site for sites in sets for site in sites], np.int64)
        self.terms = Terms(len(sample.columns) - 1, starts(orders), flat)
        padded = np.full((len(sets), orders.max(initial=1)), self.terms.n_spins)
        padded[np.arange(padded.shape[1]) < orders[:, None]] = flat
        self._factors = padded

    def value_and_grad(self, couplings: Tensor) -> ValueAndGrad:
        raise NotImplementedError

    def hessian(self, couplings: Tensor) -> Tensor:
        """The matrix of second derivatives, at the couplings of the last `value_and_grad`."""
        raise NotImplementedError

    def scores(self, couplings: Tensor, parts: Sequence[slice], sizes: Tensor) -> Iterator[Tensor]:
        """For `parts` of the rows: their gradients [terms, rows], times `sizes` [all rows]."""
        raise NotImplementedError

    def variances(
        self, couplings: Tensor, project: Callable[[Tensor], Tensor] = Tensor.float, work: float = 0
    ) -> Tensor:
        """The variances of the gradient's components, or of a linear function of it.

        `work` is that function's cost for one row.
        """
        parts = (project(part).square_().sum(1) for part in self._independent(couplings, work))
        return torch.stack(list(parts)).sum(0, dtype=torch.float64)

    def covariance(self, couplings: Tensor, directions: Tensor) -> Tensor:
        """The covariance [k, k] of the gradient along `directions` [k, terms]."""
        single, total = directions.float(), torch.zeros(len(directions), len(directions))
        for part in self._independent(couplings, directions.numel() + len(directions) ** 2):
            shifts = single @ part
            total.addmm_(shifts, shifts.T)
        return total.double()

    def features(self, columns: Tensor) -> Tensor:
        """Each term in each of `columns` [sites + 1, rows], as [terms, rows]."""
        return products(columns.contiguous(), torch.from_numpy(self._factors))

    def chunks(self, work_per_row: float = 0) -> tuple[list[slice], float]:
        """The rows in parts, and how many times more samples all rows have than these."""
        weights, size = self.sample.weights, RUN * max(1, _CHUNK // RUN // max(1, len(self.sets)))
        every = self._every(work_per_row)
        parts = [slice(first, first + size) for first in range(0, len(weights), every * size)]
        return parts, float(weights.sum() / sum(weights[rows].sum() for rows in parts))

    def _every(self, work_per_row: float) -> int:
        """Every how many rows to use, so that a variance is cheap and good to a few percent."""
        return max(1, int(len(self.sample.data) // max(10_000, _WORK / max(1, work_per_row))))

    def _independent(self, couplings: Tensor, work_per_row: float) -> Iterator[Tensor]:
        """Parts [terms, some] of the gradient whose squares add up to its variance."""
        blocks, weights = self.sample.row_blocks, self.sample.weights
        if blocks is None:
            parts, scale = self.chunks(work_per_row)
            sizes = weights.sqrt() if self.sample.data.repeats else weights
            yield from self.scores(couplings, parts, sizes * scale**0.5)
            return
        parts, totals = self.chunks()[0], torch.zeros(len(self.sets), blocks.n_blocks)
        for rows, scores in zip(parts, self.scores(couplings, parts, weights), strict=True):
            numbers, place = blocks.of_row[rows].unique(return_inverse=True)
            totals[:, numbers] += scores @ torch.nn.functional.one_hot(place).float()
        yield totals - totals.mean(1, keepdim=True)


class PseudoLikelihood(Objective):
    """The sum over the spins of -log p(spin | all others), which needs no log Z."""

    def __init__(self, sets: Sets, sample: Sample) -> None:
        super().__init__(sets, sample)
        start, members = self.terms.by_site()
        self._members = np.split(members, start[1:-1])

    def value_and_grad(self, couplings: Tensor) -> ValueAndGrad:
        value, gradient = 0.0, np.zeros(len(couplings))
        for own, part, part_gradient, _ in self._by_site(couplings):
            value += part
            gradient[own] += part_gradient
        return ValueAndGrad(value, torch.from_numpy(gradient))

    def hessian(self, couplings: Tensor) -> Tensor:
        weights, total = self.sample.weights, np.zeros((len(couplings), len(couplings)))
        every = self._every(sum(len(own) ** 2 for own in self._members))
        scale = float(weights.sum() / weights[torch.arange(len(weights)) // RUN % every == 0].sum())
        for own, _, _, lower in self._by_site(couplings, every):
            total[own[:, None], own] += scale * (lower + np.tril(lower, -1).T)
        return torch.from_numpy(total)

    def scores(self, couplings: Tensor, parts: Sequence[slice], sizes: Tensor) -> Iterator[Tensor]:
        columns, probs = self.sample.columns.numpy(), self.probs(couplings)
        for rows in parts:
            scores = np.empty((len(self.sets), len(sizes[rows])), np.float32)
            row_scores(columns, self._factors, probs, rows.start, sizes[rows].numpy(), scores)
            yield torch.from_numpy(scores)

    def probs(self, couplings: Tensor) -> np.ndarray:
        """The heat-bath probability [sites + 1, rows] of a flip, with zeros in the last row."""
        probs = np.zeros(self.sample.columns.shape, np.float32)
        list(self._by_site(couplings, probs=probs))
        return probs

    def _by_site(
        self, couplings: Tensor, every: int = 0, probs: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, float, np.ndarray, np.ndarray]]:
        """Each site's terms, with its value, its gradient and the lower half of its Hessian."""
        sample, none = self.sample, np.zeros(0, np.float32)
        shared = sample.columns.numpy(), sample.weights.numpy(), self._factors, couplings.numpy()

        def sums(site: int) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
            own = self._members[site]
            gradient, lower = np.zeros(len(own)), np.zeros((len(own), len(own) if every else 0))
            rows = (none if given is None else given[site] for given in (sample.costs, probs))
            return own, site_sums(*shared, own, *rows, every, gradient, lower), gradient, lower

        mapping = thread_map if len(sample.data) > 8 * RUN else map
        return mapping(sums, range(self.terms.n_spins))


class Likelihood(Objective):
    """The likelihood itself. A subclass finds the terms' `expected` values under the model."""

    expected: Tensor  # [terms]

    @cached_property
    def observed(self) -> Tensor:
        """The mean of each term in the data."""
        columns, counts = self.sample.columns, self.sample.data.counts
        sums = (
            self.features(columns[:, rows]).double() @ counts[rows] for rows in self.chunks()[0]
        )
        return torch.stack(list(sums)).sum(0) / self.sample.data.n_samples

    def scores(self, couplings: Tensor, parts: Sequence[slice], sizes: Tensor) -> Iterator[Tensor]:
        for rows in parts:
            features = self.features(self.sample.columns[:, rows])
            yield (self.expected.float()[:, None] - features).mul_(sizes[rows])


class ExactLikelihood(Likelihood):
    """By enumeration. The Walsh transform of the probabilities holds the mean of every term."""

    @cached_property
    def _masks(self) -> Tensor:
        masks = [sum(1 << site for site in sites) for sites in self.sets]
        return torch.tensor(masks, dtype=torch.int64)

    def value_and_grad(self, couplings: Tensor) -> ValueAndGrad:
        table = torch.zeros(2**self.terms.n_spins, dtype=torch.float64)
        log_weights = walsh_transform(table.index_put_((self._masks,), couplings))
        self._moments = walsh_transform(log_weights.softmax(0))
        self.expected, size = self._moments[self._masks], self.sample.data.n_samples
        value = float(log_weights.logsumexp(0) - couplings @ self.observed)
        return ValueAndGrad(size * value, size * (self.expected - self.observed))

    def hessian(self, couplings: Tensor) -> Tensor:
        products = self._moments[self._masks[:, None] ^ self._masks]
        return products.addr_(self.expected, self.expected, alpha=-1).mul_(
            self.sample.data.n_samples
        )
