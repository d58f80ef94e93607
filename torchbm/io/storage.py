"""Save and load Hamiltonians, machines, sampler states and runs."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Sequence
from dataclasses import astuple
from typing import IO, Any, TypeVar, overload

import numpy as np
import torch

from torchbm.base import checks
from torchbm.base.catalogue import cycle_name, parts_of
from torchbm.base.files import atomic_write
from torchbm.base.stream import Stream
from torchbm.io.archive import (
    DAMAGE,
    FORMAT_VERSION,
    NewerFormatError,
    flatten,
    read_archive,
    write_archive,
)
from torchbm.models.crystal import Alloy, Crystal
from torchbm.models.disorder import Disorder
from torchbm.models.geometry import Grid, Symmetry
from torchbm.models.hamiltonian import Hamiltonian, checked_labels
from torchbm.models.vector import VectorHamiltonian
from torchbm.nn import DBM, RBM, IsingModule, Machine
from torchbm.nn.history import History
from torchbm.results.curve import Curve
from torchbm.results.minimum import Minimum
from torchbm.results.run import Progress, Run
from torchbm.results.training import Training
from torchbm.samplers import State
from torchbm.samplers.core.subject import Model
from torchbm.sites.one_hot import OneHot
from torchbm.statistics.blocks import Blocks
from torchbm.statistics.estimates import Estimate

Stored = Model | State | Run | Curve | Minimum | Training
Kind = TypeVar("Kind", bound=Stored)
_WEIGHTS = ("order_parameter", "sublattices")


@checks.host_tensors
def save(
    value: Stored,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Store a Hamiltonian, module, sampler state or run. The write is atomic."""
    content = encode(value)
    with atomic_write(path, overwrite) as file:
        write_archive(file, content)


@overload
def load(path: str | os.PathLike[str]) -> Stored: ...


@overload
def load(path: str | os.PathLike[str], kind: type[Kind]) -> Kind: ...


@checks.host_tensors
def load(path: str | os.PathLike[str], kind: Any = object) -> Any:
    """What `save` stored, on the CPU. No code in the file is run.

    With a `kind`, such as `tb.Run`, a file that holds anything else is an error.
    """
    with open(path, "rb") as file:
        value = load_from(file, str(path))
    if not isinstance(value, kind):
        wanted = kind.__name__.lower()
        raise ValueError(
            f"{path} holds a {type(value).__name__}, not a {wanted}; name another file"
        )
    return value


def load_from(file: IO[bytes], name: str) -> Any:
    try:
        return _decode(read_archive(file))
    except NewerFormatError as error:
        raise ValueError(
            f"{name} has format version {error}, from a newer torchbm; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade torchbm."
        ) from None
    except DAMAGE as error:
        raise ValueError(
            f"{name} is damaged, or was not written by tb.save ({type(error).__name__}: {error}); "
            "restore it from a copy, or open a model in text form with tb.read"
        ) from error


def fingerprint(model: Any) -> str:
    """Equal for two models just when their numbers are."""
    if isinstance(model, IsingModule):
        model = model.hamiltonian()
    if isinstance(model, Disorder):
        own = hashlib.sha256(model.couplings.numpy().tobytes()).hexdigest()
        return f"{fingerprint(model.hamiltonian)} {own} {model.replicas}"
    cosmetic = ("labels", "positions", "symmetries", "grid", "order_parameter", "crystal")
    manifest, arrays = flatten(
        {k: v for k, v in encode(model, named=False).items() if k not in cosmetic}
    )
    digest = hashlib.sha256(manifest.encode())
    for array in arrays:
        digest.update(array.data)
    return digest.hexdigest()


