"""`tb.sample`: run the loop to its end, with a progress bar and checkpoints."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from torchbm.base import checks
from torchbm.base.arguments import Clamp, Device, Start
from torchbm.base.compiling import working_time
from torchbm.base.deadlines import within
from torchbm.io.storage import load, save
from torchbm.observables import Asked
from torchbm.results.run import Run
from torchbm.samplers import Sampler
from torchbm.samplers.core.order import OrderLike
from torchbm.samplers.core.subject import Model
from torchbm.simulation.choice import build_sampler
from torchbm.simulation.loop import Simulation, checked_lengths
from torchbm.simulation.ranks import Ranks
from torchbm.statistics.convergence import ConvergenceWarning

TUNING_SHARE, _CHECKING_SHARE = 0.3, 0.1  # of a time limit


class Interrupted(checks.Interruption):
    """Ctrl-C during sampling. `run` is what there was."""

    def __init__(self, run: Run, checkpoint: Path | None) -> None:
        super().__init__(f"{run.progress.sweeps:,} sweeps", run, checkpoint)
        self.run = run


@checks.host_tensors
def sample(
    model: Model | Sampler,
    beta: float | None = None,
    sampler: str | Sampler = "auto",
    *,
    chains: int = 64,
    steps: int | str = 1000,
    warmup: int = 200,
    seed: int = 0,
    backend: str = "auto",
    device: Device = None,
    start: Start = "mixed",
    clamp: Clamp = None,
    magnetization: float | Sequence[float] | None = None,
    observables: Asked = None,
    order_parameter: OrderLike = None,
    keep_every: int | None = None,
    seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool = True,
    distributed: bool = True,
) -> Run:
    """Sample a model by Markov chains, and estimate its observables with error bars.

    Args:
        model: A Hamiltonian, a module, or a sampler that is built already.
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        sampler: A name such as "swendsen-wang", a cycle such as "pair-cluster+2*metropolis", or a
            sampler. "auto" chooses by short pilot runs.
        chains: How many independent chains run side by side.
        steps: Measured sweeps of each chain. "auto" doubles them until the run has converged,
            within a fixed amount of work.
        warmup: Sweeps before the first measurement.
        seed: Fixes the random numbers.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        start: "ordered", "random", "mixed" for some of each, or spins [n_spins] or [chains,
            n_spins].
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        magnetization: Holds the composition fixed at this m, or at one for each sublattice.
        observables: Maps names to functions from float64 spins [batch, n_spins] to values [batch,
            ...]. Or lists such mappings, and the names of built-in ones.
        order_parameter: Takes the place of m: weights [n_spins] or [components, n_spins], or a
            function of the spins. On q-state sites there is a weight for each state of each site.
        keep_every: Keeps every so many configurations, in `run.configurations`.
        seconds: A time limit, tuning included. The run then stops, however far it has come.
        checkpoint: A file that keeps the run as it goes. The same call resumes it.
        checkpoint_seconds: How often the checkpoint is written.
        progress: Whether long work shows a bar.
        distributed: Whether the ranks of a process group share the chains. All must then make the
            same call.

    Returns:
        A `Run`, which maps each observable's name to its `Estimate`. Unless it has `converged`, it
        gives one `ConvergenceWarning`.

    Examples:
        >>> run = tb.sample(tb.models.square(4), 0.3)
        >>> run.converged, round(run["energy"].mean, 1)
        (True, -0.8)
    """
    checked_lengths(chains, steps, warmup)
    checks.random_seed(seed)
    checks.time_limit(seconds)
    deadline = seconds and working_time() + seconds
    ranks = Ranks.current(distributed)
    path = None if checkpoint is None else Path(checkpoint)
    stored = stored_run(path, ranks)
    with within(seconds and TUNING_SHARE * seconds, ranks.agreed):
        built, reason = build_sampler(
            model,
            beta,
            sampler,
            stored,
            order_parameter,
            backend=backend,
            device=device,
            clamp=clamp,
            magnetization=magnetization,
        )
    simulation = Simulation(
        built,
        chains=chains,
        steps=steps,
        warmup=warmup,
        seed=seed,
        start=start,
        observables=observables,
        order_parameter=order_parameter,
        keep_every=keep_every,
        reason=reason,
        ranks=ranks,
    )
    if stored is not None:
        simulation.resume(stored)
    checkpointer = Checkpointer(simulation, path, checkpoint_seconds, exists=stored is not None)
    with within(deadline and (1 + _CHECKING_SHARE) * (deadline - working_time()), ranks.agreed):
        return warn_unless_converged(complete(simulation, checkpointer, progress, deadline), ranks)


def stored_run(path: Path | None, ranks: Ranks) -> Run | None:
    """The run in a checkpoint, if the first rank sees one."""
    if path is None or not ranks.agreed(path.exists()):
        return None
    return load(path, Run)


class Checkpointer:
    """Saves a simulation from time to time. Does nothing without a path."""

    def __init__(
        self, simulation: Simulation, path: Path | None, seconds: float, exists: bool
    ) -> None:
        self.simulation, self.path, self._exists = simulation, path, exists
        self._seconds = checks.finite_number(seconds, "checkpoint_seconds")
        self._saved_at = time.monotonic()
        if not exists:
            self.save()  # a path that cannot be written should fail now, not hours in

    def save(self) -> None:
        if self.path is None:
            return
        run = self.simulation.result()
        if self.simulation.ranks.rank == 0:
            save(run, self.path, overwrite=self._exists)
        self.simulation.ranks.gather(None)  # so that no rank goes on to read a stale file
        self._exists, self._saved_at = True, time.monotonic()

    def save_if_due(self) -> None:
        due = time.monotonic() - self._saved_at >= self._seconds
        if self.path is not None and self.simulation.ranks.agreed(due):
            self.save()


def complete(
    simulation: Simulation,
    checkpointer: Checkpointer | None = None,
    progress: bool = False,
    deadline: float | None = None,
) -> Run:
    checkpointer = checkpointer or Checkpointer(simulation, None, 0, exists=False)
    began = working_time()

    def has_time() -> bool:
        """For a run of twice the length so far."""
        return not deadline or simulation.ranks.agreed(3 * working_time() - 2 * began < deadline)

    try:
        with simulation_bar(simulation, progress) as bar:
            while simulation.remaining or simulation.extend(has_time()):
                simulation.advance(simulation.chunk - simulation.progress.sweeps % simulation.chunk)
                show_progress(bar, simulation)
                checkpointer.save_if_due()
                if deadline and simulation.ranks.agreed(working_time() > deadline):
                    simulation.stop()
                    break
    except KeyboardInterrupt:
        raise interrupted(simulation, checkpointer) from None
    checkpointer.save()
    return simulation.result()


def simulation_bar(simulation: Simulation, shown: bool) -> tqdm:
    shown = shown and simulation.ranks.rank == 0
    return progress_bar(simulation.sampler.name, simulation.progress.sweeps, shown)


def progress_bar(name: str, sweeps: int, shown: bool) -> tqdm:
    return tqdm(
        desc=name,
        unit="sweep",
        initial=sweeps,
        delay=2,
        mininterval=0.2 if sys.stderr.isatty() else 10,
        leave=False,
        disable=not shown,
    )


def show_progress(bar: tqdm, simulation: Simulation) -> None:
    bar.total = simulation.warmup + simulation.steps
    bar.update(simulation.progress.sweeps - bar.n)


def interrupted(simulation: Simulation, checkpointer: Checkpointer) -> KeyboardInterrupt:
    if simulation.ranks.size > 1:
        # Ranks stop at different sweeps, so the last checkpoint is the latest whole state.
        return KeyboardInterrupt()
    checkpointer.save()
    return Interrupted(simulation.result(), checkpointer.path)


def warn_unless_converged(run: Run, ranks: Ranks) -> Run:
    if not run.converged and ranks.rank == 0:
        message = f"{run.sampler} has not converged: {run.problem}"
        checks.warn(message, ConvergenceWarning)
    return run
