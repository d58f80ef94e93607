"""Vector spins: an Ising move decides which of them to reflect along a random axis."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.kernels.engine import Engine, Watch, lowest_of
from torchbm.kernels.moves import Move
from torchbm.kernels.stream import Stream
from torchbm.kernels.terms import Terms, starts


class Products(NamedTuple):
    """Vector term t is `values[t]` times the dot products of `pairs[start[t]:start[t + 1]]`.

    Ising term k adds up its sources `source_start[k]:source_start[k + 1]`. In each, the factors
    of a vector term that `along` has a bit for contribute that part, and the others the rest.
    """

    start: np.ndarray
    pairs: np.ndarray
    values: np.ndarray
    source_start: np.ndarray
    source_term: np.ndarray
    along: np.ndarray


@dataclass(frozen=True, eq=False)
class Embedding:
    """With p = S . axis and s = sign(p), each S_i . S_j is `across` + `along` s_i s_j.

    Multiplying a term out gives an Ising term for each of the `subsets` of its factors, and
    `slots` says which of `terms` that is, or -1 for a constant. These terms are the same for
    every axis and state. The `field` acts as one more spin, after the others, that never turns.
    """

    terms: Terms
    field: np.ndarray
    constant: float
    groups: Sequence[tuple[np.ndarray, np.ndarray]]  # pairs [terms, factors, 2], and couplings
    slots: np.ndarray  # by group, then subset, then term

    def products(self) -> Products:
        pairs, values, lengths, terms, along = ([np.zeros(0, np.int64)] for _ in range(5))
        for own, couplings in self.groups:
            numbers = sum(map(len, values)) + np.arange(len(own))
            for subset in subsets(own.shape[1]):
                terms.append(numbers)
                along.append(np.full(len(own), sum(1 << factor for factor in subset)))
            pairs.append(own.ravel())
            values.append(couplings)
            lengths.append(np.full(len(own), own.shape[1]))
        order = np.argsort(self.slots, kind="stable")[np.count_nonzero(self.slots < 0) :]
        return Products(
            starts(np.concatenate(lengths)),
            np.concatenate(pairs),
            np.concatenate(values).astype(float),
            starts(np.bincount(self.slots[order], minlength=len(self.terms))),
            np.concatenate(terms)[order],
            np.concatenate(along)[order],
        )


def subsets(length: int) -> list[list[int]]:
    sizes = range(1, length + 1)
    return [list(own) for size in sizes for own in itertools.combinations(range(length), size)]


class VectorTrace(NamedTuple):
    energy: Tensor  # [sweeps, chains]
    moment: Tensor  # [sweeps, chains, components]: the mean spin
    configurations: Tensor  # [sweeps, chains, spins, components], or empty
    lowest_energy: Tensor
    lowest_spins: Tensor


class VectorEngine:
    """A sweep takes one tick for the axis, and then makes the `moves` on the signs.

    This one works by tensor operations, on vectors laid out as [components, spins, chains].
    """

    def __init__(
        self,
        embedding: Embedding,
        beta: float,
        moves: Sequence[Move],
        weigh: Callable[[Tensor], Sequence[Tensor]],
        backend: type[Engine],
        device: torch.device,
    ) -> None:
        self.embedding, self.beta, self.weigh, self.device = embedding, beta, weigh, device
        self.n_spins = embedding.terms.n_sites
        self.ticks = 1 + len(moves)
        self.signs = backend(moves, self.n_spins, device)
        self._groups = [[torch.from_numpy(x).to(device) for x in own] for own in embedding.groups]
        self._slots = torch.from_numpy(embedding.slots % (len(embedding.terms) + 1)).to(device)
        self._field = torch.from_numpy(embedding.field).to(device)

    def run(
        self, spins: Tensor, stream: Stream, sweeps: int, below: Tensor | None, keep: bool
    ) -> tuple[Tensor, VectorTrace | None]:
        """New `spins` [chains, n_spins, components]. With `below`, they are measured on the way."""
        vectors, states = self._with_field(spins), []
        for sweep in range(sweeps):
            now = stream.advanced(sweep * self.ticks)
            signs, axis, projection = self._embed(vectors, now)
            signs = self.signs.run(signs.T, now.advanced(1), 1, Watch())[0]
            vectors = self.reflect(vectors, axis, projection, signs)
            states += [vectors] * (below is not None)
        spins = vectors.narrow(1, 0, self.n_spins).permute(2, 1, 0)
        return spins, None if below is None else self._trace(torch.stack(states, dim=2), below)

    def cluster_sizes(self, spins: Tensor, stream: Stream) -> Tensor:
        signs = self._embed(self._with_field(spins), stream)[0]
        return self.signs.cluster_sizes(signs.T, stream.advanced(1))

    def project(self, vectors: Tensor, draws: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The signs [spins, chains], the axis [components, chains], and the projections.

        A reflection undoes itself, so the axes need not be spread evenly.
        """
        axis = draws - 0.5
        axis = axis / dot(axis, axis).sqrt()
        projection = dot(vectors, axis.unsqueeze(1))
        return (projection[: self.n_spins] >= 0).to(torch.int8) * 2 - 1, axis, projection

    def couplings(self, vectors: Tensor, projection: Tensor) -> Tensor:
        """[terms, chains], with beta."""
        sizes = torch.cat([projection[: self.n_spins].abs(), projection[self.n_spins :]])
        parts = []
        for pairs, values in self._groups:
            factors = pairs.unbind(1)
            along = [dot_products(sizes.unsqueeze(0), factor) for factor in factors]
            across = [
                dot_products(vectors, factor) - dot_products(projection.unsqueeze(0), factor)
                for factor in (factors if len(factors) > 1 else ())
            ]
            for subset in subsets(len(factors)):
                product = self.beta * values.unsqueeze(1)
                for factor in range(len(factors)):
                    product = product * (along if factor in subset else across)[factor]
                parts.append(product)
        # Constants go to a spare last row.
        total = projection.new_zeros(len(self.embedding.terms) + 1, projection.shape[1])
        if parts:
            total.index_add_(0, self._slots, torch.cat(parts))
        return total.narrow(0, 0, len(self.embedding.terms))

    def reflect(self, vectors: Tensor, axis: Tensor, projection: Tensor, signs: Tensor) -> Tensor:
        """The vectors whose projections have `signs` [chains, spins]."""
        spins, field = vectors.split([self.n_spins, 1], dim=1)
        own = projection[: self.n_spins]
        spins = spins + axis.unsqueeze(1) * (signs.T * own.abs() - own)
        return torch.cat([spins / dot(spins, spins).sqrt(), field], dim=1)  # or lengths would drift

    def _with_field(self, spins: Tensor) -> Tensor:
        vectors = spins.to(self.device, torch.float64).permute(2, 1, 0)
        field = self._field.view(-1, 1, 1).expand(-1, 1, len(spins))
        return torch.cat([vectors, field], dim=1).contiguous()

    def _embed(self, vectors: Tensor, stream: Stream) -> tuple[Tensor, Tensor, Tensor]:
        """`project` on a new axis, and load its couplings."""
        signs, axis, projection = self.project(vectors, self.signs.uniform(stream, len(vectors)))
        self.signs.load(self.weigh(self.couplings(vectors, projection)))
        return signs, axis, projection

    def _trace(self, states: Tensor, below: Tensor) -> VectorTrace:
        """Of all `states` [components, spins, sweeps, chains] at once."""
        flat = states.flatten(2)
        energy = flat.new_full(flat.shape[2:], -self.embedding.constant)
        for pairs, values in self._groups:
            energy -= term_sums(flat, pairs, values)
        energy = energy.view(states.shape[2:])
        kept = states[:, : self.n_spins].permute(2, 3, 1, 0)
        return VectorTrace(energy, kept.mean(2), kept, *lowest_of(energy, kept, below))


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


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Over the leading axis, in an order that does not depend on the batch."""
    products = (first * second).unbind()
    return sum(products[1:], products[0])
