"""One term on each line, with its weight last: plain lists, CSV, and dimod's COO.

Almost any table of numbers can be read so. Signs of another form are an error, or a note where
the reading as terms is plausible too.
"""

from __future__ import annotations

import re

import numpy as np

from torchbm.base.formatting import quoted
from torchbm.io.pairs import pair_factor, shape_of
from torchbm.io.polynomial import Polynomial
from torchbm.io.rows import TermRows
from torchbm.io.source import Source
from torchbm.io.text import LineError, to_weight
from torchbm.models.terms import Terms

_DIRECTIVE = re.compile(r"\W*(vartype|offset|form)\s*[=:]\s*(\S+?)[\s,;\"]*", re.I)
_OBJECTIVE_OFFSET = re.compile(r"\W*(ObjectiveOffset)\W*?[\s,;\"]+(\S+?)[\s,;\"]*", re.I)
_FORM = re.compile(r"^\W*?(?:#|%|//)\W*form\s*[=:]\s*(\w+)[ \t,;\"]*$", re.I | re.M)
_DECLARABLE = ("terms", "csv", "coo", "gset", "dimacs", "qbsolv", "qubo", "counted", "matrix")
_OR_TERMS = "if it is a list of terms, set form to 'terms'"


def declared_form(source: Source) -> str:
    """What a comment such as "# form=terms" says."""
    lines = (line for line in source.head.split("\n") if "form" in line.lower() and len(line) < 200)
    names = (match[1].lower() for line in lines if (match := _FORM.match(line)))
    return next((name for name in names if name in _DECLARABLE), "auto")


def asked_form(source: Source) -> str:
    return declared_form(source) if source.options.form == "auto" else source.options.form


def recognises(source: Source) -> bool:
    return len(source.rows) > 0


def read(source: Source) -> Polynomial:
    rows, form = source.rows, asked_form(source)
    result = with_directives(source, "csv" if source.table.separator in (",", ";") else "terms")
    result.notes += rows.notes
    if not len(rows):
        raise ValueError(
            "found no terms; each line should list sites and then a weight, as in '0 1 0.5'"
        )
    if form != "auto" or result.variables:
        result.form = "coo" if form == "auto" else form
    elif note := _note_on_a_frame(rows, source):
        result.notes.append(note)
    else:
        _refuse_lookalikes(rows)
        _note_lookalikes(rows, source, result.notes)
        note_other_readings(rows, source, result)
    add_rows(result, rows, source.options.pairs, doubtful=form == "auto")
    return result


def with_directives(source: Source, form: str) -> Polynomial:
    """An empty polynomial, with the variable type and the constant that comments give."""
    result = Polynomial(form)
    for number, comment in source.table.comments:
        match = len(comment) < 5000 and (
            _DIRECTIVE.fullmatch(comment) or _OBJECTIVE_OFFSET.fullmatch(comment)
        )
        if not match or match[1].lower() == "form":
            continue
        value = match[2].lower()
        if match[1].lower().endswith("offset"):
            result.add((), to_weight(match[2], number))
        elif value in ("spin", "binary") and result.variables in (None, value):
            result.variables = value
        else:
            raise LineError(
                number, f"vartype must be SPIN or BINARY, and only one, not {quoted(match[2])}"
            )
    return result


def add_rows(result: Polynomial, rows: TermRows, count: str, doubtful: bool) -> None:
    """Equal terms add, unless `count` says how a pair that is listed both ways counts."""
    weights = rows.weights
    chosen = np.flatnonzero(rows.orders == 2)
    if count != "auto" or doubtful:
        ends = rows.sites[rows.start[chosen, None] + np.arange(2)]
        if not rows.is_numbered:
            index: dict[object, int] = {}
            numbers = [index.setdefault(site, len(index)) for site in ends.ravel()]
            ends = np.array(numbers, np.int64).reshape(-1, 2)
        shape = shape_of(ends, weights[chosen])
        if count != "auto":
            weights = weights.copy()
            weights[chosen[ends[:, 0] != ends[:, 1]]] *= pair_factor(result, shape, count)
        elif shape == "symmetric":
            result.notes.append(
                "every pair is listed in both directions, and the two were added; set pairs to "
                "'once' if they are one bond, or to 'twice' to say so"
            )
    result.extend(rows.sites, weights, rows.orders)


