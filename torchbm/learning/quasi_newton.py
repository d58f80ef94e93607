"""L-BFGS on the exact likelihood of a small machine."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbm.learning.gradient import Gradient

PRIOR_WIDTH = 2.0  # keeps the weights finite when some states never occur in the data


def flat_parameters(machine: torch.nn.Module) -> Tensor:
    trained = [p.detach().flatten() for p in machine.parameters() if p.requires_grad]
    return torch.cat(trained).to("cpu", torch.float64)


def quasi_newton(
    gradient: Gradient, spins: Tensor, prior: Tensor, updates: int, after_update: Callable[[], bool]
) -> None:
    """`prior` is the centre of a Gaussian prior on the `flat_parameters`."""
    from scipy.optimize import minimize

    places = 1 << torch.arange(spins.shape[1], device=spins.device)
    codes, counts = ((spins < 0) * places).sum(1).unique(return_counts=True)
    states = 1 - 2 * ((codes[:, None] & places) > 0).to(torch.int8)
    shares = counts.to(gradient.machine.weight) / len(spins)
    parameters = [p for p in gradient.machine.parameters() if p.requires_grad]
    pull = 1 / (PRIOR_WIDTH**2 * len(spins))

    @torch.no_grad()
    def assign(values: np.ndarray) -> None:
        parts = torch.from_numpy(values).split([parameter.numel() for parameter in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        assign(values)
        loss = float(gradient(states, shares))
        shift = values - prior.numpy()
        slopes = torch.cat([p.grad.flatten() for p in parameters if p.grad is not None])
        penalty = pull * np.square(shift).sum() / 2
        return loss + penalty, slopes.cpu().double().numpy() + pull * shift

    def report(_: np.ndarray) -> None:
        if after_update():
            raise StopIteration

    start = flat_parameters(gradient.machine).numpy()
    limits = {"maxiter": updates, "maxfun": 20 * updates, "ftol": 1e-12, "gtol": 1e-7}
    assign(
        minimize(objective, start, jac=True, method="L-BFGS-B", callback=report, options=limits).x
    )
