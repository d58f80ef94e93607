"""Members that samplers had in release 0.2. Programs may still use them; the library does not."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchbm.base.stream import Stream
from torchbm.engine.contract import Engine
from torchbm.engine.swaps import Swap
from torchbm.samplers.core.constraints import Constraints
from torchbm.samplers.core.recipe import Target
from torchbm.samplers.core.subject import Subject


class Composition:
    """A fixed magnetisation: its `values`, and the free sites of each sublattice as `groups`."""

    def __init__(self, constraints: Constraints) -> None:
        self.groups: list[np.ndarray] = constraints.groups
        self.values, self.is_frozen = constraints.magnetization, constraints.allow_one_state
        self.arrange, self.check = constraints.arrange, constraints.check_groups


class ReleasedMembers:
    subject: Subject
    constraints: Constraints

    @cached_property
    def composition(self) -> Composition | None:
        """The fixed magnetisation, if there is one."""
        return Composition(self.constraints) if self.constraints.groups else None

    @property
    def meter(self) -> Any:
        """The energy of all units, as `energy_function` is."""
        return self.subject.energy_function

    def draw_spins(self, fields: Tensor, stream: Stream, out: Tensor) -> None:
        """Fill `out` [chains, n] with spins that feel `fields`, by this backend's numbers."""
        self.subject.engine.draw_spins(fields, stream, out)

    def target(self, *betas: float) -> Target:
        """What a recipe is written for, with a column of couplings for each of `betas`."""
        return self.subject.target(betas)

    def loaded_engine(self, betas: Sequence[float], swaps: Sequence[Swap] = ()) -> Engine:
        """An engine for this algorithm, with a column of couplings for each of `betas`."""
        return self.subject.engine_at(betas, bool(swaps))
