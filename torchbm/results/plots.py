"""The panels that several results draw."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchbm.statistics.scaling import BinderFit

Rows = Sequence[Mapping[str, Any]]
_MARKERS = "o^svDPX"

_ABSCISSAS = {
    "energy_histogram": "bin of the energy, from low to high",
    "modes": "mode",
    "correlation": "distance, in terms",
}


def draw_points(panel: Any, x: ArrayLike, rows: Rows, name: str, **style: Any) -> None:
    """An observable of `rows` with its errors. A cross marks a point that has not converged."""
    y, error = (np.array([row[key] for row in rows]) for key in (name, f"{name}_error"))
    style = {"marker": "o", "markersize": 4, "linewidth": 1, **style}
    panel.errorbar(x, y, np.where(np.isfinite(error), error, 0), **style)
    panel.set_ylabel(name.replace("_", " "))
    doubtful = [not row["converged"] for row in rows]
    if any(doubtful):
        panel.plot(np.array(x)[doubtful], y[doubtful], "kx", markersize=10, label="not converged")


def draw_legend(panel: Any) -> None:
    """With each label once, if there are any."""
    handles, labels = panel.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        panel.legend(entries.values(), entries.keys(), frameon=False, fontsize=8)


def draw_by_size(panel: Any, rows: Rows, name: str, fit: BinderFit | None = None) -> None:
    """An observable against T, or with `fit` against the scaling variable."""
    reach = []
    for size, marker in zip(sorted({row["size"] for row in rows}), itertools.cycle(_MARKERS)):
        own = [row for row in rows if row["size"] == size]
        own.sort(key=lambda row: row["temperature"])
        x = np.array([row["temperature"] for row in own])
        if fit:
            x = size ** (1 / fit.nu.mean) * (x - fit.critical_temperature.mean)
            reach += [x.min(), x.max()]
        style = {"marker": marker, "linestyle": "" if fit else "-", "label": f"L = {size}"}
        draw_points(panel, x, own, name, **style)
    if fit:
        line = np.linspace(min(reach), max(reach))
        cubic = np.polynomial.polynomial.polyval(line, fit.coefficients)
        panel.plot(line, cubic, "k", linewidth=0.7)
        panel.set_title(f"$T_c$ = {fit.critical_temperature}, $\\nu$ = {fit.nu}", fontsize=10)
    panel.set_xlabel(r"$L^{1/\nu}(T - T_c)$" if fit else "T")
    draw_legend(panel)


def draw_couplings(panel: Any, order: int, true: np.ndarray, learned: np.ndarray) -> None:
    real = true != 0
    reach = 1.15 * max(1e-3, np.abs(true).max(initial=0), np.abs(learned).max(initial=0))
    panel.plot([-reach, reach], [-reach, reach], "k", linewidth=0.6)
    panel.plot(true[~real], learned[~real], ".", color="C1", markersize=4, label="not in the model")
    panel.plot(true[real], learned[real], "o", color="C0", fillstyle="none", label="in the model")
    panel.set(xlabel=r"true $\beta J$", ylabel="learned", title=f"order {order}")
    panel.legend(frameon=False, fontsize=8, loc="upper left")


def draw_terms(
    panel: Any, order: int, couplings: np.ndarray, errors: np.ndarray, smallest: float
) -> None:
    """Couplings by rank, around the band in which they would probably have been missed."""
    rank = np.argsort(couplings)
    panel.errorbar(range(len(rank)), couplings[rank], errors[rank], fmt=".", elinewidth=0.6)
    if np.isfinite(smallest):
        panel.axhspan(-smallest, smallest, color="0.88", zorder=0, label="too weak to detect")
    panel.set(xlabel="term", ylabel="coupling", title=f"order {order}: {len(rank):,} terms")
    panel.set_xticks([])
    draw_legend(panel)


def draw_scores(panel: Any, scores: Mapping[str, Any]) -> None:
    """Each score's distance from its floor. Those that fail their test are red."""
    shown = {name: own for name, own in scores.items() if 0 < own.error < np.inf}
    gaps = [(own.mean - own.floor) / own.error for own in shown.values()]
    colours = ["C3" if own.differs else "C7" for own in shown.values()]
    panel.barh([*shown], gaps, color=colours)
    panel.axvspan(-3, 3, color="0.92", zorder=0)
    panel.set_xscale("symlog", linthresh=3)
    panel.tick_params(labelsize=8)
    panel.invert_yaxis()
    panel.set_xlabel("errors away from true samples")


def draw_curve(panel: Any, name: str, curve: Mapping[str, list[float]] | None) -> None:
    """One of a comparison's curves, for the candidate and the truth."""
    if curve is None:
        panel.set_axis_off()
        return
    steps = np.arange(1, len(curve["true"]) + 1)
    if name == "correlation":
        panel.plot(steps, curve["true"], color="0.6", label="true")
    else:
        panel.bar(steps, curve["true"], color="0.8", label="true")
    panel.errorbar(steps, curve["candidate"], curve["error"], fmt="o", ms=4, label="candidate")
    panel.locator_params(axis="x", integer=True)
    panel.set_xlabel(_ABSCISSAS[name])
    panel.set_ylabel("correlation" if name == "correlation" else "share of the samples")
    panel.margins(y=0.25)
    panel.legend(frameon=False, ncols=2, loc="upper right")
