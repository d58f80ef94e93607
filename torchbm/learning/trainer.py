"""A machine's training, from its start to its verdict. `tb.fit` and Lightning both drive it."""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.inference.posterior import completed
from torchbm.learning import diagnostics, pilot
from torchbm.learning.penalty import strength_at
from torchbm.learning.settings import UPDATES, Settings
from torchbm.learning.start import is_untrained, new_rbm, start_from_data, start_from_layers
from torchbm.learning.updater import CHECK_EVERY, Updater
from torchbm.learning.verdict import Judge
from torchbm.nn import DBM, RBM, Machine
from torchbm.nn.history import History
from torchbm.samplers.gibbs import TrainingGibbs
from torchbm.simulation.ranks import Ranks
from torchbm.sites.spins import Spins

_STUCK = 0.15  # how far chains move in half a fit, if they stay in their modes
_SCORES = 10  # rows of the history in a usual fit, besides the first
_LIKELIHOOD_EVERY = 600  # updates; annealing then takes under a tenth of the time
_KEPT = "trainer/"


class Trainer:
    """Call `restore` if there is a checkpoint, `begin`, `update` until `is_over`, and `finish`.

    The training ends after `total` updates, which may be infinite. If it `may_stop`, held-out rows
    can lower that. All `ranks` make the same calls, and the first decides for them.
    """

    def __init__(
        self,
        machine: Machine,
        data: Observations,
        validation: Observations | None,
        settings: Settings,
        may_stop: bool = False,
        ranks: Ranks = Ranks(),  # noqa: B008
        **updating: Any,
    ) -> None:
        self.machine, self.data, self.settings = machine, data, settings
        self.total: float = settings.updates
        self.done, self.history, self.choice = 0, History(), pilot.Choice()
        self.final: dict[str, float] = {}
        self._may_stop, self.ranks, self.validation = may_stop, ranks, validation
        self._is_new = is_untrained(machine) and not settings.from_terms
        if self._is_new:
            start_from_data(machine, data)
        self.updater = Updater(machine, data, settings, ranks=ranks, **updating)
        self.gradient = self.updater.gradient
        # What a checkpoint keeps besides the optimiser: the pilot's choice, the chains halfway,
        # and the weights that did best on the validation rows.
        self._kept = self.updater.kept
        self._best = -math.inf
        self._began = time.monotonic()

    @property
    def is_over(self) -> bool:
        newton = self.updater.quasi_newton
        return self.done >= self.total or bool(newton and newton.has_converged)

    @checks.full_precision()
    def begin(self, piloted: bool = True) -> None:
        """Run the pilot, unless a checkpoint has its choice for these rows and this length.

        Unless `piloted`, the rows are only a few from a stream, which needs no penalty.
        """
        settings, first = self.settings, not self.ranks.rank
        rows = _digest(self.validation) if self.validation else "0"
        key = torch.tensor([pilot.stage_length(settings), int(rows[:15], 16)], device="cpu")
        if "pilot" in self._kept and torch.equal(self._kept["pilot"].cpu(), key):
            self.choice = pilot.Choice(*self._kept["choice"].tolist())
        elif piloted and self.machine.edges is None and not settings.from_terms:
            arguments = self.machine, self.data, self.validation, settings
            self.choice = self.ranks.agreed(first and pilot.choose(*arguments))
            choice = torch.tensor(self.choice, dtype=torch.float64, device="cpu")
            self._kept |= {"pilot": key, "choice": choice}
        if self._may_stop:
            self.total = max(self.done, min(self.total, self.choice.updates))
        if piloted and not self.done and self._is_new and isinstance(self.machine, DBM):
            if first and settings.learning_rate:
                self._start_layers(self.machine)
            self._share_weights()
        self.machine.history, self.history.problems = self.history, History.problems
        if not self.history:
            self.check()

    @checks.full_precision()
    def update(self, batch: Tensor | None = None, step: Callable[[], Any] | None = None) -> Tensor:
        """One update, and any check that is due. `Updater.update` takes the arguments."""
        gradient = self.gradient
        loss = self.updater.update(self.done, self.total, self._strength(), batch, step)
        self.done += 1
        periodic = self.done % CHECK_EVERY == 0
        if periodic or self.done == 1 or not isinstance(gradient.sampler, TrainingGibbs):
            gradient.check_stable()
        if self.done == self.total // 2 >= 5 * CHECK_EVERY and gradient.state:
            self._kept["halfway"] = gradient.state.visible
        spacing = math.ceil(min(self.total, 2 * UPDATES) / _SCORES)
        # With few rows, the best weights come soon.
        early = [spacing >> k for k in range(1, 6)] if self.validation and spacing >= 10 else []
        if self.done % spacing == 0 or self.done in early or self.is_over:
            self.check()
        return loss

    @torch.no_grad()
    def check(self) -> None:
        """Add a row to the history, unless it has one for this update."""
        if self.history and self.history["update"][-1] == self.done:
            return
        self.gradient.check_stable()
        machine, exact = self.machine, self.settings.method == "exact"
        row = self._scores()
        if (
            self.updater.is_pruned(self.done, self.total)
            and row.get("validation", -math.inf) > self._best
        ):
            self._best = row["validation"]
            self._kept |= {name: p.detach().clone() for name, p in machine.named_parameters()}
        seen = diagnostics.scored_rows(machine, self.data)
        row["saturated_share"] = diagnostics.saturated_share(machine, seen)
        if self.settings.learning_rate:
            row["learning_rate"] = self.updater.optimizer.param_groups[0]["lr"]
        row["penalty"] = self._strength()
        earlier = self.history["update"][-1] if self.history else 0
        due = self.done // _LIKELIHOOD_EVERY > earlier // _LIKELIHOOD_EVERY
        if due and not exact and not self.ranks.rank:
            row |= self._judge().scores()
        self.history.add({"update": self.done, "seconds": time.monotonic() - self._began, **row})

    def validate_on(self, rows: Observations) -> None:
        """Take validation rows that were not known at the start."""
        self.validation = rows
        self._rescore_best()

    @torch.no_grad()
    @checks.full_precision()
    def finish(self, scored: bool = False) -> str:
        """Take the best weights, and correct their modes. Gives any reason for distrust.

        If `scored`, the machine's scores are left in `final`.
        """
        self.check()
        self._swap_best(back=False)
        found = None
        if not self.ranks.rank:
            judge = self._judge()
            problem = judge.verdict(self.done, self.choice, self._chains_stayed())
            found = problem, (judge.scores() | self._scores()) if scored else {}
        problem, self.final = self.ranks.agreed(found)
        self._share_weights()
        self.history.problems = [problem] if problem else []
        return problem

    def tensors(self) -> dict[str, Tensor]:
        """What a checkpoint keeps besides the weights, the chains, the history and Adam's state."""
        newton = self.updater.quasi_newton
        return (newton.tensors() if newton else {}) | {_KEPT + k: v for k, v in self._kept.items()}

    def restore(self, done: int, history: History, tensors: dict[str, Tensor]) -> None:
        """Go on from a checkpoint, whose weights the machine has. Its own `tensors` are removed."""
        self.done, self.history = done, history
        self._began -= history.get("seconds", [0.0])[-1]
        self._kept |= {k.removeprefix(_KEPT): tensors.pop(k) for k in [*tensors] if _KEPT in k}
        if self.updater.quasi_newton:
            self.updater.quasi_newton.restore(tensors)
        self._rescore_best()

    def described(self) -> dict[str, Any]:
        """What must be the same for a checkpoint to be of this training."""
        sampler = self.settings.sampler
        return {
            **vars(self.settings),
            "sampler": sampler if isinstance(sampler, str) else sampler.name,
            "machine": repr(self.machine),
            "data": f"{len(self.data)} rows, {_digest(self.data)}",
        }

    def _strength(self) -> float:
        if not self.settings.learning_rate:  # L-BFGS needs an objective that holds still
            return self.choice.strength
        share = self.done / min(self.total, UPDATES)
        return strength_at(share, self.choice.strength, self.machine, self.data.n_samples)

    def _scores(self) -> dict[str, float]:
        """Of the training rows and any validation rows: exact, or else the pseudo-likelihood."""
        named, log_z = {"training": self.data, "validation": self.validation}, self._log_z()
        return {name: self._score(rows, log_z) for name, rows in named.items() if rows}

    def _log_z(self) -> float | None:
        return diagnostics.exact_log_z(self.machine) if self.settings.method == "exact" else None

    def _score(self, rows: Observations, log_z: float | None) -> float:
        return diagnostics.score(self.machine, diagnostics.scored_rows(self.machine, rows), log_z)

    def _judge(self) -> Judge:
        return Judge(self.machine, self.data, self.validation, self.settings)

    def _chains_stayed(self) -> bool:
        state, halfway = self.gradient.state, self._kept.get("halfway")
        if state is None or halfway is None or self.settings.method != "persistent":
            return False
        return diagnostics.travel(self.data, halfway, state.visible) < _STUCK

    @torch.no_grad()
    def _swap_best(self, back: bool) -> None:
        """Give the machine the best weights, if there are any. With `back`, keep its own."""
        if "weight" not in self._kept:
            return
        for name, parameter in self.machine.named_parameters():
            own = parameter.clone()
            parameter.copy_(self._kept[name])
            if back:
                self._kept[name] = own

    def _rescore_best(self) -> None:
        """A checkpoint's best weights were chosen on rows that may not be this fit's validation."""
        if self.validation is None:
            for name, _ in self.machine.named_parameters():
                self._kept.pop(name, None)
        elif "weight" in self._kept:
            self._swap_best(back=True)
            self._best = self._score(self.validation, self._log_z())
            self._swap_best(back=True)

    def _share_weights(self) -> None:
        if self.ranks.size > 1:
            own = {name: tensor.cpu() for name, tensor in self.machine.state_dict().items()}
            self.machine.load_state_dict(self.ranks.agreed(own))

    def _start_layers(self, dbm: DBM) -> None:
        """Train an RBM for each pair of layers in turn (Salakhutdinov and Hinton, 2009)."""
        settings = replace(self.settings, method="persistent", sampler="gibbs", sparsity=0.0)

        def trained(rows: Observations, n_hidden: int, updates: int) -> RBM:
            rbm = new_rbm(rows, n_hidden, settings.seed)
            updater = Updater(rbm, rows, settings)
            for done in range(updates):
                strength = strength_at(done / updates, self.choice.strength, rbm, rows.n_samples)
                updater.update(done, updates, strength)
            updater.gradient.check_stable()
            return rbm

        lower = trained(self.data, dbm.n_hidden, int(min(self.total, UPDATES)))
        rows = completed(lower, self.data.thinned(8192))
        generator = torch.Generator().manual_seed(settings.seed)
        probs = lower.hidden_probabilities(rows.spins).detach().cpu()
        spins = 2 * torch.bernoulli(probs, generator=generator).to(rows.spins) - 1
        hidden = replace(rows, spins=spins, encoding=Spins(dbm.n_hidden))
        upper = trained(hidden, dbm.n_deep, pilot.stage_length(settings))
        start_from_layers(dbm, lower, upper, hidden)


def _digest(data: Observations) -> str:
    # Sums over the rows do not depend on their order, which a loader may shuffle.
    parts = (torch.cat([s.sum(0), (s * s.roll(1, 1)).sum(0)]) for s in data.parts())
    sums = torch.stack(list(parts)).sum(0).cpu()
    if data.weights is not None:
        sums = torch.cat([sums, (1e6 * data.means).round().long()])
    return hashlib.sha256(sums.numpy().tobytes()).hexdigest()[:16]
