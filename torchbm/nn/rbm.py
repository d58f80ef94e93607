"""The restricted Boltzmann machine."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Array, Device
from torchbm.base.catalogue import VIRTUAL_COUPLING
from torchbm.data.table import UNITS
from torchbm.mapping.hidden_layer import HiddenLayer
from torchbm.mapping.identities import log_2cosh
from torchbm.mapping.single_layer import MAX_SINGLE_LAYER_ORDER, Units, peel_high_orders
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn.machine import Machine, mapped_tensors, require_hamiltonian, sparse_field, states_of
from torchbm.sites.one_hot import OneHot, States
from torchbm.sites.owner import require_plain_spins


class RBM(Machine):
    """F(v) = offset - a v - sum over j of log 2cosh(b[j] + (v W)[j]), with units of +1 and -1.

    This constructor gives a dense machine with small random weights, fixed by `seed`. With
    `states`, the visible layer has `n_visible` softmax units, each a group of spins in v of which
    one is up. `states` is one number of states for all, or for each its number or its states'
    names, as in `[["lo", "hi"], list("ACGU"), 3]`.
    """

    def __init__(
        self,
        n_visible: int,
        n_hidden: int,
        *,
        states: States | None = None,
        seed: int = 0,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        super().__init__()
        self._start_dense((n_visible, n_hidden), seed, dtype, device, states)

    @classmethod
    def from_hamiltonian(
        cls,
        hamiltonian: Hamiltonian,
        beta: float,
        *,
        virtual_coupling: float = VIRTUAL_COUPLING,
        single_layer: bool = False,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> RBM:
        """The sparse machine whose free energy is `beta * hamiltonian.energy`.

        Terms may have three spins, or six with `single_layer`, at the cost of many more units.
        A missing pair coupling is lent to a triangle as `virtual_coupling` times its own.
        """
        beta = checks.inverse_temperature(beta)
        order = require_hamiltonian(hamiltonian).order
        if order > (MAX_SINGLE_LAYER_ORDER if single_layer else 3):
            raise ValueError(
                f"this model has {order}-spin terms, and a plain RBM takes order 3 (or "
                f"{MAX_SINGLE_LAYER_ORDER} with single_layer=True); use tb.transform, or "
                "tb.DBM.from_hamiltonian, for a DBM"
            )
        tensors = _single_layer_tensors(hamiltonian, beta, virtual_coupling)
        return cls._mapped(tensors, hamiltonian, dtype, device)

    @classmethod
    def from_dense(
        cls,
        weight: Array,
        visible_bias: Array,
        hidden_bias: Array,
        offset: float | Tensor = 0.0,
        *,
        units: str = "spin",
        states: States | None = None,
    ) -> RBM:
        """From E = offset - v W h - a v - b h, with `weight` [n_visible, n_hidden].

        With `units="binary"`, v and h there are 0 or 1, and 1 becomes the spin +1. The
        values are copied into new parameters. With `states`, v is made of one-hot groups.
        """
        w, a, b, c = (
            checks.as_tensor(checks.detached(values, "the weights")).double()
            for values in (weight, visible_bias, hidden_bias, offset)
        )
        # MATLAB keeps a vector as one row or one column.
        a, b = (x.flatten() if x.ndim == 2 and 1 in x.shape else x for x in (a, b))
        c = c.reshape(()) if c.numel() == 1 else c
        if w.ndim != 2 or (a.shape, b.shape, c.shape) != (w.shape[:1], w.shape[1:], ()):
            raise ValueError(
                "expected weight [n_visible, n_hidden], visible_bias [n_visible] and hidden_bias "
                f"[n_hidden], not {list(w.shape)}, {list(a.shape)} and {list(b.shape)}"
            )
        if not all(values.isfinite().all() for values in (w, a, b, c)):
            raise ValueError("weights and biases must be finite, but some are NaN or infinite")
        if checks.one_of(units, "units", UNITS) == "binary":
            c = c - w.sum() / 4 - a.sum() / 2 - b.sum() / 2
            w, a, b = w / 4, a / 2 + w.sum(1) / 4, b / 2 + w.sum(0) / 4
        tensors = {"weight": w, "visible_bias": a, "hidden_bias": b, "offset": c.to(w.device)}
        if states is None:
            return cls.from_state_dict(tensors)
        each = None if np.iterable(states) else checks.whole_number(states, "states", 1)
        sites = OneHot(states, each and len(a) // each)
        machine = cls.from_state_dict(tensors | states_of(sites))
        machine.encoding = sites
        return machine

    def to_dense(self, *, units: str = "spin") -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Detached copies of the weight, the biases and the offset, as `from_dense` takes them."""
        parts = (self.dense_weight(), self.visible_bias, self.hidden_bias, self.offset)
        w, a, b, c = (part.detach().clone() for part in parts)
        if checks.one_of(units, "units", UNITS) == "binary":
            return 4 * w, 2 * (a - w.sum(1)), 2 * (b - w.sum(0)), c - w.sum() + a.sum() + b.sum()
        return w, a, b, c

    @torch.no_grad()
    @checks.host_tensors
    def hidden_hamiltonian(self) -> Hamiltonian:
        """The pairwise model, at beta = 1, that is left when the visible spins are summed out.

        No visible spin may touch more than two hidden units. The kagome machine gives the
        paper's honeycomb model. The partition function is unchanged. It carries no gradient.
        """
        require_plain_spins(self, "the hidden layer's own model")
        layer = HiddenLayer(self.connections().numpy(), self.n_visible, self.n_hidden)
        values = (self.visible_bias, self.hidden_bias, self.weight.flatten())
        fields, couplings, constant = layer.mapped_couplings(*(value[:, None] for value in values))
        groups: list[tuple[Any, Any]] = [
            (torch.arange(self.n_hidden)[:, None], fields[:, 0]),
            (layer.pairs, couplings[:, 0]),
            ([[]], constant - self.offset),
        ]
        return Hamiltonian.from_arrays(groups, self.n_hidden)

    def visible_field(self, hidden: Tensor) -> Tensor:
        """a + W h [batch, n_visible], for `hidden` [batch, n_hidden] of the machine's dtype."""
        if self.edges is None:
            return torch.addmm(self.visible_bias, hidden, self.weight.T)
        return sparse_field(self.visible_bias, hidden, self.edges[1], self.edges[0], self.weight)

    def hidden_probabilities(self, visible: Array, *, relaxed: bool = False) -> Tensor:
        """The chance [..., n_hidden] that each hidden unit is +1, given the visible spins."""
        return torch.sigmoid(
            2 * self._field(self.hidden_field, self.checked_spins(visible, relaxed))
        )

    def visible_probabilities(self, hidden: Array, *, relaxed: bool = False) -> Tensor:
        """The chance [..., n_visible] that each visible spin is +1, given the hidden units."""
        field = self._field(self.visible_field, checks.ising_spins(hidden, self.n_hidden, relaxed))
        return self.encoding.probs(field)

    def sample_hidden(self, visible: Array, generator: torch.Generator | None = None) -> Tensor:
        """Hidden units of +1 and -1, drawn with PyTorch's generator."""
        probs = self.hidden_probabilities(visible).detach()
        return 2 * torch.bernoulli(probs, generator=generator) - 1

    def sample_visible(self, hidden: Array, generator: torch.Generator | None = None) -> Tensor:
        """Visible spins of +1 and -1, drawn with PyTorch's generator."""
        field = self._field(self.visible_field, checks.ising_spins(hidden, self.n_hidden)).detach()
        uniform = torch.rand(field.shape, generator=generator, device=field.device)
        return self.encoding.drawn(field, uniform).to(field)

    def reconstruct(self, visible: Array, *, relaxed: bool = False) -> Tensor:
        """The mean visible spins, between -1 and 1, given the mean hidden units of `visible`."""
        hidden = 2 * self.hidden_probabilities(visible, relaxed=relaxed) - 1
        return 2 * self.visible_probabilities(hidden, relaxed=True) - 1

    def _field(self, field_of: Callable[[Tensor], Tensor], spins: Tensor) -> Tensor:
        field = field_of(
            spins.reshape(math.prod(spins.shape[:-1]), spins.shape[-1]).to(self.weight)
        )
        return field.reshape(*spins.shape[:-1], field.shape[1])

    def log_trace(self, hidden_field: Tensor) -> list[Tensor]:
        return [log_2cosh(hidden_field).T]


@checks.host_tensors
def _single_layer_tensors(
    hamiltonian: Hamiltonian, beta: float, virtual_coupling: float
) -> dict[str, Tensor]:
    """The `state_dict` of the RBM whose free energy is beta times the energy."""
    peeled: list[Units] = []
    rest = hamiltonian
    if hamiltonian.order > 3:
        (peeled, rest), beta = peel_high_orders(hamiltonian, beta), 1.0
    mapped = mapped_tensors(rest, beta, virtual_coupling)
    tensors = {name: tensor for name, tensor in mapped.items() if not name.startswith("deep")}
    for sites, weights, bias in peeled:
        hidden = len(tensors["hidden_bias"]) + torch.arange(len(bias))
        edges = torch.stack([sites.flatten(), hidden.repeat_interleave(sites.shape[1])])
        for name, more in (
            ("edges", edges),
            ("weight", weights.flatten()),
            ("hidden_bias", bias),
        ):
            tensors[name] = torch.cat([tensors[name], more], dim=-1)
    return tensors
