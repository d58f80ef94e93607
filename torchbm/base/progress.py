"""Progress bars for loops deep inside a call."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

_SHOWING = ContextVar("progress", default=False)
Item = TypeVar("Item")


@contextmanager
def showing(progress: bool) -> Iterator[None]:
    """Let the loops that are `shown` within have their bars."""
    token = _SHOWING.set(progress)
    try:
        yield
    finally:
        _SHOWING.reset(token)


def shown(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """`items`, with a bar once they have taken two seconds."""
    return tqdm(items, description, total, leave=False, delay=2) if _SHOWING.get() else items
