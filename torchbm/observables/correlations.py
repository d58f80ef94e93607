"""Correlations on a lattice, which needs the model's `grid`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.models.geometry import Grid
from torchbm.models.vector import VectorHamiltonian
from torchbm.observables.base import Derived, Observable, Observables
from torchbm.samplers.core.order import Order
from torchbm.samplers.core.subject import Model, terms_of


def correlation(model: Model, order: Order | None) -> Observables:
    """<s_a(x) s_b(x + r)> as [a, b, *r], for sites a and b of a cell; with one site, as [*r].

    Along an open axis, it is the mean over the x for which x + r is inside.
    """
    grid = _grid_of(model)
    axes, wraps = list(range(-len(grid.shape), 0)), _periodic(model, grid)
    padded = [n if own else 2 * n for n, own in zip(grid.shape, wraps, strict=True)]
    counts = [n - np.arange(n) * (not own) for n, own in zip(grid.shape, wraps, strict=True)]
    pairs = torch.from_numpy(math.prod(np.ix_(*counts)))  # type: ignore[arg-type]

    def measure(states: Tensor) -> Tensor:
        waves = _waves(states, grid, padded)
        found = torch.fft.ifftn(waves.conj().unsqueeze(2) * waves.unsqueeze(1), dim=axes).real
        found = found[(..., *map(slice, grid.shape))] / pairs.to(found)
        return found[:, 0, 0] if len(grid.basis) == 1 else found

    return Observables({"correlation": _over_values(measure, model)})


def structure_factor(model: Model, order: Order | None) -> Observables:
    """|sum of s exp(-i k . x)|^2 / N as [*n], where k is n / size of each reciprocal axis."""
    grid = _grid_of(model)
    turns = np.stack(np.meshgrid(*(np.arange(n) / n for n in grid.shape), indexing="ij"), axis=-1)
    phases = torch.from_numpy(
        np.moveaxis(np.exp(-2j * np.pi * turns @ np.array(grid.basis).T), -1, 0)
    )

    def measure(states: Tensor) -> Tensor:
        total = (_waves(states, grid) * phases.to(states.device)).sum(1)
        return (total.real**2 + total.imag**2) / states.shape[1]

    return Observables({"structure_factor": _over_values(measure, model)})


def correlation_length(model: Model, order: Order | None) -> Observables:
    """The second-moment length of the order parameter, sqrt(S(0) / S(k) - 1) / (2 sin(k / 2)).

    S is its structure factor, and k the shortest wave that fits. Where noise makes the root's
    argument negative, so is the length.
    """
    grid = _grid_of(model)
    if _is_anisotropic(model, grid):
        checks.warn(
            "the couplings differ between the axes, and so do the correlation lengths; ask for "
            "'correlation_lengths', which has one for each axis"
        )
    waves = _shortest_waves(grid)
    return _lengths(model, order, {"": np.flatnonzero(np.isclose(waves, waves.min()))})


def correlation_lengths(model: Model, order: Order | None) -> Observables:
    """The same for the wave along each axis, as `correlation_length_0` and so on."""
    shape = _grid_of(model).shape
    axes = {f"_{axis}": np.array([axis]) for axis, cells in enumerate(shape) if cells > 1}
    return _lengths(model, order, axes, "_for_axes")


def _lengths(
    model: Model, order: Order | None, axes: dict[str, np.ndarray], suffix: str = ""
) -> Observables:
    """For each ending of a name, the length from the waves along these `axes`."""
    grid = _grid_of(model)
    if order is not None and order.weights is None:
        raise ValueError(
            "the correlation length needs the order parameter as weights, not a function"
        )
    uniform = f"structure_at_0{suffix}"
    found = Observables({uniform: _power(model, order, np.ones((1, len(grid.fractions))))})
    for ending, own in axes.items():
        angles = 2 * np.pi * (grid.fractions / grid.shape)[:, own].T
        waves = np.concatenate([np.cos(angles), np.sin(angles)]) / len(own) ** 0.5
        found.measured[modulated := f"structure_at_k{ending}"] = _power(model, order, waves)
        found.derived[f"correlation_length{ending}"] = Derived(
            partial(_length, _shortest_waves(grid)[own[0]]), partial(_series, (uniform, modulated))
        )
    return found


def _series(names: tuple[str, ...], series: Any) -> list[np.ndarray]:
    return [series[name] for name in names]


def _length(wave: float, uniform: Any, modulated: Any) -> Any:
    excess = uniform / modulated - 1
    sign = np.sign(np.real(excess))
    return sign * np.sqrt(sign * excess) / (2 * math.sin(wave / 2))


def _power(model: Model, order: Order | None, waves: np.ndarray) -> Observable:
    """The sum of the squares of the order parameter's overlaps with `waves` [waves, sites]."""
    sites = model.encoding
    if order is not None:
        waves = np.asarray(order.weights)[:, None] * waves[:, sites.site_of]
    matrix = torch.from_numpy(waves.reshape(-1, waves.shape[-1]).T.copy())

    def measure(values: Tensor) -> Tensor:
        return (values @ matrix.to(values.device)).square().sum(1) / sites.n_sites

    if order is not None and model.one_hot:  # each site has the weight of its state
        return lambda spins: measure((spins + 1) / 2)
    return _over_values(measure, model)


