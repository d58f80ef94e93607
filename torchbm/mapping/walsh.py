"""Between a function of spins and its couplings."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


def walsh_transform(values: Tensor) -> Tensor:
    """result[..., k] = sum over j of (-1)^popcount(j & k) values[..., j].

    It turns couplings, indexed by the bit masks of their sites, into their sum in each of
    `all_states`. Divided by the length, it turns those sums back into couplings.
    """
    return _Walsh.apply(values)


class _Walsh(torch.autograd.Function):
    """The transform is symmetric, so it is its own backward."""

    @staticmethod
    def forward(_: Any, values: Tensor) -> Tensor:
        return _transformed(values)

    @staticmethod
    def backward(_: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return walsh_transform(gradient)


def _transformed(values: Tensor) -> Tensor:
    result = values.clone(memory_format=torch.contiguous_format)
    width = 1
    while width < values.shape[-1]:
        first, second = result.view(-1, 2, width).unbind(1)
        total = first + second
        second.neg_().add_(first)
        first.copy_(total)
        width *= 2
    return result
