"""The L1 penalty on a dense machine's weights."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbm.data.observations import Observations
from torchbm.nn import Machine

STRENGTHS = (2.4, 1.2, 0.6, 0.3)  # that held-out rows choose from
RAMP = 0.1  # of the updates; a penalty that is on from the start empties units that have no use yet
_RELAXED = 0.35  # of the updates
_NOISY = 4  # weights for each sample, from which the strong start is whole
_MANY_WEIGHTS = 3000  # so many train better on real data with the last strength than with none
_DEEP = 0.15  # of the strength, for deep weights; all of it would empty that layer
_ROUNDED = 0.01  # the corner of |w|, for L-BFGS


def weakest(machine: Machine) -> float:
    """The strength for data that shows no overfitting."""
    return STRENGTHS[-1] * min(1.0, machine.weight.numel() / _MANY_WEIGHTS)


def strength_at(share: float, chosen: float, machine: Machine, n_samples: float) -> float:
    """After a `share` of the updates. On its way to the `chosen` one, it falls as in the pilot.

    That lets each unit settle on a few spins, before the weights are free to fit noise. It also
    empties units that find their use late, as for many-spin terms with no pairs to lead to them.
    So with more samples, and less noise to fear, it starts weaker and more slowly.
    """
    noise = min(1.0, machine.weight.numel() / (_NOISY * n_samples)) ** 2
    first = max(chosen, weakest(machine) * (STRENGTHS[0] / STRENGTHS[-1]) ** noise)
    way = min(1.0, share / _RELAXED)
    return min(1.0, share / (RAMP * (2 - noise))) * first ** (1 - way) * chosen**way


class Penalty:
    """A strength of 1 pulls each weight as hard as chance does, in a sample of the data's size.

    That is the spin's standard deviation over the root of the number of rows, as in the lasso on
    standardised columns (Tibshirani, 1996). So one range of strengths suits dense and sparse data.
    """

    def __init__(self, machine: Machine, data: Observations) -> None:
        scales = (1 - data.means[:, None] ** 2).sqrt(), data.means.new_tensor(_DEEP)
        self._pulls = [
            (weight, (scale / data.n_samples**0.5).to(weight))
            for weight, scale in zip(machine.weights_and_biases()[0], scales, strict=False)
            if weight.requires_grad and machine.edges is None
        ]

    @torch.no_grad()
    def add_slopes(self, strength: float) -> None:
        """Add its gradient to the weights' own."""
        for weight, pull in self._pulls if strength else ():
            if weight.grad is not None:
                weight.grad.addcmul_(weight.sign(), pull, value=strength)

    @torch.no_grad()
    def add_smooth_slopes(self, strength: float) -> Tensor | float:
        """The same with the corner at zero rounded off. Gives the penalty's value."""
        total: Tensor | float = 0.0
        for weight, pull in self._pulls if strength else ():
            assert weight.grad is not None
            size = (weight**2 + _ROUNDED**2).sqrt()
            weight.grad.addcmul_(weight / size, pull, value=strength)
            total += strength * (pull * size).sum()
        return total
