"""A text file with a sample in each row: its titles, its header and its columns."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np

from torchbm.base import checks
from torchbm.base.contents import plain_text
from torchbm.base.formatting import quoted
from torchbm.data.cells import Cells, next_lines, read_columns, split_rows, with_cells
from torchbm.data.columns import Column, Frame, distinct_names, from_cells, is_missing, looked_up
from torchbm.sites.names import number_in

_LEADING_LINES = 200  # that show the separator and the width
_QUOTED = re.compile(r'"[^"]*"')
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,[0-9]+([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,][0-9]{3})+")
_TOTAL = re.compile(r"(grand )?(total|sum)s?:?", re.I)
_SPELLINGS = 1000  # of a column, that are compared
_BITS = re.compile(r"[01]{2,}")


def read_delimited(lines: Iterable[str], n_sites: int | None = None) -> Frame:
    """The columns under any titles, without one that numbers or names the rows.

    A column of numbers becomes numbers, unless they are strings of bits in the only one or two.
    Empty columns are left out, unless they make up a model's `n_sites`.
    """
    lines, leading, count = iter(lines), list[tuple[int, str]](), 0
    while len(leading) < _LEADING_LINES and (block := next_lines(lines, _LEADING_LINES)):
        leading += with_cells(block, count + 1)
        count += len(block)
    if declared := leading and re.fullmatch(r'"?sep=(.)"?[\r\n]*', leading[0][1], re.I):
        del leading[0]  # a spreadsheet's own hint
    if not leading:
        raise ValueError("found no samples")
    separator = declared[1] if declared else _separator([line for _, line in leading])
    top = split_rows(leading, separator)
    above, width = _above_the_rows(top)
    columns = read_columns(top[len(above) :], lines, count + 1, separator, width)
    header, columns = _header(above, columns)
    if header is not None and len(columns) > 1 and not header[0]:  # a frame's index
        header, columns = header[1:], columns[1:]
    elif header is None and len(columns) > 2 and _are_row_names(columns):
        checks.warn("the first column is taken for the rows' names")
        columns = columns[1:]
    filled = [at for at, own in enumerate(columns) if any(own.texts) or len(columns) == n_sites]
    for at in sorted(set(range(len(header or ()))) - set(filled)):
        if header and header[at]:
            checks.warn(f"the column {quoted(header[at])} is empty, and left out")
    if header is None and filled:  # an empty column between others is a site that is missing
        filled = list(range(filled[0], filled[-1] + 1))
    names = header and distinct_names([header[at] or f"column {at + 1}" for at in filled])
    if names and list(names) == [str(at) for at in range(len(names))]:
        names = None
    _warn_of_strays([columns[at] for at in filled])
    return Frame([_column(columns[at], separator, len(filled)) for at in filled], names or None)


def _warn_of_strays(columns: list[Cells]) -> None:
    """Of what would pass for a category, and is likely none."""
    if columns and _TOTAL.fullmatch(last := columns[0].texts[columns[0].codes[-1]]):
        checks.warn(f"the last row, {quoted(last)}, is taken for a sample; delete it if it is none")
    for column in columns:
        seen: dict[str, str] = {}
        for text in (
            own for own in column.texts[:_SPELLINGS] if len(own) > 1 and not is_missing(own)
        ):
            other = seen.setdefault(
                unicodedata.normalize("NFKC", text).casefold().rstrip("."), text
            )
            if other != text and number_in(text) is None:
                checks.warn(f"{quoted(other)} and {quoted(text)} are taken for two categories")
                return


def _separator(lines: list[str]) -> str:
    """The mark that most lines have, or nothing for white space."""
    bare = [_QUOTED.sub("x", line).strip(" \r\n") for line in lines]
    for mark in "\t;|,":
        if 2 * sum(mark in line for line in bare) > len(bare):
            return mark
    return ""


def _above_the_rows(top: list[tuple[int, list[str]]]) -> tuple[list[tuple[int, list[str]]], int]:
    """The leading rows that are too short to be samples, and the samples' width."""
    width = Counter(len(cells) for _, cells in top[::-1]).most_common(1)[0][0]
    usual = np.median([sum(map(bool, cells)) for _, cells in top[len(top) // 2 :]])
    count = 0
    for _, cells in top[:-1]:
        filled = [cell for cell in cells if cell.strip()]
        # A spreadsheet pads a title with empty cells. Its words recur in no sample.
        recur = {cell for _, own in top[count + 1 :] for cell in own}.issuperset(filled)
        padded = len(filled) == 1 < usual and bool(cells[0]) and not recur
        if len(cells) == width and not (padded and number_in(filled[0]) is None):
            break
        count += 1
    return top[:count], width


def _header(
    above: list[tuple[int, list[str]]], columns: list[Cells]
) -> tuple[list[str] | None, list[Cells]]:
    """The columns' names, if they have any, and the columns without them."""
    first = [own.texts[own.codes[0]] for own in columns]
    header, n_rows = None, len(columns[0].codes)
    last = [plain_text(cell).strip() for cell in above[-1][1]] if above else []
    if _is_size(last, n_rows, len(columns)):
        above = above[:-1]
    elif _is_size(first, n_rows - 1, len(columns)) and n_rows > 3 and len(columns) == 3:
        columns = [*map(_without_first, columns)]
    elif n_rows > 1 and _is_header(first, rest := [*map(_without_first, columns)]):
        header, columns = first, rest
        while len(rest[0].codes) > 1 and _is_header(
            second := [own.texts[own.codes[0]] for own in rest], [*map(_without_first, rest)], True
        ):
            checks.warn(f"the row {quoted(' '.join(header))} was taken for a title")
            header, columns = second, (rest := [*map(_without_first, rest)])
    elif 1 < len(last) == len(columns) - 1 and _are_distinct(columns[0]) and all(last):
        header, above = ["", *last], above[:-1]  # as R writes it, with no cell above the index
    for line, cells in above:
        if all(number_in(cell) is not None or is_missing(cell) for cell in cells):
            raise ValueError(
                f"line {line}: it has {len(cells)} cells, but most rows have {len(columns)}"
            )
        title = plain_text(" ".join(cells)).strip()
        checks.warn(f"line {line} was taken for a title: {quoted(title)}")
    return header, columns


def _is_size(cells: list[str], n_rows: int, width: int) -> bool:
    """Whether this row counts the rows and columns, and perhaps the states, as bmDCA's does."""
    return len(cells) in (2, 3) and cells[:2] == [str(n_rows), str(width)]


def _without_first(column: Cells) -> Cells:
    first, codes = int(column.codes[0]), column.codes[1:]
    if (codes == first).any():
        return Cells(column.texts, codes)
    return Cells([*column.texts[:first], *column.texts[first + 1 :]], codes - (codes > first))


def _is_header(cells: list[str], below: list[Cells], surely: bool = False) -> bool:
    """Names are words over numbers, or else differ from each other and from their columns."""
    words = [number_in(cell) is None and not is_missing(cell) for cell in cells]
    over_numbers = [word for word, own in zip(words, below, strict=True) if _is_numeric(own)]
    recurs = any(
        word and cell in own.texts for word, cell, own in zip(words, cells, below, strict=True)
    )
    if over_numbers and sum(over_numbers) >= len(over_numbers) / 2 and not (surely and recurs):
        return True
    named = [cell for cell in cells if cell]
    if surely or len(set(named)) < len(named) or not named:
        return False
    if len(cells) == 1:  # over sequences, a name is of another length or case
        other_case = cells[0].isupper() != any(map(str.isupper, below[0].texts))
        return words[0] and (other_case or len(cells[0]) not in map(len, below[0].texts))
    new = [bool(cell) and cell not in own.texts for cell, own in zip(cells, below, strict=True)]
    if any(words):
        return sum(new) > len(named) / 2
    if any(not cell and any(own.texts) for cell, own in zip(cells[1:], below[1:], strict=True)):
        return False  # a sample with a missing entry
    # Numbers for names: as pandas counts them, or whole ones that are never a column's value.
    numbers = [number_in(cell) for cell in named]
    values = {number_in(text) for own in below[not cells[0] :] for text in own.texts[:50]}
    if numbers in ([*range(len(named))], [*range(1, len(named) + 1)]):
        if (not cells[0] and _are_distinct(below[0])) or not values.issuperset(numbers):
            return True
        if len(named) > 2:
            checks.warn("the first row counts the columns, but is taken for a sample like the rest")
        return False
    few = all(4 * len(own.texts) < len(own.codes) for own in below[not cells[0] :])
    return few and all(map(str.isdigit, named)) and sum(new) >= len(named) / 2 > 1


def _is_numeric(column: Cells) -> bool:
    given = [text for text in column.texts[:100] if not is_missing(text)]
    return bool(given) and all(number_in(text.replace(",", ".")) is not None for text in given)


def _are_distinct(column: Cells) -> bool:
    return len(column.texts) == len(column.codes)


def _are_row_names(columns: list[Cells]) -> bool:
    named = _are_distinct(columns[0]) and all(number_in(x) is None for x in columns[0].texts)
    return named and len(columns[0].codes) > 2 and all(map(_is_numeric, columns[1:]))


def _column(cells: Cells, separator: str, width: int) -> Column:
    texts = cells.texts
    given = [text for text in texts if not is_missing(text)]
    are_bits = bool(given) and all(map(_BITS.fullmatch, given))
    if are_bits and (width <= 2 or any(text[0] == "0" for text in given)):
        return from_cells(texts, cells.codes)
    marked = [text for text in given if "," in text or (separator == ";" and "." in text)]
    if (
        marked
        and all(map(_GROUPED.fullmatch, marked))
        and not (separator == ";" and "," in marked[0])
    ):
        raise ValueError(
            f"{quoted(marked[0])} may have a decimal mark or a thousands mark; save the numbers "
            "without thousands marks"
        )
    numbers = [number_in(t.replace(",", ".") if _DECIMAL_COMMA.fullmatch(t) else t) for t in texts]
    if sum(number is not None for number in numbers) < len(given):
        return from_cells(texts, cells.codes)
    return Column(looked_up([np.nan if x is None else x for x in numbers], cells.codes))
