"""The common body of the samplers of Ising spins: a recipe, run by a backend."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbm.backends.choice import engine_type
from torchbm.base import checks
from torchbm.base.arguments import Clamp, Device
from torchbm.base.stream import Stream
from torchbm.engine.contract import Engine, Monitor, Trace
from torchbm.engine.dense import Dense, gibbs_moves
from torchbm.models.disorder import Disorder
from torchbm.models.hamiltonian import require_no_forbidden
from torchbm.samplers.core.base import Measured, Sampler, State, ordered_sign
from torchbm.samplers.core.constraints import Constraints
from torchbm.samplers.core.kinds import subject_of
from torchbm.samplers.core.order import Order, order_of
from torchbm.samplers.core.recipe import (
    Recipe,
    Target,
    measuring_cost,
    modelled_cost,
    waiting_on_a_gpu,
)
from torchbm.samplers.core.released import ReleasedMembers
from torchbm.samplers.core.subject import IsingModel, Setup, terms_of
from torchbm.sites.owner import require_plain_spins


class IsingSampler(Sampler, ReleasedMembers):
    """Samples a Hamiltonian at `beta`, or a module with its weights as they are at each step.

    `clamp` maps sites to the values they keep: +1 or -1, or a state's code or name, or one of
    those for each chain. Its whole numbers are positions, and other keys are labels;
    `model.site(label)` takes any label.
    A fixed `magnetization` needs a sampler that `conserves` it.
    A subclass gives its algorithm as a `recipe`.
    """

    model: IsingModel | Disorder
    composes = True  # whether a sweep is nothing but its recipe, so that it can join a `Cycle`
    conserves = False
    takes_one_hot = False  # whether its moves keep one spin up at each q-state site
    takes_forbidden = False  # whether it honours forbidden entries
    layer_order: Sequence[int] = ()  # in which it draws a dense machine's layers, if it can
    ladder: Sequence[float] | None = None  # the betas of a chain's replicas, in tempering

    @checks.host_tensors
    def __init__(
        self,
        model: IsingModel | Disorder,
        beta: float | None = None,
        *,
        backend: str = "auto",
        device: Device = None,
        clamp: Clamp = None,
        magnetization: float | Sequence[float] | None = None,
        **options: Any,
    ) -> None:
        self.subject = subject = subject_of(model, beta, bool(self.layer_order))
        self.model, self.beta, self.n_spins = model, subject.beta, subject.n_spins
        if not self.n_spins:
            raise ValueError("this model has no spins to sample; give it terms, or n_spins")
        if not self.takes_one_hot:
            others = "'auto', 'heat-bath', 'metropolis', 'swendsen-wang', 'gibbs' or 'tempering'"
            require_plain_spins(model, f"the sampler {self.name!r}", f"use {others}")
        if not self.takes_forbidden:
            require_no_forbidden(model, f"the sampler {self.name!r}", "use sampler='exact'")
        self.measures_from_spins = bool(subject.latent_shapes)
        if magnetization is not None and (not self.conserves or subject.latent_shapes):
            raise ValueError(
                "a fixed magnetization needs a Hamiltonian, and the sampler 'metropolis', "
                "'tempering' or 'auto'"
            )
        self.device = checks.usable_device(subject.device if device is None else device)
        self.engine_type = engine_type(backend, self.device)
        self.backend = self.engine_type.name
        self._constrain(clamp, magnetization)
        known = inspect.signature(self._checked_options).parameters
        if unknown := sorted(set(options) - set(known)):
            raise TypeError(
                f"{type(self).__name__} has no option {unknown[0]!r}; "
                f"it takes {', '.join(['backend', 'device', 'clamp', *known])}"
            )
        self.options = self._checked_options(**options) | self.constraints.options
        self._build()

    def __init_subclass__(cls) -> None:
        if "_recipe" in vars(cls):  # the name that the first release's manual gave
            cls.recipe = vars(cls)["_recipe"]  # type: ignore[method-assign]

    def _checked_options(self) -> dict[str, Any]:
        return {}

    def _constrain(self, clamp: Clamp, magnetization: Any) -> None:
        sublattices = getattr(terms_of(self.model), "sublattices", None)
        self.constraints = Constraints(self.model.encoding, clamp, magnetization, sublattices)
        self.clamp, self.reaches_every_state = self.constraints.clamp, not self.constraints.groups

    def _build(self) -> None:
        parts = self.recipe, self.dense_moves(), self.constraints, self.engine_type, self.device
        self.subject.build(Setup(*parts), self.ladder)
        self._cost = modelled_cost(self.engine.moves)

    @abstractmethod
    def recipe(self, target: Target) -> Recipe:
        """The moves of one sweep on the `target`, and how their tables follow its couplings."""

    def dense_moves(self) -> list[Dense]:
        """The moves of one sweep on a dense machine, if the algorithm has a `layer_order`."""
        layers, clamped = self.subject.layers or (), self.constraints.clamped
        return gibbs_moves(layers, self.layer_order, clamped, self.model.one_hot)

    @property
    def rungs(self) -> Sequence[float]:
        return self.ladder or [self.beta]

    @property
    def engine(self) -> Engine:
        return self.subject.engine

    @property
    def energy_function(self) -> Any:
        """The energy of all units: an `EnergyFunction`, or the `Matrices` of a dense machine."""
        return self.subject.energy_function

    @property
    def typical_field(self) -> float:
        """The scale of half the energy that a change of one site costs."""
        return self.model.encoding.flips * self.energy_function.typical_field

    @property
    def setting(self) -> dict[str, Any]:
        """The keywords that give another sampler the same backend, device and constraints."""
        return {"backend": self.backend, "device": self.device, **self.constraints.arguments}

    def shares_setting_with(self, other: IsingSampler) -> bool:
        ours, theirs = (
            (own.model, own.beta, own.backend, own.device, own.constraints.options)
            for own in (self, other)
        )
        return ours == theirs

    @property
    def cost(self) -> float:
        return self._cost

    @property
    def _fewest_chains(self) -> int:
        return self.engine.fewest_chains

    @property
    def launches(self) -> int:
        return 2 + 3 * len(self.engine.moves)

    def _waiting(self, chains: int) -> float:
        return waiting_on_a_gpu(self.engine.moves, chains * len(self.rungs))

    @property
    def measuring_cost(self) -> float:
        return measuring_cost(self.energy_function)

    @property
    def bytes_per_chain(self) -> int:
        return self.subject.bytes_per_chain

    @property
    def reverses_magnetization(self) -> bool:
        return self.constraints.allow_reversal and self.subject.reverses_magnetization

    @property
    def is_flat(self) -> bool:
        return self.constraints.allow_one_state or self.subject.is_flat

    @property
    def energy_reach(self) -> float:
        return 0.0 if self.is_flat else 2 * self.energy_function.strength / self.n_sites

    @property
    def order_reach(self) -> float:
        return self.constraints.magnetization_range

    @cached_property
    def own_order(self) -> Order | None:
        return order_of(getattr(terms_of(self.model), "order_parameter", None), self)

    def snapshot(self) -> IsingModel:
        return self.subject.snapshot()

    def measure(
        self, state: State, sweeps: int, below: Tensor, keep: bool
    ) -> tuple[State, Measured]:
        return self.measure_order(state, sweeps, below, keep, None)[:2]

    @checks.host_tensors
    def measure_order(
        self, state: State, sweeps: int, below: Tensor, keep: bool, order: Order | None
    ) -> tuple[State, Measured, Tensor | None]:
        self._check(state)
        self.subject.refresh(state.stream.chains)
        linear = order.functions if order else ()
        monitor = self.subject.monitor(below, keep or bool(order and not linear), linear)
        state, trace = self.advance(state, sweeps, monitor)
        trace = self.subject.measured(trace, below)
        m, spins = trace.total_spin / self.n_sites, trace.configurations
        seen = Measured(trace.energy, m, m.abs(), spins, trace.lowest_energy, trace.lowest_spins)
        if order is None or (linear and monitor.linear):
            return state, seen, trace.linear if order else None
        return state, seen, order(spins.flatten(0, 1)).unflatten(0, m.shape)

    @checks.host_tensors
    def cluster_sizes(self, state: State) -> Tensor | None:
        self._check(state)
        self.subject.refresh(state.stream.chains)
        if self.engine.first_cluster is None or self.engine.quenched is not None:
            return None
        return self.engine.cluster_sizes(*self._batch(state))

    def at(self, spins: Tensor, stream: Stream) -> State:
        """A state at `spins` [chains, n_spins], which are not checked, on an existing stream."""
        others = self.subject.n_units - self.n_spins
        units = torch.nn.functional.pad(spins.to(self.device, torch.int8), (0, others), value=1)
        self.constraints.apply_clamp(units, stream.chains)
        return self._first_state(*self.subject.thermalized(units, stream))

    def layers_of(self, state: State) -> list[Tensor]:
        """The units [chains, size] of each of a machine's layers."""
        sizes = [size for size in self.subject.layers or () if size]
        return list(self._batch(state)[0][:: len(self.rungs)].split(sizes, dim=1))

    def advance(self, state: State, sweeps: int, watch: Monitor) -> tuple[State, Trace]:
        """One call of the engine, with no checks."""
        units, trace = self.engine.run(*self._batch(state), sweeps, watch)
        return self._state(units, state.stream.advanced(sweeps * len(self.engine.moves))), trace

    def __getstate__(self) -> dict[str, Any]:
        # Engines hold closures, which cannot be pickled; they are built again on arrival.
        return {name: value for name, value in vars(self).items() if name != "subject"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("composition", None)  # it follows from the constraints
        self.engine_type = state.get("_engine_type") or self.engine_type  # the first release's
        self.subject = subject_of(self.model, self.beta, bool(self.layer_order))
        self._constrain(self.clamp, self.options.get("magnetization"))
        self._build()

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"visible": (self.n_spins,), **self.subject.latent_shapes}

    def _init(self, stream: Stream, start: Any) -> State:
        units = self.model.encoding.random(stream, self.engine.n_spins, self.device)
        visible = units.narrow(1, 0, self.n_spins)
        if isinstance(start, str):
            sign = ordered_sign(stream, start).to(self.device).unsqueeze(1)
            visible.mul_(sign == 0).add_(self.model.encoding.ordered(sign))
        else:
            self._start_from(visible, self.model.checked_spins(start))
        self.constraints.apply_clamp(units, stream.chains)
        if self.constraints.groups and isinstance(start, str):
            # In an ordered start, the spins that are up come first or last.
            keys = self.engine.uniform(stream, self.n_sites).T
            ramp = sign * torch.arange(self.n_sites, device=self.device)
            self.constraints.arrange(visible, torch.where(sign == 0, keys, ramp))
        elif self.constraints.groups:
            self.constraints.check_groups(visible)
        return self._first_state(*self.subject.thermalized(units, stream.advanced(1)))

    def _first_state(self, units: Tensor, stream: Stream) -> State:
        return self._state(units, stream)

    def _state(self, units: Tensor, stream: Stream) -> State:
        visible, others = units.split([self.n_spins, units.shape[1] - self.n_spins], dim=1)
        return State(visible, stream, dict.fromkeys(self.subject.latent_shapes, others))

    def _batch(self, state: State) -> tuple[Tensor, Stream]:
        """The units [chains, n_units] and the stream that the engine takes."""
        parts = [state.visible, *(state.latent[name] for name in self.subject.latent_shapes)]
        units = torch.cat(parts, dim=1).to(self.device, torch.int8)
        self.constraints.apply_clamp(units, state.stream.chains)
        return units, state.stream

    def _step(self, state: State, sweeps: int) -> State:
        self.subject.refresh(state.stream.chains)
        return self.advance(state, sweeps, Monitor())[0]
