"""The subjects other than a Hamiltonian: modules, and samples of disorder."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.stream import Stream
from torchbm.engine.contract import EnergyFunction, Engine, Monitor, Trace, lowest_of
from torchbm.engine.dense import DenseEngine, Matrices, gibbs_moves
from torchbm.engine.moves import local_move
from torchbm.engine.swaps import Swap
from torchbm.models.disorder import Disorder
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.terms import Terms
from torchbm.models.vector import VectorHamiltonian
from torchbm.nn import IsingModule, Machine
from torchbm.samplers.core.subject import Setup, Subject, require_finite

_MOST_MEASURED_DEEP = 8  # deep spins of a dense machine that are summed out after each sweep
_DEEP_SWEEPS = 3  # that draw a deep machine's other layers at the start


def subject_of(model: Any, beta: Any, by_layers: bool = False) -> Subject:
    """A machine has beta built in, and an `IsingModule` is at beta = 1 unless it is given.

    `by_layers` says that the algorithm can run a dense machine by matrix products.
    """
    if isinstance(model, Hamiltonian):
        return Subject(model, beta)
    if isinstance(model, Disorder):
        return DisorderSubject(model, beta)
    if isinstance(model, Machine):
        return (DenseSubject if by_layers and model.edges is None else MachineSubject)(model, beta)
    if isinstance(model, IsingModule):
        return ModuleSubject(model, 1.0 if beta is None else beta)
    hints = {
        VectorHamiltonian: "; vector spins have tb.sample and samplers.Reflection",
        Mapping: "; make one of terms with tb.Hamiltonian",
        str | os.PathLike: "; open a file with tb.read or tb.load",
    }
    hint = "".join(text for kind, text in hints.items() if isinstance(model, kind))
    raise TypeError(
        f"expected a Hamiltonian, RBM, DBM or IsingModule, not {type(model).__name__}{hint}"
    )


class ModuleSubject(Subject):
    """An `IsingModule`, with its couplings as they are at each step."""

    changes = True

    def __init__(self, model: Any, beta: Any) -> None:
        super().__init__(model, beta)
        self.device = next(model.parameters()).device

    def hamiltonian(self) -> Hamiltonian | None:
        return self.model.hamiltonian()

    def refresh(self, chains: Tensor) -> None:
        # Comparing values also catches edits through `.data`.
        current = self._current_energy()
        if current.terms is not self.energy_function.terms:
            self.build(self.setup, self.ladder)
        elif not torch.equal(current.couplings, self.energy_function.couplings):
            self.energy_function = current
            self.engine.load(self._tables())

    def _current_energy(self) -> Any:
        couplings = self.model.couplings.detach().to(self.setup.device, torch.float64, copy=True)
        return EnergyFunction(self.model.candidates.structure, couplings, -self.model.constant)


class MachineSubject(ModuleSubject):
    """A Boltzmann machine as a graph: its terms are a field on each unit, then the edges.

    The energy of its visible spins is their free energy, wherever that is cheap.
    """

    layers: tuple[int, int, int]

    def __init__(self, model: Machine, beta: Any) -> None:
        if beta is not None and checks.finite_number(beta, "beta") != 1:
            raise ValueError("a machine's weights already include beta; leave beta out")
        super().__init__(model, 1.0)
        self.layers = (model.n_visible, model.n_hidden, model.n_deep)
        self.n_units = sum(self.layers)
        self.latent_shapes = {"units": (self.n_units - self.n_spins,)}
        self.is_dense = model.edges is None
        self.table_type = torch.promote_types(model.weight.dtype, torch.float32)
        self._has_free_energy = not self.is_dense or model.n_deep <= _MOST_MEASURED_DEEP
        self._edges: list[Tensor] | None = None

    def hamiltonian(self) -> None:
        return None

    @property
    def reverses_magnetization(self) -> bool:
        return not any(bool(bias.any()) for bias in self.model.weights_and_biases()[1])

    def build(self, setup: Setup, ladder: Sequence[float] | None = None) -> None:
        super().build(setup, ladder)
        self._given_spins: Engine | None = None

    def thermalized(self, units: Tensor, stream: Stream) -> tuple[Tensor, Stream]:
        # Random hidden units would wash the visible spins out in the first sweep.
        self.refresh(stream.chains)
        engine, sweeps = self._conditional_engine(), _DEEP_SWEEPS if self.layers[2] else 1
        units = engine.run(units, stream, sweeps, Monitor())[0]
        return units, stream.advanced(sweeps * len(engine.moves))

    def monitor(self, below: Tensor, keep: bool, linear: tuple[EnergyFunction, ...]) -> Monitor:
        return Monitor(None if self._has_free_energy else self.energy_function, keep=self.n_spins)

    @torch.no_grad()
    @checks.full_precision()
    def measured(self, trace: Trace, below: Tensor) -> Trace:
        spins = trace.configurations
        energy = self.model.free_energy(spins) if self._has_free_energy else trace.energy
        energy = energy.to(spins.device, torch.float64)
        lowest = lowest_of(energy, spins, below)
        total = self.model.encoding.total(spins)
        return Trace(energy, total.double(), spins, *lowest, trace.linear)

    def _conditional_engine(self) -> Engine:
        """One that draws the hidden and deep units, and leaves the visible spins alone."""
        if self._given_spins is None:
            blocks = np.split(np.arange(self.n_units), np.cumsum(self.layers)[:2])[1:]
            moves = [local_move(self.energy_function.terms, blocks)]
            self._given_spins = self.setup.engine_type(moves, self.n_units, self.setup.device)
        self._given_spins.load([self._scaled([1.0])])
        return self._given_spins

    def _current_energy(self) -> Any:
        edges = [own for name, own in self.model.named_buffers() if name.endswith("edges")]
        pairs = zip(self._edges or (), edges, strict=False)
        if self._edges is None or not all(torch.equal(a.to(b.device), b) for a, b in pairs):
            self._edges = [own.clone() for own in edges]
            groups = [np.arange(self.n_units)[:, None], self.model.pairwise_edges().numpy()]
            self._terms = Terms.from_groups(self.n_units, groups)
        values = torch.cat(self.model.pairwise_values()).detach()
        return EnergyFunction(self._terms, values.to(self.setup.device, torch.float64))


class DenseSubject(MachineSubject):
    """A dense machine, drawn layer by layer. Its `energy_function` is its `Matrices`."""

    def refresh(self, chains: Tensor) -> None:
        self.energy_function = self._current_energy()
        self.engine.load(self._tables())

    @property
    def is_flat(self) -> bool:
        return not self.energy_function.typical_field

    def _current_energy(self) -> Matrices:
        matrices = matrices_of(self.model, self.setup.device)
        require_finite(torch.stack([t.sum() for t in (*matrices.weights, *matrices.biases)]))
        return matrices

    def _engine(self, betas: Sequence[float], swaps: bool) -> tuple[Engine, Callable[[], Any]]:
        moves = [*self.setup.dense_moves, *[Swap(np.array(betas))] * swaps]
        engine = DenseEngine(moves, self.setup.engine_type, self.setup.device)
        scales = None if list(betas) == [1] else self.energy_function.biases[0].new_tensor(betas)

        def tables() -> list[Matrices]:
            return [replace(self.energy_function, scales=scales)]

        engine.load(tables())
        return engine, tables

    def _conditional_engine(self) -> Engine:
        moves = gibbs_moves(self.layers, (1, 2))
        engine = DenseEngine(moves, self.setup.engine_type, self.setup.device)
        engine.load([self.energy_function])
        return engine


def matrices_of(machine: Machine, device: torch.device) -> Matrices:
    """A dense machine's own tensors, unless their device or a 16-bit type calls for a copy."""
    dtype = torch.promote_types(machine.weight.dtype, torch.float32)
    weights, biases = (
        [tensor.detach().to(device, dtype) for tensor in tensors]
        for tensors in machine.weights_and_biases()
    )
    return Matrices(weights, biases)


