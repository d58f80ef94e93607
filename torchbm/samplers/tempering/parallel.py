"""Parallel tempering around any other sampler."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.stream import Stream
from torchbm.engine.contract import Monitor, Trace
from torchbm.engine.swaps import SwapCounts
from torchbm.samplers.core.base import Sampler, State
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target
from torchbm.samplers.core.subject import IsingModel
from torchbm.samplers.single_site import local_sampler, single_site_type
from torchbm.samplers.tempering.tuning import choose_ladder

_MOST_GIVEN_RUNGS = 255  # with the most chains, replicas are still numbered in 32 bits
_COUNTERS = ("swaps", "round_trips", "sweeps", "energy_sums")


class ParallelTempering(IsingSampler):
    """Each chain is a ladder of replicas that swap temperatures (Hukushima and Nemoto, 1996).

    A sweep is one sweep at every temperature, in one batch, and then a round of swaps between
    neighbours. Results are those at `beta`. A machine's rungs scale all its weights.

    Args:
        model: A Hamiltonian or a module.
        beta: That of the coldest rung. Leave it out for a machine.
        sampler: Makes the sweeps. By default Metropolis, the heat bath for q-state sites, or Gibbs
            for a dense machine.
        betas: The other rungs, below `beta`. By default a few rounds of tuning place them.
        **settings: `backend`, `device`, `clamp` or `magnetization`.

    Examples:
        >>> tb.samplers.ParallelTempering(tb.models.square(4), 0.5, betas=[0.2, 0.35]).betas
        [0.5, 0.35, 0.2]
    """

    composes = False
    conserves = takes_one_hot = True  # if its sampler does

    def __init__(
        self,
        model: IsingModel,
        beta: float | None = None,
        *,
        sampler: IsingSampler | None = None,
        betas: Sequence[float] | None = None,
        **settings: Any,
    ) -> None:
        self._usual = sampler is None
        if sampler is None:
            sampler = local_sampler(model, beta, **settings)
        if not isinstance(sampler, IsingSampler) or not sampler.composes:
            raise TypeError(
                "sampler must be a sampler of Ising spins, such as SwendsenWang(h, beta)"
            )
        self._inner, self._given = sampler, betas
        self._usual |= sampler.name == single_site_type(model, sampler.setting).name
        self.name = "tempering" if self._usual else f"tempering:{sampler.name}"
        super().__init__(model, beta, **{**sampler.setting, **settings})
        if not self.shares_setting_with(sampler):
            raise ValueError("sampler must have the same model, beta, clamp, backend and device")

    def _checked_options(self) -> dict[str, Any]:
        if self._given is None:
            self.betas = choose_ladder(self._inner)
        else:
            rungs = {self.beta, *map(checks.inverse_temperature, self._given)}
            checks.whole_number(len(rungs), "the number of betas", 1, _MOST_GIVEN_RUNGS)
            self.betas = sorted(rungs, reverse=True)
            if self.betas[0] > self.beta:
                raise ValueError(f"betas must not exceed beta={self.beta}, the coldest rung")
        inner = {k: v for k, v in self._inner.options.items() if k == "clamp" or not self._usual}
        return {"betas": self.betas, "sampler": inner}

    def as_stored(self, options: Mapping[str, Any]) -> Sampler:
        if self._given is not None or "betas" not in options:
            return self
        again = ParallelTempering(
            self.subject.model, self.beta, sampler=self._inner, betas=options["betas"]
        )
        again.name, again.options["sampler"] = self.name, self.options["sampler"]
        return again

    def recipe(self, target: Target) -> Recipe:
        return self._inner.recipe(target)

    @property
    def layer_order(self) -> Sequence[int]:  # type: ignore[override]
        return self._inner.layer_order

    @property
    def ladder(self) -> Sequence[float]:  # type: ignore[override]
        return self.betas

    @property
    def cost(self) -> float:
        return len(self.betas) * (self._cost + self.measuring_cost)

    @property
    def bytes_per_chain(self) -> int:
        return len(self.betas) * super().bytes_per_chain

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"visible": (self.n_spins,), "replicas": (len(self.betas), self.engine.n_spins)}

    def _first_state(self, units: Tensor, stream: Stream) -> State:
        replicas = units.unsqueeze(1).repeat(1, len(self.betas), 1)
        return self._uncounted(self._state(units, stream), replicas)

    def _uncounted(self, state: State, replicas: Tensor) -> State:
        swap_counts = SwapCounts.empty(len(replicas), len(self.betas), replicas.device)
        latent = {
            "replicas": replicas,
            **swap_counts._asdict(),
            "sweeps": swap_counts.round_trips.clone(),
        }
        return State(state.visible, state.stream, latent)

    def carried(self, state: State, betas: Sequence[float]) -> State:
        """`state`, from a ladder of other `betas`, with the nearest replica on each rung."""
        gaps = (torch.tensor(self.betas)[:, None] - torch.tensor(betas)).abs()
        replicas = state.latent["replicas"][:, gaps.argmin(1)]
        return self._uncounted(state, replicas)

    def _batch(self, state: State) -> tuple[Tensor, Stream]:
        """The replicas [chains * rungs, units], ladder after ladder, and their stream."""
        replicas = state.latent["replicas"].to(self.device, copy=True)
        rungs = len(self.betas)
        self.constraints.apply_clamp(replicas, state.stream.chains)
        numbers = state.stream.chains[:, None] * rungs + torch.arange(rungs, device="cpu")
        return replicas.flatten(0, 1), replace(state.stream, chains=numbers.flatten())

    def advance(self, state: State, sweeps: int, watch: Monitor) -> tuple[State, Trace]:
        counts = (state.latent[name].to(self.device, copy=True) for name in SwapCounts._fields)
        swap_counts = SwapCounts(*(tensor.contiguous() for tensor in counts))
        monitor = replace(watch, energy=self.energy_function, swap_counts=swap_counts)
        units, trace = self.engine.run(*self._batch(state), sweeps, monitor)
        replicas = units.view(state.chains, len(self.betas), -1)
        latent = {
            "replicas": replicas,
            **swap_counts._asdict(),
            "sweeps": state.latent["sweeps"] + sweeps,
        }
        stream = state.stream.advanced(sweeps * len(self.engine.moves))
        return State(replicas.select(1, 0).narrow(1, 0, self.n_spins), stream, latent), trace

    def report(self, before: State, after: State) -> dict[str, Any]:
        """The ladder, its swap rates, the round trips of all chains, and each rung's energy.

        The barrier is the sum of the rejection rates. At best a ladder makes one round trip in
        2 + 2 sum(rejected / accepted) sweeps, which for close rungs is twice the barrier.
        """
        gained = {name: after.latent[name] - before.latent[name] for name in _COUNTERS}
        sweeps = max(1, int(gained["sweeps"][0]))
        report: dict[str, Any] = {
            "betas": self.betas,
            "swap_rates": (2 * gained["swaps"].double().mean(0) / sweeps).clamp(max=1).tolist(),
        }
        if len(self.betas) > 1:
            report["barrier"] = sum(1 - rate for rate in report["swap_rates"])
            report["round_trips"] = int(gained["round_trips"].sum())
        if not self.measures_from_spins and after.chains > 1:
            energies = gained["energy_sums"] / (sweeps * self.n_sites)
            report["energies"] = energies.mean(0).tolist()
            report["energy_errors"] = (energies.std(0) / after.chains**0.5).tolist()
        return report
