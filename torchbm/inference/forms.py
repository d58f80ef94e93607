"""A batch of models as tensors with gradients: in terms, in tables, or in dense layers.

Every tensor's last axis is the batch, or has the length 1 if all models share it.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.inference.graph import FactorGraph, graph_of
from torchbm.models.hamiltonian import Hamiltonian, products
from torchbm.models.tables import table_places
from torchbm.sites.base import Sites, on
from torchbm.sites.spins import Spins, all_states

MAX_TABLE_ORDER = 20
_MOST_TRACED = 2**20  # a DBM's deep states times its hidden units


@dataclass(frozen=True, eq=False)
class Form(ABC):
    """Log weights of the states of `sites`, which depend on the `tensors`."""

    sites: Sites
    tensors: tuple[Tensor, ...]

    @property
    def like(self) -> Tensor:
        return self.tensors[0]

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, tensors=tuple(map(change, self.tensors)))

    def select(self, rows: Tensor) -> Self:
        return self.mapped(lambda tensor: of_rows(tensor, rows))

    @property
    @abstractmethod
    def width(self) -> float:
        """How many numbers the log weight of one state takes; infinite if it is out of reach."""

    @abstractmethod
    def log_weight(self, spins: Tensor) -> Tensor:
        """[states, batch], of `spins` [states, batch or 1, n_spins]."""

    def tables(self) -> TableForm | None:
        """The same models in tables, if those are small."""
        return None


def of_rows(tensor: Tensor, rows: Tensor) -> Tensor:
    return tensor if tensor.shape[-1] == 1 else tensor[..., rows.to(tensor.device)]


def joined(parts: Sequence[Tensor]) -> Tensor:
    """[entries, batch], from parts of which some are shared by the batch."""
    size = max((part.shape[1] for part in parts), key=lambda rows: rows != 1)
    return torch.cat([part.expand(-1, size) for part in parts])


@dataclass(frozen=True, eq=False)
class TableForm(Form):
    """The log weight of each of the `graph`'s entries [entries, batch]. -inf forbids one."""

    graph: FactorGraph

    @property
    def width(self) -> float:
        return 4 * sum(group.sites.size for group in self.graph.groups) + self.sites.n_spins

    def log_weight(self, spins: Tensor) -> Tensor:
        index, logs = self.graph.entries(self.sites.decode(spins)), self.like
        rows = torch.arange(logs.shape[1], device=logs.device)
        return logs[index, rows[:, None]].sum(-1)

    def tables(self) -> TableForm:
        return self

    def joined(self, other: TableForm) -> TableForm:
        """The sum of both log weights."""
        groups = [group.sites for group in (*self.graph.groups, *other.graph.groups)]
        logs = joined([self.like, other.like.to(self.like)])
        return TableForm(self.sites, (logs,), graph_of(self.graph.states, groups))


@dataclass(frozen=True, eq=False)
class TermForm(Form):
    """Couplings [terms, batch] of the products of spins `groups`, each [terms, order].

    The terms of order 0 are constants.
    """

    groups: tuple[np.ndarray, ...]

    @property
    def width(self) -> float:
        return sum(group.size for group in self.groups) + self.sites.n_spins

    def _by_group(self) -> list[tuple[np.ndarray, Tensor]]:
        couplings = self.like.split([len(group) for group in self.groups])
        return [pair for pair in zip(self.groups, couplings, strict=True) if len(pair[0])]

    def log_weight(self, spins: Tensor) -> Tensor:
        columns, total = spins.flatten(0, 1).T.contiguous(), self.like.new_zeros(spins.shape[:2])
        for group, couplings in self._by_group():
            if group.shape[1]:
                values = products(columns, on(group, columns)).to(couplings)
                values = values.view(len(group), *spins.shape[:2])
                total = total + torch.einsum("tsb,tb->sb", values, couplings)
            else:
                total = total + couplings.sum(0)
        return total.expand(-1, torch.broadcast_shapes(total.shape[1:], self.like.shape[1:])[0])

    def tables(self) -> TableForm | None:
        if max((group.shape[1] for group in self.groups), default=0) > MAX_TABLE_ORDER:
            return None
        if sum(len(group) << group.shape[1] for group in self.groups) > checks.MAX_BYTES / 64:
            return None
        groups, parts = [], [self.like[:0]]
        for group, couplings in self._by_group():
            if isinstance(self.sites, Spins) or not group.shape[1]:
                groups.append(group)
                parts.append(
                    (couplings[:, None] * _signs(group.shape[1]).to(couplings)).flatten(0, 1)
                )
                continue
            for sets, shape, own, places in table_places(group, self.sites):
                tables = couplings.new_zeros(len(sets) * math.prod(shape), couplings.shape[1])
                tables = tables.index_add(0, on(places, tables), couplings[on(own, tables)])
                tables = tables.view(len(sets), *shape, -1)
                for axis in range(1, 1 + len(shape)):  # one spin is up, and the others down
                    tables = 2 * tables - tables.sum(axis, keepdim=True)
                groups.append(sets)
                parts.append(tables.flatten(0, -2))
        return TableForm(self.sites, (torch.cat(parts),), graph_of(self.sites.states, groups))

    def hamiltonian(self, row: int) -> Hamiltonian:
        """One model of the batch, at beta = 1 and with no gradient."""
        pairs = self.select(torch.tensor([row]))._by_group()  # noqa: SLF001
        groups = [(group, couplings[:, 0].detach().cpu().double()) for group, couplings in pairs]
        return Hamiltonian.from_arrays(groups, one_hot=self.sites)


