"""The result of `tb.thermodynamics`."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from torchbm.base import checks
from torchbm.base.figures import new_figure
from torchbm.base.formatting import table, write_table
from torchbm.base.verdict import Verdict
from torchbm.mapping.scales import EPSILON
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.results.run import Run
from torchbm.results.scan import estimate_in
from torchbm.statistics.estimates import Estimate, jackknife_error
from torchbm.statistics.reweighting import Bins, Density, Histogram, ladder_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GROUPS = 32  # of chains, for the jackknife
_SHOWN = ("energy", "specific_heat", "entropy", "abs_magnetization", "binder")


@dataclass(eq=False, repr=False)
class Curve(Verdict):
    """Observables at any beta from 0 to the largest of `betas`. Trust them only if `converged`.

    They are a run's, with "entropy" per spin and "log_partition", a total. Errors come from leaving
    out one chain at a time, and allow for the width of the histogram's bins. `run` has the
    diagnostics, and the lowest state.

    Attributes:
        run: The run behind it, with its diagnostics and its lowest state.
        betas: The rows of its table.
        problem: Why it has not converged, or nothing.

    Examples:
        >>> curve = tb.thermodynamics(tb.models.square(3), [0.2, 0.4], "tempering")
        >>> round(curve.at(0.0)["log_partition"].mean, 2)
        6.24
    """

    run: Run
    betas: list[float]
    problem: str
    _log_z = cast("np.ndarray | None", None)  # of each rung, as last solved

    @property
    def problems(self) -> list[str]:
        """Why the estimates cannot be trusted, and what to do."""
        return [self.problem] if self.problem else []

    @property
    def sampler(self) -> str:
        """The name of the sampler that ran."""
        return self.run.sampler

    def at(self, beta: float) -> dict[str, Estimate]:
        """Every observable at one temperature.

        Args:
            beta: Any within the range, whether among `betas` or not.

        Returns:
            An `Estimate` for each name.
        """
        beta = self._checked(beta)
        model = cast(Hamiltonian, self.run.model)
        rounding = 2 * EPSILON * (float(model.couplings.abs().sum()) + abs(model.constant))
        floors = {"energy": rounding / model.n_sites, "log_partition": beta * rounding}
        return {
            name: replace(own, error=math.hypot(own.error, binning, floors.get(name, 1e-12)))
            for name, (own, binning) in self._with_binning(beta).items()
        }

    def reweighting_problem(self) -> str:
        """Why the histogram cannot give every one of `betas`, if it cannot."""
        if not all(np.isfinite(own.log_states).all() for own in self._densities):
            return "the rungs' energies overlap too little to be joined. Use more steps."
        for beta in self.betas:
            errors = self._with_binning(beta).values()
            if self._densities[0].unresolved(beta) > 0.3 and any(
                b > own.error for own, b in errors
            ):
                return (
                    f"at beta={beta:g} the histogram's bins are too wide for the energies that "
                    "matter. Use tb.sample at this beta."
                )
        return ""

    def _with_binning(self, beta: float) -> dict[str, tuple[Estimate, float]]:
        """Each estimate, and how much the spread within the bins changes it."""
        found, crude = [own.at(beta) for own in self._densities], self._crude.at(beta)
        return {
            name: (_jackknife([own[name] for own in found]), abs(found[0][name] - crude[name]))
            for name in crude
        }

    def peak(self, name: str = "specific_heat") -> tuple[Estimate, Estimate]:
        """Where an observable is largest, within the range of `betas`.

        Args:
            name: The observable.

        Returns:
            That beta, and the value there.
        """
        from scipy.optimize import minimize_scalar

        whole = self._densities[0]
        grid = np.linspace(min(self.betas), max(self.betas), 400)
        checks.one_of(name, "observable", whole.at(0.0))
        best = int(np.argmax([whole.at(beta)[name] for beta in grid]))
        if best in (0, len(grid) - 1):
            raise ValueError(
                f"{name} is largest at an end of the range, beta={grid[best]:g}; widen it"
            )
        around = {
            "bounds": grid[[max(0, best - 20), min(len(grid) - 1, best + 20)]],
            "options": {"xatol": 1e-9},
        }
        found = [
            minimize_scalar(lambda b, own=own: -own.at(b)[name], **around)
            for own in self._densities
        ]
        return _jackknife([own.x for own in found]), _jackknife([-own.fun for own in found])

    def histogram(self, beta: float) -> tuple[np.ndarray, np.ndarray]:
        """The distribution of the energy.

        Args:
            beta: Inverse temperature.

        Returns:
            The energies per spin that were seen, in rising order, and their probabilities.
        """
        whole = self._densities[0]
        probs = whole.canonical(self._checked(beta))[0]
        energy = whole.histogram.energy + whole.origin
        return energy.reshape(2, -1).mean(0) / whole.n_spins, probs.reshape(2, -1).sum(0)

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """A dictionary for each of `betas`; `pandas.DataFrame(curve.rows)` works."""
        return [self._row(beta) for beta in self.betas]

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the `rows`.

        Args:
            path: The file.
            overwrite: Whether the file may exist already.
        """
        write_table(path, self.rows, overwrite)

    def plot(self) -> Figure:
        """A matplotlib figure, with the histogram of the energy where that varies most."""
        figure, panels = new_figure(3, 2)
        grid = np.linspace(min(self.betas), max(self.betas), 150)
        found = [self.at(beta) for beta in grid]
        for panel, name in zip(panels, _SHOWN, strict=False):
            mean, error = np.array([(own[name].mean, own[name].error) for own in found]).T
            panel.plot(grid, mean, linewidth=1)
            panel.fill_between(grid, mean - error, mean + error, alpha=0.3, linewidth=0)
            panel.set(xlabel=r"$\beta$", ylabel=name.replace("_", " "))
        beta = grid[np.argmax([own["specific_heat"].mean for own in found])]
        energy, chance = self.histogram(beta)
        shown = chance > 1e-7 * chance.max()
        panels[-1].semilogy(energy[shown], chance[shown], ".", markersize=2)
        panels[-1].set(xlabel="energy", ylabel=rf"probability at $\beta$ = {beta:.4g}")
        if not self.converged:
            figure.suptitle("NOT converged")
        return figure

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged: {self.problem}"
        if len(self.run.series["energy"]) == 0:
            return verdict
        names = (*_SHOWN, "log_partition")
        lines = [
            [f"{row['beta']:.6g}", *(estimate_in(row, name) for name in names)] for row in self.rows
        ]
        trips = f"{self.run.diagnostics.get('round_trips', 0):,} round trips"
        return "\n".join([f"{self.sampler}: {trips}", table(["beta", *names], lines), verdict])

    def _row(self, beta: float) -> dict[str, Any]:
        row: dict[str, Any] = {"beta": beta}
        for name, value in self.at(beta).items():
            row |= {name: value.mean, f"{name}_error": value.error}
        return {**row, "converged": self.converged}

    def _checked(self, beta: float) -> float:
        if checks.inverse_temperature(beta) > max(self.betas) * (1 + 1e-12):
            raise ValueError(
                f"beta={beta:g} is past this curve's {max(self.betas):g}; run again with a wider "
                "range"
            )
        return float(beta)

    @cached_property
    def _sums(self) -> np.ndarray:
        """The histogram's moments [chains, moments, bins] since the warm-up."""
        progress = self.run.progress
        sums = (progress.state.latent["sums"] - progress.warm_state.latent["sums"]).cpu().numpy()
        if not sums.any():
            raise ValueError("the run stopped before its warm-up was over; resume it")
        return sums

    @cached_property
    def _densities(self) -> list[Density]:
        """That of all chains, and then one without each group."""
        groups = np.array_split(self._sums, min(_GROUPS, len(self._sums)))
        whole = self._sums.sum(0)
        return [self._density(whole - own) for own in (0, *(own.sum(0) for own in groups))]

    @cached_property
    def _crude(self) -> Density:
        return self._density(self._sums.sum(0), spread=False)

    def _density(self, sums: np.ndarray, spread: bool = True) -> Density:
        options = self.run.settings["options"]
        bins = Bins(*options["bins"])
        histogram = Histogram.from_sums(sums, bins.edges(), spread)
        if "betas" in options:
            betas = np.array(options["betas"])
            weights, self._log_z = ladder_weights(histogram, betas, self._log_z)
        else:
            nodes = np.array(options["log_weights"])
            place = (histogram.energy + bins.origin - options["lowest"]) / options["spacing"]
            node = place.clip(0, len(nodes) - 2).astype(np.int64)
            weights = nodes[node] + (place - node) * np.diff(nodes)[node]
        model = self.run.model
        return Density(histogram, weights, model.n_sites, bins.origin, model.log_states)

    def __getstate__(self) -> dict[str, Any]:
        return {"run": self.run, "betas": self.betas, "problem": self.problem}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.2 pickled its cached densities too, which counted energies from zero.
        self.run, self.betas, self.problem = state["run"], state["betas"], state["problem"]


def _jackknife(values: Sequence[float]) -> Estimate:
    """The first value is of all groups, and each of the others leaves one out."""
    return Estimate(float(values[0]), jackknife_error(values[0], values[1:]))
