"""Run a sampler under a `Trainer`."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from torchbm.base import checks
from torchbm.base.arguments import Clamp
from torchbm.lightning.base import EitherCallback, Module, from_checkpoint, to_checkpoint
from torchbm.models.labels import Site
from torchbm.results.run import Run
from torchbm.samplers import Sampler
from torchbm.samplers.core.base import STARTS
from torchbm.samplers.core.subject import Model
from torchbm.simulation.choice import build_sampler
from torchbm.simulation.loop import Simulation
from torchbm.simulation.ranks import Ranks
from torchbm.simulation.sampling import Checkpointer, interrupted, stored_run, warn_unless_converged

_BATCHES = 24
_NANOSECONDS_PER_BATCH = 1e10


class SamplingModule(Module):
    """`trainer.fit(module)` gives the `run` that `tb.sample` would, with the same arguments.

    One epoch is the whole run, and one batch is `sweeps_per_batch` sweeps. The chains live on the
    trainer's device, and are shared out under DDP. The run is part of Lightning's checkpoints;
    `checkpoint` also keeps it in a file of ours, from which it resumes by itself.

    Args:
        model: As in `tb.sample`, like the next five.
        beta: Inverse temperature.
        sampler: A name or a sampler.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        magnetization: Holds the composition fixed at this m, or at one for each sublattice.
        sweeps_per_batch: By default the run has about 24 batches.
        checkpoint: A file of ours that keeps the run as it goes.
        checkpoint_seconds: How often the checkpoint is written.
        **options: Others of `tb.sample`, such as `chains` and `steps`.

    Examples:
        >>> import pytorch_lightning as pl
        >>> module = SamplingModule(tb.models.square(4), 0.3)
        >>> quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        >>> pl.Trainer(max_epochs=1, enable_model_summary=False, **quiet).fit(module)
        >>> module.run.converged
        True
    """

    simulation: Simulation

    def __init__(
        self,
        model: Model | Sampler,
        beta: float | None = None,
        sampler: str | Sampler = "auto",
        *,
        backend: str = "auto",
        clamp: Clamp = None,
        magnetization: float | Sequence[float] | None = None,
        sweeps_per_batch: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_seconds: float = 60.0,
        **options: Any,
    ) -> None:
        super().__init__()
        # DDP refuses a module without parameters.
        self.placeholder = torch.nn.Parameter(torch.zeros(()))
        # In a tuple, a machine is not a submodule, so the trainer's precision cannot round it.
        self._subject: tuple[Any, Any, Any] = (model, beta, sampler)
        self._settings: dict[str, Any] = {
            "backend": backend,
            "clamp": clamp,
            "magnetization": magnetization,
        }
        self._options = options
        self._per_batch = sweeps_per_batch and checks.whole_number(
            sweeps_per_batch, "sweeps_per_batch", 1
        )
        self._path = Path(checkpoint) if checkpoint else None
        self._seconds = checkpoint_seconds
        self._restored: Run | None = None
        self._home: torch.device | None = None  # where the machine goes back to
        self._run: Run | None = None
        self.keep_hyperparameters({"beta": beta, "sampler": sampler, **self._settings, **options})

    @property
    def run(self) -> Run:
        """The result, pooled over all ranks."""
        if self._run is None:
            raise AttributeError("there is no run yet; call trainer.fit(module) first")
        return self._run

    @classmethod
    def stored_arguments(cls, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """All but what is code: `observables` and a sampler's own options must be given again."""
        run = _run_in(checkpoint)
        names = ("beta", "sampler", "backend", "chains", "steps", "seed", "keep_every")
        arguments = {name: run.settings[name] for name in names}
        if run.settings["start"] in STARTS:
            arguments["start"] = run.settings["start"]
        if checkpoint.get("torchbm_open_ended"):
            arguments["steps"] = "auto"
        clamp = {Site(site): value for site, value in run.settings["options"].get("clamp", ())}
        return {
            **arguments,
            "model": run.model,
            "warmup": run.settings["asked_warmup"],
            "clamp": clamp,
            "magnetization": run.settings["options"].get("magnetization"),
        }

    def configure_optimizers(self) -> None:
        return None

    def configure_callbacks(self) -> pl.Callback:
        return _SaveOnInterrupt()

    def on_fit_start(self) -> None:
        ranks = Ranks.current(self.trainer.world_size > 1)
        path = self._path
        model, _, sampler = self._subject
        device = None if isinstance(model, Sampler) or isinstance(sampler, Sampler) else self.device
        if device is not None and isinstance(model, torch.nn.Module):
            self._home = next(model.parameters()).device
            model.to(device)
        stored = stored_run(path, ranks)
        earlier = stored if self._restored is None else self._restored
        built, reason = build_sampler(
            *self._subject,
            earlier,
            self._options.get("order_parameter"),
            device=device,
            **self._settings,
        )
        self.simulation = Simulation(built, reason=reason, ranks=ranks, **self._options)
        for run in (stored, self._restored):
            if run is not None and run.progress.sweeps >= self.simulation.progress.sweeps:
                self.simulation.resume(run)
        self._keeper = Checkpointer(self.simulation, path, self._seconds, exists=stored is not None)

    def train_dataloader(self) -> Iterable[int]:
        if self.simulation.open_ended:
            return itertools.count()
        return range(-(-(self.simulation.warmup + self.simulation.steps) // self._batch_sweeps()))

    def training_step(self, *_: Any) -> None:
        simulation = self.simulation
        simulation.advance(self._batch_sweeps())
        self.step_optimizer()
        self._keeper.save_if_due()
        self.trainer.should_stop = not (simulation.remaining or simulation.extend())

    def on_fit_end(self) -> None:
        self._keeper.save()
        self._run = warn_unless_converged(self.simulation.result(), self.simulation.ranks)

    def keep_interrupted(self) -> None:
        """After Ctrl-C, save what there is, and make it the `run`."""
        if hasattr(self, "_keeper"):
            self._run = getattr(interrupted(self.simulation, self._keeper), "run", None)

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        if self._home is not None:
            self._subject[0].to(self._home)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchbm_run"] = to_checkpoint(self.simulation.result())
        checkpoint["torchbm_open_ended"] = self.simulation.open_ended

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._restored = self._run = _run_in(checkpoint)
        # The run knows where it stands. Lightning's own counts could only end it too early.
        if not (loop := checkpoint.get("loops", {}).get("fit_loop")):
            return
        for name in ("epoch_progress", "epoch_loop.batch_progress"):
            loop[name]["current"] = dict.fromkeys(loop[name]["current"], 0)
        loop["epoch_loop.batch_progress"]["is_last_batch"] = False

    def _batch_sweeps(self) -> int:
        simulation = self.simulation
        longest = int(_NANOSECONDS_PER_BATCH / simulation.sampler.duration(simulation.chains))
        return self._per_batch or max(
            1, min(-(-(simulation.warmup + simulation.steps) // _BATCHES), longest)
        )


def _run_in(checkpoint: dict[str, Any]) -> Run:
    if "torchbm_run" not in checkpoint:
        raise ValueError("cannot resume: this checkpoint is not from a SamplingModule")
    return from_checkpoint(checkpoint["torchbm_run"])


class _SaveOnInterrupt(EitherCallback):
    def on_exception(self, trainer: pl.Trainer, module: Any, exception: BaseException) -> None:
        if isinstance(exception, KeyboardInterrupt):
            module.keep_interrupted()
