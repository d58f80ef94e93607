"""The arrays in NumPy's and MATLAB's files. Nothing is unpickled."""

from __future__ import annotations

import io
import math
import warnings
import zipfile
import zlib
from typing import Any

import numpy as np

from torchbm.base.contents import MAX_FILE_BYTES
from torchbm.base.formatting import quoted

_OTHER_ARCHIVES = {
    "manifest.json": "a file of tb.save; open it with tb.load",
    "xl/workbook.xml": "a workbook; save the sheet as CSV",
    "content.xml": "a workbook; save the sheet as CSV",
    "data.pkl": "a pickle of PyTorch, which could run code; load it yourself, and pass the tensor",
}


def is_array_file(data: bytes) -> bool:
    """NumPy's or MATLAB's. Other zip archives count, so that they get one message."""
    return data.startswith((b"\x93NUMPY", b"PK\x03\x04", b"MATLAB ", b"\x89HDF"))


def arrays_in(data: bytes) -> dict[str, Any]:
    """By name: NumPy arrays, or SciPy's sparse ones."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of old headers, and of repeated names
            if data.startswith(b"\x93NUMPY"):
                return {"array": _npy(data)}
            return _npz(data) if data.startswith(b"PK") else _mat(data)
    except ValueError:
        raise
    except Exception as error:  # these parsers meet damage with many kinds of error
        raise ValueError(f"the arrays are damaged or cut short ({error!r})") from None


def only_array(data: bytes, entry: Any, what: str) -> Any:
    arrays = arrays_in(data)
    if entry is not None:
        return named(arrays, entry)
    if len(arrays) != 1:
        raise ValueError(f"expected one array of {what}, not {listed(arrays)}; save it by itself")
    return next(iter(arrays.values()))


def named(arrays: dict[str, Any], name: Any) -> Any:
    if name not in arrays:
        raise ValueError(f"there is no array {quoted(str(name))}, only {listed(arrays)}")
    return arrays[name]


def listed(arrays: dict[str, Any]) -> str:
    described = [f"{quoted(name)} {list(array.shape)}" for name, array in arrays.items()]
    return ", ".join(described[:8]) or "none"


def dense(array: Any) -> np.ndarray:
    if not hasattr(array, "toarray"):
        return array
    _check_size(8 * math.prod(array.shape))
    return array.toarray()


def _check_size(n_bytes: int) -> None:
    if n_bytes > MAX_FILE_BYTES:
        raise ValueError(f"the arrays are past the limit of {MAX_FILE_BYTES // 2**20} MiB")


def _npy(data: bytes) -> np.ndarray:
    file, form = io.BytesIO(data), np.lib.format
    old = form.read_magic(file) == (1, 0)
    shape, _, dtype = (form.read_array_header_1_0 if old else form.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("this array holds pickled objects, which could run code; save numbers")
    if math.prod(shape) * dtype.itemsize > len(data):
        raise ValueError(f"the array of shape {list(shape)} is cut short")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _npz(data: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if not names or not all(name.endswith(".npy") for name in names):
            known = (
                kind for end, kind in _OTHER_ARCHIVES.items() if any(n.endswith(end) for n in names)
            )
            raise ValueError(f"this is {next(known, 'a zip archive; unpack it first')}")
        _check_size(sum(entry.file_size for entry in archive.infolist()))
        arrays = {name.removesuffix(".npy"): _npy(archive.read(name)) for name in names}
    if not {"format", "shape", "data"} <= arrays.keys():
        return arrays
    from scipy.sparse import load_npz

    return {"matrix": _sound(load_npz(io.BytesIO(data)))}


def _mat(data: bytes) -> dict[str, Any]:
    if not data.startswith(b"MATLAB 5"):
        raise ValueError("this is HDF5, as in MATLAB 7.3; save it with -v7, or as a NumPy array")
    from scipy.io import loadmat, whosmat

    order = "little" if data[126:128] == b"IM" else "big"
    at, size = 128, 0
    while at + 8 <= len(data):  # SciPy would unpack the variables whatever their size
        kind, length = (int.from_bytes(data[k : k + 4], order) for k in (at, at + 4))  # type: ignore[arg-type]
        part, at = data[at + 8 : at + 8 + length], at + 8 + length
        size += len(
            zlib.decompressobj().decompress(part, MAX_FILE_BYTES + 1) if kind == 15 else part
        )
        _check_size(size)
    variables = whosmat(io.BytesIO(data))
    kept = [
        name
        for name, _, kind in variables
        if kind not in ("struct", "cell", "object", "function", "opaque", "char")
    ]
    if not kept:
        raise ValueError("it has no matrix outside structs and cells; save the matrix by itself")
    found = loadmat(io.BytesIO(data), variable_names=kept)
    return {name: _sound(found[name]) for name in kept}


def _sound(array: Any) -> Any:
    """`array`, with a sparse one's indices checked, since SciPy follows them blindly."""
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    return array
