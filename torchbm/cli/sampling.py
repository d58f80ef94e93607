"""What each command does with its arguments."""

from __future__ import annotations

import time
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from torchbm import checks
from torchbm.cli.folders import now, resume_hint, run_folder
from torchbm.cli.messages import INTERRUPTED, tell
from torchbm.cli.output import Output, run_data, run_lines, write_state
from torchbm.cli.subject import Subject, built_in, numbers_in, subject_of
from torchbm.hamiltonian import Hamiltonian
from torchbm.io.writing import write
from torchbm.mapping.star_square import quadratize
from torchbm.nn import RBM, Machine
from torchbm.nn.exact import transform, verify
from torchbm.output.atomic import atomic_write, new_directory
from torchbm.output.tables import table
from torchbm.paper.reproduction import reproduce
from torchbm.simulation.ranks import Ranks
from torchbm.simulation.sampling import Interrupted, sample
from torchbm.simulation.scanning import ScanInterrupted, scan
from torchbm.storage.encoding import load, save


def run_command(arguments: Namespace) -> Output:
    """Map and verify, then sample with logging."""
    subject = subject_of(arguments)
    _sampling_options(arguments)
    output = (
        _verified(subject, arguments)
        if isinstance(subject.model, Hamiltonian)
        else _described(subject)
    )
    if output.status:
        return output
    if Ranks.current().size > 1:
        raise ValueError("under torchrun, use 'torchbm sample' or 'torchbm scan'")
    from torchbm.cli.tensorboard import logged_sample  # Lightning takes seconds to import

    usual = ["swendsen-wang", "metropolis"] if arguments.model == "kagome" else ["auto"]
    sampled = _sampled(
        subject,
        arguments,
        arguments.sampler or usual,
        partial(logged_sample, check=output.data.get("verification")),
    )
    hint = f"view     tensorboard --logdir {Path(sampled.data['folder']).parent}"
    return Output([*output.lines, *sampled.lines, hint], output.data | sampled.data, sampled.status)


def sample_command(arguments: Namespace) -> Output:
    subject = subject_of(arguments)
    sampled = _sampled(subject, arguments, arguments.sampler or ["auto"], sample)
    return Output(
        [str(subject), *sampled.lines], {"model": subject.facts, **sampled.data}, sampled.status
    )


def map_command(arguments: Namespace) -> Output:
    subject = subject_of(arguments)
    machine = _mapped(subject, arguments)
    output = _described(subject, machine)
    if arguments.output:
        save(machine, arguments.output, overwrite=arguments.overwrite)
        output.lines.append(f"saved    {arguments.output}")
    return output


def verify_command(arguments: Namespace) -> Output:
    return _verified(
        subject_of(arguments), arguments, arguments.machine and load(arguments.machine)
    )


def export_command(arguments: Namespace) -> Output:
    subject = subject_of(arguments)
    if arguments.original:
        output, model = _described(subject), subject.hamiltonian
        note = "the model itself, as E = +sum w prod(s)"
    else:
        output, model, use = _pairwise(subject, arguments)
        labels = list(subject.model.labels)
        note = f"E = +sum w prod(s), {use}; sites 0 to {len(labels) - 1} are the model's"
        output.data["labels"] = labels
        if labels != list(range(len(labels))):
            note += f" spins {labels[0]!r} to {labels[-1]!r}, renumbered"
    write(model, arguments.output, form=arguments.output_form, overwrite=arguments.overwrite)
    return Output(
        [*output.lines, f"wrote    {arguments.output}: {note}"],
        {**output.data, "output": arguments.output},
    )


def _pairwise(subject: Subject, arguments: Namespace) -> tuple[Output, Hamiltonian, str]:
    """What to say of the pairwise form, the form itself, and how it is to be used."""
    sampled = "to be sampled at beta = 1"
    bipartite = (
        arguments.bipartite or arguments.single_layer or arguments.virtual_coupling is not None
    )
    if bipartite or isinstance(subject.model, Machine):
        if arguments.ground_states:
            raise ValueError(
                "a machine does not keep ground states; give --ground-states with a Hamiltonian "
                "alone"
            )
        machine = (
            subject.model if isinstance(subject.model, Machine) else _mapped(subject, arguments)
        )
        return _described(subject, machine), machine.extended(), sampled
    model = subject.hamiltonian
    scale = 1.0 if arguments.ground_states else subject.beta
    groups = [(sites, scale * couplings) for sites, couplings in model.groups.values()]
    scaled = Hamiltonian.from_arrays([*groups, ([[]], scale * model.constant)], model.n_spins)
    pairwise = quadratize(scaled, None if arguments.ground_states else 1.0)
    output = _described(subject)
    added = pairwise.n_spins - model.n_spins
    output.lines.append(f"pairwise {model.n_spins:,} spins and {added:,} added ones")
    output.data["machine"] = {
        "kind": "pairwise",
        "visible": model.n_spins,
        "hidden": added,
        "deep": 0,
    }
    return output, pairwise, "with the same ground states" if arguments.ground_states else sampled


