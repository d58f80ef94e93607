"""The checks that need no PyTorch, so that the command can make them at once."""

from __future__ import annotations

import inspect
import math
import operator
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

MAX_BYTES = 2**34
_NOT_THE_USER = ("torchbm", "contextlib", "functools", "torch.utils._contextlib")


class ReadWarning(UserWarning):
    """A file or data was read, but a part was left out or something was guessed."""


class GradientWarning(UserWarning):
    """A tensor's gradient ends in a call that gives plain numbers."""


class Interruption(KeyboardInterrupt):
    """Ctrl-C, with what there was as attributes. It can be pickled, to cross a process pool."""

    def __init__(self, done: str, result: object, checkpoint: object) -> None:
        saved = f"; the same call resumes from {checkpoint}" if checkpoint else ""
        super().__init__(f"stopped after {done}{saved}\n{result}")

    def __reduce__(self) -> tuple[Any, ...]:
        return KeyboardInterrupt.__new__, (type(self), *self.args), vars(self)


def whole_number(value: Any, name: str, least: int = 0, most: int | None = None) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if most is not None and number > most:
        raise ValueError(f"{name} is {number:,}, past the limit of {most:,}")
    return number


def finite_number(value: Any, name: str) -> float:
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        number = float(detached(value, name))
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise TypeError(f"{name} must be one real number, not {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number


def inverse_temperature(beta: Any) -> float:
    if beta is None:
        raise TypeError("a Hamiltonian needs beta, the inverse temperature 1/T")
    number = finite_number(beta, "beta")
    if number < 0:
        raise ValueError(f"beta is 1/T and cannot be negative, but is {number}")
    return number


def time_limit(seconds: Any) -> float | None:
    if seconds is not None and finite_number(seconds, "the time limit") <= 0:
        raise ValueError(f"the time limit must be above 0 seconds, not {seconds}")
    return None if seconds is None else float(seconds)


def random_seed(seed: Any) -> int:
    return whole_number(seed, "seed", 0, 2**63 - 1)


def one_of(value: Any, name: str, choices: Iterable[str]) -> str:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(known)}")
    return value


def several(values: Any, name: str, example: str) -> list[Any]:
    try:
        return list(values)
    except TypeError:
        raise TypeError(
            f"{name} must be several numbers, as in {example}, not {values!r}"
        ) from None


def within_memory(n_bytes: float, what: str, fix: str) -> None:
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"{what} would take {n_bytes / 2**30:,.0f} GiB, "
            f"past the limit of {MAX_BYTES // 2**30} GiB; {fix}"
        )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line: the first outside this package and the wrappers around it."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def caught(category: type[Warning]) -> Iterator[list[str]]:
    """Gathers the messages of one kind of warning. Any other is shown as usual."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def gather(message: Warning | str, kind: type[Warning], *place: Any, **more: Any) -> None:
            if issubclass(kind, category):
                messages.append(str(message))
            else:
                show(message, kind, *place, **more)

        warnings.simplefilter("always", category)
        warnings.showwarning = gather  # type: ignore[assignment]
        yield messages


def detached(value: Any, name: str) -> Any:
    """`value` outside autograd, with a warning if a gradient ends here."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(value, torch.Tensor):
        return value
    if value.requires_grad and torch.is_grad_enabled():
        warn(
            f"the gradient of {name} is dropped here. Keep it with tb.Boltzmann, "
            "tb.exact_weights, tb.IsingModule or torch.func.functional_call, or pass "
            "value.detach()",
            GradientWarning,
        )
    return value.detach()
