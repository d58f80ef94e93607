"""`tb.fit`: train a machine in one line."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchbm import checks
from torchbm.learning.data import training_spins
from torchbm.learning.gradient import Gradient
from torchbm.nn import Machine

_PRIOR_WIDTH = 2.0  # keeps the weights finite when some states never occur in the data


def fit(
    machine: Machine,
    data: Any,
    *,
    method: str = "auto",
    sampler: Any = "gibbs",
    updates: int | None = None,
    batch_size: int = 256,
    learning_rate: float | None = None,
    sweeps: int = 2,
    units: str = "spin",
    seed: int = 0,
    callback: Callable[[int], Any] | None = None,
    progress: bool = True,
) -> Machine:
    """Train in place on `data` [samples, n_visible], and return the machine.

    `method` is "exact", "persistent" or "contrastive"; "auto" is exact for small machines. The
    exact gradient drives 300 L-BFGS `updates` on all the data, unless a `learning_rate` is
    given. Otherwise Adam makes 3000, at a rate that falls to zero from `learning_rate` (0.02).
    `callback(update)` runs after each, and stops the training by returning True.
    """
    batch_size = checks.whole_number(batch_size, "batch_size", 1)
    gradient = Gradient(machine, method, sampler, sweeps, batch_size, seed)
    spins = training_spins(data, machine.n_visible, units).to(machine.weight.device)
    whole = gradient.method == "exact" and learning_rate is None
    updates = checks.whole_number(
        (300 if whole else 3000) if updates is None else updates, "updates", 1
    )
    before = {name: tensor.clone() for name, tensor in machine.state_dict().items()}
    with tqdm(total=updates, unit="update", delay=2, leave=False, disable=not progress) as bar:
        done = 0

        def after_update() -> bool:
            nonlocal done
            done += 1
            bar.update()
            gradient.check_stable()
            return callback is not None and callback(done) is True

        try:
            if whole:
                _quasi_newton(gradient, spins, updates, after_update)
            else:
                _adam(
                    gradient,
                    spins,
                    updates,
                    batch_size,
                    checked_rate(learning_rate),
                    seed,
                    after_update,
                )
        except FloatingPointError as error:
            machine.load_state_dict(before)
            raise FloatingPointError(f"{error}. The machine is back as it was.") from None
        finally:
            machine.zero_grad()
    return machine


def adam_for(machine: Machine, rate: float) -> torch.optim.Adam:
    """Without momentum: the chains already lag behind the weights, and more lag oscillates."""
    return torch.optim.Adam(machine.parameters(), rate, betas=(0.0, 0.999), fused=True)


def checked_rate(learning_rate: float | None) -> float:
    rate = checks.finite_number(0.02 if learning_rate is None else learning_rate, "learning_rate")
    if rate <= 0:
        raise ValueError(f"learning_rate must be above zero, not {rate}")
    return rate


def _adam(
    gradient: Gradient,
    spins: Tensor,
    updates: int,
    batch_size: int,
    rate: float,
    seed: int,
    after_update: Callable[[], bool],
) -> None:
    optimizer = adam_for(gradient.machine, rate)
    generator = torch.Generator().manual_seed(checks.random_seed(seed))
    for update in range(updates):
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * update / updates)) / 2
        gradient(spins[torch.randint(len(spins), (batch_size,), generator=generator)])
        optimizer.step()
        if after_update():
            return


def _quasi_newton(
    gradient: Gradient, spins: Tensor, updates: int, after_update: Callable[[], bool]
) -> None:
    from scipy.optimize import minimize

    places = 1 << torch.arange(spins.shape[1], device=spins.device)
    codes, counts = ((spins < 0) * places).sum(1).unique(return_counts=True)
    states = 1 - 2 * ((codes[:, None] & places) > 0).to(torch.int8)
    shares = counts.to(gradient.machine.weight) / len(spins)
    parameters = [
        parameter for parameter in gradient.machine.parameters() if parameter.requires_grad
    ]
    start = (
        torch.cat([parameter.detach().flatten() for parameter in parameters]).cpu().double().numpy()
    )
    pull = 1 / (_PRIOR_WIDTH**2 * len(spins))

    @torch.no_grad()
    def assign(values: np.ndarray) -> None:
        parts = torch.from_numpy(values).split([parameter.numel() for parameter in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        assign(values)
        loss, shift = float(gradient(states, shares)), values - start
        slopes = torch.cat([p.grad.flatten() for p in parameters if p.grad is not None])
        return loss + pull * np.square(shift).sum() / 2, slopes.cpu().numpy() + pull * shift

    def report(_: np.ndarray) -> None:
        if after_update():
            raise StopIteration

    limits = {"maxiter": updates, "maxfun": 20 * updates, "ftol": 1e-12, "gtol": 1e-7}
    assign(
        minimize(objective, start, jac=True, method="L-BFGS-B", callback=report, options=limits).x
    )
