"""Versions, for the record that every stored run keeps."""

from __future__ import annotations

import platform
import sys

__version__ = "0.4.0"


def versions() -> dict[str, str]:
    loaded = [name for name in ("torch", "numpy", "numba", "triton") if name in sys.modules]
    libraries: dict[str, str] = {name: str(sys.modules[name].__version__) for name in loaded}
    return {"torchbm": __version__, "python": platform.python_version(), **libraries}
