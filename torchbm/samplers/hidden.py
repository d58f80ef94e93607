"""Swendsen-Wang on the hidden layer alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbm.base.catalogue import VIRTUAL_COUPLING
from torchbm.engine.moves import Move, cluster_move, local_move
from torchbm.mapping.hidden_layer import HiddenLayer
from torchbm.models.terms import Terms
from torchbm.samplers.core.extended import ExtendedSpace
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target


class HiddenSpace:
    """The pairwise model (`terms`, `free`) that a target's hidden units follow on their own."""

    def __init__(self, target: Target) -> None:
        self.mapped = mapped = ExtendedSpace.mapped(target, VIRTUAL_COUPLING, decorate=True)
        n_visible, n_hidden, n_deep = mapped.layers
        if n_deep or not mapped.free.all():
            raise ValueError(
                "the hidden layer alone is pairwise only with no deep spins (terms of at most "
                "three spins) and no clamp; use 'swendsen-wang' on the whole"
            )
        edges = mapped.terms.sites[mapped.terms.n_spins :].reshape(-1, 2) - [0, n_visible]
        self._layer = HiddenLayer(edges.T, n_visible, n_hidden)
        groups = [mapped.hidden[:, None], self._layer.pairs + n_visible]
        self.terms = Terms.from_groups(mapped.terms.n_spins, groups)
        self.free = np.arange(mapped.terms.n_spins) >= n_visible

    def coupling_tables(self, extended: Tensor) -> Tensor:
        """The table of `terms`, from that of the extended model."""
        parts = extended.tensor_split(np.cumsum(self.mapped.layers[:2]).tolist())
        return torch.cat(self._layer.mapped_couplings(*parts)[:2])

    def recipe(self, moves: Sequence[Move]) -> Recipe:
        """Draw the hidden units, make the moves on them, and draw the visible spins again."""
        back = local_move(self.mapped.terms, [self.mapped.free_visible])
        return self.mapped.then(
            Recipe(
                [*moves, back],
                lambda extended: [*[self.coupling_tables(extended)] * len(moves), extended],
            )
        )


def hidden_recipe(target: Target) -> Recipe:
    space = HiddenSpace(target)
    return space.recipe([cluster_move(space.terms, space.free)])


class HiddenSwendsenWang(IsingSampler):
    """Swendsen-Wang on `RBM.hidden_hamiltonian`, between two half-sweeps of block Gibbs.

    Each visible spin may touch at most two hidden units, as in the kagome model.

    Args:
        model: A Hamiltonian or a module.
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        magnetization: Must be None, since this update changes it.
        **options: `virtual_coupling`, as in `tb.transform`.

    Examples:
        >>> sampler = tb.samplers.HiddenSwendsenWang(tb.models.kagome(2, 0.1), 0.3)
        >>> sampler.step(sampler.init(8), 10).chains
        8
    """

    name = "hidden-swendsen-wang"

    def recipe(self, target: Target) -> Recipe:
        return hidden_recipe(target)
