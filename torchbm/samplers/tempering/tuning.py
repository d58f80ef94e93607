"""Choose the temperatures for parallel tempering, in rounds (after Syed and others, 2022)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbm.base.deadlines import out_of_time
from torchbm.base.stream import Stream
from torchbm.engine.contract import Monitor
from torchbm.engine.swaps import SwapCounts
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.metropolis import Metropolis

MAX_RUNGS = 64
_GRID, _LADDERS, _FIRST_SWEEPS = 12, 8, 64
_EVEN = 0.06  # the largest distance of a swap rate from their mean
_HALF = 0.954  # the gap in beta times the energy's spread at which half of the swaps succeed
_WORK = 3e8  # modelled nanoseconds


class Tuner:
    """Runs a few ladders of `sampler` in rounds, and moves their `betas` between rounds."""

    def __init__(self, sampler: IsingSampler, betas: Sequence[float], start: Tensor | None = None):
        """`start` [ladders, units] is at every rung. By default the spins are random."""
        self.sampler = sampler
        self.betas = np.array(betas)
        self.sweeps, self.spent = _FIRST_SWEEPS, 0.0
        if start is None:
            stream, n_units = Stream(0, torch.arange(_LADDERS)), sampler.subject.n_units
            start = sampler.model.encoding.random(stream, n_units, sampler.device)
            if sampler.constraints.groups:
                start = sampler.init(_LADDERS, start="random").visible
        self._spins = start.unsqueeze(1).repeat(1, len(betas), 1)
        self._tick = 1

    def run(self) -> None:
        """One round. It sets the swap `rates`, and `energies` [sweeps, ladders, rungs]."""
        sampler, (ladders, rungs) = self.sampler, self._spins.shape[:2]
        engine = sampler.subject.engine_at(self.betas.tolist(), swaps=True)
        stream = Stream(0, torch.arange(ladders * rungs), self._tick)
        swap_counts = SwapCounts.empty(ladders, rungs, sampler.device)
        monitor = Monitor(sampler.energy_function, swap_counts=swap_counts, all_rungs=True)
        spins, trace = engine.run(self._spins.flatten(0, 1), stream, self.sweeps, monitor)
        self._spins = spins.view_as(self._spins)
        self._tick += self.sweeps * len(engine.moves)
        self.energies = trace.energy[self.sweeps // 2 :].view(-1, ladders, rungs).cpu().numpy()
        self.round_trips = swap_counts.round_trips.cpu().numpy()
        self.spent += self.sweeps * sampler.duration(ladders * rungs)
        exponent = np.diff(self.betas) * np.diff(self.energies, axis=2)
        self.rates = np.exp(np.minimum(exponent, 0)).mean((0, 1))

    @property
    def is_even(self) -> bool:
        return bool(np.abs(self.rates - self.rates.mean()).max() < _EVEN)

    def place(self, most_rungs: int) -> None:
        """Move the rungs so that half of the swaps should succeed between any two."""
        # Were the energy normal, a pair's rate would be erfc of half its distance, and those add.
        rates = torch.from_numpy(self.rates).clamp(1e-9, 1 - 1e-3)
        from_rates = (2 * torch.special.erfinv(1 - rates)).numpy()
        spread = self.energies.std(axis=0).mean(axis=0)
        from_spread = -np.diff(self.betas) * (spread[1:] + spread[:-1]) / 2
        distances = np.where(self.rates > 0.02, from_rates, np.maximum(from_rates / 2, from_spread))
        length = np.concatenate([[0], np.cumsum(distances)])
        gaps = min(max(1, round(length[-1] / _HALF)), most_rungs - 1)
        reach = min(length[-1], 2.5 * gaps) if self.betas[-1] else length[-1]
        marks = np.interp(np.linspace(0, reach, gaps + 1)[1:], length, self.betas)
        # Rounded, so that another processor's last bits do not make a stored run look foreign.
        betas = np.array([self.betas[0], *(float(f"{rung:.6g}") for rung in marks)])
        nearest = np.abs(betas[:, None] - self.betas).argmin(axis=1)
        self.betas, self._spins = betas, self._spins[:, torch.from_numpy(nearest)].contiguous()

    def tune(self, most_rungs: int, work: float) -> None:
        """Rounds of growing length, until the rates are even or the `work` is done."""
        for count in range(12):
            self.run()
            if (
                count
                and self.is_even
                and (self.rates.mean() > 0.35 or len(self.betas) == most_rungs)
            ):
                return
            self.place(most_rungs)
            if 2.5 * self.spent > work or out_of_time():
                return
            self.sweeps = math.ceil(1.5 * self.sweeps)


def first_ladder(sampler: IsingSampler, hottest: float, rungs: int) -> list[float]:
    """Geometric betas, down to `hottest` over the typical field or over the highest barrier."""
    energy, beta = sampler.energy_function, sampler.beta
    barrier = max(sampler.typical_field, sampler.model.encoding.flips * energy.largest_coupling / 2)
    end = min(beta / 2, hottest / (barrier or 1))
    return np.geomspace(beta, end, max(rungs, min(40, round(math.log(beta / end))))).tolist()


def choose_ladder(sampler: IsingSampler) -> list[float]:
    """Falling betas from the sampler's to where spins flip freely, with swap rates near a half."""
    beta, field = sampler.beta, sampler.energy_function.typical_field
    if beta == 0 or field == 0:
        return [beta]
    if (model := sampler.subject.stand_in(_LADDERS)) is not sampler.model:
        sampler = Metropolis(model, beta, **sampler.setting)
    tuner = Tuner(sampler, first_ladder(sampler, 0.5, _GRID))
    tuner.tune(MAX_RUNGS, _WORK)
    return tuner.betas.tolist()
