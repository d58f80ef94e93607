"""The search for ground states, round by round."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base.compiling import working_time
from torchbm.engine.elimination import Elimination
from torchbm.mapping.scales import clipped, rounding_of, split_exactly
from torchbm.models.hamiltonian import Hamiltonian, energy_of
from torchbm.samplers.core.constraints import Constraints
from torchbm.samplers.single_site import local_sampler
from torchbm.simulation.local_search import Tabu, merged
from torchbm.simulation.simulated_annealing import SimulatedAnnealing, satisfying_states

_FIRST_SWEEPS = 16
_EASY = 0.1  # with this share of the anneals reaching the best energy, they are long enough
_MOST_ENTRIES, _ENTRIES_PER_SECOND = 2.0**29, 5e7
_TABU_FROM, _MERGE_FROM = 128, 200  # sweeps of an anneal; spins
_LEAST_SHARE, _MOST_SHARE = 1 / 32, 16.0  # of tabu search's work, against annealing's
_COUNTERS = ("proved", "hits", "attempts", "sweeps", "_length", "_share", "energies", "best")


class Search:
    """Anneals `chains` in rounds of growing length, and lowers their states further.

    It works on `model`: the given one without its constant, and with forced terms clipped.
    `states` are the chains' lowest, with their `energies`, and `best` is the lowest of all.
    """

    def __init__(
        self, given: Hamiltonian, constraints: Constraints, chains: int, seed: int, **settings: Any
    ) -> None:
        self.model, self._offset = _without_forced_terms(given, constraints)
        self._constraints, self._seed = constraints, seed
        self._sampler = local_sampler(self.model, 1.0, clamp=constraints.clamp, **settings)
        self._sampler.check_memory(chains)
        self._annealing = SimulatedAnnealing(self._sampler, chains, seed)
        couplings = self.model.couplings.numpy()
        self._parts = split_exactly(couplings)
        self._rounding, self._smallest = (
            rounding_of(couplings),
            np.abs(couplings).min(initial=1e300),
        )
        self._tie = rounding_of(self._parts[1]) + 1e-14 * min(self._smallest, 1e14 * self._rounding)
        self.target, self._least = -math.inf, given.least_energy - self._offset
        self.proved, self.hits, self.attempts, self.sweeps = False, 0, 0, 0
        self.states = self._annealing.spins.cpu().clone()
        self.energies = torch.full((chains,), math.inf, dtype=torch.float64)
        self.best = self.states[0].clone()
        self._length, self._share, self._pace = _FIRST_SWEEPS, 0.25, 0.0
        self._tabu: Tabu | None = None

    def aim_at(self, target: float) -> None:
        """Set the energy of the given model at which the search is over."""
        self.target = target - self._offset + self._rounding + math.ulp(target)

    @property
    def energy(self) -> float:
        """The lowest energy of the given model so far."""
        return float(self.energies.min()) + self._offset

    @property
    def is_over(self) -> bool:
        return self.proved or float(self.energies.min()) <= self.target

    def progress(self) -> dict[str, Any]:
        """With `states`, all that `resume` needs."""
        own = {name: getattr(self, name) for name in _COUNTERS}
        return own | {"tick": self._annealing.stream.tick, "cold": self._annealing.cold}

    def resume(self, progress: dict[str, Any], states: Tensor) -> None:
        vars(self).update({name: progress[name] for name in _COUNTERS}, states=states.char())
        self._annealing.stream = replace(self._annealing.stream, tick=progress["tick"])
        self._annealing.cold = progress["cold"]

    def offer(self, states: Tensor, energies: Tensor | None = None) -> int:
        """Keep what is lower of `states` [at most chains, n_spins]. Gives how many are `best`."""
        energies = self.model.energy(states) if energies is None else energies
        lowest = float(self.energies.min())
        near = (energies <= min(lowest, float(energies.min())) + self._rounding).nonzero()[:, 0]
        lower = (energies < self.energies[: len(states)]).nonzero()[:, 0]
        gaps = energies[near] - (lowest if math.isfinite(lowest) else 0.0)
        if len(near) and self._parts[1].any():
            gaps = self._above_best(states[near])
        if len(near) and (gaps.min() < -self._tie or math.isinf(lowest)):
            winner = near[gaps.argmin()]
            self.best, self.hits, gaps = states[winner].clone(), 0, gaps - gaps.min()
            lower = torch.cat([lower, winner[None]])
        self.states[lower], self.energies[lower] = states[lower], energies[lower]
        return int((gaps <= self._tie).sum())

    def _above_best(self, states: Tensor) -> Tensor:
        """The energies of `states` less that of `best`, with no small term lost to rounding."""
        sites = [group.sites for group in self.model.groups.values()]
        both, total = (
            torch.cat([self.best[None], states]),
            torch.zeros(len(states), dtype=torch.float64),
        )
        for part in map(torch.from_numpy, self._parts):
            groups = zip(sites, part.split([len(own) for own in sites]), strict=True)
            energies = energy_of(both, groups, 0.0, torch.float64)
            total += energies[1:] - energies[0]
        return total

    def round(self, most_sweeps: float, deadline: float) -> None:
        """Anneal every chain once, for no longer than what is left."""
        began = working_time()
        fitting = (deadline - began) / self._pace if self._pace else math.inf
        sweeps = int(min(most_sweeps, self._length, max(_FIRST_SWEEPS, 0.9 * fitting)))
        energies, states = (
            own.cpu() for own in self._annealing.anneal(sweeps, deadline, self.target)
        )
        if self._rounding > self._smallest:  # the engine may not have seen which state was lowest
            self.offer(self._annealing.spins.cpu())
        hits = self.offer(states, energies)
        easy = hits >= max(2, _EASY * len(states))
        if not (easy or self.is_over) and sweeps >= _TABU_FROM:
            hits = self._lowered(states, sweeps, hits, deadline)
        self.hits, self.attempts = self.hits + hits, self.attempts + len(states)
        self.sweeps, self._pace = self.sweeps + sweeps, (working_time() - began) / sweeps
        if not easy or math.isfinite(self.target) or hits == self.hits:
            self._length *= 2
        if self.energies.min() <= self._rounding - self._sampler.energy_function.strength:
            structure, couplings = self.model.structure, self.model.couplings.numpy()
            self.proved = bool((structure.products(self.best.numpy()) * couplings > 0).all())
        if self._rounding < 1e-6 * self._smallest:  # every table may be at its lowest entry
            self.proved |= float(self.energies.min()) <= self._least + self._rounding

    def _lowered(self, states: Tensor, sweeps: int, hits: int, deadline: float) -> int:
        """Tabu search from the annealed `states`, then merge them. Gives the round's hits."""
        terms, couplings = self.model.structure, self.model.couplings.numpy()
        sites = self.model.encoding
        self._tabu = self._tabu or Tabu(terms, couplings, self._constraints.free, sites)
        work = self._share * sweeps * (self._sampler.cost + self._sampler.measuring_cost)
        flips, before = int(work / self._tabu.cost), self.model.energy(states)
        if flips >= self.model.n_sites / 4:
            for part in range(-(-flips // 2**13)):
                if working_time() < deadline:
                    key = [self._seed, self.attempts, part]
                    states = torch.from_numpy(
                        self._tabu.improved(states.numpy(), min(flips, 2**13), key)
                    )
            after = self.model.energy(states)
            hits = self.offer(states, after)
            # It gets more of the time for as long as it lowers most of the anneals.
            useful = (after < before - self._rounding).double().mean() > 0.75
            self._share = float(
                np.clip(self._share * (4 if useful else 0.25), _LEAST_SHARE, _MOST_SHARE)
            )
        if terms.n_spins >= _MERGE_FROM and len(terms.sites) <= 12 * terms.n_spins:
            best = self.best
            self.offer(torch.from_numpy(merged(self.model, best.numpy(), states.numpy()))[None])
            hits *= best is self.best
        return hits

    def prove(self, seconds: float) -> None:
        """Try for ground states with a proof: by linear algebra, or else by elimination."""
        deadline, count = working_time() + seconds, len(self.states)
        constraints, model = self._constraints, self.model
        states = None if constraints.clamp else satisfying_states(model, count, self._seed)
        if states is None:
            terms, couplings = constraints.reduced(model.structure, model.couplings)
            entries = min(_MOST_ENTRIES, seconds * _ENTRIES_PER_SECOND)
            found = Elimination.find(terms, model.encoding, entries, constraints.free, 4, deadline)
            if found is None or self._tie > 1e-3 * self._smallest:
                return
            states = torch.from_numpy(found.ground_states(couplings, count, self._seed)).char()
            constraints.apply_clamp(states, torch.arange(count))
        self.states, self.energies, self.best = states, model.energy(states), states[0]
        self.proved, self.hits = True, max(1, self.hits)


def _without_forced_terms(
    hamiltonian: Hamiltonian, constraints: Constraints
) -> tuple[Hamiltonian, float]:
    """A model with the same ground states and smaller couplings, and what its minimum lacks."""
    terms, couplings = hamiltonian.structure, hamiltonian.couplings.numpy()
    if hamiltonian.one_hot:  # no spin flips alone, so no term is forced
        return hamiltonian + hamiltonian.constant, -hamiltonian.constant
    fixed = terms.products(constraints.shared)  # 0 for a term with a free spin
    kept = clipped(terms, couplings * (fixed == 0), constraints.free)
    removed = np.where(fixed == 0, np.abs(couplings) - np.abs(kept), fixed * couplings)
    if not removed.any() and not hamiltonian.constant:
        return hamiltonian, 0.0
    groups = [(sites, kept[chosen]) for chosen, sites in terms.by_order()]
    offset = -math.fsum([hamiltonian.constant, *removed[removed != 0]])
    return Hamiltonian.from_arrays(groups, hamiltonian.n_spins), offset
