"""`torchbm compare`: a file of samples against the model that they should follow."""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path

from torchbm.base import checks
from torchbm.base.files import atomic_write
from torchbm.cli.output import Output
from torchbm.cli.subject import subject_of
from torchbm.data.files import FileOptions
from torchbm.data.table import observations
from torchbm.learning.comparison import compare
from torchbm.statistics.convergence import ConvergenceWarning


def compare_command(arguments: Namespace) -> Output:
    subject = subject_of(arguments)
    options = FileOptions(ignore=arguments.ignored or ())
    rows = observations(
        Path(arguments.candidate),
        subject.model.encoding,
        weights=arguments.counts,
        file_options=options,
    )
    with checks.caught(ConvergenceWarning):  # the result has them
        found = compare(
            rows, subject.model, subject.beta, data=arguments.training, seed=arguments.seed
        )
    source = f"samples  {arguments.candidate}: {rows.n_samples:,.0f}"
    lines = [str(subject), source, "", str(found)]
    if arguments.output:
        path = Path(arguments.output)
        if path.suffix.lower() == ".json":
            found.to_json(path, overwrite=arguments.overwrite)
        else:
            with atomic_write(path, arguments.overwrite) as file:
                found.plot().savefig(file, format=path.suffix[1:] or "png")
        lines.append(f"saved    {path}")
    return Output(lines, json.loads(found.to_json()), 0 if found.passed else 1)
