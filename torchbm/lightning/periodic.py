"""When a callback logs, and where it finds its chains."""

from __future__ import annotations

from typing import Any

import torch

from torchbm.base import checks
from torchbm.lightning.base import EitherCallback, log_scalars
from torchbm.samplers import Sampler, State
from torchbm.simulation.loop import Simulation

_USUAL_INTERVAL = 50
_GROWTH = 1.5
Scalars = dict[str, float]


class Periodic(EitherCallback):
    """Logs every `every_n_steps` batches, and at the end.

    By default that is 50 batches. In a `SamplingModule` it is whenever the run has grown by
    half, which keeps logging a fixed small share of the work, and the x axis is in sweeps.
    """

    _groups: tuple[str, ...] = ()  # how the names of its values begin
    _pools = False  # whether it needs a simulation's result, for which all ranks must ask

    def __init__(self, every_n_steps: int | None = None) -> None:
        self.every_n_steps = (
            None
            if every_n_steps is None
            else checks.whole_number(every_n_steps, "every_n_steps", 1)
        )
        self._batches, self._logged_at = 0, 0

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self._batches, self._logged_at = 0, 0

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        self._batches += 1
        simulation = simulation_of(module)
        if simulation and not self.every_n_steps:
            due = simulation.progress.sweeps >= _GROWTH * self._logged_at
        else:
            due = self._batches % (self.every_n_steps or _USUAL_INTERVAL) == 0
        if due:
            self._write_once(trainer, module)

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        # A callback that monitors one of our values looks now, and must not find a stale one.
        watched = (getattr(other, "monitor", None) or "" for other in trainer.callbacks)
        if any(name.partition("/")[0] in self._groups for name in watched):
            self._write_once(trainer, module)

    def on_validation_epoch_end(self, trainer: Any, module: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self.on_train_epoch_end(trainer, module)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        # Callbacks come before the module here, and the last point must be of its final weights.
        if getattr(module, "finish_if_stopped", bool)():
            self._logged_at = -1
        self._write_once(trainer, module)

    def _write_once(self, trainer: Any, module: Any) -> None:
        simulation = simulation_of(module)
        step = simulation.progress.sweeps if simulation else max(trainer.global_step, self._batches)
        if step != self._logged_at:
            self._logged_at, values = step, None
            with torch.no_grad(), checks.full_precision():
                if trainer.is_global_zero or (simulation and self._pools):
                    values = self._write(trainer, module, step)
            log_scalars(trainer, values or {}, step)

    def _write(self, trainer: Any, module: Any, step: int) -> Scalars:
        """Write any pictures, and give the numbers to log."""
        raise NotImplementedError


class ChainCallback(Periodic):
    """Watches a `SamplingModule`, or runs the `sampler` given here or set on the module.

    It starts from the module's `state` if there is one, and never changes that.
    """

    def __init__(
        self,
        sampler: Sampler | None = None,
        *,
        every_n_steps: int | None = None,
        chains: int = 64,
        steps: int = 200,
    ) -> None:
        super().__init__(every_n_steps)
        self.sampler, self.chains, self.steps = sampler, chains, steps
        self._state: State | None = None

    def _source(self, module: Any) -> tuple[Sampler, State]:
        if self.sampler is None and (simulation := simulation_of(module)):
            return simulation.sampler, simulation.progress.state
        sampler = self.sampler or getattr(module, "sampler", None)
        if not isinstance(sampler, Sampler):
            raise ValueError(
                f"{type(self).__name__} needs a sampler: pass it one, "
                "or set self.sampler in your module"
            )
        if self.sampler is None and isinstance(getattr(module, "state", None), State):
            return sampler, module.state
        self._state = sampler.step(self._state or sampler.init(self.chains), self.steps)
        return sampler, self._state


def simulation_of(module: Any) -> Simulation | None:
    found = getattr(module, "simulation", None)
    return found if isinstance(found, Simulation) else None
