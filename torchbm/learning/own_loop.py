"""`tb.optimizer_for`: the centred steps of `tb.fit`, for a training loop of the user's own."""

from __future__ import annotations

from typing import Any

import torch

from torchbm.base.arguments import Data
from torchbm.data.table import observations
from torchbm.learning.data import Batches
from torchbm.learning.optimizer import CentredAdam
from torchbm.learning.penalty import Penalty, strength_at, weakest
from torchbm.learning.settings import UPDATES, checked_rate
from torchbm.learning.start import start_from_data
from torchbm.nn import RBM

_ROWS = 64  # that give the units' means at each step


def optimizer_for(
    rbm: RBM, data: Data, learning_rate: float | None = None, *, units: str = "spin"
) -> torch.optim.Optimizer:
    """Adam on an RBM's centred units, with the weakest L1 penalty that `tb.fit` would choose.

    Where the spins' means are far from zero, as in images, plain Adam trains a far worse machine.
    An untrained RBM is also set to the model of independent spins, as a start.

    Args:
        rbm: A dense RBM, on its device.
        data: The training rows, which give the units' means and the penalty's strength.
        learning_rate: By default that of `tb.fit`. Let a scheduler lower it to 0 by the end.
        units: "binary" for data of 0 and 1.

    Returns:
        An optimiser of the RBM's parameters, for a loss that is a mean over rows.

    Examples:
        >>> rbm, data = tb.RBM(6, 4), torch.randn(100, 6).sign()
        >>> optimizer = tb.optimizer_for(rbm, data)
        >>> (-tb.Boltzmann(rbm).log_prob(data).mean()).backward()
        >>> _ = optimizer.step()
    """
    if not isinstance(rbm, RBM) or rbm.edges is not None:
        raise TypeError("optimizer_for takes a dense RBM; use torch.optim.Adam for other modules")
    rows = observations(data, rbm.encoding, units).to(rbm.weight.device)
    batches, penalty = Batches(rows, _ROWS, 0), Penalty(rbm, rows)
    start_from_data(rbm, rows)
    optimizer = CentredAdam(rbm, checked_rate(learning_rate, rbm))

    @torch.no_grad()
    def before_step(*_: Any) -> None:
        group = optimizer.param_groups[0]
        group["steps"] = steps = group.get("steps", 0) + 1  # there, a state_dict keeps it
        penalty.add_slopes(strength_at(steps / UPDATES, weakest(rbm), rbm, rows.n_samples))
        spins = batches[steps].to(rbm.weight)
        optimizer.follow([spins.mean(0), rbm.hidden_field(spins).tanh().mean(0)])

    optimizer.register_step_pre_hook(before_step)
    return optimizer
