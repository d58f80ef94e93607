"""qbsolv's QUBOs. bqpjson's tools add "c scale : x" and "c offset : y", for scale (y + sum)."""

from __future__ import annotations

import re
from dataclasses import replace

from torchbm.io.forms.counted import check_promise
from torchbm.io.forms.problem_line import below_problem_line, counts_in, has_problem_line
from torchbm.io.forms.terms import add_rows, with_directives
from torchbm.io.polynomial import Polynomial
from torchbm.io.rows import parsed_rows
from torchbm.io.source import Source
from torchbm.io.text import LineError, to_weight

_NUMBER = re.compile(r"c (scale|offset) ?[:=] ?(\S+)", re.I)


def recognises(source: Source) -> bool:
    return has_problem_line(source, "qubo")


def read(source: Source) -> Polynomial:
    result = with_directives(source, "qbsolv")
    options = source.options
    result.variables = result.variables or "binary"
    if options.form == "qbsolv" and not recognises(source):
        add_rows(result, source.rows, options.pairs, doubtful=False)
        return result
    (line, (_, *counts)), data, comments = below_problem_line(source, result.notes)
    if len(counts) != 4:
        raise LineError(line, "expected 'p qubo target nodes fields couplers'")
    rows = parsed_rows(data, source.table.separator, options.names, options.decimal)
    check_promise(line, sum(counts_in(line, counts[2:])), rows)
    given = {"scale": 1.0, "offset": 0.0}
    for number, cells in comments:
        if match := _NUMBER.fullmatch(" ".join(" ".join(cells).split())):
            given[match[1].lower()] = to_weight(match[2], number)
    add_rows(
        result, replace(rows, weights=given["scale"] * rows.weights), options.pairs, doubtful=False
    )
    result.add((), given["scale"] * given["offset"])
    return result
