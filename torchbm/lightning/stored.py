"""What a Lightning checkpoint keeps of a training, besides the weights and the optimiser."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchbm.learning.trainer import Trainer
from torchbm.lightning.base import from_checkpoint, to_checkpoint
from torchbm.nn import DBM, RBM
from torchbm.nn.history import History
from torchbm.samplers import State
from torchbm.simulation.ranks import Ranks

_SETTINGS = ("method", "chains", "sweeps", "learning_rate", "from_terms")


@dataclass
class Stored:
    """It also carries a training from one call of `trainer.fit` to the next."""

    settings: dict[str, Any]  # those that a resumed training keeps, unless it is given others
    updates: int = 0
    history: History = field(default_factory=History)
    tensors: dict[str, Tensor] = field(default_factory=dict)
    chains: list[State] = field(default_factory=list)  # each rank's
    betas: list[float] | None = None

    @classmethod
    def of(cls, core: Trainer, ranks: Ranks) -> Stored:
        """All ranks must call it."""
        state, settings = core.gradient.state, vars(core.settings)
        chains = [] if state is None else ranks.gather(to_checkpoint(state))
        progress = core.done, core.history, core.tensors(), [*map(from_checkpoint, chains)]
        return cls({name: settings[name] for name in _SETTINGS}, *progress, core.gradient.betas)

    @classmethod
    def read(cls, checkpoint: dict[str, Any]) -> Stored:
        own = checkpoint.get("torchbm_training", {"updates": checkpoint.get("global_step", 0)})
        chains = [*map(from_checkpoint, checkpoint.get("torchbm_chains", []))]
        history = History(own.get("history", {}))
        history.problems = own.get("problems", History.problems)
        settings = own.get("settings", {})
        if (
            chains and not settings
        ):  # up to release 0.3, which may have chosen chains where we don't
            settings = {"method": "persistent", "chains": chains[0].chains}
        tensors = dict(own.get("tensors", {}))
        return cls(settings, own["updates"], history, tensors, chains, own.get("betas"))

    def entries(self) -> dict[str, Any]:
        """For a checkpoint, in plain values and tensors, so that it loads with `weights_only`."""
        own = {name: getattr(self, name) for name in ("settings", "updates", "tensors", "betas")}
        own |= {"history": dict(self.history), "problems": list(self.history.problems)}
        return {"torchbm_training": own, "torchbm_chains": [*map(to_checkpoint, self.chains)]}

    def restore(self, core: Trainer, ranks: Ranks) -> None:
        core.restore(self.updates, self.history, dict(self.tensors))
        if not self.chains:
            return
        wanted = [core.settings.chains] * ranks.size
        if core.gradient.state is None or [state.chains for state in self.chains] != wanted:
            raise ValueError(
                "cannot resume: the checkpoint has other chains, or another number of ranks"
            )
        core.gradient.restore(self.chains[ranks.rank], self.betas)


def machine_arguments(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Those of a `TrainingModule` that a checkpoint keeps."""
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
