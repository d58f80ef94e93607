"""The one way in for data: whatever users bring becomes checked `Observations`."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.formatting import listed
from torchbm.data import arrays
from torchbm.data.advice import USE_STATES, label_names, odd_column, transposed_advice
from torchbm.data.alignments import coded_sequences, has_sequences, sized
from torchbm.data.categories import coded_columns
from torchbm.data.columns import Frame, frame_of, in_order_of, is_frame
from torchbm.data.files import FileOptions, read_samples
from torchbm.data.observations import Observations
from torchbm.data.samples import Samples
from torchbm.data.weights import SIMILARITY, weighted
from torchbm.sites.base import Sites
from torchbm.sites.names import Names, places_of
from torchbm.sites.one_hot import OneHot
from torchbm.sites.spins import Spins

UNITS = ("spin", "binary")


def observations(
    data: Any,
    sites: Sites | None = None,
    units: str = "spin",
    weights: Any = None,
    *,
    states: Any = None,
    naming: bool = False,
    missing: bool = False,
    file_options: FileOptions | None = None,
) -> Observations:
    """Any of the ways to give data, as rows of a model's `sites`, matched by name.

    Without `sites` the data shows them, with the help of `states`: as `tb.RBM` takes them, or
    "auto". With `naming`, as in training, sites and states that have no names take the data's.
    `weights` are numbers, a column's name, or "similarity". Entries may be `missing` only if the
    caller says so. A loader is read once, and images are flattened.
    """
    checks.one_of(units, "units", UNITS)
    if data is None:
        raise TypeError("data must be samples [samples, n_spins], not None")
    if isinstance(states, str):
        checks.one_of(states, "word for states", ("auto",))
    if isinstance(data, Observations):
        rows = data
    elif isinstance(data, str | os.PathLike):
        categorical = states is not None or isinstance(sites, OneHot)
        options = replace(file_options or FileOptions(), weights=weights, categorical=categorical)
        options = replace(options, n_sites=sites.n_sites if sites and missing else None)
        rows = _from_file(Path(data), options, sites, states, naming or sites is None)
    else:
        rows = _checked(data, sites, states, units, weights, naming or sites is None)
        unnamed = sites is None or isinstance(sites.labels, range)
        if unnamed and is_frame(data) and (doubtful := label_names(rows.labels)):
            checks.warn(f"the column {listed(doubtful)} is taken for a spin; drop it if it is none")
    if (naming or sites is None) and rows is not data and (advice := transposed_advice(rows)):
        checks.warn(advice, checks.ReadWarning)
    if not missing:
        rows.require_complete(f"{data}: " if isinstance(data, str | os.PathLike) else "")
    return rows


def held_out_rows(
    validation: Any, sites: Sites, units: str, weights: Any, missing: bool = False
) -> Observations:
    """Validation data. It has weights too, if the training's are a word that applies to it."""
    applies = isinstance(weights, str) and (
        weights == SIMILARITY
        or isinstance(validation, str | os.PathLike)
        or (is_frame(validation) and weights in (frame_of(validation).names or ()))
    )
    return observations(validation, sites, units, weights if applies else None, missing=missing)


def has_names(given: Any) -> bool:
    """Whether states come with names of any kind, and not as bare numbers."""
    if isinstance(given, Tensor):
        return False
    if isinstance(given, str | Samples) or is_frame(given):
        return True
    if isinstance(given, list | tuple):
        return len(given) > 0 and (has_names(given[0]) or _has_words(given))
    return hasattr(given, "__array__") and np.asarray(given).dtype.kind in "OUT"


def _has_words(rows: Any) -> bool:
    try:
        return np.asarray(rows).dtype.kind in "OU" and not hasattr(rows[0], "spins")
    except (ValueError, TypeError, RuntimeError):  # ragged, or tensors with gradients
        return False


