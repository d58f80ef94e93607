"""UAI Markov and Bayesian networks, and their evidence. A zero forbids its entry."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from torchbm.base.contents import decoded, unpacked
from torchbm.base.formatting import quoted
from torchbm.io.polynomial import MAX_BINARY_ORDER, Polynomial
from torchbm.io.source import Source
from torchbm.io.text import INTEGER, LineError, to_weight
from torchbm.mapping.walsh import walsh_transform
from torchbm.models.tables import without_infinities
from torchbm.sites.one_hot import MAX_STATES, OneHot


class _Words:
    def __init__(self, text: str) -> None:
        self.line = 1
        self._words = self._scan(text)

    def _scan(self, text: str) -> Iterator[str]:
        for number, line in enumerate(text.split("\n"), 1):
            for word in line.partition("#")[0].partition("//")[0].split():
                self.line = number
                yield word

    def next(self, what: str) -> str:
        if (word := self.rest()) is None:
            raise LineError(self.line, f"the file is truncated: it ends before {what}")
        return word

    def rest(self) -> str | None:
        return next(self._words, None)

    def count(self, what: str) -> int:
        word = self.next(what)
        if not INTEGER.fullmatch(word) or int(word) < 0:
            raise LineError(self.line, f"expected {what}, not {quoted(word)}")
        return int(word)


def recognises(source: Source) -> bool:
    return (
        re.search(r"^[ \t]*(markov|bayes)\b[ \t\d]*$", source.head[:4000], re.I | re.M) is not None
    )


def read(source: Source) -> Polynomial:
    """E = -log of the product of the tables, so the network is the model at beta = 1.

    If all variables are binary, state 0 becomes the spin -1, and state 1 the spin +1. Otherwise
    each is a site with q states. With the suffix .LG the tables hold logarithms, as in toulbar2.
    """
    words, in_logs = _Words(source.text), ".lg" in map(str.lower, source.path.suffixes)
    result = Polynomial("uai", meaning="-sum log table")
    while (word := words.next("the word MARKOV")).upper() not in ("MARKOV", "BAYES"):
        if (note := f"line {words.line} was taken for a title") not in result.notes:
            result.notes.append(note)
    n_spins = words.count("the number of variables")
    states = [_states(words) for _ in range(n_spins)]
    scopes = [_scope(words, n_spins) for _ in range(words.count("the number of tables"))]
    by_shape = defaultdict(list)
    for scope in scopes:
        shape = tuple(states[variable] for variable in scope)
        by_shape[shape].append((scope, _log_table(words, shape, in_logs)))
    if (word := words.rest()) is not None:  # type: ignore[assignment]
        raise LineError(
            words.line, f"{quoted(word)} follows the last table that the header promises"
        )
    result.declared = range(n_spins)
    tables = []
    for shape, factors in by_shape.items():
        sites, entries = (np.array(own) for own in zip(*factors, strict=True))
        tables.append((sites.astype(np.int64), -entries.reshape(-1, *shape)))
    tables, result.forbidden = without_infinities(tables)
    if set(states) - {2}:
        result.one_hot, result.tables = OneHot(states), tables
        return result
    for scopes_of, energies in tables:
        # Reversed, a table is in the order of `all_states`, with the last variable as bit 0.
        order, logs = (
            scopes_of.shape[1],
            -torch.from_numpy(energies).view(len(energies), -1).flip(1),
        )
        weights = -walsh_transform(logs) / 2**order
        # What is left of an exact zero is rounding, and would cost units and time.
        weights[weights.abs() < 1e-15 * logs.abs().amax(1, keepdim=True)] = 0
        found = zip(
            np.argwhere(weights.numpy()).tolist(), weights[weights != 0].tolist(), strict=True
        )
        for (factor, mask), weight in found:
            scope = scopes_of[factor].tolist()
            result.add([scope[-1 - bit] for bit in range(order) if mask >> bit & 1], weight)
    return result


def _states(words: _Words) -> int:
    if not 0 < (count := words.count("a variable's number of states")) <= MAX_STATES:
        raise LineError(
            words.line, f"a variable has {count} states; the limit is 1 to {MAX_STATES}"
        )
    return count


def _scope(words: _Words, n_spins: int) -> list[int]:
    if (order := words.count("the size of a table's scope")) > MAX_BINARY_ORDER:
        raise LineError(
            words.line, f"a table of {order} variables is past the limit of {MAX_BINARY_ORDER}"
        )
    scope = [words.count("a variable's index") for _ in range(order)]
    if len(set(scope)) < order or max(scope, default=-1) >= n_spins:
        raise LineError(words.line, f"the scope {scope} needs different variables below {n_spins}")
    return scope


def _log_table(words: _Words, shape: tuple[int, ...], in_logs: bool) -> list[float]:
    if (size := words.count("the size of a table")) != math.prod(shape):
        raise LineError(
            words.line,
            f"a table of variables with {list(shape)} states has {math.prod(shape)} entries, "
            f"not {size}",
        )
    logs = []
    for _ in range(size):
        value = to_weight(words.next("the end of a table"), words.line)
        if value < 0 and not in_logs:
            raise LineError(
                words.line,
                f"a table entry is {value:g}, but must be positive or 0; if the tables hold "
                "logarithms, give the file the suffix .LG",
            )
        logs.append(value if in_logs else math.log(value) if value else -math.inf)
    return logs


def read_evidence(path: Path, states: list[int]) -> np.ndarray:
    """Codes [cases, sites], with -1 where a variable is not observed.

    A case is a count, then that many pairs of a variable and its state. Older files begin with
    the number of cases.
    """
    try:
        text = re.sub(r"(#|//).*", "", decoded(unpacked(path), None)[0])
        if odd := [word for word in text.split() if not (word.isascii() and word.isdigit())]:
            raise ValueError(f"evidence has whole numbers alone, and not {quoted(odd[0])}")
        if not (numbers := [int(word) for word in text.split()]):
            raise ValueError("it is empty; for no evidence, write 0 or leave the file out")
        # One case alone has an odd length, so one that follows the count 1 makes it even.
        several = (
            len(numbers) != 1 + 2 * numbers[0] or len(text.split("\n")[0].split()) == 1 < numbers[0]
        )
        readings = [_cases(numbers[1:], numbers[0])] * several + [_cases(numbers, 1)]
        if (cases := next((own for own in readings if own), None)) is None:
            raise ValueError(
                "expected a count, and then that many pairs of a variable and its state"
            )
        codes = np.full((len(cases), len(states)), -1)
        for row, case in zip(codes, cases, strict=True):
            for site, code in zip(case[::2], case[1::2], strict=True):
                if site >= len(states) or code >= states[site]:
                    raise ValueError(f"the model has no variable {site} with a state {code}")
                if row[site] not in (-1, code):
                    raise ValueError(f"the variable {site} is given two states")
                row[site] = code
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return codes


def _cases(numbers: list[int], count: int) -> list[list[int]]:
    """So many cases, or none unless the numbers are just those."""
    cases, at = [], 0
    while at < len(numbers):
        cases.append(numbers[at + 1 : (at := at + 1 + 2 * numbers[at])])
    return cases if (len(cases), at) == (count, len(numbers)) else []
