"""Whether rows repeat more often than independent samples would, as copies do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchbm.data.observations import Observations

_NEGLIGIBLE = 0.05  # copies for each row
_SURELY_SEEN = 20.0  # an expected count
_ERRORS = 2.5
_ENUMERATED = 14  # bits
_NO_ACCIDENT = 12  # states whose counts share a divisor


def copies_of_a_row(data: Observations, log_probs: Callable[[Tensor], Tensor]) -> float:
    """How many times a typical sample stands in the data: 1, unless it is clearly more.

    Independent samples of a state x number about m = N p(x), with a variance of m. Copies
    multiply that variance, and every test's with it.
    `log_probs` gives a fitted model's log p [rows] of spins; it is called only if rows repeat.
    """
    if not data.repeats:
        return 1.0
    states = data.distinct()
    counts = states.counts
    if counts @ (counts - 1) < _NEGLIGIBLE * data.n_samples:
        return 1.0
    divisor = int(np.gcd.reduce(counts.long().numpy())) if len(states) >= _NO_ACCIDENT else 1
    if every_state := data.encoding.bits <= _ENUMERATED:
        spins = torch.cat([states.spins, data.encoding.all_states().to(states.spins)])
        zeros = counts.new_zeros(len(spins) - len(counts))
        states = replace(states, spins=spins, weights=torch.cat([counts, zeros])).distinct()
        counts = states.counts
    expected = data.n_samples * log_probs(states.spins).double().exp()
    # The second part has a mean of zero over states that cannot be missed, and takes off noise.
    # Where others remain, rare states count most, since an error in log Z hardly bears on them.
    excess = counts * (counts - 1 - expected)
    excess -= (every_state | (expected > _SURELY_SEEN)) * expected * (counts - expected)
    weights = (1 + expected) ** (-1 if every_state else -2)
    total = weights @ counts
    more = float(weights @ excess / total)
    error = float(torch.linalg.vector_norm(weights * (excess - more * counts)) / total)
    return max(divisor, 1 + more if more > max(_NEGLIGIBLE, _ERRORS * error) else 1.0)


def repeated_rows(copies: float, consequence: str) -> list[str]:
    if copies == 1:
        return []
    return [
        f"the rows are duplicated: each stands about {copies:.2g} times as often as among "
        f"independent samples of the model, so {consequence}. Remove the duplicates, and scale "
        "any weights that count no samples to add up to 1. If they are no copies, the model "
        "lacks terms."
    ]
