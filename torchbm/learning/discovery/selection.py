"""Stepwise selection of the sets of sites that the data supports, with a bound on false ones.

A set's block of terms enters by its score test and leaves by its Wald test, one at a time and
given all the others, so that blocks which are nearly alike do not hide each other. A test's z is
the root of its chi-squared.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.learning.discovery.blocks import Blocks, inverse_root
from torchbm.learning.discovery.newton import PRIOR_WIDTH, Fit, newton, with_prior
from torchbm.learning.discovery.objectives import Objective, Sample, Sets

FALSE_ALARMS = 0.05  # the chance of any false term, by default
POOL = 1500  # candidate terms that are tested together
_LENIENCE = 1.2  # of z: blocks that show only together must be let in to be tried
_STILL_THERE = 0.0455  # two standard errors, as a chance; for a block that passed the strict test


class Tests(NamedTuple):
    """Score tests of candidate terms, given the fitted ones."""

    terms: Sets
    blocks: Blocks
    objective: Objective  # of the fitted terms and then the candidates
    couplings: Tensor  # [fitted + candidates], with zeros for the latter
    regression: Tensor  # [fitted, candidates]: how the fitted couplings give way to each
    gradient: Tensor  # [candidates]
    hessian: Tensor  # [candidates, candidates], once the fitted couplings have given way
    inflation: np.ndarray  # [blocks]: about how much the gradient's variance exceeds that

    @property
    def errors(self) -> Tensor:
        """The standard error that each term would have, if it were added alone."""
        inflation = torch.from_numpy(self.inflation.repeat(self.blocks.widths))
        return (inflation / self.hessian.diagonal()).sqrt()

    @property
    def z(self) -> np.ndarray:
        """Of each block."""
        least = self.blocks.diagonal(self.hessian.numpy())
        return self.blocks.z(-self.gradient.numpy(), least) / self.inflation**0.5

    def exact_z(self, chosen: list[int]) -> np.ndarray:
        """The same of a few blocks, with the variance measured along their own directions."""
        blocks, terms = self.blocks.some(chosen), self.blocks.terms(chosen)
        own = torch.eye(len(self.terms), dtype=torch.float64)[terms]
        directions = torch.cat([-self.regression.T[terms], own], dim=1)
        measured = self.objective.covariance(self.couplings, directions)
        least = blocks.diagonal(self.hessian[terms][:, terms].numpy())
        return blocks.z(-self.gradient[terms].numpy(), least, blocks.diagonal(measured.numpy()))

    def z_of_terms(self) -> Tensor:
        """Each single term's z, likewise."""
        size, weights = len(self.regression), self.regression.T.float()
        variances = self.objective.variances(
            self.couplings, lambda scores: scores[size:] - weights @ scores[:size], weights.numel()
        )
        return -self.gradient / variances.maximum(self.hessian.diagonal()).sqrt()


@functools.cache
def _threshold(chance: float, width: int, freedom: float) -> float:
    """The z that a block reaches by this `chance`, if its covariance is estimated (Hotelling)."""
    from scipy.special import betaincinv

    if freedom <= width:
        return math.inf
    return (freedom * (1 / betaincinv((freedom - width + 1) / 2, width / 2, chance) - 1)) ** 0.5


