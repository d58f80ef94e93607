"""Every score that a candidate allows, and the verdict."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.learning.discovery.missed import Missed, missed_terms
from torchbm.learning.discovery.search import MAX_ORDER
from torchbm.learning.scoring import divergences
from torchbm.learning.scoring.candidate import Candidate
from torchbm.learning.scoring.causes import Diagnosis
from torchbm.learning.scoring.copies import are_among, copies
from torchbm.learning.scoring.divergences import ALARM, Overlap
from torchbm.learning.scoring.reference import Reference
from torchbm.learning.scoring.temperature import costs_of, fitted_scales
from torchbm.statistics.estimates import Estimate, autocorrelation, integrated_tau
from torchbm.statistics.two_samples import LEVEL, BlockTest, Score

_OTHERS = 0.004  # the chance of a false alarm in each test that is no part of the block test
_BLOCKS, _FEWEST_BLOCKS, _BLOCK_IN_TAUS = 100, 8, 10
_SEARCH_WORK = 6e8  # rows times spins squared, which take about a second
_CURVES = ("energy_histogram", "correlation", "modes")


class Scorecard:
    """`scores`, `curves`, `missed` and `notes`; the `causes` of a failure, and any `doubts`."""

    def __init__(
        self,
        candidate: Candidate,
        reference: Reference,
        training: Tensor | None,
        max_order: int | None,
        count: int,
    ) -> None:
        self.scores, self.curves = dict[str, Score](), dict[str, Any]()
        self.notes, self.causes = [*candidate.notes], list[str]()
        self.doubts = [f"the reference has not converged: {own}" for own in reference.problems]
        self.doubts += [
            f"the candidate's samples have not converged: {own}" for own in candidate.problems
        ]
        self.missed: Missed | None = None
        self.spread, self.exact = math.nan, reference.exact
        self._candidate, self._reference, self._scales = candidate, reference, dict[int, Estimate]()
        self._true_ratios = None
        if self.doubts:
            return
        if candidate.log_weight is not None:
            self._true_ratios = self._ratios(reference.rows.spins, reference.energies)
            self.spread = float(self._true_ratios.std().nan_to_num(math.inf))
        if candidate.spins is None:
            self._of_an_energy(count)
            return
        spins, energies = candidate.spins, reference.energy(candidate.spins)
        if forbidden := int(energies.isinf().sum()):
            self.causes.append(f"{forbidden:,} of its {len(spins):,} samples are forbidden states")
            self.notes.append("there are no scores of samples that the target forbids")
            return
        ratios = candidate.path_weights
        if candidate.log_weight is not None:
            ratios = self._ratios(spins, energies)
        if not candidate.chains and (energies.diff() >= 0).all():  # sorted, as annealers give them
            order = torch.randperm(len(spins), generator=torch.Generator().manual_seed(0))
            spins, energies, ratios = (
                spins[order],
                energies[order],
                None if ratios is None else ratios[order],
            )
        self._own, self._true = reference.features(spins, energies), {**reference.features.true}
        if training is not None:
            self._add(
                "memorised", are_among(spins, training), are_among(reference.rows.spins, training)
            )
        if ratios is not None and self._true_ratios is not None:
            # The most powerful test, with its tails cut.
            centre = torch.cat([ratios, self._true_ratios]).median().nan_to_num()
            self._add(
                "likelihood_ratio",
                *((own - centre).tanh()[:, None] for own in (ratios, self._true_ratios)),
            )
        if self._of_samples(spins):
            self._of_terms(spins, max_order)
            found = Diagnosis(
                self.scores,
                self.curves,
                self._own,
                self._true,
                self._scales,
                reference.sites.n_sites,
            )
            self.causes += found.causes(self.missed)
        self._of_ratios(ratios)
        if candidate.ours and ratios is not None:  # so chance alone cannot fail it
            strays = told_apart(max(self.spread, float(ratios.std())), count)
            self.causes = strays and (self.causes or strays)

    def _ratios(self, spins: Tensor, energies: Tensor) -> Tensor:
        """The target's log weight less the candidate's, without the noise of rounding."""
        assert self._candidate.log_weight is not None
        logs = -self._reference.beta * energies - self._candidate.log_weight(spins)
        return logs.round(decimals=8)

    def _add(self, name: str, own: Tensor, true: Tensor) -> None:
        self._own[name], self._true[name] = own, true

    def _of_samples(self, spins: Tensor) -> bool:
        """The scores that compare the two sets of samples, if there are enough independent ones."""
        count, chains = len(spins), max(1, self._candidate.chains)
        slow = [self._own[name][:, 0] for name in ("energy", "abs_magnetization")]
        slow += [*self._own["distance"][:, :2].T]
        taus = [integrated_tau(own.reshape(chains, -1).T) for own in slow]
        tau = max([0.5, *filter(math.isfinite, taus)])
        follows = any(autocorrelation(own)[1] * count**0.5 > ALARM + 1 for own in slow)
        self._is_chain = bool(self._candidate.chains) or follows
        rows, steps = max(1, count // _BLOCKS), count // chains
        if self._is_chain:
            error = min(1, (20 * tau / count) ** 0.5) / (2 * tau)
            self.scores["independent_samples"] = Score(1 / (2 * tau), error, floor=1.0)
            rows = max(rows, min(steps, math.ceil(_BLOCK_IN_TAUS * tau)))
            rows = rows // steps * steps or rows
        if count // rows < _FEWEST_BLOCKS:
            self.doubts.append(
                f"the rows are so correlated (tau = {tau:.3g}) that they are too few to judge. Run "
                "the chain for longer, or shuffle them if they are only sorted"
            )
            return False
        test = BlockTest(
            self._own, self._true, (rows, max(1, int(rows / (2 * tau))) if self._is_chain else rows)
        )
        self.scores |= test.scores
        for name in filter(self._own.__contains__, _CURVES):
            sides = test.first[name].mean(0), self._true[name].double().mean(0), test.error(name)
            self.curves[name] = dict(
                zip(("candidate", "true", "error"), (own.tolist() for own in sides), strict=True)
            )
        if self._is_chain:
            self.notes.append("the rows are taken for steps of a chain, so copies are not counted")
        else:
            self.scores["copies"] = copies(spins, self._reference.rows.spins, LEVEL / _OTHERS)
        return True

    def _of_terms(self, spins: Tensor, max_order: int | None) -> None:
        reference = self._reference
        parts = reference.features.parts
        if not parts or not reference.beta:
            self.notes.append(
                "the effective beta and the missed terms need a target of plain terms"
            )
            return
        costs = costs_of([*parts.values()], spins, reference.beta)
        (scale,) = fitted_scales(costs.sum(0, keepdim=True), reference.sites)
        self.scores["effective_beta"] = Score(
            reference.beta * scale.mean, reference.beta * scale.error, floor=reference.beta
        )
        fails = any(own.differs for own in self.scores.values())
        if len(parts) > 1 and fails:
            self._scales = dict(zip(parts, fitted_scales(costs, reference.sites), strict=True))
        affordable = max(500, int(_SEARCH_WORK / spins.shape[1] ** 2))
        if max_order is None and len(spins) > affordable:
            found_in = f"{affordable:,} rows" if fails else "no rows, as every score passes"
            self.notes.append(f"missed terms were searched for in {found_in}; max_order= uses all")
            if not fails:
                return
            spins = spins[torch.arange(affordable) * len(spins) // affordable]
        order = min(max_order or max(2, *parts), MAX_ORDER, reference.sites.n_sites)
        try:
            with checks.caught(UserWarning):  # the result has them
                rows = Observations(spins, reference.sites)
                found = missed_terms(
                    reference.source,
                    rows,
                    order,
                    beta=reference.beta,
                    false_alarms=_OTHERS,
                    progress=False,
                )
        except ValueError as error:
            self.notes.append(f"missed terms were not searched for: {error}")
            return
        # It gives what the samples have and the target lacks.
        self.missed = Missed(
            {sites: z if reference.source.one_hot else -z for sites, z in found.items()}
        )
        self.missed.problems = found.problems

    def _of_ratios(self, own: Tensor | None) -> None:
        candidate, true = self._candidate, self._true_ratios
        if own is None:
            self.notes.append("KL, the bounds on log Z and the ESS need log_prob or log_weights")
            return
        bridged = {} if true is None else divergences.bridged(own, true)
        if candidate.ours and bridged:  # which spares annealing both
            self.scores |= {"ess": divergences.effective_share(own), **bridged}
            return
        log_z = self._reference.log_z
        self.exact = self.exact and not log_z.error
        if not log_z.converged:
            self.notes.append(f"log Z is in doubt, and so is what rests on it: {log_z.problems[0]}")
        found = divergences.bounds(own, true, log_z, candidate.log_z())
        fault = (
            None
            if true is None or candidate.ours
            else self._log_prob_fault(own, true, log_z, found)
        )
        if true is None:
            self.notes.append(
                "the samples are scored without their weights, and KL(exact || candidate) needs "
                "log_prob"
            )
            kl = found.get("reverse_kl")
            if kl and -kl.mean > ALARM * kl.error + 1e-5 * abs(log_z.mean):  # float32's rounding
                del found["reverse_kl"]
                self.causes.append(
                    f"its log weights are not normalised: their mean is {-kl.mean:.3g} above log Z"
                )
        elif fault:
            self.causes.insert(0, fault[0])
            found = {"ess": found["ess"], **(bridged if fault[1] else {})}
        else:
            for name, value in bridged.items():
                found[name] = min(found.get(name, value), value, key=lambda own: own.error)
        self.scores |= found

    def _log_prob_fault(
        self, own: Tensor, true: Tensor, log_z: Estimate, found: dict[str, Score]
    ) -> tuple[str, bool] | None:
        """What is wrong with `log_prob`, and whether it is right up to a constant."""
        wrong = "its log_prob does not match its own samples"
        if not own.isfinite().all():
            return f"{wrong}: it is infinite for some", False
        overlap = Overlap(own, true)
        if not overlap.is_wide:
            self.notes.append(
                "it overlaps the truth too little to check its log_prob, on which KL rests"
            )
            negative = any(
                kl.mean < -ALARM * kl.error for name, kl in found.items() if name.endswith("kl")
            )
            return (
                ("its log_prob is not normalised: it gives a KL below zero", False)
                if negative
                else None
            )
        names = ("energy", "abs_magnetization", "modes")
        sides = (
            torch.cat([side[name].double() for name in names], 1)
            for side in (self._own, self._true)
        )
        if not self._is_chain and overlap.mismatch(*sides) > ALARM + 0.5:  # there are many features
            return wrong, False
        excess = overlap.excess(log_z)
        if log_z.converged and abs(excess.mean) > (ALARM - 0.5) * excess.error:
            size, way = (
                Estimate(abs(excess.mean), excess.error),
                "high" if excess.mean > 0 else "low",
            )
            return f"its log_prob is not normalised: it is {size} too {way}", True
        return None

    def _of_an_energy(self, count: int) -> None:
        reference, ratios = self._reference, self._true_ratios
        assert ratios is not None
        self.scores |= divergences.by_reweighting(ratios)
        self.notes.append(
            "an energy alone is judged on true samples, so weight that it has elsewhere is not seen"
            + ("" if self.scores else ", and it is too far from them for a KL")
        )
        centred = reference.energies - reference.energies.mean()
        if (squares := float(centred @ centred)) > 0 and math.isfinite(self.spread):
            slope = float(centred @ ratios) / squares
            residuals = ratios - ratios.mean() - slope * centred
            error = float((centred * residuals).norm()) / squares
            self.scores["effective_beta"] = Score(
                reference.beta + slope, error, floor=reference.beta
            )
        self.causes += told_apart(self.spread, count)


def told_apart(spread: float, count: int) -> list[str]:
    """If so many samples would show a log ratio with this standard deviation."""
    cause = f"its energy strays from the target's by {spread:.2g} nats"
    return [f"{cause}, which {count:,} samples would show"] * (spread * count**0.5 > ALARM)
