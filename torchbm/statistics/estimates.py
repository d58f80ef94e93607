"""Means of correlated series [steps, chains], with their errors."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self

import numpy as np
import torch
from typing_extensions import TypeVar

from torchbm.base.arguments import Array
from torchbm.base.verdict import Verdict

_ENOUGH_BLOCKS = 32
_BLOCK_IN_TAUS = 20
Value = TypeVar("Value", float, np.ndarray, default=float)


@dataclass(frozen=True)
class Estimate(Verdict, Generic[Value]):
    """A value and its standard error.

    For an observable that is an array, all four are NumPy arrays of its shape. Unless it has
    `converged`, `problems` says why the value or its error may be wrong.

    Args:
        mean: The value.
        error: Its standard error.
        tau: 1/2 + the sum of rho(t), in steps, so 2 tau steps give one independent sample. It is
            NaN where no chain is involved, or where a series never changes.
        r_hat: Split R-hat, which is near 1 when the chains agree (Gelman and Rubin, 1992). It is
            NaN where `tau` is.

    Examples:
        >>> print(tb.Estimate(1.23456, 0.012))
        1.235 ± 0.012
    """

    mean: Value
    error: Value
    tau: Value = math.nan  # type: ignore[assignment]
    r_hat: Value = math.nan  # type: ignore[assignment]

    problems: ClassVar[Sequence[str]] = ()  # no field, so that an estimate unpacks into numbers

    def with_problems(self, problems: Sequence[str]) -> Self:
        if not problems:
            return self
        doubted = copy.copy(self)
        vars(doubted)["problems"] = [*self.problems, *problems]
        return doubted

    def __float__(self) -> float:
        return float(self.mean)

    def __str__(self) -> str:
        if isinstance(self.mean, np.ndarray):
            return f"array {list(self.mean.shape)}, ± {np.max(self.error):.2g} at most"
        if not (0 < self.error < math.inf and math.isfinite(self.mean)):
            return f"{self.mean:.10g} ± {self.error:g}"
        decimals = 1 - math.floor(math.log10(self.error))
        if not -4 <= decimals <= 12:
            return f"{self.mean:.8e} ± {self.error:.1e}"
        return f"{self.mean:.{max(0, decimals)}f} ± {self.error:.{max(0, decimals)}f}"


def as_series(values: Array) -> np.ndarray:
    series = np.asarray(values.detach().cpu() if torch.is_tensor(values) else values, np.float64)
    if series.ndim not in (1, 2) or not series.size:
        raise ValueError(f"a series must have shape [steps, chains], not {list(series.shape)}")
    if not np.isfinite(series).all():
        raise ValueError("a series must be finite, but has NaN or infinite values")
    return series.reshape(len(series), -1)


def is_constant(series: np.ndarray, axis: int | None = None) -> Any:
    """Whether `series` is constant along `axis`, up to the rounding of equal energies."""
    return np.ptp(series, axis=axis) <= 1e-13 * np.abs(series).max(axis=axis)


def autocorrelation(values: Array) -> np.ndarray:
    """rho(t) [steps] of a series [steps, chains], about the mean of all chains together.

    About its own mean, a stuck chain would look fast. This way it shows as a slow one.

    Args:
        values: A series [steps, chains], or [steps].

    Returns:
        rho [steps], from 1 at t = 0.

    Examples:
        >>> series = np.random.default_rng(0).normal(size=(1000, 8)).repeat(4, axis=0)
        >>> round(float(tb.analysis.autocorrelation(series)[2]), 1)
        0.5
    """
    series = as_series(values)
    if is_constant(series):
        return np.full(len(series), np.nan)
    centred = ((series - series.mean()) / np.ptp(series)).T
    size = 1 << (2 * len(series) - 1).bit_length()
    power, at_once = np.zeros(size // 2 + 1), max(1, 2**20 // size)
    for first in range(0, len(centred), at_once):
        waves = np.fft.rfft(np.ascontiguousarray(centred[first : first + at_once]), size)
        power += (waves.real**2 + waves.imag**2).sum(axis=0)
    covariance = np.fft.irfft(power, size)[: len(series)]
    return covariance / covariance[0]


def integrated_tau(values: Array) -> float:
    """1/2 + the sum of rho(t), cut off by the initial monotone sequence (Geyer, 1992).

    Args:
        values: A series [steps, chains], or [steps].

    Returns:
        Tau in steps, at least 1/2. It is NaN for a constant series.

    Examples:
        >>> series = np.random.default_rng(0).normal(size=(1000, 8)).repeat(4, axis=0)
        >>> round(tb.analysis.integrated_tau(series))
        2
    """
    series, blocked = as_series(values), 1
    if is_constant(series):
        return math.nan
    variance, tau = series.var(), 0.5
    # Averages over blocks have the same sum of covariances, and make a long series cheap.
    if len(series) >= 4096:
        blocked = len(series) // 2048
        series = (
            series[: len(series) // blocked * blocked].reshape(-1, blocked, series.shape[1]).mean(1)
        )
    if not is_constant(series):
        rho = autocorrelation(series)
        pairs = rho[: len(rho) // 2 * 2].reshape(-1, 2).sum(axis=1)
        tau = np.minimum.accumulate(pairs).clip(min=0).sum() - 0.5
    return max(0.5, float(tau * blocked * series.var() / variance))


def exponential_tau(values: Array) -> float:
    """The paper's tau: a fit of rho(t) = A exp(-t / tau), while rho is well above its noise.

    Args:
        values: A series [steps, chains], or [steps].

    Returns:
        Tau in steps, or NaN if too few lags stand above the noise.

    Examples:
        >>> series = np.random.default_rng(0).normal(size=(1000, 8)).repeat(4, axis=0)
        >>> 1 < tb.analysis.exponential_tau(series) < 3
        True
    """
    series = as_series(values)
    rho = autocorrelation(series)
    floor = max(0.05, 5 * math.sqrt(2 * integrated_tau(series) / series.size))
    stop = int(np.argmin(np.append(rho, 0) > floor))
    lags = np.arange(max(1, stop // 4), stop)  # the first lags belong to faster modes
    if len(lags) < 2:
        return math.nan
    slope = np.polyfit(lags, np.log(rho[lags]), 1, w=rho[lags])[0]
    return float(-1 / slope) if slope < 0 else math.inf


def split_r_hat(series: np.ndarray) -> float:
    """Gelman and Rubin's R-hat of `series` [steps, chains], with each chain cut in two."""
    half = len(series) // 2
    if half < 2 or is_constant(series):
        return math.nan
    halves = np.concatenate([series[:half], series[-half:]], axis=1)
    within = halves.var(axis=0, ddof=1).mean()
    between = halves.mean(axis=0).var(ddof=1)
    return math.sqrt((half - 1) / half + between / within) if within else math.inf


