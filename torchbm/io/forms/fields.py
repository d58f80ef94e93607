"""Fields alone: a vector, or rows of a label and a value. Only `form` or `fields` asks for it."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from torchbm.base.array_files import dense, only_array
from torchbm.io.polynomial import Polynomial
from torchbm.io.source import Source
from torchbm.io.tables import block_values, find_block
from torchbm.io.text import INTEGER


def recognises(source: Source) -> bool:
    return False


def read(source: Source) -> Polynomial:
    result = Polynomial("fields", used={"entry"})
    fields = fields_in(source, result.notes)
    for label, value in fields.items() if isinstance(fields, dict) else enumerate(fields.tolist()):
        result.add((label,), value)
    return result


def fields_in(source: Source, notes: list[str]) -> np.ndarray | dict[Hashable, float]:
    labels = None
    if source.is_array:
        values = dense(only_array(source.data, source.options.entry, "fields"))
    else:
        block = find_block(source.table.all_rows())
        values = block_values(block, source.table, source.options.decimal, notes)
        labels = block.row_names
        if labels is None and values.shape[1] == 2 and len(values) > 1:
            labels = [cells[0] for _, cells in block.rows]
            values = values[:, 1]
        elif labels is None and len(values) == 1 and values.size > 1:
            labels = block.column_names
    if values.dtype.kind not in "biuf" or values.size != max(values.shape, default=0):
        raise ValueError(
            f"expected one row or column of fields, not the shape {list(values.shape)}"
        )
    if labels is None:
        return values.ravel().astype(np.float64)
    numbered = all(map(INTEGER.fullmatch, labels)) and not source.options.names
    fields = dict(
        zip(map(int, labels) if numbered else labels, values.ravel().tolist(), strict=True)
    )
    if len(fields) < len(labels):
        raise ValueError("a label has two fields")
    return fields  # type: ignore[return-value]
