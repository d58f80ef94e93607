"""Block Gibbs sampling of a Boltzmann machine."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.kernels.engine import Trace, Watch
from torchbm.kernels.moves import local_move
from torchbm.kernels.stream import Stream
from torchbm.mapping.plan import VIRTUAL_COUPLING
from torchbm.nn import RBM
from torchbm.samplers.base import State
from torchbm.samplers.ising import IsingSampler
from torchbm.samplers.lift import Lift
from torchbm.samplers.recipe import Recipe, Target


class Gibbs(IsingSampler):
    """Draws the whole hidden layer, then the layers on either side of it.

    A Hamiltonian is mapped first, with the option `virtual_coupling`.
    """

    name = "gibbs"

    def _checked_options(self, virtual_coupling: float = VIRTUAL_COUPLING) -> dict[str, Any]:
        return {"virtual_coupling": virtual_coupling}

    def _recipe(self, target: Target) -> Recipe:
        lift = Lift(target, self.options["virtual_coupling"], decorate=True)
        blocks = [lift.free_visible]
        if target.layers:
            deep = np.arange(sum(lift.layers[:2]), sum(lift.layers))
            blocks = [lift.hidden, np.concatenate([lift.free_visible, deep])]
        return lift.then(Recipe.direct([local_move(lift.terms, blocks)]))

    def _at(self, spins: Tensor, stream: Stream) -> State:
        """A state at the given spins [chains, n_spins], on an existing random stream."""
        others = self._engine.n_spins - self.n_spins
        units = torch.nn.functional.pad(spins.to(self.device, torch.int8), (0, others), value=1)
        # An RBM's hidden units are the first thing that a sweep draws.
        return (self._state if isinstance(self.model, RBM) else self._settled)(units, stream)

    @torch.no_grad()
    def _advance(self, state: State, sweeps: int, watch: Watch) -> tuple[State, Trace]:
        rbm = self.model
        if not isinstance(rbm, RBM) or rbm.edges is not None:
            return super()._advance(state, sweeps, watch)
        # A dense machine is faster by matrix products.
        if not (rbm.weight.sum() + rbm.visible_bias.sum() + rbm.hidden_bias.sum()).isfinite():
            self._refresh()  # raises, and names the cause
        visible, stream = self._batch(state)[0].narrow(1, 0, self.n_spins), state.stream
        trace = self._engine.empty_trace(state.chains, sweeps, watch)
        for sweep in range(sweeps):
            hidden = self._draw(rbm.hidden_field(visible.to(rbm.weight)), stream)
            visible = self._draw(rbm.visible_field(hidden.to(rbm.weight)), stream.advanced(1))
            self._hold(visible, stream)
            stream = stream.advanced(2)
            if watch.keep:
                trace.configurations[sweep].copy_(visible)
        return State(visible, stream, {"units": hidden}), trace

    def _draw(self, field: Tensor, stream: Stream) -> Tensor:
        draws = self._engine.uniform(stream, field.shape[1]).T
        return (draws < torch.sigmoid(2 * field).to(self.device)).to(torch.int8) * 2 - 1
