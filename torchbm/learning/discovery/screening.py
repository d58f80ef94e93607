"""Rank all sets of spins by how much the data disagrees with a model about them.

Take the rows in which the model, redrawing spin i, would reverse it. If the model is right, the
product of any set that holds i averages to zero over those. If it lacks that set's coupling J,
the average is about J. So a score is a sum of products of spins, with no weights.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchbm.base.threads import thread_map
from torchbm.learning.discovery.newton import Fit
from torchbm.learning.discovery.objectives import PseudoLikelihood, Sample, Sets
from torchbm.learning.discovery.parities import WORD, PackedParities, Parities

SHORT = 2048  # rows for each site: enough for couplings above 0.15
MOST_SETS = 2e9  # of one order that are all scored
POWER = 1.28  # standard errors past a threshold, at which it is passed nine times in ten
_ENTRIES = 2**20  # scores at a time
_WORTH_PACKING = 1e7  # words; a smaller job is done before the kernels are loaded


class Ranking(NamedTuple):
    sets: list[tuple[int, ...]]  # the best first
    limit: float  # the coupling that a typical set needs, to be among them nine times in ten


class Screen:
    """Scores sets of spins against a `fit`."""

    def __init__(self, sample: Sample, fit: Fit, device: torch.device, seed: int) -> None:
        self._sample, self._device, self._seed = sample, device, seed
        probs = PseudoLikelihood(fit.sets, sample).probs(fit.couplings)[:-1]  # of each flip
        self._probs = probs
        # A set is scored at its site that flips most often, which has the most rows to show.
        self._sites = np.argsort(-(probs @ sample.weights.numpy()), kind="stable")
        self._down = (sample.data.spins < 0).numpy().view(np.uint8).take(self._sites, axis=1)

    @staticmethod
    def scores_all(sample: Sample, order: int) -> bool:
        """Whether all sets of an order can be scored. High orders are bound by their stems."""
        size = sample.data.n_spins
        work = max(math.comb(size, order), math.comb(size, order - 1) * size / 8)
        return order <= 2 or work <= MOST_SETS

    def best(
        self,
        order: int,
        keep: int,
        rows: int,
        known: Sets | None = None,
        advance: Callable[[int], object] = int,
    ) -> Ranking:
        """The `keep` best sets of an `order`, on at most so many `rows` at each site.

        With `known` terms, only those sets are scored that add one spin to a part of one.
        """
        n_spins = len(self._sites)
        grown = None if known is None else _stems(known, order, np.argsort(self._sites))
        tails = _combinations(n_spins, order - 2) if grown is None else grown
        total = math.comb(n_spins, order) if grown is None else len(grown) * n_spins
        packed = self._device.type == "cpu" and total * rows / WORD > _WORTH_PACKING
        floor = np.zeros(1)  # the threads' lowest score worth keeping

        def score(site: int) -> tuple[np.ndarray, np.ndarray, float]:
            sets, scores = np.zeros((0, order), np.int64), np.zeros(0)
            chosen, noise = self._reversed_rows(site, rows)
            if not len(chosen):
                return sets, scores, math.inf
            kind = PackedParities if packed else Parities
            parities = kind(self._down, chosen, site if grown is None else 0, self._device)
            for stems in _stems_at(site, tails, grown is None, _ENTRIES // n_spins):
                start = stems[:, -1] + 1 if grown is None else np.zeros(len(stems), np.int64)
                sums = parities.correlations(stems, start)
                sums[np.arange(len(stems))[:, None], stems - parities.first] = 0
                places = np.flatnonzero(sums > floor[0] * noise)
                places = places[_largest(sums.ravel()[places], keep)]
                stem, last = np.divmod(places, sums.shape[1])
                sets = np.concatenate([sets, np.column_stack([stems[stem], last + parities.first])])
                scores = np.concatenate([scores, sums.ravel()[places] / noise])
                top = _largest(scores, keep)
                sets, scores = sets[top], scores[top]
                if len(top) == keep:
                    floor[0] = max(floor[0], scores.min())
            return sets, scores, noise / len(chosen)

        sites = range(n_spins - order + 1) if grown is None else np.unique(grown[:, 0]).tolist()
        sets, scores, errors = np.zeros((0, order), np.int64), np.zeros(0), []
        for more, values, error in (thread_map if packed else map)(score, sites):
            sets, scores = np.concatenate([sets, more]), np.concatenate([scores, values])
            top = _largest(scores, keep)
            sets, scores = sets[top], scores[top]
            errors.append(error)
            advance(1)
        ranked = np.sort(self._sites[sets[np.argsort(-scores, kind="stable")]], axis=1)
        # A set's first site is typically this far down the list.
        error = errors[int(len(errors) * (1 - 0.5 ** (1 / order)))] if errors else math.inf
        limit = (scores.min() + POWER) * error if len(scores) == keep else 0.0
        return Ranking(list(dict.fromkeys(map(tuple, ranked.tolist()))), float(limit))

    def _reversed_rows(self, site: int, most: int) -> tuple[np.ndarray, float]:
        """Rows in proportion to the chance of a flip, and the noise of a sum of spins over them.

        Taking each twice as often as that chance makes the rounding to whole rows matter less.
        """
        data = self._sample.data
        weights = data.counts.numpy()
        expected = 2 * weights * self._probs[self._sites[site]]
        expected *= min(1.0, min(most, 8 * len(data)) / max(1.0, expected.sum()))
        offset = np.random.default_rng([self._seed, site]).random()
        counts = np.diff((np.cumsum(expected) + offset).astype(np.int64), prepend=0)
        own = expected**2 / weights if data.repeats else expected**2
        variance = own.sum() + np.square(counts - expected).sum()
        return np.repeat(np.arange(len(counts)), counts), float(variance) ** 0.5


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    return (
        np.argpartition(values, -count)[-count:] if len(values) > count else np.arange(len(values))
    )


def _combinations(n_spins: int, size: int) -> np.ndarray:
    count = math.comb(n_spins, size)
    flat = itertools.chain.from_iterable(itertools.combinations(range(n_spins), size))
    return np.fromiter(flat, np.int16, count * size).reshape(count, size)


def _stems(known: Sets, order: int, rank: np.ndarray) -> np.ndarray:
    """Sorted sets [stems, order - 1] of ranks: parts of the terms, and of two that share a spin."""
    near: dict[int, list[Sequence[int]]] = {}
    for sites in known:
        for site in sites:
            near.setdefault(site, []).append(sites)
    joined = {
        frozenset((*a, *b)) for terms in near.values() for a in terms[:12] for b in terms[:12]
    }
    wholes = [*known, *(sites for sites in joined if len(sites) == order - 1)]
    parts = {part for sites in wholes for part in itertools.combinations(sites, order - 1)}
    stems = rank[np.array(list(parts), np.int64).reshape(len(parts), order - 1)]
    return np.unique(np.sort(stems, axis=1), axis=0)


def _stems_at(site: int, tails: np.ndarray, every: bool, size: int) -> Iterator[np.ndarray]:
    """In parts of this `size`: the site before `every` later tail, or the stems that it begins."""
    if not every:
        own = tails[tails[:, 0] == site]
    else:
        own = tails[np.searchsorted(tails[:, 0], site, "right") :] if tails.shape[1] else tails
    for first in range(0, len(own), size):
        part = own[first : first + size].astype(np.int64)
        yield np.column_stack([np.full(len(part), site), part]) if every else part
