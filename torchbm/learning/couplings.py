"""Fit the couplings of an `IsingModule` by Newton's method, with errors and pruning."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbm import checks
from torchbm.exact.likelihood import log_likelihood
from torchbm.learning.gradient import MAX_EXACT_SPINS
from torchbm.learning.objectives import (
    ExactLikelihood,
    Objective,
    PseudoLikelihood,
    SampledLikelihood,
    chosen_terms,
)
from torchbm.learning.quasi_newton import PRIOR_WIDTH
from torchbm.nn import IsingModule
from torchbm.results.history import History

METHODS = ("auto", "pseudo", "exact", "persistent")
MAX_TERMS = 20_000  # the curvature is a dense matrix
_EXACT_BY_DEFAULT = 16
_FALSE_ALARMS = 0.01  # the chance that "auto" keeps any false term
_SETTLED = 0.01  # the length of a last step, in standard errors
_UNDETERMINED = 0.5  # an error this large is the prior's doing
_NOISY_STEPS = 2


class _Stopped(Exception):
    pass


@torch.no_grad()
@checks.full_precision()
def fit_couplings(
    module: IsingModule,
    spins: Tensor,
    validation: Tensor | None,
    method: str,
    sparsity: float | str | None,
    updates: int | None,
    callback: Callable[[int], Any] | None,
    drawing: dict[str, Any],
) -> str:
    """Fit in place. Gives a reason to distrust the result, or nothing."""
    if checks.one_of(method, "method for an IsingModule", METHODS) == "auto":
        method = "exact" if module.n_spins <= _EXACT_BY_DEFAULT else "pseudo"
    if method == "exact" and module.n_spins > MAX_EXACT_SPINS:
        raise ValueError(
            f"the exact likelihood enumerates at most {MAX_EXACT_SPINS} spins, not "
            f"{module.n_spins}; use method='pseudo' or 'persistent'"
        )
    checks.whole_number(len(module.couplings), "the number of terms to fit", 1, MAX_TERMS)
    most = checks.whole_number(50 if updates is None else updates, "updates", 1)
    fit = _Fit(module, spins.cpu(), validation, most, callback)
    kind = ExactLikelihood if method == "exact" else PseudoLikelihood
    try:
        fit.solve(kind)
        if sparsity == "auto":
            significant = -float(
                torch.special.ndtri(torch.tensor(_FALSE_ALARMS / 2 / len(fit.kept)))
            )
            # False terms can share a true one's effect and hide it, so the weakest go first.
            for threshold in (significant / 3, significant / 1.5, *[significant] * 5):
                fit.keep(fit.couplings[fit.kept].abs() > threshold * fit.errors[fit.kept], kind)
        elif sparsity:
            fit.keep(_lasso(fit.curvature, fit.couplings, float(sparsity)) != 0, kind)
        if method == "persistent":  # from the pseudo-likelihood's answer, which is close
            fit.solve(lambda terms, rows: SampledLikelihood(terms, rows, drawing))
    except _Stopped:
        return ""
    module.errors.copy_(fit.errors)
    if not fit.settled:
        return f"the couplings still moved after {most} Newton steps. Use more updates or data."
    if vague := int((fit.errors[fit.kept] > _UNDETERMINED).sum()):
        return (
            f"the data hardly determines {vague} of the couplings; see errors. Use more samples, "
            "samples at a higher temperature, or fewer terms."
        )
    return ""


class _Fit:
    """`couplings` and `errors` [all terms]. A pruned term keeps the last error that it had."""

    def __init__(
        self,
        module: IsingModule,
        spins: Tensor,
        validation: Tensor | None,
        most: int,
        callback: Callable[[int], Any] | None,
    ) -> None:
        self.module, self.spins, self.most, self.callback = module, spins, most, callback
        self.kept = torch.arange(len(module.couplings))
        self.couplings = torch.zeros(len(self.kept), dtype=torch.float64)
        self.errors = torch.full_like(self.couplings, math.nan)
        self.settled, self._since = True, time.monotonic()
        self._rows = {"training": spins, "validation": validation}
        self._history = module.history = History()
        module.errors.fill_(math.nan)

    def keep(self, mask: Tensor, kind: Callable[..., Objective]) -> None:
        if not mask.all():
            self.couplings[self.kept[~mask]] = 0
            self.kept = self.kept[mask]
            self.solve(kind)

    def solve(self, kind: Callable[..., Objective]) -> None:
        if not len(self.kept):
            self._report()
            return
        terms = chosen_terms(self.module.candidates.structure, self.kept.numpy())
        objective, count = kind(terms, self.spins), len(self.spins)
        pull = 1 / (PRIOR_WIDTH**2 * count)

        def slope(values: Tensor) -> tuple[float, Tensor]:
            value, gradient = objective.slope(values)
            return value + pull * float(values @ values) / 2, gradient + pull * values

        values = self.couplings[self.kept]
        (value, gradient), self.settled = slope(values), False
        for number in range(1, self.most + 1):
            self.curvature = objective.curvature(values)
            # Rounding can leave terms that always agree with a curvature just below zero.
            self.curvature.diagonal().mul_(1 + 1e-6).add_(pull)
            factor = torch.linalg.cholesky(self.curvature)
            step = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
            length = count * float(step @ gradient) / len(step)  # squared, in errors
            if objective.is_noisy:
                self.settled = number >= _NOISY_STEPS and length < 4
                values = values - step / max(1.0, 2 * float(step.abs().max()))
                value, gradient = (value, gradient) if self.settled else slope(values)
            elif length < _SETTLED**2:
                values, self.settled = values - step, True
            else:
                for _ in range(20):
                    found = slope(values - step)
                    if found[0] <= value + 1e-7 * abs(value):
                        break
                    step = step / 2
                values, (value, gradient) = values - step, found
            self.couplings[self.kept] = values
            self._report()
            if self.settled:
                break
        variances = objective.variances(values, torch.cholesky_inverse(factor))
        self.errors[self.kept] = (variances / count).sqrt()

    def _report(self) -> None:
        module, history = self.module, self._history
        module.couplings.copy_(self.couplings)
        row = {"update": len(history.get("update", ())) + 1, "terms": len(self.kept)}
        scores = {
            name: log_likelihood(module, rows[:: -(-len(rows) // 2048)], "pseudo").mean
            for name, rows in self._rows.items()
            if rows is not None
        }
        history.add({**row, "seconds": time.monotonic() - self._since, **scores})
        if self.callback is not None and self.callback(row["update"]) is True:
            raise _Stopped


def _lasso(curvature: Tensor, best: Tensor, strength: float) -> Tensor:
    """The minimum of the quadratic about `best` plus an L1 penalty, by accelerated shrinking."""
    rate = 1 / float(curvature.abs().sum(1).max())
    values = ahead = best
    for step in range(2000):
        moved = ahead - rate * (curvature @ (ahead - best))
        new = moved - moved.clamp(-rate * strength, rate * strength)
        if float((new - ahead).abs().max()) < 1e-4 * rate * strength:
            break
        values, ahead = new, new + step / (step + 3) * (new - values)
    return new