def _note_on_a_frame(rows: TermRows, source: Source) -> str:
    """For a data frame's index or numbered header, which pass for sites and a term."""
    order, table = int(rows.orders[0]), source.table
    if len(rows) < 2 or (rows.orders != order).any() or len(rows) < table.n_rows:
        return ""
    otherwise = "or else set form to 'terms'"
    column = rows.sites[:: max(1, order)].tolist()
    counts = (list(range(len(rows))), list(range(1, len(rows) + 1)))
    if (
        order > 2
        and rows.is_numbered
        and (sorted(column) if table.separator == "," else column) in counts
    ):
        return (
            "the first column counts the rows, but was read as a site; if it is a data frame's "
            f"index, write the file with index=False, {otherwise}"
        )
    real = table.separator == "," or "." in rows.leading[-1][-1]
    if real and order > 1 and rows.counts() == list(range(order + 1)):
        return (
            f"line {rows.lines[0]} was read as a term, but may number the columns; if so remove "
            f"it, {otherwise}"
        )
    return ""


def may_be_edges(rows: TermRows) -> bool:
    """Whether each of several rows is two whole numbers, of which none is negative."""
    pairs = len(rows) > 2 and rows.is_numbered and (rows.orders == 1).all()
    return bool(
        pairs and min(rows.sites.min(), rows.weights.min()) >= 0 and not (rows.weights % 1).any()
    )


def _refuse_lookalikes(rows: TermRows) -> None:
    first, last = int(rows.lines[0]), int(rows.lines[-1])
    if not len(rows.sites):
        raise LineError(
            first,
            "no row has a site, only a number. For a column of fields, set form to 'fields'; for "
            "constants, to 'terms'",
        )
    if len(bare := rows.lines[rows.orders == 0]) > 1:
        raise LineError(
            int(bare[1]),
            f"like line {bare[0]}, it has one number alone. Those are sizes or entries in a form "
            f"that is not known here; convert it to UAI, or {_OR_TERMS} with several constants",
        )
    counts = rows.counts()
    body = rows.part(1) if len(counts) == 1 else rows
    if may_be_edges(body) and len(np.unique(body.sites)) < len(body):
        raise LineError(
            first,
            "this looks like edges with no weights rather than a list of fields; set form to "
            f"'edges' to give each the weight 1, or {_OR_TERMS}",
        )
    if len(counts) == 1 and counts[0] in (len(rows) - 1, len(set(rows.sites.tolist()))):
        raise LineError(
            first,
            "this looks like a count rather than a constant; set form to 'counted' if it is one, "
            "or else to 'terms'",
        )
    if len(rows) > 1 and rows.orders[-1] == 1 and str(rows.sites[-1]).lower() in ("total", "sum"):
        raise LineError(
            last, f"this looks like a total rather than a field; remove it, or {_OR_TERMS}"
        )
    if not rows.is_numbered:
        return
    repeating = _repeating(rows, 5)
    if 2 * len(repeating) > len(rows) and (len(rows) > 1 or rows.sites.min() < 0):
        raise LineError(
            int(rows.lines[repeating[0]]),
            "most rows repeat a site, as a matrix or a table of samples would. A matrix must be "
            f"square; {_OR_TERMS}",
        )


