"""Find a dense machine's modes without its data, so that annealing can start from each."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbm.inference.estimated.layer_chains import LayerChains
from torchbm.inference.forms import Batch
from torchbm.inference.model_forms import form_of
from torchbm.nn import Machine

_STARTS = 256  # of each kind
_WORK = 1e9  # modelled nanoseconds


def machine_chains(machine: Machine, seed: int) -> LayerChains:
    return LayerChains(Batch(form_of(machine)), torch.Generator().manual_seed(seed))


def settled_states(machine: Machine, seed: int) -> Tensor:
    """Spins [rows, n_visible] where chains settle that start far apart in either layer.

    Annealing from uniform spins ends in the modes that are widest while it is still hot. A
    sudden start at beta = 1 also falls into those that are narrow, or far from uniform.
    """
    chains = machine_chains(machine, seed)
    shares = torch.linspace(0, 1, _STARTS)[:, None]
    hidden = (
        2.0 * (torch.rand(1, _STARTS, machine.n_hidden, generator=chains.generator) < shares) - 1
    )
    hidden = hidden.to(machine.weight.device)
    codes = torch.cat([chains.start(_STARTS, spread=True), chains.given_hidden(hidden)], dim=1)
    sweeps = int(min(200, max(20, _WORK / (2 * _STARTS * chains.cost))))
    return machine.encoding.spins_at(chains.sweep(codes, sweeps)[0][0].cpu())
