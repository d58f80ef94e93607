"""What dimod's `BinaryQuadraticModel.to_file` writes.

dimod's own reader trusts the indices in a file, and crashes on a damaged one. So this one does
without it.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from torchbm.io.forms.dimod_json import label_of
from torchbm.io.pairs import shape_of
from torchbm.io.polynomial import Polynomial
from torchbm.io.source import Source
from torchbm.io.text import json_faults

_TYPES = {"float32": "<f4", "float64": "<f8", "int32": "<i4", "int64": "<i8", "uint32": "<u4"}
_OTHERS = {
    b"DIMODCQM": "a constrained model, and constraints are not supported; use dimod.cqm_to_bqm",
    b"DIMODDQM": "a discrete model, and Potts variables are not supported",
    b"DIMODQM": "a model that may have integer variables; save a BinaryQuadraticModel",
}


def recognises(source: Source) -> bool:
    return source.data.startswith((b"DIMODBQM", *_OTHERS))


def read(source: Source) -> Polynomial:
    data = source.data
    for mark, kind in _OTHERS.items():
        if data.startswith(mark):
            raise ValueError(f"this file of dimod's holds {kind}")
    if not data.startswith(b"DIMODBQM") or data[8:9] not in (b"\x01", b"\x02"):
        raise ValueError("this is no quadratic model in version 1 or 2 of dimod's binary form")
    with json_faults("dimod's binary form"):
        header, at = _section(data, 10)
        n_variables, n_pairs = header["shape"]
        real, first, index = (_TYPES[header[key]] for key in ("dtype", "ntype", "itype"))
        if min(n_variables - 1, n_pairs) < 0:
            raise ValueError("it has no variables")
        # The offset; each variable's first neighbour and bias; each pair, from both its ends.
        parts = []
        for count, kind in (
            (1, real),
            (n_variables, f"{first},{real}"),
            (2 * n_pairs, f"{index},{real}"),
        ):
            parts.append(np.frombuffer(data, kind, count, at))
            at += parts[-1].nbytes
        offset, linear, quadratic = parts
        labels = header["variables"]
        if labels is True and data[at : at + 4] == b"VARS":
            labels = _section(data, at + 4)[0]
        labels = range(n_variables) if labels is False else [label_of(x) for x in labels]
        degrees = np.diff(linear["f0"], append=2 * n_pairs)
        if degrees.min() < 0 or degrees.sum() != 2 * n_pairs or len(set(labels)) != n_variables:
            raise ValueError("its neighbours or labels do not fit its size")
        ends = np.stack([np.repeat(np.arange(n_variables), degrees), quadratic["f0"]], axis=1)
        inside = ends.min(initial=0) >= 0 and ends.max(initial=0) < n_variables
        if not inside or (quadratic["f1"].any() and shape_of(ends, quadratic["f1"]) != "symmetric"):
            raise ValueError("a pair differs between its two ends")
        result = Polynomial(
            "dimod", labels, {"SPIN": "spin", "BINARY": "binary"}[header["vartype"]]
        )
    names = np.fromiter(labels, object)
    lower = ends[:, 0] > ends[:, 1]
    result.add((), offset[0])
    result.extend(names[:, None], linear["f1"])
    result.extend(names[ends[lower]], quadratic["f1"][lower])
    return result


def _section(data: bytes, at: int) -> tuple[Any, int]:
    """JSON after its length in four bytes, and where it ends."""
    stop = at + 4 + int.from_bytes(data[at : at + 4], "little")
    return json.loads(data[at + 4 : stop]), stop
