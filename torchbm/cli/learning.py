"""`torchbm fit`: train on a file of samples or on a built-in model, and log to TensorBoard."""

from __future__ import annotations

import math
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

import torch

from torchbm.base import checks
from torchbm.base.files import atomic_write
from torchbm.cli.folders import resume_hint, run_folder
from torchbm.cli.messages import INTERRUPTED
from torchbm.cli.output import Output
from torchbm.cli.samples import given_samples
from torchbm.cli.subject import Subject
from torchbm.data.observations import Observations
from torchbm.inference.likelihood import log_likelihood
from torchbm.io.storage import save
from torchbm.learning.comparison import Comparison, compare
from torchbm.learning.dashboard import Curves, comparison_scalars
from torchbm.learning.fitting import fit
from torchbm.nn import RBM
from torchbm.nn.history import History
from torchbm.results.picture import Picture, weights_picture
from torchbm.samplers import Gibbs
from torchbm.sites.stored import sites_to_store
from torchbm.statistics.convergence import ConvergenceWarning

_HELD_OUT = 10  # one sample in this many
_FEW_ROWS = 5000  # of a file; the machine would miss those that are held out
_QUICK_TO_COMPARE = 16  # spins


def fit_command(arguments: Namespace) -> Output:
    device = checks.usable_device(arguments.device)
    samples, subject, name, source = given_samples(arguments, missing=True)
    training, validation = _split(samples)
    n_sites, states = samples.n_sites, sites_to_store(samples.encoding).get("states")
    hidden = (
        min(2 * n_sites, max(n_sites, 32), 256) if arguments.hidden is None else arguments.hidden
    )
    machine = RBM(n_sites, hidden, states=states, seed=arguments.seed, device=device)
    refit = validation is not None and subject is None and len(samples) < _FEW_ROWS
    if subject is not None:
        machine.positions = subject.model.positions
    subject = subject if states is None else None  # `compare` is for plain spins
    names = ("method", "sampler", "updates", "batch_size", "chains", "learning_rate", "sparsity")
    options = {name: getattr(arguments, name) for name in (*names, "seed", "checkpoint_seconds")}
    with (
        run_folder(arguments, f"fit-{name}") as folder,
        closing(_Log(folder, machine, subject)) as log,
    ):
        try:
            with checks.caught(ConvergenceWarning) as problems:
                kept: Any = {"callback": log.follow, "checkpoint": folder / "training.tbm"}
                fit(machine, training, validation=validation, **kept, **options)
            log.follow()
            lines = [source, f"machine  RBM: {n_sites:,} visible, {hidden:,} hidden"]
            data: dict[str, Any] = {"history": log.history, "folder": folder}
            if validation is not None:
                small = min(machine.encoding.bits, hidden) <= 20
                score = log_likelihood(
                    machine, validation.thinned(2000), "auto" if small else "pseudo"
                )
                key = "log_likelihood" if small else "pseudo_log_likelihood"
                lines.append(f"held out {key.replace('_', '-')} {score} per sample")
                data[key] = score
            if refit:
                machine = RBM(n_sites, hidden, states=states, seed=arguments.seed, device=device)
                with checks.caught(ConvergenceWarning) as problems:
                    fit(machine, samples, checkpoint=folder / "refit.tbm", **options)
                lines.append(f"refitted on all {len(samples):,} rows")
        except KeyboardInterrupt:
            return Output([source, resume_hint(folder)], {"folder": folder}, INTERRUPTED)
        data["problems"] = problems
        save(machine, folder / "machine.tbm", overwrite=True)
        with atomic_write(folder / "history.png", overwrite=True) as file:
            log.history.plot().savefig(file)
        if subject is not None:
            found = log.compare()
            log.add_figure(found.plot())
            lines, data["comparison"] = [*lines, "", str(found), ""], comparison_scalars(found)
    lines += [f"warning  {problem}" for problem in problems]
    lines += [f"saved    {folder / 'machine.tbm'}", f"view     tensorboard --logdir {folder}"]
    return Output(lines, data)


def _split(samples: Observations) -> tuple[Observations, Observations | None]:
    """Rows to train on, and any that are held out."""
    if samples.weights is not None:
        return samples.split(_HELD_OUT) if samples.n_samples > 10 * _HELD_OUT else (samples, None)
    held_out = torch.arange(len(samples)) % _HELD_OUT == _HELD_OUT - 1
    return samples[~held_out], samples[held_out] if held_out.any() else None


class _Log:
    """Writes each new row of the machine's history, with pictures."""

    def __init__(self, folder: Path, machine: RBM, subject: Subject | None) -> None:
        self._folder, self._machine, self._subject = folder, machine, subject
        self._rows, self._step = 0, 0
        self._sampler = Gibbs(machine)
        self._writer: Any = None
        self._curves: Curves | None = None

    @property
    def history(self) -> History:
        assert self._machine.history is not None
        return self._machine.history

    def follow(self, _update: int = 0) -> None:
        history = self.history
        if len(history["update"]) == self._rows:
            return
        if self._writer is None:  # only now, so that refused options leave no folder behind
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(self._folder)
            self._curves = Curves(self._folder) if self._subject else None
        for row in range(self._rows, len(history["update"])):
            self._step = int(history["update"][row])
            for name in history.keys() - {"update"}:
                if math.isfinite(value := history[name][row]):
                    self._writer.add_scalar(f"fit/{name}", value, self._step)
        self._rows = len(history["update"])
        samples = self._sampler.step(self._sampler.init(4, start="random"), 200).visible
        pictures = {
            "weights": weights_picture(self._machine),
            "spins": Picture(self._machine).draw(samples),
        }
        for name, picture in pictures.items():
            self._writer.add_image(name, picture, self._step, dataformats="HWC")
        if self._subject and self._machine.n_visible <= _QUICK_TO_COMPARE:
            self.compare()

    def compare(self) -> Comparison:
        """Log the comparison of the machine with the model."""
        assert self._subject and self._curves
        found = compare(self._machine, self._subject.hamiltonian, self._subject.beta)
        for name, value in comparison_scalars(found).items():
            if math.isfinite(value):
                self._writer.add_scalar(name, value, self._step)
        self._curves.add(found, self._step)
        return found

    def add_figure(self, figure: Any) -> None:
        self._writer.add_figure("couplings", figure, self._step, close=False)

    def close(self) -> None:
        for writer in (self._writer, self._curves):
            if writer is not None:
                writer.close()
