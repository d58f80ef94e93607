"""Tables on all pairs of q-state sites, by the pseudo-likelihood under a Gaussian prior.

This is direct coupling analysis (Ekeberg and others, 2013). It needs no Hessian, so it reaches
the millions of numbers that a protein has, and gives no errors.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchbm.data.observations import Observations
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.results.discovery import Discovery
from torchbm.sites.one_hot import OneHot

MAX_PAIRED_SPINS = 12_600  # a protein of 600 columns
_WIDTHS = (0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.3)  # of the prior on a pair's entries
_TRIAL_STEPS, _STEPS = 12, 30  # of L-BFGS: for each width, from the last one's fit; and at the end
_ROWS = 4096  # at a time
_COLUMNS = 512  # of the matrix at a time, so that they stay in the cache


def best_pairs(
    sites: OneHot,
    data: Observations,
    held_out: Observations,
    whole: Observations,
    advance: Callable[[int], object],
) -> Discovery:
    """Zero-sum tables fitted to the `whole`, with the prior that predicts `held_out` best."""
    if sites.n_spins > MAX_PAIRED_SPINS:
        raise ValueError(
            f"{sites} are past the limit of {MAX_PAIRED_SPINS:,} states in all; use fewer "
            "sites, or an RBM"
        )
    model, rows, scored = _Pairs(sites, whole.means), _Rows(data), _Rows(held_out)
    best = np.inf, _WIDTHS[0], model.numbers
    for width in _WIDTHS:
        model.fit(rows, width, _TRIAL_STEPS, advance)
        if (loss := model.loss(scored)[0]) > best[0]:
            break
        best = loss, width, model.numbers
    model.numbers = best[2]
    model.fit(_Rows(whole), best[1], _STEPS, advance)
    return model.module()


class _Rows:
    """The data in parts: each row's spins that are up, its weight, and each spin's rows."""

    def __init__(self, data: Observations) -> None:
        self.n_samples, self.parts = data.n_samples, []
        ups = data.codes().long() + torch.from_numpy(data.encoding.start[:-1])
        for up, counts in zip(ups.split(_ROWS), data.counts.float().split(_ROWS), strict=True):
            sizes = torch.bincount(up.flatten(), minlength=data.n_spins)
            rows = up.flatten().argsort(stable=True) // data.n_sites
            self.parts.append((up, counts, rows, sizes.cumsum(0) - sizes))


class _Pairs:
    """A state's log weight is its field, plus the centred one-hot row times a symmetric matrix.

    The fields are the diagonal of `numbers`, which no pair uses. A product with one-hot rows is
    a sum of the matrix's rows, which is q times less work.
    """

    def __init__(self, sites: OneHot, means: Tensor) -> None:
        self.sites, self.probs = sites, ((1 + means) / 2).float()
        self.numbers = torch.diag(self.probs.log())
        own = [sites.spins_of(np.array([site])) for site in range(sites.n_sites)]
        places = [(spins[:, None] * sites.n_spins + spins).ravel() for spins in own]
        self._within = torch.from_numpy(np.concatenate(places))  # the entries within a site

    def _pairs(self, matrix: Tensor) -> Tensor:
        """`matrix`, with the entries within a site set to zero in place."""
        matrix.view(-1).index_fill_(0, self._within, 0)
        return matrix

    def loss(self, data: _Rows) -> tuple[float, Tensor]:
        """The mean negative pseudo-log-likelihood, and its gradient."""
        pairs, value = self._pairs(self.numbers.clone()), 0.0
        offsets, fields = self.numbers.diagonal() - self.probs @ pairs, torch.zeros_like(self.probs)
        gradient = torch.zeros_like(pairs)
        # A site's probabilities need only its own columns.
        step = max(1, _COLUMNS // self.sites.widest)
        for first in range(0, self.sites.n_sites, step):
            some = OneHot(self.sites.states[first : first + step])
            own = slice(begin := int(self.sites.start[first]), begin + some.n_spins)
            columns = pairs[:, own].contiguous()
            for up, counts, rows, starts in data.parts:
                logs = embedding_bag(up, columns, mode="sum").add_(offsets[own])
                # The sites go last, since sums over a few neighbouring numbers do not vectorise.
                logs = some.padded(logs, -torch.inf).mT.contiguous().log_softmax(1)
                codes = up[:, first : first + step] - torch.from_numpy(begin + some.start[:-1])
                value -= float(
                    counts.double() @ logs.gather(1, codes[:, None]).sum((1, 2)).double()
                )
                logs.exp_().scatter_add_(1, codes[:, None], -torch.ones_like(logs[:, :1]))
                residuals = some.unpadded(logs.mul_(counts[:, None, None]).mT)
                gradient[:, own] += embedding_bag(rows, residuals, starts, mode="sum")
                fields[own] += residuals.sum(0)
        gradient.addr_(self.probs, fields, alpha=-1)
        gradient = self._pairs(torch.add(gradient, gradient.T, out=pairs)).div_(2 * data.n_samples)
        gradient.diagonal().copy_(fields / data.n_samples)
        return value / data.n_samples, gradient

    def fit(self, data: _Rows, width: float, most: int, advance: Callable[[int], object]) -> None:
        """L-BFGS, with each number scaled by its curvature among independent sites."""
        variances, pull = self.probs * (1 - self.probs), 1 / (width**2 * data.n_samples)
        scales = torch.outer(variances, variances).add_(pull).rsqrt_()
        scales.diagonal().copy_(variances.clamp(min=1e-6).rsqrt())
        steps, start = torch.zeros_like(scales), self.numbers
        optimizer = torch.optim.LBFGS(
            [steps], max_iter=most, history_size=3, line_search_fn="strong_wolfe"
        )

        def closure() -> float:
            self.numbers = torch.addcmul(start, scales, steps)
            value, gradient = self.loss(data)
            pairs = self._pairs(self.numbers.clone())
            # One more sample of each state keeps the field of an unseen one finite.
            logs = self.sites.log_probs(self.numbers.diagonal() / 2)
            states = torch.from_numpy(self.sites.states[self.sites.site_of])
            gradient.diagonal().add_((states * logs.exp() - 1) / data.n_samples)
            steps.grad = gradient.add_(pairs, alpha=pull).mul_(scales)
            advance(1)
            prior = pull * float(pairs.square_().sum()) / 2 - float(logs.sum()) / data.n_samples
            return value + prior

        optimizer.step(closure)
        self.numbers = torch.addcmul(start, scales, steps)

    def module(self) -> Discovery:
        """In the zero-sum gauge, where a table's entries are its terms' couplings."""
        sites, pairs = self.sites, self._pairs(self.numbers.clone()).double()
        uniform = torch.from_numpy(1 / sites.states[sites.site_of])
        fields = sites.centred(self.numbers.diagonal() + (uniform - self.probs) @ pairs)
        pairs = sites.centred(sites.centred(pairs).T)
        later = sites.site_of[:, None] < sites.site_of
        terms = [(np.arange(sites.n_spins)[:, None], 1.0), (np.argwhere(later), 1.0)]
        found = Discovery(Hamiltonian.from_arrays(terms, one_hot=sites))
        found.couplings.copy_(torch.cat([fields / 2, pairs[torch.from_numpy(later)] / 4]))
        return found
