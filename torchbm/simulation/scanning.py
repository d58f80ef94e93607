"""Sample a family of models over sizes and temperatures."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from torchbm import checks
from torchbm.output.tables import table, write_table
from torchbm.results.plots import draw_by_size, new_figure
from torchbm.results.run import Run
from torchbm.simulation.choice import build_sampler
from torchbm.simulation.sampling import sample
from torchbm.statistics.convergence import ConvergenceWarning
from torchbm.statistics.estimates import Estimate, exponential_tau
from torchbm.statistics.scaling import BinderFit, fit_binder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = ("energy", "abs_magnetization", "specific_heat", "susceptibility", "binder")
_SHOWN_WITH_ORDER = (
    "energy",
    "order_parameter",
    "specific_heat",
    "order_susceptibility",
    "order_binder",
)


@dataclass(repr=False)
class Scan:
    """One row for each size and temperature; `pandas.DataFrame(scan.rows)` works."""

    rows: list[dict[str, Any]]

    @property
    def converged(self) -> bool:
        return all(row["converged"] for row in self.rows)

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        write_table(path, self.rows, overwrite)

    def fit(self, **options: Any) -> BinderFit:
        """Tc and nu from the Binder ratio, of the model's own order parameter if it has one; see
        `analysis.fit_binder`.
        """
        if not self.converged:
            raise ValueError(
                "some points have not converged, so their errors cannot be fitted; use more steps"
            )
        keys = ("size", "temperature", self._binder, f"{self._binder}_error")
        return fit_binder(*([row[key] for row in self.rows] for key in keys), **options)

    @property
    def _binder(self) -> str:
        return "order_binder" if all("order_binder" in row for row in self.rows) else "binder"

    @property
    def _shown(self) -> tuple[str, ...]:
        return _SHOWN if self._binder == "binder" else _SHOWN_WITH_ORDER

    def plot(self, fit: BinderFit | None = None) -> Figure:
        """A matplotlib figure of the observables, and of the collapse if there is a `fit`."""
        figure, panels = new_figure(3, 2)
        for panel, name in zip(panels, self._shown, strict=False):
            draw_by_size(panel, self.rows, name)
        if fit:
            draw_by_size(panels[-1], self.rows, self._binder, fit)
        panels[-1].set_visible(bool(fit))
        return figure

    def __repr__(self) -> str:
        lines = [
            [
                str(row["size"]),
                f"{row['temperature']:.6g}",
                *(str(Estimate(row[name], row[f"{name}_error"])) for name in self._shown),
                "yes" if row["converged"] else "NO",
            ]
            for row in self.rows
        ]
        return table(["size", "T", *self._shown, "converged"], lines)


class ScanInterrupted(KeyboardInterrupt):
    """Ctrl-C during a scan. `scan` holds the finished points."""

    def __init__(self, scan: Scan, checkpoint: Any) -> None:
        saved = f"; the same call resumes from {checkpoint}" if checkpoint else ""
        super().__init__(f"stopped after {len(scan.rows)} points{saved}\n{scan}")
        self.scan = scan


@checks.host_tensors
def scan(
    model: Callable[[int], Any],
    sizes: Iterable[int],
    temperatures: Iterable[float] | Mapping[int, Iterable[float]],
    sampler: str = "auto",
    *,
    steps: int | str = "auto",
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Scan:
    """Run `tb.sample(model(size), 1 / T, ...)` at every point, each with a seed of its own.

    `temperatures` may map each size to its own. "auto" chooses once for each size, at the middle
    temperature. `checkpoint` is a folder that keeps every point's run, and resumes the scan.
    An `order_parameter` may be a mapping from each size to its own.
    """
    if not callable(model):
        raise TypeError("model must be a function of the size, such as tb.models.square")
    sizes = [checks.whole_number(size, "a size", 1) for size in sizes]
    if isinstance(temperatures, Mapping):
        grid = {size: _checked(temperatures.get(size, ())) for size in sizes}
    else:
        grid = dict.fromkeys(sizes, _checked(temperatures))
    if not grid:
        raise ValueError("a scan needs at least one size")
    orders = options.pop("order_parameter", None)
    settings = {
        key: options[key]
        for key in ("backend", "device", "clamp", "magnetization")
        if key in options
    }

    def rows() -> Iterator[dict[str, Any]]:
        for size, own in grid.items():
            hamiltonian, chosen = model(size), sampler
            order = orders[size] if isinstance(orders, Mapping) else orders
            for temperature in own:
                path = checkpoint and Path(checkpoint, f"size{size}-T{temperature!r}.tbm")
                resumes = bool(path and Path(path).exists())  # with the sampler that it had
                if chosen == "auto" and not resumes:
                    middle = 1 / own[len(own) // 2]
                    built, _ = build_sampler(hamiltonian, middle, sampler, None, order, **settings)
                    chosen = built.name
                run = sample(
                    hamiltonian,
                    1 / temperature,
                    sampler if resumes else chosen,
                    steps=steps,
                    seed=point_seed(seed, size, temperature),
                    checkpoint=path,
                    order_parameter=order,
                    progress=False,
                    **options,
                )
                yield {"size": size, "temperature": temperature, **row_of(run)}

    return run_points(Scan([]), rows(), sum(map(len, grid.values())), checkpoint, progress)


def run_points(
    result: Any, rows: Iterator[dict[str, Any]], total: int, checkpoint: Any, progress: bool
) -> Any:
    """Add `rows` to the `result`'s, with one bar and at most one warning for all."""
    try:
        with (
            warnings.catch_warnings(),
            tqdm(total=total, unit="point", delay=2, leave=False, disable=not progress) as bar,
        ):
            warnings.simplefilter("ignore", ConvergenceWarning)
            for row in rows:
                result.rows.append(row)
                bar.update()
    except KeyboardInterrupt:
        raise ScanInterrupted(result, checkpoint) from None
    if failed := [row for row in result.rows if not row["converged"]]:
        where = ", ".join(
            f"{key} {value:g}" for key, value in list(failed[0].items())[:2] if value is not None
        )
        count = f"{len(failed)} of {total} points have not converged"
        checks.warn(f"{count}. At {where}, {failed[0]['problem']}", ConvergenceWarning)
    return result


def _checked(temperatures: Any) -> list[float]:
    values = sorted({checks.finite_number(value, "a temperature") for value in temperatures})
    if not values or values[0] <= 0:
        raise ValueError("a scan needs one or more temperatures, all above zero")
    return values


def point_seed(seed: int, size: int, temperature: float) -> int:
    """Independent between points, and unchanged when others are added."""
    entropy = [checks.random_seed(seed), size, int(np.float64(temperature).view(np.uint64))]
    return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0]) >> 1


def row_of(run: Run) -> dict[str, Any]:
    row = {key: run.settings[key] for key in ("sampler", "chains", "steps", "seed")}
    for name, value in run.items():
        row |= {name: value.mean, f"{name}_error": value.error, f"{name}_tau": value.tau}
    row["abs_magnetization_tau_exp"] = exponential_tau(run.series["abs_magnetization"])
    return {**row, "converged": run.converged, "problem": run.problem}
