"""Whether two sets of samples have one distribution, by permuting blocks of their rows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchbm.statistics.estimates import Estimate

LEVEL = 0.025  # the chance of a false alarm, in all scores together
_SHUFFLES, _RESAMPLES = 4000, 200
_MOST_TRUE_BLOCKS = 4  # for each of the candidate's


@dataclass(frozen=True)
class Score(Estimate):
    """A candidate's score, beside the `floor` that as many true samples get on average.

    `p_value` is the chance that true samples would stray as far in any score, or NaN for a score
    that is not tested.
    """

    _: KW_ONLY
    floor: float
    p_value: float = math.nan

    @property
    def differs(self) -> bool:
        """Whether it tells the candidate from true samples."""
        return self.p_value < LEVEL


class BlockTest:
    """`first` and `second` have groups of features [rows, features], in blocks of so many `rows`.

    A block should be long enough to be nearly independent of the next, and the two sides' blocks
    should hold equally many independent samples. Groups of one feature are scored by its mean.
    Others get the root mean square difference of the means, or for shares their total variation.
    """

    def __init__(
        self, first: Mapping[str, Tensor], second: Mapping[str, Tensor], rows: tuple[int, int]
    ) -> None:
        generator = torch.Generator().manual_seed(0)
        self.first = {name: _block_means(own, rows[0]) for name, own in first.items()}
        count = len(next(iter(self.first.values())))
        most = rows[1] * count * _MOST_TRUE_BLOCKS
        self.second = {name: _block_means(second[name][:most], rows[1]) for name in first}
        sizes = count, len(next(iter(self.second.values())))
        signs = torch.cat([torch.full((n,), s / n) for n, s in zip(sizes, (1, -1), strict=True)])
        shuffles = torch.rand(_SHUFFLES, len(signs), generator=generator).argsort(1)
        again = [torch.randint(n, (_RESAMPLES, n), generator=generator) for n in sizes]
        drawn = torch.cat([again[0], again[1] + count], 1)
        resamples = torch.zeros(drawn.shape).scatter_add_(1, drawn, signs.expand_as(drawn))
        # Each row makes a difference of means: the real one, then shuffled, then resampled.
        contrasts = torch.cat([signs[None], signs[shuffles], resamples]).float()
        sizes_of, chances = {}, {}
        for name, own in first.items():
            pooled = torch.cat([self.first[name], self.second[name]])
            pooled = pooled - pooled.mean(0)
            spread = pooled.std(0).float()
            gaps = contrasts @ pooled.float()
            sizes_of[name] = (
                gaps.abs().sum(1) / 2 if own.dtype == torch.bool else gaps.square().mean(1).sqrt()
            )
            # Rounding alone is no difference.
            squares = (gaps[: 1 + _SHUFFLES] * (1 / spread).where(spread > 1e-9, 0)).square_()
            # The sum shows many small differences, and the largest a few large ones.
            chances[name] = _ranks(squares.sum(1)).minimum(_ranks(squares.amax(1)))
        # Westfall and Young: against the least chance of any score, in each shuffle.
        least = torch.stack(list(chances.values())).amin(0)
        self.scores = {}
        for name, size in sizes_of.items():
            p_value = float((least <= chances[name][0]).double().mean())
            mean, error, floor = size[0], size[-_RESAMPLES:].std(), size[1 : 1 + _SHUFFLES].mean()
            if first[name].shape[1] == 1:
                mean, floor = self.first[name].mean(), second[name].double().mean()
                error = self.error(name)[0]
            self.scores[name] = Score(
                float(mean), float(error), floor=float(floor), p_value=p_value
            )

    def error(self, name: str) -> Tensor:
        """The standard error [features] of the difference between the two sides' means."""
        return sum(
            (own[name].var(0) / len(own[name]) for own in (self.first, self.second)),
            torch.zeros(()),
        ).sqrt()


def _ranks(values: Tensor) -> Tensor:
    """How many of `values` are at least as large as each."""
    return len(values) - torch.searchsorted(values.sort().values, values * (1 - 1e-5))


def _block_means(values: Tensor, rows: int) -> Tensor:
    blocks = values[: len(values) // rows * rows].unflatten(0, (-1, rows))
    exact = torch.float64 if values.dtype == torch.float64 else torch.float32
    return torch.cat([own.to(exact).mean(1).double() for own in blocks.split(1 + 4096 // rows)])
