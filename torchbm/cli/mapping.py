"""`torchbm map`, `verify` and `export`."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from torchbm.cli.output import Output
from torchbm.cli.subject import Subject, subject_of
from torchbm.io.storage import load, save
from torchbm.io.writing import write
from torchbm.mapping.star_square import quadratize
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import RBM, Machine
from torchbm.nn.exact import transform, verify
from torchbm.sites.owner import require_plain_spins


def map_command(arguments: Namespace) -> Output:
    subject = subject_of(arguments)
    machine = _mapped(subject, arguments)
    output = described(subject, machine)
    if arguments.output:
        save(machine, arguments.output, overwrite=arguments.overwrite)
        output.lines.append(f"saved    {arguments.output}")
    return output


def verify_command(arguments: Namespace) -> Output:
    machine = load(arguments.machine, Machine) if arguments.machine else None
    return verified(subject_of(arguments), arguments, machine)


def export_command(arguments: Namespace) -> Output:
    subject = subject_of(arguments)
    require_plain_spins(subject.model, "export", "store its machine with torchbm map")
    if arguments.original:
        output, model = described(subject), subject.hamiltonian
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


def described(subject: Subject, machine: Machine | None = None) -> Output:
    output = Output([str(subject)], {"model": subject.facts})
    if machine is not None:
        units = {"visible": machine.n_visible, "hidden": machine.n_hidden, "deep": machine.n_deep}
        counts = ", ".join(
            f"{count:,} {layer}" for layer, count in units.items() if count or layer != "deep"
        )
        output.lines.append(f"machine  {type(machine).__name__}: {counts}")
        output.data["machine"] = {"kind": type(machine).__name__, **units}
    return output


def verified(subject: Subject, arguments: Namespace, machine: Machine | None = None) -> Output:
    machine = _mapped(subject, arguments) if machine is None else machine
    check = verify(machine, subject.hamiltonian, subject.beta)
    lines, data, _ = described(subject, machine)
    return Output([*lines, f"check    {check}"], {**data, "verification": check}, int(not check))


def _mapped(subject: Subject, arguments: Namespace) -> Machine:
    given = getattr(arguments, "virtual_coupling", None)  # the main job has neither option
    options: dict[str, Any] = {} if given is None else {"virtual_coupling": given}
    if getattr(arguments, "single_layer", False):
        return RBM.from_hamiltonian(subject.hamiltonian, subject.beta, single_layer=True, **options)
    return transform(subject.hamiltonian, subject.beta, **options)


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
        return described(subject, machine), machine.extended(), sampled
    model = subject.hamiltonian
    scale = 1.0 if arguments.ground_states else subject.beta
    groups = [(sites, scale * couplings) for sites, couplings in model.groups.values()]
    scaled = Hamiltonian.from_arrays([*groups, ([[]], scale * model.constant)], model.n_spins)
    pairwise = quadratize(scaled, None if arguments.ground_states else 1.0)
    output = described(subject)
    added = pairwise.n_spins - model.n_spins
    output.lines.append(f"pairwise {model.n_spins:,} spins and {added:,} added ones")
    output.data["machine"] = {
        "kind": "pairwise",
        "visible": model.n_spins,
        "hidden": added,
        "deep": 0,
    }
    return output, pairwise, "with the same ground states" if arguments.ground_states else sampled