def _shortest_waves(grid: Grid) -> np.ndarray:
    """The wave number of one period along each axis."""
    inverse = np.linalg.pinv(np.array(grid.axes, float))
    return 2 * np.pi * np.linalg.norm(inverse, axis=0) / grid.shape


def _steps(model: Model, grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Between two sites of each term: the steps [terms, dimensions] in cells, and |coupling|."""
    places = grid.fractions[model.encoding.site_of]
    for sites, couplings in getattr(terms_of(model), "groups", {}).values():
        for first, second in itertools.combinations(sites.numpy().T, 2):
            yield places[first] - places[second], couplings.abs().numpy()


def _periodic(model: Model, grid: Grid) -> tuple[bool, ...]:
    """A model that has no terms along an axis, or too few cells, gives no sign that it is open."""
    if grid.periodic is not None:
        return grid.periodic
    reach = np.max(
        [0 * np.array(grid.shape), *(np.abs(own).max(0) for own, _ in _steps(model, grid))], axis=0
    )
    return tuple(
        bool(far > n / 2 or not far or n <= 2) for far, n in zip(reach, grid.shape, strict=True)
    )


def _is_anisotropic(model: Model, grid: Grid) -> bool:
    """By the second moment of the couplings in space, beyond what random ones would give."""
    moment, count = np.zeros((len(grid.axes[0]),) * 2), 1
    for steps, sizes in _steps(model, grid):
        steps = (steps - np.round(steps / grid.shape) * grid.shape) @ np.array(grid.axes, float)
        moment, count = moment + (steps.T * sizes) @ steps, count + len(sizes)
    sizes = np.linalg.eigvalsh(moment)[-len(grid.shape) :]
    return bool(min(grid.shape) > 2 and np.ptp(sizes) > (0.05 + 4 / count**0.5) * sizes.max())


def _over_values(measure: Observable, model: Model) -> Observable:
    """A quadratic `measure` of spins, with (q delta - 1) / (q - 1) for s s' on q-state sites."""
    vectors = model.encoding.vectors
    return lambda states: torch.stack([*map(measure, vectors(states).unbind(2))]).sum(0)


def _waves(states: Tensor, grid: Grid, padded: list[int] | None = None) -> Tensor:
    """The Fourier transform [batch, sites of a cell, *shape]."""
    cells = states.reshape(len(states), *grid.shape, len(grid.basis)).movedim(-1, 1)
    return torch.fft.fftn(cells, padded, dim=list(range(-len(grid.shape), 0)))


def _grid_of(model: Model) -> Grid:
    if isinstance(model, VectorHamiltonian):
        raise ValueError("the built-in correlations are of Ising spins; give vectors a function")
    grid = getattr(terms_of(model), "grid", None)
    if grid is None or len(grid.fractions) != len(model.labels):
        raise ValueError(
            "correlations need to know the lattice: use a built-in one, or set model.grid = "
            "tb.Grid(shape, axes, basis) with a site for every spin"
        )
    return grid