class DisorderSubject(Subject):
    """Samples of disorder, each with a column of couplings.

    Couplings that differ only in sign become shared ones, with each sign as a quenched spin.
    """

    def __init__(self, model: Disorder, beta: Any) -> None:
        super().__init__(model, beta)
        self.replicas, sizes = model.replicas, model.couplings.abs()
        self._only_signs = bool((sizes == sizes[0]).all())
        self._samples = slice(0, model.n_samples)

    def hamiltonian(self) -> None:
        return None

    def stand_in(self, chains: int) -> Disorder:
        few = np.arange(chains // 2) % self.model.n_samples
        return Disorder(self.model.hamiltonian, self.model.couplings[few])

    @property
    def reverses_magnetization(self) -> bool:
        return all(order % 2 == 0 for order in self.model.hamiltonian.groups)

    def refresh(self, chains: Tensor) -> None:
        """Select these chains' samples."""
        first, stop, count = int(chains[0]), int(chains[-1]) + 1, self.model.n_samples
        whole = first % self.replicas == stop % self.replicas == 0
        if not whole or stop - first != len(chains) or stop > self.replicas * count:
            raise ValueError(
                f"the chains must be {self.replicas} replicas of each of {count} samples"
            )
        if (samples := slice(first // self.replicas, stop // self.replicas)) != self._samples:
            self._samples = samples
            self.build(self.setup, self.ladder)

    @property
    def bytes_per_chain(self) -> int:
        own_tables = 0 if self._only_signs else 24 * len(self.energy_function.terms.sites)
        return self.engine.bytes_per_chain + own_tables

    def _current_energy(self) -> EnergyFunction:
        terms, constant = self.model.hamiltonian.structure, -self.model.hamiltonian.constant
        if not self._only_signs:
            return EnergyFunction(
                terms, self.model.couplings[self._samples].T.contiguous(), constant
            )
        groups = [np.column_stack([sites, self.n_spins + own]) for own, sites in terms.by_order()]
        with_signs = Terms.from_groups(self.n_spins + len(terms), groups)
        return EnergyFunction(with_signs, self.model.couplings[0].abs(), constant)

    def _engine(self, betas: Sequence[float], swaps: bool) -> tuple[Engine, Callable[[], Any]]:
        engine, tables = super()._engine(betas, swaps)
        if self._only_signs:
            negative = self.model.couplings[self._samples].T < 0
            engine.quenched = torch.where(negative, -1, 1).to(torch.int8).contiguous()
        return engine, tables
