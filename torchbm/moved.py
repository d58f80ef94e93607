"""Keeps the import paths of earlier releases working, for programs and for pickles."""

from __future__ import annotations

import importlib
import pkgutil
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _into(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}{name}": f"{new}{name}" for name in names.split()}


# A module that is not listed goes where its package went.
MODULES = {
    **_into("", "base.", "arguments catalogue checks plain_checks version"),
    **_into("", "models.", "crystal disorder hamiltonian labels lattice vector"),
    **_into("", "integrations.", "alloys dimod sklearn"),
    **_into("analysis.", "inference.", "effective enumeration partition quadrature"),
    **_into("analysis.", "results.", "plots run"),
    **_into("io.", "io.forms.", "literal uai"),
    **_into("kernels.", "base.", "compiling stream"),
    **_into("learning.", "learning.discovery.", "objectives selection"),
    **_into("samplers.", "samplers.core.", "base ising order recipe subject"),
    "analysis": "statistics",
    "analysis.elimination": "engine.elimination",
    "analysis.observables": "statistics.standard",
    "base.tables": "base.formatting",
    "cli.commands": "cli.sampling",
    "exact": "inference",
    "grid": "models.geometry",
    "inference.annealed": "inference.ais",
    "io.arrays": "base.array_files",
    "io.atomic": "base.files",
    "io.samples": "data.files",
    "io.term_list": "io.forms.terms",
    "kernels": "engine",
    "kernels.backends": "backends.choice",
    "kernels.engine": "engine.contract",
    "kernels.ladder": "engine.swaps",
    "kernels.numba_backend": "backends.numba",
    "kernels.numba_backend.chance": "backends.numba.rng",
    "kernels.numba_backend.flooding": "backends.numba.wolff",
    "kernels.numba_backend.pairing": "backends.numba.kawasaki",
    "kernels.numba_backend.swapping": "backends.numba.swaps",
    "kernels.numba_backend.turning": "backends.numba.reflection",
    "kernels.terms": "models.terms",
    "kernels.torch_backend": "backends.torch.engine",
    "kernels.torch_moves": "backends.torch.moves",
    "kernels.triton_backend": "backends.triton",
    "kernels.triton_backend.kernels": "backends.triton.clusters",
    "kernels.triton_backend.turning": "backends.triton.reflection",
    "kernels.triton_backend.watching": "backends.triton.measuring",
    "learning.batches": "learning.data",
    "learning.discovery.result": "results.discovery",
    "learning.discovery.rules": "learning.discovery.collinearity",
    "learning.discovery.serial": "learning.discovery.autocorrelation",
    "learning.discovery.table_search": "learning.discovery.table_screening",
    "learning.health": "learning.diagnostics",
    "lightning.picture": "results.picture",
    "mapping.elimination": "engine.elimination",
    "models.one_hot": "sites.one_hot",
    "nn.categories": "data.categories",
    "nn.columns": "data.columns",
    "nn.data": "data.samples",
    "nn.observations": "data.observations",
    "nn.sequences": "data.alignments",
    "output": "base",
    "output.atomic": "base.files",
    "results.averaging": "results.disorder",
    "results.history": "results.training",
    "samplers.annealing": "inference.annealing",
    "samplers.clamping": "samplers.core.constraints",
    "samplers.composition": "samplers.core.constraints",
    "samplers.descent": "simulation.simulated_annealing",
    "samplers.involutions": "mapping.symmetries",
    "samplers.ladder": "samplers.tempering.tuning",
    "samplers.lift": "samplers.core.extended",
    "samplers.local": "samplers.metropolis",
    "samplers.names": "simulation.names",
    "samplers.parsing": "base.catalogue",
    "samplers.survey": "samplers.histogram",
    "simulation.annealing": "simulation.simulated_annealing",
    "simulation.averaging": "simulation.disorder",
    "simulation.chains": "simulation.ranks",
    "storage": "io",
    "storage.encoding": "io.storage",
    "symmetry": "models.geometry",
}

# What pickles or earlier manuals name, and the module at the old path no longer has.
NAMES = {
    "kernels.engine": {
        "Meter": "engine.contract.EnergyFunction",
        "Watch": "engine.contract.Monitor",
    },
    "models.one_hot": {"Encoding": "sites.spins.Spins"},
    "samplers.composition": {"Composition": "samplers.core.constraints.Constraints"},
    "samplers.lift": {"Lift": "samplers.core.extended.ExtendedSpace"},
    "samplers.local": {"HeatBath": "samplers.heat_bath.HeatBath"},
    "samplers.subject": {
        "_Couplings": "samplers.core.kinds.ModuleSubject",
        "_Machine": "samplers.core.kinds.MachineSubject",
        "_Samples": "samplers.core.kinds.DisorderSubject",
    },
}


def new_path(old: str) -> str:
    """Both paths are without "torchbm."."""
    package, _, name = old.rpartition(".")
    return MODULES.get(old) or (f"{new_path(package)}.{name}" if package else name)


class Finder:
    """Gives the module at the new path under the old one too."""

    @classmethod
    def find_spec(cls, name: str, *_: Any) -> ModuleSpec | None:
        old = name.removeprefix("torchbm.")
        moved = old != name and new_path(old) != old
        return ModuleSpec(name, cls) if moved else None  # type: ignore[arg-type]

    @staticmethod
    def create_module(_: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(placeholder: ModuleType) -> None:
        old = placeholder.__name__.removeprefix("torchbm.")
        module = importlib.import_module(f"torchbm.{new_path(old)}")
        for name, path in NAMES.get(old, {}).items():
            setattr(module, name, pkgutil.resolve_name(f"torchbm.{path}"))
        sys.modules[placeholder.__name__] = module
