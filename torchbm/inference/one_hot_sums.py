"""Exact sums over the smaller layer of an RBM with softmax visible units.

The hidden layer is cut in two. A site's sum over its values is then a small matrix product of
two tables, one for the states of each half, and needs no exponential.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.mapping.identities import log_2cosh
from torchbm.sites.one_hot import OneHot
from torchbm.sites.spins import all_states

_CHUNK = 2**18  # numbers in one tensor, so that it stays in the cache
_RANGE = 300.0  # of a field; the product of two weights must not underflow
Sums = tuple[float, Tensor, Tensor, Tensor]


@checks.host_tensors
def one_hot_sums(
    one_hot: OneHot, means: bool, weight: Tensor, visible: Tensor, hidden: Tensor
) -> Sums:
    """log Z, and if `means` those of v h, v and h, for float64 weights and biases."""
    if one_hot.states.prod(dtype=float) <= 2 ** min(len(hidden), 62):
        return _over_visible(one_hot, weight, visible, hidden)
    cut = len(hidden) // 2 if weight.abs().sum(1).max() < _RANGE / 2 else 0
    halves = all_states(cut).double(), all_states(len(hidden) - cut).double()
    fields = halves[0] @ weight[:, :cut].T, torch.addmm(visible, halves[1], weight[:, cut:].T)
    logs, tables = [], []
    for half, own, bias in zip(halves, fields, hidden.tensor_split([cut]), strict=True):
        exponents = one_hot.padded(2 * own, -torch.inf).transpose(0, 1)  # [sites, states, values]
        tops = exponents.amax(2, keepdim=True)
        logs.append(half @ bias + tops.sum((0, 2)) - own.sum(1))
        tables.append((exponents - tops).exp_().contiguous())
    total = logs[0][:, None] + logs[1]
    parts = list(zip(*(own.split(max(1, _CHUNK // total.numel())) for own in tables), strict=True))
    for first, second in parts:
        total += (first @ second.mT).log_().sum(0)
    log_z = float(total.logsumexp((0, 1)))
    probs = (total - log_z).exp_()
    for first, second in parts if means else ():
        ratios = (first @ second.mT).reciprocal_().mul_(probs)
        by_first, by_second = ratios @ second, ratios.mT @ first
        first *= by_first  # now the joint chance of each value and each state of that half
        second *= by_second
    shares = probs.sum(1), probs.sum(0)
    joint = [
        2 * one_hot.unpadded(table.transpose(0, 1)) - own[:, None]
        for table, own in zip(tables, shares, strict=True)
    ]
    products = torch.cat([own.T @ half for own, half in zip(joint, halves, strict=True)], dim=1)
    return log_z, products, joint[0].sum(0), torch.cat([*map(torch.matmul, shares, halves)])


def _over_visible(one_hot: OneHot, weight: Tensor, visible: Tensor, hidden: Tensor) -> Sums:
    parts = one_hot.all_states().split(max(1, 4 * _CHUNK // max(weight.shape)))
    logs = [s.double() @ visible + log_2cosh(s.double() @ weight + hidden).sum(1) for s in parts]
    log_z = float(torch.cat(logs).logsumexp(0))
    sums = [torch.zeros_like(own) for own in (weight, visible, hidden)]
    for states, own in zip(parts, logs, strict=True):
        probs, spins = (own - log_z).exp(), states.double()
        units = (spins @ weight + hidden).tanh() * probs[:, None]
        for total, more in zip(sums, (spins.T @ units, probs @ spins, units.sum(0)), strict=True):
            total += more
    return log_z, sums[0], sums[1], sums[2]
