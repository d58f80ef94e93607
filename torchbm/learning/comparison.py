"""`tb.compare`: what a machine learned of a Hamiltonian, and what it missed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Data
from torchbm.base.figures import new_figure
from torchbm.base.formatting import table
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
from torchbm.inference.quadrature import listed_couplings
from torchbm.learning.discovery.missed import Missed, described, missed_terms
from torchbm.learning.discovery.search import MAX_ORDER
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import RBM, IsingModule, Machine
from torchbm.nn.exact import in_order_of
from torchbm.results.plots import draw_couplings
from torchbm.results.run import Run
from torchbm.samplers import Cycle, Gibbs
from torchbm.simulation.sampling import sample
from torchbm.sites.owner import require_plain_spins
from torchbm.statistics.bridge import bridged_divergences
from torchbm.statistics.convergence import ConvergenceWarning
from torchbm.statistics.estimates import Estimate, estimate
from torchbm.statistics.standard import DERIVED, MEASURED, estimators, exact_observables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_EXACT_SPINS = 20
_ALL_TRIPLES = 200  # spins, up to which every triple of a dense machine is worked out
_ANNEALING_WORK = 8e9  # modelled nanoseconds, for each side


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


@dataclass(frozen=True, repr=False)
class Comparison:
    """Divergences are in nats: `exact`, estimated with errors, or NaN if log Z is out of reach.

    `notes` says what is left out, and why.
    """

    kl: float  # KL(exact || machine)
    kl_error: float
    reverse_kl: float  # KL(machine || exact)
    reverse_kl_error: float
    exact: bool
    converged: bool
    residual_spread: float  # the standard deviation of F - beta E under the exact distribution
    observables: dict[str, tuple[Estimate, Estimate]]  # the model's, then the machine's
    couplings: dict[int, Couplings]
    omitted_weight: float  # the root sum of squares of the couplings above those orders
    notes: tuple[str, ...] = ()
    missed: Missed | None = None  # `tb.missed_terms` of the machine, if there was data
    problems: Sequence[str] = ()  # why it has not `converged`

    def plot(self) -> Figure:
        """A matplotlib figure of learned against true couplings, by order."""
        figure, panels = new_figure(max(1, len(self.couplings)))
        for panel, (order, own) in zip(panels, self.couplings.items(), strict=False):
            draw_couplings(panel, order, own.true, own.learned)
        figure.suptitle(f"KL(exact || machine) = {self._divergence(self.kl, self.kl_error)}")
        return figure

    def _divergence(self, value: float, error: float) -> str:
        if math.isnan(value):
            return "not known"
        if self.exact:
            return f"{value:.3g} nats (exact)"
        return (
            f"{Estimate(value, error)} nats "
            f"(estimated{'' if self.converged else ', NOT converged'})"
        )

    def __repr__(self) -> str:
        shown = (lambda value: f"{value.mean:.6g}") if self.exact else str
        observables = [[name, *map(shown, pair)] for name, pair in self.observables.items()]
        couplings = [
            [
                str(order),
                str((c.true != 0).sum()),
                f"{c.recovered:.3f}" if c.true.any() else "-",
                str(len(c.missed)),
                f"{c.rms_error:.3g}",
                f"{c.largest_spurious:.3g}",
            ]
            for order, c in self.couplings.items()
        ]
        lines = [
            f"KL(exact || machine)  {self._divergence(self.kl, self.kl_error)}",
            f"KL(machine || exact)  {self._divergence(self.reverse_kl, self.reverse_kl_error)}",
            f"spread of F - beta E  {self.residual_spread:.3g}\n",
            table(["observable", "exact model", "machine"], observables) + "\n",
            table(
                ["order", "true terms", "recovered", "missed", "rms error", "largest spurious"],
                couplings,
            ),
            f"weight above these orders: {self.omitted_weight:.3g}",
            *([] if self.missed is None else [described(self.missed)]),
            *(f"note: {note}" for note in self.notes),
        ]
        return "\n".join(lines)


@torch.no_grad()
@checks.full_precision()
@checks.host_tensors
def compare(
    machine: Machine | IsingModule,
    hamiltonian: Hamiltonian,
    beta: float,
    *,
    max_order: int | None = None,
    method: str = "auto",
    data: Data | None = None,
    units: str = "spin",
    **sampling: Any,
) -> Comparison:
    """Compare a machine with the model at `beta`: by enumeration up to 20 spins, else by sampling.

    `method` may force "exact" or "sampled"; `sampling` goes to `tb.sample`. Couplings are listed
    up to `max_order`: by default the model's order and at least 3. A dense RBM of over 200 spins
    lists every pair, and above that the model's own terms alone. An `IsingModule` is taken at
    beta = 1. Energies are the model's, on both sides. With `data` in these `units`, the result also
    has the terms that the machine `missed` by their evidence.
    """
    beta = checks.inverse_temperature(beta)
    hamiltonian = in_order_of(machine, hamiltonian)
    n_spins = hamiltonian.n_spins
    require_plain_spins(hamiltonian, "tb.compare", "use tb.log_likelihood or tb.missed_terms")
    checks.one_of(method, "method", ("auto", "exact", "sampled"))
    learner = (
        machine.hamiltonian()
        if isinstance(machine, IsingModule)
        else without_zeros(in_double(machine))
    )
    learned, highest, omitted, notes = _encoded(learner, hamiltonian, max_order)
    couplings = {
        order: _side_by_side(hamiltonian, beta, learned, order)
        for order in range(1, min(highest, n_spins) + 1)
    }
    if method == "exact" or (method == "auto" and n_spins <= MAX_EXACT_SPINS):
        parts = _enumerated(learner, hamiltonian, beta)
    else:
        parts = _sampled(learner, hamiltonian, beta, sampling, notes)
    if data is not None:
        order = min(max(1, highest, hamiltonian.order), MAX_ORDER)
        parts["missed"] = missed_terms(machine, data, order, units=units, progress=False)
    return Comparison(**parts, couplings=couplings, omitted_weight=omitted, notes=tuple(notes))


def _encoded(
    learner: Machine | Hamiltonian, hamiltonian: Hamiltonian, max_order: int | None
) -> tuple[Hamiltonian, int, float, list[str]]:
    """The learned terms, the highest order to list, the weight above it, and any note."""
    highest = max(3, hamiltonian.order) if max_order is None else max_order
    if isinstance(learner, Hamiltonian):
        above = [g.couplings @ g.couplings for p, g in learner.groups.items() if p > highest]
        return learner, highest, float(sum(above)) ** 0.5, []
    complete = highest
    if not has_small_degree(learner):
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
    if isinstance(learner, Machine) and has_small_degree(learner, 8):
        learner = effective_hamiltonian(learner)
    free_energy = learner.free_energy if isinstance(learner, Machine) else learner.energy

    def residual(spins: Tensor) -> Tensor:
        # For an exact machine this is rounding alone, which must not pass for a slow series.
        gap = free_energy(spins).cpu() - beta * hamiltonian.energy(spins).cpu()
        return gap.round(decimals=8)

    observables = {"residual": residual, "model_energy": hamiltonian.energy}
    options = {"steps": "auto", "distributed": False, "observables": observables, **sampling}
    seed = options.pop("seed", 0)
    with checks.caught(ConvergenceWarning) as problems:
        runs = (
            sample(hamiltonian, beta, seed=seed, **options),
            _sample_learner(learner, {**options, "seed": seed + 1}),
        )
    if problems:
        checks.warn(f"the comparison cannot be trusted: {problems[0]}", ConvergenceWarning)
    residuals = [run.series["residual"].numpy() for run in runs]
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
        "kl_error": divergences[0].error,
        "reverse_kl": divergences[1].mean,
        "reverse_kl_error": divergences[1].error,
        "exact": False,
        "converged": not problems,
        "problems": problems,
        "residual_spread": float(runs[0].series["residual"].std()),
        "observables": {name: (runs[0][name], theirs[name]()) for name in MEASURED + DERIVED},
    }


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
