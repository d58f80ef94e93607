"""UAI Markov networks with positive tables."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch

from torchbm.base.formatting import quoted
from torchbm.io.polynomial import MAX_BINARY_ORDER, Polynomial
from torchbm.io.source import Source
from torchbm.io.text import INTEGER, LineError, to_weight
from torchbm.mapping.walsh import walsh_transform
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
    each is a site with q states. With the suffix .LG, the tables hold logarithms, as toulbar2 has it.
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
    if set(states) - {2}:
        result.one_hot = OneHot(states)
        for shape, factors in by_shape.items():
            sites, entries = (np.array(own) for own in zip(*factors, strict=True))
            result.tables.append((sites.astype(np.int64), -entries.reshape(-1, *shape)))
        return result
    for order, factors in ((len(shape), own) for shape, own in by_shape.items()):
        # Reversed, a table is in the order of `all_states`, with the last variable as bit 0.
        logs = torch.tensor([table[::-1] for _, table in factors], dtype=torch.float64)
        weights = -walsh_transform(logs) / 2**order
        # What is left of an exact zero is rounding, and would cost units and time.
        weights[weights.abs() < 1e-15 * logs.abs().amax(1, keepdim=True)] = 0
        found = zip(
            np.argwhere(weights.numpy()).tolist(), weights[weights != 0].tolist(), strict=True
        )
        for (factor, mask), weight in found:
            scope = factors[factor][0]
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
        if value <= 0 and not in_logs:
            raise LineError(
                words.line,
                f"a table entry is {value:g}, but must be positive: a zero is an infinite "
                "energy; use a small weight in its place",
            )
        logs.append(value if in_logs else math.log(value))
    return logs
