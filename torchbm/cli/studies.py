"""`torchbm thermodynamics` and `torchbm minimize`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from torchbm.cli.folders import resume_hint, run_folder
from torchbm.cli.messages import INTERRUPTED
from torchbm.cli.output import Output, write_state
from torchbm.cli.subject import numbers_in, subject_of
from torchbm.output.atomic import atomic_write
from torchbm.simulation.minimizing import minimize
from torchbm.simulation.ranks import Ranks
from torchbm.simulation.sampling import Interrupted
from torchbm.simulation.thermodynamics import thermodynamics


def thermodynamics_command(arguments: Namespace) -> Output:
    subject = subject_of(arguments)
    betas = [
        value for text in arguments.betas or arguments.temperatures for value in numbers_in(text)
    ]
    if arguments.temperatures:
        if min(betas) <= 0:
            raise ValueError(f"temperatures must be above zero, not {min(betas):g}")
        betas = [1 / temperature for temperature in betas]
    names = (
        "sampler",
        "chains",
        "steps",
        "warmup",
        "seed",
        "backend",
        "device",
        "checkpoint_seconds",
    )
    options = {name: getattr(arguments, name) for name in names}
    with run_folder(arguments, f"thermodynamics-{subject.name}") as folder:
        try:
            curve = thermodynamics(
                subject.hamiltonian, betas, checkpoint=folder / "run.tbm", **options
            )
        except Interrupted:
            return Output(
                [subject.without_beta, resume_hint(folder)], {"folder": folder}, INTERRUPTED
            )
    if Ranks.current().rank == 0:
        curve.to_csv(folder / "curve.csv", overwrite=True)
        with atomic_write(folder / "curve.png", overwrite=True) as file:
            curve.plot().savefig(file)
    lines = [subject.without_beta, "", str(curve), f"saved    {folder / 'curve.csv'} and curve.png"]
    data = {name: getattr(curve, name) for name in ("sampler", "converged", "problem", "rows")}
    return Output(
        lines,
        {"model": subject.facts, **data, "diagnostics": curve.run.diagnostics, "folder": folder},
    )


def minimize_command(arguments: Namespace) -> Output:
    subject = subject_of(arguments)
    path = arguments.output and Path(arguments.output)
    if path and path.exists() and not arguments.overwrite:  # now, and not after the search
        raise FileExistsError(f"{path} already exists; choose another name, or add --overwrite")
    names = ("seconds", "target", "sweeps", "chains", "seed", "backend", "device")
    best = minimize(subject.hamiltonian, **{name: getattr(arguments, name) for name in names})
    lines = [subject.without_beta, f"lowest   {best}"]
    if path:
        write_state(path, best.labels, best.spins, arguments.overwrite)
        lines.append(f"saved    {path}")
    data = {
        name: getattr(best, name)
        for name in ("energy", "proved", "hits", "attempts", "reached_target", "seconds")
    }
    state = {"labels": list(best.labels), "spins": best.spins.int().tolist()}
    return Output(
        lines, {"model": subject.facts, **data, "state": state}, int(best.reached_target is False)
    )
