"""Dictionaries of terms, in JSON or as Python literals. They are scanned, never evaluated."""

from __future__ import annotations

import json
import math
import re
from typing import Any

from torchbm.hamiltonian import MAX_ORDER
from torchbm.io.polynomial import Polynomial
from torchbm.io.term_list import refuse_mixed_labels, to_label
from torchbm.io.text import INTEGER, LineError, quoted, to_weight

MAX_NESTING = 100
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


def parse_literal(text: str, names: bool) -> Polynomial:
    if re.search(r'"terms"\s*:\s*\[', text, re.I):
        return _parse_chook(text)
    text = _NUMPY.sub(r"\1", text)
    result, line, seen = Polynomial("json"), 1, 0
    expected: list[str] = []
    first_of: dict[type, tuple[int, str]] = {}
    for token in _TOKEN.finditer(text):
        if not token.lastgroup:
            continue
        line, seen = line + text.count("\n", seen, token.start()), token.start()
        if token["key"] and expected[-1:] == ["}"]:
            key, value = token["key"], token["value"].strip("\"' ")
            if "," in value:
                raise LineError(
                    line, f"the weight {quoted(value)} has a comma; use a decimal point"
                )
            result.add(_sites(key, line, names, first_of), to_weight(value, line))
            result.form = result.form if key[0] == '"' else "python"
        elif token["open"]:
            expected.append(_CLOSERS[token["open"]])
            if len(expected) > MAX_NESTING:
                raise LineError(line, f"the nesting is deeper than the limit of {MAX_NESTING}")
        elif not (token["close"] and expected and expected.pop() == token["close"]):
            raise LineError(
                line,
                f"expected 'sites: weight' within braces, as in {{(0, 1): 0.5}}, "
                f"not {quoted(token[0])}",
            )
    if expected:
        raise LineError(line, f"a closing {expected[-1]!r} is missing: the file is truncated")
    if not result.weights:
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
    if len(parts) > MAX_ORDER:
        raise LineError(line, f"a term of {len(parts):,} spins is past the limit of {MAX_ORDER}")
    sites: list[int | str] = []
    for part in parts:
        if listed and part[0] in "\"'":
            sites.append(_unquoted(part, line))
        else:
            sites.append(part if names else to_label(part, line))
            first_of.setdefault(type(sites[-1]), (line, part))
    return tuple(sites)


def _unquoted(string: str, line: int) -> str:
    if string[0] == "'":
        string = (
            '"'
            + re.sub(
                r"""\\.|\"""", lambda m: {"\\'": "'", '"': '\\"'}.get(m[0], m[0]), string[1:-1]
            )
            + '"'
        )
    try:
        return json.loads(string, strict=False)
    except ValueError:
        raise LineError(line, f"cannot read the string {quoted(string)}") from None


def _parse_chook(text: str) -> Polynomial:
    """{"problem": {"type": "ising", "terms": [{"w": 1.5, "ids": [0, 2, 5]}]}}"""
    try:
        document = json.loads(text, object_pairs_hook=_lower_keys)
    except json.JSONDecodeError as error:
        raise LineError(error.lineno, f"the JSON is broken or truncated: {error.msg}") from None
    except RecursionError:
        raise ValueError(f"the nesting is deeper than the limit of {MAX_NESTING}") from None
    problem = document.get("problem", document) if isinstance(document, dict) else None
    if not isinstance(problem, dict) or not isinstance(problem.get("terms"), list):
        raise ValueError('expected {"problem": {"type": "ising", "terms": [...]}}')
    kinds = {
        "ising": "spin",
        "spin": "spin",
        "pubo": "binary",
        "qubo": "binary",
        "binary": "binary",
        "none": None,
    }
    if (kind := str(problem.get("type")).strip().lower()) not in kinds:
        raise ValueError(f"the problem's type must be 'ising' or 'pubo', not {quoted(kind)}")
    result = Polynomial("json", variables=kinds[kind])
    for number, term in enumerate(problem["terms"], 1):
        try:
            weight, sites = term["w" if "w" in term else "c"], term["ids"]
            if (
                isinstance(weight, bool)
                or not math.isfinite(float(weight))
                or not isinstance(sites, list)
            ):
                raise ValueError
            result.add([to_label(str(site).strip(), 0) for site in sites], float(weight))
            if not all(
                isinstance(site, int | float | str) and site is not True and site is not False
                for site in sites
            ):
                raise ValueError
        except (TypeError, LookupError, ValueError, OverflowError):
            raise ValueError(
                f'term {number} needs a finite weight "w" and a list of sites "ids", '
                f"not {quoted(str(term))}"
            ) from None
    return result


def _lower_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    lowered = {key.strip().lower(): value for key, value in pairs}
    if len(lowered) < len(pairs):
        raise ValueError(f"a key is given twice in {quoted(str([key for key, _ in pairs]))}")
    return lowered
