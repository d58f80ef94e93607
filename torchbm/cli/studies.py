"""`torchbm scan`, `thermodynamics`, `minimize` and `reproduce`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from torchbm.base.files import atomic_write, new_directory
from torchbm.base.formatting import table
from torchbm.cli.folders import now, resume_hint, run_folder
from torchbm.cli.messages import INTERRUPTED, tell
from torchbm.cli.output import Output, state_of, write_state
from torchbm.cli.sampling import sampling_options
from torchbm.cli.subject import built_in, subject_of
from torchbm.paper.reproduction import reproduce
from torchbm.simulation.minimizing import minimize
from torchbm.simulation.ranks import Ranks
from torchbm.simulation.sampling import Interrupted
from torchbm.simulation.scanning import ScanInterrupted, scan
from torchbm.simulation.thermodynamics import thermodynamics


def scan_command(arguments: Namespace) -> Output:
    built_in(arguments, min(arguments.sizes))  # fail before the first run, not at the last
    options, fit = sampling_options(arguments), None
    with run_folder(arguments, f"scan-{arguments.model}") as folder:
        try:
            result = scan(
                lambda size: built_in(arguments, size)[0],
                arguments.sizes,
                arguments.temperatures,
                arguments.sampler,
                checkpoint=folder / "runs",
                **options,
            )
        except ScanInterrupted as stop:
            return Output(
                [str(stop.scan), resume_hint(folder)],
                {"rows": stop.scan.rows, "folder": folder},
                INTERRUPTED,
            )
    try:
        fit = result.fit(correction=arguments.correction)
        verdict = str(fit)
    except ValueError as error:
        verdict = f"none: {error}"
    if Ranks.current().rank == 0:
        # These follow from the runs in the folder, so a resumed scan may write them again.
        result.to_csv(folder / "scan.csv", overwrite=True)
        with atomic_write(folder / "scan.png", overwrite=True) as file:
            result.plot(fit).savefig(file)
    lines = [str(result), "", f"fit      {verdict}", f"saved    {folder / 'scan.csv'} and scan.png"]
    return Output(lines, {"rows": result.rows, "fit": fit, "verdict": verdict, "folder": folder})


def thermodynamics_command(arguments: Namespace) -> Output:
    subject = subject_of(arguments)
    betas = arguments.betas or [1 / temperature for temperature in arguments.temperatures]
    options = sampling_options(arguments)
    with run_folder(arguments, f"thermodynamics-{subject.name}") as folder:
        try:
            curve = thermodynamics(
                subject.hamiltonian,
                betas,
                arguments.sampler,
                checkpoint=folder / "run.tbm",
                **options,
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
    names = ("seconds", "target", "sweeps", "chains", "seed", "backend", "device")
    best = minimize(subject.hamiltonian, **{name: getattr(arguments, name) for name in names})
    lines = [subject.without_beta, f"lowest   {best}"]
    if path:
        write_state(path, subject.model, best.spins, arguments.overwrite)
        lines.append(f"saved    {path}")
    data = {
        name: getattr(best, name)
        for name in ("energy", "proved", "hits", "attempts", "reached_target", "seconds")
    }
    kind, values = state_of(subject.model, best.spins)
    state = {"labels": list(best.labels), f"{kind}s": values}
    return Output(
        lines, {"model": subject.facts, **data, "state": state}, int(best.reached_target is False)
    )


def reproduce_command(arguments: Namespace) -> Output:
    folder = new_directory(arguments.logdir, f"reproduce-{now()}")
    found = reproduce(folder, arguments.quick, arguments.seed, tell)
    boundary = [
        [str(r), str(fit.critical_temperature), str(fit.nu), f"{fit.p_value:.2g}"]
        for r, fit in found["boundary"].items()
    ]
    exponents = [[str(row["ratio"]), row["sampler"], str(row["z"])] for row in found["exponents"]]
    lines = [
        f"Binder collapse at r=0.1 (the paper has Tc = 2.141, nu = 0.99):\n{found['collapse']}\n",
        table(["r", "Tc", "nu", "p"], boundary) + "\n",
        table(["r", "sampler", "z"], exponents) + "\n",
        "Three-spin terms alone: "
        f"the closed form of log Z meets enumeration within {found['partition_error']:.1e}",
    ]
    if arguments.quick:
        lines.append("A quick run has small lattices, so its Tc has a bias beyond these errors.")
    lines.append(f"Figures and tables are in {folder}")
    return Output(lines, {**found, "folder": folder})
