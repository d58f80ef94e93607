"""`tb.minimize`: ground states, with no temperature to choose."""

from __future__ import annotations

import itertools
import math
import os
import time
from pathlib import Path
from typing import Any

import torch

from torchbm.base import checks
from torchbm.base.arguments import Array, Clamp, Device
from torchbm.base.compiling import working_time
from torchbm.inference.boltzmann import Boltzmann
from torchbm.inference.effective import effective_hamiltonian, has_small_degree
from torchbm.io.storage import fingerprint, load, save
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import IsingModule, Machine
from torchbm.results.minimum import Minimum
from torchbm.samplers.core.constraints import Constraints
from torchbm.simulation.sampling import progress_bar
from torchbm.simulation.search import Search
from torchbm.statistics.convergence import ConvergenceWarning

_PROOF_AFTER = 1.0  # seconds spent on a target
_PROOF_SHARE = 0.4  # of the time left, for finding an order, and as much for its tables
_DEFAULT_SECONDS = 10.0


class SearchInterrupted(checks.Interruption):
    """Ctrl-C during `tb.minimize`. `minimum` is the best that there was."""

    def __init__(self, minimum: Minimum, checkpoint: Path | None) -> None:
        super().__init__(f"{minimum.attempts:,} anneals", minimum, checkpoint)
        self.minimum = minimum


@checks.host_tensors
def minimize(
    model: Hamiltonian | IsingModule | Machine,
    seconds: float | None = None,
    target: float | None = None,
    *,
    sweeps: int | None = None,
    chains: int = 64,
    seed: int = 0,
    clamp: Clamp = None,
    start: Array | None = None,
    backend: str = "auto",
    device: Device = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool = True,
) -> Minimum:
    """Search for a ground state, until one is proved or a limit is reached.

    It anneals for longer and longer (Kirkpatrick, Gelatt and Vecchi, 1983), and lowers the states
    by tabu search and by merging them. A model of small treewidth is solved by elimination, and one
    with no frustration by linear algebra. A machine's energy is its free energy. A dense one is
    enumerated, or else searched by the `mode` of `tb.Boltzmann`.

    Args:
        model: A Hamiltonian or a module.
        seconds: The time limit: 10, unless `sweeps` is given.
        target: An energy that is low enough to stop at.
        sweeps: A limit for each chain. Only a search that this alone limits is repeatable.
        chains: How many are annealed at a time.
        seed: Fixes the random numbers.
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        start: Known states, [n_spins] or [at most chains, n_spins]. The result is no worse.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        checkpoint: A file that keeps the search between rounds. The same call goes on from it.
        checkpoint_seconds: How often the checkpoint is written.
        progress: Whether long work shows a bar.

    Returns:
        A `Minimum`, with the lowest `energy` and `spins` that have it.

    Examples:
        >>> best = tb.minimize(tb.models.square(4))
        >>> best.energy, best.proved
        (-32.0, True)
    """
    started = working_time()
    checks.time_limit(seconds)
    if isinstance(model, IsingModule):
        model = model.hamiltonian()
    elif isinstance(model, Machine):
        if model.edges is None or not has_small_degree(model):
            unused = {"sweeps": sweeps, "checkpoint": checkpoint, "device": device}
            if given := [name for name, value in unused.items() if value is not None]:
                raise ValueError(f"a dense machine is searched by its chains; leave {given[0]} out")
            return _of_dense(model, seconds, target, clamp, start, seed, progress)
        model = effective_hamiltonian(model)
    if not isinstance(model, Hamiltonian):
        raise TypeError(f"minimize takes a Hamiltonian or a module, not {type(model).__name__}")
    most_sweeps = math.inf if sweeps is None else checks.whole_number(sweeps, "sweeps", 1)
    deadline = started + float(seconds or (_DEFAULT_SECONDS if sweeps is None else math.inf))
    constraints = Constraints.of(model, clamp)
    if constraints.differs_by_chain:
        raise ValueError("minimize takes one value for each clamped spin, not one for each chain")
    chains, seed = checks.whole_number(chains, "chains", 1), checks.random_seed(seed)
    search = Search(model.penalised(), constraints, chains, seed, backend=backend, device=device)
    if target is not None:
        search.aim_at(checks.finite_number(target, "target"))
    path = None if checkpoint is None else Path(checkpoint)
    job = path and {
        "model": fingerprint(model),
        "chains": chains,
        "seed": seed,
        **constraints.options,
    }
    if path and path.exists():
        started -= _resumed(search, load(path, Minimum), job)
    if start is not None:
        known = model.checked_spins(start).reshape(-1, model.n_spins)
        checks.whole_number(len(known), "the number of states in start", 1, chains)
        constraints.apply_clamp(known := known.to("cpu", torch.int8, copy=True), torch.arange(1))
        search.offer(known)

    def result() -> Minimum:
        spins, states = (own.to(torch.get_default_dtype()) for own in (search.best, search.states))
        reached = None if target is None else float(search.energies.min()) <= search.target
        counts = (search.proved, search.hits, search.attempts, reached, working_time() - started)
        state = {"job": job, **search.progress()}
        found = Minimum(float(model.energy(spins)), spins, states, model.labels, *counts, state)
        if math.isinf(found.energy) and found.proved:
            raise ValueError("every state has a forbidden entry, given any clamp")
        if path:
            save(found, path, overwrite=True)
        return found

    proof_due = working_time() + (0 if target is None or math.isinf(deadline) else _PROOF_AFTER)
    save_due, bar = -math.inf, progress_bar("minimize", search.sweeps, progress)
    try:
        while not search.is_over and search.sweeps < most_sweeps:
            if search.attempts and working_time() >= deadline:
                break
            if path and time.monotonic() >= save_due:  # at once too, to find a bad path early
                save_due = time.monotonic() + checks.finite_number(
                    checkpoint_seconds, "checkpoint_seconds"
                )
                result()
            if working_time() >= proof_due:
                proof_due = math.inf
                search.prove(_PROOF_SHARE * (deadline - working_time()))
                continue
            search.round(most_sweeps - search.sweeps, deadline)
            bar.set_postfix_str(f"energy {search.energy:.10g}", refresh=False)
            bar.update(search.sweeps - bar.n)
    except KeyboardInterrupt:
        raise SearchInterrupted(result(), path) from None
    finally:
        bar.close()
    return result()


