"""The temperature that samples show in each site's dependence on the others."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbm.inference.pseudo_likelihood import flip_costs
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.sites.base import Sites
from torchbm.statistics.estimates import Estimate

_ENTRIES = 3 * 2**20  # of spins that are used
_LARGEST = 20.0  # times the true beta


def costs_of(parts: Sequence[Hamiltonian], spins: Tensor, beta: float) -> Tensor:
    """The flip costs [parts, rows, n_spins] of rows from all over `spins`."""
    count = min(len(spins), max(100, _ENTRIES // spins.shape[1]))
    some = spins[torch.arange(count) * len(spins) // count]
    return torch.stack(
        [torch.cat([own.float() for own in flip_costs(part, some, beta)]) for part in parts]
    )


def fitted_scales(costs: Tensor, sites: Sites) -> list[Estimate]:
    """The factors on each part that give the greatest pseudo-likelihood, with sandwich errors.

    They are 1 for true samples. Where the samples do not bound one, its error is infinite.
    """

    def scores(scales: np.ndarray) -> np.ndarray:
        with torch.enable_grad():
            total = torch.tensordot(torch.from_numpy(scales).float(), costs, 1).requires_grad_()
            slopes = torch.autograd.grad(sites.log_conditionals(total).sum(), total)[0]
        return (costs * slopes).sum(2).double().numpy()

    def hessian(scales: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.stack([at - scores(scales + 0.01 * e).sum(1) for e in np.eye(len(costs))]) / 0.01

    scales = np.ones(len(costs))
    for _ in range(12):  # Newton's method, with short steps
        rows = scores(scales)
        inverse = np.linalg.pinv(hessian(scales, rows.sum(1)))
        # Neighbouring rows go together, since they may be of one chain.
        blocks = np.add.reduceat(
            rows - rows.mean(1, keepdims=True), np.arange(50) * rows.shape[1] // 50, 1
        )
        step, errors = inverse @ rows.sum(1), np.linalg.norm(inverse @ blocks, axis=1)
        scales = (scales + step / max(1, 2 * np.abs(step).max())).clip(-_LARGEST, _LARGEST)
        if (np.abs(step) < np.maximum(0.02, errors / 2)).all() and errors.all():
            return [*map(Estimate, scales.tolist(), errors.tolist())]
    return [Estimate(own, math.inf) for own in scales.tolist()]
