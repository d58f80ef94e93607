"""Cut the lines of a text table into cells, whatever separates them."""

from __future__ import annotations

import csv
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchbm.base.formatting import quoted
from torchbm.io.bulk import Bulk, plain_numbers
from torchbm.io.text import LineError, to_weight

_LEADING_LINES = 1000
_PLAIN = re.compile(r"[0-9.eE+-]*+")
# A spreadsheet's error values, such as #DIV/0!, are broken cells and not comments.
_HASH = r"#(?!N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"""["']?(?:{_HASH}|%|//)""")
_TRAILING_COMMENT = re.compile(rf"""[\s,;](?:{_HASH}|//)[^"]*$""")
_DECIMAL_COMMA = re.compile(r"[^,]*\s[+-]?[0-9]+,[0-9]+(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")

Row = tuple[int, list[str]]  # a line's number, and its cells


class Table(NamedTuple):
    """A text as rows of cells. If a long text ends in plain numbers, those are in `bulk`."""

    rows: list[Row]
    comments: list[tuple[int, str]]
    separator: str  # empty for white space
    bulk: Bulk | None = None

    @property
    def n_rows(self) -> int:
        return len(self.rows) + (len(self.bulk.lines) if self.bulk else 0)

    def all_rows(self) -> list[Row]:
        if self.bulk is None:
            return self.rows
        lines = enumerate(self.bulk.text.split("\n"), self.bulk.first_line)
        return self.rows + [
            (n, _cells(line, self.separator, n)) for n, line in lines if line.strip()
        ]


def split_table(text: str, decimal: str | None) -> Table:
    """The `Table` of a text, without blank rows or empty trailing cells."""
    *leading, rest = text.split("\n", _LEADING_LINES)
    if len(leading) == _LEADING_LINES and decimal != ",":
        table = _split("\n".join(leading), decimal)
        if len(table.rows) > _LEADING_LINES // 2:
            bulk = plain_numbers(rest, _LEADING_LINES + 1, table.separator)
            if bulk is not None and len(bulk.lines):
                return table._replace(bulk=bulk)
    return _split(text, decimal)


def _split(text: str, decimal: str | None) -> Table:
    lines: list[tuple[int, str]] = []
    comments, separator = [], None
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.rstrip()
        if line[:1].isdigit() and "#" not in line and "//" not in line:  # nearly every line
            lines.append((number, line))
        elif _COMMENT.match(line.lstrip()):
            comments.append((number, line))
        elif not lines and (declared := re.fullmatch(r'"?sep=(.)"?', whole, re.I)):
            separator = declared[1]  # a spreadsheet's own hint
        elif line.strip(' \t,;"'):
            lines.append(
                (number, _TRAILING_COMMENT.sub("", line) if "#" in line or "//" in line else line)
            )
    if separator is None:
        separator = _find_separator(lines, decimal)
    return Table(
        [(number, _cells(line, separator, number)) for number, line in lines], comments, separator
    )


def _find_separator(lines: list[tuple[int, str]], decimal: str | None) -> str:
    # Titles and headers are poor witnesses, so listen to the lines that end in a digit.
    sample = lines[:200] + lines[-200:]
    sample = [(n, line) for n, line in sample if line.rstrip('\t,;" ')[-1:].isdigit()] or sample
    bare = [re.sub(r'"[^"]*"', "x", line).strip() for _, line in sample]
    with_sites = [line for line in bare if re.search(r"[\s,;|]", line)]

    def common(mark: str) -> bool:
        return 2 * sum(mark in line for line in with_sites) > len(with_sites)

    for mark in ";|":
        if common(mark):
            return mark
    if common("\t") and not any(re.search(r",\t|\t,", line) for line in bare):
        spaced = any(" " in line.rsplit("\t", 1)[-1].strip() and line[0].isdigit() for line in bare)
        return "" if spaced else "\t"
    if not common(",") or (decimal == "," and not any('"' in line for _, line in sample)):
        return ""
    if decimal is None and all(
        _DECIMAL_COMMA.fullmatch(line) for line in with_sites if "," in line
    ):
        number, line = next(pair for pair in sample if "," in pair[1])
        raise LineError(
            number,
            f"in {quoted(line)} the comma may be a decimal mark or a separator; "
            "set decimal to ',' for the first, or to '.' for the second",
        )
    return ","


def _cells(line: str, separator: str, number: int) -> list[str]:
    if not separator and '"' not in line:
        return line.split()
    if '"' in line:
        try:
            source = line if separator else line.strip().replace("\t", " ")
            cells = next(csv.reader([source], delimiter=separator or " ", skipinitialspace=True))
        except csv.Error as error:
            raise LineError(number, str(error)) from None
    elif separator in line:
        cells = line.split(separator)
    else:
        return line.split()
    return trimmed(list(map(str.strip, cells)))


def trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def weights_of(
    cells: list[str], lines: np.ndarray, separator: str, decimal: str | None
) -> np.ndarray:
    """Finite numbers, from cells on those `lines`."""
    if separator != ";" and decimal != "," and _PLAIN.fullmatch("".join(cells)):
        with suppress(ValueError):  # the quick way; the slow one names any fault
            if np.isfinite(weights := np.fromiter(map(float, cells), np.float64)).all():
                return weights
    numbered = list(zip(lines.tolist(), cells, strict=True))
    _check_decimal_marks(numbered, separator, decimal)
    return np.array([to_weight(cell, line) for line, cell in numbered], np.float64)


def _check_decimal_marks(
    weights: list[tuple[int, str]], separator: str, decimal: str | None
) -> None:
    """Refuse numbers in which a point or a comma might be grouping thousands."""
    marked = {mark: [pair for pair in weights if mark in pair[1]] for mark in ".,"}
    if decimal is None and marked["."] and marked[","]:
        (first, one), (second, other) = sorted(pairs[0] for pairs in marked.values())
        raise LineError(
            second,
            f"{quoted(other)} and {quoted(one)} (line {first}) mix decimal marks; use one, "
            "and no thousands marks",
        )
    for mark, pairs in marked.items():
        if pairs and decimal not in (None, mark):
            raise LineError(
                pairs[0][0], f"{quoted(pairs[0][1])} does not use the decimal mark {decimal!r}"
            )
        usual = "," if separator == ";" else "."
        if (
            pairs
            and decimal is None
            and mark != usual
            and all(_GROUPED.fullmatch(c) for _, c in pairs)
        ):
            raise LineError(
                pairs[0][0],
                f"in {quoted(pairs[0][1])} the {mark!r} may be a decimal or a thousands mark; "
                f"set decimal to {mark!r}, or remove the thousands marks",
            )
