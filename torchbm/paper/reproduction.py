"""Run every study, and write its tables and figures."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchbm.base.formatting import write_table
from torchbm.paper import figures, studies


def reproduce(folder: Path, quick: bool, seed: int, tell: Callable[[str], None]) -> dict[str, Any]:
    """The results as plain data. `tell` hears what is being computed."""
    effort = studies.QUICK if quick else studies.FULL
    scans, fits, taus = {}, {}, []
    for ratio in effort.ratios:
        tell(f"the transition at r={ratio}")
        scans[ratio] = studies.transition(
            ratio, effort, seed + round(1000 * ratio), folder / "runs"
        )
        scans[ratio].to_csv(folder / f"scan-r{ratio}.csv")
        fits[ratio] = scans[ratio].fit(correction=None if quick else studies.CORRECTION)
    collapse, exponents = scans[0.1].fit(), []
    for ratio in (0.1, 0.5):
        tell(f"autocorrelation times at r={ratio}")
        rows = studies.autocorrelation_times(ratio, fits[ratio], effort, seed)
        taus += rows
        for name in studies.ALGORITHMS:
            z = studies.dynamic_exponent([row for row in rows if row["sampler"] == name])
            exponents.append({"ratio": ratio, "sampler": name, "z": z})
    partition = studies.pure_three_spin()
    write_table(folder / "autocorrelation.csv", taus)
    write_table(folder / "partition-function.csv", partition)
    figures.binder_collapse(scans[0.1], collapse).savefig(folder / "binder-collapse.png")
    figures.phase_boundary(fits).savefig(folder / "phase-boundary.png")
    figures.autocorrelation(taus).savefig(folder / "autocorrelation.png")
    figures.partition_function(partition).savefig(folder / "partition-function.png")
    return {
        "collapse": collapse,
        "boundary": fits,
        "autocorrelation": taus,
        "exponents": exponents,
        "partition_error": max(abs(row["closed_form"] - row["enumeration"]) for row in partition),
    }
