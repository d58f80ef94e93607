"""Look for a valley that no chain of a run has visited."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbm.base.deadlines import out_of_time
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.samplers import Sampler
from torchbm.samplers.single_site import local_sampler
from torchbm.simulation.simulated_annealing import SimulatedAnnealing, satisfying_states

_CHAINS, _SWEEPS = 16, 100
_MOST_SOLVED_SPINS = 2**17


def low_states(hamiltonian: Hamiltonian, clamp: dict[int, Tensor] | None = None) -> Tensor:
    """A few states [n, n_spins] of low energy, found cheaply, the lowest first."""
    # Annealing scales the couplings as it needs, so any beta will do that keeps them in range.
    largest = float(hamiltonian.couplings.abs().max()) if hamiltonian.groups else 1.0
    sampler = local_sampler(hamiltonian, min(1.0, 1e6 / largest), clamp=clamp)
    ordered = sampler.init(4).visible[1::2]
    found = [SimulatedAnnealing(sampler, _CHAINS, seed=0).anneal(_SWEEPS)[1], ordered]
    if not clamp and hamiltonian.n_spins <= _MOST_SOLVED_SPINS:
        found += [own for own in [satisfying_states(hamiltonian)] if own is not None]
    states = torch.cat(found)
    return states[hamiltonian.energy(states).argsort(stable=True)[:4]]


class ValleyProbe:
    """Starts chains of `sampler` in low states, and sees whether they come up to the run's."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler: Any = sampler
        self._clamp = getattr(sampler, "clamp", {})
        self._applies = (
            isinstance(sampler.model, Hamiltonian)
            and sampler.reaches_every_state
            and not (sampler.is_independent or sampler.is_flat)
            and not any(value.ndim for value in self._clamp.values())
        )

    @cached_property
    def _states(self) -> Tensor:
        return low_states(self._sampler.model, self._clamp)

    def diagnose(self, energy: Tensor, sweeps: int) -> str:
        """The problem with a run of so many `sweeps` and this `energy` per spin, or nothing."""
        if not self._applies:
            return ""
        sampler = self._sampler
        floor = float(energy.min()) * sampler.n_sites
        floor -= 1e-9 * abs(floor)
        states = self._states[sampler.model.energy(self._states) < floor]
        if not len(states):
            return ""
        state = sampler.init(_CHAINS, 0, states[torch.arange(_CHAINS) % len(states)])
        never = torch.full((_CHAINS,), -torch.inf, dtype=torch.float64, device=sampler.device)
        stayed, done = torch.ones(_CHAINS, dtype=torch.bool), 0
        while done < sweeps and stayed.sum() >= _CHAINS / len(states) / 2:
            count = min(max(16, done), sweeps - done, sampler.sweeps_per_call(_CHAINS))
            state, seen = sampler.measure(state, count, never, False)
            stayed = stayed & (seen.energy < floor).all(0).cpu()
            done = sweeps if done and out_of_time() else done + count
        if done < sweeps or not stayed.any():
            return ""
        depth = float(seen.energy[-1].cpu()[stayed].mean()) / sampler.n_sites
        return (
            f"no chain visited a valley near the energy {depth:.5g} per spin, which a quick "
            "minimisation found, and which chains that start there do not leave. Use "
            "tb.thermodynamics, which weighs both, or start from tb.minimize's spins."
        )
