"""A sampler of all temperatures at once, whose state gathers a histogram of the energy."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base.compiling import compiled_on_use
from torchbm.base.stream import Stream
from torchbm.engine.contract import Trace
from torchbm.samplers.core.base import Measured, Sampler, State
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.order import Order
from torchbm.samplers.multicanonical import Multicanonical, count_round_trips
from torchbm.statistics.reweighting import MOMENTS, N_BINS, Bins

_SAMPLES_PER_CALL = 2**21


class HistogramSampler(Sampler):
    """One step is `repeats` sweeps of tempering or of a multicanonical walk, and all are counted.

    The series of a run, which serve to judge convergence, are means over the rungs. That of the
    energy weighs each by its beta, or the hot rungs would hide the cold ones.
    """

    measures_from_spins = reaches_every_state = False
    _order: Order | None = None

    def __init__(self, inner: IsingSampler, repeats: int, bins: Bins) -> None:
        self._inner, self._repeats, self._bins = inner, repeats, bins
        self.name, self.model, self.beta = inner.name, inner.model, inner.beta
        self.n_spins, self.backend, self.device = inner.n_spins, inner.backend, inner.device
        self.options = {
            **inner.options,
            "repeats": repeats,
            "bins": bins[: 2 if bins.are_even else 4],
        }
        self._n_moments = 7 if bins.are_even else len(MOMENTS)
        betas = torch.tensor(inner.rungs, dtype=torch.float64, device=self.device)
        self._weights = betas**0 if bins.are_even else betas / betas.mean()

    def follow(self, order: Order | None) -> None:
        """Count this order parameter in place of m: one component, or the length of several."""
        self._order = order
        self.options |= {"order_parameter": order.digest} if order else {}

    @property
    def order_reach(self) -> float:
        return self._order.range if self._order else super().order_reach

    @property
    def cost(self) -> float:
        counting = 40 * len(self._inner.rungs)
        return self._repeats * (self._inner.cost + self._inner.measuring_cost + counting)

    @property
    def launches(self) -> int:
        return self._repeats * self._inner.launches

    @property
    def reverses_magnetization(self) -> bool:
        model = self._inner.subject.hamiltonian()
        even = model is not None and not any(order % 2 for order in model.groups)
        signed = self._order is None or (even and len(self._order.functions) == 1)
        return self._inner.reverses_magnetization and signed

    @property
    def is_flat(self) -> bool:
        return self._inner.is_flat

    @property
    def energy_reach(self) -> float:
        return self._inner.energy_reach

    def measure(
        self, state: State, sweeps: int, below: Tensor, keep: bool
    ) -> tuple[State, Measured]:
        self._check(state)
        inner, rungs = self._inner, len(self._inner.rungs)
        own = {name: state.latent[name].cpu().numpy().copy() for name in ("sums", "walks", "ends")}
        series, done, lowest = [], 0, state.visible
        linear = self._order.functions if self._order else ()
        per_call = max(1, _SAMPLES_PER_CALL // (state.chains * rungs))
        while count := min(per_call, sweeps * self._repeats - done):
            monitor = replace(inner.subject.monitor(below, False, linear), all_rungs=True)
            state, trace = inner.advance(state, count, monitor)
            trace = inner.subject.measured(trace, below)
            lowest = torch.where((trace.lowest_energy < below)[:, None], trace.lowest_spins, lowest)
            order = trace.total_spin / self.n_sites
            if linear:
                order = trace.linear.norm(dim=2) if len(linear) > 1 else trace.linear.squeeze(2)
            self._count(trace, order, own)
            energy = trace.energy * self._weights.repeat(state.chains)
            values = torch.stack([energy, order, order.abs()])
            values = values[:, (-done - 1) % self._repeats :: self._repeats]
            series.append(values.unflatten(2, (-1, rungs)).mean(3))
            below, done = trace.lowest_energy, done + count
        latent = state.latent | {name: torch.from_numpy(array) for name, array in own.items()}
        energy, order, size = torch.cat(series, dim=1)
        seen = Measured(energy, order, size, torch.zeros(0), below, lowest)
        return State(state.visible, state.stream, latent), seen

    def report(self, before: State, after: State) -> dict[str, Any]:
        walks = int((after.latent["walks"] - before.latent["walks"]).sum())
        if isinstance(self._inner, Multicanonical):
            return {"round_trips": walks}
        return self._inner.report(before, after)

    def _count(self, trace: Trace, order: Tensor, own: dict[str, np.ndarray]) -> None:
        energy = trace.energy.cpu().numpy()
        bins, edges = self._bins.of(energy), self._bins.edges()
        _add(own["sums"], bins, energy - self._bins.origin - edges[bins], order.cpu().numpy())
        if isinstance(self._inner, Multicanonical):
            trips, own["ends"] = count_round_trips(self._inner.places(trace.energy), own["ends"])
            own["walks"] += trips

    @property
    def bytes_per_chain(self) -> int:
        return 32 * N_BINS * len(MOMENTS) + 8 * self.n_spins * len(self._inner.rungs)

    def _init(self, stream: Stream, start: Any) -> State:
        chains = len(stream.chains)
        state = self._inner.init(
            range(int(stream.chains[0]), int(stream.chains[-1]) + 1), stream.seed, start
        )
        own = {name: torch.zeros(chains, dtype=torch.int64) for name in ("walks", "ends")}
        own["sums"] = torch.zeros(chains, self._n_moments, N_BINS, dtype=torch.float64)
        return State(state.visible, state.stream, state.latent | own)

    def _step(self, state: State, sweeps: int) -> State:
        never = torch.full((state.chains,), -torch.inf, device=self.device)
        return self.measure(state, sweeps, never, False)[0]

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"visible": (self.n_spins,), "sums": (self._n_moments, N_BINS)}


@compiled_on_use
def _add(sums: np.ndarray, bins: np.ndarray, rests: np.ndarray, orders: np.ndarray) -> None:
    """Add the `MOMENTS` of samples [sweeps, replicas] to `sums` [chains, moments, bins]."""
    rungs = bins.shape[1] // len(sums)
    for replica in range(bins.shape[1]):
        for sweep in range(len(bins)):
            e, m = rests[sweep, replica], orders[sweep, replica]
            size, m2, m4 = abs(m), m * m, m * m * m * m
            values = (1.0, e, e * e, m, size, m2, m4, e * m, e * size, e * m2, e * m4)
            for moment in range(sums.shape[1]):
                sums[replica // rungs, moment, bins[sweep, replica]] += values[moment]