def encode(value: Any, named: bool = True) -> dict[str, Any]:
    if isinstance(value, State):
        stream = value.stream
        return {"kind": "state", "visible": value.visible, "latent": value.latent, **vars(stream)}
    if isinstance(value, Curve):
        return {
            "kind": "curve",
            "run": encode(value.run),
            "betas": value.betas,
            "problem": value.problem,
        }
    if isinstance(value, Minimum):
        sites = {"labels": _plain_labels(value.labels), "n_sites": len(value.labels)}
        return {"kind": "minimum", **vars(value), **sites}
    if isinstance(value, Training):
        parts = {"model": encode(value.model), "history": dict(value.history)}
        chains = value.chains and encode(value.chains)
        return {"kind": "training", **vars(value), **parts, "chains": chains}
    if isinstance(value, Run):
        progress = {
            k: encode(v) if isinstance(v, State) else v for k, v in value.progress._asdict().items()
        }
        estimates = {name: [*map(_tensors, astuple(own))] for name, own in value.estimates.items()}
        parts = {"model": encode(value.model), "estimates": estimates, "progress": progress}
        return {"kind": "run", **vars(value), **parts}
    if isinstance(value, Disorder):
        return {
            "kind": "disorder",
            "terms": encode(value.hamiltonian),
            "couplings": value.couplings,
            "replicas": value.replicas,
        }
    return _encode_model(value, named)


def _encode_model(value: Any, named: bool) -> dict[str, Any]:
    content: dict[str, Any]
    if isinstance(value, Machine):
        content = {
            "kind": "dbm" if isinstance(value, DBM) else "rbm",
            "tensors": dict(value.state_dict()),
        }
    elif isinstance(value, IsingModule):
        content = {
            "kind": "ising-module",
            "candidates": encode(value.candidates, named),
            "tensors": dict(value.state_dict()),
        }
    elif isinstance(value, Hamiltonian):
        content = {
            "kind": "hamiltonian",
            "n_spins": value.n_spins,
            "constant": value.constant,
            "groups": list(value.groups.values()),
            "grid": value.grid,
            "crystal": value.crystal if isinstance(value, Alloy) else None,
            **{name: _tensors(getattr(value, name)) for name in _WEIGHTS},
            "symmetries": [
                (torch.from_numpy(s.permutation), s.flip) for s in value.candidate_symmetries
            ],
        }
    elif isinstance(value, VectorHamiltonian):
        sizes = {"n_spins": value.n_spins, "constant": value.constant, "field": value.field}
        content = {"kind": "vector-hamiltonian", **sizes, "groups": list(value.groups.values())}
    else:
        raise TypeError(
            f"can store a Hamiltonian, a module, a State or a Run, not {type(value).__name__}"
        )
    return {
        **content,
        "labels": _plain_labels(value.labels) if named else None,
        "positions": value.positions,
        **(_encode_sites(value.one_hot, named) if value.one_hot else {}),
    }


def _encode_sites(one_hot: OneHot, named: bool) -> dict[str, Any]:
    alphabets = named and one_hot.alphabets and [*map(_plain_labels, one_hot.alphabets)]
    return {"states": torch.from_numpy(one_hot.states), "alphabets": alphabets or None}


def _decode_sites(content: dict[str, Any]) -> OneHot | None:
    if "states" not in content:
        return None
    return OneHot(content["states"], alphabets=_tuples(content["alphabets"]))


