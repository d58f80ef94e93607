"""DIMACS graphs: "p edge nodes edges", then "e i j", with or without a weight."""

from __future__ import annotations

from torchbm.io.forms.counted import check_promise, declared_sites
from torchbm.io.forms.problem_line import below_problem_line, counts_in, has_problem_line
from torchbm.io.forms.terms import add_rows, with_directives
from torchbm.io.polynomial import Polynomial
from torchbm.io.rows import parsed_rows
from torchbm.io.source import Source
from torchbm.io.text import LineError


def recognises(source: Source) -> bool:
    return has_problem_line(source, "edges?|col|ising|maxcut")


def read(source: Source) -> Polynomial:
    result = with_directives(source, "dimacs")
    options = source.options
    (line, (_, *counts)), data, _ = below_problem_line(source, result.notes)
    if len(counts) != 2:
        raise LineError(line, "expected 'p edge nodes edges'")
    data = [(n, [*c[1:], "1"][: max(3, len(c) - 1)] if c[0].lower() == "e" else c) for n, c in data]
    rows = parsed_rows(data, source.table.separator, options.names, options.decimal)
    n_spins, promised = counts_in(line, counts)
    check_promise(line, promised, rows)
    result.declared = declared_sites(n_spins, rows)
    add_rows(result, rows, options.pairs, doubtful=True)
    return result
