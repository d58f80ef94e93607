"""What rows of data leave open in a machine: their missing entries, and a DBM's deep spins."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchbm.backends.choice import engine_type
from torchbm.base import checks
from torchbm.base.stream import Stream
from torchbm.data.observations import Observations
from torchbm.engine.contract import Engine
from torchbm.engine.dense import Matrices
from torchbm.mapping.identities import log_2cosh
from torchbm.nn import DBM, Machine
from torchbm.nn.dbm import MAX_ENUMERATED_DEEP
from torchbm.sites.base import Sites, on

_MEAN_FIELD_STEPS = 10
_STEPS, _MOST_DRAWS = 32, 3e8  # of annealing; so many draws take a few seconds
_NOTICEABLE = 0.005  # nats
_AT_ONCE = 2**19  # chains times units


class Posterior:
    """A machine's other units, given the entries that `spins` [rows, n_visible] have.

    `means` [n_visible] is where missing entries start, and None if there are none. With the hidden
    layer, the open units make an RBM for each row. `units` are lists with a tensor for each layer.
    """

    def __init__(
        self, matrices: Matrices, sites: Sites, spins: Tensor, means: Tensor | None = None
    ) -> None:
        self._matrices, self._sites = matrices, sites
        self._seen = seen = spins.to(matrices.weights[0])
        self._open = list(range(2 if means is None else 0, len(matrices.biases), 2))
        self._start = [seen, *(seen.new_zeros(len(seen), len(b)) for b in matrices.biases[1:])]
        if means is None:
            self._from_visible = torch.addmm(matrices.biases[1], seen, matrices.weights[0])
        else:
            self._missing = 1 - seen.abs()
            self._start[0] = torch.addcmul(seen, self._missing, means.to(seen))

    def field(self, layer: int, units: list[Tensor]) -> Tensor:
        """The field [rows, size] on a layer."""
        if layer != 1 or 0 in self._open:
            return self._matrices.field(layer, units)
        if not self._open:
            return self._from_visible
        return torch.addmm(self._from_visible, units[2], self._matrices.weights[1].T)

    def mean_field(self, steps: int = _MEAN_FIELD_STEPS) -> list[Tensor]:
        """The units' means, as if each felt only the means of the others."""
        units = list(self._start)
        for layer in [1, *self._open] * steps + [1]:
            field = self.field(layer, units)
            units[layer] = field.tanh() if layer else self._filled(self._sites.means(field))
        return units

    def drawn(self, stream: Stream, sweeps: int, start: list[Tensor] | None = None) -> list[Tensor]:
        """The units after Gibbs `sweeps`, which take up to three ticks each."""
        units = list(start or self._start)
        for tick, layer in enumerate([1, *self._open] * sweeps if self._open else ()):
            units[layer] = self._draw(layer, self.field(layer, units), stream.advanced(tick))
        return units

    def log_weights(self, stream: Stream, steps: int) -> Tensor:
        """Logs [rows] whose exponentials average to each row's weight, summed over what is open.

        They come from annealing, which starts at half the fields of the mean-field solution. The
        whole of them would hide any other solution.
        """
        units, biases = self.mean_field(), self._matrices.biases
        first = {layer: self.field(layer, units) / 2 for layer in (1, *self._open)}
        total = sum(log_2cosh(own).sum(1).double() for layer, own in first.items() if layer)
        if 0 in first:
            first[0] *= self._missing
            known = self._sites.known(self._seen).double()
            total += self._sites.log_partition(first[0].double())
            total -= known @ on(np.log(self._sites.states), known)
        else:
            total += self._seen.double() @ biases[0].double()
        fields = first
        for step, (old, new) in enumerate(pairwise(np.linspace(0, 1, steps + 1).tolist())):
            now = stream.advanced(3 * step)
            for layer in self._open:
                units[layer] = self._draw(layer, fields[layer], now.advanced(layer))
                total += (new - old) * (units[layer] * (biases[layer] - first[layer])).sum(1)
            field = self.field(1, units)
            before, after = first[1].lerp(field, old), first[1].lerp(field, new)
            total += (log_2cosh(after) - log_2cosh(before)).sum(1)
            units[1] = self._draw(1, after, now.advanced(1))
            fields = {k: first[k].lerp(self.field(k, units), new) for k in self._open}
        return torch.as_tensor(total)

    def _draw(self, layer: int, field: Tensor, stream: Stream) -> Tensor:
        drawn = torch.empty_like(field)
        _engine(field.device).draw_sites(field, stream, drawn, None if layer else self._sites)
        return drawn if layer else self._filled(drawn)

    def _filled(self, visible: Tensor) -> Tensor:
        return torch.addcmul(self._seen, self._missing, visible)


