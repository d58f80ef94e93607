"""Vector spins: reflect along a random axis, as decided by an Ising sampler."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.backends.choice import engine_type
from torchbm.base import checks
from torchbm.base.arguments import Device
from torchbm.base.catalogue import parts_of
from torchbm.base.stream import Stream
from torchbm.engine.vectors import VectorEngine, dot
from torchbm.mapping.embedding import embed
from torchbm.models.vector import VectorHamiltonian
from torchbm.samplers.conditional import conditional_recipe
from torchbm.samplers.core.base import Measured, Sampler, State, ordered_sign
from torchbm.samplers.core.recipe import Recipe, Target, local_recipe, modelled_cost
from torchbm.samplers.swendsen_wang import swendsen_wang_recipe

_RECIPES: dict[str, Any] = {
    "metropolis": partial(local_recipe, metropolis=True),
    "heat-bath": partial(local_recipe, metropolis=False),
    "swendsen-wang": swendsen_wang_recipe,
    "conditional-cluster": conditional_recipe,
}


class Reflection(Sampler):
    """Samples vector spins, by updating the signs of their projections on a random axis.

    That embedding is Wolff's (1989). States hold unit vectors [chains, n_spins, components].

    Args:
        model: A `VectorHamiltonian`.
        beta: Inverse temperature.
        sampler: The update of the signs: "metropolis", "heat-bath", "swendsen-wang",
            "conditional-cluster", or a cycle such as "swendsen-wang+metropolis".
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        clamp: Must be None.
        magnetization: Must be None.

    Examples:
        >>> sampler = tb.samplers.Reflection(tb.VectorHamiltonian({((0, 1),): 1.0}), 1.0)
        >>> sampler.step(sampler.init(8)).spins.shape
        torch.Size([8, 2, 3])
    """

    model: VectorHamiltonian

    @checks.host_tensors
    def __init__(
        self,
        model: VectorHamiltonian,
        beta: float | None,
        sampler: str = "swendsen-wang",
        *,
        backend: str = "auto",
        device: Device = None,
        clamp: None = None,
        magnetization: None = None,
    ) -> None:
        if not isinstance(model, VectorHamiltonian):
            raise TypeError(f"Reflection takes a VectorHamiltonian, not {type(model).__name__}")
        if clamp or magnetization is not None:
            raise ValueError(
                "vector spins cannot be clamped or held; leave clamp and magnetization out"
            )
        self.model = model
        self.beta = checks.inverse_temperature(beta)
        self.name = sampler
        self.n_spins = checks.whole_number(model.n_spins, "the number of spins", 1)
        self.device, self.options = checks.usable_device(device), {}
        strength = float(model.field.norm())
        direction = model.field / strength if strength else torch.eye(1, model.components)[0]
        self._direction = direction.to(self.device, torch.float64)[:, None, None]
        engine = engine_type(backend, self.device)
        parts = parts_of(sampler, list(_RECIPES))
        embedding = embed(model)
        example = torch.ones(len(embedding.terms), 1, dtype=torch.float64)
        target = Target(embedding.terms, example, np.ones(self.n_spins, bool), any_couplings=True)
        recipes = {part: _RECIPES[part](target) for part in set(parts)}
        recipe = Recipe.joined([recipes[part] for part in parts])
        kind = engine.vector_engine() or VectorEngine
        self.engine: VectorEngine = kind(embedding, self.beta, *recipe, engine, self.device)
        self._terms, self.backend = embedding.terms, engine.name
        self._added = self.engine.signs.n_sites - self.n_spins
        self.measures_from_spins = self.backend != "numba" or self._added > 0

    def __reduce__(self) -> tuple[Any, ...]:
        build = partial(type(self), backend=self.backend, device=self.device)
        return build, (self.model, self.beta, self.name)

    @property
    def cost(self) -> float:
        embedding = 0.5 * (self.n_spins + len(self._terms.sites)) * self.model.components
        # Added units are mapped anew for every axis, by tensor operations.
        mapping = 2e4 + 10 * embedding + 900.0 * self._added if self._added else 0.0
        return embedding + mapping + 3 * modelled_cost(self.engine.signs.moves)

    @property
    def reverses_magnetization(self) -> bool:
        return not bool(self.model.field.any())

    @property
    def is_flat(self) -> bool:
        return not len(self._terms)

    @checks.host_tensors
    def measure(
        self, state: State, sweeps: int, below: Tensor, keep: bool
    ) -> tuple[State, Measured]:
        """The magnetisation is taken along the field, or else along the first axis."""
        self._check(state)
        spins, trace = self.engine.run(state.visible, state.stream, sweeps, below, keep)
        assert trace is not None
        along = dot(trace.moment.movedim(2, 0), self._direction)
        length = trace.moment.norm(dim=2)
        seen = Measured(trace.energy, along, length, *trace[2:])
        return State(spins, state.stream.advanced(sweeps * self.engine.ticks)), seen

    @checks.host_tensors
    def cluster_sizes(self, state: State) -> Tensor | None:
        self._check(state)
        if self.engine.signs.first_cluster is None:
            return None
        return self.engine.cluster_sizes(state.visible, state.stream)

    @property
    def bytes_per_chain(self) -> int:
        return 64 * ((self.n_spins + self._added) * self.model.components + len(self._terms))

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"visible": (self.n_spins, self.model.components)}

    def _init(self, stream: Stream, start: Any) -> State:
        draws = self.engine.signs.uniform(stream, self.model.components * self.n_spins)
        spins = torch.special.ndtri(draws.T).reshape(-1, self.n_spins, self.model.components)
        if isinstance(start, str):
            sign = ordered_sign(stream, start).to(self.device).view(-1, 1, 1)
            first_axis = torch.eye(
                1, self.model.components, dtype=torch.float64, device=self.device
            )
            spins = torch.where(sign == 0, spins, sign * first_axis)
        else:
            self._start_from(spins, self.model.unit_vectors(start))
        return State(
            spins / dot(*[spins.movedim(2, 0)] * 2).sqrt().unsqueeze(2), stream.advanced(1)
        )

    def _step(self, state: State, sweeps: int) -> State:
        spins = self.engine.run(state.visible, state.stream, sweeps, None, False)[0]
        return State(spins, state.stream.advanced(sweeps * self.engine.ticks))
