"""Exact answers for a small treewidth, by eliminating one site after another."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchbm.base import checks
from torchbm.inference.exact import lanes
from torchbm.inference.exact.plan import Plan, plan_of
from torchbm.inference.exact.tensors import Tables
from torchbm.inference.forms import Batch, TableForm, joined
from torchbm.inference.graph import Restriction, restricted
from torchbm.inference.solver import Solver, weighted_logs

MAX_BYTES = 6.5 * 2**30  # of one model's tables
_AT_ONCE = 2**25  # entries of the models that tensor operations take together
_LANE_COST, _TENSOR_COST, _STEP_COST = 0.4, 8.0, 1e5  # modelled nanoseconds


class Elimination(Solver):
    """Sites that are known in the whole batch leave the graph. Other evidence forbids states."""

    name = "elimination"

    def __init__(self, batch: Batch, restriction: Restriction | None, plan: Plan) -> None:
        super().__init__(batch)
        self._restriction, self.plan = restriction, plan
        self._log_z: Tensor | None = None
        self._means: Tensor | None = None

    @classmethod
    def of(cls, batch: Batch, tables: TableForm, attempts: int = 30) -> Elimination | None:
        """None if the treewidth is too large. `tables` are the batch's."""
        known = batch.known.all(1).cpu().numpy()
        restriction = restricted(tables.graph, known.tobytes()) if known.any() else None
        plan = plan_of(restriction.graph if restriction else tables.graph, attempts)
        return None if plan is None else cls(batch, restriction, plan)

    def cost(self, value_only: bool) -> float:
        """Modelled nanoseconds; infinite if the tables do not fit."""
        plan, size = self.plan, self.batch.size
        if 8 * (4 * max(plan.sizes) + (not value_only) * sum(plan.sizes)) > MAX_BYTES:
            return math.inf
        if self._fits_lanes:
            return _LANE_COST * plan.work * max(size, 16)
        return _TENSOR_COST * plan.work * size / (1 + 2 * value_only) + _STEP_COST * len(plan.steps)

    @property
    def _fits_lanes(self) -> bool:
        on_cpu = self.batch.form.like.device.type == "cpu"
        return (
            on_cpu and sum(self.plan.sizes) * (1 if self.batch.size > 3 else 8) < lanes.MOST_ENTRIES
        )

    def _logs(self, batch: Batch) -> Tensor:
        """The plan's given entries [entries, batch]."""
        tables, sites = batch.form.tables(), batch.site_logs()
        assert tables is not None
        logs = tables.like
        if self._restriction is not None and batch.evidence is not None:
            known = batch.known.all(1, keepdim=True)
            codes = batch.evidence * known
            logs = logs.take_along_dim(self._restriction.entries(codes.T), 0)
            # A known site's only state is its first.
            only = sites.take_along_dim(codes[:, None], 1)
            first = torch.nn.functional.pad(only, (0, 0, 0, sites.shape[1] - 1), value=-math.inf)
            sites = sites.where(~known[..., None], first)[:, : self.plan.graph.widest]
        return joined([sites.flatten(0, 1), logs]).expand(-1, batch.size)

    def solve(
        self, logs: Tensor, means: bool, direction: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """log Z, and `Tables.means`. Each model goes the quickest way that has the range for it."""
        log_z = logs.new_zeros(logs.shape[1], dtype=_widest(logs))
        results, rows = logs.new_empty(len(logs) * means, len(log_z)), torch.arange(len(log_z))
        kinds = dict.fromkeys([logs.dtype, torch.float64]) if self._fits_lanes else ()
        for kind in kinds:
            whole = len(rows) == len(log_z)
            given, along = (x if whole or x is None else x[:, rows] for x in (logs, direction))
            values, found, safe = lanes.solve(self.plan, given.to(kind), means, along)  # type: ignore[union-attr]
            if whole and safe.all():
                return values, found.to(logs)
            log_z[rows], results[:, rows], rows = values, found.to(logs), rows[~safe]
            if not len(rows):
                return log_z, results
        if direction is not None:
            fix = "take no gradient of the marginals of so wide a graph"
            checks.within_memory(24 * sum(self.plan.sizes), "the tables", fix)
        for own in self._parts(rows.to(logs.device)):
            tables = Tables(self.plan, logs[:, own].to(log_z), means)
            log_z[own] = tables.log_z
            if means:
                along = None if direction is None else direction[:, own].to(log_z)
                results[:, own] = tables.means(along).to(logs)
        return log_z, results

    def _parts(self, rows: Tensor) -> tuple[Tensor, ...]:
        return rows.split(max(1, _AT_ONCE // sum(self.plan.sizes)))

    def answers(self, logs: Tensor, means: bool) -> tuple[Tensor, Any]:
        """log Z, and if asked for the entries' probabilities. Both are kept."""
        if self._log_z is None or (means and self._means is None):
            self._log_z, found = self.solve(logs.detach(), means)
            self._means = found if means else None
        return self._log_z, self._means

    def log_z(self, live: Batch) -> Tensor:
        logs = self._logs(live)
        return _LogZ.apply(logs, self, logs.requires_grad)

    def marginals(self, live: Batch) -> Tensor:
        graph = self.plan.graph
        means = _Means.apply(self._logs(live), self)[: graph.n_sites * graph.widest]
        found = means.T.unflatten(1, (graph.n_sites, graph.widest))
        return live.with_evidence(
            torch.nn.functional.pad(found, (0, live.sites.widest - graph.widest))
        )

    def expected(self, live: Batch, other: Batch) -> Tensor | None:
        ours, theirs = live.form.tables(), other.form.tables()
        if ours is None or theirs is None:
            return None
        if ours.graph is not theirs.graph:  # then each gets the other's tables, filled with zeros
            both = ours.joined(theirs.mapped(torch.zeros_like))
            live = replace(live, form=both)
            other = replace(other, form=ours.mapped(torch.zeros_like).joined(theirs))
            solver = Elimination.of(live.mapped(Tensor.detach), both)
            return solver.expected(live, other) if solver and solver.cost(False) < 1e11 else None
        means = _Means.apply(self._logs(live), self)
        return weighted_logs(means, self._logs(replace(other, evidence=live.evidence))).sum(0)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        logs = self._logs(self.batch)
        logs, rows = logs.to(_widest(logs)), torch.arange(logs.shape[1], device=logs.device)
        parts = (Tables(self.plan, logs[:, own], True, not generator) for own in self._parts(rows))
        codes = torch.cat([tables.states(count, generator) for tables in parts], dim=1)
        evidence = self.batch.evidence
        return codes if evidence is None else codes.where(evidence.T < 0, evidence.T)

    def mode(self) -> Tensor:
        return self.sample(1, None)[0]


def _widest(like: Tensor) -> torch.dtype:
    return torch.float32 if like.device.type == "mps" else torch.float64


class _LogZ(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, logs: Tensor, solver: Elimination, means: bool) -> Tensor:
        context.save_for_backward(logs)
        context.solver = solver
        return solver.answers(logs, means)[0].to(logs, copy=True)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:  # type: ignore[override]
        return _Means.apply(context.saved_tensors[0], context.solver) * gradient, None, None


class _Means(torch.autograd.Function):
    """The gradient of log Z. Its own Jacobian is symmetric, so a derivative is its backward."""

    @staticmethod
    def forward(context: Any, logs: Tensor, solver: Elimination) -> Tensor:
        context.save_for_backward(logs)
        context.solver = solver
        return solver.answers(logs, True)[1].clone()

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> Any:  # type: ignore[override]
        return context.solver.solve(context.saved_tensors[0].detach(), True, gradient)[1], None