def _decode(content: dict[str, Any]) -> Any:
    kind = content.pop("kind")
    if kind == "state":
        seed = checks.random_seed(content["seed"])
        tick = checks.whole_number(content["tick"], "tick")
        return State(content["visible"], Stream(seed, content["chains"], tick), content["latent"])
    if kind == "disorder":
        return Disorder(_decode(content["terms"]), content["couplings"], content["replicas"])
    if kind == "curve":
        return Curve(**content | {"run": _decode(content["run"])})
    if kind == "minimum":
        n_sites = content.pop("n_sites", len(content["spins"]))
        content["labels"] = checked_labels(_tuples(content["labels"]), n_sites)
        return Minimum(**content)
    if kind == "training":
        parts = {"model": _decode(content["model"]), "history": History(content["history"])}
        chains = content["chains"] and _decode(content["chains"])
        return Training(**{**content, **parts, "chains": chains})
    if kind == "ising-module":
        module = IsingModule(
            _decode(content["candidates"]), dtype=content["tensors"]["errors"].dtype
        )
        module.load_state_dict(content["tensors"])
        module.labels = checked_labels(_tuples(content["labels"]), module.n_sites)
        module.one_hot = _decode_sites(content)
        return module
    if kind == "run":
        progress = {
            k: _decode(v) if isinstance(v, dict) else v for k, v in content["progress"].items()
        }
        content["estimates"] = {
            name: Estimate(*(x.numpy() if torch.is_tensor(x) else x for x in row))
            for name, row in content["estimates"].items()
        }
        _flatten_cycles(content["settings"])
        content["blocks"] = {name: Blocks(*own) for name, own in content.get("blocks", {}).items()}
        return Run(
            **{**content, "model": _decode(content["model"]), "progress": Progress(**progress)}
        )
    return _decode_model(kind, content)


def _flatten_cycles(settings: dict[str, Any]) -> None:
    """Up to version 2, a cycle of cycles kept its nesting, and "2*a+b" could mean 2*(a+b)."""
    parts = settings["options"].get("parts", ())
    if not any("parts" in part for part in parts):
        return
    if settings["sampler"].startswith(prefix := f"{len(parts)}*") and all(
        p == parts[0] for p in parts
    ):
        name = settings["sampler"].removeprefix(prefix)
        once = parts_of(name, re.findall("[a-z-]+", name))
        settings["sampler"] = cycle_name(len(parts) * once)
    settings["options"]["parts"] = [own for part in parts for own in part.get("parts", [part])]


def _decode_model(kind: str, content: dict[str, Any]) -> Any:
    labels = None if content["labels"] is None else _tuples(content["labels"])
    if kind == "hamiltonian":
        groups: list[Any] = [*content["groups"], ([[]], content["constant"])]
        hamiltonian = (Alloy if content.get("crystal") else Hamiltonian).from_arrays(
            groups,
            content["n_spins"],
            labels=labels,
            positions=content["positions"],
            one_hot=_decode_sites(content),
        )
        if isinstance(hamiltonian, Alloy):
            hamiltonian.crystal = Crystal(*content["crystal"])
        hamiltonian.candidate_symmetries = [Symmetry(*pair) for pair in content["symmetries"]]
        if grid := content.get("grid"):
            hamiltonian.grid = Grid(tuple(grid[0]), *grid[1:])
        for name in _WEIGHTS:
            setattr(hamiltonian, name, content.get(name))
        return hamiltonian
    if kind == "vector-hamiltonian":
        terms = {(): content["constant"]}
        for pairs, couplings in content["groups"]:
            terms.update(zip(_tuples(pairs.tolist()), couplings.tolist(), strict=True))
        field, positions = content["field"], content["positions"]
        return VectorHamiltonian(
            terms,
            content["n_spins"],
            components=len(field),
            field=field,
            labels=labels,
            positions=positions,
        )
    machine_type: Any = {"rbm": RBM, "dbm": DBM}[kind]
    machine = machine_type.from_state_dict(content["tensors"])
    machine.labels = checked_labels(labels, machine.n_sites)
    machine.one_hot = _decode_sites(content)
    machine.positions = content["positions"]
    return machine


def _tensors(value: Any) -> Any:
    return torch.from_numpy(np.array(value)) if isinstance(value, np.ndarray | list) else value


def _plain_labels(labels: Sequence[Any]) -> list[Any] | None:
    def plain(label: Any) -> Any:
        if isinstance(label, tuple):
            return [plain(part) for part in label]
        if isinstance(label, str | int | float | np.integer):
            return int(label) if isinstance(label, np.integer) else label
        raise TypeError(f"stored labels must be strings, numbers or tuples of them, not {label!r}")

    return None if isinstance(labels, range) else [plain(label) for label in labels]


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
