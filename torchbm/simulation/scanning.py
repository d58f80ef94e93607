"""Sample a family of models over sizes and temperatures."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from torchbm.base import checks
from torchbm.results.run import Run
from torchbm.results.scan import Points, Scan
from torchbm.samplers.core.subject import Model
from torchbm.simulation.choice import build_sampler
from torchbm.simulation.sampling import sample
from torchbm.statistics.convergence import ConvergenceWarning
from torchbm.statistics.estimates import exponential_tau

AnyPoints = TypeVar("AnyPoints", bound=Points)


class ScanInterrupted(checks.Interruption):
    """Ctrl-C during a scan. `scan` holds the finished points."""

    def __init__(self, scan: Points, checkpoint: Any) -> None:
        super().__init__(f"{len(scan.rows)} points", scan, checkpoint)
        self.scan = scan


@checks.host_tensors
def scan(
    model: Callable[[int], Model],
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
    """Run `tb.sample` at every size and temperature, as for finding a critical point.

    Args:
        model: A function from a size to a Hamiltonian.
        sizes: Those that it is given.
        temperatures: Values of 1 / beta, or a mapping from each size to its own.
        sampler: A name. "auto" chooses once for each size, at the middle temperature.
        steps: As in `tb.sample`.
        seed: Each point gets a seed of its own from it.
        checkpoint: A folder that keeps every point's run. The same call resumes the scan.
        progress: Whether long work shows a bar.
        **options: Others of `tb.sample`. An `order_parameter` may map each size to its own.

    Returns:
        A `Scan`, with `plot`, `to_csv` and a `fit` of the Binder crossing.

    Examples:
        >>> tb.scan(tb.models.square, [3, 4], [2.0, 2.5]).converged
        True
    """
    if not callable(model):
        raise TypeError("model must be a function of the size, such as tb.models.square")
    sizes = [
        checks.whole_number(size, "a size", 1) for size in checks.several(sizes, "sizes", "[8, 16]")
    ]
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
    result: AnyPoints,
    rows: Iterator[dict[str, Any]],
    total: int,
    checkpoint: object,
    progress: bool,
) -> AnyPoints:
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
        place = {key: failed[0][key] for key in result.coordinates}
        where = ", ".join(f"{key} {value:g}" for key, value in place.items() if value is not None)
        count = f"{len(failed)} of {total} points have not converged"
        checks.warn(f"{count}. At {where}, {failed[0]['problem']}", ConvergenceWarning)
    return result


def _checked(temperatures: Any) -> list[float]:
    given = checks.several(temperatures, "temperatures", "[2.2, 2.3]")
    values = sorted({checks.finite_number(value, "a temperature") for value in given})
    if not values or values[0] <= 0:
        raise ValueError("a scan needs one or more temperatures, all above zero")
    return values


def point_seed(seed: int, size: int, temperature: float) -> int:
    """Independent between points, and unchanged when others are added."""
    entropy = [checks.random_seed(seed), size, int(np.float64(temperature).view(np.uint64))]
    return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0]) >> 1


def row_of(run: Run) -> dict[str, Any]:
    if not run.estimates:
        raise ValueError("a point ran out of time in its warm-up; raise seconds, or lower warmup")
    row = {key: run.settings[key] for key in ("sampler", "chains", "steps", "seed")}
    for name, value in run.items():
        row |= {name: value.mean, f"{name}_error": value.error, f"{name}_tau": value.tau}
    row["abs_magnetization_tau_exp"] = exponential_tau(run.series["abs_magnetization"])
    return {**row, "converged": run.converged, "problem": run.problem}
