"""From a run's series to its estimates and its verdict."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchbm.mapping.scales import EPSILON
from torchbm.observables.base import Observables
from torchbm.samplers import Sampler
from torchbm.statistics.blocks import Blocks
from torchbm.statistics.convergence import (
    FEWEST_STEPS,
    among_ground_states,
    diagnose,
    diagnose_vanishing,
    is_frozen,
)
from torchbm.statistics.estimates import Estimate, derived_estimate
from torchbm.statistics.standard import OF_THE_MAGNETIZATION, OWN_ORDER, estimators, ranges_of

_UNSEEN = 1.5  # what n samples never showed has a chance under twice this over n, at 95%
_RARE = 30  # events
_LARGEST_ENERGY = 4e12  # times beta; it is then rounded by a thousandth of the temperature
Series = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Summarizer:
    """Makes a run's estimates and judges its convergence.

    `order_reach` bounds the changes of m, and `reverses` says that a symmetry turns its sign.
    """

    sampler: Sampler
    observables: Observables
    order_reach: float
    reverses: bool

    def summarise(
        self, series: Series, blocks: Mapping[str, Blocks]
    ) -> tuple[dict[str, Estimate], str]:
        """All estimates, and the problem with them, if any."""
        steps, chains = series["energy"].shape
        series = self.independent(series)
        own_order = OWN_ORDER in series.keys() - self.observables.measured.keys()
        computes = estimators(series, self.sampler.n_sites, self.sampler.beta, own_order)
        estimates: dict[str, Estimate[Any]] = {
            name: compute() for name, compute in computes.items()
        }
        for name, (function, inputs) in self.observables.derived.items():
            estimates[name] = derived_estimate(function, inputs(series))
        estimates |= {name: own.estimate() for name, own in blocks.items()}
        judged = {
            name: _slowest_element(value, max(chains, 8)) if name in blocks else value
            for name, value in estimates.items()
            if self.counts(name)
        }
        problem = self.diagnose(series, judged)
        if self.reverses and not problem and not self.sampler.is_independent:
            problem = diagnose_vanishing(estimates["magnetization"])
        # A series that never moved says nothing about its error, unless something else did.
        tau = max([0.5, *(value.tau for value in judged.values() if math.isfinite(value.tau))])
        samples = 0.0 if self._is_frozen(series) or steps < 4 else steps * chains / (2 * tau)
        bounded = {
            name: self._bounded(name, own, series, samples) for name, own in estimates.items()
        }
        return bounded, problem

    def independent(self, series: Series) -> dict[str, np.ndarray]:
        """`series` with one column for each pair of chains that share a value."""
        return {
            name: own[:, ::2] if name in self.observables.paired else own
            for name, own in series.items()
        }

    def counts(self, name: str) -> bool:
        """Whether an observable bears on the verdict. A sign that a symmetry reverses does not."""
        if name in OF_THE_MAGNETIZATION and not self.order_reach:
            return False
        if name in self.observables.odd:
            return not self.sampler.reverses_magnetization
        return not (name == "magnetization" and self.reverses)

    def diagnose(self, series: Series, judged: Mapping[str, Estimate]) -> str:
        if self.sampler.is_independent and len(series["energy"]) >= FEWEST_STEPS:
            return ""
        return diagnose(series, judged, self._is_frozen(series))

    def rounding_problem(self, series: Series) -> str:
        """Whether the total energy is too large for a float64 to hold what matters at this beta."""
        sampler, reach = self.sampler, self.sampler.energy_reach
        size = np.abs(series["energy"]).max() + (reach / 2 if math.isfinite(reach) else 0)
        if sampler.is_flat or sampler.beta * size * sampler.n_sites < _LARGEST_ENERGY:
            return ""
        return (
            f"beta times the energy reaches {sampler.beta * size * sampler.n_sites:.1e}, where "
            "rounding hides its fluctuations. Leave out any constant, and clamp spins or shrink "
            "couplings that are forced anyway."
        )

    def _is_frozen(self, series: Series) -> bool:
        may_stand_still = self.sampler.is_flat or self.sampler.is_independent
        if may_stand_still or not is_frozen(series["energy"]):
            return False
        return not among_ground_states(
            series["energy"], series["abs_magnetization"], self.sampler.n_sites
        )

    def _unseen(self, name: str, value: Estimate, samples: float) -> float:
        """What rounding, and excitations too rare for so many `samples`, could add to a mean."""
        beta, n_sites, reach = self.sampler.beta, self.sampler.n_sites, self.sampler.energy_reach
        step = min(reach, (math.log(samples) + 3) / (beta * n_sites) if beta else math.inf)
        if name not in ("energy", "specific_heat") or math.isinf(step):
            return 0.0
        size = abs(value.mean) + (reach if math.isfinite(reach) else 0)
        rounding = EPSILON * size if name == "energy" else 0.0
        return _UNSEEN * ranges_of(step, 0, n_sites, beta)[name] / samples + rounding

    def _bounded(self, name: str, value: Estimate[Any], series: Series, samples: float) -> Estimate:
        """`value` with an error that allows for what so many independent `samples` could miss."""
        sampler, unchanged = self.sampler, np.asarray(value.error) == 0
        if not samples:
            never_moved = np.ndim(value.tau) == 0 and math.isnan(value.tau)
            return replace(value, error=math.inf, tau=math.inf) if never_moved else value
        known = ranges_of(sampler.energy_reach, self.order_reach, sampler.n_sites, sampler.beta)
        if square := name == "binder" and float(np.mean(series["abs_magnetization"] ** 2)):
            known[name] *= max(1, 1 / (6 * square**2))  # one state with |m| = 1 may outweigh many
        bound = _UNSEEN * known.get(name, 2 * np.maximum(1, np.abs(value.mean))) / samples
        if unchanged.ndim:
            return replace(value, error=np.where(unchanged, bound, value.error))
        if unchanged or (math.isnan(value.tau) and math.isfinite(value.error)):
            return replace(value, error=float(bound))
        value = replace(value, error=math.hypot(value.error, self._unseen(name, value, samples)))
        source = series.get(
            name, series["abs_magnetization" if name in OF_THE_MAGNETIZATION else "energy"]
        )
        if (events := _rare_events(source)) < _RARE:
            # A count of k may well come from a mean of k + 4.
            widened = value.error * math.sqrt(1 + 4 / max(1, events))
            # So few changes of m do not show how far it can go.
            unseen = bound if name in OF_THE_MAGNETIZATION else 0
            return replace(value, error=math.hypot(widened, unseen))
        return value


def _slowest_element(value: Estimate, pieces: int) -> Estimate:
    """An array's worst tau and R-hat, less what the noise of so many estimates would add."""
    moving = ~np.isnan(value.tau) & ~np.isnan(value.r_hat)
    if not moving.any():
        return Estimate(0.0, 0.0)
    excess = 2 * math.log(moving.sum()) / (pieces - 1)
    noise = 1 + math.sqrt(2 * excess) + excess
    r_hat = math.sqrt(1 + max(0, np.asarray(value.r_hat)[moving].max() ** 2 - 1) / noise)
    return Estimate(0.0, 0.0, max(0.5, np.asarray(value.tau)[moving].max() / noise), r_hat)


def _rare_events(series: np.ndarray) -> float:
    """How often a series that nearly always has one value left it; infinite for other series."""
    usual = np.median(series[-1:])
    away = np.abs(series - usual) > 1e-13 * abs(usual)
    if away.mean() > 0.1:
        return math.inf
    return float(np.count_nonzero(away[1:] & ~away[:-1]) + np.count_nonzero(away[0]))
