"""Weighted chains for each model of a batch: plain ones that mix, or annealed ones."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.compiling import working_time
from torchbm.base.progress import showing
from torchbm.data.observations import Observations
from torchbm.inference.ais import AnnealedSampling
from torchbm.inference.annealing import schedule
from torchbm.inference.estimated.chains import Chains
from torchbm.inference.estimated.layer_chains import LayerChains
from torchbm.inference.estimated.table_chains import TableChains
from torchbm.inference.forms import Batch, LayerForm, TermForm, joined
from torchbm.models.labels import Site
from torchbm.nn import DBM, RBM, Machine
from torchbm.nn.machine import states_of
from torchbm.statistics.convergence import ConvergenceWarning

_MIXING_SHARE = 0.4  # of the work; annealing has all of it
_STUCK, _SETTLED = 0.25, 0.08  # the share of a site's variance that lies between the chains
_TARGET_VARIANCE, _DEGENERATE = 0.3, 2.0  # of the log weights
_USEFUL_STEPS = 256
_STATES = 2**15  # that are kept of the whole batch
_ONE_BY_ONE = 4  # models, up to which each gets the samplers that are built for a single one


@dataclass
class Effort:
    """What estimates may spend: `seconds` if given, and else a modelled amount of `work`."""

    generator: torch.Generator
    seconds: float | None = None
    chains: int | None = None
    progress: bool = True
    work: float = 2e10  # nanoseconds
    _began: float = field(default=0.0, repr=False)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self._began = working_time()
        with showing(self.progress), torch.no_grad():
            yield

    def share(self, share: float) -> Effort:
        seconds = self.seconds and share * self.seconds
        return replace(self, seconds=seconds, work=share * self.work, _began=working_time())

    def times_more(self, spent: float) -> float:
        """How many times the modelled work `spent` so far can still be done."""
        if self.seconds is None:
            return self.work / spent - 1
        return self.seconds / max(1e-3, working_time() - self._began) - 1


@dataclass(eq=False)
class Population:
    """Some states `codes` [batch, chains, kept, sites] of chains with `log_weights`.

    For annealed chains the weights average to Z. `probs` [batch, chains, sites, widest] are each
    chain's marginals over so many `sweeps`. The models that are `doubtful` have the `problem`.
    """

    codes: Tensor
    log_weights: Tensor  # [batch, chains], on the CPU
    doubtful: Tensor  # [batch], on the CPU
    problem: str
    log_z: Tensor = field(default_factory=lambda: torch.zeros(0))
    log_z_error: Tensor = field(default_factory=lambda: torch.zeros(0))
    marginals: Tensor = field(default_factory=lambda: torch.zeros(0))
    marginal_errors: Tensor = field(default_factory=lambda: torch.zeros(0))
    sweeps: int = 1

    def states(self) -> tuple[Tensor, Tensor]:
        """Codes [states, batch, sites], and their log weights [states, batch]."""
        log_weights = self.log_weights.repeat_interleave(self.codes.shape[2], dim=1)
        return self.codes.flatten(1, 2).transpose(0, 1), _relative(log_weights).T.float().to(
            self.codes.device
        )

    def with_rows(self, rows: Tensor, other: Population) -> Population:
        """With `other` in place of these `rows`. All then have as many chains as those."""
        chains = self.codes.shape[1]
        if len(rows) == len(self.codes):
            return other
        # The weights are spent on choosing as many chains as the other rows have.
        ends = _relative(other.log_weights).softmax(1).cumsum(1)
        points = ((torch.arange(chains, dtype=ends.dtype) + 0.5) / chains).expand(len(rows), -1)
        chosen = torch.searchsorted(ends, points.contiguous()).clamp_(max=ends.shape[1] - 1)
        self.codes[rows] = other.codes.take_along_dim(
            chosen[..., None, None].to(self.codes.device), 1
        )
        self.marginals[rows], self.marginal_errors[rows] = other.marginals, other.marginal_errors
        self.doubtful[rows] = other.doubtful
        return replace(self, problem=other.problem)


def _relative(log_weights: Tensor) -> Tensor:
    """Less each model's largest. Where no chain has any weight, all count alike."""
    return (log_weights - log_weights.amax(1, keepdim=True)).nan_to_num(0.0, neginf=-math.inf)


def chains_of(batch: Batch, effort: Effort) -> Chains:
    return (LayerChains if isinstance(batch.form, LayerForm) else TableChains)(
        batch, effort.generator
    )