@cache
def _engine(device: torch.device) -> Engine:
    return engine_type("auto", device)([], 0, device)


def is_too_deep(machine: object, n_rows: float, most: float = 2e9) -> bool:
    """Whether summing a dense DBM's deep spins for so many rows takes over `most` numbers."""
    if not isinstance(machine, DBM) or machine.edges is not None:
        return False
    return machine.n_deep > MAX_ENUMERATED_DEEP or n_rows * machine.trace_width > most


def dense_matrices(machine: Machine, dtype: torch.dtype = torch.float32) -> Matrices:
    """Any machine's weights as matrices, without gradients."""
    weights = [machine.dense_weight()]
    weights += [machine.dense_deep_weight()] if isinstance(machine, DBM) and machine.n_deep else []
    biases = machine.weights_and_biases()[1][: 1 + len(weights)]
    return Matrices([w.detach().to(dtype) for w in weights], [b.detach().to(dtype) for b in biases])


def posteriors(
    machine: Machine, data: Observations, copies: int = 1, seed: int = 0
) -> Iterator[tuple[Posterior, Stream]]:
    """For a few rows of `data` at a time, each with so many `copies`, and their random numbers."""
    matrices, means = dense_matrices(machine), None if data.is_complete else data.means
    size, first = max(1, _AT_ONCE // (copies * sum(map(len, matrices.biases)))), 0
    for rows in data.spins.split(size):
        spins = rows.repeat_interleave(copies, dim=0)
        chains = torch.arange(first, first := first + len(spins), device="cpu")
        yield Posterior(matrices, machine.encoding, spins, means), Stream(seed, chains, 1 << 40)


@torch.no_grad()
@checks.full_precision()
def completed(machine: Machine, data: Observations, seed: int = 0) -> Observations:
    """The data with its missing entries drawn from the machine."""
    if data.is_complete:
        return data
    parts = [
        own.drawn(stream, _MEAN_FIELD_STEPS, own.mean_field())[0].to(data.spins)
        for own, stream in posteriors(machine, data, seed=seed)
    ]
    return Observations(torch.cat(parts), data.encoding, data.weights, data.repeats)


@torch.no_grad()
@checks.full_precision()
def probabilities_of_hidden(
    machine: Machine, data: Observations, means: Tensor | None = None
) -> Tensor:
    """`hidden_probabilities`, with any missing entries at their mean-field values.

    Those start from `means` [n_visible], by default the data's own.
    """
    visible = data.spins.to(machine.weight)
    if not data.is_complete:
        matrices = dense_matrices(machine, torch.promote_types(visible.dtype, torch.float32))
        start = data.means if means is None else means
        visible = Posterior(matrices, machine.encoding, visible, start).mean_field()[0]
    return machine.hidden_probabilities(visible, relaxed=True)


@torch.no_grad()
@checks.full_precision()
def summed_log_weights(
    machine: Machine, data: Observations, seed: int = 0, chains: int = 8, steps: int | None = None
) -> tuple[Tensor, float]:
    """-F [rows], summed over what each row leaves open, and how much too low its mean may be.

    Without `steps`, the annealing gets longer while that is noticeable and the work is small.
    """
    if steps is None:
        steps, units = _STEPS, machine.n_visible + machine.n_hidden + machine.n_deep
        while True:
            found, steps = summed_log_weights(machine, data, seed, chains, steps), 4 * steps
            if found[1] < _NOTICEABLE or len(data) * chains * steps * units > _MOST_DRAWS:
                return found
    parts = [
        own.log_weights(stream, steps).cpu().view(-1, chains)
        for own, stream in posteriors(machine, data, chains, seed)
    ]
    logs = torch.cat(parts) - float(machine.offset)
    # The log of a mean falls short by half its relative variance, and by less than one run's log.
    # A few chains show only about half of that variance.
    variances = logs.var(1)
    bias = torch.minimum(variances.expm1() / chains, variances).mean()
    return logs.logsumexp(1) - math.log(chains), float(bias)
