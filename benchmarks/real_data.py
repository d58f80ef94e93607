"""Default fits on real data: `python benchmarks/real_data.py [PART ...]`.

The parts are scores, terms, peers and log_z. All but the last read the folder that the variable
TORCHBM_DATA names. It holds archives NAME.npz, with arrays `train` and `test` of 0 and 1.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import run_parts, show, timed
from large_machines import for_seconds, rbms, scikit_learn

import torchbm as tb
from torchbm.data.table import observations
from torchbm.learning.tree import Tree

SEEDS = range(int(os.environ.get("TORCHBM_SEEDS", 3)))


def data_sets() -> Iterator[tuple[str, torch.Tensor, torch.Tensor]]:
    if "TORCHBM_DATA" not in os.environ:
        print("Set TORCHBM_DATA to a folder of data sets; docs/accuracy.md names those we used.")
        return
    for path in sorted(Path(os.environ["TORCHBM_DATA"]).glob("*.npz")):
        if path.stem not in os.environ.get("TORCHBM_SETS", path.stem).split():
            continue
        arrays = np.load(path)
        if {"train", "test"} <= arrays.keys() and arrays["train"].max() == 1:
            yield (
                path.stem,
                *(2 * torch.tensor(arrays[key]).float() - 1 for key in ("train", "test")),
            )


def watched(work: Callable[[], Any]) -> tuple[float, Any, str]:
    """The seconds, the result, and a W if it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tb.ConvergenceWarning)
        seconds, result = timed(work)
    return seconds, result, " W" * any(own.category is tb.ConvergenceWarning for own in caught)


def fitted(train: torch.Tensor, hidden: int, seed: int) -> tuple[float, tb.RBM, str]:
    rbm = tb.RBM(train.shape[1], hidden, seed=seed)
    return watched(partial(tb.fit, rbm, train, seed=seed, progress=False))


@torch.no_grad()
def score(rbm: tb.RBM, train: torch.Tensor, test: torch.Tensor, steps: int = 1500) -> float:
    log_z = watched(
        partial(tb.log_partition, rbm, data=train, steps=steps, chains=128, progress=False)
    )[1]
    return -float(rbm(test).mean()) - log_z.mean


def tree(train: torch.Tensor, test: torch.Tensor) -> str:
    return f"{Tree(observations(train, None)).log_likelihoods(test).mean():.2f}"


def scores() -> None:
    rows = []
    for name, train, test in data_sets():
        row = [name, tree(train, test)]
        for hidden in (16, 100):
            fits = [fitted(train, hidden, seed) for seed in SEEDS]
            row.append(", ".join(f"{score(rbm, train, test):.2f}{mark}" for _, rbm, mark in fits))
            row.append(max(seconds for seconds, *_ in fits))
        rows.append(row)
    header = ["Data", "Tree", "16 hidden", "Seconds", "100 hidden", "Seconds"]
    show("Test log-likelihood of three seeds; W marks a warning", header, rows)


def terms() -> None:
    rows = []
    for name, train, test in data_sets():
        seconds, found, mark = watched(partial(tb.discover, train, progress=False))
        value = watched(partial(tb.log_likelihood, found, test, chains=64))[1].mean
        rows.append([name, tree(train, test), f"{value:.2f}{mark}", len(found.couplings), seconds])
    show("tb.discover", ["Data", "Tree", "Test log-likelihood", "Terms", "Seconds"], rows)


def peers() -> None:
    rows = []
    for name, train, test in data_sets():
        seconds, ours, _ = fitted(train, 100, 0)
        row = [name, seconds, f"{score(ours, train, test):.2f}"]
        for program in (rbms, scikit_learn):
            machines = (for_seconds(program, 100, rate, train, seconds) for rate in (0.03, 0.1))
            row.append(f"{max(score(machine, train, test) for machine in machines):.2f}")
        rows.append(row)
    header = ["Data", "Seconds", "torchbm", "rbms", "scikit-learn"]
    show("100 hidden units at equal time; each peer at the better of two rates", header, rows)


def with_modes(seed: int) -> tuple[tb.RBM, torch.Tensor]:
    """A machine of 12 hidden units with two to six modes, and data with other shares of them."""
    generator = np.random.default_rng(seed)
    n_spins, count = int(generator.integers(60, 400)), int(generator.integers(2, 7))
    patterns = np.where(generator.random((count, n_spins)) < generator.uniform(0.2, 0.5), 1, -1)

    def drawn() -> np.ndarray:
        rows = patterns[generator.choice(count, 1500, p=generator.dirichlet([3] * count))]
        return rows * np.where(generator.random(rows.shape) < generator.uniform(0.05, 0.2), -1, 1)

    rbm = tb.RBM(n_spins, 12, seed=seed)
    watched(partial(tb.fit, rbm, drawn(), updates=60, progress=False))
    rbm.visible_bias.data += torch.from_numpy(generator.normal(size=count) @ patterns / n_spins * 2)
    return rbm, torch.from_numpy(drawn())


def log_z() -> None:
    honest, warned, errors = 0, 0, []
    for rbm, data in map(with_modes, range(50)):
        _, found, mark = watched(partial(tb.log_partition, rbm, method="ais", data=data))
        honest += abs(found.mean - tb.log_partition(rbm).mean) < 2 * found.error
        warned += bool(mark)
        errors.append(found.error)
    header = ["Within two errors", "Warnings", "Median error", "Largest"]
    show(
        "Annealed log Z of 50 machines with modes",
        header,
        [[honest, warned, np.median(errors), max(errors)]],
    )


if __name__ == "__main__":
    run_parts(scores, terms, peers, log_z)
