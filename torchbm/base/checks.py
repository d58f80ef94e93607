"""Checks of users' arguments, shared by every layer so that each fault has one message."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchbm.base.plain_checks import (  # noqa: F401 (so that callers need only this module)
    MAX_BYTES,
    GradientWarning,
    Interruption,
    ReadWarning,
    caught,
    detached,
    finite_number,
    inverse_temperature,
    one_of,
    random_seed,
    several,
    time_limit,
    warn,
    whole_number,
    within_memory,
)

Function = TypeVar("Function", bound=Callable[..., Any])
_WIDE_UNSIGNED = (torch.uint16, torch.uint32, torch.uint64)


def as_tensor(values: Any) -> Tensor:
    """Like `torch.as_tensor`, but for any NumPy array. Masked entries become NaN.

    Lists keep double precision.
    """
    if isinstance(values, Tensor):
        if type(values).__name__ == "MaskedTensor":
            data, mask = values.get_data(), values.get_mask()  # type: ignore[attr-defined]
            return data.to(torch.promote_types(data.dtype, torch.float32)).where(mask, torch.nan)
        return values.long() if values.dtype in _WIDE_UNSIGNED else values
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        hint = "; pass its spins" * hasattr(values, "spins")
        raise TypeError(
            f"expected numbers in a tensor, an array or lists, not {type(values).__name__}{hint}"
        )
    kind = array.dtype.newbyteorder("=")
    if np.ma.is_masked(values):
        array = values.astype(kind := np.promote_types(kind, np.float32)).filled(np.nan)
    # PyTorch computes with neither wide unsigned numbers nor long doubles.
    kind = np.dtype(np.int64) if kind.kind == "u" and kind.itemsize > 1 else kind
    return torch.from_numpy(np.array(array, np.float64 if kind.char == "g" else kind, order="C"))


def has_values(tensor: Tensor) -> bool:
    """Whether the tensor's values can be read: not on meta tensors, nor while being traced."""
    if torch.compiler.is_compiling():
        return False
    try:
        return tensor.untyped_storage().device.type != "meta"
    except NotImplementedError:  # inside vmap or grad
        return False


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn autocast and TF32 off. Their short mantissas in a matrix product would bias a chain."""
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        try:
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        except RuntimeError:  # it was set backend by backend, as PyTorch allows from 2.9 on
            backends: Any = torch.backends
            for own in (backends.cuda.matmul, backends.mkldnn.matmul):
                stack.callback(setattr, own, "fp32_precision", own.fp32_precision)
                own.fp32_precision = "ieee"
        yield


def ising_spins(values: Any, n_spins: int, relaxed: bool = False) -> Tensor:
    """`values` as a tensor [..., n_spins] of +1 and -1, or of any real numbers if `relaxed`."""
    spins = as_tensor(values)
    if spins.ndim == 0 or spins.shape[-1] != n_spins:
        raise ValueError(f"spins must have shape [..., {n_spins}], not {list(spins.shape)}")
    if spins.is_complex():
        raise ValueError("spins must be real: +1 or -1")
    if relaxed and spins.is_floating_point():
        return spins
    if spins.dtype == torch.bool or (has_values(spins) and bool((spins.abs() != 1).any())):
        if bool(((spins == 0) | (spins == 1)).all()):
            raise ValueError("spins must be +1 or -1, but these are 0/1; convert with 2 * x - 1")
        raise ValueError(f"spins must be +1 or -1, but one is {spins[spins.abs() != 1][0].item()}")
    return spins


def module_device(device: str | torch.device | None, dtype: torch.dtype) -> torch.device:
    """Where a new module goes: to `device`, or else to PyTorch's default."""
    device = torch.get_default_device() if device is None else device
    if str(device).startswith("mps") and dtype == torch.float64:
        raise ValueError("Apple's GPUs have no float64; use dtype=torch.float32, or device 'cpu'")
    return torch.device(device) if str(device).startswith("mps") else usable_device(device)


def usable_device(device: str | torch.device | None) -> torch.device:
    """Where chains run. Apple's GPUs have no float64, so there they stay on the CPU."""
    try:
        chosen = torch.device("cpu" if device is None or str(device).startswith("mps") else device)
    except RuntimeError:
        raise ValueError(f"unknown device {device!r}; use 'cpu', 'cuda' or 'cuda:N'") from None
    if chosen.type == "cuda" and not torch.cuda.is_available():
        raise ValueError("CUDA was asked for, but PyTorch finds no CUDA device; use device 'cpu'")
    if chosen.type == "cuda" and chosen.index is None:
        index = torch.cuda.current_device()
        if index == 0 and "TORCHELASTIC_RUN_ID" in os.environ:  # each process takes its own
            index = int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count()
        return torch.device("cuda", index)
    return torch.empty(0, device=chosen).device


def on_host() -> AbstractContextManager[Any]:
    """Within it the CPU is the default device, whatever the user has set."""
    return nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def host_tensors(function: Function) -> Function:
    """Run `function` `on_host`."""

    @functools.wraps(function)
    def on_cpu(*arguments: Any, **options: Any) -> Any:
        with on_host():
            return function(*arguments, **options)

    return cast(Function, on_cpu)
