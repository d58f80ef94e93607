"""What every method of inference offers, exact or estimated."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbm.base.progress import shown
from torchbm.inference.forms import Batch

CHUNK = 2**21  # numbers in one tensor


class Solver(ABC):
    """Answers for the models of a `batch`, which has no gradients.

    Methods take the same numbers again as `live`, and give gradients to those.
    """

    exact = proves_mode = True
    name: str

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    @abstractmethod
    def log_z(self, live: Batch) -> Tensor:
        """[batch]; -inf where no state is possible."""

    @abstractmethod
    def marginals(self, live: Batch) -> Tensor:
        """[batch, sites, widest]."""

    @abstractmethod
    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Codes [count, batch, sites]."""

    @abstractmethod
    def mode(self) -> Tensor:
        """Codes [batch, sites]."""

    def expected(self, live: Batch, other: Batch) -> Tensor | None:
        """The exact mean [batch] of `other`'s log weight, or None if this method has none."""
        return None


class Parts(Solver):
    """A batch whose `rows` fall into parts with a solver each."""

    def __init__(self, batch: Batch, parts: Sequence[tuple[Tensor, Solver]]) -> None:
        super().__init__(batch)
        self._parts, self.name = parts, parts[0][1].name
        self._place = torch.cat([rows for rows, _ in parts]).argsort()

    def _joined(self, answer: Callable[[Solver, Tensor], Any], axis: int = 0) -> Any:
        answers = [answer(solver, rows) for rows, solver in shown(self._parts, self.name)]
        if any(own is None for own in answers):
            return None
        whole = torch.cat(answers, axis)
        return whole.index_select(axis, self._place.to(whole.device))

    def log_z(self, live: Batch) -> Tensor:
        return self._joined(lambda solver, rows: solver.log_z(live.select(rows)))

    def marginals(self, live: Batch) -> Tensor:
        return self._joined(lambda solver, rows: solver.marginals(live.select(rows)))

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self._joined(lambda solver, _: solver.sample(count, generator), 1)

    def mode(self) -> Tensor:
        return self._joined(lambda solver, _: solver.mode())

    def expected(self, live: Batch, other: Batch) -> Tensor | None:
        return self._joined(lambda own, rows: own.expected(live.select(rows), other.select(rows)))


def in_chunks(
    work: Callable[[slice], Tensor], count: int, width: float, name: str
) -> Iterable[Tensor]:
    """`work` on slices of so many states, of which each takes `width` numbers.

    Where there are several, autograd keeps none of their steps, and makes them again.
    """
    step = max(1, int(CHUNK / max(1, width)))
    spans = [slice(first, min(first + step, count)) for first in range(0, count, step)]
    if len(spans) > 8 and torch.is_grad_enabled():
        return (checkpoint(work, own, use_reentrant=False) for own in shown(spans, name))
    return map(work, shown(spans, name))


def weighted_logs(weights: Tensor, logs: Tensor) -> Tensor:
    """Their products, in which a weight of 0 cancels a log of -inf, as do their gradients."""
    finite = logs.isfinite()
    return (weights * logs.where(finite, 0)).where(finite | (weights == 0), -torch.inf)


def drawn(logs: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """So many numbers [count, batch] of states, with the log weights `logs` [states, batch]."""
    ends = logs.T.cpu().double().softmax(1).cumsum(1).contiguous()
    points = torch.rand(len(ends), count, generator=generator, dtype=ends.dtype, device="cpu")
    return torch.searchsorted(ends, points * ends[:, -1:], right=True).T.to(logs.device)
