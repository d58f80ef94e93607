"""`tb.fit`: train a model in one line."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import torch
from tqdm import tqdm

from torchbm.base import checks
from torchbm.base.arguments import Array, Data
from torchbm.data.advice import one_hot_advice
from torchbm.data.table import held_out_rows, observations
from torchbm.io.storage import load, save
from torchbm.learning import diagnostics
from torchbm.learning.couplings import fit_couplings
from torchbm.learning.settings import checked_options, checked_sparsity, settings_for
from torchbm.learning.start import start_from_terms
from torchbm.learning.trainer import Trainer
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import IsingModule, Machine
from torchbm.results.training import Training
from torchbm.samplers import Sampler

Model = TypeVar("Model", bound=Machine | IsingModule)


@checks.host_tensors
def fit(
    machine: Model,
    data: Data,
    *,
    validation: Data | None = None,
    method: str = "auto",
    sampler: str | Sampler = "gibbs",
    updates: int | None = None,
    batch_size: int = 256,
    chains: int | None = None,
    learning_rate: float | None = None,
    sweeps: int | None = None,
    sparsity: float | str | None = None,
    start: Hamiltonian | IsingModule | None = None,
    units: str = "spin",
    weights: Array | str | None = None,
    seed: int = 0,
    callback: Callable[[int], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool = True,
) -> Model:
    """Train a model in place by maximum likelihood, and say if the result cannot be trusted.

    A machine with a small layer has an exact gradient, and is trained by L-BFGS. Any other takes
    centred Adam steps with persistent chains (Tieleman, 2008), at a rate that falls to zero. First
    a short pilot holds out some rows, to choose an L1 penalty. At the end the weights of the data's
    modes are checked, and corrected. An `IsingModule` is fitted by Newton's method.

    Args:
        machine: An RBM, DBM or `IsingModule`. If its sites lack names, it takes the data's.
        data: Rows [samples, n_sites], as an array or tensor (dense or sparse), a dataset, a loader,
            a file's path, or a frame. They hold +1 and -1, or booleans. For sites with q states
            they hold codes from 0, categories, one-hot rows or aligned sequences. A machine learns
            from rows with missing entries (NaN) by the likelihood of the rest.
        validation: Rows of the same kind. They choose the penalty in place of the pilot's own, and
            a machine ends with the weights that scored best on them.
        method: For a machine "exact", "persistent" or "contrastive"; "auto" is exact where that is
            cheap. For an `IsingModule` "pseudo", "exact" or "persistent".
        sampler: Of the persistent chains, such as "tempering" for data with separate modes.
        updates: By default 3000, or 500 of L-BFGS, or 6000 with `sparsity`.
        batch_size: Rows in an update of Adam.
        chains: Persistent chains. By default there is one for each row of a batch.
        learning_rate: Adam's at the start, by default smaller for wider machines. If it is given,
            Adam is used even where the gradient is exact.
        sweeps: Of the chains in an update. By default 3 of Gibbs, or fewer for a machine of over
            100,000 weights.
        sparsity: None lets the pilot choose the penalty. With 0 there is none, and unless you give
            `updates` the pilot chooses when to stop. A strength or "auto" sets weights or terms to
            zero, and refits the rest.
        start: A Hamiltonian at beta = 1, or the result of `tb.discover`. A dense machine then
            starts with the exact weights for those terms.
        units: "binary" for data of 0 and 1.
        weights: [samples], or their column's name. Whole numbers count as repeats. "similarity"
            gives each row 1 over the number of rows within 80% identity.
        seed: Of the batches and the chains.
        callback: Is called with the number of each update, and stops the training by giving True.
        checkpoint: A file that keeps a machine's training as it goes. The same call resumes it.
        checkpoint_seconds: How often that is written.
        progress: Whether long work shows a bar.

    Returns:
        The model, whose `history` has its scores. A bad result gives a `ConvergenceWarning`, and
        is kept in `history.converged` and `history.problems`.

    Examples:
        >>> data = tb.dataset(tb.models.square(3), 0.3, 5000)
        >>> tb.fit(tb.RBM(9, 9), data, updates=50).history.converged
        True
    """
    checks.random_seed(seed)
    sparsity, missing = checked_sparsity(sparsity), not isinstance(machine, IsingModule)
    if not isinstance(machine, IsingModule):
        options = checked_options(
            machine,
            method=method,
            sampler=sampler,
            updates=updates,
            batch_size=batch_size,
            chains=chains,
            learning_rate=learning_rate,
            sweeps=sweeps,
            sparsity=sparsity,
            seed=seed,
            from_terms=start is not None,
        )
    rows = observations(data, machine.encoding, units, weights, naming=True, missing=missing)
    if advice := one_hot_advice(rows):
        checks.warn(advice)
    held_out = (
        None
        if validation is None
        else held_out_rows(validation, rows.encoding, units, weights, missing)
    )
    if isinstance(machine, IsingModule):
        unused = {"learning_rate": learning_rate, "checkpoint": checkpoint, "start": start}
        for name, value in unused.items():
            if value is not None:
                raise ValueError(
                    f"an IsingModule is fitted in a few Newton steps; leave {name} out"
                )
        drawing = {
            "sampler": "auto" if sampler == "gibbs" else sampler,
            "chains": max(16, chains or 128),
            "seed": seed,
        }
        with _off_apple_gpus(machine), _undone_on_failure(machine):
            machine.encoding = rows.encoding
            problem = fit_couplings(
                machine, rows, held_out, method, sparsity, updates, callback, drawing
            )
    else:
        path = None if checkpoint is None else Path(checkpoint)
        seconds = checks.finite_number(checkpoint_seconds, "checkpoint_seconds")
        stored = load(path, Training) if path is not None and path.exists() else None
        settings = settings_for(machine, rows, options, {} if stored is None else stored.settings)
        with _off_apple_gpus(machine), _in_32_bits(machine), _undone_on_failure(machine):
            machine.encoding = rows.encoding
            if start is not None:
                start_from_terms(machine, start)
            rows = rows.to(machine.weight.device)
            trainer = Trainer(machine, rows, held_out, settings, may_stop=updates is None)
            if stored is not None:
                _resume(trainer, stored)
            problem = _complete(trainer, callback, path, seconds, progress)
    if machine.history is not None:
        machine.history.problems = [problem] if problem else []
    diagnostics.warn(problem)
    return machine


@contextmanager
def _off_apple_gpus(module: Machine | IsingModule) -> Iterator[None]:
    """They have no float64, so a module that lives there trains on the CPU."""
    with ExitStack() as stack:
        if (device := next(module.parameters()).device).type == "mps":
            stack.callback(module.cpu().to, device)
        yield


@contextmanager
def _in_32_bits(machine: Machine) -> Iterator[None]:
    """In 16 bits, most steps would be rounded to nothing."""
    with ExitStack() as stack:
        if (dtype := machine.weight.dtype) in (torch.float16, torch.bfloat16):
            stack.callback(machine.float().to, dtype)
        yield


@contextmanager
def _undone_on_failure(machine: Machine | IsingModule) -> Iterator[None]:
    before = {k: v.clone() for k, v in machine.state_dict().items()}
    sites, history = machine.encoding, machine.history
    try:
        yield
    except (FloatingPointError, ValueError) as error:
        machine.encoding, machine.history = sites, history
        machine.load_state_dict(before)
        if isinstance(error, FloatingPointError):
            raise FloatingPointError(f"{error}. The machine is back as it was.") from None
        raise
    finally:
        machine.zero_grad()


def _complete(
    trainer: Trainer,
    callback: Callable[[int], Any] | None,
    path: Path | None,
    seconds: float,
    progress: bool,
) -> str:
    """Run the trainer with a progress bar and checkpoints. Gives any reason for distrust."""
    if path is not None and not path.exists():
        _save(trainer, path, overwrite=False)  # a path that cannot be written should fail now
    trainer.begin()
    saved_at, stopped = time.monotonic(), False
    bar = tqdm(
        total=trainer.total,
        initial=trainer.done,
        unit="update",
        delay=2,
        leave=False,
        disable=not progress,
    )
    with bar, DeferredInterrupt() as interrupt:
        while not (trainer.is_over or stopped or interrupt.is_pending):
            trainer.update()
            bar.update()
            if path is not None and time.monotonic() - saved_at >= seconds:
                _save(trainer, path)
                saved_at = time.monotonic()
            try:
                stopped = callback is not None and callback(trainer.done) is True
            except KeyboardInterrupt:
                interrupt.is_pending = True
        trainer.check()
        if path is not None:
            _save(trainer, path)
    if stopped:
        return diagnostics.diagnose(trainer.machine, trainer.data, trainer.settings.learning_rate)
    problem = trainer.finish()
    if path is not None:
        _save(trainer, path)
    return problem


def _save(trainer: Trainer, path: Path, overwrite: bool = True) -> None:
    tensors, gradient = trainer.tensors() | trainer.updater.optimizer.tensors(), trainer.gradient
    progress = trainer.done, trainer.history, tensors, gradient.state, gradient.betas
    save(Training(trainer.machine, trainer.described(), *progress), path, overwrite=overwrite)


def _resume(trainer: Trainer, stored: Training) -> None:
    fix = "restore the settings it had, or name another checkpoint"
    for name, value in trainer.described().items():
        if name != "updates" and stored.settings.get(name, value) != value:
            raise ValueError(
                f"cannot resume: the checkpoint has {name}={stored.settings[name]!r}, "
                f"not {value!r}; {fix}"
            )
    if stored.done > trainer.total:
        raise ValueError(f"cannot resume: the checkpoint already has {stored.done} updates; {fix}")
    trainer.machine.load_state_dict(stored.model.state_dict())
    trainer.restore(stored.done, stored.history, tensors := dict(stored.tensors))
    if trainer.settings.learning_rate:
        trainer.updater.optimizer.restore(tensors)
    if stored.chains is not None:
        trainer.gradient.restore(stored.chains, stored.betas)


class DeferredInterrupt:
    """Holds Ctrl-C back until the block ends, so that no update is left half made."""

    is_pending = False

    def __enter__(self) -> DeferredInterrupt:
        self._ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._ours:
            signal.signal(signal.SIGINT, self._note)
        return self

    def __exit__(self, kind: type | None, *_: Any) -> None:
        if self._ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self.is_pending and kind is None:
            raise KeyboardInterrupt

    def _note(self, *_: Any) -> None:
        if self.is_pending:  # a second one does not wait
            raise KeyboardInterrupt
        self.is_pending = True
