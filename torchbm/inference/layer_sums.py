"""Exact sums over all states of an RBM's smaller layer, with the wider one traced out.

With x the field on a wide unit, 2 cosh x = exp(x) (1 + exp(-2 x)). The small layer is cut in two,
so exp(-2 x) is a product of two table entries, and the loop over states needs no exponential.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbm.base.compiling import compiled_for_threads
from torchbm.base.threads import thread_count, thread_map

_RANGE = 650.0  # of the log of a product, within that of a float64
_NEGLIGIBLE = 1e-14  # a state's probability
_WORTH_THREADS = 2**22


class LayerSums(NamedTuple):
    log_z: float
    small: np.ndarray  # [small]: the units' means
    wide: np.ndarray  # [wide]
    products: np.ndarray  # [small, wide]


def layer_sums(weight: np.ndarray, small_bias: np.ndarray, wide_bias: np.ndarray) -> LayerSums:
    """For float64 `weight` [small, wide] and the biases of its two layers."""
    cut = len(weight) // 2
    first, second = _states(cut), _states(len(weight) - cut)
    fields = first @ weight[:cut] + wide_bias, second @ weight[cut:]
    reach = 2 * (np.abs(weight).sum(0) + np.abs(wide_bias)) + 1
    if not reach.max() < _RANGE / 2:
        return _without_tables(weight, small_bias, wide_bias)
    ends = np.flatnonzero(np.diff(reach.cumsum() // (_RANGE - reach.max()), append=-1)) + 1
    outer, inner = (np.exp(-2 * field) for field in fields)
    across = np.ascontiguousarray(inner.T)
    logs = (first @ small_bias[:cut] + fields[0].sum(1))[:, None]
    logs = logs + (second @ small_bias[cut:] + fields[1].sum(1))
    count = min(len(first), thread_count()) if logs.size * len(reach) > _WORTH_THREADS else 1
    parts = [slice(at * len(first) // count, (at + 1) * len(first) // count) for at in range(count)]
    mapping = thread_map if count > 1 else map
    list(mapping(lambda own: _add_logs(outer[own], across, ends, logs[own]), parts))
    probs = np.exp(logs - (top := logs.max()))
    probs /= (total := probs.sum())
    by_first = np.zeros_like(outer)
    ups = mapping(lambda own: _probs_up(outer[own], inner, probs[own], by_first[own]), parts)
    by_second = 2 * sum(ups) - probs.sum(0)[:, None]
    by_first = 2 * by_first - probs.sum(1)[:, None]
    return LayerSums(
        float(top + np.log(total)),
        np.concatenate([probs.sum(1) @ first, probs.sum(0) @ second]),
        by_first.sum(0),
        np.concatenate([first.T @ by_first, second.T @ by_second]),
    )


def _without_tables(weight: np.ndarray, small_bias: np.ndarray, wide_bias: np.ndarray) -> LayerSums:
    """The slow way, for fields whose exponentials would overflow."""
    states = _states(len(weight))
    parts = np.array_split(states, 1 + len(states) * len(wide_bias) // 2**22)
    fields = (part @ weight + wide_bias for part in parts)
    logs = states @ small_bias + np.concatenate([np.logaddexp(x, -x).sum(1) for x in fields])
    probs = np.exp(logs - (log_z := np.logaddexp.reduce(logs)))
    sums = sum(
        np.column_stack([own, own[:, None] * part]).T @ np.tanh(part @ weight + wide_bias)
        for part, own in zip(parts, np.array_split(probs, len(parts)), strict=True)
    )
    return LayerSums(float(log_z), probs @ states, np.asarray(sums)[0], np.asarray(sums)[1:])


def _states(count: int) -> np.ndarray:
    return 1.0 - 2 * ((np.arange(2**count)[:, None] >> np.arange(count)) & 1)


@compiled_for_threads
def _add_logs(outer: np.ndarray, across: np.ndarray, ends: np.ndarray, logs: np.ndarray) -> None:
    """Add log(1 + outer[i, k] across[k, j]) to `logs` [i, j], with one log for each run of k."""
    product, begin = np.empty(logs.shape[1]), 0
    for end in ends:
        for first in range(len(outer)):
            product[:] = 1
            for unit in range(begin, end):
                factor, row = outer[first, unit], across[unit]
                for second in range(len(product)):
                    product[second] *= 1 + factor * row[second]
            for second in range(len(product)):
                logs[first, second] += np.log(product[second])
        begin = end


@compiled_for_threads
def _probs_up(
    outer: np.ndarray, inner: np.ndarray, probs: np.ndarray, by_first: np.ndarray
) -> np.ndarray:
    """The joint chance that a wide unit is up, by the state of each half. Returns the second."""
    by_second = np.zeros_like(inner)
    for second in range(len(inner)):
        theirs, row = by_second[second], inner[second]
        for first in range(len(outer)):
            chance = probs[first, second]
            if chance > _NEGLIGIBLE:
                ours, factors = by_first[first], outer[first]
                for unit in range(len(row)):
                    up = chance / (1 + factors[unit] * row[unit])
                    ours[unit] += up
                    theirs[unit] += up
    return by_second
