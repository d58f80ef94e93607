"""The objective of a pseudo-Boolean problem: "min: -1 x1 ~x2 x3 +2 x1 ;"."""

from __future__ import annotations

import re

import numpy as np

from torchbm.base.formatting import quoted
from torchbm.io.polynomial import Polynomial, declared_range, literal_products
from torchbm.io.source import Source
from torchbm.io.text import LineError, is_number, to_weight

_LITERAL = re.compile(r"(~?)([A-Za-z_][\w\[\].]*)")


def recognises(source: Source) -> bool:
    marks = r"^[ \t]*+(?:(?:min|max)[ \t]*:|\* *#variable=|[+-][0-9]+ ~?x[0-9]+ .*(?:>=|=).*;)"
    return re.search(marks, source.head, re.I | re.M) is not None


def read(source: Source) -> Polynomial:
    words = [
        (number, word)
        for number, line in enumerate(source.text.split("\n"), 1)
        if not line.lstrip().startswith(("*", "#"))
        for word in re.findall(r"[;:]|[^\s;:*]+", line)
    ]
    for line, word in words:
        if "=" in word or word.lower() == "soft":
            raise LineError(
                line,
                "this OPB file has constraints, which are not supported; move them into the "
                "objective as penalties",
            )
    sense = words[0][1].lower() if len(words) > 2 and words[1][1] == ":" else ""
    if sense not in ("min", "max"):
        raise LineError(
            words[0][0] if words else 1, "expected an objective that starts with 'min:'"
        )
    if words[-1][1] != ";":
        raise LineError(words[-1][0], "the objective has no closing ';': the file is truncated")
    numbers: dict[str, int] = {}
    if declared := re.search(r"#variable=\s*([0-9]{1,20})", source.head):
        numbers = {f"x{k}": k for k in declared_range(int(declared[1]), 1)}
    terms = _terms(words[2:-1], numbers)
    sign = 1 if sense == "min" else -1
    result = Polynomial(
        "opb",
        list(numbers),
        naturally=True,
        meaning=f"{'+' if sign > 0 else '-'}the objective, x = (1 + s) / 2",
    )
    if not numbers:
        raise ValueError("found no variables")
    names = np.array([None, *numbers], object)
    for sites, weights in literal_products(terms):
        result.extend(names[sites], sign * weights)
    return result


def _terms(words: list[tuple[int, str]], numbers: dict[str, int]) -> list[tuple[list[int], float]]:
    """Each weight with its literals. New variables are added to `numbers`."""
    terms: list[tuple[list[int], float]] = []
    lone_sign = False
    for line, word in words:
        if word[0] in "+-" and not is_number(word):
            terms.append(([], float(f"{word[0]}1")))
            word, lone_sign = word[1:], True
            if not word:
                continue
        if is_number(word) and not word.isalpha():
            terms.append(([], (terms.pop()[1] if lone_sign else 1) * to_weight(word, line)))
        elif literal := _LITERAL.fullmatch(word):
            number = numbers.setdefault(literal[2], len(numbers) + 1)
            terms = terms or [([], 1.0)]
            terms[-1][0].append(-number if literal[1] else number)
        else:
            raise LineError(line, f"expected a weight or a variable, not {quoted(word)}")
        lone_sign = False
    return terms
