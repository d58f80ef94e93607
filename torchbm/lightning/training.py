"""Train a machine under a `Trainer`."""

from __future__ import annotations

from typing import Any

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Dataset

from torchbm import checks
from torchbm.learning.data import Samples, training_spins
from torchbm.learning.fitting import adam_for, checked_rate
from torchbm.learning.gradient import Gradient
from torchbm.lightning.base import from_checkpoint, to_checkpoint
from torchbm.nn import Machine
from torchbm.simulation.ranks import Ranks


class TrainingModule(pl.LightningModule):
    """Trains `machine` in place with Adam, on `data` or on a loader given to `trainer.fit`.

    `method`, `sampler` and `sweeps` are those of `tb.fit`. Each rank has `chains` persistent
    chains of its own, and gradients are averaged over the ranks.
    """

    def __init__(
        self,
        machine: Machine,
        data: Any = None,
        *,
        method: str = "auto",
        sampler: Any = "gibbs",
        sweeps: int = 2,
        chains: int = 256,
        batch_size: int = 256,
        learning_rate: float = 0.02,
        units: str = "spin",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False  # the gradient is set directly, with no loss to trace
        self.machine, self.learning_rate = machine, checked_rate(learning_rate)
        self._estimator, self._units, self._seed = (method, sampler, sweeps), units, seed
        self._chains = checks.whole_number(chains, "chains", 1)
        self._batch_size = checks.whole_number(batch_size, "batch_size", 1)
        self._spins = None if data is None else training_spins(data, machine.n_visible, units)
        self._restored: list[Any] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return adam_for(self.machine, self.learning_rate)

    def train_dataloader(self) -> DataLoader:
        if self._spins is None:
            raise ValueError(
                "there is no data; give it to TrainingModule, or a loader to trainer.fit"
            )
        spins: Dataset = Samples((self._spins + 1) // 2 if self._units == "binary" else self._spins)
        return DataLoader(
            spins,
            self._batch_size,
            shuffle=True,
            generator=torch.Generator().manual_seed(self._seed),
        )

    def on_fit_start(self) -> None:
        self._ranks = ranks = Ranks.current(self.trainer.world_size > 1)
        self.gradient = Gradient(
            self.machine, *self._estimator, ranks.share(self._chains * ranks.size), self._seed
        )
        if self._restored:
            if (
                self.gradient.state is None
                or [s.chains for s in self._restored] != [self._chains] * ranks.size
            ):
                raise ValueError(
                    "cannot resume: the checkpoint has other chains, or another number of ranks"
                )
            self.gradient.state = self._restored[ranks.rank]

    def training_step(self, batch: Any, *_: Any) -> None:
        rows = batch[0] if isinstance(batch, list | tuple) else batch
        loss = self.gradient(training_spins(rows, self.machine.n_visible, self._units))
        for parameter in self.machine.parameters() if self._ranks.size > 1 else ():
            if parameter.grad is not None:
                parameter.grad = self.trainer.strategy.reduce(parameter.grad, reduce_op="mean")  # type: ignore[assignment]
        self.optimizers().step()  # type: ignore[union-attr]
        self.gradient.check_stable()
        name = "negative_log_likelihood" if self.gradient.method == "exact" else "free_energy_gap"
        self.log(f"training/{name}", loss.float(), batch_size=len(rows))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.gradient.state is not None:
            checkpoint["torchbm_chains"] = self._ranks.gather(to_checkpoint(self.gradient.state))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._restored = [
            from_checkpoint(stored) for stored in checkpoint.get("torchbm_chains", [])
        ]
