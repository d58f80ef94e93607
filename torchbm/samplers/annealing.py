"""Annealed importance sampling (Neal, 2001) from infinite temperature."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchbm.kernels.engine import Watch
from torchbm.kernels.stream import Stream, random_spins
from torchbm.samplers.ising import IsingSampler


def annealing_log_weights(sampler: IsingSampler, steps: int, stream: Stream) -> Tensor:
    """Log weights [chains], whose exponentials average to Z(beta) / Z(0)."""
    meter, device = sampler._meter, sampler.device
    moves, weigh = sampler._recipe(replace(sampler._target, any_couplings=True))
    engine = sampler._engine_type(moves, sampler.n_spins, device)
    # Steps are even while spins are nearly free, and geometric once they begin to freeze.
    scale = min(sampler.beta, 1 / meter.typical_field)
    betas = scale * np.sinh(np.linspace(0, np.arcsinh(sampler.beta / scale), steps + 1))
    betas[-1] = sampler.beta
    spins, stream = random_spins(stream, sampler.n_spins, device), stream.advanced(1)
    log_weights = torch.zeros(len(spins), dtype=torch.float64, device=device)
    for beta, gap in zip(betas.tolist(), np.diff(betas).tolist(), strict=False):
        engine.load(weigh(beta * meter.couplings[:, None]))
        spins, trace = engine.run(spins, stream, 1, Watch(meter))
        log_weights -= gap * trace.energy[0]
        stream = stream.advanced(len(moves))
    return log_weights.cpu()
