"""A file of samples: a table, an alignment, an array, or states with their counts."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchbm.base import checks
from torchbm.base.array_files import is_array_file, only_array
from torchbm.base.contents import decoded, opened, text_lines, whole
from torchbm.base.formatting import listed, quoted
from torchbm.data.advice import COUNTS, WEIGHTS, label_names, odd_column
from torchbm.data.alignments import is_alignment, read_alignment
from torchbm.data.columns import Column, Frame
from torchbm.data.delimited import read_delimited
from torchbm.data.weights import SIMILARITY
from torchbm.sites.names import number_in

_HEAD = 2**16
_BITS = re.compile(r"[01]+")
_IDX_TYPES = {8: ">u1", 9: ">i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


@dataclass(frozen=True)
class FileOptions:
    """How to read a file, as the command's flags of these names say.

    Columns with no names count from 1. `categorical` says that the sites have q states,
    and `n_sites` how many a model has.
    """

    weights: Any = None
    ignore: Sequence[str] = ()
    entry: str | None = None
    threshold: float | None = None
    categorical: bool = False
    n_sites: int | None = None


def read_samples(path: Path, options: FileOptions) -> tuple[Any, Any]:
    """The samples as a `Frame`, a sparse matrix or sequences, and their weights if any."""
    if options.threshold is not None and options.categorical:
        raise ValueError("--threshold makes spins, and --states categories; give one of the two")
    with opened(path) as stream:
        start = stream.peek(_HEAD)[:_HEAD]
        is_idx = start[:2] == b"\0\0" and start[2:3] != b"" and start[2] in _IDX_TYPES
        if is_array_file(start):
            return _from_array(only_array(whole(stream), options.entry, "samples"), options)
        _refuse(options, "a file with one table", "entry")
        if is_idx:
            return _from_array(_idx(whole(stream)), options)
        head = decoded(start, None, partial=True)[0]
        if is_alignment(head):
            _refuse(options, "an alignment", "ignore", "threshold", "weights")
            return read_alignment(decoded(whole(stream), None)[0]), options.weights
        if head.lstrip().startswith("{"):
            _refuse(options, "a dictionary of counts", "ignore", "threshold", "weights")
            if options.weights is not None:
                raise ValueError("this file has counts of its own; leave the weights out")
            return _json_counts(decoded(whole(stream), None)[0])
        if head.lstrip().startswith(("[", "<")):
            raise ValueError("samples in lists of JSON, or in XML, are not read; save them as CSV")
        with text_lines(stream, start) as lines:
            return _from_frame(read_delimited(lines, options.n_sites), options)


def _refuse(options: FileOptions, form: str, *names: str) -> None:
    for name in names:
        value = getattr(options, name)
        if _names_a_column(value) if name == "weights" else value not in (None, (), []):
            raise ValueError(f"--{name} has no bearing on {form}; leave it out")


def _names_a_column(weights: Any) -> bool:
    return isinstance(weights, str) and weights != SIMILARITY


def _from_array(values: Any, options: FileOptions) -> tuple[Any, Any]:
    if values.ndim < 2 or values.dtype.kind not in "biuf":
        raise ValueError(f"expected numbers [samples, spins], not {list(values.shape)}")
    if hasattr(values, "toarray"):
        _refuse(options, "a sparse matrix", "ignore", "weights")
        return values if options.threshold is None else values > options.threshold, options.weights
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    return _from_frame(Frame([*map(Column, np.ascontiguousarray(flat.T))]), options)


def _from_frame(frame: Frame, options: FileOptions) -> tuple[Any, Any]:
    """Without the columns that are ignored or hold the weights."""
    names = [str(name) for name in frame.names or range(1, len(frame.columns) + 1)]
    weights, unused = options.weights, list(options.ignore)
    unused += [weights] if isinstance(weights, str) and weights in names else []
    asked = [*unused, *[weights] * _names_a_column(weights)]
    if unknown := [name for name in dict.fromkeys(asked) if name not in names]:
        raise ValueError(f"there is no column {listed(unknown)}; it has {listed(names)}")
    kept = {name: own for name, own in zip(names, frame.columns, strict=True) if name not in unused}
    if weights is None:
        weights = _column_of_counts(kept, frame.names is not None, options.categorical)
        kept.pop(weights, None)  # type: ignore[arg-type]
    if isinstance(weights, str) and weights in names:
        if (numbers := frame.columns[names.index(weights)].numbers()) is None:
            raise ValueError(f"the column {weights!r} of weights holds text")
        weights = numbers
    if len(kept) == 1 and (strings := _strings(*kept.values())):
        _refuse(options, "strings of bits or letters", "threshold")
        are_bits = not options.categorical and _BITS.fullmatch(strings[0])
        return _bits(strings) if are_bits else strings, weights
    _refuse_strings_beside_others(kept)
    rest = Frame([*kept.values()], frame.names and tuple(kept))
    for name in label_names(rest.names):
        checks.warn(f"the column {name!r} is taken for a site; if it is none, add --ignore {name}")
    if options.categorical or (rest.has_categories and options.threshold is None):
        return rest, weights
    return rest._replace(columns=_two_valued(kept, options.threshold)), weights


def _column_of_counts(columns: dict[str, Column], named: bool, categorical: bool) -> str | None:
    """The column that its name, or its place beside strings of bits, declares to be counts."""
    bits = [name for name, own in columns.items() if _are_bits(own)]
    if not named:
        if len(columns) != 2 or not bits:
            return None
        # Counts such as 10 and 100 look like bits too, but seldom have one length or start with 0.
        bits.sort(key=lambda name: _likeness_to_states(columns[name].names or []))
        name = next(name for name in columns if name != bits[-1])
        counts = columns[name].numbers()
        if counts is None or _counts_up(counts) or (counts.min() == 0 and counts.max() == 1):
            return None
    else:
        found = [n for n, own in columns.items() if WEIGHTS.fullmatch(n) and _may_weigh(own)]
        if len(found) != 1:
            return None
        others = Frame([own for name, own in columns.items() if name != found[0]])
        name, several = found[0], categorical or others.has_categories
        # Among q-state sites it could be one of them, as a body's weight or a count of children.
        if (
            several
            and len(others.columns) > 1
            and not (COUNTS.fullmatch(name) and _all_differ(others))
        ):
            raise ValueError(
                f"the column {name!r} may hold the rows' weights. Add --weights {name} if so, or "
                f"else --ignore {name}; or rename it, to keep it as a site"
            )
    checks.warn(f"the column {name!r} is taken for weights")
    return name


def _may_weigh(column: Column) -> bool:
    numbers = column.numbers()
    return numbers is not None and numbers.min() >= 0 and set(np.unique(numbers)) != {0, 1}


def _all_differ(frame: Frame) -> bool:
    rows = np.stack([column.coded()[1] for column in frame.columns], axis=1)
    return len(np.unique(rows, axis=0)) == len(rows)


def _counts_up(numbers: np.ndarray) -> bool:
    """Whether they rise in equal steps, as an index or the number of a sweep does."""
    steps = np.diff(numbers.astype(float))
    return len(steps) > 1 and steps[0] > 0 and bool((steps == steps[0]).all())


def _are_bits(column: Column) -> bool:
    return column.is_text and all(map(_BITS.fullmatch, column.names or ()))


def _likeness_to_states(texts: list[str]) -> tuple[bool, bool, int]:
    return len(set(map(len, texts))) == 1, any(text[0] == "0" for text in texts), len(texts[0])


def _strings(column: Column) -> list[str]:
    """Each row's text, if the column has any."""
    if not column.is_text or column.names is None:
        return []
    if (column.values < 0).any():
        raise ValueError(f"row {column.values.argmin() + 1} has no sequence or state; drop it")
    return [column.names[code] for code in column.values.tolist()]


