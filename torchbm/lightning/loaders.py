"""Rows to and from Lightning's loaders."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torchbm.data.arrays import rows_of
from torchbm.data.observations import Observations
from torchbm.data.table import observations
from torchbm.learning.data import Batches
from torchbm.simulation.ranks import Ranks
from torchbm.sites.base import Sites

MOST_ENTRIES = 2**27  # of a loader, that are kept for the pilot and the verdict


@dataclass
class Reader:
    """Batches as users give them: of these `sites`, in these `units`, and NaN where missing."""

    sites: Sites
    units: str

    def rows(self, batch: Any) -> Observations:
        return observations(rows_of(batch)[0], self.sites, self.units, missing=True)

    def as_given(self, rows: Observations) -> Tensor:
        """The inverse of `rows`."""
        if rows.is_complete:
            return (rows.spins + 1) // 2 if self.units == "binary" else rows.spins
        codes = rows.codes()
        values = codes if self.units == "binary" else self.sites.values(codes)
        return values.float().where(codes >= 0, torch.nan)

    def joined(self, parts: Sequence[Tensor], ranks: Ranks) -> Observations:
        """The spins that all ranks have read. All must call it."""
        own = torch.cat([part.cpu() for part in parts])
        return Observations(torch.cat(ranks.gather(own)), self.sites)

    def read(self, batches: Iterable[Any], ranks: Ranks) -> tuple[Observations, bool]:
        """One pass over a loader, as far as `MOST_ENTRIES`, and whether that was all of it."""
        parts, size = [], 0
        for batch in batches:
            parts.append(self.rows(batch).spins)
            if (size := size + parts[-1].numel() * ranks.size) > MOST_ENTRIES:
                break
        return self.joined(parts, ranks), all(ranks.gather(size <= MOST_ENTRIES))


def is_rereadable(loader: Any) -> bool:
    """Whether a pass over it can be made now, and leaves the later ones whole."""
    if isinstance(loader, DataLoader):
        return not isinstance(loader.dataset, IterableDataset) or isinstance(loader.dataset, Sized)
    return isinstance(loader, Sized) and not isinstance(loader, Iterator | Mapping)


class Epoch:
    """One rank's batches. Each follows from the number of its update, so a fit resumes exactly."""

    def __init__(
        self, batches: Batches, reader: Reader, ranks: Ranks, updates: Callable[[], int]
    ) -> None:
        self._batches, self._reader, self._ranks, self._updates = batches, reader, ranks, updates

    def __len__(self) -> int:
        return -(-len(self._batches.data) // (self._batches.size * self._ranks.size))

    def __iter__(self) -> Iterator[Tensor]:
        first, ranks = self._updates(), self._ranks
        for update in range(first, first + len(self)):
            spins = self._batches[update * ranks.size + ranks.rank]
            yield self._reader.as_given(Observations(spins, self._reader.sites))
