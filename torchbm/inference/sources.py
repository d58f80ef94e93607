"""What a `Boltzmann` is made from: a model, or tensors that a network has computed."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbm.base import checks
from torchbm.inference.forms import Batch, Form, LayerForm, TableForm, TermForm, joined
from torchbm.inference.graph import graph_of
from torchbm.inference.model_forms import form_of
from torchbm.models.disorder import Disorder
from torchbm.models.hamiltonian import checked_sites, without_squares
from torchbm.models.tables import keyed_tables, sites_for_tables
from torchbm.nn import Machine
from torchbm.samplers.core.kinds import subject_of
from torchbm.sites.base import MAX_SPINS, Sites, on
from torchbm.sites.spins import Spins


@dataclass(eq=False)
class Source:
    """Builds a batch anew for each question, so that each has its own graph of gradients.

    `form` takes the batch's shape, and a tensor with the type and device to compute in. `inputs`
    are the user's tensors, by the names that messages give them, each with its own last axes.
    """

    sites: Sites
    form: Callable[[torch.Size, Tensor], Form]
    inputs: dict[str, tuple[Tensor, int]]
    fields: Any = None
    module: nn.Module | None = None
    forbids: bool = False  # whether an entry is forbidden
    model: Any = None  # that it was made from, if any

    def __post_init__(self) -> None:
        if self.fields is not None:
            self.fields = _real(self.fields, "fields")
            if self.fields.shape[-1:] != (self.sites.n_spins,):
                raise ValueError(
                    f"fields must have shape [..., {self.sites.n_spins}], one for each spin, not "
                    f"{list(self.fields.shape)}"
                )
            self.inputs["fields"] = self.fields, 1
        if not self.sites.n_sites:
            raise ValueError("this model has no sites; give it terms, or n_spins")
        shapes = {name: t.shape[: t.ndim - own] for name, (t, own) in self.inputs.items()}
        self.shape = broadcast(shapes)
        self._require_finite()

    @property
    def _deciding(self) -> list[Tensor]:
        """The tensors that set the type and device. Plain numbers, lists and arrays do not."""
        own = [tensor for tensor, _ in self.inputs.values() if not hasattr(tensor, "_was_plain")]
        return [*own, *([next(self.module.parameters())] if self.module else [])]

    @property
    def dtype(self) -> torch.dtype:
        kinds = [tensor.dtype for tensor in self._deciding if tensor.is_floating_point()]
        return functools.reduce(torch.promote_types, kinds) if kinds else torch.float64

    @property
    def device(self) -> torch.device:
        devices = (tensor.device for tensor in self._deciding if tensor.device.type != "cpu")
        return next(devices, torch.device("cpu"))

    def batch(self, shape: torch.Size) -> Batch:
        if not shape.numel():
            raise ValueError(f"the batch, of shape {list(shape)}, is empty; give it a model")
        dtype = torch.promote_types(self.dtype, torch.float32)
        like = torch.zeros((), dtype=dtype, device=self.device)
        fields = None if self.fields is None else flattened(self.fields.to(like), 1, shape)
        return Batch(self.form(shape, like).mapped(lambda t: t.to(like)), shape.numel(), fields)

    def _require_finite(self) -> None:
        """A sum shows any NaN or infinity at a fraction of the cost of looking for one."""
        named = dict(self.module.named_parameters()) if self.module else {}
        tensors = {name: own for name, (own, _) in self.inputs.items() if "table" not in name}
        for name, tensor in {**tensors, **named}.items():
            if not math.isfinite(tensor.detach().sum()) and not tensor.isfinite().all():
                raise ValueError(f"{name} must be finite, but there are NaN or infinite values")

    def check(self, batch: Batch) -> None:
        """Raise an error if the numbers have become NaN or infinite since they were given."""
        for tensor in batch.tensors:
            if not float(tensor.sum()) < math.inf and not bool((tensor < math.inf).all()):
                raise ValueError("the model has NaN or infinite numbers; did its training diverge?")

    def for_estimates(self, batch: Batch) -> Batch:
        """A dense machine in float32, which is twice as quick and rounds far below the errors."""
        return batch.mapped(Tensor.float) if isinstance(batch.form, LayerForm) else batch

    def owner(self, batch: Batch) -> Any:
        """What the chains of a training loop are kept with: the module, or else the graph."""
        return self.module or getattr(batch.form.tables(), "graph", None)


def broadcast(shapes: Mapping[str, Sequence[int]]) -> torch.Size:
    try:
        return torch.Size(np.broadcast_shapes(*map(tuple, shapes.values())))
    except ValueError:
        listed = ", ".join(f"{list(own)} of {name}" for name, own in shapes.items() if len(own))
        raise ValueError(f"these leading shapes do not broadcast: {listed}") from None


def flattened(tensor: Tensor, own_axes: int, shape: torch.Size) -> Tensor:
    """[own entries, batch], from [..., *own]. The last length is 1 if the batch shares it."""
    leading, size = (
        tensor.shape[: tensor.ndim - own_axes],
        tensor.shape[tensor.ndim - own_axes :].numel(),
    )
    flat = tensor.reshape(*leading, size)
    if leading.numel() == 1:
        return flat.reshape(size, 1)
    return flat.expand(*shape, size).reshape(shape.numel(), size).T


def _real(values: Any, name: str) -> Tensor:
    if isinstance(values, list | tuple) and any(isinstance(own, Tensor) for own in values):
        values = torch.stack([torch.as_tensor(own) for own in values])  # with their gradients
    tensor = checks.as_tensor(values)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real")
    if not isinstance(values, Tensor):
        tensor._was_plain = True  # type: ignore[attr-defined]  # noqa: SLF001
    return tensor


def of_model(model: Any, beta: Any, fields: Any) -> Source:
    module = model if isinstance(model, nn.Module) else None
    if isinstance(model, Machine):
        subject_of(model, beta)
        return Source(model.encoding, lambda *_: form_of(model), {}, fields, model, model=model)
    subject_of(model, 1.0)
    betas = _real(1.0 if beta is None else beta, "beta")
    if bool((betas < 0).any()):
        raise ValueError(f"beta is 1/T and cannot be negative, but is {float(betas.min())}")
    inputs = {"beta": (betas, 0)}
    if isinstance(model, Disorder):
        inputs["the samples of disorder"] = _real(np.arange(model.n_samples), "samples"), 0

    def form(shape: torch.Size, like: Tensor) -> Form:
        scales = flattened(betas.to(like), 0, shape)
        if not isinstance(model, Disorder):
            return form_of(model, scales)
        rows = flattened(inputs["the samples of disorder"][0], 0, shape)[0]
        return form_of(model).select(rows).mapped(lambda tensor: tensor.to(like) * scales)

    return Source(
        model.encoding, form, inputs, fields, module, bool(getattr(model, "forbidden", ())), model
    )


def of_arrays(groups: Iterable[tuple[Any, Any]], n_spins: int | None, fields: Any) -> Source:
    inputs, parts = {}, []
    for number, (given, couplings) in enumerate(groups):
        sites, values = checked_sites(given), _real(couplings, "couplings")
        if values.ndim and values.shape[-1] not in (1, len(sites)):
            raise ValueError(
                f"sites of shape {list(sites.shape)} need couplings [..., {len(sites)}], not "
                f"{list(values.shape)}"
            )
        inputs[f"the couplings of group {number}"] = values, min(1, values.ndim)
        parts.append((sites, values, list(without_squares(np.sort(sites, axis=1)))))
    needed = max([0, *(int(sites.max()) + 1 for sites, _, _ in parts if sites.size)])
    if n_spins is None:
        n_spins = max(needed, 0 if fields is None else _real(fields, "fields").shape[-1])
    if checks.whole_number(n_spins, "n_spins", 0, MAX_SPINS) < needed:
        raise ValueError(f"site {needed - 1} is out of range for n_spins={n_spins}")
    encoding = Spins(n_spins)

    def form(shape: torch.Size, like: Tensor) -> Form:
        terms, tensors = [np.zeros((0, 1), np.int64)], [like.new_zeros(0, 1)]
        for sites, values, by_order in parts:
            flat = flattened(values.to(like), min(1, values.ndim), shape).expand(len(sites), -1)
            terms += [own for own, _ in by_order]
            tensors += [flat if len(by_order) == 1 else flat[on(at, like)] for _, at in by_order]
        return TermForm(encoding, (joined(tensors),), tuple(terms))

    return Source(encoding, form, inputs, fields)


def of_tables(tables: Any, states: Any, labels: Sequence[Hashable] | None, fields: Any) -> Source:
    pairs = [*(tables.items() if isinstance(tables, Mapping) else tables)]
    encoding = sites_for_tables(pairs, states, labels)
    inputs, forbids = dict[str, tuple[Tensor, int]](), False
    by_shape: dict[tuple[int, ...], list[tuple[list[int], Tensor]]] = defaultdict(list)
    for key, sites, given in keyed_tables(pairs, encoding):
        table, shape = _real(given, "a table"), tuple(encoding.states[sites].tolist())
        if table.shape[table.ndim - len(shape) :] != shape:
            raise ValueError(
                f"the table on {key} must have shape [..., {str(list(shape))[1:]} for the states "
                f"of those sites, not {list(table.shape)}"
            )
        if not math.isfinite(table.detach().sum()):
            if not bool((table > -math.inf).all()):
                raise ValueError(f"the table on {key} has NaN or -inf; only +inf is an energy too")
            forbids = True
        inputs[f"the table on {key}, number {len(inputs)}"] = table, len(shape)
        by_shape[shape].append((sites, table))
    groups = [
        np.array([sites for sites, _ in own], np.int64).reshape(len(own), len(shape))
        for shape, own in by_shape.items()
    ]
    graph = graph_of(encoding.states, groups)

    def form(shape: torch.Size, like: Tensor) -> Form:
        own = [(table, len(sites)) for alike in by_shape.values() for sites, table in alike]
        parts = [flattened(table.to(like), order, shape) for table, order in own]
        return TableForm(encoding, (-joined([like.new_zeros(0, 1), *parts]),), graph)

    return Source(encoding, form, inputs, fields, forbids=forbids)
