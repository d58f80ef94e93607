"""A training checkpoint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchbm.base.verdict import Verdict
from torchbm.nn.history import History
from torchbm.samplers import State


@dataclass(eq=False, repr=False)
class Training(Verdict):
    """What `tb.fit(checkpoint=...)` stores: the `model` after `done` updates, and its `history`."""

    model: Any
    settings: dict[str, Any]
    done: int
    history: History
    tensors: dict[str, Tensor]  # the optimiser's
    chains: State | None
    betas: list[float] | None  # the chains' ladder

    @property
    def problems(self) -> Sequence[str]:
        return self.history.problems

    def __repr__(self) -> str:
        return f"Training({self.model}, {self.done:,} of {self.settings['updates']:,} updates)"
