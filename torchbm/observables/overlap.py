"""The overlap q = sum of s s' / N between chains 0 and 1, 2 and 3, and so on."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbm.observables.base import Derived, Observables
from torchbm.samplers.core.order import Order
from torchbm.samplers.core.subject import Model
from torchbm.statistics.standard import binder_ratio


def overlap(model: Model, order: Order | None) -> Observables:
    """With "overlap_squared", and "overlap_binder" = 1 - <q^4> / (3 <q^2>^2).

    For q-state sites, s s' is (q delta - 1) / (q - 1).
    """

    def measure(states: Tensor) -> Tensor:
        states = model.encoding.vectors(states)
        products = (states[::2] * states[1::2]).flatten(1)
        total = products.sum(1, dtype=None if products.is_floating_point() else torch.int32)
        return total.double() / states.shape[1]

    derived = {
        "overlap_squared": Derived(lambda square: square, lambda s: [s["overlap"] ** 2]),
        "overlap_binder": Derived(binder_ratio, lambda s: [s["overlap"] ** 2, s["overlap"] ** 4]),
    }
    return Observables({"overlap": measure}, derived, paired={"overlap"}, odd={"overlap"})
