"""The model that a command works on: built in, read from text, or stored."""

from __future__ import annotations

import argparse
import inspect
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchbm import checks, models
from torchbm.analysis.run import Run
from torchbm.cli.output import tell
from torchbm.hamiltonian import Hamiltonian
from torchbm.io.reading import read_file
from torchbm.io.storage import load
from torchbm.nn import Machine
from torchbm.samplers import State

MODELS = {name.replace("_", "-"): getattr(models, name) for name in models.__all__}
PAPER_RATIO, PAPER_TEMPERATURE = 0.1, 2.14122
_MODEL_OPTIONS = (
    "three_spin",
    "three_spin_down",
    "coupling",
    "field",
    "dimensions",
    "order",
    "n_terms",
    "distribution",
    "model_seed",
)
_FILE_OPTIONS = {
    "form": "auto",
    "sign": 1,
    "variables": "auto",
    "decimal": None,
    "encoding": None,
    "names": False,
}


@dataclass
class Subject:
    name: str  # safe in a folder's name
    model: Any
    beta: float
    facts: dict[str, Any]
    source: str

    def __str__(self) -> str:
        terms = self.facts.get("terms_by_order", {})
        counts = ", ".join(f"{count:,} of order {order}" for order, count in terms.items())
        temperature = f"beta = {self.beta:.6g}" + (
            f" (T = {1 / self.beta:.6g})" if self.beta else ""
        )
        size = f"{self.facts['spins']:,} spins" + (f"; terms: {counts}" if counts else "")
        return f"model    {self.source}\n         {size}; {temperature}"

    @property
    def hamiltonian(self) -> Hamiltonian:
        if not isinstance(self.model, Hamiltonian):
            raise ValueError(
                f"this command needs an Ising Hamiltonian, not {type(self.model).__name__}"
            )
        return self.model


def built_in(arguments: argparse.Namespace, size: int | None) -> tuple[Hamiltonian, str]:
    name = arguments.model.replace("_", "-")
    build = MODELS[checks.one_of(name, "model", MODELS)]
    given = {key: value for key in _MODEL_OPTIONS if (value := getattr(arguments, key)) is not None}
    _refuse(arguments, _FILE_OPTIONS, "files")
    options = {key.removeprefix("model_"): value for key, value in given.items()}
    taken = inspect.signature(build).parameters
    _refuse(
        arguments, [key for key in given if key.removeprefix("model_") not in taken], "other models"
    )
    if name == "kagome":
        options.setdefault("three_spin", PAPER_RATIO)
    if size is None:
        size = 8 if name in ("cubic", "pyrochlore") or options.get("dimensions") == 3 else 24
    return build(size, **options), ", ".join(
        [name, *(f"{k}={v}" for k, v in {"size": size, **options}.items())]
    )


def subject_of(arguments: argparse.Namespace) -> Subject:
    name, path = arguments.model.replace("_", "-"), Path(arguments.model)
    facts: dict[str, Any] = {}
    if name in MODELS:
        model, source = built_in(arguments, arguments.size)
    elif not path.exists() or path.is_dir():
        raise ValueError(
            f"{arguments.model!r} is neither a file nor a built-in model ({', '.join(MODELS)})"
        )
    else:
        _refuse(arguments, ("size", *_MODEL_OPTIONS), "built-in models")
        model, source, facts = _from_file(path, arguments)
        name = "".join(letter if letter.isalnum() else "_" for letter in path.stem)[:40]
    beta = arguments.beta
    if isinstance(model, Run):
        model, beta = model.model, model.beta if beta is None else beta
    if arguments.temperature is not None:
        if checks.finite_number(arguments.temperature, "the temperature") <= 0:
            raise ValueError(f"the temperature must be above zero, not {arguments.temperature}")
        beta = 1 / arguments.temperature
    elif beta is None:
        beta = 1 / PAPER_TEMPERATURE if arguments.model == "kagome" else 1.0
    facts |= {
        "source": source,
        "spins": len(model.labels),
        "beta": checks.inverse_temperature(beta),
    }
    if isinstance(model, Hamiltonian):
        facts["terms_by_order"] = {order: len(group.sites) for order, group in model.groups.items()}
    return Subject(name, model, beta, facts, source)


def _from_file(path: Path, arguments: argparse.Namespace) -> tuple[Any, str, dict[str, Any]]:
    if path.suffix == ".tbm" or (path.suffix != ".xlsx" and zipfile.is_zipfile(path)):
        _refuse(arguments, _FILE_OPTIONS, "text files")
        stored = load(path)
        if isinstance(stored, State):
            raise ValueError(f"{path} holds a sampler's state, which has no model")
        return (
            stored,
            f"{path}: a stored {'machine' if isinstance(stored, Machine) else 'model'}",
            {},
        )
    options = [
        default if (given := getattr(arguments, key)) is None else given
        for key, default in _FILE_OPTIONS.items()
    ]
    reading = read_file(path, *options)  # type: ignore[arg-type]
    for note in reading.notes:
        tell(f"warning: {path}: {note}")
    facts = {"form": reading.form, "sign": reading.sign, "variables": reading.variables}
    return reading.hamiltonian, f"{path}: form {reading.form}, {reading.convention}", facts


def _refuse(arguments: argparse.Namespace, keys: Any, meant_for: str) -> None:
    for key in keys:
        if getattr(arguments, key, None) is not None:
            raise ValueError(f"--{key.replace('_', '-')} is for {meant_for}, not {arguments.model}")
