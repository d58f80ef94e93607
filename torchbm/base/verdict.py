"""The one way in which every result says whether it can be trusted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING


class Verdict:
    """A result with `problems`: each reason to distrust it, with what to do about that."""

    if TYPE_CHECKING:

        @property
        def problems(self) -> Sequence[str]: ...

    @property
    def converged(self) -> bool:
        """Whether the result can be trusted. If not, `problems` says why."""
        return not self.problems
