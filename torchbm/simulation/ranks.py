"""Share chains out over processes, and pool what they found."""

from __future__ import annotations

import functools
import os
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchbm.base.stream import Stream
from torchbm.results.run import Progress
from torchbm.samplers import State


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls, distributed: bool = True) -> Ranks:
        """This process's rank, in the default process group or else under `torchrun`."""
        if distributed and dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size())
        if distributed and dist.is_available() and "TORCHELASTIC_RUN_ID" in os.environ:
            return cls(int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]))
        return cls()

    def share(self, chains: int, what: str = "chains") -> range:
        if chains < self.size:
            raise ValueError(
                f"{self.size} processes need at least {self.size} {what}, not {chains}"
            )
        return range(self.rank * chains // self.size, (self.rank + 1) * chains // self.size)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, on every rank. All ranks must call it."""
        if self.size == 1:
            return [value]
        if dist.is_initialized():
            values: list[Any] = [None] * self.size
            dist.all_gather_object(values, value)
            return values
        own = torch.frombuffer(bytearray(pickle.dumps(value)), dtype=torch.uint8)
        longest = max(map(int, self._gathered(torch.tensor([len(own)], device="cpu"))))
        parts = self._gathered(torch.nn.functional.pad(own, (0, longest - len(own))))
        return [pickle.loads(part.numpy().tobytes()) for part in parts]

    def agreed(self, value: Any) -> Any:
        """The first rank's value, on every rank."""
        return self.gather(value)[0]

    def _gathered(self, tensor: torch.Tensor) -> list[torch.Tensor]:
        parts = [torch.empty_like(tensor) for _ in range(self.size)]
        _own_group().allgather([parts], [tensor]).wait()
        return parts


@functools.cache
def _own_group() -> Any:
    """A process group of our own, so that the user is free to start the default one."""
    store, rank, size = next(dist.rendezvous("env://"))
    prefix = f"torchbm/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
    return dist.ProcessGroupGloo(dist.PrefixStore(prefix, store), rank, size, timedelta(minutes=30))


def _combine(parts: Sequence[Progress], join: Callable[[list[Tensor]], Tensor]) -> Progress:
    def state(states: list[State]) -> State:
        first = states[0]
        numbers = join([s.stream.chains for s in states]).cpu()
        latent = {name: join([s.latent[name] for s in states]) for name in first.latent}
        stream = Stream(first.stream.seed, numbers, first.stream.tick)
        return State(join([s.visible for s in states]), stream, latent)

    return Progress(
        parts[0].sweeps,
        state([part.state for part in parts]),
        state([part.warm_state for part in parts]),
        join([part.lowest_energies for part in parts]),
        join([part.lowest_states for part in parts]),
    )


def selected(progress: Progress, chains: slice, device: torch.device) -> Progress:
    return _combine([progress], lambda tensors: tensors[0][chains].to(device))


def pooled(parts: Sequence[Progress], device: torch.device) -> Progress:
    return _combine(parts, lambda tensors: torch.cat(tensors).to(device))