def _note_lookalikes(rows: TermRows, source: Source, notes: list[str]) -> None:
    first = int(rows.lines[0])
    counts = rows.counts()
    widths = rows.orders + 1
    to_say_so = "set form to 'terms' to say so"
    # A first row that could be a field is suspect only if it counts the rows too.
    rest = rows.part(1).sites
    counting = rows.is_numbered and rest.size and counts and counts[1:] in ([], [len(rows) - 1])
    if counting and counts[0] >= max(2, rest.max()):
        notes.append(
            f"line {first} was read as a {'field' if counts[1:] else 'constant'}, but may count "
            f"the spins; set form to 'counted' if it does, or {to_say_so}"
        )
    if not rows.weights.any():
        notes.append(
            f"every weight is 0; set form to 'cnf' if the rows are clauses, or {to_say_so}"
        )
    elif rows.is_numbered and rows.sites.min() < 0:
        line = rows.line_of(int(np.argmax(rows.sites < 0)))
        notes.append(
            f"line {line} has a negative site, as other forms do; if it is meant, {to_say_so}"
        )
    elif (
        rows.is_numbered
        and source.options.variables != "binary"
        and len(twice := _repeating(rows, 3))
    ):
        notes.append(
            f"line {rows.lines[twice[0]]} repeats a site, which then cancels; if it is meant, "
            f"{to_say_so}"
        )
    # A row that lost its weight is a valid shorter term, so it can only be pointed out.
    short = np.flatnonzero(widths < widths.max())
    if len(short) != 1 or widths[short[0]] != widths.max() - 1 or not rows.is_numbered:
        return
    if (rows.weights % 1).any() and (weight := rows.weights[short[0]]) in rows.sites:
        notes.append(
            f"line {rows.lines[short[0]]} alone is one cell short, so its {weight:g} was read "
            "as the weight"
        )


def note_other_readings(rows: TermRows, source: Source, result: Polynomial) -> None:
    """Say so if these terms could as well be a matrix, unweighted edges or a QUBO."""
    stepping = len(rows) > 3 and any(
        (rows.orders[::step] == np.arange(len(rows))).all() for step in (1, -1)
    )
    alone = len(rows) == len(source.rows)
    to_say_so = f"{'' if alone else 'remove the count and '}set form to 'terms' to say so"
    # In a bare list, "i i w" is the usual way to write a field. Under a header, it is seldom so.
    headed = (
        source.options.variables == "auto"
        and len(source.rows) + len(rows.notes) < source.table.n_rows
    )
    first = rows.start[:-1][rows.orders == 2]
    if rows.is_numbered and (stepping or _may_be_a_matrix(rows)):
        result.notes.append(
            "these rows were read as terms, but may be a matrix; set form to 'matrix' if they "
            f"are, or {to_say_so}"
        )
    elif may_be_edges(rows) and (rows.sites != rows.weights).all():
        result.notes.append(
            "these rows were read as fields, but may be edges; set form to 'edges' if they are, "
            f"or {to_say_so}"
        )
    elif headed and (rows.sites[first] == rows.sites[first + 1]).any():
        result.note_diagonal()


def _may_be_a_matrix(rows: TermRows) -> bool:
    """Three pairs are a square block too, so a small one must be symmetric or triangular."""
    size = len(rows)
    if size < 2 or (rows.orders != size - 1).any():
        return False
    block = np.column_stack([rows.sites.reshape(size, -1), rows.weights])
    halves = (np.triu(block, 1), np.tril(block, -1).T)
    return size > 4 or bool(
        (halves[0] == halves[1]).all() or not all(half.any() for half in halves)
    )


def _repeating(rows: TermRows, shortest: int) -> np.ndarray:
    """The rows of at least `shortest` sites that have one twice."""
    found = [np.zeros(0, np.int64)]
    for chosen, sites in Terms(0, rows.start, rows.sites).by_order():
        if sites.shape[1] >= shortest:
            found.append(chosen[(np.diff(np.sort(sites, axis=1), axis=1) == 0).any(axis=1)])
    return np.sort(np.concatenate(found))