@functools.cache
def _signs(order: int) -> Tensor:
    """The product of so many spins in each entry of their table, as [entries, 1]."""
    with torch.device("cpu"), torch.inference_mode(False):
        return (-all_states(order)).prod(1, keepdim=True, dtype=torch.int8)


@dataclass(frozen=True, eq=False)
class LayerForm(Form):
    """One dense machine, with the tensors of its `state_dict`, which have no batch axis.

    They are `weight`, `visible_bias`, `hidden_bias`, `offset`, `deep_weight` and `deep_bias`.
    An RBM has no deep units.
    """

    def select(self, rows: Tensor) -> Self:
        return self

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.sites.n_spins, len(self.tensors[2]), len(self.tensors[5])

    @property
    def width(self) -> float:
        visible, hidden, deep = self.sizes
        traced = hidden * 2.0 ** min(deep, 99)
        return math.inf if deep and traced > _MOST_TRACED else visible * (1 + hidden / 100) + traced

    def log_weight(self, spins: Tensor) -> Tensor:
        weight, visible_bias, hidden_bias, offset, deep_weight, deep_bias = self.tensors
        if math.isinf(self.width):
            raise ValueError(
                f"this needs the DBM's free energy, and its {len(deep_bias)} deep units are too "
                "many to sum over; use log_prob, or fewer deep units"
            )
        visible = spins.flatten(0, 1).to(weight)
        field = torch.addmm(hidden_bias, visible, weight)
        if len(deep_bias):
            deep = all_states(len(deep_bias)).to(weight)
            traced = _Traced.apply(field[:, None] + deep @ deep_weight.T) + deep @ deep_bias
            traced = traced.logsumexp(1)
        else:
            traced = _Traced.apply(field)
        return (traced + visible @ visible_bias - offset).view(spins.shape[:2])


class _Traced(torch.autograd.Function):
    """The sum of log 2cosh over the last axis. Its gradient is one tanh, not several steps."""

    generate_vmap_rule = True

    @staticmethod
    def forward(field: Tensor) -> Tensor:  # type: ignore[override]
        size = field.abs()
        return size.sum(-1) + size.mul_(-2).clamp_(min=-80).exp_().log1p_().sum(-1)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        context.save_for_backward(*inputs)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return gradient[..., None] * context.saved_tensors[0].tanh()


traced = _Traced.apply


@dataclass(frozen=True, eq=False)
class Batch:
    """So many models in one `form`, with any `fields` on their spins and any `evidence`.

    `fields` are [n_spins, batch]. `evidence` [sites, batch] has codes, or -1 at an unknown site.
    """

    form: Form
    size: int = 1
    fields: Tensor | None = None
    evidence: Tensor | None = None

    @property
    def sites(self) -> Sites:
        return self.form.sites

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.form.tensors + (() if self.fields is None else (self.fields,))

    @property
    def needs_gradient(self) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.tensors)

    @property
    def known(self) -> Tensor:
        """[sites, batch or 1]."""
        if self.evidence is None:
            return self.form.like.new_zeros(self.sites.n_sites, 1, dtype=torch.bool)
        return self.evidence >= 0

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Batch:
        fields = None if self.fields is None else change(self.fields)
        return replace(self, form=self.form.mapped(change), fields=fields)

    def select(self, rows: Tensor) -> Batch:
        parts = (
            None if own is None else of_rows(own, rows) for own in (self.fields, self.evidence)
        )
        return Batch(self.form.select(rows), len(rows), *parts)

    def log_weight(self, spins: Tensor) -> Tensor:
        """[states, batch], of `spins` [states, batch or 1, n_spins] whatever the evidence."""
        total = self.form.log_weight(spins)
        if self.fields is not None:
            total = total + torch.einsum("sbi,ib->sb", spins.to(self.fields), self.fields)
        return total.expand(-1, self.size)

    def site_logs(self) -> Tensor:
        """What fields and evidence add to the log weight: [sites, widest, batch or 1]."""
        sites, like = self.sites, self.form.like
        fields = like.new_zeros(1, sites.n_spins) if self.fields is None else self.fields.T
        logs = sites.state_logs(fields).permute(1, 2, 0)
        if self.evidence is None:
            return logs
        codes = torch.arange(sites.widest, device=like.device)[:, None]
        return logs.where(
            (self.evidence[:, None] < 0) | (self.evidence[:, None] == codes), -math.inf
        )

    def with_evidence(self, marginals: Tensor) -> Tensor:
        """`marginals` [batch, sites, widest], with certainty at the sites that are known."""
        if self.evidence is None:
            return marginals
        codes = self.evidence.T[..., None]
        certain = codes == torch.arange(self.sites.widest, device=codes.device)
        return marginals.where(codes < 0, certain.to(marginals))
