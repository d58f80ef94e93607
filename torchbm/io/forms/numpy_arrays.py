"""A matrix in a .npy, .npz or .mat file. A vector called h beside it holds the fields."""

from __future__ import annotations

import numpy as np

from torchbm.base.array_files import arrays_in, dense, listed, named
from torchbm.io.objects import from_matrix
from torchbm.io.polynomial import Polynomial
from torchbm.io.source import Source

_FIELDS = ("h", "field", "fields")


def recognises(source: Source) -> bool:
    return source.is_array


def read(source: Source) -> Polynomial:
    if not source.is_array:
        raise ValueError("this is no .npy, .npz or .mat file")
    arrays, options = arrays_in(source.data), source.options
    square = [n for n, a in arrays.items() if a.ndim == 2 and a.shape[0] == a.shape[1] > 1]
    name = options.entry
    if name is None and len(arrays) > 1 and len(square) != 1:
        raise ValueError(f"it holds {listed(arrays)}; set entry to the name of a square matrix")
    if name is None:
        name = square[0] if square else next(iter(arrays))
    matrix = named(arrays, name)
    if matrix.dtype.kind not in "biufc" or not matrix.ndim:
        raise ValueError(f"expected a square matrix of numbers, not {listed({str(name): matrix})}")
    if max(matrix.shape) == np.prod(matrix.shape) > 1:
        raise ValueError(
            "this is a vector, not a square matrix; for fields alone, set form to 'fields'"
        )
    result = from_matrix(matrix, options, "array")
    result.used.add("entry")
    size = matrix.shape[0]
    others = {key: value for key, value in arrays.items() if key != name}
    for key in [key for key in others if key.lower() in _FIELDS and options.fields is None][:1]:
        fields = dense(others.pop(key)).ravel()
        if len(fields) != size or fields.dtype.kind not in "biuf":
            raise ValueError(f"expected {size} real fields in {key!r}, not {len(fields)}")
        result.extend(np.arange(size)[:, None], fields)
        result.detail += f", fields from {key!r}"
    if others and options.entry is None:
        result.notes.append(f"{listed(others)} was passed over; set entry to {name!r} to say so")
    return result
