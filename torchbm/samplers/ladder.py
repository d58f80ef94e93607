"""Choose the temperatures for parallel tempering."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from torchbm.kernels.engine import Meter

MAX_RUNGS = 64
_GRID = 12


def choose_ladder(
    meter: Meter, beta: float, energies: Callable[[Sequence[float]], Tensor]
) -> list[float]:
    """Falling betas from `beta` to where spins flip freely, with swap rates near one half.

    `energies(betas)` gives a short pilot run [sweeps, betas, chains]. Neighbours swap at that
    rate when their gap in beta is about one over the spread of the energy.
    """
    field = meter.typical_field
    if beta == 0 or field == 0:
        return [beta]
    grid = np.geomspace(beta, min(beta / 2, 0.5 / field), _GRID)
    spread = energies(grid.tolist()).var(dim=0).mean(dim=1).sqrt().cpu().numpy()
    # A frozen pilot shows no spread, yet the rungs there must not thin out altogether.
    density = np.maximum(spread, 1 / grid)
    length = np.concatenate([[0], np.cumsum(-np.diff(grid) * (density[1:] + density[:-1]) / 2)])
    gaps = min(int(np.ceil(length[-1])), MAX_RUNGS - 1)
    marks = np.linspace(0, min(length[-1], 1.5 * gaps), gaps + 1)
    # Rounded, so that another processor's last bits do not make a stored run look foreign.
    return [beta, *(float(f"{rung:.6g}") for rung in np.interp(marks[1:], length, grid))]
