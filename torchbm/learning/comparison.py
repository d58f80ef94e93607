"""`tb.compare`: what a machine learned of a Hamiltonian, and what it missed."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm import checks
from torchbm.analysis.convergence import ConvergenceWarning
from torchbm.analysis.effective import effective_hamiltonian, in_double, is_narrow
from torchbm.analysis.enumeration import all_energies, all_free_energies, state_chunks
from torchbm.analysis.estimates import Estimate, estimate
from torchbm.analysis.observables import DERIVED, MEASURED, estimators, exact_observables
from torchbm.analysis.partition import log_partition
from torchbm.analysis.plots import draw_couplings, new_figure
from torchbm.analysis.run import table
from torchbm.hamiltonian import Hamiltonian
from torchbm.nn import Machine
from torchbm.nn.exact import same_spins
from torchbm.simulation.sampling import sample

MAX_EXACT_SPINS = 20


class Couplings(NamedTuple):
    """Every term of one order that the model or the machine has. `true` includes beta."""

    sites: np.ndarray
    true: np.ndarray
    learned: np.ndarray

    @property
    def rms_error(self) -> float:
        """Over the model's own terms."""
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
    def largest_spurious(self) -> float:
        return float(np.abs(self.learned[self.true == 0]).max(initial=0))


@dataclass(frozen=True, repr=False)
class Comparison:
    """Divergences are in nats. They are `exact`, or else estimated, with errors."""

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

    def plot(self) -> Any:
        """A matplotlib figure of learned against true couplings, by order."""
        figure, panels = new_figure(max(1, len(self.couplings)))
        for panel, (order, own) in zip(panels, self.couplings.items(), strict=False):
            draw_couplings(panel, order, own.true, own.learned)
        figure.suptitle(f"KL(exact || machine) = {self._divergence(self.kl, self.kl_error)}")
        return figure

    def _divergence(self, value: float, error: float) -> str:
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
            table(["order", "true terms", "recovered", "rms error", "largest spurious"], couplings),
            f"weight above these orders: {self.omitted_weight:.3g}",
        ]
        return "\n".join(lines)


@torch.no_grad()
def compare(
    machine: Machine,
    hamiltonian: Hamiltonian,
    beta: float,
    *,
    max_order: int | None = None,
    method: str = "auto",
    **sampling: Any,
) -> Comparison:
    """Compare a machine with the model at `beta`: by enumeration up to 20 spins, else by sampling.

    `method` may force "exact" or "sampled"; `sampling` goes to `tb.sample`. Couplings are listed
    up to `max_order`: by default the model's order and at least 3, or 2 for a large dense RBM.
    Energies are the model's, on both sides.
    """
    beta, n_spins = checks.inverse_temperature(beta), same_spins(machine, hamiltonian)
    checks.one_of(method, "method", ("auto", "exact", "sampled"))
    machine = in_double(machine)
    if max_order is None:
        max_order = max(3, hamiltonian.order) if is_narrow(machine) or n_spins <= 128 else 2
    learned = effective_hamiltonian(machine, max_order)
    couplings = {
        order: _side_by_side(hamiltonian, beta, learned, order)
        for order in range(1, min(max_order, n_spins) + 1)
    }
    if method == "exact" or (method == "auto" and n_spins <= MAX_EXACT_SPINS):
        parts = _enumerated(machine, hamiltonian, beta)
    else:
        parts = _sampled(machine, hamiltonian, beta, sampling)
    return Comparison(**parts, couplings=couplings, omitted_weight=learned.omitted_weight)


def _side_by_side(
    hamiltonian: Hamiltonian, beta: float, learned: Hamiltonian, order: int
) -> Couplings:
    none = (np.zeros((0, order), np.int64), np.zeros(0))
    (true_sites, true), (found_sites, found) = (
        map(np.asarray, h.groups.get(order, none)) for h in (hamiltonian, learned)
    )
    sites, slot = np.unique(np.concatenate([true_sites, found_sites]), axis=0, return_inverse=True)
    first, second = np.split(slot.ravel(), [len(true)])
    return Couplings(
        sites,
        beta * np.bincount(first, true, len(sites)),
        1.0 * np.bincount(second, found, len(sites)),
    )


def _enumerated(machine: Machine, hamiltonian: Hamiltonian, beta: float) -> dict[str, Any]:
    n_spins, energy = hamiltonian.n_spins, all_energies(hamiltonian)
    log_p, log_q = (-beta * energy).log_softmax(0), (-all_free_energies(machine)).log_softmax(0)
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
    machine: Machine, hamiltonian: Hamiltonian, beta: float, sampling: dict[str, Any]
) -> dict[str, Any]:
    def residual(spins: Tensor) -> Tensor:
        # For an exact machine this is rounding alone, which must not pass for a slow series.
        gap = machine.free_energy(spins).cpu() - beta * hamiltonian.energy(spins).cpu()
        return gap.round(decimals=8)

    observables = {"residual": residual, "model_energy": hamiltonian.energy}
    options = {"steps": "auto", "distributed": False, "observables": observables, **sampling}
    seed = options.pop("seed", 0)
    # A narrow machine mixes far better as the Hamiltonian that it encodes.
    stand_in = effective_hamiltonian(machine) if is_narrow(machine, 8) else machine
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        runs = (
            sample(hamiltonian, beta, seed=seed, **options),
            sample(stand_in, 1.0, seed=seed + 1, **options),
        )
        log_z = (
            log_partition(hamiltonian, beta, seed=seed + 2),
            log_partition(machine, seed=seed + 3),
        )
    problems = [
        str(warning.message) for warning in caught if warning.category is ConvergenceWarning
    ]
    if problems:
        warnings.warn(
            f"the comparison cannot be trusted: {problems[0]}", ConvergenceWarning, stacklevel=4
        )
    series = {name: values.numpy() for name, values in runs[1].series.items()}
    n_spins = hamiltonian.n_spins
    series["energy"] = series["model_energy"] / n_spins
    theirs = estimators(series, n_spins, beta)
    gap, gap_error = log_z[1].mean - log_z[0].mean, math.hypot(log_z[0].error, log_z[1].error)
    forward, backward = (estimate(run.series["residual"]) for run in runs)
    return {
        "kl": forward.mean + gap,
        "kl_error": math.hypot(forward.error, gap_error),
        "reverse_kl": -backward.mean - gap,
        "reverse_kl_error": math.hypot(backward.error, gap_error),
        "exact": False,
        "converged": not problems,
        "residual_spread": float(runs[0].series["residual"].std()),
        "observables": {name: (runs[0][name], theirs[name]()) for name in MEASURED + DERIVED},
    }
