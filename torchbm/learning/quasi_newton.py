"""L-BFGS on all of a machine's parameters, for gradients that have no noise."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.learning.discovery.newton import PRIOR_WIDTH
from torchbm.learning.gradient import Gradient
from torchbm.learning.penalty import Penalty
from torchbm.nn import RBM, Machine

_LEAST_VARIANCE = 0.2  # along which the data is whitened
_MEMORY = 10  # steps
_KEPT = ("prior", "steps", "turns")


def is_plain_rbm(machine: Machine) -> bool:
    """Whether it is a dense RBM with nothing frozen."""
    dense = isinstance(machine, RBM) and machine.edges is None
    return dense and all(p.requires_grad for p in machine.parameters())


class Coordinates:
    """A linear map from an optimiser's variables to changes of the `parameters`.

    A plain RBM is written in its units' deviations from their means on `data`. If `whitened`,
    those of the visible spins are also made independent. Both save most of the iterations.
    """

    @torch.no_grad()
    def __init__(self, machine: Machine, data: Observations, whitened: bool) -> None:
        self._machine, self._plain = machine, is_plain_rbm(machine)
        self._parameters = [p for p in machine.parameters() if p.requires_grad]
        if not self._plain:
            return
        assert self._parameters[0] is machine.weight and self._parameters[1] is machine.visible_bias
        self._rows = data.spins[data.resampled(1024)].to(machine.weight)
        self._visible, self._shape = data.means, machine.weight.shape
        self._axes, self._gains = data.means.new_zeros(data.n_spins, 0), data.means.new_zeros(0)
        self.recentre()
        if whitened:
            centred = self._rows.to(data.means) - data.means
            _, sizes, axes = torch.linalg.svd(centred, full_matrices=False)
            self._axes = axes.T
            self._gains = (1 + sizes**2 / (len(centred) * _LEAST_VARIANCE)).rsqrt() - 1

    @torch.no_grad()
    def recentre(self) -> None:
        """Follow the hidden units' means."""
        if self._plain:
            fields = self._machine.hidden_field(self._rows[::8])
            self._hidden = fields.tanh().mean(0).to(self._visible)

    def parameters(self) -> Tensor:
        """Those that are trained, flat, in float64 on the CPU."""
        return torch.cat([p.detach().flatten() for p in self._parameters]).to("cpu", torch.float64)

    def slopes(self) -> Tensor:
        """Their gradient, in the same form."""
        grads = [p.grad.flatten() for p in self._parameters if p.grad is not None]
        return torch.cat(grads).to("cpu", torch.float64)

    @torch.no_grad()
    def assign(self, values: Tensor) -> None:
        parts = values.split([parameter.numel() for parameter in self._parameters])
        for parameter, part in zip(self._parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))

    def change(self, variables: Tensor) -> Tensor:
        """Of the parameters."""
        if not self._plain:
            return variables
        weight, visible, hidden = self._split(variables)
        weight, visible = self._whiten(weight), self._whiten(visible[:, None])[:, 0]
        biases = visible - weight @ self._hidden, hidden - self._visible @ weight
        return torch.cat([weight.flatten(), *biases])

    def pulled_back(self, slopes: Tensor) -> Tensor:
        """The gradient in the variables, from that in the parameters."""
        if not self._plain:
            return slopes
        weight, visible, hidden = self._split(slopes)
        weight = weight - torch.outer(visible, self._hidden) - torch.outer(self._visible, hidden)
        return torch.cat(
            [self._whiten(weight).flatten(), self._whiten(visible[:, None])[:, 0], hidden]
        )

    def _split(self, flat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weight, visible, hidden = flat.split([self._shape.numel(), *self._shape])
        return weight.view(self._shape), visible, hidden

    def _whiten(self, columns: Tensor) -> Tensor:
        return columns + self._axes @ (self._gains[:, None] * (self._axes.T @ columns))


class QuasiNewton:
    """Maximises the exact likelihood by L-BFGS (Nocedal, 1980), a step at a time.

    SciPy's own runs a loop of its own and keeps its memory to itself, so it could neither go under
    Lightning nor resume. A wide Gaussian prior about the first weights keeps all parameters finite.
    """

    def __init__(self, gradient: Gradient, data: Observations) -> None:
        self._gradient, distinct = gradient, data.distinct()
        self._states = distinct.spins.to(gradient.machine.weight)
        self._shares = (distinct.counts / data.n_samples).to(self._states)
        self._coordinates = Coordinates(gradient.machine, data, whitened=True)
        self._pull = 1 / (PRIOR_WIDTH**2 * data.n_samples)
        self._prior = self._coordinates.parameters()
        # The last changes [memory, parameters] of the parameters, and of their gradient.
        self._steps = self._turns = self._prior.new_zeros(0, len(self._prior))
        self._known: tuple[Tensor, float, float, Tensor] | None = None  # place, strength, results
        self.has_converged = False

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, f"_{name}") for name in _KEPT}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        for name in tensors.keys() & _KEPT:
            setattr(self, f"_{name}", tensors[name].cpu())

    @checks.full_precision()
    @checks.host_tensors
    def step(self, penalty: Penalty, strength: float) -> Tensor:
        """One line search. Gives the negative log-likelihood before it."""
        from scipy.optimize import line_search

        def at(place: Any) -> tuple[float, np.ndarray]:
            value, slopes = self._evaluate(torch.as_tensor(place), penalty, strength)
            return value, slopes.numpy()

        start, known = self._coordinates.parameters(), self._known
        value, slopes = self._evaluate(start, penalty, strength)
        loss = self._loss
        if self.has_converged and known is self._known:
            return loss
        self._coordinates.recentre()
        direction = self._direction(slopes)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            functions = (lambda x: at(x)[0]), (lambda x: at(x)[1])
            found = line_search(*functions, start.numpy(), direction.numpy(), slopes.numpy(), value)
        end = start + (found[0] or 0.0) * direction
        lower, new_slopes = self._evaluate(end, penalty, strength)
        step, turn = end - start, new_slopes - slopes
        if value - lower > 1e-12 * max(1, abs(value)) and step @ turn > 0:
            self._steps = torch.cat([self._steps, step[None]])[-_MEMORY:]
            self._turns = torch.cat([self._turns, turn[None]])[-_MEMORY:]
            self.has_converged = False
        else:  # it is over if even a step along the gradient gains nothing
            self.has_converged = not len(self._steps)
            self._steps = self._turns = self._steps[:0]
        return loss

    def _direction(self, slopes: Tensor) -> Tensor:
        """By the two-loop recursion, with the coordinates' metric for the first Hessian."""
        coordinates, direction, sizes = self._coordinates, -slopes, []
        pairs = list(zip(self._steps, self._turns, (self._steps * self._turns).sum(1), strict=True))
        for step, turn, overlap in reversed(pairs):
            sizes.append(float(step @ direction / overlap))
            direction = direction.sub(turn, alpha=sizes[-1])
        variables = coordinates.pulled_back(direction)
        if pairs:
            variables = (
                variables * pairs[-1][2] / coordinates.pulled_back(pairs[-1][1]).square().sum()
            )
        else:
            variables = variables / variables.norm().clamp(min=1.0)
        direction = coordinates.change(variables)
        for (step, turn, overlap), size in zip(pairs, reversed(sizes), strict=True):
            direction = direction.add(step, alpha=size - float(turn @ direction / overlap))
        return direction

    def _evaluate(self, place: Tensor, penalty: Penalty, strength: float) -> tuple[float, Tensor]:
        """The objective and its gradient, with the machine left at `place`."""
        known, coordinates = self._known, self._coordinates
        if known is None or known[1] != strength or not torch.equal(known[0], place):
            coordinates.assign(place)
            self._loss = self._gradient(self._states, self._shares)
            value = float(self._loss + penalty.add_smooth_slopes(strength))
            shift = coordinates.parameters() - self._prior
            value += self._pull * float(shift @ shift) / 2
            known = self._known = place, strength, value, coordinates.slopes() + self._pull * shift
        return known[2:]
