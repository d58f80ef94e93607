"""Share chains out over processes, and pool what they found."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls, distributed: bool = True) -> Ranks:
        """The default process group. Under `torchrun`, one is started if there is none."""
        if not distributed or not dist.is_available():
            return cls()
        if not dist.is_initialized():
            if "TORCHELASTIC_RUN_ID" not in os.environ:
                return cls()
            if torch.cuda.is_available():
                torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
            dist.init_process_group("gloo")  # only results travel, and they are on the CPU
        return cls(dist.get_rank(), dist.get_world_size())

    def share(self, chains: int) -> range:
        if chains < self.size:
            raise ValueError(
                f"{self.size} processes need at least {self.size} chains, not {chains}"
            )
        return range(self.rank * chains // self.size, (self.rank + 1) * chains // self.size)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, on every rank. All ranks must call it."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values
