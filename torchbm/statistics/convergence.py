"""Decide whether a run can be trusted, and say what to do if not."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from torchbm.base import checks
from torchbm.statistics.estimates import Estimate, is_constant

FEWEST_STEPS = 50
STEPS_IN_TAUS = 50
LARGEST_R_HAT = 1.05
_ALARM = 5.0  # standard errors
OTHER_SAMPLER = "a sampler that mixes better here"  # which `with_other_samplers` names
AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


class ConvergenceWarning(UserWarning):
    """A run's numbers, or their error bars, cannot be trusted."""


def is_frozen(energy: np.ndarray) -> bool:
    """Whether `energy` [steps, chains] never changes in half of the chains."""
    return len(energy) > 1 and 2 * int(is_constant(energy, axis=0).sum()) >= energy.shape[1]


def among_ground_states(energy: np.ndarray, size: np.ndarray, n_sites: int) -> bool:
    """Whether the chains of constant `energy` are all at its lowest, and yet many spins move.

    That shows in the `size` of the magnetisation. Both are [steps, chains].
    """
    still = is_constant(energy, axis=0)
    lowest = np.isclose(energy[0, still], energy.min(), rtol=1e-12, atol=0).all()
    return bool(still.any() and lowest and np.median(size[:, still].std(0)) > 0.1 / n_sites**0.5)


def with_other_samplers(problem: str, name: str, was_auto: bool) -> str:
    """The `problem` of a run of this sampler, with examples of others that could help."""
    if "tempering" not in name:
        examples = "'tempering'" + ("" if was_auto else " or 'auto'")
    elif any(word in name for word in ("cluster", "wang", "wolff")):
        examples = "tempering with more sweeps between its swaps"
    else:
        examples = "tempering around a cluster move" + ("" if was_auto else ", or 'auto'")
    return problem.replace(OTHER_SAMPLER, f"{OTHER_SAMPLER}, such as {examples}")


def diagnose(
    series: Mapping[str, np.ndarray], estimates: Mapping[str, Estimate], frozen: bool
) -> str:
    """The first reason to distrust `estimates`, with its remedy; or nothing."""
    steps, chains = series["energy"].shape
    if steps < FEWEST_STEPS:
        return f"the run is too short to judge: {steps} steps. Use steps={FEWEST_STEPS} or more."
    if frozen:
        stuck = int(is_constant(series["energy"], axis=0).sum())
        return f"the energy is frozen in {stuck} of {chains} chains. Use {OTHER_SAMPLER}."
    for name, value in estimates.items():
        if math.isnan(value.error):
            return f"{name} has no error bar, as too few samples bear on it. Use more steps."
    moving = {name: value for name, value in estimates.items() if not math.isnan(value.tau)}
    if not moving:
        return ""
    slowest = max(moving, key=lambda name: moving[name].tau)
    worst = max(moving, key=lambda name: moving[name].r_hat)
    tau, r_hat = moving[slowest].tau, moving[worst].r_hat
    enough = int(float(f"{2 * STEPS_IN_TAUS * tau:.1g}"))
    longer = f"steps={max(enough, 2 * steps)} with warmup={max(enough, 2 * steps) // 5}"
    if steps < STEPS_IN_TAUS * tau and r_hat < 1.5:
        return (
            f"the run is too short: tau of {slowest} is at least {tau:.3g} sweeps, and {steps} "
            f"steps are fewer than {STEPS_IN_TAUS} tau. Try {longer}, or {OTHER_SAMPLER}."
        )
    if r_hat > LARGEST_R_HAT:
        return (
            f"the chains disagree on {worst} (R-hat {r_hat:.3g}, above {LARGEST_R_HAT}). "
            f"Try {longer}, or {OTHER_SAMPLER}."
        )
    for name in moving.keys() & series.keys():
        if _drifts(series[name], moving[name].tau):
            more = int(20 * tau) + steps // 4
            return (
                f"the chains had not settled when measuring began. Raise warmup by {more} or more."
            )
    return ""


def _drifts(series: np.ndarray, tau: float) -> bool:
    """Whether `series` [steps, chains] starts away from its later mean.

    Many chains can share a small bias from their start, which R-hat does not see.
    """
    steps, chains = series.shape
    for window in (math.ceil(2 * tau), steps // 4):
        early = series[:window].mean(axis=0)
        late = series[steps // 2 :].mean(axis=0)
        expected = series[steps // 2 :].var() * min(1, 2 * tau / window) * (1 + 2 * window / steps)
        if (early - late).mean() ** 2 > _ALARM**2 * max(expected, (early - late).var()) / chains:
            return True
    return False


def diagnose_vanishing(magnetization: Estimate) -> str:
    """The problem, if a magnetisation that vanishes by symmetry is not zero; or nothing."""
    if abs(magnetization.mean) <= _ALARM * magnetization.error:
        return ""
    return (
        f"the magnetization is {magnetization}, but vanishes by symmetry: the chains keep their "
        "sign. Use more chains with start='mixed', or a cluster sampler."
    )


def distrusted(value: AnyEstimate, problem: str) -> AnyEstimate:
    """`value` with this problem, of which the user is warned."""
    checks.warn(problem, ConvergenceWarning)
    return value.with_problems([problem])
