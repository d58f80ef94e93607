"""The loop of `tb.fit` for machines: updates, checks, and checkpoints."""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbm.learning import health
from torchbm.learning.batches import Batches
from torchbm.learning.gradient import Gradient
from torchbm.learning.optimizer import CentredAdam, is_small, start_from_data, usual_decay
from torchbm.learning.quasi_newton import flat_parameters, quasi_newton
from torchbm.nn import Machine
from torchbm.results.history import History, Training
from torchbm.samplers.gibbs import TrainingGibbs
from torchbm.storage.encoding import load, save

CHECK_EVERY = 100  # updates between looks at the weights, and between new ladders
_SCORES = 10  # rows of the history, besides the first
_PENALISED = 0.7  # the share of the updates before pruning
_PRUNED_BELOW = 0.05
_SPLITS = (0.25, 0.4, 0.55, 0.7)  # when emptied units are put to use again, as shares of those


@dataclass(frozen=True)
class Settings:
    """What decides the course of a training. Without a `learning_rate` it is L-BFGS."""

    method: str
    sampler: Any
    updates: int
    batch_size: int
    chains: int
    learning_rate: float | None
    sweeps: int
    sparsity: float
    seed: int


class Trainer:
    def __init__(
        self, machine: Machine, spins: Tensor, validation: Tensor | None, settings: Settings
    ) -> None:
        self.machine, self.spins, self.settings = machine, spins, settings
        self.done, self.history, self._seconds = 0, History(), 0.0
        # Noisy gradients gain nothing from float64, and nothing can be stepped in 16 bits.
        noisy = (
            machine.edges is None
            and settings.method != "exact"
            and machine.weight.element_size() > 4
        )
        self.working = machine
        if isinstance(settings.sampler, str) and (noisy or machine.weight.element_size() < 4):
            self.working = type(machine).from_state_dict(_in_float32(machine.state_dict()))
            for ours, theirs in zip(self.working.parameters(), machine.parameters(), strict=True):
                ours.requires_grad_(theirs.requires_grad)
        self._exact = settings.method == "exact"
        self._rows = {
            name: health.scored_rows(machine, rows)
            for name, rows in (("training", spins), ("validation", validation))
            if rows is not None
        }
        if settings.learning_rate:
            start_from_data(self.working, spins)
        self.gradient = Gradient(
            self.working,
            settings.method,
            settings.sampler,
            settings.sweeps,
            settings.chains,
            settings.seed,
        )
        self._batches = Batches(spins, settings.batch_size, settings.seed)
        self.gradient.start_at(Batches(spins, settings.chains, settings.seed + 1)[0])
        self._halfway: Tensor | None = None  # the chains at that point
        self._prior = flat_parameters(self.working)
        decay = 0.0 if settings.sparsity else usual_decay(machine, len(spins))
        self._optimizer = (
            CentredAdam(self.working, settings.learning_rate, decay)
            if settings.learning_rate
            else None
        )

    def run(self, after_update: Callable[[], bool]) -> None:
        """Train to the end, or until `after_update` returns True."""
        self._since = time.monotonic()
        if not self.history:
            self.check()

        def finish_update() -> bool:
            self.done += 1
            periodic = self.done % CHECK_EVERY == 0
            if periodic or self.done == 1 or not isinstance(self.gradient.sampler, TrainingGibbs):
                self.gradient.check_stable()
            if self.done == self.settings.updates // 2 >= 5 * CHECK_EVERY and self.gradient.state:
                self._halfway = self.gradient.state.visible
            if periodic:
                self.gradient.retune()
            if self.done % -(-self.settings.updates // _SCORES) == 0:
                self.check()
            return after_update()

        if self._optimizer is not None:
            while self.done < self.settings.updates:
                self._update(self._optimizer)
                if finish_update():
                    break
        elif left := self.settings.updates - self.done:
            quasi_newton(self.gradient, self.spins, self._prior, left, finish_update)
        if self.history["update"][-1] != self.done:
            self.check()

    def check(self) -> None:
        """Add a row to the history."""
        self.gradient.check_stable()
        row = {
            name: health.score(self.working, rows, self._exact) for name, rows in self._rows.items()
        }
        row["saturated_share"] = health.saturated_share(self.working, self._rows["training"])
        seconds = self._seconds + time.monotonic() - self._since
        self.history.add({"update": self.done, "seconds": seconds, **row})

    @torch.no_grad()
    def hand_over(self) -> None:
        """Give the user's machine the present weights."""
        self.machine.history = self.history
        if self.working is not self.machine:
            for theirs, ours in zip(
                self.machine.parameters(), self.working.parameters(), strict=True
            ):
                if theirs.requires_grad:
                    theirs.copy_(ours)

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Hand the weights over to a callback, and take back any change that it makes."""
        self.hand_over()
        yield
        if self.working is not self.machine and self.machine.weight.element_size() >= 4:
            self.working.load_state_dict(self.machine.state_dict())

    def diagnose_chains(self) -> str:
        state = self.gradient.state
        if state is None or self._halfway is None or self.settings.method != "persistent":
            return ""
        return health.diagnose_mixing(
            self._rows["training"], self._halfway, state.visible, self.settings.sampler
        )

    def save(self, path: Path, overwrite: bool) -> None:
        self.hand_over()
        tensors = {"prior": self._prior} if self._optimizer is None else self._optimizer.tensors()
        chains, betas = self.gradient.state, self.gradient.betas
        stored = Training(
            self.machine, self._described(), self.done, self.history, tensors, chains, betas
        )
        save(stored, path, overwrite=overwrite)

    def resume(self, path: Path) -> None:
        stored = load(path)
        fix = "restore the settings it had, or name another checkpoint"
        if not isinstance(stored, Training):
            raise ValueError(
                f"{path} holds a {type(stored).__name__}, not a training; name another checkpoint"
            )
        for name, value in self._described().items():
            if name != "updates" and stored.settings[name] != value:
                raise ValueError(
                    f"cannot resume: the checkpoint has {name}={stored.settings[name]!r}, "
                    f"not {value!r}; {fix}"
                )
        if stored.done > self.settings.updates:
            raise ValueError(
                f"cannot resume: the checkpoint already has {stored.done} updates; {fix}"
            )
        self.working.load_state_dict(stored.model.state_dict())
        self.done, self.history = stored.done, stored.history
        self._seconds = self.history.get("seconds", [0.0])[-1]
        if self._optimizer is None:
            self._prior = stored.tensors["prior"]
        else:
            self._optimizer.restore(stored.tensors)
        if stored.chains is not None:
            self.gradient.restore(stored.chains, stored.betas)

    def _described(self) -> dict[str, Any]:
        # Sums over the rows do not depend on their order, which a loader may shuffle.
        sums = torch.cat([self.spins.sum(0), (self.spins * self.spins.roll(1, 1)).sum(0)])
        digest = hashlib.sha256(sums.cpu().numpy().tobytes()).hexdigest()[:16]
        sampler = self.settings.sampler
        return {
            **vars(self.settings),
            "sampler": sampler if isinstance(sampler, str) else sampler.name,
            "machine": repr(self.machine),
            "data": f"{len(self.spins)} rows, {digest}",
        }

    def _update(self, optimizer: CentredAdam) -> None:
        settings, group = self.settings, optimizer.param_groups[0]
        share = self.done / settings.updates
        if not settings.sparsity:
            # A small machine is limited by the noise of its steps, and a large one by their number.
            falling = (1 + math.cos(math.pi * share)) / 2
            factor = falling if is_small(self.machine) else min(1.0, 2 * (1 - share))
        elif share < _PENALISED:
            # The penalty comes on slowly, or it would empty the units before they find a use.
            share /= _PENALISED
            if self.done in [int(at * _PENALISED * settings.updates) for at in _SPLITS]:
                optimizer.split(_PRUNED_BELOW, settings.seed)
            group["sparsity"] = settings.sparsity * min(1.0, 5 * share)
            factor = (1 + math.cos(math.pi * share)) / 2
        else:
            if "kept" not in optimizer.state:
                optimizer.prune(_PRUNED_BELOW)
            factor = 1 + math.cos(math.pi * (share - _PENALISED) / (1 - _PENALISED))
        group["lr"] = factor * (settings.learning_rate or 0.0)
        self.gradient(self._batches[self.done], loss=False)
        optimizer.follow(self.gradient.means)
        optimizer.step()


def _in_float32(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: t.float() if t.is_floating_point() else t for name, t in tensors.items()}
