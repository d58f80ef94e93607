"""Samples of spins, and checks on the data that users bring."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from torchbm.base import checks
from torchbm.data.categories import (
    ADVICE,
    States,
    from_columns,
    from_numbers,
    from_sequences,
    has_categories,
    has_sequences,
)
from torchbm.data.columns import Names, column_order, label_names, listed, odd_column
from torchbm.data.observations import Observations, weighted
from torchbm.nn.rbm import UNITS
from torchbm.sites.one_hot import OneHot


class Samples(Dataset):
    """Rows of `spins` [samples, n_spins], drawn `thinning` sweeps apart, where tau was `tau`."""

    one_hot: OneHot | None = None  # if the model's sites had q states

    def __init__(
        self, spins: Tensor, tau: float = math.nan, thinning: int = 1, converged: bool = False
    ) -> None:
        self.spins, self.tau, self.thinning, self.converged = spins, tau, thinning, converged

    def __len__(self) -> int:
        return len(self.spins)

    def __getitem__(self, index: Any) -> Tensor:
        return self.spins[index]

    def __repr__(self) -> str:
        return (
            f"Samples(shape={list(self.spins.shape)}, tau={self.tau:.3g}, "
            f"thinning={self.thinning}, converged={self.converged})"
        )


def observations(
    data: Any,
    labels: Names | None,
    units: str = "spin",
    weights: Any = None,
    states: States | None = None,
) -> Observations:
    """Any of the ways to give data, for a model whose spins have these `labels`, or for any.

    A loader is read once, and images are flattened. A data frame's columns are matched to the
    labels by name, and `weights` may name one of them. With `states`, the sites have q states.
    """
    checks.one_of(units, "units", UNITS)
    if data is None:
        raise TypeError("data must be samples [samples, n_spins], not None")
    if isinstance(data, Observations):
        return data
    if labels is None and states is None:
        states = "auto" if has_categories(data) else getattr(data, "one_hot", None)
    if states is None and isinstance(data, str | os.PathLike):
        raise TypeError(f"the data is a path, so load it first; for a FASTA file, {ADVICE}")
    if states is None and has_categories(data):
        raise ValueError(
            f"this data has categories or letters, and the model plain spins; {ADVICE}"
        )
    names, one_hot = None, None
    if states is not None and has_sequences(data):
        values, one_hot = from_sequences(data, states)
    elif hasattr(data, "columns") and hasattr(data, "to_numpy"):
        columns, names, weights = _from_frame(data, labels, weights)
        if states is None or not len(data):
            values = _numbers(columns, names)
        else:
            values, one_hot = from_columns(columns, names, states)
    else:
        values, second = _from_rows(data, None if labels is None else len(labels))
        if weights is None:
            warn_of_dropped(second, len(values))
    if not values.numel():
        raise ValueError("the data is empty; it needs at least one sample")
    if states is not None:
        if one_hot is None:
            values, one_hot = from_numbers(values, getattr(data, "one_hot", None) or states)
        if isinstance(states, OneHot) and one_hot != states:
            raise ValueError(f"the data has {one_hot}, and the model others: {states}")
        checks.within_memory(len(values) * one_hot.n_spins, "the one-hot data", "use fewer rows")
        spins = one_hot.encode(values)
    else:
        try:
            spins = _as_spins(_flattened(values, labels, names), units)
        except ValueError:
            _refuse_odd_column(values, names)
            raise
    if (doubtful := label_names(names)) and (labels is None or isinstance(labels, range)):
        checks.warn(f"the column {listed(doubtful)} is taken for a spin; drop it if it is none")
    found = Observations(spins, names=names, one_hot=one_hot)
    return found if weights is None else weighted(found, weights)


def held_out_rows(
    validation: Any, labels: Names, units: str, weights: Any, states: States | None = None
) -> Observations:
    """Validation data. It has weights too, if theirs is a column's name and it has that column."""
    named = isinstance(weights, str) and weights in list(getattr(validation, "columns", ()))
    return observations(validation, labels, units, weights if named else None, states)


def rows_of(item: Any) -> tuple[Tensor, Any]:
    """What a dataset or loader yields, as its spins and whatever comes second, if anything."""
    if isinstance(item, Mapping):
        raise TypeError(f"the data yields dictionaries of {list(item)}; yield the spins alone")
    paired = isinstance(item, tuple | list) and len(item) > 0 and getattr(item[0], "ndim", 0) > 0
    return (_dense(item[0]), item[1] if len(item) > 1 else None) if paired else (_dense(item), None)


def warn_of_dropped(second: Any, n_rows: int) -> None:
    """If what came with `n_rows` of spins, and is passed over, could be their weights."""
    if isinstance(second, int | float | np.number | np.ndarray | Tensor):
        values = checks.as_tensor(second)
        if values.numel() == n_rows and bool((values >= 0).all()):
            checks.warn(
                "the dataset's second tensor is taken for labels, and passed over. If it holds "
                "the rows' weights, pass it as weights=; if not, give the spins alone"
            )


