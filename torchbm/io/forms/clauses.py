"""DIMACS CNF, and MaxSAT's WCNF with or without its header. E is the cost of the broken clauses.

A true variable is the spin +1. A clause that starts with x is an exclusive or, and one term.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchbm.base.formatting import quoted
from torchbm.io.forms.problem_line import counts_in, has_problem_line
from torchbm.io.polynomial import Polynomial, declared_range, literal_products
from torchbm.io.source import Source
from torchbm.io.text import INTEGER, LineError, check_order, title_notes, to_weight

_HEADERLESS = re.compile(r"(h|x? ?-?[1-9][0-9]*+(?:\.[0-9]+)?)(?: -?[1-9][0-9]*+)++ 0")


class _Clause(NamedTuple):
    line: int
    weight: float  # infinite if it is hard
    exclusive: bool
    literals: list[int]


def recognises(source: Source) -> bool:
    if has_problem_line(source, "w?cnf|xnf"):
        return True
    # As terms, these rows would all have the weight 0.
    lines = [" ".join(words) for _, words in _lines(source.head)][:200]
    return bool(lines) and all(map(_HEADERLESS.fullmatch, lines)) and _ends_in_zero(source.text)


def read(source: Source) -> Polynomial:
    lines, options = list(_lines(source.text)), source.options
    result = Polynomial("wcnf", meaning="+sum of the weights of the broken clauses")
    at = next((at for at, (_, words) in enumerate(lines) if words[0].lower() == "p"), None)
    n_variables = n_clauses = None
    top = math.inf
    if at is not None:
        result.notes += title_notes(lines[:at])
        (line, (_, *header)), lines = lines[at], lines[at + 1 :]
        weighted = header[:1] in (["wcnf"], ["WCNF"])
        if len(header) not in ((3, 4) if weighted else (3,)):
            raise LineError(
                line, "expected 'p cnf variables clauses', or 'p wcnf' with those and top"
            )
        n_variables, n_clauses = counts_in(line, header[1:3])
        top = to_weight(header[3], line) if header[3:] else top
    else:
        weighted = options.form != "cnf" and not any(words[0][0] in "-x" for _, words in lines)
    if not weighted:
        result.form, result.meaning = "cnf", "+the number of broken clauses"
    clauses = list(_clauses(lines, weighted, top))
    if n_clauses not in (None, len(clauses)):
        raise LineError(
            line, f"the header promises {n_clauses:,} clauses, but {len(clauses):,} follow"
        )
    for clause in clauses:
        if n_variables is not None and max(map(abs, clause.literals), default=0) > n_variables:
            raise LineError(
                clause.line, f"a variable is out of range: the header allows 1 to {n_variables}"
            )
    largest = max((abs(literal) for clause in clauses for literal in clause.literals), default=0)
    result.declared = declared_range(largest if n_variables is None else n_variables, 1)
    if not result.declared:
        raise ValueError("found no variables")
    _add(result, clauses, _hard_weight(clauses, options.hard))
    return result


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.split("\n"), 1):
        words = (
            line.replace(",", " ").replace(";", " ").replace('"', " ").split()
            if ("," in line or ";" in line)
            else line.split()
        )
        if words == ["%"]:  # how SATLIB's files end
            return
        if words and words[0][0] not in "cC#":
            yield number, words


def _ends_in_zero(text: str) -> bool:
    return all(words[-1] == "0" for _, words in _lines(text))


def _clauses(lines: list[tuple[int, list[str]]], weighted: bool, top: float) -> Iterator[_Clause]:
    """A clause ends at its 0, wherever the lines end."""
    weight: float | None = None if weighted else 1.0
    literals: list[int] = []
    exclusive, line = False, 0
    for line, words in lines:
        for word in words:
            if word[0] == "x" and not literals and not exclusive:
                exclusive, word = True, word[1:]
                if not word:
                    continue
            if weight is None:
                weight = math.inf if word == "h" else to_weight(word, line)
                if weight < 0:
                    raise LineError(line, f"a clause's weight cannot be negative, as {word} is")
            elif not INTEGER.fullmatch(word):
                raise LineError(line, f"expected a literal such as 3 or -3, not {quoted(word)}")
            elif literal := int(word):
                literals.append(literal)
            else:
                yield _Clause(line, math.inf if weight >= top else weight, exclusive, literals)
                weight = None if weighted else 1.0
                literals, exclusive = [], False
    if literals or exclusive or (weighted and weight is not None):
        raise LineError(line, "the last clause has no closing 0: the file is truncated")


def _hard_weight(clauses: list[_Clause], given: float | None) -> float:
    hard = [clause for clause in clauses if math.isinf(clause.weight)]
    if hard and given is None:
        soft = sum(clause.weight for clause in clauses if not math.isinf(clause.weight))
        raise LineError(
            hard[0].line,
            f"a hard clause needs a finite weight; set hard to {soft + 1:.15g}, which outweighs "
            "all soft clauses together, or to less for easier sampling",
        )
    return given or 0.0


def _add(result: Polynomial, clauses: list[_Clause], hard: float) -> None:
    broken = []
    for line, weight, exclusive, literals in clauses:
        weight = hard if math.isinf(weight) else weight
        if not exclusive:
            broken.append(([-literal for literal in literals], weight))
        else:
            check_order(len(literals), line)
            # It is broken where an even number of its literals hold.
            sites, counts = np.unique(np.abs(literals), return_counts=True)
            result.add((), weight / 2)
            result.add(
                sites[counts % 2 == 1].tolist(), weight / 2 * (-1) ** sum(x > 0 for x in literals)
            )
    for sites, weights in literal_products(broken):
        result.extend(sites, weights)
