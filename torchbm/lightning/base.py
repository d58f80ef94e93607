"""What the modules and callbacks share."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from torchbm.io.archive import write_archive
from torchbm.io.storage import encode, load_from

# The two Lightning packages each check that a callback is one of their own.
_BASES: tuple[type, ...] = (pl.Callback,)
with suppress(ImportError):
    import lightning.pytorch

    _BASES += (lightning.pytorch.Callback,)
EitherCallback: Any = type("EitherCallback", _BASES, {})


def log_scalars(trainer: Any, values: Mapping[str, float], step: int) -> None:
    finite = {name: value for name, value in values.items() if math.isfinite(value)}
    for logger in trainer.loggers if trainer.is_global_zero else ():
        logger.log_metrics(finite, step)


def tensorboard_writers(trainer: Any) -> list[Any]:
    writers = [logger.experiment for logger in trainer.loggers] if trainer.is_global_zero else []
    return [writer for writer in writers if hasattr(writer, "add_histogram")]


def to_checkpoint(value: Any) -> Tensor:
    """Our own format as a tensor of bytes, so that the checkpoint loads with `weights_only`."""
    file = io.BytesIO()
    write_archive(file, encode(value))
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)


def from_checkpoint(stored: Tensor) -> Any:
    return load_from(io.BytesIO(stored.cpu().numpy().tobytes()), "the Lightning checkpoint")
