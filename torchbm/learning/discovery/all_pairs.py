"""Tables on all pairs of q-state sites, by the pseudo-likelihood under a Gaussian prior.

This is direct coupling analysis (Ekeberg and others, 2013). It needs no Hessian, so it reaches
the millions of numbers that a protein has, and gives no errors.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbm.data.observations import Observations
from torchbm.learning.discovery.table_objectives import BySites
from torchbm.sites.one_hot import OneHot

MAX_PAIRED_SPINS = 6000
_WIDTHS = (0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.3)  # of the prior on a pair's entries
_STEPS = 40


def best_pairs(
    data: Observations,
    held_out: Observations,
    whole: Observations,
    advance: Callable[[int], object],
) -> BySites:
    """Zero-sum tables fitted to the `whole`, with the prior that predicts `held_out` best."""
    one_hot = data.one_hot
    assert one_hot
    if one_hot.n_spins > MAX_PAIRED_SPINS:
        raise ValueError(
            f"{one_hot} are past the limit of {MAX_PAIRED_SPINS:,} states in all; use fewer "
            "sites, or an RBM"
        )
    model, best = _Pairs(one_hot, whole.means), (np.inf, _WIDTHS[0])
    for width in _WIDTHS:
        model.fit(data, width, advance)
        if (loss := model.loss(held_out)[0]) > best[0]:
            break
        best = loss, width
    model.fit(whole, best[1], advance)
    return model.tables()


class _Pairs:
    """A value's log weight is its field, plus the centred one-hot row times a symmetric matrix.

    The fields are the diagonal of `numbers`, which no pair uses.
    """

    def __init__(self, one_hot: OneHot, means: Tensor) -> None:
        self.one_hot, self.probs = one_hot, ((1 + means) / 2).float()
        self.between = torch.from_numpy(one_hot.site_of[:, None] != one_hot.site_of)
        self.numbers = torch.diag(self.probs.log())

    def loss(self, data: Observations) -> tuple[float, Tensor]:
        """The mean negative pseudo-log-likelihood, and its gradient."""
        value, gradient, pairs = 0.0, torch.zeros_like(self.numbers), self.numbers * self.between
        fields = torch.zeros_like(self.probs)
        for spins, counts in zip(
            data.spins.split(2048), data.counts.float().split(2048), strict=True
        ):
            up = (spins > 0).float()
            centred = up - self.probs
            logs = self.one_hot.log_probs(torch.addmm(self.numbers.diagonal(), centred, pairs) / 2)
            value -= float(counts.double() @ (logs * up).sum(1).double())
            residuals = logs.exp_().sub_(up).mul_(counts[:, None])
            gradient.addmm_(centred.T, residuals)
            fields += residuals.sum(0)
        gradient = (gradient + gradient.T).mul_(self.between).div_(2)
        gradient.diagonal().copy_(fields)
        return value / data.n_samples, gradient.div_(data.n_samples)

    def fit(self, data: Observations, width: float, advance: Callable[[int], object]) -> None:
        """L-BFGS, with each number scaled by its Hessian among independent sites."""
        variances, pull = self.probs * (1 - self.probs), 1 / (width**2 * data.n_samples)
        scales = (torch.outer(variances, variances) + pull).rsqrt()
        scales.diagonal().copy_(variances.rsqrt())
        steps, start = torch.zeros_like(scales), self.numbers
        optimizer = torch.optim.LBFGS(
            [steps], max_iter=_STEPS, history_size=8, line_search_fn="strong_wolfe"
        )

        def closure() -> float:
            self.numbers = torch.addcmul(start, scales, steps)
            value, gradient = self.loss(data)
            pairs = self.numbers * self.between
            # One more sample of each value keeps the field of an unseen one finite.
            logs = self.one_hot.log_probs(self.numbers.diagonal() / 2)
            states = torch.from_numpy(self.one_hot.states[self.one_hot.site_of])
            gradient.diagonal().add_((states * logs.exp() - 1) / data.n_samples)
            steps.grad = gradient.add_(pairs, alpha=pull).mul_(scales)
            advance(1)
            return (
                value + pull * float(pairs.square().sum()) / 2 - float(logs.sum()) / data.n_samples
            )

        optimizer.step(closure)
        self.numbers = torch.addcmul(start, scales, steps)

    def tables(self) -> BySites:
        one_hot, pairs = self.one_hot, (self.numbers * self.between).double().numpy()

        def means(rows: np.ndarray) -> np.ndarray:
            sums = np.add.reduceat(rows.T, one_hot.start[:-1], axis=-1)
            return (sums / one_hot.states).T

        fields = self.numbers.diagonal().numpy() - self.probs.numpy() @ pairs + means(pairs).sum(0)
        fields -= means(fields)[one_hot.site_of]
        for _ in range(2):
            pairs = (pairs - means(pairs)[one_hot.site_of]).T
        own = [slice(*ends) for ends in itertools.pairwise(one_hot.start.tolist())]
        tables: BySites = {(site,): -fields[spins] for site, spins in enumerate(own)}
        sets = itertools.combinations(range(len(own)), 2)
        return tables | {(i, j): -pairs[own[i], own[j]] for i, j in sets}
