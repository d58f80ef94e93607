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
    """The lowest state that `tb.minimize` found.

    Attributes:
        energy: Its total energy.
        spins: The state [n_spins].
        states: Each chain's lowest [chains, n_spins]. After a proof, they are ground states drawn
            at random.
        labels: Of the sites.
        proved: Whether it is known to be a ground state.
        hits: How many of the `attempts` reached it. Many are evidence that it is the lowest.
        attempts: How many independent anneals there were.
        reached_target: Whether it is as low as any `target`.
        seconds: The time taken.

    Examples:
        >>> tb.minimize(tb.models.square(4)).spins.shape
        torch.Size([16])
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
