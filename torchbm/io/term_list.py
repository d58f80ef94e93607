"""Files with one term on a line: plain lists, CSV, Gset, DIMACS, dimod's COO and qbsolv."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from typing import Any

from torchbm.hamiltonian import MAX_ORDER
from torchbm.io.cells import Row, Table, check_decimal_marks, split_table
from torchbm.io.columns import below_titles
from torchbm.io.polynomial import MAX_DECLARED_SPINS, Polynomial
from torchbm.io.text import INTEGER, LineError, is_number, quoted, to_weight

FORMS = ("terms", "csv", "gset", "dimacs", "coo", "qbsolv")
_DIRECTIVE = re.compile(r"\W*(vartype|offset|form)\s*[=:]\s*(\S+?)[\s,;\"]*", re.I)
_PLAIN = re.compile(r"[0-9.eE+-]*+")
_SEVERAL = re.compile(r"[(\[][0-9\s,+-]*[)\]]|[+-]?[0-9]+(?:,?\s+[+-]?[0-9]+)+")


def parse_term_list(text: str, form: str, decimal: str | None, names: bool) -> Polynomial:
    table = split_table(text, decimal)
    result = Polynomial("csv" if table.separator in (",", ";") else "terms")
    declared_form = _follow_directives(table, result)
    form = declared_form if form == "auto" else form
    rows = table.rows
    problem = next((row for row in rows[:1000] if _is_problem_line(row[1])), None)
    n_spins = None
    if problem and form not in ("terms", "csv", "coo"):
        rows, n_spins = _below_problem_line(rows, problem, result)
    else:
        rows = below_titles(rows, result.notes, names)
        if form in ("gset", "dimacs") or (form == "auto" and _has_count_header(rows)):
            rows, n_spins = _below_count_header(rows, result)
        elif form != "auto" or result.variables:
            result.form = "coo" if form == "auto" else form
        else:
            _refuse_lookalikes(rows)
            _note_lost_weight(rows, result.notes)
    if result.form == "qbsolv":
        result.variables = result.variables or "binary"
    if not rows and not n_spins:
        raise ValueError(
            "found no terms; each line should list sites and then a weight, as in '0 1 0.5'"
        )
    factors, orders = _sites(rows, names, lists=bool(table.separator))
    result.weights += _weights(rows, table.separator, decimal)
    if n_spins is not None:
        result.declared = _declared_sites(n_spins, rows, factors)
    result.factors += factors
    result.orders += orders
    return result


def _weights(rows: list[Row], separator: str, decimal: str | None) -> list[float]:
    last = [cells[-1] for _, cells in rows]
    if separator != ";" and decimal != "," and _PLAIN.fullmatch("".join(last)):
        with suppress(ValueError):  # the quick way; the slow one names any fault
            if all(map(math.isfinite, weights := list(map(float, last)))):
                return weights
    numbered = [(number, cells[-1]) for number, cells in rows]
    check_decimal_marks(numbered, separator, decimal)
    return [to_weight(cell, number) for number, cell in numbered]


def _follow_directives(table: Table, result: Polynomial) -> str:
    """Comments can give the variable type, a constant, and the form, which is returned."""
    form = "auto"
    for number, comment in table.comments:
        if not (match := _DIRECTIVE.fullmatch(comment)):
            continue
        key, value = match[1].lower(), match[2].lower()
        if key == "offset":
            result.add((), to_weight(value, number))
        elif key == "form":
            form = value if value in FORMS else form
        elif value in ("spin", "binary") and result.variables in (None, value):
            result.variables = value
        else:
            raise LineError(
                number, f"vartype must be SPIN or BINARY, and only one, not {quoted(match[2])}"
            )
    return form


def _is_problem_line(cells: list[str]) -> bool:
    words = [cell.lower() for cell in cells[:2]]
    return (
        len(cells) >= 4
        and words[0] == "p"
        and words[1] in ("qubo", "edge", "edges", "col", "cnf", "wcnf", "ising", "maxcut")
    )


def _counts(line: int, cells: list[str]) -> list[int]:
    if not all(INTEGER.fullmatch(cell) and int(cell) >= 0 for cell in cells):
        raise LineError(line, f"the header should hold counts, not {quoted(' '.join(cells))}")
    return [int(cell) for cell in cells]


def _check_promise(line: int, promised: int, rows: list[Row]) -> None:
    if promised != len(rows):
        cause = "the file is truncated" if promised > len(rows) else "the header is wrong"
        raise LineError(
            line,
            f"the header promises {promised:,} terms, but {len(rows):,} follow: {cause}. "
            "If this line is a term itself, set form to 'terms'",
        )
    for number, cells in rows:
        if len(cells) != 3:
            raise LineError(number, f"expected 'i j weight', not {quoted(' '.join(cells))}")


def _below_problem_line(
    rows: list[Row], problem: Row, result: Polynomial
) -> tuple[list[Row], int | None]:
    line, (_, kind, *counts) = problem
    rows = [row for row in rows if row[1][0].lower() != "c"]
    result.notes += [
        f"line {n} was taken for a title: {quoted(' '.join(c))}"
        for n, c in rows
        if n < line and not is_number(c[0])
    ]
    rows = [(n, cells) for n, cells in rows if n > line or (n < line and is_number(cells[0]))]
    if kind.lower() == "qubo" and len(counts) == 4:
        result.form = "qbsolv"
        _check_promise(line, sum(_counts(line, counts[2:])), rows)
        return rows, None
    if "cnf" in kind.lower() or len(counts) != 2:
        raise LineError(
            line, "expected 'p qubo target nodes fields couplers' or 'p edge nodes edges'"
        )
    result.form = "dimacs"
    # An edge line without a weight has weight 1.
    rows = [(n, [*c[1:], "1"][: max(3, len(c) - 1)] if c[0].lower() == "e" else c) for n, c in rows]
    n_spins, promised = _counts(line, counts)
    _check_promise(line, promised, rows)
    return rows, n_spins


def _has_count_header(rows: list[Row]) -> bool:
    """Whether the first row is "n m" or "n m 0", which also read as a field or an edge."""
    if len(rows) < 2 or not all(
        cell.isascii() and cell.isdigit() and len(cell) < 30 for cell in rows[0][1]
    ):
        return False
    first = [int(cell) for cell in rows[0][1]]
    if len(first) < 2 or first[2:] not in ([], [0]) or first[0] < 2:
        return False
    if (
        any(len(cells) != 3 for _, cells in rows[1:-1])
        or len(rows[-1][1]) > 3
        or len(rows[1][1]) != 3
    ):
        return False
    sites = {int(cell) for _, cells in rows[1:] for cell in cells[:2] if INTEGER.fullmatch(cell)}
    inside, matches = max(sites, default=0) <= first[0], first[1] == len(rows) - 1
    if len(first) == 3:
        return (matches and (inside or first[1] not in sites)) or (inside and first[1] > first[0])
    return matches or (inside and first[1] > 1)


def _below_count_header(rows: list[Row], result: Polynomial) -> tuple[list[Row], int]:
    if not rows or len(rows[0][1]) not in (2, 3):
        raise LineError(rows[0][0] if rows else 1, "expected a header 'spins edges'")
    line, cells = rows[0]
    n_spins, promised, *rest = _counts(line, cells)
    result.form = "dimacs" if rest else "gset"
    _check_promise(line, promised, rows[1:])
    return rows[1:], n_spins


def _refuse_lookalikes(rows: list[Row]) -> None:
    """Layouts that would read as a term list, but probably are not one."""
    fix = "if it is not, set form to 'terms'"
    if len(rows) > 1 and len(rows[0][1]) == 1 and rows[0][1][0].isdigit():
        sites = {cell for _, cells in rows for cell in cells[:-1]}
        if rows[0][1][0] in (str(len(rows) - 1), str(len(sites))):
            raise LineError(
                rows[0][0], f"this looks like a count rather than a constant; remove it, or {fix}"
            )
    if len(rows) > 1 and [cell.lower() for cell in rows[-1][1][:-1] if cell] in (
        ["total"],
        ["sum"],
    ):
        raise LineError(
            rows[-1][0], f"this looks like a total rather than a field; remove it, or {fix}"
        )
    pairs = len(rows) > 2 and all(
        len(c) == 2 and c[0].isdigit() and c[1].isdigit() for _, c in rows
    )
    if pairs and len({cells[0] for _, cells in rows}) < len(rows):
        raise LineError(
            rows[0][0],
            "this looks like edges with no weights rather than a list of fields; add weights, "
            f"or {fix}",
        )


def _note_lost_weight(rows: list[Row], notes: list[str]) -> None:
    """A row that lost its weight is a valid shorter term, so it can only be pointed out."""
    widths = [len(cells) for _, cells in rows]
    width = max(widths, default=0)
    if widths.count(width) != len(rows) - 1 or width - 1 not in widths:
        return
    number, (*_, last) = rows[widths.index(width - 1)]
    if any(last in cells[:-1] for _, cells in rows) and not all(
        INTEGER.fullmatch(cells[-1]) for _, cells in rows
    ):
        notes.append(f"line {number} alone is one cell short, so its {last} was read as the weight")


def _declared_sites(n_spins: int, rows: list[Row], factors: list[Any]) -> range:
    if n_spins > MAX_DECLARED_SPINS:
        raise ValueError(
            f"the header declares {n_spins:,} spins, past the limit of {MAX_DECLARED_SPINS:,}"
        )
    base = 0 if 0 in factors else 1
    declared = range(base, base + n_spins)
    for position, site in enumerate(factors):
        if not (isinstance(site, int) and site in declared):
            raise LineError(
                rows[min(position // 2, len(rows) - 1)][0],
                f"site {site!r} is out of range: the header allows {base} to {base + n_spins - 1}. "
                "If the first line is a term itself, set form to 'terms'",
            )
    return declared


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
        if len(cells) > MAX_ORDER + 1:
            raise LineError(
                number, f"a term of {len(cells) - 1:,} spins is past the limit of {MAX_ORDER}"
            )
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
