"""What the modules and callbacks share."""

from __future__ import annotations

import inspect
import io
import math
from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import IO, Any, Self

import fsspec
import pytorch_lightning as pl
import torch
from torch import Tensor

from torchbm.io.archive import write_archive
from torchbm.io.storage import encode, load_from

# The two Lightning packages each check that a callback or a module is one of their own.
_PACKAGES: list[Any] = [pl]
with suppress(ImportError):
    import lightning.pytorch

    _PACKAGES.append(lightning.pytorch)


class _OfTheTrainer:
    """A method of `LightningModule`, from the package whose trainer runs the module.

    A trainer would take the other package's default hooks for overridden ones.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, module: Any, owner: type) -> Any:
        trainer = getattr(module, "_trainer", None)
        package = next((own for own in _PACKAGES if isinstance(trainer, own.Trainer)), pl)
        return getattr(package.LightningModule, self._name).__get__(module, owner)


_METHODS = {
    name: _OfTheTrainer(name)
    for name in set(dir(pl.LightningModule)) - set(dir(torch.nn.Module))
    if inspect.isfunction(inspect.getattr_static(pl.LightningModule, name))
    and all(hasattr(own.LightningModule, name) for own in _PACKAGES)
}
EitherCallback: Any = type("EitherCallback", tuple(own.Callback for own in _PACKAGES), {})
_EitherModule: Any = type(
    "_EitherModule", tuple(own.LightningModule for own in _PACKAGES), _METHODS
)


class Module(_EitherModule):
    """A Lightning module with manual optimisation, which its checkpoint alone can rebuild."""

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._passed_over: torch.device | None = None

    def setup(self, stage: str) -> None:
        """Stay on the CPU under Apple's GPUs, which have no float64."""
        if self.trainer.strategy.root_device.type == "mps":
            self._passed_over = self.trainer.strategy.root_device
            vars(self.trainer.strategy)["_root_device"] = torch.device("cpu")  # it has no setter

    def teardown(self, stage: str) -> None:
        if self._passed_over is not None:
            vars(self.trainer.strategy)["_root_device"], self._passed_over = self._passed_over, None

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path | IO[bytes], *arguments: Any, **options: Any
    ) -> Self:
        """The module as it was stored. `options` replace the arguments that it had."""
        stored = load_checkpoint(checkpoint_path, "cpu", options.get("weights_only") is not False)
        if hasattr(checkpoint_path, "seek"):
            checkpoint_path.seek(0)
        options = {**cls.stored_arguments(stored), **options}
        return super().load_from_checkpoint(checkpoint_path, *arguments, **options)  # type: ignore[return-value]

    @classmethod
    def stored_arguments(cls, checkpoint: dict[str, Any]) -> dict[str, Any]:
        raise NotImplementedError

    def keep_hyperparameters(self, values: Mapping[str, Any]) -> None:
        """Give loggers and checkpoints those of `values` that are plain, as `hparams`."""
        plain = (bool, int, float, str, type(None))
        # `save_hyperparameters` would compare them with the caller's arrays, and fail.
        self.hparams.update({k: v for k, v in values.items() if type(v) in plain})
        self._hparams_initial, self._log_hyperparams = copy(self.hparams), True

    def step_optimizer(self) -> None:
        """Also counts the global step. Nothing was scaled, so a 16-bit scaler must stand aside."""
        plugin: Any = self.trainer.precision_plugin
        scaler = getattr(plugin, "scaler", None)
        try:
            plugin.scaler = None
            self.optimizers().step()  # type: ignore[union-attr]
        finally:
            plugin.scaler = scaler


def load_checkpoint(source: Any, device: str, weights_only: bool) -> dict[str, Any]:
    if hasattr(source, "read"):
        return torch.load(source, device, weights_only=weights_only)
    with fsspec.open(str(source)) as file:  # Lightning's paths may be remote
        return torch.load(file, device, weights_only=weights_only)


def log_scalars(trainer: Any, values: Mapping[str, float], step: int) -> None:
    """The first rank's values go to the loggers and to every rank's callbacks. All call it."""
    values = trainer.strategy.broadcast(values)
    finite = {name: value for name, value in values.items() if math.isfinite(value)}
    trainer.callback_metrics.update({name: torch.tensor(value) for name, value in finite.items()})
    for logger in trainer.loggers if trainer.is_global_zero and finite else ():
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
