"""Dictionaries of terms, in JSON or as Python literals. They are scanned, never evaluated."""

from __future__ import annotations

import json
import re
from typing import Any

from torchbm.io.polynomial import Polynomial
from torchbm.io.rows import refuse_mixed_labels, to_label
from torchbm.io.source import Source
from torchbm.io.text import INTEGER, MAX_NESTING, LineError, check_order, quoted, to_weight

_STRING = r"""(?:"(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+')"""
_ATOM = r"[\w.+-]++"
_TOKEN = re.compile(
    rf"""(?P<key>\((?:{_STRING}|[^()"'{{}}\[\]])*+\)|{_STRING}|{_ATOM})\s*+:\s*+(?P<value>{_STRING}|{_ATOM})
    | (?P<open>[(\[{{]) | (?P<close>[)\]}}]) | (?:[\s,]++|(?:\#|//).*+) | (?P<other>.{{1,40}})""",
    re.X,
)
_PART = re.compile(rf"""{_STRING}|[^\s,()\[\]]+""")
_PLAIN_KEY = re.compile(r"""["']?\([0-9, ]{0,200}\)["']?""")
_NUMPY = re.compile(r"\b(?:np|numpy)\.(?:float|int)(?:32|64)\(([\w.+-]+)\)")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def recognises(source: Source) -> bool:
    start = r"(?:\s++|(?:#|//).*+)*+(?:\{|[(\[][\s(\[]*+(?:[{#]|$))"
    return re.match(start, source.text) is not None


def read(source: Source) -> Polynomial:
    text = _NUMPY.sub(r"\1", source.text)
    names = source.options.names
    result, line, seen = Polynomial("json"), 1, 0
    expected: list[str] = []
    found = False
    first_of: dict[type, tuple[int, str]] = {}
    for token in _TOKEN.finditer(text):
        if not token.lastgroup:
            continue
        line = line + text.count("\n", seen, token.start())
        seen = token.start()
        if token["key"] and expected[-1:] == ["}"]:
            key, value = token["key"], token["value"].strip("\"' ")
            if "," in value:
                raise LineError(
                    line, f"the weight {quoted(value)} has a comma; use a decimal point"
                )
            result.add(_sites(key, line, names, first_of), to_weight(value, line))
            found = True
            result.form = result.form if key[0] == '"' else "python"
        elif token["open"]:
            expected.append(_CLOSERS[token["open"]])
            if len(expected) > MAX_NESTING:
                raise LineError(line, f"the nesting is deeper than the limit of {MAX_NESTING}")
        elif not (token["close"] and expected and expected.pop() == token["close"]):
            raise LineError(
                line,
                "expected 'sites: weight' within braces, as in {(0, 1): 0.5}, "
                f"not {quoted(token[0])}",
            )
    if expected:
        raise LineError(line, f"a closing {expected[-1]!r} is missing: the file is truncated")
    if not found:
        raise ValueError("found no terms; expected entries such as {(0, 1): 0.5}")
    refuse_mixed_labels(first_of)
    return result


def _sites(
    key: str, line: int, names: bool, first_of: dict[type, tuple[int, str]]
) -> tuple[Any, ...]:
    if not names and _PLAIN_KEY.fullmatch(key):
        first_of.setdefault(int, (line, key))
        return tuple(map(int, key.strip("\"'()").replace(",", " ").split()))
    inner = _unquoted(key, line).strip() if key[0] in "\"'" else key
    listed = inner[:1] in "([" or all(map(INTEGER.fullmatch, inner.replace(",", " ").split()))
    parts = _PART.findall(inner) if listed else [inner]
    check_order(len(parts), line)
    sites: list[int | str] = []
    for part in parts:
        if listed and part[0] in "\"'":
            sites.append(_unquoted(part, line))
        else:
            sites.append(part if names else to_label(part, line))
            first_of.setdefault(type(sites[-1]), (line, part))
    return tuple(sites)


def _unquoted(string: str, line: int) -> str:
    if string[0] == "'":  # as a string of JSON
        swaps = {"\\'": "'", '"': '\\"'}
        string = '"' + re.sub(r'\\.|"', lambda m: swaps.get(m[0], m[0]), string[1:-1]) + '"'
    try:
        return json.loads(string, strict=False)
    except ValueError:
        raise LineError(line, f"cannot read the string {quoted(string)}") from None
