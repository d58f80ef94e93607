"""Exact answers from the weight of every state of the sites that are not known."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbm.inference.forms import Batch, TermForm, joined
from torchbm.inference.solver import Solver, drawn, in_chunks, weighted_logs
from torchbm.mapping.walsh import walsh_transform
from torchbm.sites.base import on
from torchbm.sites.spins import MAX_ENUMERATED, Spins

_COST = 3.0  # modelled nanoseconds for each number


def state_counts(batch: Batch) -> Tensor:
    """The log2 [batch or 1] of each model's number of states, on the CPU."""
    return torch.from_numpy(np.log2(batch.sites.states)) @ (~batch.known).cpu().double()


class Enumeration(Solver):
    """State number t has the digits of t at the unknown sites, the first site changing fastest."""

    name = "enumeration"

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._radix = on(batch.sites.states, batch.known).where(~batch.known.T, 1)  # [batch, sites]
        self._counts = self._radix.prod(1)
        self._count = int(self._counts.max())

    @staticmethod
    def cost(batch: Batch) -> float:
        bits = state_counts(batch)
        if float(bits.max()) > MAX_ENUMERATED + 1e-9:
            return np.inf
        states = float((2**bits).sum()) * batch.size / len(bits)
        if states > 2**27:
            return np.inf
        width = batch.sites.n_spins if _by_walsh(batch) else batch.form.width
        return _COST * states * (width + 4 * batch.sites.n_spins * (not _by_walsh(batch)))

    def _codes(self, numbers: Tensor) -> Tensor:
        """[states, batch or 1, sites], of the states with `numbers` [states, batch or 1]."""
        codes = numbers[..., None] // (self._radix.cumprod(1) // self._radix) % self._radix
        return codes if self.batch.evidence is None else codes + self.batch.evidence.T.clamp(min=0)

    def _spins(self, span: slice) -> Tensor:
        numbers = torch.arange(span.start, span.stop, device=self._radix.device)
        return self.batch.sites.spins_at(self._codes(numbers[:, None]))

    def _log_weights(self, models: Batch) -> Tensor:
        """[states, batch] of our states, under any `models`."""
        if _by_walsh(models) and self.batch.evidence is None:
            return _all_log_weights(models).expand(-1, models.size)
        width = models.size * models.form.width
        parts = in_chunks(
            lambda span: models.log_weight(self._spins(span)), self._count, width, self.name
        )
        return torch.cat(list(parts))

    def _logs(self, live: Batch) -> Tensor:
        """With -inf after the last state of a model that has fewer than others."""
        logs = self._log_weights(live)
        if len(self._counts) == 1:
            return logs
        beyond = torch.arange(self._count, device=logs.device)[:, None] >= self._counts
        return logs.masked_fill(beyond, -torch.inf)

    def log_z(self, live: Batch) -> Tensor:
        return self._logs(live).logsumexp(0)

    def marginals(self, live: Batch) -> Tensor:
        probs, sites = self._logs(live).softmax(0), live.sites

        def part(span: slice) -> Tensor:
            has = sites.indicators(self._spins(span)).to(probs)
            return torch.einsum("sb,sbiq->biq", probs[span], has)

        width = len(self._counts) * sites.n_sites * sites.widest
        return torch.stack(list(in_chunks(part, self._count, width, self.name))).sum(0)

    def expected(self, live: Batch, other: Batch) -> Tensor:
        return weighted_logs(self._logs(live).softmax(0), self._log_weights(other)).sum(0)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self._codes(drawn(self._logs(self.batch), count, generator))

    def mode(self) -> Tensor:
        return self._codes(self._logs(self.batch).argmax(0, keepdim=True))[0]


def _by_walsh(batch: Batch) -> bool:
    return (
        isinstance(batch.form, TermForm) and type(batch.sites) is Spins and batch.evidence is None
    )


def _all_log_weights(batch: Batch) -> Tensor:
    """In the time n 2^n, however many terms there are."""
    form, size = batch.form, batch.sites.n_spins
    assert isinstance(form, TermForm)
    groups, couplings = form.groups, form.like
    if batch.fields is not None:
        groups, couplings = (*groups, np.arange(size)[:, None]), joined([couplings, batch.fields])
    masks = np.concatenate([(1 << group).sum(1) for group in groups])
    # A bit that is set means +1 here, and -1 to the transform.
    signs = np.concatenate([np.full(len(group), (-1) ** group.shape[1]) for group in groups])
    table = couplings.new_zeros(couplings.shape[1], 2**size)
    return walsh_transform(table.index_add_(1, on(masks, table), couplings.T * on(signs, table))).T
