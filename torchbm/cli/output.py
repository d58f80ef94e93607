"""Results for people, and for scripts."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torchbm.base.formatting import as_text, write_table
from torchbm.results.run import Run, table_of
from torchbm.statistics.estimates import Estimate
from torchbm.statistics.standard import DERIVED, MEASURED


class Output(NamedTuple):
    lines: list[str]
    data: dict[str, Any]
    status: int = 0


def total_energy(run: Run) -> Estimate:
    energy, n_spins = run["energy"], len(run.labels)
    return dataclasses.replace(energy, mean=energy.mean * n_spins, error=energy.error * n_spins)


def run_data(run: Run) -> dict[str, Any]:
    return {
        **run.settings,
        "converged": run.converged,
        "problem": run.problem,
        "problems": run.problems,
        "reason": run.reason,
        "observables": {**run, **({"total_energy": total_energy(run)} if len(run) else {})},
        "diagnostics": run.diagnostics,
        "lowest_energy": run.lowest_energy,
        "lowest_state": {"labels": list(run.labels), "spins": run.lowest_spins.tolist()},
        "versions": run.versions,
    }


def run_lines(runs: Sequence[Run], seconds: Sequence[float]) -> list[str]:
    """One table, with the runs side by side."""
    notes = [f"{run.sampler} has NOT converged: {run.problem}" for run in runs if not run.converged]
    if not all(map(len, runs)):
        return notes
    facts = {
        "total energy": [str(total_energy(run)) for run in runs],
        "lowest energy seen": [f"{run.lowest_energy:.10g}" for run in runs],
        "chains x steps": [
            f"{run.settings['chains']} x {len(run.series['energy']):,}" for run in runs
        ],
        "backend, seconds": [
            f"{run.backend}, {took:.1f}" for run, took in zip(runs, seconds, strict=True)
        ],
        "converged": ["yes" if run.converged else "NO" for run in runs],
    }
    notes += _agreement(runs)
    for run in runs:
        notes += [run.reason] if run.reason else []
        if "round_trips" in run.diagnostics:
            rates = run.diagnostics["swap_rates"]
            notes.append(
                f"tempering: {len(rates) + 1} temperatures, swap rates {min(rates):.2f} to "
                f"{max(rates):.2f}, {run.diagnostics['round_trips']:,} round trips"
            )
    return ["", table_of(runs, [run.sampler for run in runs], facts), "", *notes]


def _agreement(runs: Sequence[Run]) -> list[str]:
    """How far the first two runs lie apart, beside what chance would give."""
    if len(runs) < 2:
        return []
    gaps = {
        name: abs(ours.mean - runs[1][name].mean) / error
        for name, ours in runs[0].items()
        if name in MEASURED + DERIVED
        and 0 < (error := math.hypot(ours.error, runs[1][name].error)) < math.inf
    }
    if not gaps:
        return []
    name = max(gaps, key=gaps.__getitem__)
    chance = 1 - math.erf(gaps[name] / 2**0.5) ** len(gaps)
    verdict = "agree" if chance > 0.003 else "DISAGREE"
    return [
        f"{runs[0].sampler} and {runs[1].sampler} {verdict}: the largest gap is {gaps[name]:.1f} "
        f"errors, in {name}. Chance gives as much in up to {chance:.0%} of runs."
    ]


def state_of(model: Any, spins: Tensor) -> tuple[str, list[int]]:
    """What a site has, a "spin" or a "value", and that of each."""
    return model.encoding.value_word, model.encoding.values(model.decode(spins)).tolist()


def write_state(path: Path, model: Any, spins: Tensor, overwrite: bool) -> None:
    name, values = state_of(model, spins)
    pairs = zip(model.labels, values, strict=True)
    write_table(path, [{"label": as_text(label), name: own} for label, own in pairs], overwrite)
