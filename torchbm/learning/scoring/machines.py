"""One of our machines beside a Hamiltonian of spins: its couplings, KL and observables."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.inference.ais import AnnealedSampling
from torchbm.inference.effective import (
    effective_hamiltonian,
    has_small_degree,
    in_double,
    without_zeros,
)
from torchbm.inference.enumeration import all_energies, all_free_energies, state_chunks
from torchbm.inference.partition import annealed_log_partition, exact_log_partition
from torchbm.inference.posterior import is_too_deep, summed_log_weights
from torchbm.inference.quadrature import listed_couplings
from torchbm.learning.gradient import MAX_EXACT_SPINS
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import RBM, IsingModule, Machine
from torchbm.results.run import Run
from torchbm.samplers import Cycle, Gibbs
from torchbm.simulation.sampling import sample
from torchbm.statistics.bridge import bridged_divergences
from torchbm.statistics.convergence import ConvergenceWarning
from torchbm.statistics.estimates import Estimate, estimate
from torchbm.statistics.standard import DERIVED, MEASURED, estimators, exact_observables

_ALL_TRIPLES = 200  # spins, up to which every triple of a dense machine is worked out
_ANNEALING_WORK = 8e9  # modelled nanoseconds, for each side
_SUMMED_DEEP, _MOST_SUMMED_DEEP = (
    2e8,
    2e10,
)  # numbers in a DBM's free energies: by default; if asked
_SAMPLED_ROWS = 100_000  # about as many free energies as a sampled comparison takes
_KEEP_EVERY, _KEPT = 4, 128  # states of each chain, where the free energy is estimated


class Couplings(NamedTuple):
    """Every term of one order that the model or the machine has, by the spins' positions.

    `true` includes beta.
    """

    sites: np.ndarray
    true: np.ndarray
    learned: np.ndarray

    @property
    def rms_error(self) -> float:
        """The root mean square error of the learned couplings, over the model's own terms."""
        gaps = (self.learned - self.true)[self.true != 0]
        return float(np.sqrt(np.mean(gaps**2))) if len(gaps) else 0.0

    @property
    def recovered(self) -> float:
        """The slope of learned against true: 0 for nothing learned, 1 for all of it."""
        return (
            float(self.learned @ self.true / (self.true @ self.true))
            if self.true.any()
            else math.nan
        )

    @property
    def missed(self) -> np.ndarray:
        """The sites of the model's terms of which less than half was learned."""
        return self.sites[self.learned * self.true < self.true**2 / 2]

    @property
    def largest_spurious(self) -> float:
        return float(np.abs(self.learned[self.true == 0]).max(initial=0))


def side_by_side(
    machine: Machine | IsingModule,
    hamiltonian: Hamiltonian,
    beta: float,
    max_order: int | None,
    method: str,
    sampling: dict[str, Any],
) -> dict[str, Any]:
    """The fields of their `Comparison`."""
    n_spins = hamiltonian.n_spins
    learner = (
        machine.hamiltonian()
        if isinstance(machine, IsingModule)
        else without_zeros(in_double(machine))
    )
    if method == "exact" and is_too_deep(learner, 2.0 ** min(n_spins, 64), _MOST_SUMMED_DEEP):
        raise ValueError("this DBM has too many deep spins to enumerate; use method='auto'")
    learned, highest, omitted, notes = _encoded(learner, hamiltonian, max_order)
    couplings = {
        order: _side_by_side(hamiltonian, beta, learned, order)
        for order in range(1, min(highest, n_spins) + 1)
    }
    if method == "exact" or (method == "auto" and _is_enumerable(learner)):
        parts = _enumerated(learner, hamiltonian, beta)
    else:
        parts = _sampled(learner, hamiltonian, beta, sampling, notes)
    return {**parts, "couplings": couplings, "omitted_weight": omitted, "notes": tuple(notes)}


def _is_enumerable(learner: Machine | Hamiltonian) -> bool:
    n_spins = learner.encoding.n_spins
    return n_spins <= MAX_EXACT_SPINS and not is_too_deep(learner, 2**n_spins, _SUMMED_DEEP)


