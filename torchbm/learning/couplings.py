"""Fit the couplings of an `IsingModule`, with errors and pruning."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.data.columns import Names, listed
from torchbm.data.observations import Observations
from torchbm.inference.likelihood import log_likelihood
from torchbm.learning.discovery.newton import UNDETERMINED, Fit, newton, with_prior
from torchbm.learning.discovery.objectives import ExactLikelihood, PseudoLikelihood, Sample, Sets
from torchbm.learning.discovery.refinement import Refinement
from torchbm.learning.discovery.selection import POOL, Selection, thresholds
from torchbm.learning.discovery.table_objectives import (
    TableLikelihood,
    TablePseudoLikelihood,
    TableSample,
)
from torchbm.learning.discovery.table_search import TableSelection
from torchbm.learning.gradient import MAX_EXACT_SPINS
from torchbm.nn import IsingModule
from torchbm.nn.history import History

METHODS = ("auto", "pseudo", "exact", "persistent")
MAX_TERMS = 20_000  # the Hessian is a dense matrix
EXACT_BY_DEFAULT = 16  # spins
_FALSE_ALARMS = 0.01  # the chance that "auto" keeps any false term
_ROUNDS = 30
_MOST_ENUMERATED = 2**24  # states of q-state sites, times terms
_NO_TERM = "no term stands out from chance. Use more samples, or no sparsity."


class _Stopped(Exception):
    pass


@torch.no_grad()
@checks.full_precision()
def fit_couplings(
    module: IsingModule,
    data: Observations,
    validation: Observations | None,
    method: str,
    sparsity: float | str | None,
    updates: int | None,
    callback: Callable[[int], Any] | None,
    drawing: dict[str, Any],
) -> str:
    """Fit in place. Gives a reason to distrust the result, or nothing."""
    checks.one_of(method, "method for an IsingModule", METHODS)
    most = checks.whole_number(50 if updates is None else updates, "updates", 1)
    if module.one_hot:
        rows = {"training": data, "validation": validation}
        return _fit_tables(module, rows, method, sparsity, most, callback, drawing)
    if method == "auto":
        method = "exact" if module.n_spins <= EXACT_BY_DEFAULT else "pseudo"
    if method == "exact" and module.n_spins > MAX_EXACT_SPINS:
        raise ValueError(
            f"the exact likelihood enumerates at most {MAX_EXACT_SPINS} spins, not "
            f"{module.n_spins}; use method='pseudo' or 'persistent'"
        )
    checks.whole_number(len(module.couplings), "the number of terms to fit", 1, MAX_TERMS)
    sample, sets = Sample(data), [sites for sites in module.candidates.terms() if sites]
    kind = ExactLikelihood if method == "exact" else PseudoLikelihood
    follow = _StepCallback(module, sets, {"training": data, "validation": validation}, callback)
    solve, problem = partial(newton, most=most, report=follow), ""
    with suppress(_Stopped):
        if sparsity == "auto":
            needed = thresholds(Counter(map(len, sets)), _FALSE_ALARMS, sample)
            selection = Selection(sample, kind, needed, solve)
            fit, problem = _select(selection, sets, follow)
        else:
            fit = solve(kind(sets, sample), torch.zeros(len(sets), dtype=torch.float64))
        if sparsity and sparsity != "auto":
            follow.write(module.errors, sets, fit.errors)
            hessian = with_prior(fit.objective.hessian(fit.couplings)) / data.n_samples
            kept = _lasso(hessian, fit.couplings, float(sparsity)).nonzero()[:, 0]
            fit = solve(kind([sets[at] for at in kept], sample), fit.couplings[kept])
        fit, unfinished = _finished(fit, method, most, follow, drawing)
        module.couplings.zero_()
        follow.write(module.couplings, fit.sets, fit.couplings)
        follow.write(module.errors, fit.sets, fit.errors)
        return unfinished or problem or undetermined(fit)
    return ""


def _fit_tables(
    module: IsingModule,
    data: dict[str, Any],
    method: str,
    sparsity: float | str | None,
    most: int,
    callback: Callable[[int], Any] | None,
    drawing: dict[str, Any],
) -> str:
    """The same for q-state sites. Sets are selected by the pseudo-likelihood."""
    if sparsity and sparsity != "auto":
        raise ValueError("tables are kept or dropped by a test, not a penalty; use sparsity='auto'")
    sample, sets = TableSample(data["training"]), list(module.tables())
    terms = sample.terms_of(sets)
    checks.whole_number(len(terms), "the number of free entries to fit", 1, MAX_TERMS)
    if method == "auto":
        method = "exact" if can_enumerate(sample, terms) else "pseudo"
    elif method == "exact" and not can_enumerate(sample, terms):
        raise ValueError(f"{module.one_hot} are too many to enumerate; use method='persistent'")
    follow = _StepCallback(module, [], data, callback, sample)
    solve, problem = partial(newton, most=most, report=follow), ""
    start = torch.zeros(len(terms), dtype=torch.float64)
    with suppress(_Stopped):
        if sparsity:
            selection = TableSelection(sample, Counter(map(len, sets)), _FALSE_ALARMS, solve)
            size = max(1, 2 * POOL * len(sets) // len(terms))
            for _ in range(_ROUNDS):
                if not sum(
                    selection.step(sets[at : at + size]) for at in range(0, len(sets), size)
                ):
                    break
            terms, start = selection.fit.sets, selection.fit.couplings
            problem = "" if terms else _NO_TERM
        kind = TableLikelihood if method == "exact" else TablePseudoLikelihood
        fit, unfinished = _finished(
            solve(kind(terms, sample), start), method, most, follow, drawing
        )
        module.set_tables(sample.tables(fit.sets, fit.couplings), sample.error_tables(fit))
        return unfinished or problem or undetermined(fit)
    return ""


def can_enumerate(sample: TableSample, terms: Sets) -> bool:
    width = len(terms) + sample.one_hot.n_spins
    return sample.one_hot.states.prod(dtype=float) * width <= _MOST_ENUMERATED


def _finished(
    fit: Fit, method: str, most: int, follow: _StepCallback, drawing: dict[str, Any]
) -> tuple[Fit, str]:
    if not fit.settled:
        return fit, f"the couplings still moved after {most} Newton steps. Use more updates."
    if method != "persistent":
        return fit, ""
    polish = Refinement(fit, report=follow, **drawing)  # the pseudo-likelihood's answer is close
    problem = polish.run(max(most, 2))
    return polish.fit, problem


def undetermined(fit: Fit) -> str:
    if vague := int((fit.errors > UNDETERMINED).sum()):
        return (
            f"the data hardly determines {vague} of the couplings; see errors. Some states are "
            "rare or never occur. Use more samples, or samples at a higher temperature."
        )
    return ""


def too_few(doubtful: Sets, labels: Names) -> str:
    named = [tuple(labels[site] for site in sites) for sites in doubtful]
    return (
        f"the samples are too few to tell {len(doubtful)} of the terms from others much like "
        f"them, so they may be false: {listed(named)}. Use more samples."
    )


def _select(selection: Selection, sets: Sets, follow: _StepCallback) -> tuple[Fit, str]:
    """Lower orders come first. A pruned term gets the error that it would have if put back."""
    orders = sorted(selection.needed)
    for highest in orders:
        for _ in range(_ROUNDS if highest == orders[-1] else 1):
            own = [sites for sites in sets if len(sites) <= highest]
            parts = [own[first : first + 2 * POOL] for first in range(0, len(own), 2 * POOL)]
            if not sum(map(selection.step, parts)):
                break
    doubtful = {}
    for part in parts:
        tests = selection.tests(part)
        follow.write(follow.module.errors, tests.sets, tests.errors)
        doubtful.update(dict.fromkeys(selection.doubtful(tests)))
    follow(selection.fit.sets, selection.fit.couplings)
    if not selection.fit.sets:
        return selection.fit, _NO_TERM
    return selection.fit, too_few(list(doubtful), follow.module.labels) if doubtful else ""


class _StepCallback:
    """After each step: sets the module's couplings, adds to its history, and calls back."""

    def __init__(
        self,
        module: IsingModule,
        sets: Sets,
        data: dict[str, Observations | None],
        callback: Callable[[int], Any] | None,
        tables: TableSample | None = None,
    ) -> None:
        self._tables = tables
        self.module, self._callback, self._since = module, callback, time.monotonic()
        self._place = {sites: at for at, sites in enumerate(sets)}
        self._rows = {name: rows.thinned(2048) for name, rows in data.items() if rows is not None}
        self._history = module.history = History()
        module.errors.fill_(math.nan)

    def write(self, target: Tensor, sets: Sets, values: Tensor) -> None:
        target[[self._place[sites] for sites in sets]] = values.to(target)

    def __call__(self, sets: Sets, couplings: Tensor) -> None:
        if self._tables:
            self.module.set_tables(self._tables.tables(sets, couplings), {})
        else:
            self.write(self.module.couplings.zero_(), sets, couplings)
        row = {"update": len(self._history.get("update", ())) + 1, "terms": len(sets)}
        scores = {
            name: log_likelihood(self.module, rows, "pseudo").mean
            for name, rows in self._rows.items()
        }
        self._history.add({**row, "seconds": time.monotonic() - self._since, **scores})
        if self._callback is not None and self._callback(row["update"]) is True:
            raise _Stopped


def _lasso(hessian: Tensor, best: Tensor, strength: float) -> Tensor:
    """The minimum of the quadratic about `best` plus an L1 penalty, by accelerated shrinking."""
    rate = 1 / float(hessian.abs().sum(1).max())
    values = ahead = best
    for step in range(2000):
        moved = ahead - rate * (hessian @ (ahead - best))
        new = moved - moved.clamp(-rate * strength, rate * strength)
        if float((new - ahead).abs().max()) < 1e-4 * rate * strength:
            break
        values, ahead = new, new + step / (step + 3) * (new - values)
    return new
