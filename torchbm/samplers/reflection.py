"""Vector spins: reflect along a random axis, as decided by an Ising sampler."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm import checks
from torchbm.kernels.backends import engine_type
from torchbm.kernels.engine import Watch
from torchbm.kernels.stream import Stream
from torchbm.mapping.embedding import Embedding
from torchbm.samplers.base import Measured, Sampler, State, lowest_of, ordered_sign
from torchbm.samplers.conditional import conditional_recipe
from torchbm.samplers.local import local_recipe
from torchbm.samplers.parsing import parts_of
from torchbm.samplers.recipe import Recipe, Target, modelled_cost
from torchbm.samplers.swendsen_wang import swendsen_wang_recipe
from torchbm.vector import VectorHamiltonian

_RECIPES: dict[str, Any] = {
    "metropolis": partial(local_recipe, metropolis=True),
    "heat-bath": partial(local_recipe, metropolis=False),
    "swendsen-wang": swendsen_wang_recipe,
    "conditional-cluster": conditional_recipe,
}


class Reflection(Sampler):
    """Each sweep draws an axis for each chain, and updates the signs of the projections on it.

    `sampler` names that update: "metropolis" or "heat-bath" (local), "swendsen-wang" (mapped),
    "conditional-cluster", or a cycle such as "swendsen-wang+metropolis". States hold unit
    vectors [chains, n_spins, components].
    """

    measures_from_spins = True

    def __init__(
        self,
        model: VectorHamiltonian,
        beta: float | None,
        sampler: str = "swendsen-wang",
        *,
        backend: str = "auto",
        device: Any = None,
        clamp: None = None,
    ) -> None:
        if not isinstance(model, VectorHamiltonian):
            raise TypeError(f"Reflection takes a VectorHamiltonian, not {type(model).__name__}")
        if clamp:
            raise ValueError("vector spins cannot be clamped; leave clamp out")
        self.model, self.beta, self.name = model, checks.inverse_temperature(beta), sampler
        self.n_spins = checks.whole_number(model.n_spins, "the number of spins", 1)
        self.device, self.options = checks.usable_device(device), {}
        strength = float(model.field.norm())
        self._direction = (
            model.field / strength if strength else torch.eye(1, model.components)[0]
        ).to(self.device, torch.float64)
        engine = engine_type(backend, self.device)
        parts = parts_of(sampler, list(_RECIPES))
        self._embedding = Embedding(model, self.device)
        terms = self._embedding.terms
        example = torch.ones(len(terms), 1, dtype=torch.float64)
        target = Target(terms, example, np.ones(self.n_spins, bool), any_couplings=True)
        recipes = {part: _RECIPES[part](target) for part in set(parts)}
        moves, self._weigh = Recipe.joined([recipes[part] for part in parts])
        self._engine, self.backend = engine(moves, self.n_spins, self.device), engine.name

    def __reduce__(self) -> tuple[Any, ...]:
        build = partial(type(self), backend=self.backend, device=self.device)
        return build, (self.model, self.beta, self.name)

    @property
    def cost(self) -> float:
        # Embedding and mapping are tensor operations, and cost more than the moves themselves.
        embedding = 6.0 * (self.n_spins + len(self._embedding.terms.sites)) * self.model.components
        mapping = 900.0 * (self._engine.n_sites - self.n_spins)
        return 2e4 + embedding + mapping + 3 * modelled_cost(self._engine.moves)

    @property
    def reverses_magnetization(self) -> bool:
        return not bool(self.model.field.any())

    @property
    def is_flat(self) -> bool:
        return not len(self._embedding.terms)

    def measure(
        self, state: State, sweeps: int, below: Tensor, keep: bool
    ) -> tuple[State, Measured]:
        """The magnetisation is taken along the field, or else along the first axis."""
        self._check(state)
        spins, stream, energies, states = self._inward(state), state.stream, [], []
        for _ in range(sweeps):
            spins, stream = self._sweep(spins, stream)
            energies.append(self.model._energy(spins))
            states.append(spins)
        stacked, energy = torch.stack(states), torch.stack(energies)
        moment = stacked.mean(2)
        along = (moment * self._direction.unsqueeze(1)).sum(1)
        kept = stacked.permute(0, 3, 2, 1)
        seen = Measured(energy, along, moment.norm(dim=1), kept, *lowest_of(energy, kept, below))
        return State(spins.permute(2, 1, 0), stream), seen

    def cluster_sizes(self, state: State) -> Tensor | None:
        self._check(state)
        if self._engine.first_cluster is None:
            return None
        signs = self._embed(self._inward(state), state.stream)[0]
        return self._engine.cluster_sizes(signs, state.stream.advanced(1))

    @property
    def _bytes_per_chain(self) -> int:
        return 64 * (self._engine.n_sites * self.model.components + len(self._embedding.terms))

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"visible": (self.n_spins, self.model.components)}

    def _init(self, stream: Stream, start: Any) -> State:
        spins = self._directions(stream, self.n_spins).permute(2, 1, 0)
        if isinstance(start, str):
            sign = ordered_sign(stream, start).to(self.device).view(-1, 1, 1)
            first_axis = torch.eye(
                1, self.model.components, dtype=torch.float64, device=self.device
            )
            spins = torch.where(sign == 0, spins, sign * first_axis)
        else:
            self._start_from(spins, self.model.unit_vectors(start))
        return State(spins / spins.norm(dim=2, keepdim=True), stream.advanced(1))

    def _step(self, state: State, sweeps: int) -> State:
        spins, stream = self._inward(state), state.stream
        for _ in range(sweeps):
            spins, stream = self._sweep(spins, stream)
        return State(spins.permute(2, 1, 0), stream)

    def _inward(self, state: State) -> Tensor:
        """[components, n_spins, chains], in which gathering sites copies whole rows."""
        return state.visible.to(self.device, torch.float64).permute(2, 1, 0).contiguous()

    def _directions(self, stream: Stream, count: int) -> Tensor:
        draws = self._engine.uniform(stream, self.model.components * count)
        normal = torch.special.ndtri(draws.contiguous()).view(self.model.components, count, -1)
        return normal / _dot(normal, normal).sqrt()

    def _embed(self, spins: Tensor, stream: Stream) -> tuple[Tensor, Tensor, Tensor]:
        """Load the couplings for a new axis. Gives the signs, the axis and the projections."""
        axis = self._directions(stream, 1)
        projection = _dot(spins, axis)
        couplings = self._embedding.couplings(spins, axis.squeeze(1), projection)
        self._engine.load(self._weigh(self.beta * couplings))
        return ((projection >= 0).to(torch.int8) * 2 - 1).T, axis, projection

    def _sweep(self, spins: Tensor, stream: Stream) -> tuple[Tensor, Stream]:
        signs, axis, projection = self._embed(spins, stream)
        signs = self._engine.run(signs, stream.advanced(1), 1, Watch())[0].T.contiguous()
        moved = spins + axis * (signs * projection.abs() - projection)
        # Rounding would otherwise let the lengths drift.
        return moved / _dot(moved, moved).sqrt(), stream.advanced(1 + len(self._engine.moves))


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Over the leading axis, in an order that does not depend on the batch."""
    products = (first * second).unbind()
    return sum(products[1:], products[0])