def _encoded(
    learner: Machine | Hamiltonian, hamiltonian: Hamiltonian, max_order: int | None
) -> tuple[Hamiltonian, int, float, list[str]]:
    """The learned terms, the highest order to list, the weight above it, and any note."""
    highest = max(3, hamiltonian.order) if max_order is None else max_order
    if isinstance(learner, Hamiltonian):
        above = [g.couplings @ g.couplings for p, g in learner.groups.items() if p > highest]
        return learner, highest, float(sum(above)) ** 0.5, []
    complete = highest
    if not has_small_degree(learner) or (learner.edges is None and not _is_enumerable(learner)):
        if not isinstance(learner, RBM):
            return hamiltonian, 0, math.nan, ["the couplings of so wide a DBM are out of reach"]
        if max_order is None and math.comb(learner.n_visible, highest) > math.comb(_ALL_TRIPLES, 3):
            complete, highest = 2, max(2, hamiltonian.order)
    learned = effective_hamiltonian(learner, complete)
    if highest == complete:
        return learned, highest, learned.omitted_weight, []
    listed = [
        (sites, listed_couplings(learner.dense_weight(), learner.hidden_bias, sites))
        for order, (sites, _) in hamiltonian.groups.items()
        if order > complete
    ]
    omitted = max(0.0, learned.omitted_weight**2 - sum(float(c @ c) for _, c in listed)) ** 0.5
    whole = Hamiltonian.from_arrays([*learned.groups.values(), *listed], learned.n_spins)
    return whole, highest, omitted, ["above order 2, only the model's own terms are listed"]


def _side_by_side(
    hamiltonian: Hamiltonian, beta: float, learned: Hamiltonian, order: int
) -> Couplings:
    none = (np.zeros((0, order), np.int64), np.zeros(0))
    (true_sites, true), (found_sites, found) = (
        map(np.asarray, h.groups.get(order, none)) for h in (hamiltonian, learned)
    )
    joined = np.concatenate([true_sites, found_sites])
    rank = np.lexsort(joined.T[::-1])
    fresh = np.ones(len(joined), bool)
    fresh[1:] = np.diff(joined[rank], axis=0).any(axis=1)
    sites, slot = joined[rank[fresh]], np.empty_like(rank)
    slot[rank] = np.cumsum(fresh) - 1
    first, second = np.split(slot, [len(true)])
    return Couplings(
        sites,
        beta * np.bincount(first, true, len(sites)),
        1.0 * np.bincount(second, found, len(sites)),
    )


def _enumerated(
    learner: Machine | Hamiltonian, hamiltonian: Hamiltonian, beta: float
) -> dict[str, Any]:
    n_spins = hamiltonian.n_spins
    energy = all_energies(hamiltonian)
    free = all_free_energies(learner) if isinstance(learner, Machine) else all_energies(learner)
    log_p = (-beta * energy).log_softmax(0)
    log_q = (-free).log_softmax(0)
    p, q, residual = log_p.exp(), log_q.exp(), log_p - log_q
    magnetization = torch.cat([states.double().mean(1) for states in state_chunks(n_spins, 1)])
    ours, theirs = (
        exact_observables(w, energy / n_spins, magnetization, n_spins, beta) for w in (p, q)
    )
    return {
        "kl": max(0.0, float(p @ residual)),
        "kl_error": 0.0,
        "reverse_kl": max(0.0, float(-q @ residual)),
        "reverse_kl_error": 0.0,
        "exact": True,
        "converged": True,
        "residual_spread": float(p @ (residual - p @ residual) ** 2) ** 0.5,
        "observables": {name: (ours[name], theirs[name]) for name in ours},
    }


