"""Rows that repeat each other, or the training data."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchbm.data.observations import row_keys
from torchbm.statistics.two_samples import Score

_SHUFFLES = 60


def are_among(spins: Tensor, others: Tensor) -> Tensor:
    """Whether each row is one of the `others`, as a feature [rows, 1]."""
    return torch.from_numpy(np.isin(row_keys(spins), row_keys(others)))[:, None].float()


def copies(spins: Tensor, true: Tensor, tests: float) -> Score:
    """The share of rows that repeat an earlier one. Its chance is taken times so many `tests`."""
    count, generator = len(spins), np.random.default_rng(0)
    states = np.unique(row_keys(torch.cat([spins, true])), return_inverse=True)[1].ravel()

    def repeats(own: np.ndarray) -> int:
        return count - int(np.count_nonzero(np.bincount(own)))

    def in_subsets(pool: np.ndarray) -> np.ndarray:
        return np.array([repeats(generator.permutation(pool)[:count]) for _ in range(_SHUFFLES)])

    found, shuffled = repeats(states[:count]), in_subsets(states)
    # The 2 keeps a few chance repeats from counting for much.
    z = (found - shuffled.mean()) / math.sqrt(shuffled.var() * (1 + 8 / _SHUFFLES) + 2)
    error = math.sqrt(max(found * (1 - found / count), shuffled.var())) / count
    chance = min(1.0, tests * math.erfc(z / 2**0.5) / 2)
    return Score(
        found / count, error, floor=in_subsets(states[count:]).mean() / count, p_value=chance
    )