def _refuse_strings_beside_others(columns: dict[str, Column]) -> None:
    """Whole states in one column would pass for the categories of one site."""
    for name, own in columns.items():
        texts = own.names or [""]
        long = len(texts) > 1 and len(set(map(len, texts))) == 1 and len(texts[0]) > 9
        states = (_are_bits(own) and max(map(len, texts)) > 2) or (
            long and "".join(texts).isupper()
        )
        if states and (other := next((other for other in columns if other != name), None)):
            raise ValueError(
                f"the column {name!r} holds whole states, and {other!r} stands beside it. Add "
                f"--weights {other} if that holds counts, or else --ignore {other}"
            )


def _two_valued(columns: dict[str, Column], threshold: float | None) -> list[Column]:
    numbers = []
    for name, column in columns.items():
        if (values := column.numbers()) is None:
            word = next(own for own in column.names or () if number_in(own) is None)
            raise ValueError(
                f"the column {name!r} holds text; add --ignore {name}, or --states auto to read "
                f"{quoted(word)} and the rest as categories"
            )
        numbers.append(values)
    if odd := odd_column(numbers, [*columns]):
        raise ValueError(
            f"the column {odd[0]!r} {odd[1]}. Add --weights {odd[0]} if it holds counts, or else "
            f"--ignore {odd[0]}; or read all columns as categories with --states auto"
        )
    if threshold is not None:
        numbers = [
            own > threshold if (own == own).all() else np.where(own == own, own > threshold, np.nan)
            for own in numbers
        ]
    return [*map(Column, numbers)]


def _idx(data: bytes) -> np.ndarray:
    """MNIST's form: two zero bytes, a type, the number of axes, their sizes, and the numbers."""
    start = 4 + 4 * int.from_bytes(data[3:4], "big")
    shape = [int.from_bytes(data[at : at + 4], "big") for at in range(4, start, 4)]
    dtype = np.dtype(_IDX_TYPES[data[2]])
    if len(data) != start + math.prod(shape) * dtype.itemsize:
        raise ValueError(
            f"this idx file is cut short, or damaged: its header gives the shape {shape}"
        )
    if len(shape) == 1:
        raise ValueError("this idx file holds labels; give the one with the images")
    return np.frombuffer(data, dtype, offset=start).reshape(shape)


def _json_counts(text: str) -> tuple[np.ndarray, np.ndarray]:
    """Strings of bits with their counts, as quantum computers report them."""
    try:
        pairs = json.loads(text, object_pairs_hook=list)
        counts = np.array([float(count) for _, count in pairs])
    except (ValueError, TypeError, RecursionError, OverflowError) as error:
        raise ValueError(f"this is no dictionary of states and counts: {error}") from None
    if not pairs:
        raise ValueError("found no samples")
    return _bits([state.replace(" ", "") for state, _ in pairs]), counts


def _bits(states: list[str]) -> np.ndarray:
    """[states, bits], from left to right."""
    for state in dict.fromkeys(states):
        if len(state) != len(states[0]) or state.strip("01"):
            raise ValueError(
                f"the state {quoted(state)} is not {len(states[0])} bits, as the first is; a "
                "spreadsheet drops leading zeros unless the column is text"
            )
    return np.frombuffer("".join(states).encode(), np.uint8).reshape(len(states), -1) == ord("1")
