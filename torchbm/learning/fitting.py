"""`tb.fit`: train a model in one line."""

from __future__ import annotations

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from torchbm import checks
from torchbm.arguments import Data
from torchbm.learning import health
from torchbm.learning.couplings import fit_couplings
from torchbm.learning.gradient import chosen_method
from torchbm.learning.optimizer import checked_rate, is_small
from torchbm.learning.trainer import Settings, Trainer
from torchbm.nn import IsingModule, Machine
from torchbm.nn.data import data_spins
from torchbm.samplers import Sampler

Model = TypeVar("Model", bound=Machine | IsingModule)
_TEMPERED_CHAINS = 64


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
    units: str = "spin",
    seed: int = 0,
    callback: Callable[[int], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool = True,
) -> Model:
    """Train in place on `data` [samples, n_visible], and return the model.

    For a machine, `method` is "exact", "persistent" or "contrastive"; "auto" is exact for small
    ones. The exact gradient drives 300 L-BFGS `updates` on all the data, unless a
    `learning_rate` or `sparsity` is given. Otherwise centred Adam makes 3000, at a rate that
    suits the machine's size and falls to zero. There are as many `chains` as rows in a batch.
    `sparsity`, a strength or "auto", adds an L1 penalty, prunes, and refits, in 6000 updates.

    For an `IsingModule`, `method` is "pseudo", "exact" or "persistent" (sampled likelihood).
    Newton's method finds the couplings and their `errors`, and `sparsity` prunes the terms.

    The model's `history` then has its scores on the data and on `validation`. A bad result
    gives a `ConvergenceWarning`. `callback(update)` runs after each update, and stops the
    training by returning True. A machine's training is saved to `checkpoint` as it goes, and
    the same call resumes it.
    """
    checks.random_seed(seed)
    if not isinstance(machine, IsingModule):
        method = chosen_method(machine, method, sampler)
    if sparsity not in (None, "auto") and (
        isinstance(sparsity, str) or checks.finite_number(sparsity, "sparsity") < 0
    ):
        raise ValueError(f"sparsity must be None, 'auto' or a strength above 0, not {sparsity!r}")
    spins, held_out = (
        None if rows is None else data_spins(rows, len(machine.labels), units)
        for rows in (data, validation)
    )
    if spins is None:
        raise TypeError("data must be samples [samples, n_spins], not None")
    if isinstance(machine, IsingModule):
        for name, value in (("learning_rate", learning_rate), ("checkpoint", checkpoint)):
            if value is not None:
                raise ValueError(
                    f"an IsingModule is fitted in a few Newton steps; leave {name} out"
                )
        drawing = {
            "sampler": "auto" if sampler == "gibbs" else sampler,
            "chains": chains or 64,
            "seed": seed,
        }
        problem = fit_couplings(
            machine, spins, held_out, method, sparsity, updates, callback, drawing
        )
    else:
        given = {"updates": updates, "batch_size": batch_size, "chains": chains, "sweeps": sweeps}
        strength = _strength(sparsity, machine, len(spins))
        settings = _settings(machine, method, sampler, learning_rate, strength, seed, given)
        path = None if checkpoint is None else Path(checkpoint)
        seconds = checks.finite_number(checkpoint_seconds, "checkpoint_seconds")
        with _undone_on_failure(machine):
            trainer = Trainer(machine, spins.to(machine.weight.device), held_out, settings)
            stopped = _complete(trainer, callback, path, seconds, progress)
        problem = "" if stopped else trainer.diagnose_chains()
        problem = problem or health.diagnose(
            machine, spins, trainer.history, settings.learning_rate
        )
    health.warn(problem)
    return machine


def _settings(
    machine: Machine,
    method: str,
    sampler: str | Sampler,
    learning_rate: float | None,
    sparsity: float,
    seed: int,
    given: Mapping[str, int | None],
) -> Settings:
    """With defaults for the counts that are not `given`."""
    usual = {"updates": 3000, "chains": given["batch_size"], "sweeps": 1 + is_small(machine)}
    if sparsity:
        usual |= {"updates": 6000, "sweeps": 3}
    if isinstance(sampler, str) and sampler.startswith("tempering"):
        usual["chains"] = _TEMPERED_CHAINS
    if method == "exact" and learning_rate is None and not sparsity:  # by L-BFGS
        usual["updates"] = 300
    else:
        learning_rate = checked_rate(learning_rate, machine, bool(sparsity))
    counts = {
        name: checks.whole_number(usual.get(name) if value is None else value, name, 1)
        for name, value in given.items()
    }
    return Settings(
        method, sampler, learning_rate=learning_rate, sparsity=sparsity, seed=seed, **counts
    )


@contextmanager
def _undone_on_failure(machine: Machine) -> Iterator[None]:
    before = {name: tensor.clone() for name, tensor in machine.state_dict().items()}
    try:
        yield
    except FloatingPointError as error:
        machine.load_state_dict(before)
        raise FloatingPointError(f"{error}. The machine is back as it was.") from None
    except ValueError:
        machine.load_state_dict(before)
        raise
    finally:
        machine.zero_grad()


def _strength(sparsity: float | str | None, machine: Machine, n_samples: int) -> float:
    if sparsity != "auto":
        return float(sparsity or 0)
    # The largest slope that chance gives any weight. The floor is for the noise of the batches,
    # and above the ceiling real couplings are lost.
    chance = math.sqrt(2 * math.log(2 + machine.weight.numel()) / n_samples)
    return min(max(chance, 0.01), 0.02)


def _complete(
    trainer: Trainer,
    callback: Callable[[int], Any] | None,
    path: Path | None,
    seconds: float,
    progress: bool,
) -> bool:
    """Run the trainer with a progress bar and checkpoints. True if the callback stopped it."""
    if path is not None and path.exists():
        trainer.resume(path)
    elif path is not None:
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
        trainer.hand_over()
        if path is not None:
            trainer.save(path, overwrite=True)
    return stopped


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
