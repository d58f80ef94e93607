"""Block Gibbs chains of one dense machine, each with its own fields and evidence."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchbm.backends.choice import engine_type
from torchbm.base import checks
from torchbm.base.progress import shown
from torchbm.base.stream import Stream
from torchbm.inference.estimated.chains import Chains
from torchbm.inference.forms import Batch, traced

_AT_ONCE = 2**19  # units, so that they stay in the cache through all sweeps
_DEEP_SWEEPS = 3  # that draw the deep units when chains go on from their visible ones


class LayerChains(Chains):
    """In float32, whose rounding is far below any estimate's error."""

    def __init__(self, batch: Batch, generator: torch.Generator) -> None:
        super().__init__(batch, generator)
        tensors = (tensor.detach().float() for tensor in batch.form.tensors)
        self.weight, bias, self.hidden_bias, offset, self.deep_weight, self.deep_bias = tensors
        self.visible_bias = bias[None] if batch.fields is None else bias + batch.fields.T.float()
        self._offset, device = float(offset), checks.usable_device(bias.device)
        self._engine = engine_type("auto", device)([], 0, device)
        others = len(self.hidden_bias) + len(self.deep_bias)
        self.log_start = self.log_start + others * math.log(2)
        self.typical_field = 0.0  # so that betas are even: the fields hold much from the start
        self.cost = 3 * (len(bias) + others) + (self.weight.numel() + self.deep_weight.numel()) / 25

    def _parts(self, codes: Tensor) -> Iterator[_Units]:
        step = max(1, _AT_ONCE // (codes.shape[1] * sum(self.weight.shape)))
        parts = torch.arange(len(codes), device="cpu").split(step)
        return (_Units(self, rows, codes[rows]) for rows in shown(parts, "sampling"))

    def draw(self, field: Tensor, stream: Stream, visible: bool = False) -> Tensor:
        flat = field.reshape(-1, field.shape[-1]).to(self._engine.device)
        out = torch.empty_like(flat)
        if out.numel():
            self._engine.draw_sites(flat, stream, out, self.sites if visible else None)
        return out.view(field.shape).to(field.device)

    @checks.full_precision()
    def anneal(self, codes: Tensor, betas: Sequence[float]) -> tuple[Tensor, Tensor]:
        found, gains = [], []
        for units in self._parts(codes):
            units.draw_deep(betas[0])
            gain = units.visible.new_zeros(units.visible.shape[:2], dtype=torch.float64)
            for old, new in shown(pairwise(betas), "annealing", len(betas) - 1):
                field = units.hidden_field()
                linear = (units.visible * units.bias).sum(-1) + units.deep @ self.deep_bias
                gain += (new - old) * (linear - self._offset) + (
                    traced(new * field) - traced(old * field)
                )
                units.sweep(field, new)
            found.append(self.sites.decode(units.visible))
            gains.append(gain.cpu())
        return torch.cat(found), torch.cat(gains)

    @checks.full_precision()
    def sweep(self, codes: Tensor, count: int, means: bool = False) -> tuple[Tensor, Tensor]:
        found, probs = [], []
        for units in self._parts(codes):
            units.draw_deep(1.0)
            sums = torch.zeros_like(units.visible if means else units.visible[:0])
            for _ in range(count):
                field = units.sweep(units.hidden_field(), 1.0)
                if means:
                    sums += self.sites.probs(field)
            found.append(self.sites.decode(units.visible))
            probs.append(self.sites.state_probs(sums / count))
        return torch.cat(found), torch.cat(probs)

    def given_hidden(self, hidden: Tensor, greedy: bool = False) -> Tensor:
        """Codes [batch, chains, sites] that are drawn, or the likeliest, under `hidden` units."""
        field = hidden.float() @ self.weight.T + self.visible_bias[:, None]
        if greedy:
            return self.with_evidence(self.sites.state_logs(field).argmax(-1))
        stream = Stream(self.seed(), torch.arange(field.shape[:2].numel(), device="cpu"))
        return self.with_evidence(self.sites.decode(self.draw(field, stream, True)))

    def climb(self, codes: Tensor) -> Tensor:
        """The likeliest sites under the mean hidden units, in turn. The weight never falls."""
        deep = self.deep_bias.new_zeros(len(self.deep_bias))
        for _ in range(10):
            field = self.sites.spins_at(codes).float() @ self.weight + self.hidden_bias
            hidden = (field + deep @ self.deep_weight.T).tanh()
            deep, before = (hidden @ self.deep_weight + self.deep_bias).tanh(), codes
            if torch.equal(codes := self.given_hidden(hidden, greedy=True), before):
                break
        return codes


class _Units:
    """The `visible` and `deep` units [rows, chains, size] of some `rows` of the batch."""

    def __init__(self, chains: LayerChains, rows: Tensor, codes: Tensor) -> None:
        self._chains, batch = chains, chains.batch
        self.visible = chains.sites.spins_at(codes).float()
        self.deep = self.visible.new_zeros(*codes.shape[:2], len(chains.deep_bias))
        self.bias = chains.visible_bias[rows % len(chains.visible_bias), None]
        known = batch.known.T[rows % batch.known.shape[1]][:, None, chains.sites.site_of]
        self._free = None if batch.evidence is None else (~known).float()
        self._stream = Stream(chains.seed(), torch.arange(codes.shape[:2].numel(), device="cpu"))

    def _draw(self, field: Tensor, beta: float, visible: bool = False) -> Tensor:
        self._stream = self._stream.advanced(1)
        return self._chains.draw(field if beta == 1 else beta * field, self._stream, visible)

    def hidden_field(self) -> Tensor:
        chains = self._chains
        field = (self.visible @ chains.weight).add_(chains.hidden_bias)
        return field.add_(self.deep @ chains.deep_weight.T) if self.deep.numel() else field

    def draw_deep(self, beta: float) -> None:
        for _ in range(_DEEP_SWEEPS if self.deep.numel() else 0):
            self._draw_deep(self._draw(self.hidden_field(), beta), beta)

    def _draw_deep(self, hidden: Tensor, beta: float) -> None:
        self.deep = self._draw(hidden @ self._chains.deep_weight + self._chains.deep_bias, beta)

    def sweep(self, hidden_field: Tensor, beta: float) -> Tensor:
        """Draw every layer, and give the visible spins' field."""
        hidden = self._draw(hidden_field, beta)
        if self.deep.numel():
            self._draw_deep(hidden, beta)
        field = (hidden @ self._chains.weight.T).add_(self.bias)
        drawn = self._draw(field, beta, True)
        self.visible = drawn if self._free is None else self.visible.lerp_(drawn, self._free)
        return field
