"""The samples that a command learns from: in a file, or drawn from a built-in model."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from torchbm.base import checks
from torchbm.cli.folders import safe_name
from torchbm.cli.messages import tell
from torchbm.cli.mistakes import built_in_name
from torchbm.cli.subject import Subject, subject_of
from torchbm.data.files import FileOptions
from torchbm.data.observations import Observations
from torchbm.data.table import observations
from torchbm.learning.data import dataset


class Given(NamedTuple):
    data: Observations
    subject: Subject | None  # the model that it was drawn from
    name: str  # safe in a folder's name
    source: str


def given_samples(arguments: Namespace, missing: bool = False) -> Given:
    if not built_in_name(arguments):
        path = Path(arguments.model)
        options = FileOptions(None, arguments.ignore or (), arguments.entry, arguments.threshold)
        with checks.caught(UserWarning) as notes:
            data = observations(
                path,
                None,
                weights=arguments.weights,
                states=arguments.states,
                file_options=options,
                missing=missing,
            )
        for note in notes:
            tell(f"warning: {note}")
        rows = "" if data.weights is None else f" in {len(data):,} weighted rows"
        source = f"{data.n_samples:,.0f} samples of {data.encoding}{rows}"
        return Given(data, None, safe_name(path), f"data     {path}: {source}")
    subject, count = subject_of(arguments), arguments.samples or 100_000
    data = observations(dataset(subject.model, subject.beta, count, seed=arguments.seed), None)
    return Given(data, subject, subject.name, f"{subject}\ndata     {count:,} samples of it")
