"""L-BFGS on all of a machine's parameters, for gradients that have no noise."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbm.data.observations import Observations
from torchbm.learning.discovery.newton import PRIOR_WIDTH
from torchbm.learning.gradient import Gradient
from torchbm.nn import RBM, Machine

_LEAST_VARIANCE = 0.2  # along which the data is whitened


def flat_parameters(machine: torch.nn.Module) -> Tensor:
    trained = [p.detach().flatten() for p in machine.parameters() if p.requires_grad]
    return torch.cat(trained).to("cpu", torch.float64)


def is_plain_rbm(machine: Machine) -> bool:
    """Whether it is a dense RBM with nothing frozen."""
    dense = isinstance(machine, RBM) and machine.edges is None
    return dense and all(p.requires_grad for p in machine.parameters())


class Coordinates:
    """A linear map from L-BFGS's variables to changes of the `flat_parameters`.

    A plain RBM is written in its units' deviations from their means on `data`. If `whitened`,
    those of the visible spins are also made independent. Both save most of the iterations.
    """

    @torch.no_grad()
    def __init__(self, machine: Machine, data: Observations, whitened: bool) -> None:
        self._parameters = [p for p in machine.parameters() if p.requires_grad]
        self.start, self._plain = flat_parameters(machine), is_plain_rbm(machine)
        if not self._plain:
            return
        assert self._parameters[0] is machine.weight and self._parameters[1] is machine.visible_bias
        rows = data.spins[data.resampled(1024)]
        self._visible, self._shape = data.means, machine.weight.shape
        self._hidden = machine.hidden_field(rows.to(machine.weight)).tanh().mean(0).to(self.start)
        self._axes, self._gains = self.start.new_zeros(data.n_spins, 0), self.start.new_zeros(0)
        if whitened:
            _, sizes, axes = torch.linalg.svd(rows.to(self.start) - data.means, full_matrices=False)
            self._axes = axes.T
            self._gains = (1 + sizes**2 / (len(rows) * _LEAST_VARIANCE)).rsqrt() - 1

    @torch.no_grad()
    def assign(self, variables: np.ndarray) -> Tensor:
        """Set the machine's parameters, and give them flat."""
        change = torch.from_numpy(variables)
        if self._plain:
            weight, visible, hidden = self._split(change)
            weight, visible = self._whiten(weight), self._whiten(visible[:, None])[:, 0]
            parts = (
                weight.flatten(),
                visible - weight @ self._hidden,
                hidden - self._visible @ weight,
            )
            change = torch.cat(parts)
        values = self.start + change
        parts = values.split([parameter.numel() for parameter in self._parameters])
        for parameter, part in zip(self._parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))
        return values

    def gradient(self, more: Tensor | float = 0.0) -> np.ndarray:
        """The gradient in L-BFGS's variables, from the parameters' `.grad` and `more` [flat]."""
        grads = [p.grad.flatten() for p in self._parameters if p.grad is not None]
        slopes = torch.cat(grads).to(self.start) + more
        if self._plain:
            weight, visible, hidden = self._split(slopes)
            weight = (
                weight - torch.outer(visible, self._hidden) - torch.outer(self._visible, hidden)
            )
            parts = self._whiten(weight).flatten(), self._whiten(visible[:, None])[:, 0], hidden
            slopes = torch.cat(parts)
        return slopes.numpy()

    def _split(self, flat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weight, visible, hidden = flat.split([self._shape.numel(), *self._shape])
        return weight.view(self._shape), visible, hidden

    def _whiten(self, columns: Tensor) -> Tensor:
        return columns + self._axes @ (self._gains[:, None] * (self._axes.T @ columns))


def l_bfgs(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    size: int,
    updates: int,
    after_update: Callable[[], bool],
) -> np.ndarray:
    """The lowest point found from zero, in so many `updates` or until `after_update` says True."""
    from scipy.optimize import minimize

    def report(_: np.ndarray) -> None:
        if after_update():
            raise StopIteration

    limits = {"maxiter": updates, "maxfun": 20 * updates, "ftol": 1e-12, "gtol": 1e-7}
    options = {"jac": True, "method": "L-BFGS-B", "callback": report, "options": limits}
    return minimize(objective, np.zeros(size), **options).x


def quasi_newton(
    gradient: Gradient,
    data: Observations,
    prior: Tensor,
    updates: int,
    after_update: Callable[[], bool],
) -> None:
    """Maximise the exact likelihood. `prior` is the centre of a Gaussian prior, flat."""
    machine, distinct = gradient.machine, data.distinct()
    states, shares = distinct.spins.to(machine.weight), distinct.counts / data.n_samples
    coordinates = Coordinates(machine, data, whitened=True)
    pull = 1 / (PRIOR_WIDTH**2 * data.n_samples)

    def objective(variables: np.ndarray) -> tuple[float, np.ndarray]:
        shift = coordinates.assign(variables) - prior
        loss = float(gradient(states, shares.to(states)))
        return loss + pull * float(shift @ shift) / 2, coordinates.gradient(pull * shift)

    coordinates.assign(l_bfgs(objective, len(prior), updates, after_update))
