"""Save and load Hamiltonians, machines, sampler states and runs."""

from __future__ import annotations

import hashlib
import os
import re
from dataclasses import astuple
from typing import IO, Any, TypeVar, overload

import numpy as np
import torch
from torch import Tensor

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
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.vector import VectorHamiltonian
from torchbm.nn import DBM, RBM, IsingModule, Machine
from torchbm.nn.history import History
from torchbm.results.curve import Curve
from torchbm.results.discovery import Discovery
from torchbm.results.minimum import Minimum
from torchbm.results.run import Progress, Run
from torchbm.results.training import Training
from torchbm.samplers import State
from torchbm.samplers.core.subject import Model
from torchbm.sites.names import checked_labels
from torchbm.sites.stored import as_tuples, labels_to_store, sites_from, sites_to_store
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
    """Store an object in a file of ours, which every later release opens. The write is atomic.

    Args:
        value: A Hamiltonian, module, sampler state, run, curve or minimum.
        path: The file, whose usual suffix is .tbm.
        overwrite: Whether the file may exist already.

    Examples:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "rbm.tbm")
        >>> tb.save(tb.RBM(6, 4), path)
        >>> tb.load(path).n_hidden
        4
    """
    content = encode(value)
    with atomic_write(path, overwrite) as file:
        write_archive(file, content)


@overload
def load(path: str | os.PathLike[str]) -> Stored: ...


@overload
def load(path: str | os.PathLike[str], kind: type[Kind]) -> Kind: ...


@checks.host_tensors
def load(path: str | os.PathLike[str], kind: Any = object) -> Any:
    """Open what `tb.save` or a checkpoint stored. No code in the file is run.

    Args:
        path: The file.
        kind: A class, such as `tb.Run`. A file that holds anything else is then an error.

    Returns:
        The object, on the CPU.

    Examples:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "model.tbm")
        >>> tb.save(tb.models.square(4), path)
        >>> tb.load(path, tb.Hamiltonian).n_spins
        16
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
        sites = {"labels": labels_to_store(value.labels), "n_sites": len(value.labels)}
        return {"kind": "minimum", **vars(value), **sites}
    if isinstance(value, Training):
        parts = {"model": encode(value.model), **_encode_history(value.history)}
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
            "tensors": _own_tensors(value),
        }
    elif isinstance(value, IsingModule):
        content = {
            "kind": "ising-module",
            "candidates": encode(value.candidates, named),
            "tensors": _own_tensors(value),
        }
        if isinstance(value, Discovery):
            findings = {name: getattr(value, name) for name in ("doubtful", "problems", "notes")}
            content["findings"] = {**findings, "detectable": list(value.detectable.items())}
    elif isinstance(value, Hamiltonian):
        content = {
            "kind": "hamiltonian",
            "n_spins": value.n_spins,
            "constant": value.constant,
            "groups": list(value.groups.values()),
            "grid": value.grid and (*value.grid, value.grid.periodic),
            "crystal": value.crystal if isinstance(value, Alloy) else None,
            **{name: _tensors(getattr(value, name)) for name in _WEIGHTS},
            "symmetries": [
                (torch.from_numpy(s.permutation), s.flip) for s in value.candidate_symmetries
            ],
        }
        if value.forbidden:
            content["forbidden"] = [[*map(_tensors, pair)] for pair in value.forbidden]
    elif isinstance(value, VectorHamiltonian):
        sizes = {"n_spins": value.n_spins, "constant": value.constant, "field": value.field}
        content = {"kind": "vector-hamiltonian", **sizes, "groups": list(value.groups.values())}
    else:
        raise TypeError(
            f"can store a Hamiltonian, a module, a State or a Run, not {type(value).__name__}"
        )
    content |= {"labels": None, "positions": value.positions, **sites_to_store(value.encoding)}
    if not named:
        return {**content, "labels": None} | dict.fromkeys(content.keys() & {"alphabets"})
    return content | _encode_history(getattr(value, "history", None))


def _own_tensors(module: Machine | IsingModule) -> dict[str, Tensor]:
    """A module's `state_dict`, without what describes its sites and terms a second time."""
    own = {*dict(module.named_parameters()), *dict(module.named_buffers())} - {"sites"}
    return {name: tensor for name, tensor in module.state_dict().items() if name in own}


def _encode_history(history: History | None) -> dict[str, Any]:
    if history is None:
        return {}
    return {"history": dict(history), "history_problems": list(history.problems)}


def _decode_history(content: dict[str, Any]) -> History | None:
    """Up to version 3, only a checkpoint had its history, and that had no verdict."""
    if "history" not in content:
        return None
    history = History(content.pop("history"))
    history.problems = content.pop("history_problems", history.problems)
    return history


def _decode_module(content: dict[str, Any]) -> IsingModule:
    findings, tensors = content.get("findings"), content["tensors"]
    kind = IsingModule if findings is None else Discovery
    module = kind(_decode(content["candidates"]), dtype=tensors["errors"].dtype)
    module.load_state_dict(tensors)
    module.encoding, module.history = sites_from(content, module.n_spins), _decode_history(content)
    if findings is not None and isinstance(module, Discovery):
        module.detectable, module.doubtful = (
            dict(findings["detectable"]),
            [*as_tuples(findings["doubtful"])],
        )
        module.problems, module.notes = findings["problems"], findings["notes"]
    return module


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
        content["labels"] = checked_labels(as_tuples(content["labels"]), n_sites)
        return Minimum(**content)
    if kind == "training":
        parts = {"model": _decode(content["model"]), "history": _decode_history(content)}
        chains = content["chains"] and _decode(content["chains"])
        return Training(**{**content, **parts, "chains": chains})
    if kind == "ising-module":
        return _decode_module(content)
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
    labels = None if content["labels"] is None else as_tuples(content["labels"])
    if kind == "hamiltonian":
        groups: list[Any] = [*content["groups"], ([[]], content["constant"])]
        hamiltonian = (Alloy if content.get("crystal") else Hamiltonian).from_arrays(
            groups,
            positions=content["positions"],
            one_hot=sites_from(content, content["n_spins"]),
        )
        if isinstance(hamiltonian, Alloy):
            hamiltonian.crystal = Crystal(*content["crystal"])
        hamiltonian.candidate_symmetries = [Symmetry(*pair) for pair in content["symmetries"]]
        hamiltonian.forbidden = [(a.numpy(), b.numpy()) for a, b in content.get("forbidden", ())]
        for sites, masks in hamiltonian.forbidden:
            if (hamiltonian.encoding.states[sites] != masks.shape[1:]).any():
                raise ValueError("the forbidden entries do not fit the sites")
        if grid := content.get("grid"):
            hamiltonian.grid = Grid(tuple(grid[0]), *grid[1:])
        for name in _WEIGHTS:
            setattr(hamiltonian, name, content.get(name))
        return hamiltonian
    if kind == "vector-hamiltonian":
        terms = {(): content["constant"]}
        for pairs, couplings in content["groups"]:
            terms.update(zip(as_tuples(pairs.tolist()), couplings.tolist(), strict=True))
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
    machine.encoding = sites_from(content, machine.n_visible)
    machine.history = _decode_history(content)
    machine.positions = content["positions"]
    return machine


def _tensors(value: Any) -> Any:
    return torch.from_numpy(np.array(value)) if isinstance(value, np.ndarray | list) else value
