"""The result of `tb.minimize`."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchbm.base.verdict import Verdict


@dataclass(frozen=True, eq=False)
class Minimum(Verdict):
    """The lowest total `energy` found, and `spins` [n_spins] that have it.

    `hits` of the `attempts`, which are independent anneals, reached it. Many hits are evidence
    that it is the ground state, and `proved` says that it is. `states` [chains, n_spins] are each
    chain's lowest; after a proof, they are ground states drawn at random.
    """

    energy: float
    spins: Tensor
    states: Tensor
    labels: Sequence[Hashable]
    proved: bool
    hits: int
    attempts: int
    reached_target: bool | None  # None if there was none
    seconds: float
    search: dict[str, Any] = field(default_factory=dict)  # what resuming needs besides

    @property
    def problems(self) -> list[str]:
        """Why a lower energy is likely: a missed target, or a minimum that was not found twice."""
        if math.isinf(self.energy):
            return ["every state found has a forbidden entry; search for more seconds"]
        if self.reached_target is False:
            why = "no state has it" if self.proved else "search for more seconds"
            return [f"the target was not reached; {why}"]
        if self.proved or self.reached_target or self.hits > 1:
            return []
        return ["no two anneals found this energy, so a lower one may exist; use more seconds"]

    def __repr__(self) -> str:
        found = f"found in {self.hits:,} of {self.attempts:,} anneals, not proved"
        found = found if self.hits else f"from {self.attempts:,} anneals together, not proved"
        missed = "; the target was NOT reached" * (self.reached_target is False)
        return f"energy {self.energy:.10g}: {'proved lowest' if self.proved else found}{missed}"
