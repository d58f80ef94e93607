"""The rows of a table as sites and then a weight."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchbm.base.arrays import starts
from torchbm.base.formatting import quoted
from torchbm.io.cells import Row, Table, weights_of
from torchbm.io.columns import below_titles
from torchbm.io.text import INTEGER, LineError, check_order, is_number
from torchbm.models.hamiltonian import MAX_ORDER

_SEVERAL = re.compile(r"[(\[][0-9\s,+-]*[)\]]|[+-]?[0-9]+(?:,?\s+[+-]?[0-9]+)+")


@dataclass(frozen=True)
class TermRows:
    lines: np.ndarray  # [rows]
    orders: np.ndarray  # [rows]
    weights: np.ndarray  # [rows]
    sites: np.ndarray  # of all rows in turn: int64, or objects if any is a name
    leading: list[list[str]] = field(default_factory=list)  # the first rows' cells, as written
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def is_numbered(self) -> bool:
        return self.sites.dtype != object

    @cached_property
    def start(self) -> np.ndarray:
        return starts(self.orders)

    def line_of(self, position: int) -> int:
        """The line of an entry of `sites`."""
        return int(self.lines[np.searchsorted(self.start, position, side="right") - 1])

    def part(self, first: int, stop: int | None = None) -> TermRows:
        rows = slice(first, stop)
        stop = len(self) if stop is None else min(stop, len(self))
        sites = self.sites[self.start[first] : self.start[stop]]
        return replace(
            self,
            lines=self.lines[rows],
            orders=self.orders[rows],
            weights=self.weights[rows],
            sites=sites,
            leading=self.leading[rows],
        )

    def counts(self, row: int = 0) -> list[int]:
        """A leading row as a header of counts; nothing if it cannot be one."""
        cells = self.leading[row] if row < len(self.leading) else []
        plain = all(cell.isascii() and cell.isdigit() and len(cell) < 30 for cell in cells)
        return [int(cell) for cell in cells] if plain else []


def term_rows(table: Table, names: bool, decimal: str | None) -> TermRows:
    notes: list[str] = []
    bulk = table.bulk
    if bulk is not None and not names and bulk.widths.max(initial=0) <= MAX_ORDER:
        # The titles and the header are among the leading rows. If they leave those rows as they
        # are, they leave the rest too, provided that it has no row of another width.
        head = below_titles(table.rows, notes, names)
        last = np.zeros(len(bulk.values), bool)
        last[np.cumsum(bulk.widths) - 1] = True
        untouched = head and head == table.rows[-len(head) :]
        uniform = len(head) == len(table.rows) or (head and (bulk.widths == len(head[-1][1])).all())
        if (
            untouched
            and uniform
            and bulk.whole[~last].all()
            and "," not in "".join(c[-1] for _, c in head)
        ):
            rows = parsed_rows(head, table.separator, names, decimal)
            if rows.is_numbered:
                return TermRows(
                    np.concatenate([rows.lines, bulk.lines]),
                    np.concatenate([rows.orders, bulk.widths - 1]),
                    np.concatenate([rows.weights, bulk.values[last]]),
                    np.concatenate([rows.sites, bulk.values[~last].astype(np.int64)]),
                    rows.leading,
                    notes,
                )
    notes = []
    rows = parsed_rows(
        below_titles(table.all_rows(), notes, names), table.separator, names, decimal
    )
    return replace(rows, notes=notes)


def parsed_rows(rows: list[Row], separator: str, names: bool, decimal: str | None) -> TermRows:
    lines = np.array([line for line, _ in rows], np.int64)
    factors, orders = _sites(rows, names, lists=bool(separator))
    weights = weights_of([cells[-1] for _, cells in rows], lines, separator, decimal)
    small = set(map(type, factors)) <= {int} and max(map(abs, factors), default=0) < 2**63
    sites = np.array(factors, np.int64 if small else object)
    return TermRows(
        lines, np.array(orders, np.int64), weights, sites, [cells for _, cells in rows[:3]]
    )


def _sites(rows: list[Row], names: bool, lists: bool) -> tuple[list[Any], list[int]]:
    """All factors in a row, and how many each term has."""
    flat = [cell for _, cells in rows for cell in cells[:-1] if cell]
    orders = [len(cells) - 1 - cells.count("") for _, cells in rows]
    if not names and max(orders, default=0) <= MAX_ORDER and max(map(len, flat), default=0) < 30:
        digits = "".join(flat)
        if digits.isascii() and digits.isdigit():  # nearly every large file
            return list(map(int, flat)), orders
    known: dict[str, tuple[Any, ...]] = {"": ()}
    first_of: dict[type, tuple[int, str]] = {}
    terms = []
    for number, cells in rows:
        check_order(len(cells) - 1, number)
        term: tuple[Any, ...] = ()
        for cell in cells[:-1]:
            if cell not in known:
                if cell[0] == "'":  # a spreadsheet's mark for text
                    known[cell] = (cell[1:],)
                else:
                    several = lists and not names and _SEVERAL.fullmatch(cell)
                    parts = INTEGER.findall(cell) if several else [cell]
                    known[cell] = tuple(part if names else to_label(part, number) for part in parts)
                    first_of.update(
                        {type(x): (number, cell) for x in known[cell] if type(x) not in first_of}
                    )
            term += known[cell]
        terms.append(term)
    refuse_mixed_labels(first_of)
    return [site for term in terms for site in term], list(map(len, terms))


def to_label(cell: str, line: int) -> int | str:
    if INTEGER.fullmatch(cell):
        return int(cell)
    if not is_number(cell) or cell.isalpha():
        return cell
    value = float(cell.lower().replace(",", ".").replace("d", "e"))
    if not (value.is_integer() and abs(value) < 2**53) or re.search(r"[.,]000$", cell):
        raise LineError(
            line,
            f"the site {quoted(cell)} is not a whole number; the weight goes last, and only once",
        )
    return int(value)


def refuse_mixed_labels(first_of: dict[type, tuple[int, str]]) -> None:
    """A name among numbers is more often a typing error or a stray line than a spin."""
    if int in first_of and str in first_of:
        line, name = first_of[str]
        raise LineError(
            line,
            f"the site {quoted(name)} is a name, but other sites are numbers (line "
            f"{first_of[int][0]}); correct it, or set names to read every label as text",
        )
