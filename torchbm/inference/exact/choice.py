"""The one place that picks an exact method, by its cost."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbm.inference.exact.elimination import Elimination
from torchbm.inference.exact.enumeration import Enumeration, state_counts
from torchbm.inference.exact.hidden_sum import HiddenSum
from torchbm.inference.forms import Batch, TableForm
from torchbm.inference.solver import Parts, Solver

# Modelled nanoseconds that an exact answer may take: in a step of training, by default, and when
# nothing else will do.
QUICK, AFFORDABLE, PATIENT = 1e9, 8e10, 2e12
PAST_EXACT = (
    "exact answers are limited to 26 unknown spins, a dense machine's 26 hidden units, or a "
    "treewidth of about 27, and this model is past all three"
)
_NOT_WORTH_A_PLAN = 3e5
_WORTH_A_PROOF = 3e8
_PLANNING_COST = 1e5  # for each site


def cheapest(batch: Batch, budget: float, value_only: bool = False) -> Solver | None:
    """The solver that is modelled to be quickest, or None if it would pass the `budget`.

    With `value_only`, it will be asked for log Z alone, which takes less time and memory.
    """
    options: list[tuple[float, Callable[[], Solver]]] = [
        (Enumeration.cost(batch), lambda: _enumerated(batch)),
        (HiddenSum.cost(batch, value_only), lambda: HiddenSum(batch)),
    ]
    if options[0][0] < _WORTH_A_PROOF and not value_only:
        del options[1]  # enumeration also proves the mode, and gives the entropy
    least = min(cost for cost, _ in options)
    if least > _NOT_WORTH_A_PLAN and (tables := batch.form.tables()) is not None:
        whole = Elimination.of(batch, tables)
        if whole and (cost := whole.cost(value_only)) <= min(least, budget):
            return whole
        if (parts := _by_mask(batch, tables, min(least, budget), value_only)) is not None:
            return parts
    cost, make = min(options, key=lambda option: option[0])
    return make() if cost <= budget and math.isfinite(cost) else None


def _rows_by(keys: Tensor) -> list[Tensor]:
    """The rows that share each of `keys` [batch, ...]."""
    which = keys.cpu().unique(dim=0, return_inverse=True)[1]
    return list(which.argsort(stable=True).split(which.bincount().tolist()))


def _enumerated(batch: Batch) -> Solver:
    """Models with about equally many states go together."""
    if len(groups := _rows_by(state_counts(batch).ceil())) == 1:
        return Enumeration(batch)
    return Parts(batch, [(rows, Enumeration(batch.select(rows))) for rows in groups])


def _by_mask(batch: Batch, tables: TableForm, budget: float, value_only: bool) -> Solver | None:
    """A plan for each set of known sites, since evidence may cut a wide graph into thin ones."""
    groups = _rows_by(batch.known.T.to(torch.uint8))
    cost, parts = _PLANNING_COST * len(groups) * batch.sites.n_sites, list[tuple[Tensor, Solver]]()
    for rows in groups if len(groups) > 1 and cost <= budget else ():
        solver = Elimination.of(batch.select(rows), tables, attempts=0)
        if solver is None or (cost := cost + solver.cost(value_only)) > budget:
            return None
        parts.append((rows, solver))
    return Parts(batch, parts) if parts else None
