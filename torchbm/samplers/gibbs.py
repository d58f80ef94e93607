"""Block Gibbs sampling of a Boltzmann machine."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from torchbm.base.catalogue import VIRTUAL_COUPLING
from torchbm.engine.dense import DenseEngine
from torchbm.engine.moves import Move, categorical_move, local_move
from torchbm.nn import Machine
from torchbm.samplers.core.base import State
from torchbm.samplers.core.extended import ExtendedSpace
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.kinds import matrices_of
from torchbm.samplers.core.recipe import Recipe, Target


class Gibbs(IsingSampler):
    """Draws the whole hidden layer, then the layers on either side of it.

    A Hamiltonian is mapped first, with the option `virtual_coupling`. A dense machine runs by
    matrix products.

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
        >>> sampler = tb.samplers.Gibbs(tb.models.square(4), 0.3)
        >>> sampler.step(sampler.init(8), 10).chains
        8
    """

    name = "gibbs"
    layer_order = (1, 0, 2)
    takes_one_hot = True

    def _checked_options(self, virtual_coupling: float = VIRTUAL_COUPLING) -> dict[str, Any]:
        return {"virtual_coupling": virtual_coupling}

    def recipe(self, target: Target) -> Recipe:
        space = ExtendedSpace.mapped(target, self.options["virtual_coupling"], decorate=True)
        blocks, last = [space.free_visible], list[Move]()
        if target.one_hot:  # its sites are drawn whole
            free = [self.constraints.free_sites]
            blocks, last = [blocks[0][:0]], [categorical_move(space.terms, target.one_hot, free)]
        if target.layers:
            deep = np.arange(sum(space.layers[:2]), sum(space.layers))
            blocks = [space.hidden, np.concatenate([*blocks, deep])]
        return space.then(Recipe.direct([local_move(space.terms, blocks), *last]))


class TrainingGibbs(Gibbs):
    """Draws the hidden layer of a dense machine last, so that its field also serves the gradient.

    It does not check the weights, which would mean waiting for the device.
    """

    layer_order = (0, 2, 1)

    def step_layers(self, state: State, sweeps: int) -> tuple[State, list[Tensor], Tensor]:
        """`step`, with the units of each layer and the hidden units' field."""
        engine, stream = self.engine, state.stream
        assert isinstance(engine, DenseEngine) and isinstance(self.model, Machine)
        engine.load([matrices_of(self.model, self.device)])
        units = engine.unpack(self._batch(state)[0])
        for _ in range(sweeps):
            field = engine.sweep(units, stream)[1]
            stream = stream.advanced(len(engine.moves))
        return self._state(engine.pack(units), stream), units, field
