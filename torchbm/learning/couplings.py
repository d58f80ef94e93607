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
from torchbm.base.formatting import listed
from torchbm.data.observations import Observations
from torchbm.inference.likelihood import log_likelihood
from torchbm.inference.partition import rough_log_partition
from torchbm.learning.discovery.copies import copies_of_a_row, repeated_rows
from torchbm.learning.discovery.newton import UNDETERMINED, Fit, newton, with_prior
from torchbm.learning.discovery.objectives import Sample, Sets
from torchbm.learning.discovery.refinement import Refinement
from torchbm.learning.discovery.selection import POOL, Selection
from torchbm.learning.discovery.table_objectives import sample_of
from torchbm.learning.gradient import MAX_EXACT_SPINS
from torchbm.models.tables import site_sets
from torchbm.nn import IsingModule
from torchbm.nn.history import History
from torchbm.sites.names import Names
from torchbm.sites.owner import require_plain_spins

METHODS = ("auto", "pseudo", "exact", "persistent")
MAX_TERMS = 20_000  # the Hessian is a dense matrix
_FALSE_ALARMS = 0.01  # the chance that "auto" keeps any false term
_ROUNDS = 30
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
    if sparsity and sparsity != "auto":
        require_plain_spins(
            module, "an L1 penalty", "tables are kept or dropped by sparsity='auto'"
        )
    sample, structure = sample_of(data), site_sets(module.candidates.structure, module.encoding)
    sets = [tuple(own) for _, sites in structure.by_order() for own in sites.tolist()]
    n_terms = sum(
        int((module.encoding.states[s] - 1).prod(1).sum()) for _, s in structure.by_order()
    )
    checks.whole_number(n_terms, "the number of terms to fit", 1, MAX_TERMS)
    if method == "auto":
        method = "exact" if sample.can_enumerate(n_terms) else "pseudo"
    elif method == "exact" and not sample.can_enumerate(n_terms, patient=True):
        raise ValueError(
            f"the exact likelihood enumerates at most {MAX_EXACT_SPINS} spins, or fewer states of "
            f"large tables, not {module.encoding}; use method='pseudo' or 'persistent'"
        )
    kind, terms = sample.objective_type(method == "exact"), sample.terms_of(sets)
    follow = _StepCallback(module, sample, {"training": data, "validation": validation}, callback)
    solve, problem, pruned = partial(newton, most=most, report=follow), "", dict[Any, float]()
    with suppress(_Stopped):
        if sparsity == "auto":
            selection = Selection(sample, kind, Counter(map(len, sets)), _FALSE_ALARMS, solve)
            problem, pruned = _select(selection, sets, 2 * POOL * len(sets) // n_terms, follow)
            fit = selection.fit
        else:
            fit = solve(kind(terms, sample), torch.zeros(n_terms, dtype=torch.float64))
        if sparsity and sparsity != "auto":
            pruned = dict(zip(terms, fit.errors.tolist(), strict=True))
            hessian = with_prior(fit.objective.hessian(fit.couplings)) / data.n_samples
            kept = _lasso(hessian, fit.couplings, float(sparsity)).nonzero()[:, 0]
            fit = solve(kind([terms[at] for at in kept], sample), fit.couplings[kept])
        fit, unfinished = _finished(fit, method, most, follow, drawing)
        sample.assign_fit(module, fit, pruned)
        if sparsity == "auto" and not problem and sample.row_blocks is None:
            problem = _duplicates(module, data)
        return unfinished or problem or undetermined(fit)
    return ""


def _duplicates(module: IsingModule, data: Observations) -> str:
    copies = copies_of_a_row(data, lambda s: -module(s).cpu() - rough_log_partition(module).mean)
    return "".join(repeated_rows(copies, "the errors are too small, and some terms may be false"))


def _finished(
    fit: Fit, method: str, most: int, follow: _StepCallback, drawing: dict[str, Any]
) -> tuple[Fit, str]:
    if not fit.settled:
        return fit, f"the couplings still moved after {most} Newton steps. Use more updates."
    if method != "persistent":
        return fit, ""
    refinement = Refinement(
        fit, report=follow, **drawing
    )  # the pseudo-likelihood's answer is close
    problem = refinement.run(max(most, 2))
    return refinement.fit, problem


def undetermined(fit: Fit) -> str:
    if vague := int((fit.errors > UNDETERMINED).sum()):
        return (
            f"the data hardly determines {vague} of the couplings; see errors. Some states are "
            "rare or never occur. Use more samples, or merge or drop the rarest states."
        )
    return ""


def too_few(doubtful: Sets, labels: Names) -> str:
    named = [tuple(labels[site] for site in sites) for sites in doubtful]
    return (
        f"the samples are too few to tell {len(doubtful)} of the terms from others much like "
        f"them, so they may be false: {listed(named)}. Use more samples."
    )


def _select(
    selection: Selection, sets: Sets, size: int, follow: _StepCallback
) -> tuple[str, dict[Any, float]]:
    """Any problem, and the error that each pruned term would have if it were put back.

    Lower orders come first, and `size` sets are tried at a time.
    """
    orders, size = sorted(set(map(len, sets))), max(1, size)
    for highest in orders:
        for _ in range(_ROUNDS if highest == orders[-1] else 1):
            own = [sites for sites in sets if len(sites) <= highest]
            parts = [own[first : first + size] for first in range(0, len(own), size)]
            if not sum(map(selection.step, parts)):
                break
    doubtful, pruned = {}, dict[Any, float]()
    for tests in map(selection.tests, parts):
        pruned.update(zip(tests.terms, tests.errors.tolist(), strict=True))
        doubtful.update(dict.fromkeys(selection.doubtful(tests)))
    follow(selection.fit.sets, selection.fit.couplings)
    if not selection.sets:
        return _NO_TERM, pruned
    return too_few(list(doubtful), follow.module.labels) if doubtful else "", pruned


class _StepCallback:
    """After each step: sets the module's couplings, adds to its history, and calls back."""

    def __init__(
        self,
        module: IsingModule,
        sample: Sample,
        data: dict[str, Observations | None],
        callback: Callable[[int], Any] | None,
    ) -> None:
        self._sample = sample
        self.module, self._callback, self._since = module, callback, time.monotonic()
        self._rows = {name: rows.thinned(2048) for name, rows in data.items() if rows is not None}
        self._history = module.history = History()
        module.errors.fill_(math.nan)

    def __call__(self, sets: Sets, couplings: Tensor) -> None:
        self._sample.assign(self.module, sets, couplings)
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
