"""log Z of the models that have a formula for it."""

from __future__ import annotations

import math

import numpy as np

from torchbm.models import square
from torchbm.models.hamiltonian import Hamiltonian


def closed_log_partition(model: Hamiltonian, beta: float) -> float | None:
    """That of the periodic square lattice with one coupling, or None for any other model."""
    size = math.isqrt(model.n_spins)
    if size < 3 or list(model.groups) != [2] or len(model.couplings) != 2 * size**2 or not beta:
        return None
    coupling = float(model.couplings[0])
    if model != square(size, coupling) - model.constant or (coupling < 0 and size % 2):
        return None
    return beta * model.constant + _square(size, beta * abs(coupling))


def _square(size: int, coupling: float) -> float:
    """Kaufman (1949), as written by Ferdinand and Fisher (1969), in logarithms."""
    from scipy.special import logsumexp

    if coupling > 20:  # only the two ground states count, and the formula would overflow
        return math.log(2) + 2 * size**2 * coupling
    waves = np.cos(np.pi * np.arange(2 * size) / size)
    gammas = np.arccosh((math.cosh(2 * coupling) / math.tanh(2 * coupling) - waves).clip(min=1))
    gammas[0] = 2 * coupling + math.log(math.tanh(coupling))  # it changes sign at Tc
    logs, factors = [], []
    for own in (size * gammas[1::2] / 2, size * gammas[::2] / 2):
        logs += [np.logaddexp(own, -own).sum()] * 2
        factors += [1.0, np.tanh(own).prod()]
    return (
        size**2 / 2 * math.log(2 * math.sinh(2 * coupling))
        + logsumexp(logs, b=factors)
        - math.log(2)
    )
