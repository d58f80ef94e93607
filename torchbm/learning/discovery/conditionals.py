"""Kernels for the pseudo-likelihood of terms: each spin's chance, given the others, in each row.

`columns` [sites + 1, rows] holds int8 spins, and a last row of +1. `factors` [terms, order] are
each term's sites, padded with that last one.
"""

from __future__ import annotations

import numpy as np
from numba import float32

from torchbm.base.compiling import compiled_for_threads

RUN = 512  # rows at a time, so that a site's terms stay in the cache


@compiled_for_threads
def site_sums(
    columns: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    couplings: np.ndarray,
    own: np.ndarray,
    costs: np.ndarray,
    probs: np.ndarray,
    every: int,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> float:
    """-log p(spin | all others), summed over the rows, for the site whose terms are `own`.

    A flip raises the energy by `costs` [rows] besides, unless that is empty. The chance of a flip
    goes to `probs` [rows], unless that is empty. The derivatives are added to `gradient` [own]
    and the lower half of `hessian` [own, own], the latter from `every`-th run of rows, or none.
    """
    features, value = np.empty((len(own), RUN), np.float32), 0.0
    room = np.empty((4, RUN), np.float32)
    product = np.empty(RUN, np.int8)
    for first in range(0, len(weights), RUN):
        size = min(RUN, len(weights) - first)
        cost, flip, bend, scaled = room[0], room[1], room[2], room[3]
        weight = weights[first : first + size]
        cost[:] = 0
        if len(costs):
            cost[:size] = costs[first : first + size]
        for at in range(len(own)):
            feature, doubled = features[at], float32(2 * couplings[own[at]])
            product[:] = 0
            for factor in factors[own[at]]:
                column = columns[factor, first : first + size]
                for row in range(size):
                    product[row] ^= column[row]  # the sign bit is the product's
            for row in range(size):
                feature[row] = float32(-1) if product[row] < 0 else float32(1)
                cost[row] += doubled * feature[row]
        total = float32(0)
        for row in range(size):
            # The library's exp and log do not vectorise. These series are good to 1e-5.
            x = min(abs(cost[row]), float32(32)) * float32(-1 / 32)
            e = float32(1)
            for power in range(8, 0, -1):
                e = float32(1) + e * x * float32(1 / power)
            for _ in range(5):
                e *= e
            y, log = e / (float32(2) + e), float32(0)
            for power in range(13, 0, -2):
                log = log * y * y + float32(2 / power)
            total += weight[row] * (log * y + max(-cost[row], float32(0)))
            likelier = float32(1) / (float32(1) + e)
            flip[row] = e * likelier if cost[row] > 0 else likelier
            bend[row] = float32(4) * weight[row] * e * likelier * likelier
        value += total
        if len(probs):
            probs[first : first + size] = flip[:size]
        for row in range(size):
            flip[row] *= weight[row]
        for at in range(len(gradient)):
            feature, total = features[at], float32(0)
            for row in range(size):
                total += feature[row] * flip[row]
            gradient[at] -= 2 * total
        if every == 0 or first // RUN % every:
            continue
        for at in range(len(own)):
            feature = features[at]
            for row in range(size):
                scaled[row] = feature[row] * bend[row]
            for other in range(at + 1):
                feature, total = features[other], float32(0)
                for row in range(size):
                    total += feature[row] * scaled[row]
                hessian[at, other] += total
    return value


@compiled_for_threads
def row_scores(
    columns: np.ndarray,
    factors: np.ndarray,
    probs: np.ndarray,
    first: int,
    sizes: np.ndarray,
    scores: np.ndarray,
) -> None:
    """The gradients `scores` [terms, some rows] of the rows from `first` on, times their `sizes`.

    `probs` [sites + 1, rows] are those of a flip, and 0 in the last row.
    """
    count = len(sizes)
    product = np.empty(count, np.int8)
    for term in range(len(factors)):
        score = scores[term]
        score[:] = 0
        product[:] = 0
        for factor in factors[term]:
            column = columns[factor, first : first + count]
            chance = probs[factor, first : first + count]
            for row in range(count):
                product[row] ^= column[row]
                score[row] += chance[row]
        for row in range(count):
            score[row] *= sizes[row] * (float32(2) if product[row] < 0 else float32(-2))
