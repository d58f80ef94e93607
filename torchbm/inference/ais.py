"""Estimates from annealed importance sampling, and how long to anneal."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Clamp
from torchbm.base.compiling import working_time
from torchbm.base.stream import Stream
from torchbm.data.observations import Observations
from torchbm.inference.annealing import LayerAnnealer, annealing_log_weights
from torchbm.inference.clusters import Clusters
from torchbm.inference.mode_search import machine_chains, settled_states
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import Machine
from torchbm.samplers import Cycle, Gibbs, SwendsenWang
from torchbm.samplers.single_site import local_sampler
from torchbm.statistics.convergence import distrusted
from torchbm.statistics.estimates import Estimate

_PILOT_STEPS, _PILOT_CHAINS = 256, 64
_TARGET_VARIANCE = 0.15  # of the log weights; with 256 chains the error is then 0.025
_MOST_STEPS = 30_000
_WIDEST_BRACKET = 2.0  # nats
_DEGENERATE = 4.0  # a variance of the log weights


@dataclass(frozen=True)
class Bracket(Estimate):
    """log Z by annealing forwards and in reverse. The error covers the gap between them.

    `forward` tends to be too low. `reverse` tends to be too high, as far as each cluster of the
    data is typical of the machine there.
    """

    _: KW_ONLY
    forward: Estimate
    reverse: Estimate

    def __str__(self) -> str:
        return f"{super().__str__()} (forward {self.forward}, reverse {self.reverse})"


class Annealed(NamedTuple):
    """Weighted samples of a machine, after so many `steps`. The weights average to Z."""

    spins: Tensor  # [chains, n_visible]
    log_weights: Tensor  # [chains]
    starts: Tensor  # [chains]: the component that each began in
    steps: int

    @property
    def log_z(self) -> Estimate:
        error = self.error_of(self.log_weights.softmax(0))
        return replace(_log_mean(self.log_weights), error=error)

    def error_of(self, values: Tensor) -> float:
        """The standard error of the sum of `values` [chains], stratified by starting component."""
        groups = [values[self.starts == start] for start in self.starts.unique()]
        return sum(float(len(own) * own.var() if len(own) > 1 else own**2) for own in groups) ** 0.5

    def variance(self, clusters: Clusters | None) -> float:
        """The part of the log weights' variance that more steps would lower.

        More steps do nothing to the differences between clusters, or for the few chains that end in
        a mode of no weight.
        """
        if clusters is None:
            return float(self.log_weights.var())
        ends = clusters.of(self.spins)
        groups = [self.log_weights[ends == cluster] for cluster in ends.unique()]
        gaps = torch.cat([own.diff().abs() for own in groups])
        return float(gaps.quantile(0.68)) ** 2 / 2


@dataclass
class AnnealedSampling:
    """The settings of `tb.log_partition`. `work` bounds the modelled nanoseconds of a pass.

    `seconds` bound all passes instead, by the time that the pilot took.
    """

    chains: int = 256
    steps: int | None = None
    seed: int = 0
    backend: str = "auto"
    device: Any = None
    work: float = 1e11
    seconds: float | None = None

    def __post_init__(self) -> None:
        checks.whole_number(self.chains, "chains", 16)
        checks.random_seed(self.seed)
        checks.time_limit(self.seconds)
        if self.steps is not None:
            checks.whole_number(self.steps, "steps", 1, 10**8)

    def of_terms(
        self, model: Hamiltonian, beta: float, clamp: Clamp = None
    ) -> tuple[Estimate, Annealed]:
        """log Z of a Hamiltonian at `beta`, and its weighted samples."""
        settings = {"backend": self.backend, "device": self.device, "clamp": clamp}
        sampler = local_sampler(model, beta, **settings)
        free = float(np.log(model.encoding.states[sampler.constraints.free_sites]).sum())
        if beta == 0 or not model.groups:
            spins = sampler.init(self.chains, self.seed, "random").visible.cpu()
            logs = torch.full((self.chains,), free + beta * model.constant, dtype=torch.float64)
            return Estimate(float(logs[0]), 0.0), Annealed(spins, logs, torch.zeros(self.chains), 0)
        if model.order == 2 and len(model.couplings) < 8 * model.n_spins:
            with suppress(ValueError):  # q-state sites with other couplings than Potts's
                sampler = Cycle(SwendsenWang(model, beta, **sampler.setting), sampler)
        sampler.check_memory(self.chains)

        def anneal(steps: int, stream: Stream) -> Annealed:
            spins, gained = annealing_log_weights(sampler, steps, stream)
            return Annealed(spins, free + gained, torch.zeros(len(spins)), steps)

        steps = self._length(lambda *pilot: anneal(*pilot).variance(None), sampler.cost)
        found = anneal(steps, self._stream(0))
        return _trusted_mean(found.log_weights, steps), found

    def of_dense(
        self, machine: Machine, data: Observations | None, search: bool = False
    ) -> tuple[Bracket, Annealed]:
        """log Z of a dense machine, annealed from the clusters of `data`, and its samples.

        Without data, or with `search`, the machine's modes are found first.
        """
        if data is None or search:
            data = Observations(torch.cat(self.modes(machine, data)), machine.encoding)
        clusters = Clusters(data)
        found = self.forward(machine, clusters)
        return self.bracket(machine, data, clusters, found), found

    def bracket(
        self, machine: Machine, data: Observations, clusters: Clusters, forward: Annealed
    ) -> Bracket:
        """log Z from the `forward` samples, and from as many that go back from the data."""
        reverse = self._reverse(machine, data, clusters, forward)
        return _bracket(forward.log_z, reverse, forward.steps, forward.variance(clusters))

    def modes(self, machine: Machine, data: Observations | None) -> tuple[Tensor, Tensor]:
        """States from every mode that is found, and more from those that weigh most."""
        spins = settled_states(machine, self.seed)
        if data is not None:
            spins = torch.cat([spins, data.thinned(len(spins)).spins.cpu()])
        pilot = replace(self, chains=max(256, self.chains), steps=_PILOT_STEPS, seed=self.seed ^ 1)
        found = pilot.forward(machine, Clusters(Observations(spins, machine.encoding)))
        weighted = Observations(found.spins.char(), machine.encoding, found.log_weights.softmax(0))
        heavy = machine.encoding.decode(weighted.spins[weighted.resampled(2 * len(spins))])
        heavy = machine_chains(machine, self.seed).sweep(heavy[None].to(machine.weight.device), 30)[
            0
        ]
        return spins, machine.encoding.spins_at(heavy[0].cpu())

    def forward(self, machine: Machine, clusters: Clusters) -> Annealed:
        """Anneal a dense machine from its data's `clusters`."""
        sampler, annealer = self._annealer(machine, clusters)
        log_start = annealer.log_start - float(machine.offset)

        def anneal(steps: int, stream: Stream) -> Annealed:
            betas = np.linspace(0, 1, steps + 1).tolist()
            units = annealer.start(stream)
            gained = annealer.log_weights(units, betas, stream.advanced(len(units)))
            starts = annealer.components(len(gained)).cpu()
            return Annealed(units[0].cpu(), log_start + gained, starts, steps)

        steps = self._length(lambda *pilot: anneal(*pilot).variance(clusters), 6 * sampler.cost, 2)
        return anneal(steps, self._stream(0))

    def _reverse(
        self, machine: Machine, data: Observations, clusters: Clusters, forward: Annealed
    ) -> Estimate:
        """log Z by reverse annealing from the rows of `data`, one cluster at a time.

        By Crooks's relation, the weights from a cluster average to the chance that a forward
        chain ends there, over that part.
        """
        sampler, annealer = self._annealer(machine, clusters)
        some = data.thinned(8 * self.chains)
        own = clusters.of(some.spins)
        evened = replace(some, weights=some.counts / clusters.shares[own].clamp(min=1e-3).sqrt())
        rows = own.argsort(stable=True)
        start = sampler.at(some.spins[rows[evened[rows].resampled(self.chains)]], self._stream(1))
        state = sampler.step(start, forward.steps // 10)
        units = [layer.to(sampler.energy_function.biases[0]) for layer in sampler.layers_of(state)]
        betas = np.linspace(1, 0, forward.steps + 1).tolist()
        back = annealer.log_weights(units, betas, state.stream) - annealer.log_start
        origins, ends = clusters.of(state.visible), clusters.of(forward.spins)
        parts = torch.full((len(clusters),), -math.inf, dtype=torch.float64)
        errors, arrivals = torch.zeros_like(parts), torch.bincount(ends, minlength=len(clusters))
        for cluster in range(len(clusters)):
            if len(ours := back[origins == cluster]) >= 2:
                mean, chance = _log_mean(ours), max(0.5, int(arrivals[cluster])) / self.chains
                parts[cluster] = math.log(chance) - mean.mean - float(machine.offset)
                errors[cluster] = mean.error
            else:
                arrived = forward.log_weights[ends == cluster]
                parts[cluster] = arrived.logsumexp(0) - math.log(self.chains)
        shares = parts.softmax(0)
        of_probs = forward.error_of((shares / arrivals)[ends])
        return Estimate(float(parts.logsumexp(0)), math.hypot((shares * errors).norm(), of_probs))

    def _annealer(self, machine: Machine, clusters: Clusters) -> tuple[Gibbs, LayerAnnealer]:
        sampler = self._gibbs(machine)
        mixture = clusters.mixture(self.chains)
        return sampler, LayerAnnealer(
            sampler.energy_function, sampler.subject.engine_at([1.0]), mixture, machine.encoding
        )

    def _gibbs(self, machine: Machine) -> Gibbs:
        # Rounding the weights moves log Z by far less than the error, and doubles the speed.
        single = type(machine).from_state_dict(machine.state_dict()).float()
        sampler = Gibbs(single, backend=self.backend, device=self.device)
        sampler.check_memory(self.chains)
        return sampler

    def _stream(self, number: int, count: int | None = None) -> Stream:
        return Stream(self.seed, number * self.chains + torch.arange(count or self.chains))

    def _length(
        self, variance_of: Callable[[int, Stream], float], cost: float, passes: int = 1
    ) -> int:
        if self.steps is not None:
            return self.steps
        # The pilot has chains of its own, so choosing from it biases nothing.
        began, variance = working_time(), variance_of(_PILOT_STEPS, self._stream(2, _PILOT_CHAINS))
        most, least = min(_MOST_STEPS, self.work / (self.chains * cost)), _PILOT_STEPS
        if self.seconds is not None:
            each = (working_time() - began) / _PILOT_STEPS * max(1, self.chains / _PILOT_CHAINS)
            most = self.seconds / (passes * max(each, 1e-7))
            least = max(16, min(least, int(most)))
        return int(max(least, min(_PILOT_STEPS * variance / _TARGET_VARIANCE, most)))


def _log_mean(log_weights: Tensor) -> Estimate:
    chains = len(log_weights)
    error = float(log_weights.softmax(0).std()) * math.sqrt(chains)
    return Estimate(float(log_weights.logsumexp(0)) - math.log(chains), error)


def _trusted_mean(log_weights: Tensor, steps: int) -> Estimate:
    found, chains = _log_mean(log_weights), len(log_weights)
    effective = 1 / float(log_weights.softmax(0).square().sum())
    variance = float(log_weights.var())
    if effective >= chains / 4 and variance <= 2:
        return found
    # The rare large weights are missing, so their own spread understates the error.
    return distrusted(
        replace(found, error=max(found.error, variance / 2)),
        f"the annealing weights degenerate: {effective:.1f} of {chains} chains count, so log Z "
        f"is probably too low. Try steps={int(steps * max(2, variance / 0.5))}.",
    )


def _bracket(forward: Estimate, reverse: Estimate, steps: int, variance: float) -> Bracket:
    gap, degenerate = reverse.mean - forward.mean, variance > _DEGENERATE
    error = max(math.hypot(forward.error, reverse.error) / 2**0.5, abs(gap) / 2)
    error = max(error, degenerate * variance / 2)  # the rare large weights are then missing
    # The forward estimate is a bound whatever the data, so the mean never goes below it.
    found = Bracket(forward.mean + max(0, gap / 2), error, forward=forward, reverse=reverse)
    if abs(gap) <= _WIDEST_BRACKET and not degenerate:
        return found
    advice = (
        f"Try steps={4 * steps}."
        if gap > 0 or degenerate
        else "The machine has weight far from the data; train it with sampler='tempering'."
    )
    gives = f"annealing gives log Z = {forward} forwards, but {reverse} backwards from the data."
    return distrusted(found, f"{gives} {advice}")
