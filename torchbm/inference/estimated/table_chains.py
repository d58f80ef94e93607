"""Heat-bath chains on the CPU, for models that each have their own tables and evidence."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.base.arrays import starts
from torchbm.base.compiling import compiled_on_use
from torchbm.base.progress import shown
from torchbm.base.threads import thread_map
from torchbm.inference.estimated.chains import Chains
from torchbm.inference.forms import MAX_TABLE_ORDER, Batch
from torchbm.inference.graph import FactorGraph

_PENALTY = 16.0  # of a forbidden entry, beyond all that its site's other tables can pay
_CALL_COST = 5e7  # modelled nanoseconds in one call, which cannot be interrupted
_COLD = 1e6


class _Neighbours(NamedTuple):
    """Site i is in the tables `table[start[i]:start[i + 1]]`, with those `stride`s."""

    start: np.ndarray
    table: np.ndarray
    stride: np.ndarray
    first: np.ndarray  # [tables + 1]: each one's first entry


@functools.lru_cache(8)
def _neighbours(graph: FactorGraph) -> _Neighbours:
    none, groups = np.zeros(0, np.int64), graph.groups
    sites = np.concatenate([none, *(group.sites.ravel() for group in groups)])
    strides = np.concatenate([none, *(np.tile(g.strides, len(g.sites)) for g in groups)])
    orders = np.concatenate([none, *(np.full(*group.sites.shape) for group in groups)])
    rank, first = (
        sites.argsort(kind="stable"),
        [*(g.first for g in groups), np.array([graph.n_entries])],
    )
    table = np.arange(len(orders)).repeat(orders)[rank]
    start = starts(np.bincount(sites, minlength=graph.n_sites))
    return _Neighbours(start, table, strides[rank], np.concatenate(first))


class TableChains(Chains):
    """A forbidden entry costs a penalty, so that chains can anneal and pass through it."""

    def __init__(self, batch: Batch, generator: torch.Generator) -> None:
        super().__init__(batch, generator)
        if (tables := batch.form.tables()) is None:
            raise ValueError(
                f"estimates are limited to terms of {MAX_TABLE_ORDER} spins, and tables that fit "
                "in memory; use tb.log_partition and tb.sample"
            )
        self._near, logs = _neighbours(tables.graph), tables.like.detach().cpu().double()
        self._logs = self._softened(logs.T.numpy()) if logs.isinf().any() else logs.T.numpy()
        self._logs = np.ascontiguousarray(self._logs)
        self._site_logs = batch.site_logs().permute(2, 0, 1).cpu().double().contiguous().numpy()
        self._free = np.ascontiguousarray(~batch.known.T.cpu().numpy())
        states, degrees = self.sites.states, np.diff(self._near.start)
        first = self._near.first[:-1]
        spans = (
            np.maximum.reduceat(self._logs, first, 1) - np.minimum.reduceat(self._logs, first, 1)
            if len(first)
            else self._logs
        )
        self.typical_field = (
            float((spans[:, self._near.table] ** 2).sum(1).mean() / len(states)) ** 0.5 / 2
        )
        self.cost = float(self._free.mean(0) @ (10 + states * (6 + degrees))) + 10

    def _softened(self, logs: np.ndarray) -> np.ndarray:
        first, sizes = self._near.first[:-1], np.diff(self._near.first)
        allowed = np.isfinite(logs)
        low = np.minimum.reduceat(np.where(allowed, logs, np.inf), first, axis=1)
        high = np.maximum.reduceat(logs, first, axis=1)
        low, high = (np.where(np.isfinite(own), own, 0) for own in (low, high))
        site_of = np.arange(self.sites.n_sites).repeat(np.diff(self._near.start))
        reach = np.bincount(site_of, (high - low).max(0)[self._near.table], self.sites.n_sites)
        worst = np.zeros(len(first))
        np.maximum.at(worst, self._near.table, reach[site_of])
        return np.where(allowed, logs, (low - worst - _PENALTY).repeat(sizes, axis=1))

    def _run(self, codes: Tensor, betas: Sequence[float], means: bool) -> tuple[Tensor, ...]:
        states = codes.to("cpu", torch.int16, copy=True).contiguous().view(-1, codes.shape[2])
        gains = torch.zeros(len(states), dtype=torch.float64, device="cpu")
        shape = len(states) * means, self.sites.n_sites, self.sites.widest
        sums = torch.zeros(shape, dtype=torch.float32, device="cpu")
        model = *self._near, self.sites.states, self._logs, self._site_logs, self._free
        arrays = np.array(betas, float), codes.shape[1], states.numpy(), gains.numpy(), sums.numpy()
        step, seed = max(1, int(_CALL_COST / (self.cost * len(betas)))), self.seed() >> 1
        step = min(step, -(-len(states) // 2))
        spans = [(at, min(at + step, len(states))) for at in range(0, len(states), step)]
        done = thread_map(lambda span: _sweeps(*model, *arrays, seed, *span), spans)
        list(shown(done, "sampling", len(spans)))
        probs = sums.view(*codes.shape, -1) / (len(betas) - 1) if means else sums
        found = states.view(codes.shape).to(codes)
        return found, gains.view(codes.shape[:2]), probs.to(codes.device)

    def anneal(self, codes: Tensor, betas: Sequence[float]) -> tuple[Tensor, Tensor]:
        found, gains, _ = self._run(codes, betas, False)
        return found, gains

    def sweep(self, codes: Tensor, count: int, means: bool = False) -> tuple[Tensor, Tensor]:
        found, _, probs = self._run(codes, [1.0] * (count + 1), means)
        return found, probs

    def climb(self, codes: Tensor) -> Tensor:
        """Cooling finds better states than climbing alone, and the better of the two is kept."""
        paths = ([_COLD] * 5, [*np.geomspace(1, 30, 40), *[_COLD] * 4])
        climbed, cooled = (self._run(codes, betas, False)[0] for betas in paths)
        return cooled.where(
            (self.log_weight(cooled) > self.log_weight(climbed))[..., None], climbed
        )


@functools.partial(compiled_on_use, nogil=True, error_model="numpy")
def _sweeps(
    start: np.ndarray,
    table: np.ndarray,
    stride: np.ndarray,
    first: np.ndarray,
    states: np.ndarray,
    all_logs: np.ndarray,
    all_site_logs: np.ndarray,
    all_free: np.ndarray,
    betas: np.ndarray,
    n_chains: int,
    all_codes: np.ndarray,
    gains: np.ndarray,
    sums: np.ndarray,
    seed: int,
    begin: int,
    end: int,
) -> None:
    """Chains `begin:end`. Each keeps the `entry` that its state has in every table."""
    weights, costs = np.empty(states.max()), np.empty(states.max())
    for chain in range(begin, end):
        row, codes, entry = chain // n_chains, all_codes[chain], first[:-1].copy()
        logs, free = all_logs[row % len(all_logs)], all_free[row % len(all_free)]
        site_logs, total = all_site_logs[row % len(all_site_logs)], 0.0
        # SplitMix64, on a stretch of its period that no other chain uses.
        counter = (np.uint64(seed) + (np.uint64(chain) << np.uint64(38))) * np.uint64(
            0x9E3779B97F4A7C15
        )
        for site in range(len(codes)):
            total += site_logs[site, codes[site]]
            for k in range(start[site], start[site + 1]):
                entry[table[k]] += stride[k] * codes[site]
        for own in entry:
            total += logs[own]
        for step in range(1, len(betas)):
            gains[chain] += (betas[step] - betas[step - 1]) * total
            for site in range(len(codes)):
                if not free[site]:
                    continue
                count, old, top = states[site], codes[site], -math.inf
                for code in range(count):
                    cost = site_logs[site, code]
                    for k in range(start[site], start[site + 1]):
                        cost += logs[entry[table[k]] + stride[k] * (code - old)]
                    costs[code], top = cost, max(top, cost)
                whole = 0.0
                for code in range(count):
                    weights[code] = (
                        1 if costs[code] == top else math.exp(betas[step] * (costs[code] - top))
                    )
                    whole += weights[code]
                for code in range(count if len(sums) else 0):
                    sums[chain, site, code] += weights[code] / whole
                counter += np.uint64(0x9E3779B97F4A7C15)
                word = (counter ^ counter >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
                word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
                left, new = ((word ^ word >> np.uint64(31)) >> np.uint64(11)) * 2.0**-53 * whole, 0
                while new < count - 1 and left >= weights[new]:
                    left, new = left - weights[new], new + 1
                if new != old:
                    codes[site], total = new, total + costs[new] - costs[old]
                    for k in range(start[site], start[site + 1]):
                        entry[table[k]] += stride[k] * (new - old)
