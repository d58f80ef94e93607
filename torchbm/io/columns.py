"""Titles and column headers above a table of terms."""

from __future__ import annotations

import re

from torchbm.base.formatting import quoted
from torchbm.io.cells import Row, trimmed
from torchbm.io.text import INTEGER, LineError, is_number, title_notes

_WEIGHT = re.compile(r"w|(weight|coupling|coeff(icient)?|coef|value|bias|strength)s?\b.*", re.I)
_SITE = re.compile(
    r"([a-z]|sites?|spins?|nodes?|var|variables?|idx|index|indices|ids|terms?|qubits?|labels?"
    r"|vertex|source|target|from|to|first|second|third|row|col|column)[ _-]?([0-9]+|[a-z])?",
    re.I,
)
_INDEX = re.compile(r"id|idx|index|level_0|unnamed: 0", re.I)
_REMARK = re.compile(r"(remark|note|comment|description|annotation|memo|info)s?", re.I)


def below_titles(rows: list[Row], notes: list[str], names: bool) -> list[Row]:
    """The rows of terms, each with its weight last. Every title is noted."""
    width = len(rows[-1][1]) if len(rows) > 2 else 0
    counted = list(map(str, range(width - 1)))  # pandas's own header, above its index
    if width > 2 and rows[0][1] in (["", *counted], counted):
        printed = width > 3 and all(cells[0] == str(at) for at, (_, cells) in enumerate(rows[1:]))
        if printed or not rows[0][1][0]:
            rows = [(line, cells[1:]) for line, cells in rows[1:]]
    numbered = (
        not names and bool(rows) and _starts_with_number(rows[-1][1]) and len(rows[-1][1]) > 1
    )
    first = next(
        (
            at
            for at, (_, cells) in enumerate(rows)
            if _looks_numeric(cells) or (not numbered and cells and is_number(cells[-1]))
        ),
        len(rows),
    )
    header = None
    for at, (number, cells) in enumerate(rows[:50]):
        if _looks_numeric(cells) and len(cells) > 1:
            break
        if weight_column(cells) is not None:
            header = at
            break
        if len(cells) > 1 and at == first - 1 and all(map(_SITE.fullmatch, cells)):
            raise LineError(number, "this header names no weight column; call that one 'weight'")
    titles = rows[: first if header is None else header]
    for number, cells in titles:
        if _holds_a_term(cells) or (header is None and _is_damaged(cells)):
            raise LineError(
                number,
                f"{quoted(' '.join(cells))} looks like a damaged term; correct it, or if it is a "
                "title, start it with #",
            )
    notes += title_notes(titles)
    if header is None:
        return rows[first:]
    return _by_header(rows[header], rows[header + 1 :])


def _holds_a_term(cells: list[str]) -> bool:
    """Whether a line has two numbered sites and a weight in a row, whatever is around them."""
    triples = zip(cells, cells[1:], cells[2:], strict=False)
    return any(i.isdigit() and j.isdigit() and is_number(weight) for i, j, weight in triples)


def _is_damaged(cells: list[str]) -> bool:
    """Whether a line that is no term would be one but for a single cell."""
    filled = list(filter(None, cells))
    words = [cell for cell in filled if not is_number(cell)]
    if len(words) != 1 or len(filled) < 2:
        return len(filled) > 1 and all(word.startswith("#") for word in words)
    as_in_a_title = filled[0].rstrip(":=").isalpha() and all(map(str.isdigit, filled[1:]))
    return not (as_in_a_title and (len(filled) == 2 or len(filled[0]) > 3))


def _starts_with_number(cells: list[str]) -> bool:
    return bool(re.match(r"[(\[]?[+-]?[0-9]", next(filter(None, cells), "")))


def _looks_numeric(cells: list[str]) -> bool:
    """A row that was meant as data, even if it is broken."""
    filled = list(filter(None, cells))
    if not _starts_with_number(filled):
        # An apostrophe marks a label as text.
        return len(filled) > 1 and filled[0][0] == "'" and is_number(filled[-1])
    return is_number(filled[-1]) or (
        is_number(filled[0]) and (len(filled) <= 2 or is_number(filled[1]))
    )


def weight_column(cells: list[str]) -> int | None:
    if len(cells) < 2 or any(map(is_number, cells)):
        return None
    named = [at for at, cell in enumerate(cells) if _WEIGHT.fullmatch(cell)]
    if named and any(_SITE.fullmatch(cell) for at, cell in enumerate(cells) if at != named[-1]):
        return named[-1]
    sites = all(_SITE.fullmatch(cell) for cell in cells[:-1] if cell)
    coupling = cells[-1].lower() in ("j", "q", "jij", "j_ij") and cells[-2].lower() != "i"
    return len(cells) - 1 if sites and coupling else None


def site_columns(titles: list[str], weight: int, line: int) -> list[int]:
    """The columns that hold sites: all but the `weight`, remarks and any row index."""
    others = [at for at, title in enumerate(titles) if title and not _REMARK.fullmatch(title)]
    others.remove(weight)
    sites = [at for at in others if not _INDEX.fullmatch(titles[at])] or others
    for at in sites:
        if not _SITE.fullmatch(titles[at]):
            raise LineError(
                line,
                f"column {quoted(titles[at])} is neither a site nor the weight; remove it, or "
                "call it 'remarks'",
            )
    return sites


def _by_header(header: Row, rows: list[Row]) -> list[Row]:
    line, titles = header
    weight = weight_column(titles)
    assert weight is not None
    if remarks := [at for at, title in enumerate(titles) if _REMARK.fullmatch(title)]:
        # The last column of a table that blanks divide takes all further words.
        stop = len(titles) if remarks[-1] == len(titles) - 1 else None
        header, *rows = (
            (number, trimmed([cell for at, cell in enumerate(cells[:stop]) if at not in remarks]))
            for number, cells in (header, *rows)
        )
        return _by_header(header, [row for row in rows if row[1]])
    sites = site_columns(titles, weight, line)
    if len(sites) > 1 and all(len(cells) == len(titles) + 1 for _, cells in rows):
        # A printed data frame has no title above its index.
        if len({cells[0] for _, cells in rows}) < len(rows):
            raise LineError(line, "every row has one more cell than this header; name each column")
        rows = [(number, cells[1:]) for number, cells in rows]
    arranged = []
    for number, cells in rows:
        if 0 not in sites and cells[0].lower() in ("total", "sum"):
            raise LineError(number, "this looks like a total rather than a term; remove it")
        if weight < len(cells) <= len(titles) and cells[weight]:
            arranged.append(
                (number, [*(cells[at] for at in sites if at < len(cells)), cells[weight]])
            )
        elif (
            weight == len(titles) - 1
            and len(sites) == len(titles) - 1
            and (len(sites) == 1 or not INTEGER.fullmatch(cells[-1]))
        ):
            arranged.append((number, cells))  # a ragged row, whose last cell cannot be a site
        else:
            raise LineError(
                number,
                f"its cells do not match the header on line {line}; put the weight under "
                f"{quoted(titles[weight])}, and leave unused sites empty",
            )
    return arranged