def named_states(given: Any, sites: Sites, missing: bool = False) -> Tensor:
    """int8 spins [..., n_spins] of states that `has_names`: a sequence, names, or a frame."""
    if isinstance(given, str):
        return named_states([given], sites, missing)[0]
    if is_frame(given) or isinstance(given, Samples):
        spins = observations(given, sites, missing=missing).spins
        one_row = isinstance(given, dict) and not any(map(np.ndim, given.values()))
        return spins[0] if one_row else spins
    if hasattr(given, "to_frame") and not has_sequences(given):  # a row of a data frame
        return named_states(dict(given), sites, missing)
    cells = np.array(given, object)
    if cells.shape[-1] == sites.n_sites and (cells.ndim > 1 or _is_one_state(cells, sites)):
        rows: Any = cells.reshape(-1, sites.n_sites)
        shape = cells.shape[:-1]
    else:
        rows, shape = cells.ravel().tolist(), cells.shape
    return observations(rows, sites, missing=missing).spins.reshape(*shape, sites.n_spins)


def _is_one_state(cells: np.ndarray, sites: Sites) -> bool:
    """Whether there is a name or a number for each site, and not as many sequences."""
    return sites.n_sites > 1 and any(
        not isinstance(cell, str) or places_of([cell], names) != [None]
        for cell, names in zip(cells, sites.categories, strict=True)
    )


def _from_file(
    path: Path, options: FileOptions, sites: Sites | None, states: Any, naming: bool
) -> Observations:
    if not path.exists():
        raise ValueError(f"the data is a path, but there is no file {path}; check it, or load it")
    notes: list[str] = []
    try:
        with checks.caught(UserWarning) as notes:
            data, weights = read_samples(path, options)
            return _checked(data, sites, states, None, weights, naming)
    except arrays.NotTwoValued as error:
        raise ValueError(
            f"{path} has values from {error.low:g} to {error.high:g}, not just 0 and 1, or -1 and "
            "1, and there are no real-valued units. Binarise grey levels with --threshold "
            f"{(error.low + error.high) / 2:g}, or read codes of categories with --states auto"
        ) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    finally:
        for note in notes:
            checks.warn(f"{path}: {note}", checks.ReadWarning)


def _checked(
    data: Any, sites: Sites | None, states: Any, units: str | None, weights: Any, naming: bool
) -> Observations:
    # From here on, `states` is None for plain spins, and else what is known of the q-state sites.
    states = sites if isinstance(sites, OneHot) else states
    if isinstance(data, Samples) and (data.one_hot or not isinstance(data.labels, range)):
        rows = _from_samples(data, sites, states, naming)
    elif not is_frame(data) and has_sequences(data):
        rows = _from_sequences(list(data), sites, states, naming)
    elif not isinstance(data, Samples) and has_names(data):
        frame, weights = _without_weights(frame_of(data), weights)
        rows = _from_frame(frame, sites, states, units, naming)
    else:
        values, second = arrays.array_of(
            data.spins if isinstance(data, Samples) else data, sites.n_sites if sites else None
        )
        if weights is None and len(values.shape):
            arrays.warn_of_dropped(second, values.shape[0])
        rows = _from_array(values, sites, states, units)
    if sites is not None and not (naming and isinstance(sites.labels, range)):
        rows = replace(rows, encoding=rows.encoding.labelled(sites.labels))
    return rows if weights is None else weighted(rows, weights)


def _without_weights(frame: Frame, weights: Any) -> tuple[Frame, Any]:
    names = frame.names or ()
    if not isinstance(weights, str) or (weights == SIMILARITY and weights not in names):
        return frame, weights
    if weights not in names:
        raise ValueError(f"the data has no column {weights!r} of weights")
    if (numbers := frame.columns[names.index(weights)].numbers()) is None:
        raise ValueError(f"the column {weights!r} of weights holds text")
    return frame.select([at for at, name in enumerate(names) if name != weights]), numbers


def _from_samples(data: Samples, sites: Sites | None, states: Any, naming: bool) -> Observations:
    own = data.encoding
    if sites is None and _known(states) is not None:
        sites = sized(states, own.n_sites)
    spins = _from_array(data.spins, own, data.one_hot, "spin").spins
    if sites is None:
        return Observations(spins, own)
    places = sites.spin_places(own, "the data")
    spins = spins[:, np.argsort(places)] if (np.diff(places) != 1).any() else spins
    return Observations(spins, sites.named_after(own, places) if naming else sites)


