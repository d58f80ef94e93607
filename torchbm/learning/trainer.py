"""The loop of `tb.fit` for machines: updates, checks, and checkpoints."""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbm.data.observations import Observations
from torchbm.io.storage import save
from torchbm.learning import diagnostics
from torchbm.learning.data import Batches
from torchbm.learning.gradient import MAX_EXACT_SPINS, Gradient
from torchbm.learning.modes import ClusterShares
from torchbm.learning.optimizer import (
    CentredAdam,
    is_small,
    start_from_data,
    usual_decay,
    usual_lasso,
)
from torchbm.learning.quasi_newton import flat_parameters, quasi_newton
from torchbm.learning.settings import Settings
from torchbm.nn import Machine
from torchbm.nn.history import History
from torchbm.results.training import Training
from torchbm.samplers.gibbs import TrainingGibbs
from torchbm.statistics.estimates import Estimate

CHECK_EVERY = 100  # updates between looks at the weights, and between new ladders
_SCORES = 10  # rows of the history, besides the first
_PENALISED = 0.7  # the share of the updates before pruning
_PRUNED_BELOW = 0.05
_CROSSING, _STUCK = 0.7, 0.15  # what `diagnostics.moved` gives between two looks, and in half a fit
_CHECKED = 0.03  # the share of a fit's work that each of the two last checks may take
_KEPT = "trainer/"
_SPLITS = (0.25, 0.4, 0.55, 0.7)  # when emptied units are put to use again, as shares of those


