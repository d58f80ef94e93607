"""One update of a machine. `tb.fit`, Lightning and the pilot all train through it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbm.data.observations import Observations
from torchbm.inference.posterior import completed
from torchbm.learning.data import Batches
from torchbm.learning.diagnostics import score, worse_than_independent
from torchbm.learning.gradient import Gradient
from torchbm.learning.optimizer import CentredAdam
from torchbm.learning.penalty import RAMP, Penalty
from torchbm.learning.quasi_newton import QuasiNewton
from torchbm.learning.settings import UPDATES, Settings
from torchbm.nn import Machine
from torchbm.samplers.gibbs import TrainingGibbs
from torchbm.simulation.ranks import Ranks

CHECK_EVERY = 100  # updates between looks at the weights, and at any ladder of temperatures
_WATCHED_ROWS = 32
_PENALISED = 0.7  # the share of the updates before pruning
_PRUNED_BELOW = 0.05
_SPLITS = (0.25, 0.4, 0.55, 0.7)  # when emptied units are put to use again, as shares of those


def falling(share: float) -> float:
    """The share of the full rate, once so much of the training is done."""
    return min(1.0, 2 * (1 - share)) ** 2


class Updater:
    """A machine with its gradient, penalty and optimiser.

    Each of the `ranks` has chains of its own, and `averaged` gives a tensor's mean over them.
    """

    def __init__(
        self,
        machine: Machine,
        data: Observations,
        settings: Settings,
        optimizer: torch.optim.Optimizer | None = None,
        ranks: Ranks = Ranks(),  # noqa: B008
        averaged: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.machine, self.settings, self._averaged = machine, settings, averaged
        chains = ranks.share(settings.chains * ranks.size)
        self.gradient = Gradient(
            machine, settings.method, settings.sampler, settings.sweeps, chains, settings.seed
        )
        if not data.is_complete:
            self.gradient.expect_missing(data)
        self.batches = Batches(data, settings.batch_size, settings.seed)
        self._first = Batches(data, settings.chains, settings.seed + 1)[ranks.rank]
        self._watched = data.thinned(_WATCHED_ROWS)
        self._start_chains()
        self.kept: dict[str, Tensor] = {}  # for a checkpoint: the last sound weights
        self.penalty = Penalty(machine, data)
        self.optimizer: Any = optimizer or CentredAdam(machine, settings.learning_rate or 0.0)
        self.quasi_newton = None if settings.learning_rate else QuasiNewton(self.gradient, data)
        self.follows_schedule = True  # unless the user's scheduler sets the rate

    def update(
        self,
        done: int,
        total: float,
        strength: float,
        batch: Tensor | None = None,
        step: Callable[[], Any] | None = None,
    ) -> Tensor:
        """Make the update after `done` of `total`, with a penalty of this `strength`.

        A loop that has its own `batch`, and its own way to `step` the optimiser, gets the loss.
        """
        if self.quasi_newton:
            loss = self.quasi_newton.step(self.penalty, strength)
            self.machine.zero_grad()
            if step is not None:
                step()  # which only counts, as there is no gradient
            return loss
        self.gradient.updates = done
        if done % CHECK_EVERY == 0 and done:
            self._watch_weights()
            self.gradient.retune()
        self._set_rate(done, total)
        loss = self.gradient(self.batches[done] if batch is None else batch, loss=batch is not None)
        if self._averaged:
            slopes = [p.grad for p in self.machine.parameters() if p.grad is not None]
            tensors = [*slopes, *self.gradient.means]
            flat = self._averaged(torch.cat([own.flatten().to(slopes[0]) for own in tensors]))
            for own, mean in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
                own.copy_(mean.view_as(own))
        self.penalty.add_slopes(strength)
        if isinstance(self.optimizer, CentredAdam):
            self.optimizer.follow(self.gradient.means)
        (step or self.optimizer.step)()
        return loss

    def is_pruned(self, done: int, total: float) -> bool:
        """Whether the weights after so many updates are of the kind that was asked for."""
        return not self.settings.sparsity or done > _PENALISED * total

    def _start_chains(self) -> None:
        rows = Observations(self._first, self.machine.encoding)
        self.gradient.start_at(completed(self.machine, rows).spins)

    @torch.no_grad()
    def _watch_weights(self) -> None:
        """Undo a runaway, and go on from the data at half the rate.

        If all chains are trapped away from the data, the gradient points one way for ever.
        """
        if not isinstance(self.gradient.sampler, TrainingGibbs) or self.settings.sparsity:
            return
        kept, weights = self.kept, list(self.machine.parameters())
        rows = completed(self.machine, self._watched)
        value = torch.tensor(score(self.machine, rows), device="cpu")
        if not worse_than_independent(float(value), self.batches.data, rows):
            if value > kept.get("sound", -math.inf):
                kept |= {
                    "sound": value,
                    **{f"sound {at}": p.clone() for at, p in enumerate(weights)},
                }
        elif "sound" in kept and self.follows_schedule:
            for at, parameter in enumerate(weights):
                parameter.copy_(kept[f"sound {at}"])
            kept["slowed"] = kept.get("slowed", torch.ones_like(value)) / 2
            self._start_chains()

    def _set_rate(self, done: int, total: float) -> None:
        if self.settings.sparsity:
            factor = self._towards_sparsity(done, total)
        else:
            factor = falling(done / total) if total < math.inf else (1 + done / UPDATES) ** -0.5
        for group in self.optimizer.param_groups if self.follows_schedule else ():
            group["lr"] = (
                factor
                * float(self.kept.get("slowed", 1.0))
                * group.setdefault("full_lr", group["lr"])
            )

    def _towards_sparsity(self, done: int, total: float) -> float:
        """Penalise, prune, and refit what is left. Gives the share of the full rate."""
        optimizer, penalised = self.optimizer, _PENALISED * total
        if done < penalised:
            if done in [int(at * penalised) for at in _SPLITS]:
                optimizer.split(_PRUNED_BELOW, self.settings.seed)
            share = done / penalised
            optimizer.param_groups[0]["sparsity"] = self.settings.sparsity * min(
                1, share / (2 * RAMP)
            )
            return (1 + math.cos(math.pi * share)) / 2
        if "kept" not in optimizer.state:
            optimizer.prune(_PRUNED_BELOW)
        return 1 + math.cos(math.pi * (done - penalised) / (total - penalised))
