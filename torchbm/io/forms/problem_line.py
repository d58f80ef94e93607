"""What the forms with a line "p kind counts" and comments "c ..." share."""

from __future__ import annotations

import re

from torchbm.base.formatting import quoted
from torchbm.io.cells import Row
from torchbm.io.source import Source
from torchbm.io.text import INTEGER, LineError, is_number, title_notes


def has_problem_line(source: Source, kinds: str) -> bool:
    gap = r"""[ \t,;"']++"""
    pattern = rf"""^[ \t"']*+p{gap}(?:{kinds}){gap}[^\s,;]++{gap}\S"""
    return re.search(pattern, source.head, re.I | re.M) is not None


def below_problem_line(source: Source, notes: list[str]) -> tuple[Row, list[Row], list[Row]]:
    """The problem line without its "p", the rows of data, and the comments."""
    rows = source.table.all_rows()
    comments = [row for row in rows if row[1][0].lower().split()[:1] == ["c"]]
    rows = [row for row in rows if row[1][0].lower().split()[:1] != ["c"]] if comments else rows
    at = next((at for at, (_, c) in enumerate(rows) if c[0].lower() == "p" and len(c) > 3), None)
    if at is None:
        raise ValueError("found no problem line, such as 'p qubo 0 3 3 2'")
    titles = [row for row in rows[:at] if not is_number(row[1][0])]
    notes += title_notes(titles)
    data = [row for row in rows[:at] if is_number(row[1][0])] + rows[at + 1 :]
    return (rows[at][0], rows[at][1][1:]), data, comments


def counts_in(line: int, cells: list[str]) -> list[int]:
    if not all(INTEGER.fullmatch(cell) and int(cell) >= 0 for cell in cells):
        raise LineError(line, f"the header should hold counts, not {quoted(' '.join(cells))}")
    return [int(cell) for cell in cells]
