"""Estimates with errors and a verdict, for models that are past every exact method."""

from __future__ import annotations

import math
import weakref
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.inference.estimated.deferred import Deferred
from torchbm.inference.estimated.populations import (
    Effort,
    Population,
    annealed,
    can_anneal,
    chains_of,
    continued,
    mixed,
)
from torchbm.inference.forms import Batch, LayerForm, traced
from torchbm.inference.solver import Solver, drawn
from torchbm.statistics.convergence import ConvergenceWarning

_CHAINS = 256  # for a gradient, over the whole batch
_NEAR = 0.3  # a change in a site's field that the chains of the last step can follow
_SWEEPS, _FRESH_SWEEPS, _FRESH_STATES = 1, 32, 8


class _LastStep(NamedTuple):
    batch: Batch
    codes: Tensor


# The chains of a training loop, by the module or graph that they belong to.
_carried: weakref.WeakKeyDictionary[Any, _LastStep] = weakref.WeakKeyDictionary()


class Estimator(Solver):
    """Marginals come from plain chains where those mix, and else from annealed ones, as log Z does.

    Each is run on first use. `owner` is what chains are kept with from one batch to the next.
    """

    exact, proves_mode, name = False, False, "annealing"

    def __init__(self, batch: Batch, effort: Effort, owner: Any = None) -> None:
        super().__init__(batch)
        self.effort, self.problems, self._owner = effort, list[str](), owner
        self.data: Tensor | None = None  # spins [rows, n_spins] that the model was asked about

    @cached_property
    def annealed(self) -> Population:
        with self.effort.running():
            return self._judged(annealed(self.batch, self.effort, self.data), "log Z is too low")

    @cached_property
    def population(self) -> Population:
        with self.effort.running():
            found = mixed(self.batch, self.effort)
            if len(rows := found.doubtful.nonzero()[:, 0]):
                some, effort = self.batch.select(rows), self.effort.share(0.5)
                if can_anneal(some, effort):
                    whole = len(rows) == self.batch.size
                    weighted = self.annealed if whole else annealed(some, effort)
                    found = found.with_rows(rows, continued(some, weighted, self.effort, found))
            return self._judged(found, "the marginals and samples are wrong")

    @property
    def has_run(self) -> bool:
        return "annealed" in vars(self) or "population" in vars(self)

    def _judged(self, found: Population, consequence: str) -> Population:
        if len(rows := found.doubtful.nonzero()[:, 0]):
            which = f" in {len(rows):,} of {self.batch.size:,} models, the first at {int(rows[0])}"
            problem = f"{found.problem}{which * (self.batch.size > 1)}, so it may be that "
            self.problems.append(f"{problem}{consequence}. Allow more seconds.")
            checks.warn(self.problems[-1], ConvergenceWarning)
        return found

    def log_z(self, live: Batch) -> Tensor:
        like = live.form.like
        if not live.needs_gradient:
            return self.annealed.log_z.to(like, copy=True)
        mean = self._mean_log_weight(live)
        slope = (mean - mean.detach()).to(like)
        if "annealed" in vars(self):
            return slope + self.annealed.log_z.to(like)
        return Deferred.of(slope + math.nan, lambda: slope + self.annealed.log_z.to(like))

    def _mean_log_weight(self, live: Batch) -> Tensor:
        """Over samples. Its gradient estimates that of log Z."""
        if "population" in vars(self):
            codes, log_weights = self.population.states()
        else:
            codes = self._persistent_states
            log_weights = torch.zeros(codes.shape[:2], dtype=torch.float32, device=codes.device)
        return (log_weights.softmax(0) * self._log_weights(live, codes)).sum(0)

    def _log_weights(self, live: Batch, codes: Tensor) -> Tensor:
        """With 0 for a forbidden state, which a chain may pass through."""
        spins = live.sites.spins_at(codes)
        if math.isinf(live.form.width):
            return _with_deep_units(live, spins, self.effort)
        return live.log_weight(spins).nan_to_num(neginf=0.0)

    @cached_property
    def _persistent_states(self) -> Tensor:
        """Codes [states, batch, sites]: a sweep on from the last step's, if that was nearby."""
        batch, chains = self.batch, chains_of(self.batch, self.effort)
        carries = self._owner is not None and batch.evidence is None
        last = _carried.get(self._owner) if carries else None
        count = self.effort.chains or max(2, _CHAINS // batch.size)
        if last is not None and last.codes.shape[:2] != (batch.size, count):
            last = None
        with torch.no_grad():
            if last is not None and _is_near(batch, last):
                states = [chains.sweep(last.codes, _SWEEPS)[0]]
            else:
                if last is not None:
                    codes = last.codes.to(batch.form.like.device)
                elif self.data is not None and batch.size == 1:
                    rows = torch.arange(count, device=self.data.device) % len(self.data)
                    codes = chains.with_evidence(batch.sites.decode(self.data[rows])[None])
                else:
                    ramp = torch.linspace(0, 1, _FRESH_SWEEPS).tolist()
                    codes = chains.anneal(chains.start(count), ramp)[0]
                states = [chains.sweep(codes, _FRESH_SWEEPS)[0]]
                for _ in range(_FRESH_STATES - 1 if batch.size == 1 else 0):
                    states.append(chains.sweep(states[-1], 3)[0])
        if carries:
            _carried[self._owner] = _LastStep(batch, states[-1])
        return torch.cat(states, dim=1).transpose(0, 1)

    def marginals(self, live: Batch) -> Tensor:
        found = self.population.marginals.to(live.form.like, copy=True)
        if not live.needs_gradient:
            return live.with_evidence(found)
        codes, log_weights = self.population.states()
        weights = reweighted(self._log_weights(live, codes), log_weights)
        has = live.sites.indicators(live.sites.spins_at(codes)).to(weights)
        counted = torch.einsum("sb,sbiq->biq", weights, has)
        return live.with_evidence(found + (counted - counted.detach()))

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Each is one of the population's states, some sweeps on."""
        codes, log_weights = self.population.states()
        chosen = codes.take_along_dim(drawn(log_weights, count, generator)[..., None], 0)
        chains = chains_of(self.batch, self.effort)
        chains.generator = generator
        sweeps = min(
            self.population.sweeps, 1 + int(2e9 / (chains.cost * chosen.shape[:2].numel()))
        )
        moved = chains.sweep(chosen.transpose(0, 1), sweeps)[0]
        return moved.transpose(0, 1).where(chains.log_weight(moved).T.isfinite()[..., None], chosen)

    def mode(self) -> Tensor:
        """The best that the population's chains climb to. It is not proved."""
        return chains_of(self.batch, self.effort).best(self.population.codes[:, :, -1])


def reweighted(live_logs: Tensor, log_weights: Tensor) -> Tensor:
    """Normalised weights [states, batch] of samples, whose gradients follow the model's."""
    return (live_logs - live_logs.detach() + log_weights.to(live_logs)).softmax(0)


def _with_deep_units(live: Batch, spins: Tensor, effort: Effort) -> Tensor:
    """A DBM's log weight with its deep units drawn, not summed. The gradient's mean is the same."""
    weight, visible_bias, hidden_bias, _, deep_weight, deep_bias = live.form.tensors
    visible = spins.to(weight)
    field = visible @ weight + hidden_bias
    deep = field.new_zeros(*field.shape[:2], len(deep_bias))
    with torch.no_grad():
        for _ in range(8):
            hidden = _drawn_spins(field + deep @ deep_weight.T, effort)
            deep = _drawn_spins(hidden @ deep_weight + deep_bias, effort)
    bias = visible_bias if live.fields is None else visible_bias + live.fields.T
    return traced(field + deep @ deep_weight.T) + (visible * bias).sum(-1) + deep @ deep_bias


def _drawn_spins(field: Tensor, effort: Effort) -> Tensor:
    uniform = torch.rand(field.shape, generator=effort.generator, device="cpu").to(field)
    return 2 * (uniform < torch.sigmoid(2 * field)).to(field) - 1


def _is_near(batch: Batch, last: _LastStep) -> bool:
    pairs = list(zip(batch.tensors, last.batch.tensors, strict=False))
    alike = all(a.shape == b.shape and a.device == b.device for a, b in pairs)
    if not alike or len(pairs) < len(batch.tensors):
        return False
    if not isinstance(batch.form, LayerForm) or batch.fields is not None:
        squares = sum(float(torch.dist(a, b.to(a))) ** 2 for a, b in pairs)
        return squares < _NEAR**2 * batch.size * batch.sites.n_spins
    # A centred step moves weights and biases far, but in ways that cancel in the chains' fields.
    weight, bias, hidden_bias = (a - b.to(a) for a, b in pairs[:3])
    visible = batch.sites.spins_at(last.codes[0, :8]).to(weight)
    hidden = (visible @ pairs[0][0] + pairs[2][0]).tanh()
    changes = visible @ weight + hidden_bias, hidden @ weight.T + bias
    return all(float(own.square().mean()) < (3 * _NEAR) ** 2 for own in changes)
