"""Newton's method for the couplings of a fixed list of terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchbm.learning.discovery.objectives import Objective, Sets, ValueAndGrad

PRIOR_WIDTH = 2.0  # keeps couplings and weights finite when some states never occur in the data
UNDETERMINED = 0.5  # an error this large is the prior's doing
_SETTLED = 0.05  # the length of a last step, in standard errors
_NEAR = 0.02  # a change in couplings that leaves the Hessian nearly as it is
Report = Callable[[Sets, Tensor], None]


@dataclass(eq=False)
class Fit:
    """The best `couplings` [terms] under a prior of these `widths`; the Hessian's `inverse`."""

    objective: Objective
    couplings: Tensor
    inverse: Tensor
    settled: bool
    widths: Tensor | float = PRIOR_WIDTH
    noise: Tensor | None = None  # [terms, some]: independent parts of the error of sampling

    @property
    def sets(self) -> Sets:
        return self.objective.sets

    @cached_property
    def errors(self) -> Tensor:
        """Standard errors [terms] by the sandwich formula, which allows for correlated scores."""
        return self._errors(self.inverse, self.inverse.diagonal(), self.noise)

    def errors_of(self, maps: list[tuple[slice, Tensor]]) -> Tensor:
        """The same of linear functions: of each matrix times its slice of the couplings."""
        directions = torch.cat([matrix @ self.inverse[own] for own, matrix in maps])
        least = torch.cat(
            [(matrix @ self.inverse[own, own] * matrix).sum(1) for own, matrix in maps]
        )
        if (noise := self.noise) is not None:
            noise = torch.cat([matrix @ noise[own] for own, matrix in maps])
        return self._errors(directions, least, noise)

    def _errors(self, directions: Tensor, least: Tensor, noise: Tensor | None) -> Tensor:
        single = directions.float()
        variances = self.objective.variances(self.couplings, single.matmul, single.numel())
        # Where few samples bear on a coupling, their scatter shows nothing of its error.
        variances = torch.maximum(variances, least)
        return (variances if noise is None else variances + noise.square().sum(1)).sqrt()


def with_prior(hessian: Tensor, widths: Tensor | float = PRIOR_WIDTH) -> Tensor:
    """Add a Gaussian prior's Hessian in place, and a little more against rounding."""
    hessian.diagonal().mul_(1 + 1e-5).add_(widths**-2)
    return hessian


def newton(
    objective: Objective,
    couplings: Tensor,
    most: int = 50,
    report: Report | None = None,
    widths: Tensor | float = PRIOR_WIDTH,
) -> Fit:
    """At `most` so many steps from `couplings`, under a Gaussian prior of these `widths`."""

    def value_and_grad(values: Tensor) -> ValueAndGrad:
        value, gradient = objective.value_and_grad(values)
        pull = values / widths**2
        return ValueAndGrad(value + float(pull @ values) / 2, gradient + pull)

    (value, gradient), settled, measured_at = value_and_grad(couplings), False, None
    for _ in range(most):
        if measured_at is None or bool(((couplings - measured_at).abs() > _NEAR).any()):
            factor = torch.linalg.cholesky(with_prior(objective.hessian(couplings), widths))
            measured_at = couplings
        step = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
        # Past a billion samples, rounding is larger than a twentieth of an error.
        enough = max(_SETTLED**2 * len(step), 1e-9 * abs(value))
        if settled := float(step @ gradient) <= enough:
            couplings = couplings - step
        else:
            step /= max(1.0, float(step.abs().max()))
            for _ in range(20):
                found = value_and_grad(couplings - step)
                if found.value <= value + 1e-7 * abs(value):
                    break
                step = step / 2
            couplings, (value, gradient) = couplings - step, found
        if report is not None:
            report(objective.sets, couplings)
        if settled:
            break
    return Fit(objective, couplings, torch.cholesky_inverse(factor), settled, widths)
