"""Finite-size scaling of the Binder ratio, and the dynamic exponent."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchbm.base import checks
from torchbm.base.arguments import Array, Start
from torchbm.base.verdict import Verdict
from torchbm.statistics.estimates import Estimate


@dataclass(frozen=True)
class BinderFit(Verdict):
    """The fit U = cubic(L^(1/nu) (T - Tc)).

    Attributes:
        critical_temperature: Tc, as an `Estimate`.
        nu: The exponent of the correlation length.
        binder: U at Tc.
        chi_square: Of the fit.
        degrees_of_freedom: Of the fit.
        p_value: Below 0.01, it says that the form does not fit.
        coefficients: Of the cubic.

    Examples:
        >>> sizes, temperatures = np.repeat([8, 16], 6), np.tile(np.linspace(2.2, 2.3, 6), 2)
        >>> binder = 0.6 - 0.1 * np.tanh(sizes * (temperatures - 2.25))
        >>> found = tb.analysis.fit_binder(sizes, temperatures, binder, np.full(12, 0.001))
        >>> round(found.nu.mean, 1)
        1.0
    """

    critical_temperature: Estimate
    nu: Estimate
    binder: Estimate  # U at Tc
    chi_square: float
    degrees_of_freedom: int
    p_value: float
    coefficients: tuple[float, ...]  # of the cubic, constant first

    @property
    def problems(self) -> list[str]:
        poor = "a POOR fit: narrow the temperatures or drop small sizes"
        return [] if self.p_value >= 0.01 else [poor]

    def __str__(self) -> str:
        verdict = "".join(f"; {problem}" for problem in self.problems)
        return (
            f"Tc = {self.critical_temperature}, nu = {self.nu}, U* = {self.binder} (chi^2 = "
            f"{self.chi_square:.1f} on {self.degrees_of_freedom}, p = {self.p_value:.2g}"
            f"{verdict}). These errors leave out the bias of small lattices."
        )


def fit_binder(
    sizes: Array,
    temperatures: Array,
    binder: Array,
    errors: Array,
    *,
    correction: float | None = None,
    resamples: int = 200,
    seed: int = 0,
) -> BinderFit:
    """Find a critical point from the crossing of Binder's cumulants (Binder, 1981).

    Errors come from a parametric bootstrap. They are statistical only, and grow by the root of
    chi-squared over the degrees of freedom if that exceeds 1.

    Args:
        sizes: L of each point.
        temperatures: T of each point.
        binder: U of each point.
        errors: Those of `binder`.
        correction: Adds a term c L^-correction, for the leading correction to scaling.
        resamples: Of the bootstrap.
        seed: Fixes the random numbers.

    Returns:
        A `BinderFit`.

    Examples:
        >>> sizes, temperatures = np.repeat([8, 16], 6), np.tile(np.linspace(2.2, 2.3, 6), 2)
        >>> binder = 0.6 - 0.1 * np.tanh(sizes * (temperatures - 2.25))
        >>> found = tb.analysis.fit_binder(sizes, temperatures, binder, np.full(12, 0.001))
        >>> round(found.critical_temperature.mean, 2)
        2.25
    """
    from scipy.optimize import least_squares
    from scipy.stats import chi2

    size, temperature, value, error = _columns(sizes, temperatures, binder, errors)
    freedom = len(size) - 6 - (correction is not None)
    if freedom < 1 or len(set(size)) < 2 + (correction is not None):
        raise ValueError("the fit needs at least 7 points and 2 sizes; with a correction, 8 and 3")
    crossing = _crossing(size, temperature, value, error)
    extra = [] if correction is None else [size ** -checks.finite_number(correction, "correction")]

    def solve(guess: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a given Tc and 1/nu, the rest is linear."""
        x = size ** guess[1] * (temperature - guess[0])
        design = np.stack([x**0, x, x**2, x**3, *extra], axis=1) / error[:, None]
        scale = np.linalg.norm(design, axis=0)
        coefficients = np.linalg.lstsq(design / scale, data / error, rcond=None)[0] / scale
        return coefficients, design @ coefficients - data / error

    def best(data: np.ndarray, start: Start) -> Any:
        bounds = ([-np.inf, 0.05], [np.inf, 5])
        return least_squares(
            lambda guess: solve(guess, data)[1], start, bounds=bounds, x_scale="jac"
        )

    fit = min(
        (best(value, [crossing, power]) for power in (0.5, 1, 2)), key=lambda found: found.cost
    )
    if not temperature.min() < fit.x[0] < temperature.max():
        raise ValueError(
            "the fitted Tc lies outside the temperatures: they do not bracket a crossing"
        )

    def quantities(guess: np.ndarray, data: np.ndarray) -> list[float]:
        return [guess[0], 1 / guess[1], solve(guess, data)[0][0]]

    shape = (checks.whole_number(resamples, "resamples", 20), len(size))
    copies = value + error * np.random.default_rng(checks.random_seed(seed)).standard_normal(shape)
    spread = np.std([quantities(best(data, fit.x).x, data) for data in copies], axis=0, ddof=1)
    chi_square = float(2 * fit.cost)
    spread *= max(1, chi_square / freedom) ** 0.5
    tc, nu, at_tc = (
        Estimate(float(m), float(e)) for m, e in zip(quantities(fit.x, value), spread, strict=True)
    )
    cubic = tuple(solve(fit.x, value)[0][:4].tolist())
    return BinderFit(tc, nu, at_tc, chi_square, freedom, float(chi2.sf(chi_square, freedom)), cubic)