class Selection:
    """`fit` holds the terms chosen so far. Each `step` tries more candidates.

    `kind` is the objective, and `solve` is `newton`. All sets, whose `counts` are by order, share
    half of the chance of `false_alarms` (Bonferroni). The rest is left for sets that stand in
    for others.
    """

    def __init__(
        self,
        sample: Sample,
        kind: Callable[[Sets, Sample], Objective],
        counts: Mapping[int, float],
        false_alarms: float,
        solve: Callable[[Objective, Tensor], Fit] = newton,
    ) -> None:
        self.sample, self.kind, self._solve = sample, kind, solve
        self._chance = {p: false_alarms / 2 / len(counts) / count for p, count in counts.items()}
        self.fit = newton(kind([], sample), torch.zeros(0, dtype=torch.float64))
        self.blocks = Blocks({})  # of `fit`
        self._seen: set[frozenset[tuple[int, ...]]] = {frozenset()}
        # Wald's test fails for a coupling so strong that some states hardly occur. Such a block
        # is known by leaving, and then passing the score test.
        self._passed: set[tuple[int, ...]] = set()  # those that entered by the strict test
        self._left: set[tuple[int, ...]] = set()
        self._returned: set[tuple[int, ...]] = set()

    @property
    def sets(self) -> Sets:
        """The sets of sites that are chosen."""
        return self.blocks.sets

    def needed(self, blocks: Blocks, chance: float | None = None) -> np.ndarray:
        """The |z| that each block must reach."""
        rows = self.sample.row_blocks
        freedom = min(self.sample.data.n_samples, 1e6) if rows is None else rows.n_blocks - 1
        pairs = zip(blocks.sets, blocks.widths.tolist(), strict=True)
        return np.array([_threshold(chance or self._chance[len(s)], w, freedom) for s, w in pairs])

    def step(self, candidates: Sets) -> int:
        """Add the best of these sets of sites, and drop needless ones. Gives how many changed."""
        before, tests = set(self.sets), self.tests(candidates)
        sets, needed = tests.blocks.sets, self.needed(tests.blocks)
        passes = np.flatnonzero(np.abs(tests.z) > needed).tolist()
        if back := [at for at in passes if sets[at] in self._left - self._returned]:
            sure = np.abs(tests.exact_z(back)) > needed[back]
            self._returned.update(sets[at] for at, own in zip(back, sure, strict=True) if own)
        entering = _forward(tests, needed - _LENIENCE)
        self._passed.update(sets[at] for at, z in entering.items() if abs(z) > needed[at])
        if entering:
            self._add(tests, tests.blocks.terms([*entering]).tolist())
        while self._backward():
            pass
        after = frozenset(self.sets)
        left = {sets[at] for at in entering.keys() & passes} - after - self._left
        self._left |= left
        self._passed &= after
        changed = 0 if after in self._seen else len(before ^ after)
        self._seen.add(after)
        return changed + len(left)

    def tests(self, candidates: Sets) -> Tests:
        """Of those sets of sites that are not chosen."""
        fit, known = self.fit, set(self.sets)
        terms = self.sample.terms_of([s for s in dict.fromkeys(candidates) if s not in known])
        size, blocks = len(fit.sets), self.sample.blocks_of(terms)
        objective = self.kind([*fit.sets, *terms], self.sample)
        couplings = torch.cat([fit.couplings, fit.couplings.new_zeros(len(terms))])
        gradient = objective.value_and_grad(couplings).gradient + couplings / PRIOR_WIDTH**2
        hessian = with_prior(objective.hessian(couplings))
        inflation = objective.variances(couplings)[size:] / hessian.diagonal()[size:]
        # The fit's own inverse is from a step earlier, which the difference below would magnify.
        factor = torch.linalg.cholesky(hessian[:size, :size])
        regression = torch.cholesky_solve(hessian[:size, size:], factor)
        return Tests(
            terms,
            blocks,
            objective,
            couplings,
            regression,
            gradient[size:] - gradient[:size] @ regression,
            hessian[size:, size:] - hessian[size:, :size] @ regression,
            blocks.means(inflation.numpy()).clip(min=1),
        )

    def strengths(self) -> dict[tuple[int, ...], float]:
        """The z of each chosen set."""
        fit, blocks = self.fit, self.blocks
        measured = blocks.diagonal(fit.objective.covariance(fit.couplings, fit.inverse).numpy())
        z = blocks.z(fit.couplings.numpy(), blocks.diagonal(fit.inverse.numpy()), measured)
        return dict(zip(blocks.sets, z.tolist(), strict=True))

    def gains(self, tests: Tests) -> dict[tuple[int, ...], tuple[float, float]]:
        """The candidates that would pass in turn, each with its z and its `inflation`."""
        passed = _forward(tests, self.needed(tests.blocks))
        return {tests.blocks.sets[at]: (z, float(tests.inflation[at])) for at, z in passed.items()}

    def doubtful(self, tests: Tests) -> list[tuple[int, ...]]:
        """The chosen sets that these candidates, all together, could stand in for."""
        fit, blocks = self.fit, self.blocks
        gains = torch.linalg.solve(tests.hessian, tests.regression.T).T
        before, after = fit.couplings.numpy(), (fit.couplings + gains @ tests.gradient).numpy()
        widened = blocks.diagonal(fit.inverse.numpy())
        blocks.subtract(widened, -gains.T.numpy(), tests.regression.T.numpy())
        inflation = blocks.means((fit.errors**2 / fit.inverse.diagonal()).numpy())
        z = np.abs(blocks.z(after, widened)) * np.sign(blocks.means(before * after))
        weak = z / inflation**0.5 < self.needed(blocks, _STILL_THERE)
        return [blocks.sets[at] for at in np.flatnonzero(weak)]

    def _add(self, tests: Tests, added: list[int]) -> None:
        values = torch.linalg.solve(tests.hessian[added][:, added], -tests.gradient[added])
        shift = torch.cat([-tests.regression[:, added] @ values, values])
        start = torch.cat([self.fit.couplings, torch.zeros_like(values)])
        terms = [*self.fit.sets, *(tests.terms[at] for at in added)]
        self._refit(terms, start + shift / max(1.0, 2 * float(shift.abs().max())))

    def _refit(self, terms: Sets, start: Tensor) -> None:
        self.fit = self._solve(self.kind(terms, self.sample), start)
        self.blocks = self.sample.blocks_of(terms)

    def _backward(self) -> bool:
        """Drop the blocks that fail, the weakest first. False if none does."""
        fit, blocks = self.fit, self.blocks
        returned = np.array([sites in self._returned for sites in blocks.sets], bool)
        needed = np.where(returned, self.needed(blocks, _STILL_THERE), self.needed(blocks))
        # Each of a term's sites can add as much variance again, and correlated rows far more.
        independent = self.sample.row_blocks is None
        most = fit.objective.terms.orders.max(initial=1) if independent else np.inf
        rough = blocks.z(fit.couplings.numpy(), blocks.diagonal(fit.inverse.numpy()))
        if not len(weak := np.flatnonzero(rough**2 < 2 * most * needed**2)):
            return False
        terms, tried = torch.from_numpy(blocks.terms(weak)), blocks.some(weak)
        covariance = fit.objective.covariance(fit.couplings, fit.inverse[terms])
        # Where few samples bear on a coupling, their scatter alone would make it look certain.
        # That holds for a table's rare entries however it entered.
        floored = np.array([s not in self._passed for s in tried.sets]) | (tried.widths > 1)
        values, inverse = fit.couplings[terms].numpy(), fit.inverse[terms[:, None], terms].numpy()
        failed = _weakest(tried, values, inverse, covariance.numpy(), needed[weak], floored)
        if not len(dropped := terms[tried.terms(failed)]):
            return False
        pull = torch.linalg.solve(fit.inverse[dropped[:, None], dropped], fit.couplings[dropped])
        kept = np.setdiff1d(np.arange(len(fit.sets)), dropped.numpy())
        start = fit.couplings - fit.inverse[:, dropped] @ pull
        self._refit([fit.sets[at] for at in kept], start[kept])
        return True


