"""Correlations on a periodic lattice, which needs the model's `grid`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.models.geometry import Grid
from torchbm.models.vector import VectorHamiltonian
from torchbm.observables.base import Derived, Observable, Observables
from torchbm.samplers.core.order import Order
from torchbm.samplers.core.subject import Model, terms_of
from torchbm.sites.owner import require_plain_spins


def correlation(model: Model, order: Order | None) -> Observables:
    """<s_a(x) s_b(x + r)> as [a, b, *r], for sites a and b of a cell; with one site, as [*r]."""
    grid = _grid_of(model)
    axes = list(range(-len(grid.shape), 0))

    def measure(states: Tensor) -> Tensor:
        waves = _waves(states, grid)
        found = torch.fft.ifftn(waves.conj().unsqueeze(2) * waves.unsqueeze(1), dim=axes).real
        return (found[:, 0, 0] if len(grid.basis) == 1 else found) / math.prod(grid.shape)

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
    if order is not None:
        require_plain_spins(model, "the correlation length of an order_parameter")
    if order is not None and order.weights is None:
        raise ValueError(
            "the correlation length needs the order parameter as weights, not a function"
        )
    weights = np.ones((1, len(grid.fractions))) if order is None else np.asarray(order.weights)
    lengths = (
        2 * np.pi * np.linalg.norm(np.linalg.pinv(np.array(grid.axes, float)), axis=0) / grid.shape
    )
    shortest = np.flatnonzero(np.isclose(lengths, lengths.min()))
    angles = 2 * np.pi * (grid.fractions / grid.shape)[:, shortest].T
    waves = np.concatenate([np.cos(angles), np.sin(angles)]) / len(shortest) ** 0.5

    def power(patterns: np.ndarray) -> Any:
        matrix = torch.from_numpy(patterns.reshape(-1, patterns.shape[-1]).T.copy())
        return _over_values(lambda s: (s @ matrix.to(s.device)).square().sum(1) / s.shape[1], model)

    def length(uniform: Any, modulated: Any) -> Any:
        excess = uniform / modulated - 1
        sign = np.sign(np.real(excess))
        return sign * np.sqrt(sign * excess) / (2 * math.sin(lengths.min() / 2))

    measured = {"structure_at_0": power(weights), "structure_at_k": power(weights[:, None] * waves)}
    return Observables(
        measured, {"correlation_length": Derived(length, lambda s: [s[name] for name in measured])}
    )


def _over_values(measure: Observable, model: Model) -> Observable:
    """A quadratic `measure` of spins, with (q delta - 1) / (q - 1) for s s' on q-state sites."""
    vectors = model.encoding.vectors
    return lambda states: torch.stack([*map(measure, vectors(states).unbind(2))]).sum(0)


def _waves(states: Tensor, grid: Grid) -> Tensor:
    """The Fourier transform [batch, sites of a cell, *shape]."""
    cells = states.reshape(len(states), *grid.shape, len(grid.basis)).movedim(-1, 1)
    return torch.fft.fftn(cells, dim=list(range(-len(grid.shape), 0)))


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
