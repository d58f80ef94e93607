"""JSON and Python literals as nested lists and entries. The text is scanned, never evaluated."""

from __future__ import annotations

import json
import re
from typing import NamedTuple

from torchbm.base.formatting import quoted
from torchbm.io.text import MAX_NESTING, LineError

STRING = r"""(?:"(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+')"""
_ATOM = r"[\w.+-]++"
_TUPLE = rf"""\((?:{STRING}|[^()"'{{}}\[\]])*+\)"""
_TOKEN = re.compile(
    rf"""(?P<key>{_TUPLE}|{STRING}|{_ATOM})\s*+:\s*+(?P<value>{STRING}|{_ATOM})?
    | (?P<open>[(\[{{]) | (?P<close>[)\]}}]) | (?P<item>{STRING}|{_ATOM})
    | (?:[\s,]++|(?:\#|//).*+) | (?P<other>.{{1,40}})""",
    re.X,
)
_NUMPY = re.compile(r"\b(?:np|numpy)\.(?:float|int)(?:32|64)\(([\w.+-]+)\)")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Entry(NamedTuple):
    """A list's item has no `key`. Keys, numbers and strings are as written, with any quotes."""

    line: int
    key: str | None
    value: str | Nest


class Nest(NamedTuple):
    """A list, a tuple, or with the `closer` "}" a dictionary."""

    closer: str
    entries: list[Entry]

    @property
    def is_flat(self) -> bool:
        return all(isinstance(entry.value, str) for entry in self.entries)


def parse(text: str) -> Nest:
    """The whole text, as a list of what stands outside all brackets."""
    text = _NUMPY.sub(r"\1", text)
    stack, line, seen = [Nest("", [])], 1, 0
    key = None  # of the brackets that must come next
    for token in _TOKEN.finditer(text):
        if not token.lastgroup:
            continue
        line, seen = line + text.count("\n", seen, token.start()), token.start()
        nest, keyed = stack[-1], stack[-1].closer == "}"
        if token["key"] and keyed and not key:
            key = None if token["value"] else token["key"]
            nest.entries.extend([Entry(line, token["key"], token["value"])] * (not key))
        elif token["open"] and keyed == bool(key):
            stack.append(Nest(_CLOSERS[token["open"]], []))
            nest.entries.append(Entry(line, key, stack[-1]))
            key = None
            if len(stack) > MAX_NESTING:
                raise LineError(line, f"the nesting is deeper than the limit of {MAX_NESTING}")
        elif token["item"] and not keyed and nest.closer:
            nest.entries.append(Entry(line, None, token["item"]))
        elif token["close"] == nest.closer and not key:
            stack.pop()
        else:
            raise LineError(
                line,
                "expected 'sites: weight' within braces, as in {(0, 1): 0.5}, "
                f"not {quoted(token[0])}",
            )
    if stack[-1].closer:
        raise LineError(line, f"a closing {stack[-1].closer!r} is missing: the file is truncated")
    return stack[0]


def unquoted(string: str, line: int) -> str:
    """The text of a string literal. Anything else stays as it is."""
    if string[0] not in "\"'":
        return string
    if string[0] == "'":  # as a string of JSON
        swaps = {"\\'": "'", '"': '\\"'}
        string = '"' + re.sub(r'\\.|"', lambda m: swaps.get(m[0], m[0]), string[1:-1]) + '"'
    try:
        return json.loads(string, strict=False)
    except ValueError:
        raise LineError(line, f"cannot read the string {quoted(string)}") from None
