"""Train a machine under Lightning's `Trainer`, by the algorithm of `tb.fit`."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader

from torchbm.base.arguments import Array, Data
from torchbm.data.arrays import rows_of, warn_of_dropped
from torchbm.data.observations import Observations
from torchbm.data.table import held_out_rows, observations
from torchbm.inference.likelihood import log_likelihood
from torchbm.inference.posterior import probabilities_of_hidden
from torchbm.inference.pseudo_likelihood import pseudo_likelihoods
from torchbm.learning import diagnostics
from torchbm.learning.data import Batches
from torchbm.learning.gradient import Gradient, chosen_method
from torchbm.learning.optimizer import CentredAdam
from torchbm.learning.settings import checked_options, checked_rate, settings_for
from torchbm.learning.start import start_from_terms
from torchbm.learning.trainer import Trainer
from torchbm.lightning.base import Module, log_scalars, to_checkpoint
from torchbm.lightning.loaders import Epoch, Reader, is_rereadable
from torchbm.lightning.stored import Stored, machine_arguments
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import IsingModule, Machine
from torchbm.samplers import Gibbs, Sampler, State
from torchbm.simulation.ranks import Ranks

_RECENT = 32  # batches of a stream, on which the machine is judged


class TrainingModule(Module):
    """Trains `machine` in place by the algorithm of `tb.fit`, over the trainer's number of steps.

    The last step also takes the best weights, corrects the modes, and leaves the verdict in
    `machine.history`. A scheduler from `configure_optimizers` replaces the falling rate.
    `trainer.test` gives the likelihood, and `trainer.predict` the hidden units' probabilities.

    Args:
        machine: An RBM or DBM.
        data: Rows as for `tb.fit`. Leave it out to give `trainer.fit` a loader instead.
        validation: Rows that are scored after each epoch, as `validation/loss`.
        method: As in `tb.fit`, like all that follow.
        sampler: Of the persistent chains.
        sweeps: Of the chains in a step.
        chains: On each rank.
        batch_size: On each rank, if `data` is given.
        learning_rate: Adam's, at the start.
        sparsity: None for a penalty that held-out rows choose, 0 for none, or else pruning.
        start: Terms whose exact weights a dense machine starts with.
        units: "binary" for data of 0 and 1.
        weights: Of the rows of `data`.
        seed: Of the batches and the chains.

    Examples:
        >>> import pytorch_lightning as pl
        >>> from torchbm.lightning import TrainingModule
        >>> module = TrainingModule(tb.RBM(9, 9), tb.dataset(tb.models.square(3), 0.3, 5000))
        >>> quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        >>> pl.Trainer(max_steps=50, enable_model_summary=False, **quiet).fit(module)
        >>> module.machine.history.converged
        True
    """

    def __init__(
        self,
        machine: Machine,
        data: Data | None = None,
        *,
        validation: Data | None = None,
        method: str = "auto",
        sampler: str | Sampler = "gibbs",
        sweeps: int | None = None,
        chains: int | None = None,
        batch_size: int = 256,
        learning_rate: float | None = None,
        sparsity: float | str | None = None,
        start: Hamiltonian | IsingModule | None = None,
        units: str = "spin",
        weights: Array | str | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if isinstance(machine, IsingModule):
            raise TypeError("an IsingModule is fitted in a few Newton steps; use tb.fit")
        self._options = checked_options(
            machine,
            method=method,
            sampler=sampler,
            sweeps=sweeps,
            chains=chains,
            batch_size=batch_size,
            learning_rate=learning_rate,
            sparsity=sparsity,
            seed=seed,
        )
        self.machine, self.learning_rate = machine, checked_rate(learning_rate, machine)
        self.data, self._validation, self._units = None, None, units
        if data is not None:
            self.data = observations(
                data, machine.encoding, units, weights, naming=True, missing=True
            )
            machine.encoding = self.data.encoding
        elif weights is not None:
            raise ValueError("weights go with data; for a loader, use a WeightedRandomSampler")
        if validation is not None:
            self._validation = held_out_rows(validation, machine.encoding, units, weights, True)
        if start is not None:
            start_from_terms(machine, start)
        self.updates = 0  # over all calls of `fit`
        self._stored = Stored(settings={"from_terms": start is not None})
        self._core: Trainer | None = None
        self._is_restored = False  # from a checkpoint, since the last fit
        self._is_stream = (
            False  # whether the rows come from a loader that cannot be read in advance
        )
        self._scored: list[Tensor] = []  # the spins of this pass over a validation or test loader
        self._data: Observations | None = None  # the module's own, or else its loader's
        self._recent: deque[Tensor] = deque(maxlen=_RECENT)
        self.keep_hyperparameters(self._arguments())

    @property
    def gradient(self) -> Gradient:
        """It holds the chains. Before a fit's first step, those are any checkpoint's."""
        if self._core is not None:
            return self._core.gradient
        method = self._stored.settings.get("method", self._options["method"])
        gradient = Gradient(self.machine, method, self._options["sampler"])
        for chains in self._stored.chains[:1]:
            gradient.restore(chains, self._stored.betas)
        return gradient

    @property
    def sampler(self) -> Sampler:
        """The sampler of the persistent chains, which callbacks use with `state`."""
        if self._core is None or self.gradient.sampler is None:
            return Gibbs(self.machine)
        self.gradient.refresh()
        return self.gradient.sampler

    @property
    def state(self) -> State | None:
        """The persistent chains, if there are any."""
        return self.gradient.state if self._core and self.gradient.method == "persistent" else None

    @classmethod
    def stored_arguments(cls, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """The arguments that a checkpoint keeps: all but the data."""
        return machine_arguments(checkpoint)

    def setup(self, stage: str) -> None:
        """Refuse what cannot work."""
        super().setup(stage)
        trainer = self.trainer
        if trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision {trainer.precision!r} would round the machine's weights, and "
                "its steps to nothing; use a mixed precision, '32-true' or '64-true'"
            )
        if any(type(own).__name__ == "LearningRateFinder" for own in trainer.callbacks):
            raise ValueError(
                "lr_find needs a loss, and a machine's training has only a gradient. Keep the "
                "default rate, or compare validation/log_likelihood between a few"
            )
        if type(trainer.strategy).__name__.startswith(("FSDP", "DeepSpeed", "ModelParallel")):
            raise ValueError("each rank's chains need all of the weights; use strategy='ddp'")
        # Lightning would warn of a `validation_step` that has nothing to do.
        source = trainer.fit_loop.epoch_loop.val_loop._data_source.instance  # noqa: SLF001
        idle = source is self and type(self).val_dataloader is TrainingModule.val_dataloader
        if stage == "fit" and idle and self._validation is None:
            self.validation_step = None  # type: ignore[method-assign, assignment]
            self.val_dataloader = super().val_dataloader  # type: ignore[method-assign]

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        for name in ("validation_step", "val_dataloader"):
            self.__dict__.pop(name, None)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return CentredAdam(self.machine, self.learning_rate)

    def train_dataloader(self) -> Epoch:
        if self.data is None:
            raise ValueError(
                "there is no data; give it to TrainingModule, or a loader to trainer.fit"
            )
        ranks, options = self._ranks, self._options
        size = min(options["batch_size"], -(-len(self.data) // ranks.size))
        batches = Batches(self.data, size, options["seed"])
        return Epoch(batches, self._reader, ranks, lambda: self.updates)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        if (rows := self._validation) is None:
            return []
        rows = rows if rows.weights is None else rows[rows.resampled(max(4096, len(rows)))]
        return DataLoader(self._reader.as_given(rows), 1024)  # type: ignore[arg-type]

    def training_step(self, batch: Array, *_: Any) -> None:
        rows = self._reader.rows(batch)
        if self._core is None:
            warn_of_dropped(rows_of(batch)[1], len(rows))
        core = self._core = self._core or self._begin(rows)
        if self._is_stream:
            self._recent.append(rows.spins)
        if core.gradient.fill is None and not rows.is_complete:
            core.gradient.expect_missing(rows)
        loss, self.updates = core.update(rows.spins, self.step_optimizer), core.done
        self._step_schedulers("step", self.updates)
        name = "negative_log_likelihood" if core.settings.method == "exact" else "free_energy_gap"
        if rows.is_complete:  # with entries drawn, it would be neither
            self.log(f"training/{name}", loss.float(), batch_size=len(rows))
        if self.updates >= core.total:  # here, so that the last checkpoint has the result
            self._finish(core)
        elif core.history["update"][-1] == self.updates:
            self._log_history(core)

    def on_fit_start(self) -> None:
        if self._core is not None and not self._is_restored:
            self._stored = Stored.of(self._core, self._ranks)
            if self._core.ranks != self._ranks:
                self._stored.chains = []
        self._core, self._is_restored = None, False

    def on_train_start(self) -> None:
        """The pilot and the verdict need the rows, so a loader is read once in advance."""
        self._data, self._is_stream = self.data, False
        loader = self.trainer.train_dataloader
        if (
            self.data is None
            and self.trainer.num_training_batches < math.inf
            and is_rereadable(loader)
        ):
            self._data, whole = self._reader.read(loader, self._ranks)
            self._is_stream = not whole
        self._is_stream |= self._data is None

    def on_train_epoch_end(self) -> None:
        self._step_schedulers("epoch", self.current_epoch + 1)

    def on_train_end(self) -> None:
        self.finish_if_stopped()

    def finish_if_stopped(self) -> bool:
        """Do the last step's work once, if training ended before it. Gives whether that is so."""
        core = self._core
        if core is None or self.updates >= core.total:
            return False
        if not core.final:
            self._finish(core)
        return True

    def on_validation_epoch_start(self) -> None:
        self._scored, self._log_z = [], None
        options = self._options
        method = self.gradient.method if self._core else options["method"]
        if chosen_method(self.machine, method, options["sampler"], True) == "exact":
            self._log_z = diagnostics.exact_log_z(self.machine)

    def validation_step(self, batch: Array, *_: Any) -> None:
        rows = self._reader.rows(batch)
        self._scored.append(rows.spins)
        value = diagnostics.score(self.machine, rows, self._log_z)
        name = "pseudo_log_likelihood" if self._log_z is None else "log_likelihood"
        values = {
            f"validation/{name}": value,
            "validation/loss": -value,
            "validation/saturated_share": diagnostics.saturated_share(self.machine, rows),
        }
        self.log_dict(values, batch_size=len(rows), sync_dist=self.trainer.world_size > 1)

    def on_validation_epoch_end(self) -> None:
        core, fitting = self._core, self.trainer.state.fn == "fit"
        if (
            core
            and fitting
            and self._scored
            and not (core.validation or self.trainer.sanity_checking)
        ):
            core.validate_on(self._reader.joined(self._scored, self._ranks))

    def on_test_epoch_start(self) -> None:
        self._scored = []

    def test_step(self, batch: Array, _index: int = 0, loader: int = 0) -> None:
        if loader:
            raise ValueError("trainer.test takes one loader at a time; call it for each")
        self._scored.append(self._reader.rows(batch).spins)

    def on_test_epoch_end(self) -> None:
        rows = self._reader.joined(self._scored, self._ranks)
        with torch.inference_mode(False):
            found = log_likelihood(self.machine, rows, progress=False)
            pseudo = rows.mean_of(pseudo_likelihoods(self.machine, rows))[0]
        values = {"log_likelihood": found.mean, "log_likelihood_error": found.error}
        values["pseudo_log_likelihood"] = pseudo
        values = {f"test/{name}": value for name, value in values.items()}
        self.log_dict(values, sync_dist=self.trainer.world_size > 1)

    def predict_step(self, batch: Array, *_: Any) -> Tensor:
        """The chance [rows, n_hidden] that each hidden unit is +1."""
        return probabilities_of_hidden(self.machine, self._reader.rows(batch))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = self._stored if self._core is None else Stored.of(self._core, self._ranks)
        checkpoint |= stored.entries()
        checkpoint["torchbm_training"] |= {
            "arguments": self._arguments(),
            "machine": to_checkpoint(self.machine),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._stored, self._is_restored = Stored.read(checkpoint), True
        self.updates = self._stored.updates
        self.machine.history = self._stored.history or None

    @property
    def _ranks(self) -> Ranks:
        return Ranks.current(self.trainer.world_size > 1)

    @property
    def _reader(self) -> Reader:
        return Reader(self.machine.encoding, self._units)

    def _arguments(self) -> dict[str, Any]:
        sampler = self._options["sampler"]
        return {**self._options, "sampler": getattr(sampler, "name", sampler), "units": self._units}

    def _begin(self, first: Observations) -> Trainer:
        """At the first step, when Lightning has its loader, its optimiser and its total."""
        trainer, ranks, stored = self.trainer, self._ranks, self._stored
        data = (self._data or self._reader.joined([first.spins], ranks)).to(first.spins.device)
        steps = trainer.estimated_stepping_batches
        total = self.updates + steps - trainer.global_step if 0 < steps < math.inf else math.inf
        optimizer, scheduled = trainer.optimizers[0], bool(trainer.lr_scheduler_configs)
        centred = isinstance(optimizer, CentredAdam)
        if self._options["sparsity"] and (total == math.inf or not centred):
            raise ValueError(
                "pruning needs the module's own optimiser, and max_steps or max_epochs; "
                "give those, or leave sparsity out"
            )
        options = {**self._options, "from_terms": stored.settings.get("from_terms", False)}
        options["updates"] = None if total == math.inf else max(1, int(total))
        if self.learning_rate != checked_rate(None, self.machine):
            options["learning_rate"] = self.learning_rate
        by_batches = scheduled or not centred or self._is_stream or total == math.inf
        settings = settings_for(self.machine, data, options, stored.settings, by_batches)
        for group in optimizer.param_groups if centred and settings.learning_rate else ():
            group.setdefault("full_lr", settings.learning_rate)
        averaged = trainer.strategy.reduce if ranks.size > 1 else None
        core = Trainer(
            self.machine,
            data,
            self._validation,
            settings,
            ranks=ranks,
            optimizer=optimizer,
            averaged=averaged,
        )
        core.total, core.updater.follows_schedule = total, not scheduled
        stored.restore(core, ranks)
        core.begin(piloted=not self._is_stream)
        return core

    def _finish(self, core: Trainer) -> None:
        if self._is_stream:
            core.data = self._reader.joined(self._recent, self._ranks)
        problem = core.finish(scored=True)
        self._log_history(core, {**core.final, "converged": float(not problem)})
        if self.trainer.is_global_zero:
            diagnostics.warn(problem)

    def _log_history(self, core: Trainer, final: dict[str, float] | None = None) -> None:
        row = {name: column[-1] for name, column in core.history.items()} | (final or {})
        score = "log_likelihood" if core.settings.method == "exact" else "pseudo_log_likelihood"
        values = {f"training/{score}": row.pop("training")}
        if final and "validation" in final:  # the last epoch's was of the weights before the end
            values[f"validation/{score}"] = final["validation"]
        for name in row.keys() - {"update", "seconds", "validation"}:
            held_out = core.validation and name.startswith("log_likelihood")
            values[f"{'validation' if held_out else 'training'}/{name}"] = row[name]
        log_scalars(self.trainer, values, self.trainer.global_step)

    def _step_schedulers(self, interval: str, count: int) -> None:
        """Lightning leaves that to a module that steps its own optimiser."""
        for config in self.trainer.lr_scheduler_configs:
            if config.interval != interval or count % config.frequency:
                continue
            loss = self.trainer.callback_metrics.get("validation/loss")
            if not isinstance(config.scheduler, ReduceLROnPlateau):
                config.scheduler.step()
            elif loss is not None:
                config.scheduler.step(loss)
            elif not self.trainer.enable_validation:
                raise ValueError("ReduceLROnPlateau follows validation/loss; give validation rows")
