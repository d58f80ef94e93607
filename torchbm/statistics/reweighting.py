"""The density of states from a histogram, and canonical averages from that."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchbm.statistics.standard import binder_ratio

N_BINS = 4096
# What each bin adds up, with e the energy from its lower edge and m per spin. Even bins have seven.
MOMENTS = ("1", "e", "e^2", "m", "|m|", "m^2", "m^4", "e m", "e |m|", "e m^2", "e m^4")
_MOST_STEPS = 200


class Bins(NamedTuple):
    """Bins of the energy that are `width` wide in `scale` asinh((E - origin) / scale).

    So they are even near the lowest energy, which the coldest beta needs, and then grow with the
    distance from it. `below` of them lie under the `origin`. Release 0.2 stored even bins.
    """

    origin: float
    width: float
    scale: float = math.inf
    below: int = 0

    @classmethod
    def covering(cls, lowest: float, top: float, scale: float) -> Bins:
        """From a little below the `lowest` energy known, in case there is a lower, to the `top`."""
        above = math.asinh(max(top - lowest, 1e-3 * scale) / scale)
        below = min(above / 8, 3.0)
        width = (above + below) / N_BINS
        return cls(lowest, scale * width, scale, round(below / width))

    @property
    def are_even(self) -> bool:
        return math.isinf(self.scale)

    def edges(self) -> np.ndarray:
        """Each bin's lower edge [N_BINS], less the `origin`."""
        even = self.width * (np.arange(N_BINS) - self.below)
        return even if self.are_even else self.scale * np.sinh(even / self.scale)

    def of(self, energy: np.ndarray) -> np.ndarray:
        """The bin of each energy, or the nearest."""
        even = energy - self.origin
        even = even if self.are_even else self.scale * np.arcsinh(even / self.scale)
        return (even / self.width + self.below + 1e-6).clip(0, N_BINS - 1).astype(np.int64)


class Histogram(NamedTuple):
    """Each bin stands as two points, which have its mean, its variance and its covariances."""

    energy: np.ndarray  # [points], less the bins' origin
    counts: np.ndarray
    moments: np.ndarray  # [4, points]: the means of m, |m|, m^2 and m^4

    @classmethod
    def from_sums(cls, sums: np.ndarray, edges: np.ndarray, spread: bool = True) -> Histogram:
        """From the `MOMENTS` [moments, bins]. Without `spread`, a bin's two points coincide."""
        seen = sums[0] > 0.5
        count = sums[0, seen]
        (mean, square), moments, products = np.split(sums[1:, seen] / count, [2, 6])
        variance = square - mean**2
        half = np.sqrt(variance * (variance > 1e-12 * square) * spread)
        slope = (products - mean * moments) / np.where(half, half, np.inf) if len(products) else 0
        energy = np.concatenate([edges[seen] + mean - half, edges[seen] + mean + half])
        return cls(energy, np.tile(count / 2, 2), np.hstack([moments - slope, moments + slope]))


def log_sum(values: np.ndarray, axis: int = -1) -> np.ndarray:
    top = values.max(axis, keepdims=True)
    return np.log(np.exp(values - top).sum(axis)) + top.squeeze(axis)


def ladder_weights(
    histogram: Histogram, betas: np.ndarray, guess: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The log weight with which equally long runs at `betas` drew each point, and their log Z.

    These are the equations of Ferrenberg and Swendsen, and of MBAR, solved by Newton's method from
    a `guess` of log Z. The last of those is held. The weights are NaN if no solution is found.
    """
    exponents = -betas[:, None] * histogram.energy
    share = histogram.counts / histogram.counts.sum()

    def misfit(log_z: np.ndarray) -> tuple[float, np.ndarray]:
        weights = log_sum(exponents - log_z[:, None], 0)
        return share @ weights + log_z.mean(), weights

    log_z = _first_guess(histogram, betas) if guess is None else guess
    value, weights = misfit(log_z)
    for _ in range(_MOST_STEPS):
        owners = np.exp(exponents - log_z[:, None] - weights)  # [rungs, points]
        slope = 1 / len(betas) - owners @ share
        if np.abs(slope).max() < 1e-11:
            break
        curvature = np.diag(owners @ share + 1e-12) - (owners * share) @ owners.T
        step = np.append(np.linalg.solve(curvature[:-1, :-1], slope[:-1]), 0)
        while (trial := misfit(log_z - step))[0] > value + 1e-13 * (1 + abs(value)):
            step /= 2
        log_z, (value, weights) = log_z - step, trial
    return weights if np.abs(slope).max() < 1e-6 else weights * np.nan, log_z


def _first_guess(histogram: Histogram, betas: np.ndarray) -> np.ndarray:
    """Log Z at falling `betas`, if neighbours were equally likely where their samples meet.

    The integral of the mean energy would be off by millions across a huge term's gap.
    """
    rank = np.argsort(histogram.energy)
    below = np.cumsum(histogram.counts[rank]) / histogram.counts.sum()
    meeting = histogram.energy[rank][np.searchsorted(below, np.arange(1, len(betas)) / len(betas))]
    return np.append(np.cumsum((np.diff(betas) * meeting)[::-1])[::-1], 0)


class Density:
    """The log of the number of states at each point of a histogram that includes beta = 0.

    `log_all` is the log of their sum.
    """

    def __init__(
        self,
        histogram: Histogram,
        log_weights: np.ndarray,
        n_spins: int,
        origin: float,
        log_all: float,
    ) -> None:
        self.histogram, self.n_spins, self.origin = histogram, n_spins, origin
        log_states = np.log(histogram.counts) - log_weights
        self.log_states = log_states - log_sum(log_states) + log_all

    def canonical(self, beta: float) -> tuple[np.ndarray, float]:
        """Each point's probability, and log Z with energies counted from the `origin`."""
        exponents = self.log_states - beta * self.histogram.energy
        log_z = float(log_sum(exponents))
        return np.exp(exponents - log_z), log_z

    def unresolved(self, beta: float) -> float:
        """beta times the spread of the energy within the bins that matter at `beta`."""
        lower, upper = self.histogram.energy.reshape(2, -1)
        probs = self.canonical(beta)[0].reshape(2, -1).sum(0)
        return beta * float(probs @ (upper - lower) ** 2) ** 0.5 / 2

    def at(self, beta: float) -> dict[str, float]:
        (chance, log_z), n_spins = self.canonical(beta), self.n_spins
        energy = chance @ self.histogram.energy
        m, size, second, fourth = self.histogram.moments @ chance
        return {
            "energy": (energy + self.origin) / n_spins,
            "magnetization": m,
            "abs_magnetization": size,
            "specific_heat": beta**2 * (chance @ (self.histogram.energy - energy) ** 2) / n_spins,
            "susceptibility": beta * n_spins * (second - size**2),
            "binder": binder_ratio(second, fourth) if second**2 > 1e-300 else math.nan,
            "log_partition": log_z - beta * self.origin,
            "entropy": (log_z + beta * energy) / n_spins,
        }
