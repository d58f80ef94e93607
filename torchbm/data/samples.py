"""The result of `tb.dataset`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.utils.data import Dataset

from torchbm.sites.base import Sites
from torchbm.sites.owner import HasSites
from torchbm.sites.spins import Spins


class Samples(Dataset, HasSites):
    """Rows of `spins` [samples, n_spins], drawn `thinning` sweeps apart, where tau was `tau`.

    They carry their model's `labels` and `categories`, by which other models match them. Unless
    `converged`, `problems` says why they may not follow the model.
    """

    problems: Sequence[str] = ()

    def __init__(
        self,
        spins: Tensor,
        tau: float = math.nan,
        thinning: int = 1,
        converged: bool = False,
        encoding: Sites | None = None,
    ) -> None:
        self.spins, self.tau, self.thinning, self.converged = spins, tau, thinning, converged
        self.encoding = encoding or Spins(spins.shape[1])

    def __len__(self) -> int:
        return len(self.spins)

    def __getitem__(self, index: Any) -> Tensor:
        return self.spins[index]

    def __repr__(self) -> str:
        return (
            f"Samples(shape={list(self.spins.shape)}, tau={self.tau:.3g}, "
            f"thinning={self.thinning}, converged={self.converged})"
        )
