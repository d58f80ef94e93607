"""The gradient of the negative log-likelihood: <dF> on the data, less <dF> on the model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbm import checks
from torchbm.analysis.enumeration import state_chunks
from torchbm.nn import RBM, Machine
from torchbm.samplers import Sampler, State
from torchbm.simulation.choice import build_sampler

METHODS = ("auto", "exact", "persistent", "contrastive")
MAX_EXACT_SPINS = 20
_EXACT_BY_DEFAULT = 2**19  # states times hidden units


class Gradient:
    """Sets the `.grad` of a machine's parameters, by one of `METHODS`.

    "exact" sums over all visible states. "persistent" advances `chains` of `sampler` by `sweeps`
    each time. "contrastive" makes that many Gibbs sweeps from the data, and is biased.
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
        if not isinstance(machine, Machine):
            raise TypeError(f"expected an RBM or DBM to train, not {type(machine).__name__}")
        if checks.one_of(method, "method", METHODS) == "auto":
            small = 2 ** min(machine.n_visible, 62) * max(16, machine.n_hidden) <= _EXACT_BY_DEFAULT
            method = "exact" if small and sampler == "gibbs" else "persistent"
        if method != "persistent" and sampler != "gibbs":
            raise ValueError(f"method {method!r} takes no sampler; use method='persistent'")
        self.machine, self.method = machine, method
        self.sweeps = checks.whole_number(sweeps, "sweeps", 1)
        self._limit = 50 + 10 * largest_weight(machine)
        self.state: State | None = None
        if method != "exact":
            self.sampler: Any = build_sampler(machine, None, sampler)[0]
            self.state = self.sampler.init(chains, seed, start="random")
        elif machine.n_visible > MAX_EXACT_SPINS:
            raise ValueError(
                f"the exact gradient enumerates at most {MAX_EXACT_SPINS} visible spins, "
                f"not {machine.n_visible}; use method='persistent'"
            )
        else:
            self._states = list(state_chunks(machine.n_visible, machine.n_hidden))

    def __call__(self, data: Tensor, weights: Tensor | None = None) -> Tensor:
        """Set the gradient for `data` [batch, n_visible], whose `weights` add up to 1.

        Returns the negative log-likelihood if exact; else mean F on the data less on the chains.
        """
        like = self.machine.weight
        for parameter in self.machine.parameters():
            parameter.grad = torch.zeros_like(parameter) if parameter.requires_grad else None
        if weights is None:
            weights = like.new_full((len(data),), 1 / len(data))
        if self.method == "exact":
            with torch.no_grad():
                log_weights = -torch.cat(
                    [self.machine.free_energy(states) for states in self._states]
                )
            shares = log_weights.softmax(0).split([len(states) for states in self._states])
            for states, share in zip(self._states, shares, strict=True):
                self._add(states, -share)
            return self._add(data, weights) + log_weights.logsumexp(0)
        model = self._draw(data)
        negative = like.new_full((len(model),), -1 / len(model))
        return self._add(torch.cat([data.to(model), model]), torch.cat([weights, negative]))

    def check_stable(self) -> None:
        if not (largest := largest_weight(self.machine)) < self._limit:
            raise FloatingPointError(
                f"training diverged: a weight reached {largest:.3g}; lower the learning rate"
            )

    def _draw(self, data: Tensor) -> Tensor:
        assert self.state is not None
        if self.method == "persistent":
            self.state = self.sampler.step(self.state, self.sweeps)
            return self.state.visible
        # Each rank's chains start at a number of their own, and so do its batches.
        stream = self.state.stream
        first = int(stream.chains[0]) // len(stream.chains) * len(data)
        start = self.sampler._at(data, replace(stream, chains=first + torch.arange(len(data))))
        end = self.sampler.step(start, self.sweeps)
        self.state = replace(self.state, stream=replace(stream, tick=end.stream.tick))
        return end.visible

    def _add(self, spins: Tensor, weights: Tensor) -> Tensor:
        """Add the gradient of sum(weights * F(spins)), and return that sum."""
        machine: Any = self.machine
        if not isinstance(machine, RBM) or machine.edges is not None:
            with torch.enable_grad():
                total = weights @ machine.free_energy(spins)
                total.backward()
            return total.detach()
        with torch.no_grad():  # a dense machine needs only two matrix products
            visible = spins.to(machine.weight)
            field = machine.hidden_field(visible)
            up = torch.sigmoid(2 * field)
            hidden = (2 * up - 1) * weights[:, None]
            parts = (visible.T @ hidden, weights @ visible, hidden.sum(0))
            for parameter, part in zip(
                (machine.weight, machine.visible_bias, machine.hidden_bias), parts, strict=True
            ):
                if parameter.grad is not None:
                    parameter.grad -= part
            traced = (field.abs() - torch.maximum(up, 1 - up).log()).sum(1)
            return weights @ (machine.offset - traced) - parts[1] @ machine.visible_bias


def largest_weight(machine: Machine) -> float:
    return float(
        torch.cat(
            [machine.offset.new_zeros(1), *(p.detach().flatten() for p in machine.parameters())]
        )
        .abs()
        .max()
    )
