"""Ways down to low energies: annealing, and linear algebra where no term need be broken."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchbm.base.compiling import working_time
from torchbm.base.stream import Stream
from torchbm.engine.contract import EnergyFunction, Engine, Monitor
from torchbm.models.hamiltonian import MAX_ORDER, Hamiltonian
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.parity import ParityCluster

_SOLVERS = 16  # each finds a state that exists with a chance of a half
_HOT, _COLD, _WIDEST = 1.0, 8.0, 1e14  # beta times the typical field
_QUENCH = 1e5  # the factor by which beta grows at the end


class SimulatedAnnealing:
    """Anneals `chains` of a sampler at beta = 1, each time from new random spins."""

    def __init__(self, sampler: IsingSampler, chains: int, seed: int) -> None:
        self.sampler, field = (
            sampler,
            sampler.model.encoding.flips * _typical_field(sampler.energy_function),
        )
        self.hot, self.cold = _HOT / field, _COLD / field
        self._coldest = min(_WIDEST / field, 1e29 / max(sampler.energy_function.strength, field))
        self._engines: dict[int, Engine] = {}
        self.stream = Stream(seed, torch.arange(chains))
        self.spins = self._start = sampler.init(chains, start="ordered").visible.contiguous()

    def anneal(
        self, sweeps: int, deadline: float = math.inf, target: float = -math.inf
    ) -> tuple[Tensor, Tensor]:
        """Each chain's lowest energy and state. It ends early at the `target` or `deadline`."""
        sampler = self.sampler
        chains = len(self.spins)
        quench = 2 + min(sweeps // 16, 32)
        lowest = torch.full((chains,), math.inf, dtype=torch.float64, device=sampler.device)
        states = self.spins = self._start  # so that a resumed search makes the same anneals
        reached_at = np.zeros(chains)
        # The couplings are as precise as this beta needs. The quench goes beyond, but is not exact.
        level = int(math.log(self.cold / self.hot) // math.log(1000))
        loaded, done = min(_COLD * self.hot * 1000.0**level, self._coldest), 0
        if level not in self._engines:
            self._engines = {level: sampler.subject.engine_at([loaded])}
        engine = self._engines[level]
        per_call = max(1, sampler.sweeps_per_call(chains) // 8)
        while done < sweeps and (not done or working_time() < deadline):
            betas = self._betas(
                np.arange(done, min(sweeps, done + per_call)), sweeps - quench, quench
            )
            monitor = Monitor(sampler.energy_function, lowest)
            self.spins, trace = engine.run(
                self.spins, self.stream, len(betas), monitor, betas / loaded
            )
            self.stream = self.stream.advanced(len(betas))
            done = done + len(betas)
            lower = trace.lowest_energy < lowest
            lowest = trace.lowest_energy
            states = torch.where(lower[:, None], trace.lowest_spins, states)
            reached_at = np.where(
                lower.cpu(), betas[trace.energy.cpu().numpy().argmin(0)], reached_at
            )
            if float(lowest.min()) <= target:
                break
        if done == sweeps:
            self._adapt(reached_at)
        return lowest, states

    def _betas(self, sweep: np.ndarray, cooling: int, quench: int) -> np.ndarray:
        """A first sweep at beta = 0 forgets the spins. A quench at the end settles weak terms."""
        slow = self.hot * (self.cold / self.hot) ** np.minimum(sweep / max(1, cooling), 1)
        fast = _QUENCH ** (np.maximum(sweep - cooling, 0) / quench) ** 2
        return np.where(sweep > 0, np.minimum(slow * fast, self._coldest), 0)

    def _adapt(self, reached_at: np.ndarray) -> None:
        """Time is best spent above the beta at which the chains find their lowest states."""
        low, high = max(1.5 * self.hot, self.cold / 1.5), 1.5 * self.cold
        self.cold = float(np.clip(1.2 * np.median(reached_at), low, high))
        # Beside large penalties, many spins may still flip at a far smaller cost.
        energy = self.sampler.energy_function
        spins = self.spins[0].cpu().numpy()
        values = energy.terms.products(spins) * energy.couplings.numpy()
        costs = 2 * np.bincount(energy.terms.sites, values[energy.terms.term_of], len(spins))
        changes = self.sampler.model.encoding.change_costs
        costs = changes(torch.from_numpy(costs), torch.from_numpy(spins)).numpy()
        costs = costs[costs > 1e-14 * np.abs(costs).max(initial=0)]
        if len(costs) and self.cold * (cheap := float(np.quantile(costs, 0.1))) < 1:
            self.cold = _COLD / cheap
        self.cold = min(self.cold, self._coldest)


def _typical_field(energy: EnergyFunction) -> float:
    """The root mean square field, or less if a few large terms make most of that."""
    terms = energy.terms
    squares = np.bincount(terms.sites, energy.couplings.numpy()[terms.term_of] ** 2)
    median = np.median(squares[squares > 0]) ** 0.5 if squares.any() else 1.0
    return min(energy.typical_field, 1.5 * float(median)) or 1.0


def satisfying_states(hamiltonian: Hamiltonian, count: int = 1, seed: int = 0) -> Tensor | None:
    """States [count, n_spins] that give every term its favoured sign, if the parity move finds any.

    An added spin in each negative term makes all spins up such a state, in which every term is
    frozen. A move that flips the added spin then ends in one for the model itself.
    """
    n_spins, groups = hamiltonian.n_spins, []
    if hamiltonian.order == MAX_ORDER or hamiltonian.one_hot:
        return None
    for sites, couplings in hamiltonian.groups.values():
        negative = torch.nn.functional.pad(sites[couplings < 0], (0, 1), value=n_spins)
        groups += [(sites[couplings > 0], 1.0), (negative, 1.0)]
    state = torch.nn.functional.pad(torch.ones(n_spins, dtype=torch.int8), (0, 1), value=-1)
    if count == 1 and bool((hamiltonian.couplings > 0).all()):
        return state[None, :-1]
    model = Hamiltonian.from_arrays(groups, n_spins + 1)
    if not bool((hamiltonian.couplings > 0).all()):
        sampler = ParityCluster(model, 100.0)
        spins = sampler.step(sampler.init(_SOLVERS, start="ordered")).visible
        if (state := spins[spins[:, -1].argmin()])[-1] > 0:
            return None
    if count == 1:
        return state[None, :-1]
    sampler = ParityCluster(model, 100.0, clamp={n_spins: -1})
    return sampler.step(sampler.init(count, seed, state)).visible[:, :-1]
