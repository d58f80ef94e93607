"""Divergences between two distributions from samples of both, by Bennett's acceptance ratio."""

from __future__ import annotations

import math

import numpy as np

from torchbm.statistics.estimates import Estimate, estimate

_LEAST_OVERLAP = 200  # independent samples that could be of either side


def bennett_shift(of_p: np.ndarray, of_q: np.ndarray) -> float:
    """What to add to log p - log q, in samples of each, for the ratio of the normalised two.

    It is NaN if too many of those are infinite.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    def imbalance(shift: float) -> float:
        return float(expit(-of_p - shift).mean() - expit(of_q + shift).mean())

    finite = np.nan_to_num(np.append(of_p, of_q), posinf=0, neginf=0)
    low, high = -finite.max() - 40, 40 - finite.min()
    if not imbalance(low) > 0 > imbalance(high):
        return math.nan
    return brentq(imbalance, low, high, xtol=1e-13)


def bridged_divergences(of_p: np.ndarray, of_q: np.ndarray) -> tuple[Estimate, Estimate] | None:
    """KL(p || q) and KL(q || p), or None if the two overlap too little.

    The series [steps, chains] hold log p - log q, up to one constant, in samples of each.
    """
    from scipy.special import expit

    shift = bennett_shift(of_p, of_q)
    ratios = of_p + shift, of_q + shift
    # The chance that a sample is of p, if the two sides are pooled in equal parts.
    probs = [expit(ratio) for ratio in ratios]
    overlaps = [estimate(chance * (1 - chance)) for chance in probs]
    for overlap, ratio in zip(overlaps, ratios, strict=True):
        if 4 * overlap.mean * ratio.size / np.fmax(1, 2 * overlap.tau) < _LEAST_OVERLAP:
            return None
    total = sum(overlap.mean for overlap in overlaps)

    def divergence(sign: int) -> Estimate:
        """As the pooled mean of a function that is never negative, and is flat where p = q."""
        logs = [sign * ratio for ratio in ratios]
        terms = [log * expit(log) - np.tanh(log / 2) for log in logs]
        slope = sign * sum((expit(log) * (1 + (log - 2) * expit(-log))).mean() for log in logs)
        # An error in the shift moves the result too.
        sides = [estimate(t - slope * c / total) for t, c in zip(terms, probs, strict=True)]
        mean = sum(float(term.mean()) for term in terms)
        return Estimate(mean, math.hypot(*(side.error for side in sides)))

    return divergence(1), divergence(-1)
