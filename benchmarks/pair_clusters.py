"""Models that pairs dominate, near their transitions: `python benchmarks/pair_clusters.py [PART]`.

The parts are sizes and models. Rates are independent samples of |m| a second, on one core. `auto`
is the whole default call, with its pilot, warm-up and verdict. The others are timed from its last
states, without any of those.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from common import on_one_core, run_parts, show

import torchbm as tb
from torchbm.simulation.names import named_sampler


def lattice(size: int, *terms: tuple[float, list[tuple[int, ...]]], dimensions: int = 2) -> Any:
    """Each of `terms` is a coupling, and its spins' offsets from every site."""
    at = np.arange(size**dimensions).reshape([size] * dimensions)
    axes = tuple(range(dimensions))
    groups = [
        (np.stack([np.roll(at, np.negative(step), axes).ravel() for step in steps], 1), coupling)
        for coupling, steps in terms
    ]
    return tb.Hamiltonian.from_arrays(groups)


START, X, Y, XY = (0, 0), (1, 0), (0, 1), (1, 1)
SQUARE = [(1.0, [START, X]), (1.0, [START, Y])]
TRIANGULAR = [*SQUARE, (1.0, [START, XY])]


def triangles(size: int, coupling: float = 0.1) -> Any:
    return lattice(size, *TRIANGULAR, (coupling, [START, X, XY]), (-coupling, [START, Y, XY]))


def plaquettes(size: int, coupling: float = 0.2) -> Any:
    return lattice(size, *SQUARE, (coupling, [START, X, Y, XY]))


def others() -> Iterator[tuple[str, Any, float]]:
    """Each with a temperature near its transition."""
    cubic, random = tb.models.cubic(20), np.random.default_rng(0)
    yield "square, plaquettes of -0.15", plaquettes(64, -0.15), 2.09
    yield "square, plaquettes of 0.5", plaquettes(64, 0.5), 2.82
    yield "square, lines of four", lattice(64, *SQUARE, (0.1, [(k, 0) for k in range(4)])), 2.40
    yield (
        "square, six-spin terms",
        lattice(64, *SQUARE, (0.1, [START, X, Y, XY, (2, 0), (2, 1)])),
        2.39,
    )
    diagonals = (0.2, [START, XY]), (0.2, [X, Y])
    yield (
        "square, diagonals, plaquettes",
        lattice(64, *SQUARE, *diagonals, (0.1, [START, X, Y, XY])),
        3.02,
    )
    yield "triangular, ±0.3", triangles(60, 0.3), 3.62
    yield "triangular, rhombi", lattice(60, *TRIANGULAR, (0.15, [START, X, Y, XY])), 3.85
    bonds = tb.models.square(64).groups[2].sites
    rough = tb.Hamiltonian.from_arrays([(bonds, random.uniform(0.5, 1.5, len(bonds)))])
    yield "square, random bonds, plaquettes", rough + tb.models.plaquette(64, 0.1), 2.34
    yield "cubic, plaquettes of 0.05", cubic + tb.models.plaquette(20, 0.05, dimensions=3), 4.72
    yield "cubic, plaquettes of -0.1", cubic + tb.models.plaquette(20, -0.1, dimensions=3), 4.13


def by_default(model: Any, beta: float) -> tuple[Any, float]:
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        run = tb.sample(model, beta, progress=False)
    tau = run["abs_magnetization"].tau
    return run, run.series["energy"].numel() / (2 * tau * (time.process_time() - began))


def settled(run: Any, name: str, steps: int) -> tuple[float, float]:
    """Tau in steps, and the rate."""
    sampler = named_sampler(name, run.model, run.beta)
    state, never = sampler.init(64, 1, run.state.visible), torch.full((64,), -math.inf)
    sampler.measure(state, 1, never, False)
    began = time.process_time()
    series = sampler.measure(state, steps, never, False)[1].abs_magnetization
    seconds, tau = time.process_time() - began, tb.analysis.integrated_tau(series)
    return tau, series.numel() / (2 * tau * seconds)


def sizes() -> None:
    by_default(plaquettes(24), 0.4)  # compiles
    rows = []
    for title, build, temperature, lengths in (
        ("triangular, ±0.1", triangles, 3.638, (48, 96, 192)),
        ("square, plaquettes of 0.2", plaquettes, 2.493, (48, 96)),
    ):
        for size in lengths:
            run, rate = by_default(build(size), 1 / temperature)
            repeats = size**2 // 400
            tau, local = settled(run, f"{repeats}*metropolis", 600)
            pair = settled(run, "pair-cluster", 300)
            verdict = str(run["abs_magnetization"]) + " NOT converged" * (not run.converged)
            rows.append([title, size, verdict, tau * repeats, local, *pair, rate, rate / local])
    header = ["Model", "L", "Mean of abs(m)", "Metropolis τ", "Rate", "`pair-cluster` τ", "Rate"]
    show("By size", [*header, "`auto`", "Over Metropolis"], rows)


def models() -> None:
    by_default(plaquettes(24), 0.4)
    rows = []
    for title, model, temperature in others():
        run, _ = by_default(model, 1 / temperature)
        names = dict.fromkeys((run.sampler, "pair-cluster", "pair-cluster+2*metropolis"), 500)
        names |= {"16*metropolis": 500, "conditional-cluster+4*metropolis": 300}
        rates = {name: settled(run, name, steps)[1] for name, steps in names.items()}
        best = max(rates, key=rates.__getitem__)
        chosen = run.sampler + " NOT converged" * (not run.converged)
        row = [
            title,
            temperature,
            run["binder"].mean,
            chosen,
            rates[best] / rates[run.sampler],
        ]
        rows.append([*row, rates[run.sampler] / rates["16*metropolis"]])
    header = ["Model", "T", "Binder", "`auto` takes", "The best over it", "It over Metropolis"]
    show("Other models", header, rows)


if __name__ == "__main__":
    on_one_core()
    run_parts(sizes, models)