class Trainer:
    def __init__(
        self,
        machine: Machine,
        data: Observations,
        validation: Observations | None,
        settings: Settings,
    ) -> None:
        self.machine, self.data, self.settings = machine, data, settings
        self._validation = validation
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
            name: diagnostics.scored_rows(machine, rows)
            for name, rows in (("training", data), ("validation", validation))
            if rows is not None
        }
        if not settings.from_terms and (settings.learning_rate or not is_small(machine)):
            start_from_data(self.working, data)
        self.gradient = Gradient(
            self.working,
            settings.method,
            settings.sampler,
            settings.sweeps,
            settings.chains,
            settings.seed,
        )
        self._batches = Batches(data, settings.batch_size, settings.seed)
        self.gradient.start_at(Batches(data, settings.chains, settings.seed + 1)[0])
        self._axes = diagnostics.main_axes(data.spins[data.resampled(512)])
        # What a checkpoint keeps besides the optimiser: the chains at the last look and halfway,
        # and the weights that did best on the validation rows.
        self._kept: dict[str, Tensor] = {}
        self._prior = flat_parameters(self.working)
        penalised = not (settings.sparsity or settings.from_terms)
        self._lasso = usual_lasso(machine, data.n_samples) if penalised else 0.0
        decay = usual_decay(machine, data.n_samples) if penalised and not self._lasso else 0.0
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
        spacing = -(-self.settings.updates // _SCORES)
        # With few rows, the best weights come soon.
        early = [spacing >> k for k in range(1, 6)] if self._validation and spacing >= 10 else []

        def finish_update() -> bool:
            self.done += 1
            periodic = self.done % CHECK_EVERY == 0
            if periodic or self.done == 1 or not isinstance(self.gradient.sampler, TrainingGibbs):
                self.gradient.check_stable()
            if self.done == self.settings.updates // 2 >= 5 * CHECK_EVERY and self.gradient.state:
                self._kept["halfway"] = self.gradient.state.visible
            if periodic:
                self.gradient.retune()
                self._watch_chains()
            if self.done % spacing == 0 or self.done in early:
                self.check()
            return after_update()

        if self._optimizer is not None:
            while self.done < self.settings.updates:
                self._update(self._optimizer)
                if finish_update():
                    break
        elif left := self.settings.updates - self.done:
            quasi_newton(self.gradient, self.data, self._prior, left, finish_update)
        if self.history["update"][-1] != self.done:
            self.check()

    def check(self) -> None:
        """Add a row to the history."""
        self.gradient.check_stable()
        log_z = diagnostics.exact_log_z(self.working) if self._exact else None
        row = {
            name: diagnostics.score(self.working, rows, log_z) for name, rows in self._rows.items()
        }
        row["saturated_share"] = diagnostics.saturated_share(
            self.working, self._rows["training"].spins
        )
        pruned = not self.settings.sparsity or self.done > _PENALISED * self.settings.updates
        if pruned and row.get("validation", -math.inf) > self._kept.get("score", -math.inf):
            self._kept["score"] = torch.tensor(row["validation"], dtype=torch.float64)
            self._kept |= {name: p.detach().clone() for name, p in self.working.named_parameters()}
        seconds = self._seconds + time.monotonic() - self._since
        self.history.add({"update": self.done, "seconds": seconds, **row})

    @torch.no_grad()
    def copy_to_machine(self) -> None:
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
        self.copy_to_machine()
        yield
        if self.working is not self.machine and self.machine.weight.element_size() >= 4:
            self.working.load_state_dict(self.machine.state_dict())

    @torch.no_grad()
    def finish(self) -> str:
        """Take the best weights, and correct their modes. Gives any reason for distrust."""
        machine, data, settings = self.working, self.data, self.settings
        for name, parameter in machine.named_parameters() if "score" in self._kept else ():
            parameter.copy_(self._kept[name])
        rows = len(data) if self._optimizer is None else settings.batch_size
        swept = self.done * (rows + settings.chains * (0.5 + self.gradient.sweeps))
        log_z = Estimate(diagnostics.exact_log_z(machine), 0.0) if self._exact else None
        problem = ""
        if machine.edges is not None:
            problem = self._diagnose_chains()
        elif not (self._exact and machine.encoding.bits <= MAX_EXACT_SPINS):
            chains = 2 * int(min(512, max(64, _CHECKED * swept / 300)))
            shares = ClusterShares(machine, data, chains, settings.seed)
            if not (self._exact or settings.sparsity):
                shares.correct(4 * chains)
            log_z = log_z or shares.annealed.log_z
            problem = shares.problem() and f"{shares.problem()}. {self._advice_on_modes()}"
        self.copy_to_machine()
        work = _CHECKED * (self.done * 5e5 + swept * machine.weight.numel() / 15)
        problem = diagnostics.diagnose(machine, data, settings.learning_rate, problem)
        return problem or diagnostics.diagnose_terms(machine, data, self._validation, log_z, work)

    def _watch_chains(self) -> None:
        """Double the sweeps of an update while the chains are slow to cross between modes."""
        gradient = self.gradient
        if gradient.state is None or gradient.sweeps >= self.settings.most_sweeps:
            return
        earlier, self._kept["chains"] = self._kept.get("chains"), gradient.state.visible
        if (
            earlier is not None
            and diagnostics.moved(self._axes, earlier, self._kept["chains"]) < _CROSSING
        ):
            gradient.sweeps = min(2 * gradient.sweeps, self.settings.most_sweeps)
            self._kept["sweeps"] = torch.tensor(gradient.sweeps)

    def _diagnose_chains(self) -> str:
        state, halfway = self.gradient.state, self._kept.get("halfway")
        if state is None or halfway is None or self.settings.method != "persistent":
            return ""
        if not diagnostics.moved(self._axes, halfway, state.visible) < _STUCK * bool(
            self._axes.any()
        ):
            return ""
        return (
            "the chains stayed in their modes, so the machine may weigh the modes wrongly. "
            + self._advice_on_modes()
        )

    def _advice_on_modes(self) -> str:
        if self._exact:
            return "Use more hidden units."
        return "Use more sweeps." if self.gradient.betas else "Use sampler='tempering'."

    def save(self, path: Path, overwrite: bool) -> None:
        self.copy_to_machine()
        tensors = {"prior": self._prior} if self._optimizer is None else self._optimizer.tensors()
        tensors |= {_KEPT + name: tensor for name, tensor in self._kept.items()}
        chains, betas = self.gradient.state, self.gradient.betas
        stored = Training(
            self.machine, self._described(), self.done, self.history, tensors, chains, betas
        )
        save(stored, path, overwrite=overwrite)

    def resume(self, stored: Training) -> None:
        fix = "restore the settings it had, or name another checkpoint"
        for name, value in self._described().items():
            if name != "updates" and stored.settings.get(name, value) != value:
                raise ValueError(
                    f"cannot resume: the checkpoint has {name}={stored.settings[name]!r}, "
                    f"not {value!r}; {fix}"
                )
        if stored.done > self.settings.updates:
            raise ValueError(
                f"cannot resume: the checkpoint already has {stored.done} updates; {fix}"
            )
        self.done, self.history = stored.done, stored.history
        self._seconds = self.history.get("seconds", [0.0])[-1]
        tensors = dict(stored.tensors)
        self._kept = {k.removeprefix(_KEPT): tensors.pop(k) for k in stored.tensors if _KEPT in k}
        self._rescore_best()
        self.working.load_state_dict(stored.model.state_dict())
        self.gradient.sweeps = int(self._kept.get("sweeps", self.settings.sweeps))
        if self._optimizer is None:
            self._prior = tensors["prior"]
        else:
            self._optimizer.restore(tensors)
        if stored.chains is not None:
            self.gradient.restore(stored.chains, stored.betas)

    @torch.no_grad()
    def _rescore_best(self) -> None:
        """A checkpoint's best weights were chosen on rows that may not be this fit's validation."""
        if self._kept.pop("score", None) is None:
            return
        for name, parameter in self.working.named_parameters():
            parameter.copy_(self._kept[name] if self._validation else self._kept.pop(name))
        if self._validation:
            log_z = diagnostics.exact_log_z(self.working) if self._exact else None
            score = diagnostics.score(self.working, self._rows["validation"], log_z)
            self._kept["score"] = torch.tensor(score, dtype=torch.float64)

    def _described(self) -> dict[str, Any]:
        # Sums over the rows do not depend on their order, which a loader may shuffle.
        spins, weights = self.data.spins, self.data.weights
        parts = (torch.cat([s.sum(0), (s * s.roll(1, 1)).sum(0)]) for s in self.data.parts())
        sums = torch.stack(list(parts)).sum(0).cpu()
        if weights is not None:
            sums = torch.cat([sums, (1e6 * self.data.means).round().long()])
        digest = hashlib.sha256(sums.numpy().tobytes()).hexdigest()[:16]
        sampler = self.settings.sampler
        return {
            **vars(self.settings),
            "sampler": sampler if isinstance(sampler, str) else sampler.name,
            "machine": repr(self.machine),
            "data": f"{len(spins)} rows, {digest}",
        }

    def _update(self, optimizer: CentredAdam) -> None:
        settings, group = self.settings, optimizer.param_groups[0]
        share = self.done / settings.updates
        if not settings.sparsity:
            # A small machine is limited by the noise of its steps, and a large one by their number.
            falling = (1 + math.cos(math.pi * share)) / 2
            factor = falling if is_small(self.machine) else min(1.0, 2 * (1 - share))
            if self._lasso:
                group["lasso"], factor = self._lasso * min(1.0, 5 * share), factor**2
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
