"""Annealed importance sampling (Neal, 2001) from independent spins."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchbm import checks
from torchbm.kernels.dense import Matrices
from torchbm.kernels.engine import Engine, Watch
from torchbm.kernels.stream import Stream, random_spins
from torchbm.mapping.identities import log_2cosh
from torchbm.samplers.ising import IsingSampler

_NEGLIGIBLE = 40.0  # an exponent past which nothing is added to 1, and exp only gets slow


def schedule(beta: float, typical_field: float, steps: int) -> np.ndarray:
    """Steps are even while spins are nearly free, and geometric once they begin to freeze."""
    scale = beta / max(1, beta * typical_field)
    betas = scale * np.sinh(np.linspace(0, np.arcsinh(beta / scale), steps + 1))
    betas[-1] = beta
    return betas


def annealing_log_weights(sampler: IsingSampler, steps: int, stream: Stream) -> Tensor:
    """Log weights [chains], whose exponentials average to Z(beta) / Z(0).

    The sampler's tables must be linear in beta, so its moves may add no units.
    """
    meter, device = sampler.meter, sampler.device
    engine = sampler.loaded_engine([sampler.beta])
    betas = schedule(sampler.beta, meter.typical_field, steps)
    spins = random_spins(stream, sampler.n_spins, device)
    stream = stream.advanced(1)
    log_weights = torch.zeros(len(spins), dtype=torch.float64, device=device)
    per_call = min(sampler.sweeps_per_call(len(spins)), max(1, 2**20 // len(spins)))
    for first in range(0, steps, per_call):
        own = betas[first : first + per_call + 1]
        spins, trace = engine.run(
            spins, stream, len(own) - 1, Watch(meter), own[:-1] / sampler.beta
        )
        log_weights -= torch.from_numpy(np.diff(own)).to(device) @ trace.energy
        stream = stream.advanced((len(own) - 1) * len(engine.moves))
    return log_weights.cpu()


class LayerAnnealer:
    """Anneals a dense machine with its hidden layer summed out.

    At beta = 0 the other layers are independent spins, the first in the fields `base`. As beta
    goes to 1 those fade, and the weights and biases grow. The hidden biases may be [chains, units].
    """

    def __init__(self, matrices: Matrices, engine: Engine, base: Tensor | None = None) -> None:
        self.matrices, self.engine = matrices, engine
        self.kept = range(0, len(matrices.biases), 2)
        self.bases = [bias.new_zeros(bias.shape[-1]) for bias in matrices.biases]
        if base is not None:
            self.bases[0].copy_(base)
        self.log_start = float(log_2cosh(torch.cat(self.bases).double()).sum())  # its log Z

    def start(self, stream: Stream) -> list[Tensor]:
        """Exact samples [chains, units] of each layer at beta = 0. It takes a tick for each."""
        units = [base.repeat(len(stream.chains), 1) for base in self.bases]
        for tick, layer in enumerate(units):
            self.engine.draw_spins(layer.clone(), stream.advanced(tick), layer)
        return units

    @torch.no_grad()
    @checks.full_precision()
    def log_weights(self, units: list[Tensor], betas: Sequence[float], stream: Stream) -> Tensor:
        """Move `units` through `betas`. The weights [chains] average to Z(last) / Z(first)."""
        matrices, draw = self.matrices, self.engine.draw_spins
        fields = [torch.empty_like(layer) for layer in units]
        size, spare = torch.empty_like(units[1]), torch.empty_like(units[1])
        gains = [matrices.biases[layer] - self.bases[layer] for layer in self.kept]
        total = units[0].new_zeros(len(units[0]), dtype=torch.float64)
        for step, (old, new) in enumerate(pairwise(betas)):
            now = stream.advanced(step * len(units))
            field = matrices.field(1, units, fields[1])
            # log 2cosh x = |x| + log(1 + exp(-2 |x|)), at both betas.
            linear = torch.abs(field, out=size).sum(1)
            for layer, gain in zip(self.kept, gains, strict=True):
                linear += units[layer] @ gain
            torch.mul(size, -2 * old, out=spare).clamp_(min=-_NEGLIGIBLE).exp_().add_(1)
            size.mul_(-2 * new).clamp_(min=-_NEGLIGIBLE).exp_().add_(1)
            total += (new - old) * linear + size.div_(spare).log_().sum(1)
            draw(field.mul_(new), now, units[1])
            for tick, layer in enumerate(self.kept, 1):
                field = matrices.field(layer, units, fields[layer])
                torch.add((1 - new) * self.bases[layer], field, alpha=new, out=field)
                draw(field, now.advanced(tick), units[layer])
        return total.cpu()
