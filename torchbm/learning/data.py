"""Decorrelated samples as a dataset, and checks on the data that users bring."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset

from torchbm import checks
from torchbm.hamiltonian import Hamiltonian
from torchbm.kernels.stream import Stream, random_spins
from torchbm.nn.rbm import UNITS
from torchbm.simulation.choice import build_sampler
from torchbm.simulation.sampling import sample

_TAUS_APART = 5  # leaves a correlation of about exp(-5) between a chain's samples
_PROBES = 3


class Samples(Dataset):
    """Rows of `spins` [samples, n_spins], drawn `thinning` sweeps apart, where tau was `tau`."""

    def __init__(
        self, spins: Tensor, tau: float = math.nan, thinning: int = 1, converged: bool = False
    ) -> None:
        self.spins, self.tau, self.thinning, self.converged = spins, tau, thinning, converged

    def __len__(self) -> int:
        return len(self.spins)

    def __getitem__(self, index: Any) -> Tensor:
        return self.spins[index]

    def __repr__(self) -> str:
        return (
            f"Samples(shape={list(self.spins.shape)}, tau={self.tau:.3g}, "
            f"thinning={self.thinning}, converged={self.converged})"
        )


def dataset(
    model: Any,
    beta: float | None = None,
    n_samples: int = 10_000,
    *,
    sampler: Any = "auto",
    chains: int = 64,
    seed: int = 0,
    progress: bool = True,
    **settings: Any,
) -> Samples:
    """Measure tau in a first run, then keep a state of each chain every 5 tau.

    Tau is the longest among the standard observables and the overlaps with a few random
    patterns. If that run has not converged it warns, and `converged` is False.
    """
    n_samples = checks.whole_number(n_samples, "n_samples", 1)
    built = build_sampler(model, beta, sampler, **settings)[0]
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
    thinning, state, drawn = math.ceil(_TAUS_APART * tau), run.state, []
    for _ in range(-(-n_samples // chains)):
        state = built.step(state, thinning)
        drawn.append(state.spins.cpu())
    spins = torch.cat(drawn)[:n_samples]
    if flip is not None:
        turned = torch.rand(n_samples, generator=torch.Generator().manual_seed(seed)) < 0.5
        spins[turned] = -spins[turned][:, flip]
    return Samples(spins, tau, thinning, run.converged)


def _known_flip(model: Any) -> Tensor:
    """The permutation that goes with the flip of a model that has one."""
    if isinstance(model, Hamiltonian) and any(order % 2 for order in model.groups):
        return torch.from_numpy(next(s for s in model.symmetries if s.flip).permutation)
    return torch.arange(len(model.labels))


def _overlap(pattern: Tensor, even: bool, spins: Tensor) -> Tensor:
    overlap = spins.flatten(1) @ pattern / len(pattern)
    return overlap.abs() if even else overlap


def training_spins(data: Any, n_visible: int, units: str) -> Tensor:
    """Any of the ways to give data, as checked int8 spins [samples, n_visible]."""
    checks.one_of(units, "units", UNITS)
    if isinstance(data, Samples | TensorDataset):
        data = data.spins if isinstance(data, Samples) else data.tensors[0]
    elif isinstance(data, Dataset):
        items = (data[index] for index in range(len(data)))  # type: ignore[arg-type]
        rows = [checks.as_tensor(item[0] if isinstance(item, tuple) else item) for item in items]
        data = torch.stack(rows) if rows else []
    values = checks.as_tensor(data).detach()
    if not values.numel():
        raise ValueError("the data is empty; training needs at least one sample")
    if values.ndim != 2 or values.shape[1] != n_visible:
        raise ValueError(
            f"the data has shape {list(values.shape)}, "
            f"but a machine of this width needs [samples, {n_visible}]"
        )
    if bool(values.isnan().any()):
        raise ValueError(
            f"the data has NaN in row {int(values.isnan().any(1).int().argmax())}; drop such rows"
        )
    binary = bool(((values == 0) | (values == 1)).all())
    if units == "binary":
        if not binary:
            raise ValueError(
                "with units='binary' the data must be 0 or 1; for +1 and -1 leave units out"
            )
        return 2 * values.to(torch.int8) - 1
    if binary and not bool((values == 1).all()):
        raise ValueError("the data is 0/1, not +1 and -1; declare it with units='binary'")
    return checks.ising_spins(values, n_visible).to(torch.int8)
