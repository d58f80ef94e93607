"""The container of stored files: a zip of `manifest.json` and raw little-endian arrays."""

from __future__ import annotations

import json
import zipfile
import zlib
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks

FORMAT_VERSION = 4
_DTYPES = ("bool", "int8", "int32", "int64", "bfloat16", "float16", "float32", "float64")
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
    OSError,
)


class NewerFormatError(Exception):
    pass


def flatten(tree: Any) -> tuple[str, list[np.ndarray]]:
    """The manifest of a tree of JSON values and tensors, and the tensors' bytes."""
    arrays: list[np.ndarray] = []

    def describe(tensor: Any) -> dict[str, Any]:
        if not isinstance(tensor, Tensor):
            raise TypeError(f"cannot store a {type(tensor).__name__}")
        flat = torch.empty(tensor.numel(), dtype=tensor.dtype).copy_(tensor.detach().reshape(-1))
        arrays.append(flat.view(torch.uint8).numpy())
        dtype = str(tensor.dtype).removeprefix("torch.")
        return {"$array": [len(arrays) - 1, dtype, list(tensor.shape)]}

    return json.dumps(tree, default=describe), arrays


def write_archive(file: IO[bytes], content: Any) -> None:
    manifest, arrays = flatten({"format": "torchbm", "version": FORMAT_VERSION, "content": content})
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("manifest.json"), manifest)
        for index, array in enumerate(arrays):
            archive.writestr(zipfile.ZipInfo(f"arrays/{index}"), array.data)


def read_archive(file: IO[bytes]) -> Any:
    """The content. The zip's checksums catch damage; nothing is unpickled or evaluated."""
    with zipfile.ZipFile(file) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        checks.within_memory(size, "its content", "it cannot be loaded")
        text = archive.read("manifest.json")
        header = json.loads(text)
        if header["format"] != "torchbm":
            raise ValueError("it is another program's archive")
        if checks.whole_number(header["version"], "its version", 1) > FORMAT_VERSION:
            raise NewerFormatError(header["version"])
        used = set()

        def restore(node: dict[str, Any]) -> Any:
            if not isinstance(node.get("$array"), list):
                return node
            index, name, shape = node["$array"]
            if index in used:
                raise ValueError(f"array {index} is used twice")
            used.add(index)
            dtype = getattr(torch, checks.one_of(name, "dtype", _DTYPES))
            raw = bytearray(archive.read(f"arrays/{index}"))
            flat = torch.frombuffer(raw, dtype=dtype) if raw else torch.empty(0, dtype=dtype)
            return flat.view(shape)

        return json.loads(text, object_hook=restore)["content"]
