"""Exact answers for a dense machine, from every state of a small hidden layer."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchbm.inference.enumeration import sums_of_layers
from torchbm.inference.estimated.layer_chains import LayerChains
from torchbm.inference.forms import Batch, LayerForm, traced
from torchbm.inference.solver import Solver, drawn, in_chunks
from torchbm.sites.base import Sites
from torchbm.sites.spins import MAX_ENUMERATED

_KERNEL_COST, _COST, _PRODUCT_COST = 1.0, 15.0, 0.2  # modelled nanoseconds for each number
_WORTH_THE_KERNEL = 2**20  # numbers; below it, autograd gives derivatives of every order
_STARTS = 64  # of the search for the mode


class HiddenSum(Solver):
    """Given the hidden units, all visible sites and deep units are independent."""

    name, proves_mode = "hidden states", False

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._n_hidden = len(batch.form.tensors[2])
        rows = 1 if batch.fields is None else batch.fields.shape[1]
        self._width = rows * 2 * batch.sites.n_spins + batch.size + len(batch.form.tensors[5])

    @staticmethod
    def cost(batch: Batch, value_only: bool) -> float:
        if not isinstance(batch.form, LayerForm):
            return math.inf
        visible, hidden, deep = batch.form.sizes
        if hidden > MAX_ENUMERATED or batch.size << hidden > 2**27:
            return math.inf
        if value_only and _is_plain(batch):
            return _KERNEL_COST * visible * 2.0**hidden
        rows = 1 if batch.fields is None else batch.fields.shape[1]
        return 2.0**hidden * (visible + deep) * (_COST * rows + _PRODUCT_COST * batch.size)

    def _hidden(self, numbers: Tensor) -> Tensor:
        bits = numbers[..., None] >> torch.arange(self._n_hidden, device=numbers.device) & 1
        return (2 * bits - 1).to(self.batch.form.like)

    def _given(self, live: Batch, span: slice) -> tuple[Tensor, Tensor]:
        """Hidden states, and the log weights [batch or 1, states, sites, widest] under them."""
        weight, visible_bias = live.form.tensors[:2]
        hidden = self._hidden(torch.arange(span.start, span.stop, device=weight.device))
        field = torch.addmm(visible_bias, hidden, weight.T)[None]
        field = field if live.fields is None else field + live.fields.T[:, None]
        return hidden, live.sites.state_logs(field)

    def _logs(self, live: Batch) -> Tensor:
        """The log weights [states, batch] of the hidden layer."""
        _, _, hidden_bias, offset, deep_weight, deep_bias = live.form.tensors
        unknown = (~live.known).to(offset)
        certain = live.with_evidence(offset.new_zeros(1, live.sites.n_sites, live.sites.widest))

        def part(span: slice) -> Tensor:
            hidden, logs = self._given(live, span)
            own = hidden @ hidden_bias - offset + traced(hidden @ deep_weight + deep_bias)
            total = torch.einsum("bsi,ib->sb", _log_sum(logs), unknown) + own[:, None]
            if live.evidence is not None:
                total = total + torch.einsum("bsiq,biq->sb", logs.nan_to_num(neginf=0.0), certain)
            return total.expand(-1, live.size)

        return torch.cat(list(in_chunks(part, 2**self._n_hidden, self._width, self.name)))

    def log_z(self, live: Batch) -> Tensor:
        if _is_plain(live) and live.sites.n_spins << self._n_hidden > _WORTH_THE_KERNEL:
            *tensors, offset = live.form.tensors[:4]
            return (_LayerSums.apply(live.sites, *tensors) - offset).expand(live.size)
        return self._logs(live).logsumexp(0)

    def marginals(self, live: Batch) -> Tensor:
        probs = self._logs(live).softmax(0)

        def part(span: slice) -> Tensor:
            logs = self._given(live, span)[1]
            return torch.einsum(
                "sb,bsiq->biq", probs[span], (logs - _log_sum(logs)[..., None]).exp()
            )

        parts = in_chunks(part, len(probs), self._width, self.name)
        return live.with_evidence(sum(parts, probs.new_zeros(())))

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        hidden = self._hidden(drawn(self._logs(self.batch), count, generator))
        return (
            LayerChains(self.batch, generator).given_hidden(hidden.transpose(0, 1)).transpose(0, 1)
        )

    def mode(self) -> Tensor:
        """The best that is reached from the likeliest hidden states. It is not proved."""
        numbers = self._logs(self.batch).topk(min(_STARTS, 2**self._n_hidden), dim=0).indices
        chains = LayerChains(self.batch, torch.Generator().manual_seed(0))
        return chains.best(chains.given_hidden(self._hidden(numbers.T), greedy=True))


def _log_sum(logs: Tensor) -> Tensor:
    """Over the last axis. For two numbers, PyTorch's reduction is several times slower."""
    return torch.logaddexp(*logs.unbind(-1)) if logs.shape[-1] == 2 else logs.logsumexp(-1)


def _is_plain(batch: Batch) -> bool:
    return batch.fields is None and batch.evidence is None and not len(batch.form.tensors[5])


class _LayerSums(torch.autograd.Function):
    """log Z of an RBM without its offset, by the kernels that need no exponentials."""

    @staticmethod
    def forward(context: Any, sites: Sites, *tensors: Tensor) -> Tensor:
        log_z, *means = sums_of_layers(sites, tensors, any(context.needs_input_grad))
        context.means = [own.to(tensors[0]) for own in means]
        return tensors[0].new_tensor(log_z)

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> Any:  # type: ignore[override]
        return None, *(gradient * own for own in context.means)
