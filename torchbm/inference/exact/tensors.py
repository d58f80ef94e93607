"""Elimination by tensor operations on logs of weights: for any device, range and size."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchbm.base.progress import shown
from torchbm.inference.exact.plan import Plan, Step

_AT_ONCE = 2**20  # entries of a step; a larger one takes its site's states in turn


class Tables:
    """Every table of a `plan` as [*sizes, batch], from the given `logs` [entries, batch].

    Sites are summed over, or `maximised`. Unless they are `kept`, tables go once they are used.
    """

    def __init__(self, plan: Plan, logs: Tensor, kept: bool, maximised: bool = False) -> None:
        self.plan, self.logs, self.maximised = plan, logs, maximised
        self.tables: list[Any] = self._given(logs)
        for step in shown(plan.steps, "eliminating"):
            parts = (
                self._reduced(self._joint(self.tables, step, own)) for own in self._spans(step)
            )
            self.tables.append(functools.reduce(self._combined, parts).view(self._shape(step)))
            for table in () if kept else step.inputs:
                self.tables[table] = None
        self.log_z = sum((self.tables[root] for root in plan.roots), logs.new_zeros(logs.shape[1]))

    def _given(self, entries: Tensor) -> list[Any]:
        plan = self.plan
        return [
            entries[first : first + size].view(*(plan.states[site] for site in scope), -1)
            for first, size, scope in zip(plan.first, plan.sizes, plan.scopes, strict=False)
        ]

    def _shape(self, step: Step) -> list[int]:
        return [*(self.plan.states[site] for site in step.scope[step.sums :]), -1]

    def _spans(self, step: Step) -> Iterator[slice | None]:
        """Of the states of the site that is summed; None for a step that only multiplies."""
        if not step.sums:
            return iter([None])
        states, rest = self.plan.states[step.scope[0]], self.plan.size(step.scope[1:])
        size = max(1, _AT_ONCE // (rest * self.logs.shape[1]))
        return (slice(first, first + size) for first in range(0, states, size))

    def _spread(self, tables: list[Any], table: int, step: Step, span: slice | None) -> Tensor:
        """A view of a table with the axes of a step, and a first one for the `span`."""
        scope = self.plan.scopes[table]
        axes = sorted(range(len(scope)), key=lambda axis: self.plan.rank[scope[axis]])
        view = tables[table].permute(*axes, -1)
        view = view[tuple(slice(None) if site in scope else None for site in step.scope)]
        return view[None] if span is None else view[span]

    def _joint(self, tables: list[Any], step: Step, span: slice | None) -> Tensor:
        first, *others = (self._spread(tables, table, step, span) for table in step.inputs)
        total = first + others[0] if others else first.clone()
        for other in others[1:]:
            fits = torch.broadcast_shapes(total.shape, other.shape) == total.shape
            total = total.add_(other) if fits else total + other
        return total.contiguous()

    def _reduced(self, joint: Tensor) -> Tensor:
        if len(joint) <= 2:
            return functools.reduce(self._combined, joint.unbind())
        return joint.amax(0) if self.maximised else joint.logsumexp(0)

    def _combined(self, first: Tensor, second: Tensor) -> Tensor:
        return (torch.maximum if self.maximised else torch.logaddexp)(first, second)

    def _conditional(self, table: int, step: Step, span: slice | None) -> Tensor:
        """The probability of the summed site's states, given the other sites of the step."""
        joint = self._joint(self.tables, step, span)
        return joint.sub_(self.tables[table]).nan_to_num_(-math.inf, neginf=-math.inf).exp_()

    def means(self, direction: Tensor | None = None) -> Tensor:
        """The given entries' probabilities, or how fast those change along a `direction`.

        That is each entry's covariance with the sum of the direction over the entries of a state.
        The tables are used up.
        """
        plan, steps = self.plan, list(enumerate(self.plan.steps, self.plan.n_given))
        below: list[Any] = [] if direction is None else self._given(direction.contiguous())
        for table, step in steps if below else ():
            parts = (
                (self._conditional(table, step, own) * self._joint(below, step, own)).sum(0)
                for own in self._spans(step)
            )
            below.append(sum(parts))
        # The probabilities, and with a direction also the covariances.
        results = [torch.zeros_like(self.logs) for _ in range(1 + bool(below))]
        sums: list[list[Any]] = [self._given(own) + [None] * len(steps) for own in results]
        for root in plan.roots:
            for own, start in zip(sums, (1, 0), strict=False):
                own[root] = (own[root] if root < plan.n_given else self.log_z.clone()).fill_(start)
        for table, step in shown(steps[::-1], "marginals"):
            for source in step.inputs:
                for own in sums if source >= plan.n_given else ():
                    own[source] = torch.zeros_like(self.tables[source])
            for span in self._spans(step):
                probs = self._conditional(table, step, span)
                shares = [probs * sums[0][table] if below else probs.mul_(sums[0][table])]
                if below:
                    excess = self._joint(below, step, span) - below[table]
                    shares.append(probs * sums[1][table] + shares[0] * excess)
                for own, share in zip(sums, shares, strict=True):
                    for source in step.inputs:
                        view = self._spread(own, source, step, span)
                        view += _summed_to(share, view.shape)
            for own in (self.tables, *sums):
                own[table] = None
        return results[-1]

    def states(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Codes [count, batch, sites]: drawn, or without a `generator` the most likely."""
        plan, like = self.plan, self.logs
        rows = torch.arange(like.shape[1], device=like.device)
        codes: list[Any] = [None] * plan.graph.n_sites
        for step in (step for step in reversed(plan.steps) if step.sums):
            site = step.scope[0]
            codes[site] = torch.arange(plan.states[site], device=like.device)[:, None, None]
            logs = like.new_zeros(plan.states[site], count, len(rows))
            for table in step.inputs:
                logs += self.tables[table][(*(codes[own] for own in plan.scopes[table]), rows)]
            if generator is not None:  # Gumbel's maximum
                noise = torch.empty(logs.shape, dtype=logs.dtype, device="cpu")
                logs -= noise.exponential_(generator=generator).clamp_(min=1e-30).log_().to(logs)
            codes[site] = logs.movedim(0, -1).argmax(-1)
        return torch.stack(codes, dim=-1)


def _summed_to(tensor: Tensor, shape: torch.Size) -> Tensor:
    """`sum_to_size`. Adding halves, outermost first, is far quicker where axes are many."""
    for axis, size in enumerate(shape):
        if size == 1 < tensor.shape[axis]:
            if tensor.numel() < 2**12:
                break
            halves = tensor.shape[axis] == 2
            tensor = torch.add(*tensor.split(1, axis)) if halves else tensor.sum(axis, keepdim=True)
    return tensor.sum_to_size(shape)
