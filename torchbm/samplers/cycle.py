"""Several samplers as one."""

from __future__ import annotations

from typing import Any

from torchbm.base.catalogue import cycle_name
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target


class Cycle(IsingSampler):
    """One sweep of each of several samplers in turn, fused into a single loop.

    Args:
        *samplers: They must share their model, beta, clamp, backend and device. Repeat one to run
            it twice.

    Examples:
        >>> local = tb.samplers.Metropolis(tb.models.square(4), 0.3)
        >>> tb.samplers.Cycle(tb.samplers.Wolff(local.model, 0.3), local, local).name
        'wolff+2*metropolis'
    """

    conserves = takes_one_hot = True  # if its parts do

    def __init__(self, *samplers: IsingSampler) -> None:
        if not samplers or not all(isinstance(s, IsingSampler) and s.composes for s in samplers):
            raise TypeError(
                "Cycle takes one or more samplers of Ising spins; "
                "put ParallelTempering around the cycle, not in it"
            )
        first = samplers[0]
        self._parts: list[IsingSampler] = [
            part for own in samplers for part in getattr(own, "_parts", [own])
        ]
        if not all(first.shares_setting_with(other) for other in samplers):
            raise ValueError("a Cycle's samplers must share model, beta, clamp, backend and device")
        self.name = cycle_name([part.name for part in self._parts])
        self.is_independent = all(part.is_independent for part in samplers)
        super().__init__(first.model, first.beta, **first.setting)

    def _checked_options(self) -> dict[str, Any]:
        return {"parts": [part.options for part in self._parts]}

    def recipe(self, target: Target) -> Recipe:
        recipes = {part: part.recipe(target) for part in set(self._parts)}
        return Recipe.joined([recipes[part] for part in self._parts])

    @property
    def layer_order(self) -> list[int]:  # type: ignore[override]
        orders = [part.layer_order for part in self._parts]
        return [layer for order in orders for layer in order] if all(orders) else []
