"""The model that a command works on: built in, read from text, or stored."""

from __future__ import annotations

import argparse
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchbm import models
from torchbm.base.catalogue import MODELS, PAPER_RATIO, PAPER_TEMPERATURE
from torchbm.cli.folders import safe_name
from torchbm.cli.messages import tell
from torchbm.cli.mistakes import FILE_OPTIONS, built_in_name, flag_for, refuse
from torchbm.io.reading import read_model
from torchbm.io.source import Options
from torchbm.io.storage import load
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import IsingModule, Machine
from torchbm.results.curve import Curve
from torchbm.results.run import Run
from torchbm.results.training import Training
from torchbm.samplers import State

_IN_THREE_DIMENSIONS = ("cubic", "pyrochlore", "z2-gauge")


@dataclass
class Subject:
    name: str  # safe in a folder's name
    model: Any
    beta: float
    facts: dict[str, Any]
    source: str

    def __str__(self) -> str:
        temperature = f" (T = {1 / self.beta:.6g})" if self.beta else ""
        return f"{self.without_beta}; beta = {self.beta:.6g}{temperature}"

    @property
    def without_beta(self) -> str:
        terms = self.facts.get("terms_by_order", {})
        counts = ", ".join(f"{count:,} of order {order}" for order, count in terms.items())
        size = str(self.model.encoding) + (
            f"; terms: {counts}" if counts and not self.model.one_hot else ""
        )
        return f"model    {self.source}\n         {size}"

    @property
    def hamiltonian(self) -> Hamiltonian:
        if not isinstance(self.model, Hamiltonian):
            raise ValueError(
                f"this command needs an Ising Hamiltonian, not {type(self.model).__name__}"
            )
        return self.model


def built_in(arguments: argparse.Namespace, size: int | None) -> tuple[Hamiltonian, str]:
    """The model, and a line that describes it."""
    name = built_in_name(arguments)
    assert name is not None
    given = {option: getattr(arguments, flag_for(option)) for option in MODELS[name]}
    options = {option: value for option, value in given.items() if value is not None}
    if name == "kagome":
        options.setdefault("three_spin", PAPER_RATIO)
    if size is None:
        size = 8 if name in _IN_THREE_DIMENSIONS or options.get("dimensions") == 3 else 24
    described = [name, f"size={size}", *(f"{option}={value}" for option, value in options.items())]
    return getattr(models, name.replace("-", "_"))(size, **options), ", ".join(described)


def subject_of(arguments: argparse.Namespace) -> Subject:
    facts: dict[str, Any] = {}
    model: Any
    if name := built_in_name(arguments):
        model, source = built_in(arguments, arguments.size)
    else:
        name = safe_name(Path(arguments.model))
        model, source, facts = _from_file(Path(arguments.model), arguments)
    beta = 1 / PAPER_TEMPERATURE if arguments.model == "kagome" else 1.0
    if isinstance(model, Run):
        beta = model.beta
    if arguments.temperature is not None:
        beta = 1 / arguments.temperature
    elif arguments.beta is not None:
        beta = arguments.beta
    model = _model_in(model)
    facts |= {"source": source, "spins": len(model.labels), "beta": beta}
    if isinstance(model, Hamiltonian):
        facts["terms_by_order"] = {order: len(group.sites) for order, group in model.groups.items()}
    return Subject(name, model, beta, facts, source)


def _model_in(stored: Any) -> Any:
    if isinstance(stored, Curve):
        return stored.run.model
    if isinstance(stored, Run | Training):
        return _model_in(stored.model)
    return stored.hamiltonian() if isinstance(stored, IsingModule) else stored


def _from_file(path: Path, arguments: argparse.Namespace) -> tuple[Any, str, dict[str, Any]]:
    if path.suffix == ".tbm" or _is_stored(path):
        refuse(arguments, FILE_OPTIONS, "files of other programs")
        stored = load(path)
        if isinstance(stored, State):
            raise ValueError(f"{path} holds a sampler's state, which has no model")
        kind = "machine" if isinstance(stored, Machine) else "model"
        return stored, f"{path}: a stored {kind}", {}
    given = {key: value for key in FILE_OPTIONS if (value := getattr(arguments, key)) is not None}
    reading = read_model(path, Options(**given))
    for note in reading.notes:
        tell(f"warning: {path}: {note}")
    facts = {
        name: getattr(reading, name)
        for name in ("form", "sign", "variables", "convention", "notes")
    }
    return reading.hamiltonian, f"{path}: form {reading.form}, {reading.convention}", facts


def _is_stored(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "manifest.json" in archive.namelist()
    except (zipfile.BadZipFile, OSError, NotImplementedError, ValueError):
        return False
