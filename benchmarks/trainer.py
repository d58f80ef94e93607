"""The trainer on real data: `python benchmarks/trainer.py [PART ...]`.

The parts are loops, missing, deep, rules and pruning. They read the folder that TORCHBM_DATA
names, as real_data.py does.
TORCHBM_SETS may name some of its sets, and TORCHBM_SEEDS say how many seeds.
"""

from __future__ import annotations

import logging
import math
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pytorch_lightning as pl
import torch
from common import run_parts, show
from real_data import SEEDS, data_sets, score, watched

import torchbm as tb
from torchbm.learning import optimizer, penalty, pilot, settings, start, trainer, updater
from torchbm.learning.modes import ClusterShares
from torchbm.lightning import TrainingModule

QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


def spread(values: list[float]) -> str:
    return f"{np.mean(values):.2f} ± {np.std(values, ddof=len(values) > 1):.2f}"


def fitted(machine: Any, train: Any, seed: int) -> Any:
    return watched(partial(tb.fit, machine, train, seed=seed, progress=False))[1]


def under_lightning(train: torch.Tensor, seed: int, updates: int, ranks: int) -> tb.RBM:
    module = TrainingModule(tb.RBM(train.shape[1], 100, seed=seed), train, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        options = {"strategy": "ddp_fork"} if ranks > 1 else {}
        options |= {"accelerator": "cpu", "devices": ranks, "default_root_dir": Path(folder)}
        watched(partial(pl.Trainer(max_steps=updates, **options, **QUIET).fit, module))
    return module.machine


def loops() -> None:
    rows = []
    for name, train, test in data_sets():
        found: list[list[float]] = [[], [], []]
        for seed in SEEDS:
            rbm = fitted(tb.RBM(train.shape[1], 100, seed=seed), train, seed)
            updates = int(rbm.history["update"][-1])
            machines = [rbm, *(under_lightning(train, seed, updates, ranks) for ranks in (1, 2))]
            for own, machine in zip(found, machines, strict=True):
                own.append(score(machine, train, test))
        rows.append([name, *map(spread, found)])
    show("Test log-likelihood", ["Data", "tb.fit", "Lightning", "On two ranks"], rows)


def missing() -> None:
    rows = []
    for name, train, test in data_sets():
        row = [name]
        for share in (0, 0.25, 0.5):
            found = []
            for seed in SEEDS:
                gone = (
                    torch.rand(train.shape, generator=torch.Generator().manual_seed(seed)) < share
                )
                rbm = tb.RBM(train.shape[1], 100, seed=seed)
                found.append(
                    score(fitted(rbm, train.masked_fill(gone, math.nan), seed), train, test)
                )
            row.append(spread(found))
        rows.append(row)
    show("Test log-likelihood, by the share missing", ["Data", "0", "0.25", "0.5"], rows)


def deep() -> None:
    rows = []
    for name, train, test in data_sets():
        for seed in SEEDS:
            rbm = fitted(tb.RBM(train.shape[1], 100, seed=seed), train, seed)
            dbm = fitted(tb.DBM(train.shape[1], 100, 50, seed=seed), train, seed)
            cut = tb.DBM.from_state_dict(dbm.state_dict())
            means = 2 * dbm.deep_probabilities(train).detach() - 1
            cut.hidden_bias.data += dbm.deep_weight.data @ means.mean(0)
            cut.deep_weight.data.zero_()
            likelihood = partial(
                tb.log_likelihood, data=test, steps=4000, chains=128, progress=False
            )
            scores = [watched(partial(likelihood, own))[1].mean for own in (rbm, dbm, cut)]
            rows.append([name, *(f"{own:.2f}" for own in scores), int((means.std(0) > 0.2).sum())])
    header = ["Data", "RBM", "DBM", "With its deep layer held at its mean", "Deep units that vary"]
    show("Test log-likelihood with 100 hidden units, and 50 deep ones", header, rows)


def _without_pilot(machine: Any, *_: Any) -> pilot.Choice:
    return pilot.Choice(penalty.weakest(machine))


def _unscaled(self: Any, machine: Any, data: Any) -> None:
    self._pulls = [(machine.weight, machine.weight.new_tensor(data.n_samples**-0.5))]


def _any_loss(rows: Any, before: Any, after: Any) -> bool:
    return rows[1].mean_of(after[1] - before[1])[0] < 0


def _at_once(self: Any, done: int, total: float) -> float:
    _in_two_parts(self, done, total)
    return updater.falling(done / total)


_in_two_parts = updater.Updater._towards_sparsity  # noqa: SLF001
Changes = list[tuple[Any, str, Any]]
# Each takes one rule out.
RULES: dict[str, Changes] = {
    "none": [],
    "the rate by width": [(settings, "_RATE", math.inf)],
    "the falling rate": [(updater, "falling", lambda _: 1.0)],
    "centring": [(optimizer.CentredAdam, "follow", lambda *_: None)],
    "smoothed centres": [(optimizer, "_CENTRE_RATE", 1.0)],
    "Adam's short memory": [(optimizer, "_MEMORY", 0.999)],
    "several sweeps": [(settings, "_MOST_SWEEPS", 1)],
    "the start as independent spins": [(trainer, "start_from_data", lambda *_: None)],
    "the first hidden biases": [(start, "_HIDDEN_BIAS", 0.0)],
    "any penalty": [
        (penalty.Penalty, "add_slopes", lambda *_: None),
        (pilot, "choose", _without_pilot),
    ],
    "its scale for each spin": [(penalty.Penalty, "__init__", _unscaled)],
    "its slow start": [(penalty, "RAMP", 1e-9), (pilot, "RAMP", 1e-9)],
    "its fall from a strong one": [(penalty, "_RELAXED", 1e-9)],
    "its gentler start on many rows": [(penalty, "_NOISY", 1e-9)],
    "the pilot": [(pilot, "choose", _without_pilot)],
    "the pilot's test": [(pilot, "_overfits", _any_loss)],
    "undoing a runaway": [(updater.Updater, "_watch_weights", lambda _: None)],
    "the correction of modes": [(ClusterShares, "correct", lambda *_: False)],
}
PRUNING_RULES: dict[str, Changes] = {
    "none": [],
    "splitting wide units": [(updater, "_SPLITS", ())],
    "the tilt of their halves": [(optimizer, "_TILT", 0.0)],
    "a rate that rises again for the refit": [(updater.Updater, "_towards_sparsity", _at_once)],
    "twice the updates": [(settings, "UPDATES", settings.UPDATES // 2)],
    "the higher rate": [(settings, "_FOR_PRUNING", 1.0)],
    "several sweeps": [(settings, "_MOST_SWEEPS", 1)],
}


def rules() -> None:
    sets = [(name, 100, *rows) for name, *rows in data_sets()]
    for name, hidden, h, beta, count in (
        ("Baxter-Wu 6²", 72, tb.models.baxter_wu(6), 0.3, 30_000),
        ("ordered square 10²", 100, tb.models.square(10), 0.5, 10_000),
    ):
        spins = tb.dataset(h, beta, count + 5000, progress=False).spins
        sets.append((name, hidden, spins[:count], spins[count:]))
    _in_turn(RULES, {name: partial(_score, *own) for name, *own in sets})


def pruning() -> None:
    h = tb.models.kagome(8, 0.3)

    def share(beta: float, data: Any, seed: int) -> float:
        rbm = tb.RBM(h.n_spins, h.n_spins, seed=seed)
        watched(partial(tb.fit, rbm, data, sparsity="auto", seed=seed, progress=False))
        return tb.compare(rbm, h, beta, progress=False).couplings[3].recovered

    sets = {beta: tb.dataset(h, beta, 100_000, progress=False) for beta in (0.2, 0.4)}
    _in_turn(PRUNING_RULES, {f"β = {beta}": partial(share, beta, sets[beta]) for beta in sets})


def _in_turn(rules: dict[str, Changes], scores: dict[str, Callable[[int], float]]) -> None:
    print("\n| Without |", " | ".join(scores), "|")
    for rule, changes in rules.items():
        with ExitStack() as stack:
            for change in changes:
                stack.enter_context(patch.object(*change))
            cells = [spread([own(seed) for seed in SEEDS]) for own in scores.values()]
        print(f"| {rule} |", " | ".join(cells), "|", flush=True)


def _score(hidden: int, train: torch.Tensor, test: torch.Tensor, seed: int) -> float:
    try:
        rbm = fitted(tb.RBM(train.shape[1], hidden, seed=seed), train, seed)
    except FloatingPointError:
        return -math.inf
    return score(rbm, train, test, 1000)


if __name__ == "__main__":
    logging.disable(logging.INFO)
    run_parts(loops, missing, deep, rules, pruning)
