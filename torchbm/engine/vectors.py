"""Vector spins: an Ising move decides which of them to reflect along a random axis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbm.base.stream import Stream
from torchbm.engine.contract import Engine, Monitor, lowest_of
from torchbm.engine.moves import Move
from torchbm.mapping.embedding import Embedding, subsets
from torchbm.models.vector import dot_products, term_sums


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
        coupling_tables: Callable[[Tensor], Sequence[Tensor]],
        backend: type[Engine],
        device: torch.device,
    ) -> None:
        self.embedding, self.beta, self.coupling_tables, self.device = (
            embedding,
            beta,
            coupling_tables,
            device,
        )
        self.n_spins = embedding.terms.n_spins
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
            signs = self.signs.run(signs.T, now.advanced(1), 1, Monitor())[0]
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
        self.signs.load(self.coupling_tables(self.couplings(vectors, projection)))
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


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Over the leading axis, in an order that does not depend on the batch."""
    products = (first * second).unbind()
    return sum(products[1:], products[0])