def estimate(values: Array) -> Estimate:
    """The mean of a correlated series, with its error.

    Args:
        values: A series [steps, chains], or [steps].

    Returns:
        An `Estimate`.

    Examples:
        >>> series = np.random.default_rng(0).normal(size=(1000, 8)).repeat(4, axis=0)
        >>> round(tb.analysis.estimate(series).error, 2)
        0.01
    """
    series = as_series(values)
    mean, tau = float(series.mean()), integrated_tau(series)
    if math.isnan(tau):
        return Estimate(mean, 0.0)
    error = math.sqrt(2 * tau * series.var() / max(1, series.size - 2 * tau))
    if series.shape[1] >= 8:
        # The spread between chains needs no tau, so it also covers a slow tail that tau missed.
        error = max(error, float(series.mean(axis=0).std(ddof=1)) / math.sqrt(series.shape[1]))
    return Estimate(mean, error, tau, split_r_hat(series))


def derived_estimate(function: Callable[..., Any], inputs: Sequence[np.ndarray]) -> Estimate:
    """`function` of the means of several series, with a jackknife error.

    Blocks are whole chains, cut further when chains are few and long. Tau and R-hat are those
    of the function's linear part.
    """
    means = np.array([series.mean() for series in inputs])
    with np.errstate(all="ignore"):
        value = float(function(*means))
        # A complex step gives each derivative without cancellation.
        slopes = [
            np.imag(function(*(means + 1e-100j * step))) * 1e100 for step in np.eye(len(means))
        ]
    if not np.isfinite([value, *slopes]).all():
        return Estimate(value, math.nan)
    linear = estimate(np.tensordot(slopes, inputs, 1))
    steps, chains = inputs[0].shape
    longest = 1 if math.isnan(linear.tau) else int(steps / (_BLOCK_IN_TAUS * linear.tau))
    cuts = max(1, min(longest, -(-_ENOUGH_BLOCKS // chains)))
    blocks = np.stack(
        [s[: steps // cuts * cuts].reshape(cuts, -1, chains).mean(1).ravel() for s in inputs]
    )
    error, count = linear.error, blocks.shape[1]
    if count >= 4:
        with np.errstate(all="ignore"):
            left_out = function(*((blocks.sum(axis=1, keepdims=True) - blocks) / (count - 1)))
            error = float(np.maximum(error, jackknife_error(function(*blocks.mean(1)), left_out)))
    return Estimate(value, error, linear.tau, linear.r_hat)


def jackknife_error(whole: float, left_out: Any) -> float:
    """The error of `whole`, from its values with each block `left_out` in turn.

    It includes the second order, which is all there is where a function is at its peak.
    """
    others = len(left_out) - 1
    return math.sqrt(others * np.var(left_out) + 2 * (others * (np.mean(left_out) - whole)) ** 2)
