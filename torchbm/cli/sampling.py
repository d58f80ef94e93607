"""The main job, and `torchbm sample`."""

from __future__ import annotations

import time
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from torchbm.base import checks
from torchbm.cli.folders import resume_hint, run_folder
from torchbm.cli.mapping import described, verified
from torchbm.cli.messages import INTERRUPTED
from torchbm.cli.output import Output, run_data, run_lines, write_state
from torchbm.cli.subject import Subject, subject_of
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.simulation.ranks import Ranks
from torchbm.simulation.sampling import Interrupted, sample

_IN_FILE_NAMES = str.maketrans("*:/", "x__")
_COMPARED_TAUS = 200  # in a shorter run, the errors are too rough to compare two samplers by


def run_command(arguments: Namespace) -> Output:
    """Map and verify, then sample with logging."""
    subject = subject_of(arguments)
    checks.usable_device(arguments.device)  # now, and not after the mapping
    output = (
        verified(subject, arguments)
        if isinstance(subject.model, Hamiltonian)
        else described(subject)
    )
    if output.status:
        return output
    if Ranks.current().size > 1:
        raise ValueError("under torchrun, use 'torchbm sample' or 'torchbm scan'")
    from torchbm.cli.tensorboard import logged_sample  # Lightning takes seconds to import

    usual = ["swendsen-wang", "metropolis"] if arguments.model == "kagome" else ["auto"]
    logged = partial(logged_sample, check=output.data.get("verification"))
    if arguments.sampler is None and len(usual) > 1:
        logged = partial(logged, fewest_taus=_COMPARED_TAUS)
    sampled = _sampled(subject, arguments, arguments.sampler or usual, logged)
    hint = f"view     tensorboard --logdir {Path(sampled.data['folder']).parent}"
    return Output([*output.lines, *sampled.lines, hint], output.data | sampled.data, sampled.status)


def sample_command(arguments: Namespace) -> Output:
    subject = subject_of(arguments)
    sampled = _sampled(subject, arguments, arguments.sampler or ["auto"], sample)
    return Output(
        [str(subject), *sampled.lines], {"model": subject.facts, **sampled.data}, sampled.status
    )


def _sampled(subject: Subject, arguments: Namespace, samplers: list[str], draw: Any) -> Output:
    runs, seconds, status = [], [], 0
    options = sampling_options(arguments)
    with run_folder(arguments, subject.name) as folder:
        paths = {name: folder / f"{name.translate(_IN_FILE_NAMES)}.tbm" for name in samplers}
        if arguments.resume and not any(path.exists() for path in paths.values()):
            raise ValueError(
                f"cannot resume: {folder} has no run of {' or '.join(samplers)}; "
                "give the same --sampler"
            )
        for name, path in paths.items():
            start = time.monotonic()
            try:
                runs.append(draw(subject.model, subject.beta, name, checkpoint=path, **options))
            except Interrupted as stop:
                runs.append(stop.run)
                status = INTERRUPTED
            seconds.append(time.monotonic() - start)
            if status:
                break
    if isinstance(subject.model, Hamiltonian) and Ranks.current().rank == 0:
        best = min(runs, key=lambda run: run.lowest_energy)
        write_state(folder / "lowest-state.csv", best.model, best.lowest_spins, overwrite=True)
    lines = [*run_lines(runs, seconds), resume_hint(folder) if status else f"saved    {folder}"]
    return Output(
        lines,
        {"runs": [run_data(run) for run in runs], "folder": folder, "interrupted": bool(status)},
        status,
    )


def sampling_options(arguments: Namespace) -> dict[str, Any]:
    checks.usable_device(arguments.device)
    names = ("chains", "steps", "warmup", "seed", "backend", "device", "checkpoint_seconds")
    return {name: getattr(arguments, name) for name in names}