def _measured(
    chains: Chains, codes: Tensor, log_weights: Tensor, sweeps: int, kept: int
) -> tuple[Population, Tensor]:
    """The population after so many more sweeps, and how far each model's chains are apart."""
    states, probs = [], torch.zeros((), device=codes.device)
    for _ in range(kept):
        codes, own = chains.sweep(codes, max(1, sweeps // kept), means=True)
        states.append(codes)
        probs = probs + own / kept
    forbidden = (
        torch.stack([chains.log_weight(own).isinf() for own in states]).any(0).cpu()
        if isinstance(chains, TableChains)
        else torch.zeros_like(log_weights, dtype=torch.bool)
    )
    log_weights = log_weights.masked_fill(forbidden, -math.inf)
    weights = _relative(log_weights).softmax(1).to(probs)[..., None, None]
    marginals = (weights * probs).sum(1)
    squares = (probs - marginals[:, None]).square_()
    effective = 1 / weights.square().sum(1)
    # With few chains, two errors cover as they should only if they are widened (Student).
    errors = ((weights.square() * squares).sum(1) * (1 + 4 / effective)).sqrt()
    free = (~chains.batch.known).T[..., None]
    apart = (weights * squares).sum(1) / (marginals * (1 - marginals) + 0.02) * free
    apart = apart.amax((1, 2)).cpu().masked_fill(forbidden.any(1), math.inf)
    doubtful = apart > _STUCK
    found = Population(torch.stack(states, 2), log_weights, doubtful, "the chains do not mix")
    return replace(found, marginals=marginals, marginal_errors=errors * free, sweeps=sweeps), apart


def mixed(batch: Batch, effort: Effort) -> Population:
    """Plain chains from starts that lie far apart. They run twice as long until they agree."""
    effort, chains = effort.share(_MIXING_SHARE), chains_of(batch, effort)
    count = effort.chains or max(16, min(256, 4096 // batch.size))
    checks.within_memory(
        40 * batch.size * count * batch.sites.n_spins, "the chains", "split the batch"
    )
    each = chains.cost * batch.size * count
    sweeps = int(np.clip(effort.work / each / 16, 16, 128))
    cooled = chains.anneal(chains.start(count // 2), np.linspace(0, 1, sweeps // 2).tolist())[0]
    codes = torch.cat([cooled, chains.start(count - count // 2, spread=True)], dim=1)
    codes, spent = chains.sweep(codes, sweeps)[0], 1.5 * sweeps * each
    equal = torch.zeros(codes.shape[:2], dtype=torch.float64, device="cpu")
    kept = int(np.clip(_STATES // (batch.size * count), 1, 16))
    while True:
        found, apart = _measured(chains, codes, equal, sweeps, kept)
        spent += sweeps * each
        hopeless = float(apart.min()) > 0.9 and sweeps >= 128
        if (
            apart.max() < _SETTLED
            or hopeless
            or effort.times_more(spent) * spent < 2 * sweeps * each
        ):
            return found
        codes, sweeps = found.codes[:, :, -1], 2 * sweeps


def continued(batch: Batch, weighted: Population, effort: Effort, like: Population) -> Population:
    """The marginals of annealed chains, which need not mix, since their weights hold the modes'."""
    chains, (_, count, _, _) = chains_of(batch, effort), weighted.codes.shape
    sweeps = int(np.clip(effort.work / 50 / (chains.cost * batch.size * count), 4, 128))
    codes = weighted.codes[:, :, -1]
    found = _measured(chains, codes, weighted.log_weights, sweeps, like.codes.shape[2])[0]
    return replace(found, doubtful=weighted.doubtful, problem=weighted.problem)


def _annealed_chains(batch: Batch, effort: Effort) -> int:
    return effort.chains or max(32, min(256, 2048 // batch.size))


def can_anneal(batch: Batch, effort: Effort) -> bool:
    """Whether there is time for enough steps to do better than plain chains that do not mix."""
    each = chains_of(batch, effort).cost * batch.size * _annealed_chains(batch, effort)
    return _USEFUL_STEPS * each < (effort.work if effort.seconds is None else 1e9 * effort.seconds)


def annealed(batch: Batch, effort: Effort, data: Tensor | None = None) -> Population:
    """Annealed importance sampling, for longer until the weights are even. `data` are spins."""
    if batch.size <= _ONE_BY_ONE and isinstance(batch.form, LayerForm | TermForm):
        rows = [batch.select(torch.tensor([row])) for row in range(batch.size)]
        if all(not own.known.all() for own in rows):
            found = [_by_samplers(own, effort.share(1 / batch.size), data) for own in rows]
            names = ("codes", "log_weights", "doubtful", "log_z", "log_z_error")
            parts: Any = {name: torch.cat([getattr(own, name) for own in found]) for name in names}
            return replace(found[0], problem=max(own.problem for own in found), **parts)
    chains = chains_of(batch, effort)
    count = _annealed_chains(batch, effort)
    checks.within_memory(
        40 * batch.size * count * batch.sites.n_spins, "the chains", "split the batch"
    )
    steps, spent = 32, 0.0
    while True:
        betas = schedule(1.0, chains.typical_field, steps).tolist()
        codes, gains = chains.anneal(chains.start(count), betas)
        log_weights = gains + chains.log_start[:, None]
        log_weights.masked_fill_(chains.log_weight(codes).isinf().cpu(), -math.inf)
        variances = _variances(log_weights)
        spent += (cost := steps * chains.cost * batch.size * count)
        affordable = effort.times_more(spent) * spent / cost / 1.4  # the check takes the rest
        needed = float(variances.clamp(max=1e3).quantile(0.98)) / _TARGET_VARIANCE
        if needed < 1 or affordable < 2:
            break
        steps = int(steps * min(max(2.0, 1.5 * needed), affordable, 16))
    weights = _relative(log_weights).softmax(1)
    log_z, errors = log_weights.logsumexp(1) - math.log(count), weights.std(1) * count**0.5
    uneven = (1 / weights.square().sum(1) < count / 4) | (variances > _DEGENERATE)
    # The rare large weights are then missing, so their own spread understates the error.
    errors = errors.maximum(uneven * variances.nan_to_num(posinf=1e30) / 2) * (1 + 2 / count)
    missed = _has_missed_states(chains, betas, max(8, count // 8), log_z, variances)
    problem = (
        "the annealing weights degenerate"
        if uneven.any()
        else "chains from other starts stay in states that the annealing never reached"
    )
    return Population(codes[:, :, None], log_weights, uneven | missed, problem, log_z, errors)


def _variances(log_weights: Tensor) -> Tensor:
    """Of those that are finite. Chains that end in a forbidden state count as a variance too."""
    finite = log_weights.isfinite()
    count = finite.sum(1)
    means = log_weights.where(finite, 0).sum(1) / count
    squares = (log_weights - means[:, None]).where(finite, 0).square().sum(1) / (count - 1)
    return (squares + (finite.shape[1] / count).log()).where(count > 1, math.inf)


def _has_missed_states(
    chains: Chains, betas: list[float], count: int, log_z: Tensor, variances: Tensor
) -> Tensor:
    """Whether annealing backwards, from starts that lie far apart, finds far more weight."""
    codes = chains.sweep(chains.start(count, spread=True), len(betas) // 2)[0]
    backwards = chains.log_start[:, None] - chains.anneal(codes, betas[::-1])[1]
    beyond = backwards > (log_z + 3 + variances + 5 * variances.sqrt())[:, None]
    return beyond.sum(1) > 1


def _by_samplers(batch: Batch, effort: Effort, data: Tensor | None) -> Population:
    """One model by `tb.log_partition`'s annealing, which has cluster moves, and finds modes."""
    form, sites, device = batch.form, batch.sites, checks.usable_device(batch.form.like.device)
    seed = int(torch.randint(2**62, (), generator=effort.generator, device="cpu"))
    annealing = AnnealedSampling(
        max(16, effort.chains or 256), None, seed, "auto", device, 5 * effort.work, effort.seconds
    )
    codes = (
        torch.full((sites.n_sites,), -1) if batch.evidence is None else batch.evidence[:, 0].cpu()
    )
    with checks.caught(ConvergenceWarning):
        if isinstance(form, TermForm):
            if batch.fields is not None:
                groups = (*form.groups, np.arange(sites.n_spins)[:, None])
                form = TermForm(sites, (joined([form.like, batch.fields]),), groups)
            clamp = {
                Site(at): sites.values(codes[at]) for at in (codes >= 0).nonzero()[:, 0].tolist()
            }
            log_z, samples = annealing.of_terms(form.hamiltonian(0), 1.0, clamp)
            found = sites.decode(samples.spins)
        else:
            machine = _conditional_machine(batch, codes)
            free = torch.from_numpy(sites.spins_of(np.flatnonzero(codes.numpy() < 0)))
            rows = None if data is None else Observations(data.cpu()[:, free], machine.encoding)
            log_z, samples = annealing.of_dense(machine, rows, search=True)
            found = codes.repeat(len(samples.spins), 1)
            found[:, codes < 0] = machine.encoding.decode(samples.spins)
    value, error = torch.tensor([[log_z.mean], [log_z.error]], dtype=torch.float64)
    doubtful, problem = torch.tensor([not log_z.converged]), "".join(log_z.problems[:1])
    problem = re.split(r"(, so|\. [A-Z])", problem)[0]  # without its advice, which is for that call
    found = found[None, :, None].to(form.like.device)
    return Population(found, samples.log_weights[None], doubtful, problem, value, error)


def _conditional_machine(batch: Batch, codes: Tensor) -> Machine:
    """The machine on the unknown sites, with the same Z as the one model of `batch`."""
    sites, tensors = batch.sites, (own.cpu().double() for own in batch.form.tensors)
    weight, bias, hidden_bias, offset, deep_weight, deep_bias = tensors
    bias = bias if batch.fields is None else bias + batch.fields[:, 0].to(bias)
    known = (codes >= 0)[sites.site_of]
    spins = sites.spins_at(codes.clamp(min=0)).double() * known
    state = {
        "weight": weight[~known],
        "visible_bias": bias[~known],
        "hidden_bias": hidden_bias + spins @ weight,
        "offset": offset - spins @ bias,
    }
    state |= {name: own[codes < 0] for name, own in states_of(sites).items()}
    if len(deep_bias):
        return DBM.from_state_dict(state | {"deep_weight": deep_weight, "deep_bias": deep_bias})
    return RBM.from_state_dict(state)
