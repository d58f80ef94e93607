"""Keeps the first release's import paths working, for programs and for pickles."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    **{
        f"analysis.{name}": f"statistics.{name}" for name in ("convergence", "estimates", "scaling")
    },
    **{
        f"analysis.{name}": f"exact.{name}"
        for name in ("effective", "enumeration", "partition", "quadrature")
    },
    **{f"analysis.{name}": f"results.{name}" for name in ("plots", "run")},
    "analysis.elimination": "mapping.elimination",
    "analysis.observables": "statistics.standard",
    "cli.commands": "cli.sampling",
    "io.archive": "storage.archive",
    "io.atomic": "output.atomic",
    "io.literal": "io.forms.literal",
    "io.storage": "storage.encoding",
    "io.term_list": "io.forms.terms",
    "io.uai": "io.forms.uai",
    "kernels.triton_backend.kernels": "kernels.triton_backend.clusters",
    "lightning.picture": "results.picture",
    "samplers.parsing": "catalogue",
}


class Finder:
    """Gives the module at the new path under the old one too."""

    @classmethod
    def find_spec(cls, name: str, *_: Any) -> ModuleSpec | None:
        known = name.startswith("torchbm.") and name.removeprefix("torchbm.") in MOVED
        return ModuleSpec(name, cls) if known else None  # type: ignore[arg-type]

    @staticmethod
    def create_module(_: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        new = MOVED[module.__name__.removeprefix("torchbm.")]
        sys.modules[module.__name__] = importlib.import_module(f"torchbm.{new}")
