"""What dimod's `BinaryQuadraticModel.to_serializable` gives. It is read without dimod."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from torchbm.base.formatting import quoted
from torchbm.io.polynomial import Polynomial
from torchbm.io.source import Source
from torchbm.io.text import json_faults, json_weight


def recognises(source: Source) -> bool:
    return source.has_key("variable_labels")


def read(source: Source) -> Polynomial:
    document = source.json
    with json_faults("dimod's JSON"):
        if "linear_biases" not in document:
            raise ValueError(f"it holds a {quoted(str(document['type']))}, not a quadratic model")
        labels = [label_of(label) for label in document["variable_labels"]]
        variables = {"spin": "spin", "binary": "binary"}[document["variable_type"].strip().lower()]
        if not labels or len(set(labels)) < len(labels):
            raise ValueError("its variable_labels are empty, or not all different")
        result = Polynomial("dimod", labels, variables)
        result.add((), json_weight(document["offset"]))
        for label, bias in zip(labels, document["linear_biases"], strict=True):
            result.add((label,), json_weight(bias))
        columns = (document[f"quadratic_{part}"] for part in ("head", "tail", "biases"))
        for head, tail, bias in zip(*columns, strict=True):
            if head == tail or min(head, tail) < 0:
                raise ValueError(f"it has the pair ({head}, {tail})")
            result.add((labels[head], labels[tail]), json_weight(bias))
    return result


def label_of(value: Any) -> Hashable:
    return tuple(map(label_of, value)) if isinstance(value, list) else value