def _forward(tests: Tests, needed: np.ndarray) -> dict[int, float]:
    """The z of the blocks that pass in turn, by a Cholesky factorisation with pivots."""
    blocks, hessian, gradient = tests.blocks, tests.hessian.numpy(), tests.gradient.numpy().copy()
    left, factor, done, added = (
        blocks.diagonal(hessian),
        np.empty_like(hessian),
        0,
        dict[int, float](),
    )
    while len(added) < len(blocks):
        z = blocks.z(-gradient, left) / tests.inflation**0.5
        gains = z**2 - needed**2
        gains[list(added)] = 0
        if gains[best := int(gains.argmax())] <= 0:
            break
        own, added[best] = blocks.span(best), float(z[best])
        rows = hessian[own] - factor[:done, own].T @ factor[:done]
        root = inverse_root(rows[:, own], PRIOR_WIDTH**-2)
        rows = factor[done : (done := done + len(rows))] = root.T @ rows
        gradient -= rows.T @ (root.T @ gradient[own])
        blocks.subtract(left, rows, rows)
        blocks.set_aside(left, best)
    return added


def _weakest(
    blocks: Blocks,
    values: np.ndarray,
    inverse: np.ndarray,
    covariance: np.ndarray,
    needed: np.ndarray,
    floored: np.ndarray,
) -> list[int]:
    """The blocks that fail in turn, as the others take over from each.

    The variance of a `floored` one is at least the inverse Hessian's. A drop changes both
    matrices by products of thin ones, which are applied to one block's rows at a time.
    """
    least, variances = blocks.diagonal(inverse), blocks.diagonal(covariance)
    shares, rows, shifts = (np.empty(inverse.shape) for _ in range(3))
    couplings, dropped, done = values.copy(), list[int](), 0
    while len(dropped) < len(blocks):
        strengths = np.abs(blocks.z(couplings, least, variances, floored)) / needed
        strengths[dropped] = 1
        if strengths[worst := int(strengths.argmin())] >= 1:
            break
        own, new = blocks.span(worst), slice(done, done + int(blocks.widths[worst]))
        rows[new] = inverse[own] - shares[:done, own].T @ rows[:done]
        shares[new] = np.linalg.inv(rows[new, own]) @ rows[new]
        row = covariance[own] - shares[:done, own].T @ shifts[:done]
        row -= shifts[:done, own].T @ shares[:done]
        shifts[new] = row - row[:, own] @ shares[new] / 2
        couplings -= shares[new].T @ couplings[own]
        blocks.subtract(variances, shares[new], shifts[new])
        blocks.subtract(variances, shifts[new], shares[new])
        blocks.subtract(least, shares[new], rows[new])
        for diagonal in (least, variances):
            blocks.set_aside(diagonal, worst)
        dropped.append(worst)
        done = new.stop
    return dropped
