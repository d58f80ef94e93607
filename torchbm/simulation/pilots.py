"""Choose among samplers by short pilot runs.

They run at equal modelled cost, which is doubled until one of them has shown its autocorrelation
time. The pilots have a fixed seed, and no clock is read, so the winner depends on the model and
beta alone.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from torchbm.base.catalogue import parts_of
from torchbm.base.deadlines import out_of_time
from torchbm.samplers import Cycle, Sampler
from torchbm.samplers.core.order import OrderLike, order_of
from torchbm.simulation.frozen import frozen_problem, frozen_samples
from torchbm.simulation.names import SAMPLERS
from torchbm.statistics.convergence import among_ground_states
from torchbm.statistics.estimates import integrated_tau

USUAL_CHAINS, USUAL_SWEEPS = 64, 1200  # the defaults of `tb.sample`
_CHAINS = 16
_FEWEST_SWEEPS, _MOST_SWEEPS = 48, 2**14
_MOST_COST = 1.5e9  # modelled nanoseconds for one candidate's pilot
_SHORT_RUN = 1e10  # and for a usual run whose steps repeat a sweep
_RESOLVED = 15  # the measured part of a pilot must be this many tau long
_TAIL = 4  # without tempering, the slowest of many samples is so much slower than that of a few
_FAST_TAU = 10  # in steps; the dearer moves could then gain little
_WANTED_TAU = 4  # in steps, which suits a usual run


def best_by_pilot(
    candidates: Iterable[Sampler], order_parameter: OrderLike = None
) -> tuple[Sampler, str, float]:
    """The best of `candidates`, the reason, and the modelled cost of a default run of it.

    Those after the first two are built only if these do not mix within a few steps.
    """
    rest = iter(candidates)
    first = list(itertools.islice(rest, 2))
    if _FEWEST_SWEEPS * max(c.duration(_CHAINS) for c in first) > _MOST_COST:
        return first[0], "too large for a pilot run, so chosen by the model's structure", math.inf
    pilots = [_Pilot(candidate, order_parameter) for candidate in first]
    budget = max(1.01 * _FEWEST_SWEEPS * max(pilot.cost for pilot in pilots), 5e6)
    while True:
        for pilot in pilots:
            pilot.spend(budget)
        # A short pilot makes tau look too small, so one that seems cheaper may yet be.
        while (best := min(pilots, key=lambda pilot: pilot.price)).resolved and best.is_frozen():
            best.tau, best.resolved = math.inf, False
        last = best.resolved or 2 * budget > _MOST_COST or out_of_time()
        slow = best.tau > _FAST_TAU or (last and not best.resolved)
        if slow and (more := [_Pilot(candidate, order_parameter) for candidate in rest]):
            pilots += more
            continue
        if last:
            break
        budget *= 2
    resolved = [pilot for pilot in pilots if pilot.resolved]
    if not resolved:
        # At equal cost, the pilot that is longest in its own tau has come furthest.
        best = max(reversed(pilots), key=lambda pilot: pilot.series.shape[1] / pilot.tau)
        reason = "no candidate mixed within its pilot run; this one came closest"
        if not out_of_time() and (settled := _best_once_settled(pilots, best, budget)):
            best, reason = (
                settled,
                "no candidate mixed from far apart; this one is best once settled",
            )
        return best.thinned(), reason, math.inf
    best = min(resolved, key=lambda pilot: pilot.price)
    others = ", ".join(
        f"{p.sampler.name} "
        + (f"{p.price / best.price:.1f}x" if p.resolved else "too slow to tell")
        for p in pilots
        if p is not best
    )
    reason = (
        f"the cheapest independent samples in a pilot run, where {best.sampler.name} had tau "
        f"about {best.tau:.2g} (cost of the others: {others})"
    )
    return best.thinned(), reason, best.price * USUAL_SWEEPS * USUAL_CHAINS / _CHAINS


def _best_once_settled(pilots: list[_Pilot], closest: _Pilot, budget: float) -> _Pilot | None:
    """A candidate that is clearly cheaper than the `closest`, from the states that it has reached.

    A random start can leave a wall between domains, which makes a tau look many times too long.
    Tempering melts the wall, and so would win however dear its samples are.
    """
    others = [pilot for pilot in pilots if pilot is not closest and pilot.samples == 1]
    for pilot in others:
        pilot.restart(closest.state.visible)
        pilot.spend(budget)
    found = [p for p in others if p.resolved and 2 * p.price < closest.price and not p.is_frozen()]
    return min(found, key=lambda pilot: pilot.price, default=None)


class _Pilot:
    def __init__(self, sampler: Sampler, order_parameter: OrderLike) -> None:
        self.order = order_of(order_parameter, sampler) or sampler.own_order
        # Over disorder, the slowest sample counts.
        self.samples = getattr(sampler.model, "n_samples", 1)
        self.chains = _CHAINS if self.samples == 1 else 2 * self.samples
        self.sampler, self.cost = sampler, sampler.duration(self.chains)
        self.symmetric = sampler.reverses_magnetization
        self.restart("mixed")

    def restart(self, start: Any) -> None:
        self.state = self.sampler.init(self.chains, start=start)
        self.series = np.zeros((2, 0, self.chains))
        self.tau, self.resolved = math.inf, False

    def spend(self, budget: float) -> None:
        sweeps = min(_MOST_SWEEPS, int(budget / self.cost))
        if sweeps < _FEWEST_SWEEPS or sweeps == self.series.shape[1]:
            return
        never = torch.full((self.chains,), -math.inf)
        longest = self.sampler.sweeps_per_call(self.chains)
        if self.order and not self.order.functions:  # the spins are kept
            longest = min(longest, 1 + 2**18 // self.sampler.n_spins)
        while missing := min(sweeps - self.series.shape[1], longest):
            self.state, seen, own = self.sampler.measure_order(
                self.state, missing, never, False, self.order
            )
            order = seen.abs_magnetization if self.symmetric else seen.magnetization
            if own is not None:
                order = own.norm(dim=2) if self.symmetric or own.shape[2] > 1 else own.squeeze(2)
            self.series = np.concatenate([self.series, torch.stack([seen.energy, order]).cpu()], 1)
        energy, magnetization = (
            [integrated_tau(own) for own in np.split(series[sweeps // 4 :], self.samples, axis=1)]
            for series in self.series
        )
        late = self.series[:, sweeps // 4 :]
        frozen = np.isnan(energy).any() and not self.sampler.is_flat
        frozen = frozen and not among_ground_states(late[0], np.abs(late[1]), self.sampler.n_sites)
        self.tau = math.inf if frozen else float(np.nanmax([0.5, *energy, *magnetization]))
        self.resolved = _RESOLVED * self.tau <= 0.75 * sweeps

    def is_frozen(self) -> bool:
        """Whether some spins stand still, which the energy and m need not show."""
        if self.samples > 1:
            return bool(frozen_samples(self.sampler, self.state, self.series.shape[1]).any())
        return bool(frozen_problem(self.sampler, self.state, self.state, self.series.shape[1]))

    @property
    def price(self) -> float:
        """The modelled cost of an independent sample."""
        has_tail = self.samples > 1 and getattr(self.sampler, "composes", False)
        return 2 * self.tau * self.cost * (_TAIL if has_tail else 1)

    def thinned(self) -> Sampler:
        """The sampler, repeated within a step if a run of the usual length would be too short."""
        if self.tau <= 2 * _WANTED_TAU or not getattr(self.sampler, "composes", False):
            return self.sampler
        parts = parts_of(self.sampler.name, list(SAMPLERS))
        wanted = min(self.tau / _WANTED_TAU, affordable(self.sampler), 32 if len(parts) == 1 else 3)
        return repeated(self.sampler, int(wanted))


def affordable(sampler: Sampler) -> int:
    """How many sweeps may go into one step, with a run of the usual length still short."""
    return int(_SHORT_RUN / (USUAL_SWEEPS * sampler.duration(USUAL_CHAINS)))


def repeated(sampler: Any, count: int) -> Any:
    return Cycle(*[sampler] * count) if count > 1 else sampler


def fits_a_pilot(sampler: Sampler, rungs: int) -> bool:
    """Whether a ladder of this sampler would be cheap enough for a pilot run."""
    return _FEWEST_SWEEPS * sampler.duration(rungs * _CHAINS) <= _MOST_COST