def _from_frame(
    frame: Any, labels: Names | None, weights: Any
) -> tuple[list[Any], tuple[Hashable, ...] | None, Any]:
    keys = frame.columns.tolist() if hasattr(frame.columns, "tolist") else list(frame.columns)
    # Other kinds, such as dates, could not be stored as labels.
    names = [key if isinstance(key, str | int | float | tuple) else str(key) for key in keys]
    key_of = dict(zip(names, keys, strict=True))
    if len(set(names)) < len(names):
        twice = [name for name in dict.fromkeys(names) if names.count(name) > 1]
        raise ValueError(f"the data has the column {listed(twice)} twice; rename one")
    if isinstance(weights, str):
        if weights not in names:
            raise ValueError(f"the data has no column {weights!r} of weights")
        names.remove(weights)
        weights = frame[weights].to_numpy()
    numbered = names == list(range(len(names)))
    if order := column_order(None if numbered else names, labels):
        names = [names[at] for at in order]
    return [frame[key_of[name]] for name in names], None if numbered else tuple(names), weights


def _numbers(series: list[Any], names: Names | None) -> Tensor:
    columns = [np.asarray(own.to_numpy()) for own in series]
    for at, column in enumerate(columns):
        try:
            columns[at] = column if column.dtype.kind in "biuf" else column.astype(np.float32)
        except (TypeError, ValueError):
            raise ValueError(
                f"the column {at if names is None else names[at]!r} has text or missing values, "
                "and no spins; drop it"
            ) from None
    return torch.from_numpy(np.stack(columns, axis=1)) if columns else torch.zeros(0)


def _from_rows(data: Any, n_spins: int | None) -> tuple[Tensor, Any]:
    """The values, and what a dataset holds beside them."""
    if isinstance(data, Samples):
        return _dense(data.spins), None
    if isinstance(data, TensorDataset):
        return rows_of(data.tensors)
    if not isinstance(data, DataLoader | Dataset):
        return _dense(data), None
    indexed = not isinstance(data, DataLoader | IterableDataset)
    items: Iterable[Any] = (data[at] for at in range(len(data))) if indexed else data  # type: ignore[arg-type,index,assignment]
    parts, seconds, size = [], [], 0
    for rows, second in map(rows_of, items):
        if not isinstance(data, DataLoader):
            rows = rows.unsqueeze(0)
        elif not data.batch_sampler:  # it yields single rows, or batches that were made before
            rows = rows.reshape(-1, n_spins or rows.shape[-1])
        parts.append(rows)
        if isinstance(second, int | float | np.number | np.ndarray | Tensor):
            seconds.append(checks.as_tensor(second).flatten())
        size += rows.nbytes + 512  # and what a tensor costs by itself
        checks.within_memory(4 * size, "the data", "train with a TrainingModule, which streams it")
    return torch.cat(parts) if parts else torch.zeros(0), torch.cat(seconds) if seconds else None


def _dense(values: Any) -> Tensor:
    sparse = isinstance(values, Tensor) and values.layout != torch.strided
    if sparse or hasattr(values, "toarray"):
        checks.within_memory(16 * math.prod(values.shape), "the data", "use fewer rows")
        values = values.to_dense() if sparse else values.toarray()
    return checks.as_tensor(values).detach()


def _refuse_odd_column(values: Tensor, names: Names | None) -> None:
    if values.ndim != 2 or values.dtype == torch.bool or bool(values.isnan().any()):
        return
    if found := odd_column(values, names):
        name = found[0] if names is None else names[found[0]]
        raise ValueError(
            f"the data must be +1 or -1, or 0 or 1, but its column {name!r} {found[1]}. Leave "
            "it out, and pass any counts as weights="
        ) from None


def _flattened(values: Tensor, labels: Names | None, names: Names | None) -> Tensor:
    if values.ndim >= 2 and (labels is None or values.shape[1:].numel() == len(labels)):
        return values.flatten(1)
    doubtful = label_names(names)
    raise ValueError(
        f"the data has shape {list(values.shape)}, but a model of this width needs "
        f"[samples, {'n_spins' if labels is None else len(labels)}]"
        + f"; the column {listed(doubtful)} looks like no spin" * bool(doubtful)
        + f". If its rows are one-hot, {ADVICE}"
        * (values.ndim == 3 and values.shape[1] == len(labels or ()))
    )


def _as_spins(values: Tensor, units: str) -> Tensor:
    if bool(values.isnan().any()):
        raise ValueError(
            f"the data has NaN in row {int(values.isnan().any(1).int().argmax())}; drop such rows"
        )
    up = values == 1
    binary = bool((up | (values == 0)).all())
    signed = values.dtype.is_signed and bool((up | (values == -1)).all())
    if not (binary or signed):
        low, high = float(values.double().min()), float(values.double().max())
        raise ValueError(
            f"the data must be +1 or -1, or 0 or 1, but has other values from {low:g} to "
            f"{high:g}, and there are no real-valued visible units. Binarise grey-scale data "
            f"first: pass data > {(low + high) / 2:g}, or torch.bernoulli of its shares of white, "
            "with units='binary'"
            + f". For the codes of categories, {ADVICE}"
            * (not bool((values % 1).any()))
        )
    if units == "binary" and not binary:
        raise ValueError(
            "with units='binary' the data must be 0 or 1; for +1 and -1 leave units out"
        )
    if units == "spin" and not (signed or values.dtype == torch.bool or bool(up.all())):
        raise ValueError("the data is 0/1, not +1 and -1; declare it with units='binary'")
    return 2 * up.to(torch.int8) - 1
