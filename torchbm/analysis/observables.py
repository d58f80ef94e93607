"""The standard observables, from series of the energy and magnetisation per spin."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from torchbm.analysis.estimate import Estimate, derived_estimate, estimate

MEASURED = ("energy", "magnetization", "abs_magnetization")
DERIVED = ("specific_heat", "susceptibility", "binder")


def estimators(
    series: Mapping[str, np.ndarray], n_spins: int, beta: float
) -> dict[str, Callable[[], Estimate]]:
    """How to estimate each of `series`, and

    specific_heat = beta^2 N var(e), susceptibility = beta N var(|m|),
    binder = 1 - <m^4> / (3 <m^2>^2).
    """

    def variance(name: str, scale: float) -> Estimate:
        centred = series[name] - series[name].mean()  # so that a large mean cannot cancel digits
        return derived_estimate(
            lambda mean, square: scale * (square - mean**2), [centred, centred**2]
        )

    def binder() -> Estimate:
        square = series["magnetization"] ** 2
        return derived_estimate(lambda m2, m4: 1 - m4 / (3 * m2**2), [square, square**2])

    derived = {
        "specific_heat": partial(variance, "energy", beta**2 * n_spins),
        "susceptibility": partial(variance, "abs_magnetization", beta * n_spins),
        "binder": binder,
    }
    direct = {name: partial(estimate, values) for name, values in series.items()}
    return {**{name: direct[name] for name in MEASURED}, **derived, **direct}
