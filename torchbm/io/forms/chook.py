"""Chook's JSON: {"problem": {"type": "ising", "terms": [{"w": 1.5, "ids": [0, 2, 5]}]}}."""

from __future__ import annotations

import re

from torchbm.base.formatting import quoted
from torchbm.io.polynomial import Polynomial
from torchbm.io.rows import to_label
from torchbm.io.source import Source
from torchbm.io.text import json_weight

_VARIABLES = {
    **dict.fromkeys(("ising", "spin"), "spin"),
    **dict.fromkeys(("pubo", "qubo", "binary"), "binary"),
    "none": None,
}


def recognises(source: Source) -> bool:
    is_json = source.head.lstrip().startswith(("{", "["))
    return is_json and re.search(r'"terms"\s*:\s*\[', source.text, re.I) is not None


def read(source: Source) -> Polynomial:
    document = source.json
    problem = document.get("problem", document) if isinstance(document, dict) else None
    if not isinstance(problem, dict) or not isinstance(problem.get("terms"), list):
        raise ValueError('expected {"problem": {"type": "ising", "terms": [...]}}')
    if (kind := str(problem.get("type")).strip().lower()) not in _VARIABLES:
        raise ValueError(f"the problem's type must be 'ising' or 'pubo', not {quoted(kind)}")
    result = Polynomial("json", variables=_VARIABLES[kind])
    for number, term in enumerate(problem["terms"], 1):
        try:
            weight, sites = json_weight(term["w" if "w" in term else "c"]), term["ids"]
            if not isinstance(sites, list) or not set(map(type, sites)) <= {int, float, str}:
                raise ValueError
            result.add([to_label(str(site).strip(), 0) for site in sites], weight)
        except (TypeError, LookupError, ValueError, OverflowError):
            raise ValueError(
                f'term {number} needs a finite weight "w" and a list of sites "ids", '
                f"not {quoted(str(term))}"
            ) from None
    return result
