"""From a cell of text to a number, and the faults that readers report."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torchbm.base.formatting import quoted
from torchbm.base.plain_checks import ReadWarning as ReadWarning
from torchbm.models.hamiltonian import MAX_ORDER

MAX_NESTING = 100
INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
UNSIGNED = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"  # a real number, as C has it
_NUMBER = re.compile(
    r"[+-]?(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?|nan|inf|infinity)", re.I
)


class LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def is_number(cell: str) -> bool:
    return len(cell) < 2000 and _NUMBER.fullmatch(cell) is not None


def to_weight(cell: str, line: int) -> float:
    """A finite number. By now, a comma in it is known to be a decimal mark."""
    if not is_number(cell):
        raise LineError(line, f"the weight {quoted(cell)} is not a number")
    weight = float(cell.replace(",", ".").replace("d", "e").replace("D", "e"))
    if not math.isfinite(weight):
        raise LineError(line, f"the weight {quoted(cell)} must be finite, not NaN or infinite")
    return weight


def json_weight(value: Any) -> float:
    if isinstance(value, bool) or not math.isfinite(weight := float(value)):
        raise ValueError(f"the weight {quoted(str(value))} must be a finite number")
    return weight


@contextmanager
def json_faults(form: str) -> Iterator[None]:
    """Whatever is missing from a document, or of the wrong kind, is one kind of error."""
    try:
        yield
    except KeyError as error:
        raise ValueError(
            f"this is {form}, but {quoted(str(error.args[0]))} is missing or unknown"
        ) from None
    except (
        TypeError,
        ValueError,
        IndexError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise ValueError(f"this is {form}, but broken: {error}") from None


def title_notes(rows: Iterable[tuple[int, list[str]]]) -> list[str]:
    """A note for each of the numbered `rows` that was passed over as a title."""
    return [f"line {line} was taken for a title: {quoted(' '.join(cells))}" for line, cells in rows]


def check_order(order: int, line: int) -> None:
    if order > MAX_ORDER:
        raise LineError(line, f"a term of {order:,} spins is past the limit of {MAX_ORDER}")
