"""From any model to its `Form`, with gradients to its parameters."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.inference.effective import cells, has_small_degree
from torchbm.inference.forms import Form, LayerForm, TableForm, TermForm, joined
from torchbm.inference.graph import graph_of
from torchbm.mapping.walsh import walsh_transform
from torchbm.models.disorder import Disorder
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.tables import distinct_rows
from torchbm.nn import DBM, IsingModule, Machine
from torchbm.sites.base import on
from torchbm.sites.spins import all_states

SMALL_DEGREE = 12  # up to which a sparse machine's units are summed into terms
_CONSTANT = np.zeros((1, 0), np.int64)


def form_of(model: Any, beta: Tensor | float = 1.0) -> Form:
    """`beta` is a number, or [batch] with the type and device that the form is to have."""
    if isinstance(model, Machine):
        sparse = model.edges is not None and has_small_degree(model, SMALL_DEGREE)
        return _cell_terms(model) if sparse else _layers(model)
    if isinstance(model, Disorder):
        terms, couplings = model.hamiltonian, model.couplings.T
    elif isinstance(model, IsingModule):
        terms, couplings = model.candidates, model.couplings[:, None]
    else:
        terms, couplings = model, model.couplings[:, None]
    couplings = couplings.to(beta) if isinstance(beta, Tensor) else couplings
    couplings = joined([couplings, couplings.new_full((1, 1), terms.constant)]) * beta
    groups = (*(group.sites.numpy() for group in terms.groups.values()), _CONSTANT)
    return with_forbidden(TermForm(model.encoding, (couplings,), groups), terms)


def with_forbidden(form: TermForm, model: Hamiltonian) -> Form:
    if not model.forbidden:
        return form
    if (tables := form.tables()) is None:
        raise ValueError("a model with forbidden entries must have small tables; split its terms")
    masks = torch.from_numpy(np.concatenate([mask.ravel() for _, mask in model.forbidden]))
    logs = torch.where(masks, -math.inf, 0.0)[:, None]
    graph = graph_of(form.sites.states, [sites for sites, _ in model.forbidden])
    return tables.joined(TableForm(form.sites, (logs,), graph))


def _layers(machine: Machine) -> LayerForm:
    tensors = machine.dense_weight(), machine.visible_bias, machine.hidden_bias, machine.offset
    if isinstance(machine, DBM):
        return LayerForm(
            machine.encoding, (*tensors, machine.dense_deep_weight(), machine.deep_bias)
        )
    none = machine.offset.new_zeros(machine.n_hidden, 0), machine.offset.new_zeros(0)
    return LayerForm(machine.encoding, (*tensors, *none))


def _cell_terms(machine: Machine) -> TermForm:
    """Each hidden unit, or chain of deep spins, summed in every state of the spins that it sees.

    All cells go through their states together, so one call of `log_trace` serves them.
    """
    cell, keys, degrees = cells(machine)
    site, unit = machine.connections()
    first, like = degrees.cumsum(0) - degrees, machine.weight
    position = torch.searchsorted(keys, cell[unit] * machine.n_visible + site) - first[cell[unit]]
    inputs = all_states(max(degrees.tolist(), default=0))[:, position].to(like) * like
    field = machine.hidden_bias.expand(len(inputs), -1).index_add(1, unit.to(like.device), inputs)
    heads = machine.chain_heads() if isinstance(machine, DBM) else []
    owners = torch.cat([own.to(like.device) for own in (cell, *heads)])
    rows = torch.cat(machine.log_trace(field))
    tables = rows.new_zeros(len(degrees), len(field)).index_add(0, owners, rows)
    by_order: dict[int, list[tuple[np.ndarray, Tensor]]] = defaultdict(list)
    by_order[0].append((_CONSTANT, -machine.offset[None]))
    by_order[1].append((np.arange(machine.n_visible)[:, None], machine.visible_bias))
    for degree in degrees.unique().tolist():
        own = (degrees == degree).nonzero()[:, 0]
        spins = (keys[first[own, None] + torch.arange(degree)] % machine.n_visible).numpy()
        couplings = walsh_transform(tables[own.to(like.device), : 2**degree]) / 2**degree
        members = all_states(degree).numpy() < 0
        for order in range(degree + 1):
            masks = np.flatnonzero(members.sum(1) == order)
            subsets = spins[:, np.nonzero(members[masks])[1]].reshape(len(own) * len(masks), order)
            by_order[order].append((subsets, couplings[:, on(masks, like)].flatten()))
    groups, parts = [], []
    for pairs in by_order.values():
        terms, which = distinct_rows(np.concatenate([spins for spins, _ in pairs]))
        values = torch.cat([couplings for _, couplings in pairs])
        groups.append(terms)
        parts.append(values.new_zeros(len(terms)).index_add(0, on(which, like), values))
    return TermForm(machine.encoding, (torch.cat(parts)[:, None],), tuple(groups))
