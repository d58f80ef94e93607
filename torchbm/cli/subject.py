"""The model that a command works on: built in, read from text, or stored."""

from __future__ import annotations

import argparse
import dataclasses
import inspect
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchbm import catalogue, checks, models
from torchbm.catalogue import PAPER_RATIO, PAPER_TEMPERATURE
from torchbm.cli.folders import safe_name
from torchbm.cli.messages import tell
from torchbm.hamiltonian import Hamiltonian
from torchbm.io.reading import read_model
from torchbm.io.source import Options
from torchbm.nn import IsingModule, Machine
from torchbm.results.history import Training
from torchbm.results.run import Run
from torchbm.samplers import State
from torchbm.storage.encoding import load

MODELS = {name: getattr(models, name.replace("-", "_")) for name in catalogue.MODELS}
MODEL_OPTIONS = (
    "three_spin",
    "three_spin_down",
    "coupling",
    "field",
    "dimensions",
    "order",
    "n_terms",
    "degree",
    "distribution",
    "model_seed",
)
_FILE_OPTIONS = [option.name for option in dataclasses.fields(Options)]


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
        size = f"{self.facts['spins']:,} spins" + (f"; terms: {counts}" if counts else "")
        return f"model    {self.source}\n         {size}"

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
    given = {key: value for key in MODEL_OPTIONS if (value := getattr(arguments, key)) is not None}
    refuse(arguments, _FILE_OPTIONS, "files")
    options = {key.removeprefix("model_"): value for key, value in given.items()}
    taken = inspect.signature(build).parameters
    refuse(
        arguments, [key for key in given if key.removeprefix("model_") not in taken], "other models"
    )
    if name == "kagome":
        options.setdefault("three_spin", PAPER_RATIO)
    if size is None:
        size = (
            8
            if name in ("cubic", "pyrochlore", "z2-gauge") or options.get("dimensions") == 3
            else 24
        )
    return build(size, **options), ", ".join(
        [name, *(f"{k}={v}" for k, v in {"size": size, **options}.items())]
    )


def subject_of(arguments: argparse.Namespace) -> Subject:
    name = arguments.model.replace("_", "-")
    path = Path(arguments.model)
    facts: dict[str, Any] = {}
    model: Any
    if name in MODELS:
        model, source = built_in(arguments, arguments.size)
    else:
        refuse(arguments, ("size", *MODEL_OPTIONS), "built-in models")
        model, source, facts = _from_file(path, arguments)
        name = safe_name(path)
    beta = arguments.beta
    if isinstance(model, Training):
        model = model.model
    if isinstance(model, IsingModule):
        model = model.hamiltonian()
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
    if path.suffix == ".tbm" or _is_stored(path):
        refuse(arguments, _FILE_OPTIONS, "files of other programs")
        stored = load(path)
        if isinstance(stored, State):
            raise ValueError(f"{path} holds a sampler's state, which has no model")
        return (
            stored,
            f"{path}: a stored {'machine' if isinstance(stored, Machine) else 'model'}",
            {},
        )
    given = {key: value for key in _FILE_OPTIONS if (value := getattr(arguments, key)) is not None}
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


def refuse(arguments: argparse.Namespace, keys: Any, meant_for: str) -> None:
    for key in keys:
        if getattr(arguments, key, None) is not None:
            raise ValueError(f"--{key.replace('_', '-')} is for {meant_for}, not {arguments.model}")


def numbers_in(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(text)]
        low, high, count = text.split(":")
        return (
            np.linspace(float(low), float(high), checks.whole_number(int(count), "count", 1, 10**4))
            .round(12)
            .tolist()
        )
    except ValueError:
        raise ValueError(
            f"a temperature or beta is a number, or LOW:HIGH:COUNT as in 2.1:2.2:5, not {text!r}"
        ) from None
