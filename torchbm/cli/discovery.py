"""`torchbm discover`: find the terms behind a file of samples, and save the model."""

from __future__ import annotations

import itertools
from argparse import Namespace
from pathlib import Path
from typing import Any

from torchbm.base import checks
from torchbm.base.files import atomic_write
from torchbm.base.formatting import as_text, write_table
from torchbm.cli.folders import run_folder
from torchbm.cli.output import Output
from torchbm.cli.samples import given_samples
from torchbm.inference.contacts import pair_strengths
from torchbm.io.storage import save
from torchbm.io.writing import write
from torchbm.learning.discovery.discover import discover
from torchbm.nn import IsingModule
from torchbm.sites.owner import require_plain_spins
from torchbm.statistics.convergence import ConvergenceWarning


def discover_command(arguments: Namespace) -> Output:
    given = given_samples(arguments)
    if arguments.output and Path(arguments.output).suffix != ".tbm":
        require_plain_spins(given.data, "a text form", "give the output the suffix .tbm")
    options = {name: getattr(arguments, name) for name in ("aim", "false_alarms", "seed", "device")}
    with run_folder(arguments, f"discover-{given.name}") as folder:
        with checks.caught(ConvergenceWarning):  # the table has them
            found = discover(given.data, arguments.max_order, **options)
        paths = [folder / "model.tbm"]
        save(found, paths[0])
        with atomic_write(folder / "terms.png", overwrite=False) as file:
            found.plot().savefig(file)
        if found.one_hot and found.n_sites > 1:
            write_table(folder / "pairs.csv", _pairs(found), False)
    if arguments.output:
        paths.append(Path(arguments.output))
        try:
            if paths[1].suffix == ".tbm":
                save(found, paths[1], overwrite=arguments.overwrite)
            else:
                write(found.hamiltonian(), paths[1], overwrite=arguments.overwrite)
        except (ValueError, OSError) as error:
            raise ValueError(f"{error}. The model is in {paths[0]}") from None
    terms = [
        {"sites": [found.labels[site] for site in sites], "coupling": coupling, "error": error}
        for sites, coupling, error in found.terms()
    ]
    data = {name: getattr(found, name) for name in ("detectable", "doubtful", "problems", "notes")}
    lines = [given.source, "", str(found), "", *(f"saved    {path}" for path in paths)]
    return Output(lines, {"terms": terms, **data, "folder": folder})


def _pairs(found: IsingModule) -> list[dict[str, Any]]:
    """Every pair of sites, the strongest first."""
    strengths, names = pair_strengths(found).tolist(), [*map(as_text, found.labels)]
    rows = [
        {"first": names[i], "second": names[j], "strength": strengths[i][j]}
        for i, j in itertools.combinations(range(found.n_sites), 2)
    ]
    return sorted(rows, key=lambda row: -row["strength"])
