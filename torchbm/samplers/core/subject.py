"""The subject of a sampler: the model, which builds its own engine and keeps it up to date."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.stream import Stream
from torchbm.engine.contract import EnergyFunction, Engine, Monitor, Trace
from torchbm.engine.dense import Dense
from torchbm.engine.swaps import Swap
from torchbm.models.disorder import Disorder
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.vector import VectorHamiltonian
from torchbm.nn import IsingModule, Machine
from torchbm.samplers.core.constraints import Constraints
from torchbm.samplers.core.order import linear_function
from torchbm.samplers.core.recipe import Recipe, Target
from torchbm.sites.one_hot import OneHot

IsingModel = Hamiltonian | Machine | IsingModule
Model = IsingModel | VectorHamiltonian | Disorder
_LARGEST_COUPLING = 1e30


class Setup(NamedTuple):
    """What a sampler tells its subject: the algorithm, the constraints, and where they run."""

    recipe: Callable[[Target], Recipe]
    dense_moves: list[Dense]
    constraints: Constraints
    engine_type: type[Engine]
    device: torch.device


class Subject:
    """A Hamiltonian at `beta`. `kinds` has the subclasses for modules and for disorder.

    A state holds `n_units`, of which the first `n_spins` are measured. After `build`, `engine`
    runs the sampler's moves, and `energy_function` is the energy of all units.
    """

    layers: tuple[int, int, int] | None = None  # a machine's visible, hidden and deep units
    is_dense = False  # whether matrices hold its weights
    changes = False  # whether training can change its numbers between two steps
    replicas = 1  # how many consecutive chains share one sample of disorder
    table_type = torch.float64  # the precision that the kernels' couplings need

    def __init__(self, model: Any, beta: Any) -> None:
        self.model, self.beta = model, checks.inverse_temperature(beta)
        self.one_hot: OneHot | None = model.one_hot
        self.n_spins = self.n_units = model.encoding.n_spins
        self.device: torch.device | None = None  # where the model lives, if anywhere
        self.latent_shapes: dict[str, tuple[int, ...]] = {}  # of a chain's other units

    def hamiltonian(self) -> Hamiltonian | None:
        """The model as terms on the measured spins, if it is given so."""
        return self.model

    def snapshot(self) -> Any:
        """The model as it is now, safe from later training."""
        return copy.deepcopy(self.model) if self.changes else self.model

    def stand_in(self, chains: int) -> Any:
        """The model that so many `chains` should run to tune a sampler of this one."""
        return self.model

    @property
    def reverses_magnetization(self) -> bool:
        """Whether a known symmetry of the model flips every spin."""
        model = self.hamiltonian()
        assert model is not None
        even = all(order % 2 == 0 for order in model.groups)
        return even or any(symmetry.flip for symmetry in model.symmetries)

    def build(self, setup: Setup, ladder: Sequence[float] | None = None) -> None:
        """Make `engine`: for tempering on the betas of a `ladder`, or else at `beta`."""
        self.setup, self.ladder = setup, ladder
        self.energy_function: Any = self._current_energy()
        self.engine, self._tables = self._engine(ladder or [self.beta], swaps=bool(ladder))

    def refresh(self, chains: Tensor) -> None:
        """Bring `engine` and `energy_function` up to date, before these numbered `chains` run."""

    def target(self, betas: Sequence[float]) -> Target:
        """What a recipe is written for, with a column of couplings for each of `betas`."""
        kind = self.layers, self.changes, self.one_hot
        return Target(self.energy_function.terms, self._scaled(betas).cpu(), self._free(), *kind)

    def engine_at(self, betas: Sequence[float], swaps: bool = False) -> Engine:
        """Another engine, with a column of couplings for each of `betas`."""
        return self._engine(betas, swaps)[0]

    def thermalized(self, units: Tensor, stream: Stream) -> tuple[Tensor, Stream]:
        """`units` [chains, n_units], with any that are not measured drawn given the spins."""
        return units, stream

    def monitor(self, below: Tensor, keep: bool, linear: tuple[EnergyFunction, ...]) -> Monitor:
        """What the engine must record for `measured`. With `keep`, also every state."""
        linear += self._shares
        return Monitor(self.energy_function, below, self.n_spins * keep, linear=linear)

    def measured(self, trace: Trace, below: Tensor) -> Trace:
        """The trace with the energy and lowest states of the measured spins.

        For q-state sites, its `total_spin` is their number times Potts's order parameter.
        """
        if not self._shares:
            return trace
        linear, shares = trace.linear.tensor_split([-len(self._shares)], dim=2)
        order = (shares + shares.new_tensor(self.model.encoding.order_offsets)).amax(2)
        return replace(trace, total_spin=order * self.model.n_sites, linear=linear)

    @cached_property
    def _shares(self) -> tuple[EnergyFunction, ...]:
        """The part that each value has in Potts's order parameter."""
        weights = self.model.encoding.order_weights * self.n_spins
        return tuple(linear_function(torch.from_numpy(row)) for row in weights)

    @property
    def is_flat(self) -> bool:
        """Whether no coupling acts on a free spin."""
        terms = self.energy_function.terms
        return not self.energy_function.couplings.cpu()[
            terms.term_of[self._free()[terms.sites]]
        ].any()

    @property
    def bytes_per_chain(self) -> int:
        return self.engine.bytes_per_chain

    def _current_energy(self) -> Any:
        return EnergyFunction(self.model.structure, self.model.couplings, -self.model.constant)

    def _engine(self, betas: Sequence[float], swaps: bool) -> tuple[Engine, Callable[[], Any]]:
        """A loaded engine, and a function that gives its tables for the present couplings."""
        setup = self.setup
        recipe = setup.recipe(self.target(betas))
        moves = [*recipe.moves, *[Swap(np.array(betas))] * swaps]
        engine = setup.engine_type(moves, self.n_units, setup.device)

        def tables() -> list[Tensor]:
            return [own.to(self.table_type) for own in recipe.coupling_tables(self._scaled(betas))]

        engine.load(tables(), fixed=self.layers is None)
        return engine, tables

    def _free(self) -> np.ndarray:
        free = np.arange(self.energy_function.terms.n_spins) < self.n_units
        free[: self.n_spins] = self.setup.constraints.free
        return free

    def _scaled(self, betas: Sequence[float]) -> Tensor:
        """The couplings [terms, columns] times each of `betas`."""
        couplings = torch.stack(
            [self.energy_function.table * beta for beta in betas], dim=2
        ).flatten(1)
        require_finite(couplings)
        return couplings


def require_finite(couplings: Tensor) -> None:
    if not (couplings.abs() < _LARGEST_COUPLING).all():
        raise ValueError(
            f"beta times a coupling or weight is NaN or past {_LARGEST_COUPLING:g}; "
            "rescale the model, or restore the weights if training diverged"
        )


def terms_of(model: Any) -> Any:
    """The Hamiltonian that gives a model its terms and its lattice, or else the model itself."""
    if isinstance(model, IsingModule):
        return model.candidates
    return model.hamiltonian if isinstance(model, Disorder) else model
