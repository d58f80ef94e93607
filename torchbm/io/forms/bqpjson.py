"""LANL's bqpjson, whose energy is scale (offset + linear terms + quadratic terms)."""

from __future__ import annotations

from torchbm.base.formatting import quoted
from torchbm.io.polynomial import Polynomial
from torchbm.io.source import Source
from torchbm.io.text import json_faults, json_weight


def recognises(source: Source) -> bool:
    return source.has_key("variable_ids")


def read(source: Source) -> Polynomial:
    document = source.json
    with json_faults("bqpjson"):
        variables = {"spin": "spin", "boolean": "binary"}[
            document["variable_domain"].strip().lower()
        ]
        labels = document["variable_ids"]
        scale = json_weight(document["scale"])
        if not labels or not all(type(label) is int for label in labels):
            raise ValueError("variable_ids must list whole numbers")
        result = Polynomial("bqpjson", labels, variables)
        known = set(labels)
        result.add((), scale * json_weight(document["offset"]))
        for key, ends in (("linear_terms", ["id"]), ("quadratic_terms", ["id_tail", "id_head"])):
            for term in document[key]:
                sites = [term[end] for end in ends]
                if not known.issuperset(sites) or len(set(sites)) < len(sites):
                    raise ValueError(f"{quoted(str(term))} needs different ids from variable_ids")
                result.add([int(site) for site in sites], scale * json_weight(term["coeff"]))
    return result
