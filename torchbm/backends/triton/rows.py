"""`Sums` on the device, in the forms that the kernels read."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base.arrays import ranges, starts
from torchbm.engine.contract import Engine
from torchbm.engine.sums import Sums
from torchbm.models.terms import UP

_WIDEST = 24  # factors in a row that is unrolled; the bits of a shape above them hold its width
_MOST_PADDING = 1.5


def _int32(array: np.ndarray, engine: Engine) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, np.int32)).to(engine.device)


def _sites(site: np.ndarray, engine: Engine) -> Tensor:
    return _int32(np.where(site == UP, engine.n_sites, site), engine)


class Uploaded:
    """For `row_sum`. Short rows are padded to one `shape` if that costs little, and else it is 0.

    A shape has bit k set where factor k ends a product. Such rows get a table with an entry for
    each factor, which spares the kernel a load.
    """

    def __init__(self, sums: Sums, engine: Engine) -> None:
        self._n_rungs, self.shape = engine.n_rungs, 0
        last, row = sums.entries()
        lengths = np.diff(last, prepend=-1)
        if len(last) and np.diff(sums.start).max() <= _WIDEST:
            counts = np.zeros((sums.n_rows, lengths.max() + 1), np.int64)
            np.add.at(counts, (row, lengths), 1)
            slots = np.repeat(np.arange(counts.shape[1]), counts.max(0))  # each product's length
            if (width := int(slots.sum())) <= min(
                _WIDEST, _MOST_PADDING * len(sums.site) / sums.n_rows
            ):
                rank = (
                    np.arange(len(last)) - starts(counts.ravel())[row * counts.shape[1] + lengths]
                )
                first = starts(slots)[starts(counts.max(0))[lengths] + rank]
                places = ranges(row * width + first, lengths)
                site, term = np.full((2, sums.n_rows * width), UP)
                site[places], term[places] = sums.site, sums.term
                sums = Sums(sums.start[:1], site, term)
                self.shape = width << _WIDEST | int((1 << (slots.cumsum() - 1)).sum())
        self._arrays = (
            _int32(sums.start, engine),
            _sites(sums.site, engine),
            _int32(sums.term, engine),
        )

    def load(self, table: Tensor) -> None:
        if self.shape:  # the term -1 reads a row of zeros
            table = torch.nn.functional.pad(table, (0, 0, 1, 0)).index_select(
                0, self._arrays[2] + 1
            )
        self._table = table

    def arguments(self, spins: Tensor) -> tuple[Any, ...]:
        """The first nine arguments of a kernel that sums these rows."""
        return (
            spins,
            *self._arrays,
            self._table,
            spins.shape[1],
            self._table.shape[1],
            self._n_rungs,
        )

    @property
    def flags(self) -> dict[str, Any]:
        return {"SHAPE": self.shape, "COLUMNS": self._table.shape[1] > 1}


class Products(Uploaded):
    """For dense kernels: row r has the products `start[r]:start[r + 1]`, padded to one `order`."""

    def __init__(self, sums: Sums, engine: Engine) -> None:
        self._n_rungs, self.shape = engine.n_rungs, 0
        last, row = sums.entries()
        lengths = np.diff(last, prepend=-1)
        self.order = int(lengths.max(initial=1))
        site = np.full(len(last) * self.order, UP)
        site[ranges(np.arange(len(last)) * self.order, lengths)] = sums.site
        start = starts(np.bincount(row, minlength=sums.n_rows))
        self._arrays = _int32(start, engine), _sites(site, engine), _int32(sums.term[last], engine)

    @property
    def flags(self) -> dict[str, Any]:
        return {"ORDER": self.order, "COLUMNS": self._table.shape[1] > 1}
