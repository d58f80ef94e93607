"""Whether rows are correlated with those before them, as the states of Markov chains are."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.data.observations import Observations

_ENTRIES = 2**21  # of the data that is looked at
_LEAST_ROWS = 100
_MOST_BLOCKS = 400
_BLOCK_IN_TAUS = 30
_NEGLIGIBLE = 0.02  # a correlation


class RowBlocks(NamedTuple):
    """The rows in `n_blocks` blocks, each of consecutive states. `of_row` [rows] numbers them.

    The rows come from so many `chains` in turn. Unless `independent`, the blocks are too short.
    """

    of_row: Tensor
    n_blocks: int
    chains: int
    independent: bool


def serial_blocks(data: Observations) -> RowBlocks | None:
    """Blocks of correlated rows, or None if the rows show no correlation or have no order."""
    n_rows = len(data)
    if n_rows < _LEAST_ROWS or _is_histogram(data):
        return None
    seen = data.spins[: max(4096, _ENTRIES // data.n_spins)]
    rho = _autocorrelations(seen.cpu().float())
    total = rho.sum(0)
    lag = 1 + int(total[1:].argmax())
    # Differences between lags show the noise, however slowly the correlation falls.
    noise = float(total[1:].diff().abs().median()) * 1.05
    largest = max(rho[:, lag].mean(), rho[:, lag].max() - 4.5 / len(seen) ** 0.5)
    if total[lag] < 5 * noise or largest < _NEGLIGIBLE:
        return None
    chains = lag if lag > 4 else 1
    along = total[chains::chains]
    tau = 0.5 + float(along[(along > 2 * noise).cumprod(0).bool()].sum() / total[lag])
    count = int(np.clip(n_rows / (_BLOCK_IN_TAUS * tau), min(50, n_rows // 5), _MOST_BLOCKS))
    count = max(count, min(chains, _MOST_BLOCKS))
    place = np.argsort(np.argsort(np.arange(n_rows) % chains, kind="stable"))
    independent = chains >= count or n_rows / count > _BLOCK_IN_TAUS * tau / 4
    return RowBlocks(torch.from_numpy(place * count // n_rows), count, chains, independent)


def _is_histogram(data: Observations) -> bool:
    """Whether each state stands once, with its count. Such rows are often sorted, and no chain."""
    if data.weights is None or not data.repeats or len(data.distinct()) < len(data):
        return False
    # Where all counts are equal, only a sorted first or last column tells it from a chain.
    ends = data.spins[:, [0, -1]].diff(dim=0).count_nonzero(0)
    return bool(data.weights.min() < data.weights.max() or ends.min() <= 1)


def _autocorrelations(spins: Tensor) -> Tensor:
    """The autocorrelations [series, lags] of each spin, and of its strongest pair.

    The products still show a slow chain that reverses all its spins at random.
    """
    centred = spins - spins.mean(0)
    likeness = (centred.T @ centred).abs_().fill_diagonal_(-1)
    series = torch.cat([spins, spins * spins[:, likeness.argmax(1)]], dim=1).T
    series = torch.nn.functional.normalize(series - series.mean(1, keepdim=True), dim=1)
    lags = min(len(spins) // 4, 8192)
    size = 1 << (len(spins) + lags).bit_length()
    return torch.fft.irfft(torch.fft.rfft(series, size).abs().square_(), size)[:, :lags]
