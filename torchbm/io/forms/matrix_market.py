"""MatrixMarket files, through SciPy. Their rows are numbered from 1, and so are the labels."""

from __future__ import annotations

import io
import re

import numpy as np

from torchbm.base.formatting import quoted
from torchbm.io.objects import from_matrix
from torchbm.io.polynomial import Polynomial, declared_range
from torchbm.io.source import Source
from torchbm.io.text import UNSIGNED, LineError

_BANNER = re.compile(r"^[ \t]*%+MatrixMarket[ \t]+(.*)", re.I | re.M)
_VALUE = {
    "pattern": "",
    "integer": r" [+-]?[0-9]{1,18}",
    "real": f" [+-]?{UNSIGNED}",
    "double": f" [+-]?{UNSIGNED}",
}


def recognises(source: Source) -> bool:
    return _BANNER.search(source.head[:4000]) is not None


def read(source: Source) -> Polynomial:
    from scipy.io import mmread

    banner = _BANNER.search(source.head)
    kind = banner[1].lower().split() if banner else []
    if (
        not banner
        or len(kind) != 4
        or kind[0] != "matrix"
        or kind[1] not in ("coordinate", "array")
        or kind[2] not in _VALUE
        or kind[3] not in ("general", "symmetric")
    ):
        raise ValueError(
            "only real, integer and pattern matrices that are general or symmetric are "
            f"supported, not {quoted(' '.join(kind))}"
        )
    # SciPy stops reading a number at the first stray letter, so the lines are checked here.
    sparse = kind[1] == "coordinate"
    first = source.text.count("\n", 0, banner.end()) + 1
    entry = re.compile(("[0-9]{1,9} [0-9]{1,9}" * sparse + _VALUE[kind[2]]).strip())
    expected = re.compile(" ".join(["[0-9]{1,12}"] * (2 + sparse)))
    lines = []
    for number, whole in enumerate(source.text[banner.end() :].split("\n"), first):
        if (line := " ".join(whole.split())) and not line.startswith("%"):
            if not expected.fullmatch(line):
                raise LineError(
                    number, f"{quoted(line)} does not fit a {' '.join(kind[1:3])} matrix"
                )
            lines.append(line.replace(" +", " ").lstrip("+"))
            expected = entry
    size, columns, *promised = map(int, lines[0].split()) if lines else (0, 0)
    if size != columns or not size:
        raise ValueError(f"the matrix is not square: its shape is [{size}, {columns}]")
    labels, half = declared_range(size, 1), kind[3] == "symmetric"
    count = promised[0] if sparse else size * (size + 1) // 2 if half else size**2
    if count != len(lines) - 1:
        raise ValueError(f"the header promises {count:,} entries, but {len(lines) - 1:,} follow")
    text = "\n".join([f"%%MatrixMarket {' '.join(kind)}", *lines, ""])
    with np.errstate(all="ignore"):
        matrix = mmread(io.BytesIO(text.encode()))
    return from_matrix(matrix, source.options, "matrix-market", labels)