def scan_command(arguments: Namespace) -> Output:
    built_in(arguments, min(arguments.sizes))  # fail before the first run, not at the last
    temperatures = [value for text in arguments.temperatures for value in numbers_in(text)]
    options, fit = _sampling_options(arguments), None
    with run_folder(arguments, f"scan-{arguments.model}") as folder:
        try:
            result = scan(
                lambda size: built_in(arguments, size)[0],
                arguments.sizes,
                temperatures,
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


def reproduce_command(arguments: Namespace) -> Output:
    checks.random_seed(arguments.seed)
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
        *(
            ["A quick run has small lattices, so its Tc carries a bias beyond these errors."]
            * arguments.quick
        ),
        f"Figures and tables are in {folder}",
    ]
    return Output(lines, {**found, "folder": folder})


def _described(subject: Subject, machine: Machine | None = None) -> Output:
    output = Output([str(subject)], {"model": subject.facts})
    if machine is not None:
        units = {"visible": machine.n_visible, "hidden": machine.n_hidden, "deep": machine.n_deep}
        counts = ", ".join(
            f"{count:,} {layer}" for layer, count in units.items() if count or layer != "deep"
        )
        output.lines.append(f"machine  {type(machine).__name__}: {counts}")
        output.data["machine"] = {"kind": type(machine).__name__, **units}
    return output


def _mapped(subject: Subject, arguments: Namespace) -> Machine:
    given = arguments.virtual_coupling
    options: dict[str, Any] = {} if given is None else {"virtual_coupling": given}
    if arguments.single_layer:
        return RBM.from_hamiltonian(subject.hamiltonian, subject.beta, single_layer=True, **options)
    return transform(subject.hamiltonian, subject.beta, **options)


def _verified(subject: Subject, arguments: Namespace, machine: Machine | None = None) -> Output:
    machine = _mapped(subject, arguments) if machine is None else machine
    check = verify(machine, subject.hamiltonian, subject.beta)
    lines, data, _ = _described(subject, machine)
    return Output([*lines, f"check    {check}"], {**data, "verification": check}, int(not check))


def _sampling_options(arguments: Namespace) -> dict[str, Any]:
    checks.usable_device(arguments.device)
    names = ("chains", "steps", "warmup", "seed", "backend", "device", "checkpoint_seconds")
    return {name: getattr(arguments, name) for name in names}


def _sampled(subject: Subject, arguments: Namespace, samplers: list[str], draw: Any) -> Output:
    runs, seconds, status = [], [], 0
    options = _sampling_options(arguments)
    stems = {name: name.translate(str.maketrans("*:/", "x__")) for name in samplers}
    with run_folder(arguments, subject.name) as folder:
        if arguments.resume and not any(
            (folder / f"{stem}.tbm").exists() for stem in stems.values()
        ):
            raise ValueError(
                f"cannot resume: {folder} has no run of {' or '.join(samplers)}; "
                "give the same --sampler"
            )
        for name, stem in stems.items():
            start = time.monotonic()
            try:
                runs.append(
                    draw(
                        subject.model,
                        subject.beta,
                        name,
                        checkpoint=folder / f"{stem}.tbm",
                        **options,
                    )
                )
            except Interrupted as stop:
                runs.append(stop.run)
                status = INTERRUPTED
            seconds.append(time.monotonic() - start)
            if status:
                break
    if isinstance(subject.model, Hamiltonian) and Ranks.current().rank == 0:
        best = min(runs, key=lambda run: run.lowest_energy)
        write_state(folder / "lowest-state.csv", best.labels, best.lowest_spins, overwrite=True)
    lines = [*run_lines(runs, seconds), resume_hint(folder) if status else f"saved    {folder}"]
    return Output(
        lines,
        {"runs": [run_data(run) for run in runs], "folder": folder, "interrupted": bool(status)},
        status,
    )
