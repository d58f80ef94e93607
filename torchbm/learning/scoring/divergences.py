"""The scores that need the candidate's probabilities: KL, the bounds on log Z, and the ESS.

All work on log ratios: the target's log weight less the candidate's, in samples of either.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchbm.statistics.bridge import bennett_shift, bridged_divergences
from torchbm.statistics.estimates import Estimate, estimate
from torchbm.statistics.two_samples import Score

ALARM = 3.5  # standard errors
_ROUNDING = 2e-6  # of log Z, as in a float32 sum
_FEWEST_EFFECTIVE = 100  # samples
Scores = dict[str, Score]


def _mean(values: Tensor) -> Estimate:
    if values.isfinite().all():
        return estimate(values)
    return Estimate(float(values.mean()), 0.0)


def effective_share(logs: Tensor) -> Score:
    """The effective sample size of weights exp(`logs`), over their number."""
    weights = (logs.softmax(0) * len(logs)).nan_to_num()
    second = float(weights.square().mean().clamp(min=1))
    influence = (2 * weights * second - weights.square()) / second**2
    return Score(1 / second, float(influence.std()) / len(logs) ** 0.5, floor=1.0)


def bounds(own: Tensor, true: Tensor | None, log_z: Estimate, log_z_own: Estimate) -> Scores:
    """From the ratios in the candidate's `own` samples, and in `true` ones if those are known."""
    found = {"ess": effective_share(own)}
    for bound, name, ratios, sign in ("elbo", "reverse_kl", own, -1), ("eubo", "kl", true, 1):
        if ratios is not None and log_z_own.converged:
            mean = _mean(ratios + log_z_own.mean)
            error = math.hypot(mean.error, log_z_own.error)
            found[bound] = Score(mean.mean, error, floor=log_z.mean)
            if log_z.converged:
                gap = sign * (mean.mean - log_z.mean)
                found[name] = Score(gap, math.hypot(error, log_z.error), floor=0.0)
    return found


def bridged(own: Tensor, true: Tensor) -> Scores:
    """Both KLs with no log Z, where the two overlap. They hold for any normalisation."""
    if not (own.isfinite().all() and true.isfinite().all()):
        return {}
    pair = bridged_divergences(*(side.numpy()[:, None] for side in (true, own))) or ()
    names = ("kl", "reverse_kl")
    return {
        name: Score(kl.mean, kl.error, floor=0.0) for name, kl in zip(names, pair, strict=False)
    }


def by_reweighting(true: Tensor) -> Scores:
    """For an energy alone, from true samples that are reweighted to it."""
    share = effective_share(-true)
    if share.mean * len(true) < _FEWEST_EFFECTIVE:
        return {}
    weights = (-true).softmax(0) * len(true)
    logs = weights.log()
    terms = weights - 1 - logs, torch.xlogy(weights, weights)
    influences = terms[0], terms[1] - weights * (1 + terms[1].mean())
    return {
        name: Score(float(term.mean()), float(own.std().nan_to_num()) / len(true) ** 0.5, floor=0.0)
        for name, term, own in zip(("kl", "reverse_kl"), terms, influences, strict=True)
    }


class Overlap:
    """Bennett's weights of the samples of both sides, under which they have one distribution."""

    def __init__(self, own: Tensor, true: Tensor) -> None:
        self.shift = bennett_shift(-own.numpy(), -true.numpy())
        self.weights = (own - self.shift).sigmoid(), (self.shift - true).sigmoid()
        self.is_wide = all(float(w.sum()) > _FEWEST_EFFECTIVE / 2 for w in self.weights)

    def excess(self, log_z: Estimate) -> Estimate:
        """The log of what the candidate's probabilities add up to."""
        variance = sum(float(w.var() / w.mean() ** 2) / len(w) for w in self.weights)
        error = math.hypot(variance**0.5, log_z.error, _ROUNDING * (1 + abs(log_z.mean)))
        return Estimate(log_z.mean - self.shift, error)

    def mismatch(self, own: Tensor, true: Tensor) -> float:
        """The largest difference, in errors, between the weighted means of features [rows, k]."""
        # The further factor keeps out the states that only one side ever shows.
        sides = [
            (
                (w * w * (1 - w))[:, None],
                torch.cat([f.double(), (w if f is own else 1 - w)[:, None]], 1),
            )
            for w, f in zip(self.weights, (own, true), strict=True)
        ]
        centre = sum((w * f).mean(0) for w, f in sides) / sum(w.mean() for w, _ in sides)
        parts = [w * (f - centre) for w, f in sides]
        # Pooled, since one side may never show a rare value that the other does.
        error = torch.cat(parts).std(0) * np.sqrt(1 / len(own) + 1 / len(true))
        error = error.maximum(sum((own.var(0) / len(own) for own in parts), 0 * error).sqrt())
        return float(((parts[0].mean(0) - parts[1].mean(0)).abs() / (error + 1e-9)).max())