def _sampled(
    learner: Machine | Hamiltonian,
    hamiltonian: Hamiltonian,
    beta: float,
    sampling: dict[str, Any],
    notes: list[str],
) -> dict[str, Any]:
    # A machine of small degree mixes far better as the Hamiltonian that it encodes.
    deep = is_too_deep(learner, _SAMPLED_ROWS, _SUMMED_DEEP)
    if isinstance(learner, Machine) and has_small_degree(learner, 8) and not deep:
        learner = effective_hamiltonian(learner)
    free_energy = learner.free_energy if isinstance(learner, Machine) else learner.energy

    def residual(spins: Tensor) -> Tensor:
        # For an exact machine this is rounding alone, which must not pass for a slow series.
        gap = free_energy(spins).cpu() - beta * hamiltonian.energy(spins).cpu()
        return gap.round(decimals=8)

    observables = {"residual": residual, "model_energy": hamiltonian.energy}
    options = {"steps": "auto", "distributed": False, "observables": observables, **sampling}
    seed = options.pop("seed", 0)
    if deep:  # its free energy is estimated, for a few of the states
        options |= {"observables": {"model_energy": hamiltonian.energy}, "keep_every": _KEEP_EVERY}
    with checks.caught(ConvergenceWarning) as problems:
        runs = (
            sample(hamiltonian, beta, seed=seed, **options),
            _sample_learner(learner, {**options, "seed": seed + 1}),
        )
    if problems:
        checks.warn(f"the comparison cannot be trusted: {problems[0]}", ConvergenceWarning)
    residuals, doubts = zip(
        *(_residuals(run, learner, hamiltonian, beta) for run in runs), strict=True
    )
    divergences = bridged_divergences(*residuals)
    if divergences is None:
        gap = _log_z_gap(learner, hamiltonian, beta, runs[1].state.visible, seed)
        if math.isnan(gap.mean):
            notes.append(
                "the two are too far apart to bridge, and log Z is out of reach of a short "
                "annealing, so there is no KL; tb.log_partition can take longer over it"
            )
        forward, backward = map(estimate, residuals)
        divergences = (
            Estimate(forward.mean + gap.mean, math.hypot(forward.error, gap.error)),
            Estimate(-backward.mean - gap.mean, math.hypot(backward.error, gap.error)),
        )
    series = {name: values.numpy() for name, values in runs[1].series.items()}
    n_spins = hamiltonian.n_spins
    series["energy"] = series["model_energy"] / n_spins
    theirs = estimators(series, n_spins, beta)
    return {
        "kl": divergences[0].mean,
        "kl_error": math.hypot(divergences[0].error, sum(doubts)),
        "reverse_kl": divergences[1].mean,
        "reverse_kl_error": math.hypot(divergences[1].error, sum(doubts)),
        "exact": False,
        "converged": not problems,
        "problems": problems,
        "residual_spread": float(residuals[0].std(ddof=1)),
        "observables": {name: (runs[0][name], theirs[name]()) for name in MEASURED + DERIVED},
    }


def _residuals(
    run: Run, learner: Any, hamiltonian: Hamiltonian, beta: float
) -> tuple[np.ndarray, float]:
    """F - beta E [steps, chains] along a run, and how far an estimate of F may have moved it."""
    if "residual" in run.series:
        return run.series["residual"].numpy(), 0.0
    assert run.configurations is not None
    states = run.configurations[:: -(-len(run.configurations) // _KEPT)].cpu()
    logs, bias = summed_log_weights(learner, Observations(states.flatten(0, 1), learner.encoding))
    return (-logs.view(states.shape[:2]) - beta * hamiltonian.energy(states)).numpy(), bias


def _sample_learner(learner: Machine | Hamiltonian, options: dict[str, Any]) -> Run:
    if not isinstance(learner, Machine) or learner.edges is not None or "sampler" in options:
        return sample(learner, 1.0, **options)
    # Measuring costs as much as five sweeps in float32, so that many go between measurements.
    single = type(learner).from_state_dict(learner.state_dict()).float()
    settings = {key: options.pop(key) for key in ("backend", "device", "clamp") if key in options}
    return sample(Cycle(*[Gibbs(single, **settings)] * 5), **options)


def _log_z_gap(
    learner: Machine | Hamiltonian, hamiltonian: Hamiltonian, beta: float, spins: Tensor, seed: int
) -> Estimate:
    """The learner's log Z less the model's. `spins` are samples of the learner."""
    ours = _log_z(hamiltonian, beta, None, seed + 2)
    theirs = (
        ours
        if math.isnan(ours.mean)
        else _log_z(learner, 1.0, Observations(spins, learner.encoding), seed + 3)
    )
    return Estimate(theirs.mean - ours.mean, math.hypot(ours.error, theirs.error))


def _log_z(
    model: Machine | Hamiltonian, beta: float, data: Observations | None, seed: int
) -> Estimate:
    """log Z, or NaN where the annealing cannot be trusted."""
    if (value := exact_log_partition(model, beta)) is not None:
        return Estimate(value, 0.0)
    annealing = AnnealedSampling(seed=seed, work=_ANNEALING_WORK)
    with checks.caught(ConvergenceWarning) as problems:
        found = annealed_log_partition(model, beta, data, annealing)
    return Estimate(math.nan, math.nan) if problems else found
