"""Training data: decorrelated samples of a model, and batches of rows."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.stream import Stream, random_spins
from torchbm.data.observations import Observations
from torchbm.data.samples import Samples
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.samplers import Sampler
from torchbm.samplers.core.subject import Model
from torchbm.simulation.choice import build_sampler
from torchbm.simulation.sampling import sample

_TAUS_APART = 5  # leaves a correlation of about exp(-5) between a chain's samples
_PROBES = 3
_AT_ONCE = 2**16  # rows whose order goes to the device together


@checks.host_tensors
def dataset(
    model: Model,
    beta: float | None = None,
    n_samples: int = 10_000,
    *,
    sampler: str | Sampler = "auto",
    chains: int = 64,
    seed: int = 0,
    progress: bool = True,
    **settings: Any,
) -> Samples:
    """Draw nearly independent samples of a model.

    A first run measures tau: the longest among the standard observables and the overlaps with a few
    random patterns. Then each chain gives a state every 5 tau.

    Args:
        model: A Hamiltonian or a module.
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        n_samples: Rows to return.
        sampler: A name or a sampler, as in `tb.sample`.
        chains: How many run side by side.
        seed: Fixes the random numbers.
        progress: Whether long work shows a bar.
        **settings: For the sampler: `backend`, `device`, `clamp` or `magnetization`.

    Returns:
        A torch `Dataset` whose `spins` are [n_samples, n_spins]. If the first run has not converged
        it warns, and `converged` is False.

    Examples:
        >>> tb.dataset(tb.models.square(4), 0.3, 100).spins.shape
        torch.Size([100, 16])
    """
    n_samples = checks.whole_number(n_samples, "n_samples", 1)
    built = build_sampler(model, beta, sampler, **settings)[0]
    return thinned_samples(built, n_samples, chains, seed, progress)


def thinned_samples(
    built: Sampler, n_samples: int, chains: int, seed: int, progress: bool, patient: bool = True
) -> Samples:
    """Those of `dataset`. Unless `patient`, no time is spent on thinning an unconverged run."""
    shape = built.init(1).visible.shape[1:]
    checks.within_memory(4 * n_samples * shape.numel(), "the samples", "draw fewer")
    # Where a known flip leaves the model as it is, a coin can apply it however slow the sampler.
    flip = _known_flip(built.model) if built.reverses_magnetization else None
    patterns = random_spins(Stream(0, torch.arange(_PROBES)), shape.numel(), built.device).double()
    probes = {
        f"overlap {i}": partial(_overlap, pattern, flip is not None)
        for i, pattern in enumerate(patterns)
    }
    run = sample(
        built,
        chains=chains,
        steps="auto",
        seed=seed,
        observables=probes,
        progress=progress,
        distributed=False,
    )
    taus = [value.tau for name, value in run.items() if flip is None or name != "magnetization"]
    tau = max([0.5, *filter(math.isfinite, taus)])
    thinning = math.ceil(_TAUS_APART * tau) if patient or run.converged else 1
    state, drawn = run.state, []
    for _ in range(-(-n_samples // chains)):
        state = built.step(state, thinning)
        drawn.append(state.spins.cpu())
    spins = torch.cat(drawn)[:n_samples]
    if flip is not None:
        turned = torch.rand(n_samples, generator=torch.Generator().manual_seed(seed)) < 0.5
        spins[turned] = -spins[turned][:, flip]
    samples = Samples(spins, tau, thinning, run.converged, built.model.encoding)
    samples.problems = run.problems
    return samples


def _known_flip(model: Any) -> Tensor:
    """The permutation that goes with the flip of a model that has one."""
    if isinstance(model, Hamiltonian) and any(order % 2 for order in model.groups):
        return torch.from_numpy(next(s for s in model.symmetries if s.flip).permutation)
    return torch.arange(len(model.labels))


def _overlap(pattern: Tensor, even: bool, spins: Tensor) -> Tensor:
    overlap = spins.flatten(1) @ pattern / len(pattern)
    return overlap.abs() if even else overlap


class Batches:
    """Shuffled passes over `data`, with each row as frequent as its weight says.

    A batch depends on the number of the update alone, so that training resumes exactly.
    """

    def __init__(self, data: Observations, size: int, seed: int) -> None:
        self.data, self.size, self.seed = data, size, seed
        self._passes = -(-max(_AT_ONCE, size) // len(data))
        self._order: tuple[int, Tensor] | None = None

    def __getitem__(self, update: int) -> Tensor:
        data, count = self.data, self._passes * len(self.data)
        number, place = divmod(update, count // self.size)
        if self._order is None or self._order[0] != number:
            generator = np.random.default_rng([self.seed, number])
            if data.weights is None:
                rows = np.tile(np.arange(len(data)), (self._passes, 1))
            else:
                rows = data.resampled(count, generator.random()).numpy()[None]
            order = generator.permuted(rows, axis=1).ravel()
            self._order = number, torch.from_numpy(order).to(data.spins.device)
        return data.spins.index_select(0, self._order[1].narrow(0, place * self.size, self.size))