def _resumed(search: Search, stored: Minimum, job: Any) -> float:
    """Let `search` go on from a stored one of the same `job`. Gives the seconds that that took."""
    theirs = stored.search.get("job") or {}
    if other := [name for name in {**job, **theirs} if theirs.get(name) != job.get(name)]:
        raise ValueError(
            f"cannot resume: the checkpoint differs in its {other[0]}; restore the settings it "
            "had, or give a new search its own checkpoint"
        )
    search.resume(stored.search, stored.states)
    return stored.seconds


@torch.no_grad()
def _of_dense(
    machine: Machine,
    seconds: float | None,
    target: float | None,
    clamp: Clamp,
    start: Array | None,
    seed: int,
    progress: bool,
) -> Minimum:
    """Independent searches, until two agree or the time is up."""
    started, constraints = working_time(), Constraints.of(machine, clamp)
    if constraints.differs_by_chain:
        raise ValueError("minimize takes one value for each clamped spin, not one for each chain")
    seconds, found, hits = seconds or _DEFAULT_SECONDS, [], 0
    if start is not None:
        found = [
            *machine.checked_spins(start)
            .reshape(-1, machine.n_visible)
            .to("cpu", torch.int8, copy=True)
        ]
        constraints.apply_clamp(known := torch.stack(found), torch.arange(1))
        found = [*known]
    whole = Boltzmann(machine, seconds=seconds / 2, seed=seed, progress=progress)
    for attempts in itertools.count(1):
        given = whole.condition(constraints.clamp)
        with checks.caught(ConvergenceWarning):  # those are of its samples
            found.append(machine.encoding.spins_at(machine.encoding.codes(given.mode.cpu()).long()))
        energies = machine.free_energy(torch.stack(found)).cpu().double()
        hits = int((energies[-attempts:] <= energies.min() + 1e-9).sum())
        reached = None if target is None else float(energies.min()) <= target
        if (
            given.mode_is_exact
            or reached
            or (hits > 1 and target is None)
            or working_time() > started + seconds
        ):
            break
    states = torch.stack(found).to(torch.get_default_dtype())
    counts = given.mode_is_exact, hits, attempts, reached, working_time() - started
    return Minimum(
        float(energies.min()), states[energies.argmin()], states, machine.labels, *counts
    )
