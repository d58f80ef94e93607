"""An order parameter, in place of the uniform magnetisation."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.engine.contract import EnergyFunction
from torchbm.models.terms import Terms
from torchbm.sites.one_hot import OneHot

OrderLike = Tensor | np.ndarray | list[Any] | Callable[[Tensor], Tensor] | None


class Order:
    """From weights [n_spins] or [components, n_spins], m = weights . s / n_spins.

    On q-state sites, it is the mean over the sites of the weight that each one's state has.
    A function maps float64 spins [batch, n_spins] to m [batch] or [batch, components].
    """

    _one_hot: OneHot | None = None

    def __init__(self, given: Any, n_spins: int, one_hot: OneHot | None = None) -> None:
        self.n_spins, self._one_hot = n_spins, one_hot
        self._function = given if callable(given) else None
        self.weights: Tensor | None = None
        self.functions: tuple[EnergyFunction, ...] = ()  # for the compiled loop, if it is linear
        self.digest = "a function"
        if self._function is None:
            if isinstance(given, str):
                raise TypeError(
                    "order_parameter must be weights or a function, such as model.order_parameter"
                )
            weights = checks.as_tensor(checks.detached(given, "the order parameter"))
            if (
                weights.ndim not in (1, 2)
                or weights.shape[-1] != n_spins
                or not len(weights)
                or weights.is_complex()
            ):
                raise ValueError(
                    f"order_parameter must be real, with shape [{n_spins}] or [components, "
                    f"{n_spins}], not {list(weights.shape)}; a complex one is two components"
                )
            self.weights = weights.to("cpu", torch.float64, copy=True).view(-1, n_spins)
            if not self.weights.isfinite().all() or not self.weights.any():
                raise ValueError("order_parameter must be finite, and not all zero")
            self.functions = tuple(
                replace(linear_function(self.scale * row), constant=float(offset))
                for row, offset in zip(self.weights, self.offsets, strict=True)
            )
            self.digest = hashlib.sha256(self.weights.numpy().tobytes()).hexdigest()[:16]

    @property
    def scale(self) -> float:
        """m is this times the mean of weights times spins, plus the `offsets`."""
        return self.n_spins / (2 * self._one_hot.n_sites) if self._one_hot else 1.0

    @property
    def offsets(self) -> Tensor:
        assert self.weights is not None
        return self.scale * self.weights.mean(1) * bool(self._one_hot)

    @property
    def range(self) -> float:
        """A bound on the difference between two states' values. A function's is taken as m's."""
        return (
            2.0
            if self.weights is None
            else 2 * self.scale * float(self.weights.abs().mean(1).norm())
        )

    @torch.no_grad()
    def __call__(self, spins: Tensor) -> Tensor:
        """m [batch, components]."""
        spins = spins.to(torch.float64, copy=True)
        if self.weights is not None:
            sums = torch.einsum("cn,bn...->bc...", self.weights.to(spins.device), spins)
            means = sums.flatten(1) / self.n_spins
            return self.scale * means + self.offsets.to(means) if self._one_hot else means
        assert self._function
        value = checks.as_tensor(self._function(spins))
        value = torch.view_as_real(value) if value.is_complex() else value
        if value.shape[:1] != spins.shape[:1] or not bool(value.isfinite().all()):
            raise ValueError(
                f"order_parameter must turn spins {list(spins.shape)} into finite values "
                f"[{len(spins)}] or [{len(spins)}, components], but gave {list(value.shape)}"
            )
        return value.double().reshape(len(spins), -1)


def order_of(given: OrderLike, sampler: Any) -> Order | None:
    """A user's order parameter for the model of a sampler, or None if there is none."""
    return None if given is None else Order(given, sampler.n_spins, sampler.model.one_hot)


def linear_function(weights: Tensor) -> EnergyFunction:
    """The function whose value is the mean of `weights` [n_spins] times the spins."""
    sites = weights.nonzero()
    return EnergyFunction(
        Terms.from_groups(len(weights), [sites.numpy()]), -weights[sites[:, 0]] / len(weights)
    )
