"""`tb.thermodynamics`: every temperature in a range from one run."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Array, Device
from torchbm.base.compiling import working_time
from torchbm.base.deadlines import out_of_time, within
from torchbm.models.hamiltonian import Hamiltonian, require_no_forbidden
from torchbm.results.curve import Curve
from torchbm.results.run import Run
from torchbm.samplers import ParallelTempering
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.order import Order
from torchbm.samplers.histogram import HistogramSampler
from torchbm.samplers.multicanonical import Multicanonical, learn_weights, random_energies
from torchbm.samplers.single_site import local_sampler, single_site_type
from torchbm.samplers.tempering.tuning import Tuner, first_ladder
from torchbm.simulation.choice import composable_name
from torchbm.simulation.loop import checked_lengths
from torchbm.simulation.names import named_sampler
from torchbm.simulation.ranks import Ranks
from torchbm.simulation.sampling import TUNING_SHARE, sample, stored_run
from torchbm.simulation.valleys import low_states
from torchbm.statistics.convergence import OTHER_SAMPLER, ConvergenceWarning
from torchbm.statistics.estimates import integrated_tau, split_r_hat
from torchbm.statistics.reweighting import Bins

_MOST_RUNGS, _FEWEST_CHAINS = 255, 8
_LADDER_WORK, _TRIAL_WORK, _WEIGHT_WORK = 2e9, 8e9, 4e10  # modelled nanoseconds
_LEAST_WORK, _MOST_WORK = 3e9, 4e10  # for the first 1200 steps
_PROBE_SWEEPS, _MOST_MISSED = 200, 0.02
_EXAMPLE = "np.linspace(0.2, 0.6, 9)"


@checks.host_tensors
def thermodynamics(
    model: Hamiltonian,
    betas: Iterable[float],
    sampler: str = "auto",
    *,
    chains: int = 32,
    steps: int | str = "auto",
    warmup: int = 200,
    seed: int = 0,
    backend: str = "auto",
    device: Device = None,
    order_parameter: Array | None = None,
    seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool = True,
    distributed: bool = True,
) -> Curve:
    """Every temperature from one run, with the entropy and log Z.

    It samples from beta = 0 up to the largest of `betas`, and reweights the histograms (Ferrenberg
    and Swendsen, 1989). One step is as many sweeps as tuning found useful.

    Args:
        model: A Hamiltonian.
        betas: The rows of the result's table.
        sampler: "tempering", "tempering:NAME" or "multicanonical" (Berg and Neuhaus, 1992). "auto"
            tunes a ladder, and turns to the multicanonical walk if ladders from different starts do
            not come to agree, as across a first-order transition.
        chains: How many independent chains run side by side.
        steps: Measured sweeps of each chain. "auto" doubles them until the run has converged,
            within a fixed amount of work.
        warmup: Sweeps before the first measurement.
        seed: Fixes the random numbers.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        order_parameter: Weights [n_spins] or [components, n_spins], in place of m.
        seconds: A time limit, tuning included.
        checkpoint: A file that keeps the run from the end of the tuning on. The same call resumes
            it.
        checkpoint_seconds: How often the checkpoint is written.
        progress: Whether long work shows a bar.
        distributed: Whether the ranks of a process group share the chains. All must then make the
            same call.

    Returns:
        A `Curve`, whose `at(beta)` has the observables anywhere in the range.

    Examples:
        >>> curve = tb.thermodynamics(tb.models.square(3), [0.2, 0.4], "tempering")
        >>> round(curve.at(0.0)["entropy"].mean, 3)
        0.693
    """
    if not isinstance(model, Hamiltonian):
        raise TypeError(f"thermodynamics takes a Hamiltonian, not {type(model).__name__}")
    require_no_forbidden(model, "tb.thermodynamics", "give tb.Boltzmann a batch of betas")
    betas = checks.several(betas, "betas", _EXAMPLE)
    rows = sorted({checks.inverse_temperature(beta) for beta in betas})
    if not rows or rows[-1] == 0:
        raise ValueError(f"the range of betas is empty; give some above 0, as in {_EXAMPLE}")
    checked_lengths(checks.whole_number(chains, "chains", _FEWEST_CHAINS), steps, warmup)
    checks.random_seed(seed)
    checks.time_limit(seconds)
    checks.one_of(
        str(sampler).partition(":")[0], "sampler", ("auto", "tempering", "multicanonical")
    )
    if callable(order_parameter):
        raise TypeError("every rung is measured in compiled code; give order_parameter as weights")
    order = (
        None if order_parameter is None else Order(order_parameter, model.n_spins, model.one_hot)
    )
    ranks = Ranks.current(distributed)
    settings = {"backend": backend, "device": device}
    stored = stored_run(None if checkpoint is None else Path(checkpoint), ranks)
    began = working_time()
    if stored is None:
        with within(seconds and TUNING_SHARE * seconds, ranks.agreed):
            counting = _tuned(model, rows[-1], sampler, chains, seconds or math.inf, settings)
    else:
        counting = _as_stored(model, rows[-1], sampler, stored, settings)
    counting.follow(order)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        run = sample(
            counting,
            chains=chains,
            steps=steps,
            warmup=warmup,
            seed=seed,
            start="random",
            seconds=seconds and max(seconds / 4, seconds + began - working_time()),
            checkpoint=checkpoint,
            checkpoint_seconds=checkpoint_seconds,
            progress=progress,
            distributed=distributed,
        )
    problem = re.sub(f", or {OTHER_SAMPLER}[^.]*", "", run.problem)
    if not problem and (missed := _missed_share(model, run)) > _MOST_MISSED:
        problem = (
            f"chains that start in a low state at the largest beta spend {missed:.0%} of their "
            "time at energies that this run never had. Use more steps, or the other sampler."
        )
    curve = Curve(run, rows, problem)
    curve.problem = problem or curve.reweighting_problem()
    if curve.problem and ranks.rank == 0:
        checks.warn(f"{run.sampler} has not converged: {curve.problem}", ConvergenceWarning)
    return curve


def _as_stored(
    model: Hamiltonian, beta: float, name: str, run: Run, settings: dict[str, Any]
) -> HistogramSampler:
    options = dict(run.settings["options"])
    if (
        "bins" not in options
        or run.beta != beta
        or not (name == "auto" or run.sampler.startswith(name))
    ):
        raise ValueError(
            f"cannot resume: the checkpoint is of {run.sampler} at beta={run.beta:g}, not of this "
            "range and sampler; restore the settings it had, or give a new run its own checkpoint"
        )
    options.pop("order_parameter", None)
    repeats, bins = options.pop("repeats"), Bins(*options.pop("bins"))
    if "betas" in options:
        return HistogramSampler(
            named_sampler(run.sampler, model, beta, options["betas"], **settings), repeats, bins
        )
    return HistogramSampler(Multicanonical(model, beta, **options, **settings), repeats, bins)


def _tuned(
    model: Hamiltonian,
    beta: float,
    name: str,
    chains: int,
    seconds: float,
    settings: dict[str, Any],
) -> HistogramSampler:
    """No seed of the user's goes into this, and no clock but a time limit's."""
    low = low_states(model)
    mean, spread = random_energies(model)
    spread = spread or 1.0
    inner: IsingSampler | None = None
    tau, bottom = math.inf, float(model.energy(low[0]))
    if name != "multicanonical" or not model.groups:
        inner, tau, seen = _tempering(model, beta, name.partition(":")[2], low, settings)
        bottom = min(bottom, seen)
    if inner is None or (name == "auto" and math.isinf(tau) and not out_of_time()):
        lowest = float(_settled(model, beta, low[0]).mean())
        gap = _gap_above(model, low[0], mean)
        walk, trip = learn_weights(model, beta, lowest, gap, _WEIGHT_WORK, **settings)
        if inner is None or math.isfinite(trip):
            inner, tau = walk, trip / 3
    one_sweep = 1200 * HistogramSampler(inner, 1, Bins(0, 1)).duration(chains)
    # A q-state site costs as much as several spins, and lattices are not smaller for that.
    most = min(_MOST_WORK * np.clip(model.n_spins / model.n_sites / 2, 1, 5), 2e8 * seconds)
    repeats = min(max(tau / 6, min(16, _LEAST_WORK / one_sweep)), most / one_sweep)
    top = min(mean + 7 * spread, float(model.couplings.abs().sum()) - model.constant) + spread / 8
    bins = Bins.covering(bottom, top, max(8, model.n_sites) / (4 * beta))
    return HistogramSampler(inner, max(1, round(repeats)), bins)


def _tempering(
    model: Hamiltonian, beta: float, name: str, low: Tensor, settings: dict[str, Any]
) -> tuple[ParallelTempering, float, float]:
    """The sampler, its tau in sweeps (infinite if its ladders disagree), and the lowest energy."""
    inner = named_sampler(name or single_site_type(model, settings).name, model, beta, **settings)
    start = torch.cat(
        [inner.init(4, start="random").visible, low[:1].repeat(4, 1).to(inner.device)]
    )
    tuner = Tuner(inner, [*first_ladder(inner, 0.25, 15), 0.0], start)
    tuner.tune(_MOST_RUNGS, _LADDER_WORK / 8)
    if not name and not out_of_time():
        tuner.run()
        widest = tuner.betas[(tuner.energies.var(0).mean(0) * tuner.betas**2).argmax()]
        inner = named_sampler(
            composable_name(model, [widest, beta], settings), model, beta, **settings
        )
    tuner = Tuner(inner, tuner.betas.tolist(), start)
    tuner.tune(_MOST_RUNGS, _LADDER_WORK)
    tau = math.inf
    while math.isinf(tau) and tuner.spent < _TRIAL_WORK and not out_of_time():
        tuner.sweeps *= 2
        tuner.run()
        mean = tuner.energies @ tuner.betas
        if tuner.round_trips.min() >= 2 and not split_r_hat(mean) > 1.1:
            tau = np.nanmax([integrated_tau(mean), len(tuner.betas) ** 2 / 100])
        if not tuner.is_even:
            tuner.place(_MOST_RUNGS)
    return (
        ParallelTempering(model, beta, sampler=inner, betas=tuner.betas.tolist()),
        tau,
        float(tuner.energies.min()),
    )


def _settled(model: Hamiltonian, beta: float, low: Tensor) -> Tensor:
    """The energies [sweeps, chains] of chains at the largest beta that start in the state `low`."""
    sampler = local_sampler(model, beta)
    state = sampler.step(sampler.init(16, start=low), _PROBE_SWEEPS)
    return sampler.measure(state, _PROBE_SWEEPS, torch.full((16,), -math.inf), False)[1].energy


def _missed_share(model: Hamiltonian, run: Run) -> float:
    """A valley or a level that the run skipped would leave no trace in its errors."""
    counts = (run.state.latent["sums"] - run.progress.warm_state.latent["sums"])[:, 0].sum(0).cpu()
    bins = Bins(*run.settings["options"]["bins"])
    settled = _settled(model, run.beta, low_states(model)[0])
    # Rounding may shift a level into the next bin.
    seen = torch.nn.functional.max_pool1d(counts[None], 3, 1, 1)[0] > 0.5
    return 1 - float(seen[torch.from_numpy(bins.of(settled.numpy()))].double().mean())


def _gap_above(model: Hamiltonian, low: Tensor, top: float) -> float:
    """The usual cost of changing one site of the state `low`, up to a sixth of the way to `top`."""
    values = model.decode(low).repeat(min(model.n_sites, 32), 1)
    values[range(len(values)), torch.linspace(0, model.n_sites - 1, len(values)).long()] += 1
    changed, lowest = model.encode(values % torch.tensor(model.states)), float(model.energy(low))
    return min(float(model.energy(changed).median()) - lowest, (top - lowest) / 6)
