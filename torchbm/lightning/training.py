"""Train a machine under a `Trainer`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchbm.base import checks
from torchbm.base.arguments import Array, Data
from torchbm.data.arrays import rows_of, warn_of_dropped
from torchbm.data.observations import Observations
from torchbm.data.samples import Samples
from torchbm.data.table import held_out_rows, observations
from torchbm.learning import diagnostics
from torchbm.learning.data import Batches
from torchbm.learning.gradient import Gradient, chosen_method
from torchbm.learning.optimizer import CentredAdam, checked_rate, start_from_data, usual_decay
from torchbm.learning.trainer import CHECK_EVERY
from torchbm.lightning.base import Module, from_checkpoint, to_checkpoint
from torchbm.nn import DBM, RBM, Machine
from torchbm.samplers import Gibbs, Sampler, State
from torchbm.simulation.ranks import Ranks


class TrainingModule(Module):
    """Trains `machine` in place as `tb.fit` does, on `data` or on a loader given to `trainer.fit`.

    Each rank has `chains` persistent chains of its own, and gradients are averaged over the
    ranks. The rate starts at `learning_rate`, and falls as the root of the step.
    `validation`, or a loader, gets the likelihood if that is exact, else its pseudo form.
    """

    gradient: Gradient

    def __init__(
        self,
        machine: Machine,
        data: Data | None = None,
        *,
        validation: Data | None = None,
        method: str = "auto",
        sampler: str | Sampler = "gibbs",
        sweeps: int = 2,
        chains: int = 256,
        batch_size: int = 256,
        learning_rate: float | None = None,
        units: str = "spin",
        weights: Array | str | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._exact = chosen_method(machine, method, sampler) == "exact"
        self.machine = machine
        self.learning_rate = checked_rate(learning_rate, machine)
        self._arguments: dict[str, Any] = {
            "method": method,
            "sampler": sampler,
            "sweeps": checks.whole_number(sweeps, "sweeps", 1),
            "chains": checks.whole_number(chains, "chains", 1),
            "batch_size": checks.whole_number(batch_size, "batch_size", 1),
            "learning_rate": learning_rate and self.learning_rate,
            "units": units,
            "seed": checks.random_seed(seed),
        }
        self.data = (
            None
            if data is None
            else observations(data, machine.encoding, units, weights, naming=True)
        )
        if self.data is None and weights is not None:
            raise ValueError("weights go with data; for a loader, use a WeightedRandomSampler")
        machine.encoding = (self.data or machine).encoding
        self._validation = (
            None
            if validation is None
            else held_out_rows(validation, machine.encoding, units, weights)
        )
        self.updates = 0  # over all calls of `fit`
        self._ranks = Ranks()
        self._restored: list[tuple[State, list[float] | None]] = []

    @property
    def sampler(self) -> Sampler:
        """The sampler of the persistent chains, which callbacks use with `state`."""
        return getattr(getattr(self, "gradient", None), "sampler", None) or Gibbs(self.machine)

    @property
    def state(self) -> State | None:
        """The persistent chains, if there are any."""
        gradient = getattr(self, "gradient", None)
        return gradient.state if gradient and gradient.method == "persistent" else None

    @classmethod
    def stored_arguments(cls, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """The arguments that a checkpoint keeps: all but the data."""
        if "torchbm_training" in checkpoint:
            stored = checkpoint["torchbm_training"]
            return {**stored["arguments"], "machine": from_checkpoint(stored["machine"])}
        # The first release stored the weights and the chains alone.
        tensors = {k.removeprefix("machine."): v for k, v in checkpoint["state_dict"].items()}
        if "visible_bias" not in tensors:
            raise ValueError("this checkpoint is not from a TrainingModule")
        arguments: dict[str, Any] = {
            "machine": (DBM if "deep_bias" in tensors else RBM).from_state_dict(tensors)
        }
        for chains in map(from_checkpoint, checkpoint.get("torchbm_chains", [])[:1]):
            sampler = "tempering" if "replicas" in chains.latent else "gibbs"
            arguments |= {"method": "persistent", "sampler": sampler, "chains": chains.chains}
        return arguments

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision {self.trainer.precision!r} would round the machine's weights, and "
                "its steps to nothing; use a mixed precision, '32-true' or '64-true'"
            )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        decay = 0.0 if self.data is None else usual_decay(self.machine, self.data.n_samples)
        return CentredAdam(self.machine, self._rate(self.updates), decay)

    def train_dataloader(self) -> _Epoch:
        if self.data is None:
            raise ValueError(
                "there is no data; give it to TrainingModule, or a loader to trainer.fit"
            )
        return _Epoch(
            self,
            replace(self.data, spins=self._as_given(self.data.spins)),
            self._arguments,
            self._ranks,
        )

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        if self._validation is None:
            return []
        rows = self._validation
        spins = (
            rows.spins if rows.weights is None else rows.spins[rows.resampled(max(4096, len(rows)))]
        )
        return DataLoader(Samples(self._as_given(spins)), 1024)

    def on_fit_start(self) -> None:
        ranks = Ranks.current(self.trainer.world_size > 1)
        arguments = self._arguments
        earlier = getattr(self, "gradient", None)
        if not self._restored and earlier and earlier.state is not None and ranks == self._ranks:
            self._restored = [(earlier.state, earlier.betas)] * ranks.size
        self._ranks, chains = ranks, arguments["chains"]
        method, sampler, sweeps = (arguments[name] for name in ("method", "sampler", "sweeps"))
        if self._restored and method == "auto":  # an earlier release chose to use chains
            method, self._exact = "persistent", False
        self.gradient = Gradient(
            self.machine,
            method,
            sampler,
            sweeps,
            ranks.share(chains * ranks.size),
            arguments["seed"],
        )
        if self._restored:
            if (
                self._exact
                or [state.chains for state, _ in self._restored] != [chains] * ranks.size
            ):
                raise ValueError(
                    "cannot resume: the checkpoint has other chains, or another number of ranks"
                )
            self.gradient.restore(*self._restored[ranks.rank])
        self._restored = []

    def training_step(self, batch: Array, *_: Any) -> None:
        spins = self._checked(batch)
        if not self.updates:
            warn_of_dropped(rows_of(batch)[1], len(spins))
            seen = self.data or self._rows(torch.cat(self._ranks.gather(spins.cpu())))
            start_from_data(self.machine, seen)
            self.gradient.start_at(spins)
        loss = self.gradient(spins)
        slopes = [p.grad for p in self.machine.parameters() if p.grad is not None]
        for tensor in (*slopes, *self.gradient.means) if self._ranks.size > 1 else ():
            tensor.copy_(self.trainer.strategy.reduce(tensor, reduce_op="mean"))
        optimizer: Any = self.trainer.optimizers[0]
        if isinstance(optimizer, CentredAdam):  # a subclass may have its own
            optimizer.follow(self.gradient.means)
        self.step_optimizer()
        self.updates += 1
        for group in optimizer.param_groups:  # as a factor, so that a user's scheduler adds to it
            group["lr"] *= self._rate(self.updates) / self._rate(self.updates - 1)
        self.gradient.check_stable()
        if self.updates % CHECK_EVERY == 0:
            self.gradient.retune()
        name = "negative_log_likelihood" if self._exact else "free_energy_gap"
        self.log(f"training/{name}", loss.float(), batch_size=len(spins))
        self._last = self._rows(spins)

    def validation_step(self, batch: Array, *_: Any) -> None:
        spins = self._checked(batch)
        log_z = diagnostics.exact_log_z(self.machine) if self._exact else None
        value = diagnostics.score(self.machine, self._rows(spins), log_z)
        name = "log_likelihood" if self._exact else "pseudo_log_likelihood"
        values = {
            f"validation/{name}": value,
            "validation/loss": -value,
            "validation/saturated_share": diagnostics.saturated_share(self.machine, spins),
        }
        self.log_dict(values, batch_size=len(spins), sync_dist=self.trainer.world_size > 1)

    def on_fit_end(self) -> None:
        data = self.data or getattr(self, "_last", None)
        if data is not None and self.trainer.is_global_zero:
            diagnostics.warn(diagnostics.diagnose(self.machine, data, self.learning_rate))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        arguments = {**self._arguments}
        arguments["sampler"] = getattr(arguments["sampler"], "name", arguments["sampler"])
        stored = {
            "arguments": arguments,
            "machine": to_checkpoint(self.machine),
            "updates": self.updates,
        }
        gradient = getattr(self, "gradient", None)
        if gradient and gradient.state is not None:
            checkpoint["torchbm_chains"] = self._ranks.gather(to_checkpoint(gradient.state))
            stored["betas"] = gradient.betas
        checkpoint["torchbm_training"] = stored

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("torchbm_training", {"updates": checkpoint.get("global_step", 0)})
        self.updates = stored["updates"]
        chains = map(from_checkpoint, checkpoint.get("torchbm_chains", []))
        self._restored = [(state, stored.get("betas")) for state in chains]

    def _rate(self, updates: int) -> float:
        """The learning rate. It decays with the updates, since their total is not known."""
        return self.learning_rate / (1 + self.learning_rate * updates) ** 0.5

    def _checked(self, batch: Any) -> Tensor:
        machine, units = self.machine, self._arguments["units"]
        return observations(rows_of(batch)[0], machine.encoding, units).spins

    def _rows(self, spins: Tensor) -> Observations:
        return Observations(spins, self.machine.encoding)

    def _as_given(self, spins: Tensor) -> Tensor:
        return (spins + 1) // 2 if self._arguments["units"] == "binary" else spins


class _Epoch:
    """One rank's batches. Each follows from the number of its update, so a fit resumes exactly."""

    def __init__(
        self, module: TrainingModule, rows: Observations, arguments: dict[str, Any], ranks: Ranks
    ) -> None:
        self._module, self._ranks = module, ranks
        size = min(arguments["batch_size"], -(-len(rows) // ranks.size))
        self._batches = Batches(rows, size, arguments["seed"])

    def __len__(self) -> int:
        return -(-len(self._batches.data) // (self._batches.size * self._ranks.size))

    def __iter__(self) -> Iterator[Tensor]:
        first = self._module.updates
        for update in range(first, first + len(self)):
            yield self._batches[update * self._ranks.size + self._ranks.rank]
