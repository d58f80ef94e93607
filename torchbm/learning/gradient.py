"""The gradient of the negative log-likelihood: <dF> on the data, less <dF> on the model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.catalogue import TRAINING_METHODS as METHODS
from torchbm.base.stream import Stream
from torchbm.data.observations import Observations
from torchbm.engine.dense import Matrices
from torchbm.inference.enumeration import summed_layers
from torchbm.inference.posterior import Posterior, dense_matrices
from torchbm.nn import Machine
from torchbm.samplers import ParallelTempering, Sampler, State
from torchbm.samplers.core.kinds import matrices_of
from torchbm.samplers.gibbs import TrainingGibbs
from torchbm.simulation.choice import build_sampler
from torchbm.simulation.names import named_sampler

MAX_EXACT_SPINS = 20
_EXACT_BY_DEFAULT, _EXACT_FOR_L_BFGS = 2**19, 2**26  # one layer's states times the other's units
_CLAMPED_SWEEPS = 3, 50  # the fewest and most, that draw what a row leaves open
_CLAMPED_TICKS = 1 << 48  # far from any that the chains use


def chosen_method(machine: Machine, method: str, sampler: Any, few_updates: bool = False) -> str:
    """With `few_updates`, as L-BFGS makes, a far dearer exact gradient is still worth its cost."""
    if not isinstance(machine, Machine):
        raise TypeError(
            f"expected an RBM, DBM or IsingModule to train, not {type(machine).__name__}"
        )
    summed, other = machine.encoding.bits, machine.n_hidden
    if _is_dense_rbm(machine):
        summed, other = min((summed, other), (other, machine.n_visible))
    if checks.one_of(method, "method", METHODS) == "auto":
        states = 2 ** min(summed + (machine.n_deep if machine.edges is None else 0), 62)
        most = _EXACT_FOR_L_BFGS if few_updates and _is_dense_rbm(machine) else _EXACT_BY_DEFAULT
        small = summed <= MAX_EXACT_SPINS and states * max(16, other) <= most
        method = "exact" if small and sampler == "gibbs" else "persistent"
    if method != "persistent" and sampler != "gibbs":
        raise ValueError(f"method {method!r} takes no sampler; use method='persistent'")
    if method == "exact" and summed > MAX_EXACT_SPINS:
        raise ValueError(
            f"the exact gradient enumerates at most {MAX_EXACT_SPINS} visible spins, or a dense "
            f"RBM's hidden units, not {summed}; use method='persistent'"
        )
    return method


def _is_dense_rbm(machine: Machine) -> bool:
    return machine.edges is None and not machine.n_deep


class Gradient:
    """Sets the `.grad` of a machine's parameters, by one of `METHODS`.

    "exact" sums over the visible states, or a dense RBM's smaller layer. "persistent" advances
    `chains` of `sampler` by `sweeps` each time. "contrastive" makes that many Gibbs sweeps from
    the data, and is biased.
    For a dense machine, `means` then holds the mean of each layer on the data. If the data has
    missing entries, call `expect_missing`. They are then drawn given the others, as deep spins are,
    with random numbers that follow the count of `updates`.
    """

    def __init__(
        self,
        machine: Machine,
        method: str = "auto",
        sampler: str | Sampler = "gibbs",
        sweeps: int = 1,
        chains: int | range = 256,
        seed: int = 0,
    ) -> None:
        self.machine = machine
        self.method = chosen_method(machine, method, sampler)
        self.sweeps = checks.whole_number(sweeps, "sweeps", 1)
        self._named = isinstance(sampler, str)
        self._limit = 50 + 10 * largest_weight(machine)
        self.means: list[Tensor] = []
        self.state: State | None = None
        self.sampler: Any = None
        self.fill: Tensor | None = None  # where missing entries start
        self._clamped_sweeps = _CLAMPED_SWEEPS[0]
        self.updates, self._seed = 0, seed
        self._rank = chains.start // len(chains) if isinstance(chains, range) else 0
        # Noisy gradients gain nothing from float64, which halves the speed of matrix products.
        noisy = self._named and machine.edges is None and self.method != "exact"
        machine = self._working = in_float32(machine) if noisy else machine
        if self.method == "exact":
            if not _is_dense_rbm(machine):
                size = 1 + 2**21 // machine.trace_width
                self._states = machine.encoding.all_states().split(size)
            return
        if machine.edges is None and self.method == "persistent" and sampler == "gibbs":
            self.sampler = TrainingGibbs(machine)
        else:
            self.sampler = build_sampler(machine, None, sampler)[0]
        self.state = self.sampler.init(chains, seed, start="random")

    @checks.full_precision()
    def __call__(self, data: Tensor, weights: Tensor | None = None, loss: bool = True) -> Tensor:
        """Set the gradient for `data` [batch, n_visible]. If exact, `weights` may add up to 1.

        Returns the negative log-likelihood if exact; else mean F on the data less on the chains.
        Without `loss`, that is left out where it costs extra.
        """
        self.refresh()
        total = self._add_both_sides(data, weights, loss)
        self.updates += 1
        for theirs, ours in self._twins():
            theirs.grad = ours.grad.to(theirs) if theirs.requires_grad else None  # type: ignore[union-attr]
        return total

    @torch.no_grad()
    def refresh(self) -> None:
        """Give the `sampler` the machine's present weights."""
        for theirs, ours in self._twins():
            ours.requires_grad_(theirs.requires_grad).copy_(theirs)

    def _twins(self) -> Iterable[tuple[Tensor, Tensor]]:
        if self._working is self.machine:
            return ()
        return zip(self.machine.parameters(), self._working.parameters(), strict=True)

    def _add_both_sides(self, data: Tensor, weights: Tensor | None, loss: bool) -> Tensor:
        machine = self._working
        by_layers = machine.edges is None and not (machine.n_deep and self.method == "exact")
        self._loss_wanted, self._fresh = loss, True
        if by_layers:
            self._matrices = matrices_of(machine, machine.weight.device)
        add = self._add_layers if by_layers else self._add_traced
        units, field = [data], None
        if by_layers or self.fill is not None:
            units, field = self._given(
                data, self._matrices if by_layers else dense_matrices(machine)
            )
        total = add(units, 1 / len(data) if weights is None else weights, field)
        if self.method != "exact":
            units, field = self._draw(units[0].to(data))
            return total + add(units, -1 / len(units[0]), field)
        if by_layers:
            return total + self._add_summed()
        with torch.no_grad():
            log_weights = -torch.cat([self.machine.free_energy(part) for part in self._states])
        shares = log_weights.softmax(0).split([len(states) for states in self._states])
        for states, share in zip(self._states, shares, strict=True):
            add([states], -share, None)
        return total + log_weights.logsumexp(0)

    @property
    def betas(self) -> list[float] | None:
        return self.sampler.betas if isinstance(self.sampler, ParallelTempering) else None

    def expect_missing(self, data: Observations) -> None:
        """From now on, draw the missing entries of rows like these."""
        self.fill = data.means.to(self.machine.weight.device, torch.float32)
        # Each sweep leaves about the missing share of their start's pull; a hundredth may stay.
        share = float((data.thinned(4096).spins == 0).float().mean().clamp(1e-3, 0.999))
        fewest, most = _CLAMPED_SWEEPS
        self._clamped_sweeps = min(most, max(fewest, round(math.log(0.01) / math.log(share))))

    def start_at(self, spins: Tensor) -> None:
        """Put the persistent chains on rows of `spins`."""
        if self.state is not None and self.method == "persistent":
            self.refresh()
            rows = torch.arange(self.state.chains, device=spins.device) % len(spins)
            self.state = self.sampler.at(spins[rows], self.state.stream)

    def retune(self) -> None:
        """Place the rungs of tempering anew, for the weights as they are now."""
        if (old := self.betas) and self._named and self.state is not None:
            self.refresh()
            self.sampler = named_sampler(self.sampler.name, self._working, None)
            self.state = self.sampler.carried(self.state, old)

    def restore(self, state: State, betas: Sequence[float] | None) -> None:
        """Go on from stored chains, which stood on the ladder `betas`."""
        if self.betas and self._named:
            rungs = state.latent["replicas"].shape[1]
            betas = betas or [1 - rung / rungs for rung in range(rungs)]  # version 1 kept none
            self.sampler = named_sampler(self.sampler.name, self._working, None, betas)
        self.state = state

    def check_stable(self) -> None:
        if not (largest := largest_weight(self.machine)) < self._limit:
            raise FloatingPointError(
                f"training diverged: a weight reached {largest:.3g}; lower the learning rate"
            )

    def _draw(self, data: Tensor) -> tuple[list[Tensor], Tensor | None]:
        """The model's samples, layer by layer, and their hidden field if it is known."""
        assert self.state is not None
        if isinstance(self.sampler, TrainingGibbs):
            self.state, units, field = self.sampler.step_layers(self.state, self.sweeps)
            return units, field
        if self.method == "persistent":
            end = self.state = self.sampler.step(self.state, self.sweeps)
        else:
            end = self.sampler.step(self.sampler.at(data, self._stream_of(data)), self.sweeps)
            self.state = replace(
                self.state, stream=replace(self.state.stream, tick=end.stream.tick)
            )
        return self.sampler.layers_of(end), None

    def _stream_of(self, data: Tensor) -> Stream:
        """Each rank's chains start at a number of their own, and so do its batches."""
        first, tick = self._rank * len(data), self.state.stream.tick if self.state else 0
        return Stream(self._seed, torch.arange(first, first + len(data), device="cpu"), tick)

    @torch.no_grad()
    def _add_summed(self) -> Tensor:
        """Add the gradient of a dense RBM's log Z, and return that. The sums run on the CPU."""
        sums = summed_layers(self.machine)
        parameters = self.machine.weight, self.machine.visible_bias, self.machine.hidden_bias
        for parameter, mean in zip(parameters, sums[1:], strict=True):
            if parameter.grad is not None:
                parameter.grad.add_(mean.to(parameter))
        return sums[0] - self.machine.offset

    def _add_traced(self, units: list[Tensor], shares: Tensor | float, _: Tensor | None) -> Tensor:
        """Add the gradient of sum(shares * F(visible units)), and return that sum."""
        if self._fresh:
            self._working.zero_grad()
        self._fresh = False
        with torch.enable_grad():
            total = (shares * self._working.free_energy(units[0])).sum()
            total.backward()
        return total.detach()

    @torch.no_grad()
    def _add_layers(
        self, units: list[Tensor], shares: Tensor | float, field: Tensor | None
    ) -> Tensor:
        """The same by matrix products, with a DBM's deep spins sampled in place of summed."""
        matrices, like = self._matrices, self._matrices.weights[0]
        units = [layer.to(like) for layer in units]
        field = matrices.field(1, units) if field is None else field
        units[1] = field.tanh()
        if isinstance(shares, Tensor):
            rows = shares.to(like)
        else:
            rows = _filled(len(field), shares, like.dtype, like.device)
        sums = [rows @ layer for layer in units]
        hidden, scale = (
            (units[1] * rows[:, None], 1.0) if isinstance(shares, Tensor) else (units[1], shares)
        )
        weights, biases = self._working.weights_and_biases()
        for parameter in (*weights, *biases):
            if parameter.requires_grad and parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
        kept = 0 if self._fresh else 1
        for weight, (left, right) in zip(
            weights, ((units[0], hidden), (hidden, units[-1])), strict=False
        ):
            if weight.grad is not None:
                weight.grad.addmm_(left.T.to(weight), right.to(weight), beta=kept, alpha=-scale)
        for bias, total in zip(biases, sums, strict=True):
            if bias.grad is not None and self._fresh:
                torch.neg(total.to(bias), out=bias.grad)
            elif bias.grad is not None:
                bias.grad.sub_(total)
        if self._fresh:
            self.means, self._fresh = sums, False
        if not self._loss_wanted:
            return self.machine.offset
        size = field.abs()
        traced = rows @ (size + (-2 * size).exp_().log1p_()).sum(1)
        own = sum(sums[layer] @ matrices.biases[layer] for layer in range(0, len(units), 2))
        return rows.sum() * self.machine.offset - traced - own

    @torch.no_grad()
    def _given(self, data: Tensor, matrices: Matrices) -> tuple[list[Tensor], Tensor]:
        """Every layer's units for these rows, and the hidden field."""
        if self.fill is None and not self.machine.n_deep:
            field = torch.addmm(
                matrices.biases[1], data := data.to(matrices.biases[1]), matrices.weights[0]
            )
            return [data, field], field
        posterior = Posterior(matrices, self.machine.encoding, data, self.fill)
        tick = _CLAMPED_TICKS + 3 * self._clamped_sweeps * self.updates
        units = posterior.drawn(replace(self._stream_of(data), tick=tick), self._clamped_sweeps)
        return units, posterior.field(1, units)


def in_float32(machine: Machine) -> Machine:
    """The machine itself if it is so, and else a copy."""
    if machine.weight.dtype == torch.float32:
        return machine
    single = {
        id(own): torch.nn.Parameter(own.detach().float(), own.requires_grad)
        for own in machine.parameters()
    }
    return deepcopy(machine, single).float()


@lru_cache(8)
def _filled(size: int, value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A constant vector. It is cached between updates, which saves a GPU a launch."""
    return torch.full((size,), value, dtype=dtype, device=device)


def largest_weight(machine: Machine) -> float:
    """NaN if any parameter is. A bias may be as large as its unit's weights together."""
    weights, biases = machine.weights_and_biases()
    width = max(1, *(len(own) for own in biases)) ** 0.5 if machine.edges is None else 1
    sizes = [p.detach().abs().max() for p in weights if p.numel()]
    sizes += [p.detach().abs().max() / width for p in biases if p.numel()]
    return float(torch.stack(sizes).max())
