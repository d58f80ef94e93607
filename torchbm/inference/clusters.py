"""The clusters of data, which stand for the modes that a machine trained on it should have."""

from __future__ import annotations

from copy import copy

import torch
from torch import Tensor

from torchbm.data.observations import Observations
from torchbm.inference.annealing import Mixture

_MOST = 12  # clusters
_ROWS = 4096
_STEPS = 20


class Clusters:
    """k-means of `data`: the mean spins `centres` [clusters, n_spins], and their `shares`.

    A mode may be cut into several clusters, which does no harm.
    """

    def __init__(self, data: Observations, most: int = _MOST) -> None:
        data = data.thinned(_ROWS).to("cpu")
        self._encoding = data.encoding
        rows, weights = data.spins.float(), data.counts.float()
        count = max(data.n_samples // 20, min(4, data.n_samples // 4), 1)  # toy sets have modes too
        self.centres = _far_apart(rows, weights, min(most, int(count)))
        for _ in range(_STEPS):
            members = torch.nn.functional.one_hot(self.of(rows)).T * weights
            members = members[members.any(1)]
            self.sizes = members.sum(1)
            self.centres = members @ rows / self.sizes[:, None]
        self.shares = self.shares_of(rows, weights)

    def __len__(self) -> int:
        return len(self.centres)

    def of(self, spins: Tensor) -> Tensor:
        """The cluster [rows] of each of `spins` [rows, n_spins], on the CPU."""
        halves = self.centres.square().sum(1) / 2
        return torch.addmm(-halves, spins.to(self.centres), self.centres.T).argmax(1)

    def shares_of(self, spins: Tensor, weights: Tensor | None = None) -> Tensor:
        """The shares [clusters] of `spins` [rows, n_spins] with these `weights` [rows]."""
        totals = torch.bincount(self.of(spins), weights, len(self)).double()
        return totals / totals.sum()

    def beside(self, others: Clusters, share: float) -> Clusters:
        """These and `others`, which get this `share` of the whole."""
        both = copy(self)
        both.centres, both.sizes = (
            torch.cat([self.centres, others.centres]),
            torch.cat([self.sizes, others.sizes]),
        )
        both.shares = torch.cat([(1 - share) * self.shares, share * others.shares])
        return both

    def mixture(self, chains: int) -> Mixture:
        """Independent spins about each centre, for annealing so many `chains`.

        Small clusters get more than their share of those. Some chains start from the mean of all
        data and from random spins, to find modes that the data lacks.
        """
        sizes = self.sizes[:, None]
        sums = torch.cat([self.centres * sizes, sizes.T @ self.centres, 0 * self.centres[:1]])
        counts = torch.cat([sizes, sizes.sum(0, keepdim=True), 0 * sizes[:1]])
        fields = self._encoding.fields(self._encoding.smoothed_means(sums, counts))
        own = 0.45 * (self.shares + 1 / len(self))
        ends = torch.cat([own, own.new_full((2,), 0.05)]).cumsum(0)
        counts = (ends * chains).round().diff(prepend=own.new_zeros(1))
        return Mixture(fields[counts > 0], counts[counts > 0] / chains)


def _far_apart(rows: Tensor, weights: Tensor, count: int) -> Tensor:
    """Rows that start the centres: each is the best of a few drawn as in k-means++."""
    generator = torch.Generator().manual_seed(0)
    distances, chosen = torch.full_like(weights, 2.0 * rows.shape[1]), list[int]()
    while len(chosen) < count and distances.any():
        drawn = torch.multinomial(weights * distances, 16, replacement=True, generator=generator)
        options = torch.minimum(distances, rows.shape[1] - rows[drawn] @ rows.T)
        best = int((options @ weights).argmin())
        distances = options[best]
        chosen.append(int(drawn[best]))
    return rows[chosen]
