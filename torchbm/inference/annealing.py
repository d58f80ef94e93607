"""Annealed importance sampling (Neal, 2001) from independent spins."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.progress import shown
from torchbm.base.stream import Stream
from torchbm.engine.contract import Engine, Monitor
from torchbm.engine.dense import Matrices
from torchbm.samplers.core.ising import IsingSampler
from torchbm.sites.base import Sites
from torchbm.sites.spins import Spins

_SPINS = Spins()
_NEGLIGIBLE = 40.0  # an exponent past which nothing is added to 1, and exp only gets slow


def schedule(beta: float, typical_field: float, steps: int) -> np.ndarray:
    """Betas [steps + 1] from 0: even while spins are nearly free, and then geometric."""
    scale = beta / max(1, beta * typical_field)
    betas = scale * np.sinh(np.linspace(0, np.arcsinh(beta / scale), steps + 1))
    betas[-1] = beta
    return betas


def annealing_log_weights(
    sampler: IsingSampler, steps: int, stream: Stream
) -> tuple[Tensor, Tensor]:
    """The last spins, and log weights [chains] whose exponentials average to Z(beta) / Z(0).

    The sampler's tables must be linear in beta, so its moves may add no units.
    """
    energy_function, device = sampler.energy_function, sampler.device
    engine = sampler.subject.engine_at([sampler.beta])
    betas = schedule(sampler.beta, sampler.typical_field, steps)
    spins = sampler.model.encoding.random(stream, sampler.n_spins, device)
    sampler.constraints.apply_clamp(spins, stream.chains)
    stream = stream.advanced(1)
    log_weights = torch.zeros(len(spins), dtype=torch.float64, device=device)
    per_call = min(sampler.sweeps_per_call(len(spins)), max(1, 2**20 // len(spins)))
    for first in shown(range(0, steps, per_call), "annealing"):
        own = betas[first : first + per_call + 1]
        spins, trace = engine.run(
            spins, stream, len(own) - 1, Monitor(energy_function), own[:-1] / sampler.beta
        )
        log_weights -= torch.from_numpy(np.diff(own)).to(device) @ trace.energy
        stream = stream.advanced((len(own) - 1) * len(engine.moves))
    return spins.cpu(), log_weights.cpu()


class Mixture(NamedTuple):
    """Independent spins in one of several `fields` [components, n_spins], with these `shares`."""

    fields: Tensor
    shares: Tensor  # [components]


class LayerAnnealer:
    """Anneals a dense machine with its hidden layer summed out.

    At beta = 0 the other layers are independent spins, and the first may be a `mixture` of such.
    As beta goes to 1 its components fade, and the weights and biases grow. So each of a machine's
    modes is reached from a component near it.
    """

    def __init__(
        self,
        matrices: Matrices,
        engine: Engine,
        mixture: Mixture | None = None,
        sites: Sites = _SPINS,
    ) -> None:
        self.matrices, self.engine, self._sites = matrices, engine, sites
        self.kept = range(0, len(matrices.biases), 2)
        like, self._sizes = matrices.biases[0], [bias.shape[-1] for bias in matrices.biases]
        mixture = mixture or Mixture(like.new_zeros(1, self._sizes[0]), like.new_ones(1))
        self._fields, self._shares = (part.to(like) for part in mixture)
        self._offsets = -sites.log_partition(self._fields)  # to normalise each
        self.log_start = math.log(2) * sum(self._sizes[1:])  # log Z at beta = 0

    def components(self, chains: int) -> Tensor:
        """The component [chains] that each chain starts in: in proportion, not by chance."""
        points = (torch.arange(chains, device=self._shares.device) + 0.5) / chains
        return torch.searchsorted(self._shares.cumsum(0), points.to(self._shares))

    def start(self, stream: Stream) -> list[Tensor]:
        """Samples [chains, units] of each layer at beta = 0. It takes a tick for each."""
        chains = len(stream.chains)
        units = [self._fields.new_zeros(chains, size) for size in self._sizes]
        units[0] = self._fields[self.components(chains)]
        for tick, layer in enumerate(units):
            self._draw(tick, layer.clone(), stream.advanced(tick), units)
        return units

    @torch.no_grad()
    @checks.full_precision()
    def log_weights(self, units: list[Tensor], betas: Sequence[float], stream: Stream) -> Tensor:
        """Move `units` through `betas`. The weights [chains] average to Z(last) / Z(first)."""
        matrices, log_shares = self.matrices, self._shares.log()
        fields = [torch.empty_like(layer) for layer in units]
        size, spare = torch.empty_like(units[1]), torch.empty_like(units[1])
        total = units[0].new_zeros(len(units[0]), dtype=torch.float64)
        for step, (old, new) in enumerate(shown(pairwise(betas), "annealing", len(betas) - 1)):
            now = stream.advanced(step * (len(units) + 1))
            field = matrices.field(1, units, fields[1])
            # log 2cosh x = |x| + log(1 + exp(-2 |x|)), at both betas.
            linear = torch.abs(field, out=size).sum(1)
            for layer in self.kept:
                linear += units[layer] @ matrices.biases[layer]
            torch.mul(size, -2 * old, out=spare).clamp_(min=-_NEGLIGIBLE).exp_().add_(1)
            size.mul_(-2 * new).clamp_(min=-_NEGLIGIBLE).exp_().add_(1)
            total += (new - old) * linear + size.div_(spare).log_().sum(1)
            logs = torch.addmm(self._offsets, units[0], self._fields.T)
            before, after = (torch.add(log_shares, logs, alpha=1 - beta) for beta in (old, new))
            total += after.logsumexp(1) - before.logsumexp(1)
            self._draw(1, field.mul_(new), now, units)
            for tick, layer in enumerate(self.kept, 1):
                field = matrices.field(layer, units, fields[layer]).mul_(new)
                if layer == 0:
                    field.add_(self._drawn_fields(after, now.advanced(len(units))), alpha=1 - new)
                self._draw(layer, field, now.advanced(tick), units)
        return total.cpu()

    def _draw(self, layer: int, fields: Tensor, stream: Stream, units: list[Tensor]) -> None:
        self.engine.draw_sites(fields, stream, units[layer], None if layer else self._sites)

    def _drawn_fields(self, log_weights: Tensor, stream: Stream) -> Tensor:
        """Those of a component for each chain, drawn with `log_weights` [chains, components]."""
        if len(self._fields) == 1:
            return self._fields
        below = log_weights.softmax(1).cumsum(1) < self.engine.uniform(stream, 1).T
        return self._fields.index_select(0, below[:, :-1].sum(1))
