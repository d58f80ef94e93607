"""The contract that every sampler keeps."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Start
from torchbm.base.stream import Stream
from torchbm.samplers.core.order import Order
from torchbm.samplers.core.recipe import LAUNCH_NANOSECONDS
from torchbm.samplers.core.subject import Model

MAX_CHAINS = 2**24
STARTS = ("mixed", "ordered", "random")
_NANOSECONDS_PER_CALL = 2e8  # compiled code cannot be interrupted, so no call runs for long
# Guesses from data sheets, which set budgets and nothing else. No GPU was timed.
_CORES_IN_A_GPU, _UNFUSED = 20, 20
_NOTICED = 1e9  # nanoseconds


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """Everything that the next step needs. Every tensor is [chains, ...].

    Attributes:
        visible: The measured spins.
        stream: The counters of its random numbers.
        latent: Any others, such as hidden units or tempering's replicas.

    Examples:
        >>> tb.samplers.Metropolis(tb.models.square(4), 0.3).init(8).spins.shape
        torch.Size([8, 16])
    """

    visible: Tensor
    stream: Stream
    latent: dict[str, Tensor] = field(default_factory=dict)

    @property
    def chains(self) -> int:
        return len(self.visible)

    @property
    def spins(self) -> Tensor:
        """A floating-point copy of the visible spins, [chains, n_spins]."""
        stored = self.visible
        return (
            stored.clone() if stored.is_floating_point() else stored.to(torch.get_default_dtype())
        )

    def __repr__(self) -> str:
        return f"State(shape={list(self.visible.shape)}, device={self.visible.device})"


class Measured(NamedTuple):
    """The series that `Sampler.measure` records, with a row for each sweep."""

    energy: Tensor  # [sweeps, chains], not per spin
    magnetization: Tensor  # [sweeps, chains], per spin
    abs_magnetization: Tensor  # [sweeps, chains], per spin
    configurations: Tensor  # [sweeps, chains, n_spins], or empty
    lowest_energy: Tensor  # [chains], at most `below`
    lowest_spins: Tensor  # [chains, n_spins], meaningful where the energy fell under `below`


class Sampler(ABC):
    """Draws spins with the weight exp(-beta E), in many independent chains.

    A seed fixes every chain, whatever the threads, the other chains, or the split of the sweeps
    into calls. States are never changed, so any one can be stepped again.

    Examples:
        >>> sampler = tb.samplers.Metropolis(tb.models.square(4), 0.3)
        >>> sampler.step(sampler.init(8), 100).spins.shape
        torch.Size([8, 16])
    """

    name: str
    model: Model
    beta: float
    n_spins: int
    backend: str
    device: torch.device
    options: dict[str, Any]  # whatever else decides the chains, for records and for resuming
    measures_from_spins: bool = True  # whether `measure` holds all of a call's configurations
    reaches_every_state = True  # that the clamps allow, and at the one `beta`
    is_independent = False  # whether every sweep is an exact sample, whatever came before

    @checks.host_tensors
    def init(self, chains: int | range = 64, seed: int = 0, start: Start = "mixed") -> State:
        """Start chains.

        Args:
            chains: How many, or a range of them out of a larger run.
            seed: Fixes the random numbers.
            start: "ordered" (all up), "random", or spins. "mixed" is random and ordered in turn, so
                that chains which cannot reach each other disagree.

        Returns:
            Their `State`.
        """
        if not isinstance(chains, range):
            chains = range(checks.whole_number(chains, "chains", 1, MAX_CHAINS))
        checks.whole_number(len(chains), "chains", 1, MAX_CHAINS)
        checks.whole_number(chains[-1], "a chain's number", 0, MAX_CHAINS)
        self.check_memory(len(chains))
        if isinstance(start, str):
            checks.one_of(start, "start", STARTS)
        numbers = torch.arange(chains.start, chains.stop, chains.step)
        return self._init(Stream(checks.random_seed(seed), numbers), start)

    @property
    def n_sites(self) -> int:
        """What observables are divided by: `n_spins`, unless sites have q states."""
        return len(self.model.labels)

    def check_memory(self, chains: int) -> None:
        checks.within_memory(chains * self.bytes_per_chain, "the chains", "use fewer chains")

    @checks.host_tensors
    def step(self, state: State, sweeps: int = 1) -> State:
        """Advance the chains.

        Args:
            state: From `init`, or from an earlier step. It is not changed.
            sweeps: How many to make.

        Returns:
            The new `State`.
        """
        remaining = checks.whole_number(sweeps, "sweeps")
        self._check(state)
        while remaining:
            now = min(remaining, self.sweeps_per_call(state.chains))
            state, remaining = self._step(state, now), remaining - now
        return state

    def sweeps_per_call(self, chains: int) -> int:
        """How many sweeps of `chains` go into one compiled call: about 0.2 s, and up to 16."""
        fitting = _NANOSECONDS_PER_CALL / self.duration(max(self._fewest_chains, chains))
        return max(1, int(fitting), min(16, int(16 * fitting)))

    @property
    def _fewest_chains(self) -> int:
        return 16

    def duration(self, chains: int) -> float:
        """Modelled nanoseconds for one measured sweep of all `chains`, on this device."""
        work = chains * (self.cost + self.measuring_cost)
        if self.device.type == "cpu":
            return work
        unfused = _UNFUSED if self.backend == "torch" else 1
        fixed = self.launches * LAUNCH_NANOSECONDS + self._waiting(chains)
        return unfused * (fixed + work / _CORES_IN_A_GPU)

    def _waiting(self, chains: int) -> float:
        return 0.0

    def slower_than_a_cpu(self, chains: int, sweeps: int) -> str:
        """Advice, if so long a run would lose much by this device. Otherwise nothing."""
        ours, theirs = self.duration(chains), chains * (self.cost + self.measuring_cost)
        if ours < 2 * theirs or sweeps * (ours - theirs) < _NOTICED:
            return ""
        return (
            f"{self.name} has too little to do at once on this model to fill {self.device}, so one "
            "CPU core is likely to be faster; use device='cpu', or many more chains"
        )

    @abstractmethod
    def measure(
        self, state: State, sweeps: int, below: Tensor, keep: bool
    ) -> tuple[State, Measured]:
        """`step`, and the series of its `sweeps`. With `keep`, they include every state.

        `below` [chains] are the lowest energies so far.
        """

    def measure_order(
        self, state: State, sweeps: int, below: Tensor, keep: bool, order: Order | None
    ) -> tuple[State, Measured, Tensor | None]:
        """`measure`, with any `order` parameter [sweeps, chains, components]."""
        state, seen = self.measure(state, sweeps, below, keep or order is not None)
        if order is None:
            return state, seen, None
        return state, seen, order(seen.configurations.flatten(0, 1)).unflatten(0, seen.energy.shape)

    @property
    def own_order(self) -> Order | None:
        """The order parameter that the model itself knows."""
        return None

    @property
    @abstractmethod
    def cost(self) -> float:
        """Nanoseconds for one sweep of one chain, by a formula and not by a clock."""

    @property
    def launches(self) -> int:
        """About how many fused kernels a measured sweep takes on a GPU."""
        return 15

    @property
    def measuring_cost(self) -> float:
        """Modelled nanoseconds for measuring one chain once."""
        return 0.5 * self.n_spins

    @property
    def reverses_magnetization(self) -> bool:
        """Whether a known symmetry of the sampled distribution flips every spin."""
        return False

    @property
    def is_flat(self) -> bool:
        """Whether the energy is the same in every state that can be reached."""
        return False

    @property
    def energy_reach(self) -> float:
        """A bound on the difference between two states' energies per spin."""
        return 0.0 if self.is_flat else math.inf

    @property
    def order_reach(self) -> float:
        """A bound on the difference between two states' magnetisations."""
        return 2.0

    def snapshot(self) -> Model:
        """The model as it is now, safe from later training."""
        return self.model

    def as_stored(self, options: Mapping[str, Any]) -> Sampler:
        """This sampler with the tuning of a stored run, from that run's `options`."""
        return self

    def cluster_sizes(self, state: State) -> Tensor | None:
        """The size of each spin's cluster [chains, spins] in the next sweep, if it builds any."""
        return None

    def report(self, before: State, after: State) -> dict[str, Any]:
        """The sampler's own diagnostics for the sweeps between two states."""
        return {}

    @property
    @abstractmethod
    def bytes_per_chain(self) -> int: ...

    @abstractmethod
    def _init(self, stream: Stream, start: Any) -> State: ...

    @abstractmethod
    def _step(self, state: State, sweeps: int) -> State: ...

    @abstractmethod
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape for one chain of "visible", and of each latent tensor that is needed."""

    @staticmethod
    def _start_from(spins: Tensor, given: Tensor) -> None:
        if given.shape not in (spins.shape, spins.shape[1:]):
            raise ValueError(
                f"start must have shape {list(spins.shape[1:])} or {list(spins.shape)}, "
                f"not {list(given.shape)}"
            )
        spins.copy_(given.detach())

    def _check(self, state: State) -> None:
        if not isinstance(state, State):
            raise TypeError(f"expected a State from sampler.init, not {type(state).__name__}")
        tensors = {"visible": state.visible, **state.latent}
        for name, shape in self._shapes().items():
            found = list(tensors[name].shape) if name in tensors else None
            if found != [len(state.stream.chains), *shape]:
                raise ValueError(
                    f"this state belongs to another model or sampler: its {name} part has shape "
                    f"{found}, not {[len(state.stream.chains), *shape]}; start from sampler.init"
                )

    def __repr__(self) -> str:
        return f"<{self.name} sampler of {self.model} at beta={self.beta:g}, on {self.backend}>"


def ordered_sign(stream: Stream, start: str) -> Tensor:
    """For each chain [chains]: +1 or -1 to start in order, 0 to start at random."""
    patterns = {"mixed": [0, 1, 0, -1], "ordered": [1] * 4, "random": [0] * 4}
    return torch.tensor(patterns[start], dtype=torch.int8)[stream.chains % 4]
