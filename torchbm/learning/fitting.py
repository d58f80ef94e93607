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

from tqdm import tqdm

from torchbm.base import checks
from torchbm.base.arguments import Array, Data
from torchbm.data.advice import one_hot_advice
from torchbm.data.table import held_out_rows, observations
from torchbm.io.storage import load
from torchbm.learning import diagnostics
from torchbm.learning.couplings import fit_couplings
from torchbm.learning.gradient import chosen_method
from torchbm.learning.optimizer import start_from_terms
from torchbm.learning.settings import lasso_strength, settings_for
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
    """Train in place on `data` [samples, n_visible], and return the model.

    `data` is an array or tensor (dense or sparse), a dataset, a loader, the path of a file, or a
    frame of pandas, polars or Arrow, whose columns name the sites. It holds +1 and -1, booleans,
    or 0 and 1 with `units="binary"`. For sites with q states it holds codes from 0, categories,
    one-hot rows or aligned sequences. A model that lacks names takes the data's.
    `weights` [samples], or the name of their column, count as repeats if they are whole numbers.
    "similarity" gives each row 1 over the number of rows within 80% identity.

    For a machine, `method` is "exact", "persistent" or "contrastive"; "auto" is exact where one
    layer is small. The exact gradient drives 500 L-BFGS `updates` on all the data, unless a
    `learning_rate` or `sparsity` is given. Otherwise centred Adam makes 3000, at a rate that
    suits the machine's size and falls to zero. There are one or two `chains` for each row of a
    batch, and their `sweeps` grow while they do not cross between the data's modes. At the end
    the modes' weights are checked, and corrected.
    `sparsity`, a strength or "auto", adds an L1 penalty, prunes, and refits, in 6000 updates.
    `start`, a Hamiltonian at beta = 1 or the result of `tb.discover`, gives a dense RBM the exact
    weights for those terms first.

    For an `IsingModule`, `method` is "pseudo", "exact" or "persistent" (sampled likelihood).
    Newton's method finds the couplings and their `errors`, and `sparsity` prunes the terms.

    The model's `history` then has its scores on the data and on `validation`, and a machine ends
    with the weights that did best on that. A bad result gives a `ConvergenceWarning`,
    and is kept in `history.converged` and `history.problems`.
    `callback(update)` runs after each update, and stops the training by returning True. A
    machine's training is saved to `checkpoint` as it goes, and the same call resumes it.
    """
    checks.random_seed(seed)
    if not isinstance(machine, IsingModule):
        chosen_method(machine, method, sampler)
    if sparsity not in (None, "auto") and (
        isinstance(sparsity, str) or checks.finite_number(sparsity, "sparsity") < 0
    ):
        raise ValueError(f"sparsity must be None, 'auto' or a strength above 0, not {sparsity!r}")
    rows = observations(data, machine.encoding, units, weights, naming=True)
    if advice := one_hot_advice(rows):
        checks.warn(advice)
    held_out = (
        None if validation is None else held_out_rows(validation, rows.encoding, units, weights)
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
        given = {
            "method": None if method == "auto" else method,
            "sampler": sampler,
            "updates": updates,
            "batch_size": batch_size,
            "chains": chains,
            "learning_rate": learning_rate,
            "sweeps": sweeps,
            "sparsity": lasso_strength(sparsity, machine, rows.n_samples),
            "seed": seed,
            "from_terms": start is not None,
        }
        settings = settings_for(machine, rows, given, {} if stored is None else stored.settings)
        with _off_apple_gpus(machine), _undone_on_failure(machine):
            machine.encoding = rows.encoding
            if start is not None:
                start_from_terms(machine, start)
            trainer = Trainer(machine, rows.to(machine.weight.device), held_out, settings)
            if stored is not None:
                trainer.resume(stored)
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
def _undone_on_failure(machine: Machine | IsingModule) -> Iterator[None]:
    before, sites = {k: v.clone() for k, v in machine.state_dict().items()}, machine.encoding
    try:
        yield
    except (FloatingPointError, ValueError) as error:
        machine.encoding = sites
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
        trainer.save(path, overwrite=False)  # a path that cannot be written should fail now
    saved_at, stopped = time.monotonic(), False
    bar = tqdm(
        total=trainer.settings.updates,
        initial=trainer.done,
        unit="update",
        delay=2,
        leave=False,
        disable=not progress,
    )

    def after_update() -> bool:
        nonlocal saved_at, stopped
        bar.update()
        if path is not None and time.monotonic() - saved_at >= seconds:
            trainer.save(path, overwrite=True)
            saved_at = time.monotonic()
        if callback is not None:
            with trainer.lent():
                stopped = callback(trainer.done) is True
        return stopped or interrupt.is_pending

    with bar, DeferredInterrupt() as interrupt:
        try:
            trainer.run(after_update)
        except KeyboardInterrupt:  # from the callback, between two updates
            interrupt.is_pending = True
        trainer.copy_to_machine()
        if path is not None:
            trainer.save(path, overwrite=True)
    if stopped:
        return diagnostics.diagnose(trainer.machine, trainer.data, trainer.settings.learning_rate)
    problem = trainer.finish()
    trainer.history.problems = [problem] if problem else []
    if path is not None:
        trainer.save(path, overwrite=True)
    return problem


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