def _known(states: Any) -> Any:
    return None if isinstance(states, str) else states


def _refuse_for_plain_spins() -> ValueError:
    return ValueError(
        f"this data has categories or letters, and the model plain spins; {USE_STATES}"
    )


def _from_sequences(
    data: list[Any], sites: Sites | None, states: Any, naming: bool
) -> Observations:
    if sites is not None and states is None:
        if any(
            not isinstance(own, str) or own.strip("01") or len(own) != sites.n_sites for own in data
        ):
            raise _refuse_for_plain_spins()
        return _from_array(np.array([[*own] for own in data]) == "1", sites, None, None)
    codes, found = coded_sequences(data, _known(states), naming)
    return Observations(arrays.one_hot_spins(codes, found, are_codes=True), found)


def _from_frame(
    frame: Frame, sites: Sites | None, states: Any, units: str | None, naming: bool
) -> Observations:
    frame = frame if sites is None else in_order_of(frame, sites.labels)
    if not frame.columns or not len(frame.columns[0].values):
        raise ValueError("the data is empty; it needs at least one sample")
    width = len(frame.columns)
    labels = None if frame.names == tuple(range(width)) else frame.names
    if states is None and frame.has_categories and sites is not None:
        raise _refuse_for_plain_spins()
    if states is not None or frame.has_categories:
        known = None if _known(states) is None else sized(states, width)
        codes, found = coded_columns(frame, known, naming)
        spins = arrays.one_hot_spins(codes, found, are_codes=True)
        return Observations(spins, found.labelled(labels))
    columns = []
    for at, column in enumerate(frame.columns):
        if (numbers := column.numbers()) is None:
            raise ValueError(f"the column {frame.name(at)!r} has text, and no spins; drop it")
        columns.append(numbers)
    rows = _from_array(np.stack(columns).T, sites, None, units, frame.names)
    return replace(rows, encoding=Spins(width, labels))


def _from_array(
    values: Any, sites: Sites | None, states: Any, units: str | None, names: Names | None = None
) -> Observations:
    shape = tuple(values.shape)
    if not math.prod(shape):
        raise ValueError("the data is empty; it needs at least one sample")
    width = math.prod(shape[1:])
    if states is not None:
        if len(shape) < 2:
            raise ValueError(f"the data must have shape [samples, sites], not {list(shape)}")
        if isinstance(states, str) and any((rows < 0).any() for rows in arrays.chunks(values)):
            frame = frame_of(dict(enumerate(arrays.dense(values).flatten(1).T)))  # answers about 0
            return _from_frame(frame, None, states, units, True)
        if isinstance(states, str):
            states = arrays.sites_for_codes(values)
        elif not (isinstance(states, OneHot) and width == states.n_spins):
            states = sized(states, width)
        return Observations(arrays.one_hot_spins(values, states), states)
    try:
        if len(shape) < 2 or (sites is not None and width != sites.n_sites):
            raise _wrong_shape(shape, sites, names)
        return Observations(arrays.plain_spins(values, units), Spins(width))
    except ValueError:
        if len(shape) == 2 and not hasattr(values, "toarray"):
            columns = list(arrays.dense(values).cpu().to(torch.float32).numpy().T)
            if odd := odd_column(columns, names or range(width)):
                raise ValueError(
                    f"the data must be +1 or -1, or 0 or 1, but its column {odd[0]!r} {odd[1]}. "
                    "Leave it out, and pass any counts as weights="
                ) from None
        raise


def _wrong_shape(shape: tuple[int, ...], sites: Sites | None, names: Names | None) -> ValueError:
    width = "n_spins" if sites is None else sites.n_sites
    message = (
        f"the data has shape {list(shape)}, but a model of this width needs [samples, {width}]"
    )
    if doubtful := label_names(names):
        message += f"; the column {listed(doubtful)} looks like no spin"
    if len(shape) == 3 and shape[1] == width:
        message += f". If its rows are one-hot, {USE_STATES}"
    if len(shape) == 2 and shape[0] == width:
        message += ". If each column is a sample, transpose it"
    return ValueError(message)
