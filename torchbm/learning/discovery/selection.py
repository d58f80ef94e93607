"""Stepwise selection of the terms that the data supports, with a bound on false ones.

A term enters by its score test and leaves by its Wald test, one at a time and given all the
others, so that terms which are nearly alike do not hide each other.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.learning.discovery.newton import PRIOR_WIDTH, Fit, newton, with_prior
from torchbm.learning.discovery.objectives import Objective, Sample, Sets

FALSE_ALARMS = 0.05  # the chance of any false term, by default
POOL = 1500  # candidates that are tested together
_LENIENCE = 1.2  # standard errors: terms that show only together must be let in to be tried
_STILL_THERE = 2.0  # standard errors, for a term that has passed the strict test before


class Tests(NamedTuple):
    """Score tests of candidate terms, given the fitted ones."""

    sets: Sets
    objective: Objective  # of the fitted terms and then the candidates
    couplings: Tensor  # [fitted + candidates], with zeros for the latter
    regression: Tensor  # [fitted, candidates]: how the fitted couplings give way to each
    gradient: Tensor  # [candidates]
    hessian: Tensor  # [candidates, candidates], once the fitted couplings have given way
    inflation: Tensor  # [candidates]: about how much the gradient's variance exceeds that

    @property
    def errors(self) -> Tensor:
        """The standard error that each candidate would have, if it were added alone."""
        return (self.inflation / self.hessian.diagonal()).sqrt()

    @property
    def z(self) -> Tensor:
        return -self.gradient / self.hessian.diagonal() / self.errors

    def exact_z(self, chosen: list[int]) -> Tensor:
        """The z of a few candidates, with the variance measured along their own directions."""
        size = len(self.regression)
        own, weights = (
            size + torch.tensor(chosen, dtype=torch.int64),
            self.regression.T[chosen].float(),
        )
        variances = self.objective.variances(
            self.couplings, lambda scores: scores[own] - weights @ scores[:size], weights.numel()
        )
        return -self.gradient[chosen] / variances.maximum(self.hessian.diagonal()[chosen]).sqrt()


def thresholds(
    counts: Mapping[int, float], false_alarms: float, sample: Sample
) -> dict[int, float]:
    """For each order, the |z| that chance reaches among `counts` of its sets, by Bonferroni.

    Half of the chance of `false_alarms` is left for terms that stand in for others.
    """
    from scipy.special import stdtrit

    freedom = 1e6 if sample.blocks is None else sample.blocks.n_blocks - 1
    tail = false_alarms / 4 / max(1, len(counts))
    return {order: -float(stdtrit(freedom, tail / count)) for order, count in counts.items()}


class Selection:
    """`fit` holds the terms chosen so far. Each `step` tries more candidates.

    `kind` is the objective, `needed` the |z| that each order must reach, and `solve` is `newton`.
    """

    def __init__(
        self,
        sample: Sample,
        kind: Callable[[Sets, Sample], Objective],
        needed: Mapping[int, float],
        solve: Callable[[Objective, Tensor], Fit] = newton,
    ) -> None:
        self.sample, self.kind, self.needed, self._solve = sample, kind, needed, solve
        self.fit = newton(kind([], sample), torch.zeros(0, dtype=torch.float64))
        self._seen: set[frozenset[tuple[int, ...]]] = {frozenset()}
        # Wald's test fails for a coupling so strong that some states hardly occur. Such a term
        # is known by leaving, and then passing the score test.
        self._passed: set[tuple[int, ...]] = set()  # those that entered by the strict test
        self._left: set[tuple[int, ...]] = set()
        self._returned: set[tuple[int, ...]] = set()

    @property
    def sets(self) -> Sets:
        """The sets of sites that are chosen."""
        return self.fit.sets

    def step(self, candidates: Sets) -> int:
        """Add the best of `candidates` and drop what is then needless. Gives how many changed."""
        before = set(self.fit.sets)
        tests = self.tests(candidates)
        passes = (tests.z.abs() > self._needed(tests.sets)).nonzero()[:, 0].tolist()
        back = [at for at in passes if tests.sets[at] in self._left - self._returned]
        if back:
            sure = tests.exact_z(back).abs() > self._needed([tests.sets[at] for at in back])
            back = [at for at, passed in zip(back, sure.tolist(), strict=True) if passed]
            self._returned.update(tests.sets[at] for at in back)
        entering = _forward(tests, self._needed(tests.sets) - _LENIENCE)
        for at, z in entering.items():
            if abs(z) > self.needed[len(tests.sets[at])]:
                self._passed.add(tests.sets[at])
        if added := list(entering):
            self._add(tests, added)
        while self._backward():
            pass
        after = frozenset(self.fit.sets)
        left = {tests.sets[at] for at in set(added) & set(passes)} - after - self._left
        self._left |= left
        self._passed &= after
        changed = 0 if after in self._seen else len(before ^ after)
        self._seen.add(after)
        return changed + len(left)

    def tests(self, candidates: Sets) -> Tests:
        fit = self.fit
        known, size = set(fit.sets), len(fit.sets)
        sets = [sites for sites in dict.fromkeys(candidates) if sites not in known]
        objective = self.kind([*fit.sets, *sets], self.sample)
        couplings = torch.cat([fit.couplings, fit.couplings.new_zeros(len(sets))])
        gradient = objective.value_and_grad(couplings).gradient + couplings / PRIOR_WIDTH**2
        hessian = with_prior(objective.hessian(couplings))
        inflation = objective.variances(couplings)[size:] / hessian.diagonal()[size:]
        # The fit's own inverse is from a step earlier, which the difference below would magnify.
        factor = torch.linalg.cholesky(hessian[:size, :size])
        regression = torch.cholesky_solve(hessian[:size, size:], factor)
        return Tests(
            sets,
            objective,
            couplings,
            regression,
            gradient[size:] - gradient[:size] @ regression,
            hessian[size:, size:] - hessian[size:, :size] @ regression,
            inflation.clamp_(min=1),
        )

    def strengths(self) -> dict[tuple[int, ...], float]:
        """Each fitted coupling in units of its error."""
        return dict(
            zip(self.fit.sets, (self.fit.couplings / self.fit.errors).tolist(), strict=True)
        )

    def gains(self, tests: Tests) -> dict[tuple[int, ...], tuple[float, float]]:
        """The candidates that would pass in turn, each with its z and its `inflation`."""
        passed = _forward(tests, self._needed(tests.sets))
        return {tests.sets[at]: (z, float(tests.inflation[at])) for at, z in passed.items()}

    def doubtful(self, tests: Tests) -> list[tuple[int, ...]]:
        """The fitted terms that these candidates, all together, could stand in for."""
        fit = self.fit
        gains = torch.linalg.solve(tests.hessian, tests.regression.T).T
        couplings = fit.couplings + gains @ tests.gradient
        growth = 1 + (gains * tests.regression).sum(1) / fit.inverse.diagonal()
        z = couplings * fit.couplings.sign() / (fit.errors * growth.sqrt())
        return [fit.sets[at] for at in (z < _STILL_THERE).nonzero()[:, 0].tolist()]

    def _needed(self, sets: Sets) -> Tensor:
        return torch.tensor([self.needed[len(sites)] for sites in sets], dtype=torch.float64)

    def _add(self, tests: Tests, added: list[int]) -> None:
        values = torch.linalg.solve(tests.hessian[added][:, added], -tests.gradient[added])
        shift = torch.cat([-tests.regression[:, added] @ values, values])
        start = torch.cat([self.fit.couplings, torch.zeros_like(values)])
        sets = [*self.fit.sets, *(tests.sets[at] for at in added)]
        self._refit(sets, start + shift / max(1.0, 2 * float(shift.abs().max())))

    def _refit(self, sets: Sets, start: Tensor) -> None:
        self.fit = self._solve(self.kind(sets, self.sample), start)

    def _backward(self) -> bool:
        """Drop the terms that fail, the weakest first. False if none does."""
        fit = self.fit
        returned = torch.tensor([sites in self._returned for sites in fit.sets], dtype=torch.bool)
        needed = torch.where(returned, _STILL_THERE, self._needed(fit.sets))
        # Each of a term's spins can add as much variance again, and correlated rows far more.
        most = fit.objective.terms.orders.max(initial=1) if self.sample.blocks is None else np.inf
        rough = fit.couplings.square() / fit.inverse.diagonal()
        weak = (rough < 2 * most * needed**2).nonzero()[:, 0]
        if not len(weak):
            return False
        covariance = fit.objective.covariance(fit.couplings, fit.inverse[weak])
        inverse = fit.inverse[weak[:, None], weak]
        # Where few samples bear on a coupling, their scatter alone would make it look certain.
        untried = np.array([fit.sets[at] not in self._passed for at in weak.tolist()])
        dropped = weak[_weakest(fit.couplings[weak], inverse, covariance, needed[weak], untried)]
        if not len(dropped):
            return False
        pull = torch.linalg.solve(fit.inverse[dropped[:, None], dropped], fit.couplings[dropped])
        kept = np.setdiff1d(np.arange(len(fit.sets)), dropped.numpy())
        start = fit.couplings - fit.inverse[:, dropped] @ pull
        self._refit([fit.sets[at] for at in kept], start[kept])
        return True


def _forward(tests: Tests, needed: Tensor) -> dict[int, float]:
    """The z of the candidates that pass in turn, by a Cholesky factorisation with pivots."""
    gradient, hessian = tests.gradient.numpy().copy(), tests.hessian.numpy()
    left, inflation, bar = hessian.diagonal().copy(), tests.inflation.numpy(), needed.numpy() ** 2
    factor, added = np.empty_like(hessian), dict[int, float]()
    while len(added) < len(left):
        gains = gradient**2 / (inflation * np.maximum(left, PRIOR_WIDTH**-2)) - bar
        gains[list(added)] = 0
        if gains[best := int(gains.argmax())] <= 0:
            break
        done = factor[: len(added)]
        row = factor[len(added)] = (hessian[best] - done[:, best] @ done) / left[best] ** 0.5
        added[best] = float(-gradient[best] / (row[best] * inflation[best] ** 0.5))
        gradient -= row * (gradient[best] / row[best])
        left -= row**2
    return added


def _weakest(
    values: Tensor, inverse: Tensor, covariance: Tensor, needed: Tensor, floored: np.ndarray
) -> list[int]:
    """The terms that fail in turn, as the others take over from each.

    The variance of a `floored` one is at least the inverse Hessian's. A drop changes both
    matrices by products of vectors, which are applied to one row at a time.
    """
    couplings, variances = values.numpy().copy(), covariance.diagonal().numpy().copy()
    least = inverse.diagonal().numpy().copy()
    shares, rows, shifts = (np.empty(inverse.shape) for _ in range(3))
    bar, dropped = needed.numpy() ** 2, list[int]()
    while (done := len(dropped)) < len(couplings):
        strengths = couplings**2 / (bar * np.maximum(variances, floored * least).clip(min=1e-30))
        strengths[dropped] = 1
        if strengths[worst := int(strengths.argmin())] >= 1:
            break
        rows[done] = inverse[worst].numpy() - shares[:done, worst] @ rows[:done]
        shares[done] = rows[done] / rows[done, worst]
        row = covariance[worst].numpy() - shares[:done, worst] @ shifts[:done]
        row -= shifts[:done, worst] @ shares[:done]
        shifts[done] = row - shares[done] * row[worst] / 2
        couplings -= shares[done] * couplings[worst]
        variances -= 2 * shares[done] * shifts[done]
        least -= shares[done] * rows[done]
        dropped.append(worst)
    return dropped