def fit_dynamic_exponent(sizes: Array, taus: Array, errors: Array | None = None) -> Estimate:
    """Fit tau = A L^z.

    Args:
        sizes: L of each point.
        taus: Tau of each point.
        errors: Those of `taus`. Without them, the scatter of three or more sizes sets the error.

    Returns:
        z, as an `Estimate`.

    Examples:
        >>> round(tb.analysis.fit_dynamic_exponent([4, 8, 16], [16, 64, 256]).mean, 2)
        2.0
    """
    size, tau, error = _columns(sizes, taus, taus if errors is None else errors)
    if len(set(size)) < 2 + (errors is None) or (tau <= 0).any():
        raise ValueError("z needs positive taus at three sizes, or at two with their errors")
    line, covariance = np.polyfit(np.log(size), np.log(tau), 1, w=tau / error, cov="unscaled")
    residuals = (np.polyval(line, np.log(size)) - np.log(tau)) * tau / error
    misfit = (residuals**2).sum() / max(1, len(size) - 2)
    return Estimate(
        float(line[0]), float(np.sqrt(covariance[0, 0] * max(misfit, errors is not None)))
    )


def _columns(*columns: Any) -> list[np.ndarray]:
    arrays = [np.asarray(column, np.float64) for column in columns]
    if any(array.ndim != 1 or array.shape != arrays[0].shape for array in arrays):
        raise ValueError("give flat arrays of one length, with an entry for each point")
    if not np.isfinite(arrays).all() or (arrays[0] <= 0).any() or (arrays[-1] <= 0).any():
        raise ValueError("all points must be finite, with positive sizes and errors")
    return arrays


def _crossing(
    size: np.ndarray, temperature: np.ndarray, value: np.ndarray, error: np.ndarray
) -> float:
    """Where the largest size falls below the smallest, having been clearly above it."""
    curves = []
    for chosen in (size == size.min(), size == size.max()):
        order = np.argsort(temperature[chosen])
        curves.append([column[chosen][order] for column in (temperature, value, error)])
    low = max(curve[0][0] for curve in curves)
    high = min(curve[0][-1] for curve in curves)
    grid = np.unique(temperature[(temperature >= low) & (temperature <= high)])
    (small, small_error), (large, large_error) = (
        [np.interp(grid, t, y) for y in ys] for t, *ys in curves
    )
    lead = (large - small) / np.hypot(small_error, large_error)
    above, below = grid[lead > 2], grid[lead < -2]
    if not len(above) or not len(below) or above[0] > below[-1]:
        raise ValueError(
            "the data do not bracket a crossing: the largest size must lie two errors above the "
            "smallest at some temperature, and two below at a higher one; widen the range, "
            "or add steps"
        )
    return float(above[above < below[-1]][-1] + below[below > above[0]][0]) / 2
