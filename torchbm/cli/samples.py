"""The samples that a command learns from: in a file, or drawn from a built-in model."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch

from torchbm.base import checks
from torchbm.cli.folders import safe_name
from torchbm.cli.messages import tell
from torchbm.cli.mistakes import built_in_name
from torchbm.cli.subject import Subject, subject_of
from torchbm.data.columns import COUNTS, label_names, listed, odd_column
from torchbm.data.files import read_samples
from torchbm.data.observations import Observations
from torchbm.data.samples import observations
from torchbm.learning.data import dataset


class Given(NamedTuple):
    data: Observations
    subject: Subject | None  # the model that it was drawn from
    name: str  # safe in a folder's name
    source: str


def given_samples(arguments: Namespace) -> Given:
    if not built_in_name(arguments):
        path = Path(arguments.model)
        data, kind = _from_file(path, arguments)
        rows = "" if data.weights is None else f" in {len(data):,} weighted rows"
        sites = data.one_hot or f"{data.n_spins:,} spins"
        source = f"{data.n_samples:,.0f} samples of {sites}{rows}, as {kind}"
        return Given(data, None, safe_name(path), f"data     {path}: {source}")
    subject, count = subject_of(arguments), arguments.samples or 100_000
    data = observations(dataset(subject.model, subject.beta, count, seed=arguments.seed), None)
    return Given(data, subject, subject.name, f"{subject}\ndata     {count:,} samples of it")


def _from_file(path: Path, arguments: Namespace) -> tuple[Observations, str]:
    found = read_samples(path, arguments.entry)
    if found is None:
        with checks.caught(UserWarning) as notes:
            data = observations(path, None, states=arguments.states)
        for note in notes:
            tell(f"warning: {path}: {note}")
        return data, "sequences"
    notes, weights, values = found.notes, found.counts, torch.from_numpy(found.values)
    names = found.names or [str(number + 1) for number in range(values.shape[1])]
    if len(set(names)) < len(names):
        raise ValueError(f"{path} has two columns of one name; rename one")
    unused = list(arguments.ignore or ())
    counted = [name for name in names if COUNTS.fullmatch(name) and name not in unused]
    column = arguments.weights or (counted[0] if len(counted) == 1 else None)
    unused += [column] if column else []
    if unknown := [name for name in unused if name not in names]:
        raise ValueError(f"{path} has no column {listed(unknown)}; it has {listed(names)}")
    for name in (names[at] for at in found.text):
        if name not in (arguments.ignore or ()):
            raise ValueError(f"{path}: the column {name!r} holds text; add --ignore {name}")
    if column:
        weights = values[:, names.index(column)].numpy()
        notes += [f"the column {column!r} is taken for weights"] * (not arguments.weights)
    kept = [at for at, name in enumerate(names) if name not in unused]
    values, names = values[:, kept], [names[at] for at in kept]
    notes += [
        f"the column {name!r} is taken for a spin; if it is none, add --ignore {name}"
        for name in label_names(names)
    ]
    if not values.isnan().any() and not arguments.states:
        values = _two_valued(values, names, arguments.threshold, path)
    for note in notes:
        tell(f"warning: {path}: {note}")
    signed = bool((values < 0).any())
    data = observations(values, None, "spin" if signed else "binary", weights, arguments.states)
    kind = "codes" if data.one_hot else "+1 and -1" if signed else "0 and 1"
    return replace(data, names=tuple(names) if found.names else None), kind


def _two_valued(
    values: torch.Tensor, names: list[str], threshold: float | None, path: Path
) -> torch.Tensor:
    # Blank borders of images are 0 throughout, and say nothing of whether the rest are spins.
    used = values.any(0)
    shown = [name for name, own in zip(names, used.tolist(), strict=True) if own]
    if odd := odd_column(values[:, used], shown):
        name = shown[odd[0]]
        raise ValueError(
            f"{path}: the column {name!r} {odd[1]}. Add --weights {name} if it holds counts, or "
            f"else --ignore {name}"
        )
    if threshold is not None:
        return values > threshold
    if len(values.unique()) > 2:
        low, high = float(values.min()), float(values.max())
        raise ValueError(
            f"{path} has values from {low:g} to {high:g}, not just 0 and 1, or -1 and 1, and there "
            f"are no real-valued units. Binarise grey levels with --threshold {(low + high) / 2:g}"
            ", or read codes of categories with --states auto"
        )
    return values
