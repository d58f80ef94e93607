"""From the scores that differ to their likely causes, in plain words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbm.learning.discovery.missed import Missed, described
from torchbm.learning.scoring.divergences import ALARM
from torchbm.statistics.estimates import Estimate, estimate
from torchbm.statistics.two_samples import Score


@dataclass
class Diagnosis:
    """`own` and `true` are each side's features, and `scales` a fitted factor for each order."""

    scores: Mapping[str, Score]
    curves: Mapping[str, Any]
    own: Mapping[str, Tensor]
    true: Mapping[str, Tensor]
    scales: Mapping[int, Estimate]
    n_sites: int

    def fails(self, name: str) -> bool:
        return name in self.scores and self.scores[name].differs

    def causes(self, missed: Missed | None) -> list[str]:
        """The likeliest first. There are some just if a score differs, or terms were `missed`."""
        scores, causes = self.scores, list[str]()
        if self.fails("memorised"):
            own = scores["memorised"]
            causes.append(
                f"{own.mean:.1%} of its rows are memorised from the training data, where true ones "
                f"have {own.floor:.1%}"
            )
        lost = self._lost_weight()
        if lost:
            causes.append(f"it has lost modes that hold {lost:.0%} of the weight")
        elif any(map(self.fails, scores)):
            causes += self._energy_causes()
        if not causes and self.fails("modes"):
            ours, true = (
                ":".join(f"{100 * share:.0f}" for share in self.curves["modes"][side])
                for side in ("candidate", "true")
            )
            modes = f"its modes are weighted {ours}, where the truth has {true}"
        else:
            modes = ""
        # Fewer or colder modes repeat themselves more, and copies unsettle the other scores.
        if self.fails("copies") and (not causes or scores["copies"].floor < 0.01):
            own_copies = scores["copies"]
            causes.append(
                f"{own_copies.mean:.1%} of its rows are copies, where true ones have "
                f"{own_copies.floor:.1%}"
            )
        causes += [modes] if modes else []
        if missed and (missed.converged or causes):
            causes.append(described(missed))
        if not causes and (failed := [*filter(self.fails, scores)]):
            causes.append(f"it can be told from the truth by its {', '.join(failed)}")
        return causes

    def _lost_weight(self) -> float:
        own, true = (torch.tensor(self.curves["modes"][side]) for side in ("candidate", "true"))
        if not self.fails("modes") or self._energy_gap() > 1:  # then it is simply far away
            return 0.0
        return float(true[(own < true / 10) & (true > 0.02)].sum())

    def _energy_gap(self) -> float:
        """Between the two sides' mean energies, in standard deviations."""
        own, true = self.own["energy"], self.true["energy"]
        return float((own.mean() - true.mean()).abs() / true.std().clamp(min=1e-9))

    def _energy_causes(self) -> list[str]:
        """A wrong temperature or wrong terms show near each site. Slow order does not."""
        energy = self.scores["energy"]
        if "effective_beta" not in self.scores:
            return [f"it is too {'hot' if energy.mean > energy.floor else 'cold'}"] * self.fails(
                "energy"
            )
        beta = self.scores["effective_beta"]
        scale = Estimate(beta.mean / beta.floor, beta.error / beta.floor)
        odd = [
            f"its terms of order {order} are {'missing' if own.mean < 0.25 else 'wrong'}: they "
            f"have {own} of their strength"
            for order, own in self.scales.items()
            if min(abs(own.mean - 1), abs(own.mean - scale.mean))
            > ALARM * math.hypot(own.error, scale.error)
        ]
        if odd:
            return odd
        clear = abs(scale.mean - 1) > ALARM * scale.error
        lags = not clear and self._order_beyond_energy() > ALARM
        for name in filter(self.fails, ("abs_magnetization", "energy")):
            if (
                lags
                or 0.7 * self._least_change_of_beta(name) > abs(scale.mean - 1) + 2 * scale.error
            ):
                own = self.scores[name]
                return [
                    "it is right near each site, but not at long range, as when a chain is stopped "
                    f"too soon: its {name} is {own} for {own.floor:.5g}"
                ]
        if not (clear or self.fails("energy")):
            return []
        colder = scale.mean > 1 if clear else energy.mean < energy.floor
        return [
            f"it is too {'cold' if colder else 'hot'}: its effective beta is {beta} "
            f"for {beta.floor:.5g}"
        ]

    def _order_beyond_energy(self) -> float:
        """The gap in |m| that the gap in energy leaves, in errors. A change of beta has none."""
        own, true = (
            torch.cat([side["abs_magnetization"], side["energy"]], 1)
            for side in (self.own, self.true)
        )
        covariance = true.T.cov()
        rest = [
            side[:, 0] - side[:, 1] * covariance[0, 1] / covariance[1, 1] for side in (own, true)
        ]
        first, second = (estimate(side.nan_to_num()) for side in rest)
        return abs(first.mean - second.mean) / (math.hypot(first.error, second.error) + 1e-12)

    def _least_change_of_beta(self, name: str) -> float:
        """As a share of beta: what would move this mean so far, by linear response."""
        pairs = (torch.cat([side[name], side["energy"]], 1).T for side in (self.own, self.true))
        response = max(abs(float(own.cov()[0, 1])) for own in pairs) * self.n_sites
        score = self.scores[name]
        return (abs(score.mean - score.floor) - 2 * score.error) / (
            self.scores["effective_beta"].floor * response + 1e-30
        )
