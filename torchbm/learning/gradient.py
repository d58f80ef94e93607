"""The gradient of the negative log-likelihood: <dF> on the data, less <dF> on the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.catalogue import TRAINING_METHODS as METHODS
from torchbm.base.stream import Stream
from torchbm.engine.dense import Matrices
from torchbm.inference.enumeration import summed_layers
from torchbm.nn import Machine
from torchbm.samplers import ParallelTempering, Sampler, State
from torchbm.samplers.core.kinds import matrices_of
from torchbm.samplers.gibbs import TrainingGibbs
from torchbm.simulation.choice import build_sampler
from torchbm.simulation.names import named_sampler

MAX_EXACT_SPINS = 20
_EXACT_BY_DEFAULT, _EXACT_FOR_L_BFGS = 2**19, 2**26  # one layer's states times the other's units
_CLAMPED_SWEEPS = 4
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
    For a dense machine, `means` then holds the mean of each layer on the data.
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
        machine = self.machine
        by_layers = machine.edges is None and not (machine.n_deep and self.method == "exact")
        self._loss_wanted, self._fresh = loss, True
        if by_layers:
            self._matrices = matrices_of(machine, machine.weight.device)
        add = self._add_layers if by_layers else self._add_traced
        total = add([data], 1 / len(data) if weights is None else weights, None)
        if self.method != "exact":
            units, field = self._draw(data)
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

    def start_at(self, spins: Tensor) -> None:
        """Put the persistent chains on rows of `spins`."""
        if self.state is not None and self.method == "persistent":
            rows = torch.arange(self.state.chains, device=spins.device) % len(spins)
            self.state = self.sampler.at(spins[rows], self.state.stream)

    def retune(self) -> None:
        """Place the rungs of tempering anew, for the weights as they are now."""
        if (old := self.betas) and self._named and self.state is not None:
            self.sampler = named_sampler(self.sampler.name, self.machine, None)
            self.state = self.sampler.carried(self.state, old)

    def restore(self, state: State, betas: Sequence[float] | None) -> None:
        """Go on from stored chains, which stood on the ladder `betas`."""
        if self.betas and self._named:
            rungs = state.latent["replicas"].shape[1]
            betas = betas or [1 - rung / rungs for rung in range(rungs)]  # version 1 kept none
            self.sampler = named_sampler(self.sampler.name, self.machine, None, betas)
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
        assert self.state is not None
        stream = self.state.stream
        first = int(stream.chains[0]) // len(stream.chains) * len(data)
        return replace(stream, chains=torch.arange(first, first + len(data), device="cpu"))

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
            self.machine.zero_grad()
        self._fresh = False
        with torch.enable_grad():
            total = (shares * self.machine.free_energy(units[0])).sum()
            total.backward()
        return total.detach()

    @torch.no_grad()
    def _add_layers(
        self, units: list[Tensor], shares: Tensor | float, field: Tensor | None
    ) -> Tensor:
        """The same by matrix products, with a DBM's deep spins sampled in place of summed."""
        matrices, like = self._matrices, self._matrices.weights[0]
        units = [layer.to(like) for layer in units]
        if field is None and len(units) == len(matrices.biases):
            field = matrices.field(1, units)
        elif field is None:
            units, field = self._given_visible(units[0], matrices)
        units[1] = field.tanh()
        if isinstance(shares, Tensor):
            rows = shares.to(like)
        else:
            rows = _filled(len(field), shares, like.dtype, like.device)
        sums = [rows @ layer for layer in units]
        hidden, scale = (
            (units[1] * rows[:, None], 1.0) if isinstance(shares, Tensor) else (units[1], shares)
        )
        weights, biases = self.machine.weights_and_biases()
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

    def _given_visible(self, visible: Tensor, matrices: Matrices) -> tuple[list[Tensor], Tensor]:
        """Every layer's units, and the hidden field. A few sweeps draw the deep spins."""
        from_visible = torch.addmm(matrices.biases[1], visible, matrices.weights[0])
        if not self.machine.n_deep:
            return [visible, from_visible], from_visible
        upper = Matrices(matrices.weights[1:], [from_visible, matrices.biases[2]])
        units = [
            torch.empty_like(from_visible),
            visible.new_zeros(len(visible), self.machine.n_deep),
        ]
        stream = self._stream_of(visible)
        first = _CLAMPED_TICKS + 2 * _CLAMPED_SWEEPS * stream.tick
        for tick in range(2 * _CLAMPED_SWEEPS):
            layer = tick % 2
            now = replace(stream, tick=first + tick)
            self.sampler.engine.draw_spins(upper.field(layer, units), now, units[layer])
        return [visible, *units], upper.field(0, units)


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
