"""Data in columns, from a frame of pandas, polars or Arrow, or from a file."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchbm.base import checks
from torchbm.base.formatting import listed
from torchbm.sites.names import Names, number_in, places_of, plain

SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!")
_MISSING = {"", "?", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NULL", "null", *SPREADSHEET_ERRORS}


class Column(NamedTuple):
    """Numbers, with NaN where one is missing; or else the codes of `names`, with -1.

    `declared` names are a categorical's own, in its order, and need not all occur.
    """

    values: np.ndarray
    names: list[Any] | None = None
    declared: bool = False

    @property
    def is_text(self) -> bool:
        return any(isinstance(name, str) for name in self.names or ())

    def numbers(self) -> np.ndarray | None:
        """The column as numbers, if all its names stand for one."""
        if self.names is None:
            return self.values
        numbers = [number_in(name) for name in self.names]
        return None if None in numbers else looked_up(numbers, self.values)

    def coded(self) -> tuple[list[Any], np.ndarray]:
        """Its names or sorted numbers, and each row's place among them, or -1."""
        if self.names is not None:
            return self.names, self.values
        values = self.values.astype(np.int8) if self.values.dtype == bool else self.values
        if values.dtype == np.int8:  # counting beats sorting
            seen = np.bincount(places := values.astype(np.int16) + 128) > 0
            return (np.flatnonzero(seen) - 128).tolist(), (seen.cumsum() - 1).astype(np.int16)[
                places
            ]
        numbers = np.unique(values[values == values])
        codes = np.where(values == values, np.searchsorted(numbers, values), -1)
        names = [int(x) if x % 1 == 0 else x for x in numbers.tolist()]
        return names, codes.astype(np.min_scalar_type(-len(names) - 1))


class Frame(NamedTuple):
    """Equally long `columns`, with their `names` if they have any."""

    columns: list[Column]
    names: tuple[Hashable, ...] | None = None

    def name(self, at: int) -> Hashable:
        return at if self.names is None else self.names[at]

    def select(self, places: Sequence[int]) -> Frame:
        names = self.names and tuple(self.names[at] for at in places)
        return Frame([self.columns[at] for at in places], names)

    @property
    def has_categories(self) -> bool:
        """Whether most columns can only be those of q-state sites."""
        several = sum(own.is_text or len(own.names or ()) > 2 for own in self.columns)
        return several > len(self.columns) / 2


def is_frame(data: Any) -> bool:
    return isinstance(data, Frame | Mapping) or (
        hasattr(data, "columns") and not isinstance(data, type)
    )


def frame_of(data: Any) -> Frame:
    """From a data frame, a mapping of columns, or rows [rows, columns] of names."""
    if isinstance(data, Frame):
        return data
    if hasattr(data, "collect"):
        raise TypeError("this frame is lazy; call its collect() first")
    if not is_frame(data):
        return Frame([column_of(own) for own in np.array(data, object).T])
    keys = list(data if isinstance(data, Mapping) else getattr(data, "column_names", data.columns))
    names = distinct_names([plain(key) for key in keys])
    columns = [column_of(data[key]) for key in keys]
    if len({len(own.values) for own in columns}) > 1:
        raise ValueError("the data's columns must be equally long")
    return Frame(columns, names)


def distinct_names(names: list[Any]) -> tuple[Hashable, ...]:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"the data has the column {listed(twice)} twice; rename one")
    return tuple(names)


def column_of(series: Any) -> Column:
    declared = _declared(series)
    if isinstance(series, Tensor | np.ma.MaskedArray):
        series = checks.as_tensor(series).detach().cpu()
    if hasattr(getattr(series, "type", None), "ordered"):  # NumPy loses a dictionary's nulls
        series = np.array(series.to_pylist(), object)
    values = np.atleast_1d(np.asarray(series, object if isinstance(series, list) else None))
    if values.ndim != 1:
        raise ValueError(f"a column must have one entry for each row, not {list(values.shape)}")
    if values.dtype.kind in "biuf" and declared is None:
        return Column(values)
    index: dict[Any, int] = defaultdict(itertools.count().__next__)
    codes = np.fromiter(map(index.__getitem__, values.tolist()), np.int32, len(values))
    cells = [None if _is_null(cell) else plain(cell) for cell in index]
    if declared is not None:
        places = [-1 if at is None else at for at in places_of(cells, declared)]
        return Column(np.array(places, np.int32)[codes], declared, True)
    column = from_cells(cells, codes)
    # A "?" among numbers makes pandas read them all as text.
    marked = any(isinstance(cell, str) and is_missing(cell) for cell in cells)
    numbers = column.numbers() if marked or not column.is_text else None
    return column if numbers is None else Column(numbers)


def from_cells(cells: Sequence[Any], codes: np.ndarray) -> Column:
    """The column that has `cells[code]` in each row, with its names sorted."""
    names = sorted({cell for cell in cells if not is_missing(cell)}, key=str)
    place = {name: at for at, name in enumerate(names)}
    places = np.array([place.get(cell, -1) for cell in cells], np.min_scalar_type(-len(names) - 1))
    return Column(places[codes], names)


def looked_up(numbers: Sequence[Any], codes: np.ndarray) -> np.ndarray:
    """`numbers[codes]` in as few bytes as hold them, with NaN for the code -1."""
    table = np.array([*numbers, *[math.nan] * bool((codes < 0).any())], np.float64)
    with np.errstate(all="ignore"):
        for kind in (np.int8, np.float32):
            if np.array_equal(table.astype(kind), table, equal_nan=True):
                return table.astype(kind)[codes]
    return table[codes]


def is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip() in _MISSING)


def _is_null(cell: Any) -> bool:
    return cell is None or type(cell).__name__ in ("NAType", "MaskedConstant") or cell != cell


def _declared(series: Any) -> list[Any] | None:
    """The categories of pandas's Categorical, polars's Enum or Arrow's ordered dictionary.

    Those of polars's Categorical and of an unordered dictionary come as the rows happened to.
    """
    if getattr(getattr(series, "type", None), "ordered", False):
        whole = series.combine_chunks() if hasattr(series, "combine_chunks") else series
        return [*map(plain, whole.dictionary.to_pylist())]
    categories = getattr(getattr(series, "dtype", None), "categories", None)
    return [*map(plain, categories.to_list())] if hasattr(categories, "to_list") else None  # type: ignore[union-attr]


def in_order_of(frame: Frame, labels: Names) -> Frame:
    """The column of each of a model's `labels`: by name, or else all by position."""
    if (names := frame.names) is None:
        return frame
    places = places_of(labels, names)
    if len(found := {at for at in places if at is not None}) == len(labels):
        if (extra := [name for at, name in enumerate(names) if at not in found]) and not (
            isinstance(labels, range) and names == tuple(range(len(names)))
        ):
            checks.warn(f"the model has no spin for the columns {listed(extra)}")
        elif extra:  # numbered columns, of which there are too many
            return frame
        return frame.select([at for at in places if at is not None])
    if isinstance(labels, range) or names == tuple(range(len(names))):
        return frame
    if found:
        lacking = [label for label, at in zip(labels, places, strict=True) if at is None]
        raise ValueError(
            f"the data has no column for the spins {listed(lacking)}; rename its columns, or "
            "pass a plain array to match them by position"
        )
    checks.warn(
        f"the columns {listed(names)} are not the model's spins {listed(labels)}, so they are "
        "matched by position"
    )
    return frame
