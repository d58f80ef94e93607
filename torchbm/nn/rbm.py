"""The restricted Boltzmann machine."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Array, Device
from torchbm.base.catalogue import VIRTUAL_COUPLING
from torchbm.mapping.hidden_layer import HiddenLayer
from torchbm.mapping.identities import log_2cosh
from torchbm.mapping.single_layer import MAX_SINGLE_LAYER_ORDER, Units, peel_high_orders
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn.machine import Machine, mapped_tensors, require_hamiltonian
from torchbm.sites.one_hot import States
from torchbm.sites.owner import require_plain_spins


class RBM(Machine):
    """A restricted Boltzmann machine, with units of +1 and -1 (Smolensky, 1986).

    Its free energy is F(v) = offset - a v - the sum over j of log 2cosh(b[j] + (v W)[j]). This
    constructor gives a dense machine with small random weights, for `tb.fit`.

    Args:
        n_visible: The number of visible sites.
        n_hidden: The number of hidden units.
        states: Makes each visible site a softmax unit: a group of spins of which one is up. Give
            one number of states for all, or for each site its number or its states' names, as in
            `[["lo", "hi"], list("ACGU"), 3]`.
        seed: Of the random weights.
        dtype: Of the parameters.
        device: Where the parameters live.

    Examples:
        >>> tb.RBM(6, 4).free_energy(torch.ones(5, 6)).shape
        torch.Size([5])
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

        Args:
            hamiltonian: A model whose terms have up to three spins.
            beta: Inverse temperature.
            virtual_coupling: A triangle that lacks a pair coupling borrows one of this many times
                its own.
            single_layer: Allows terms of up to six spins, at the cost of many more units.
            dtype: Of the parameters.
            device: Such as "cuda". By default it is the model's own, or the CPU.

        Returns:
            The exact machine.

        Examples:
            >>> tb.RBM.from_hamiltonian(tb.models.square(4), 0.4).n_hidden
            32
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
        """The dense machine with E = offset - v W h - a v - b h.

        Args:
            weight: W [n_visible, n_hidden].
            visible_bias: a [n_visible].
            hidden_bias: b [n_hidden].
            offset: A constant.
            units: "binary" if v and h there are 0 or 1. Then 1 becomes the spin +1.
            states: As in `tb.RBM`, if v is made of one-hot groups.

        Returns:
            A machine with copies of the values.

        Examples:
            >>> tb.RBM.from_dense(torch.ones(3, 2), torch.zeros(3), torch.zeros(2)).n_hidden
            2
        """
        return cls._from_layers([weight], [visible_bias, hidden_bias], offset, units, states)

    def to_dense(self, *, units: str = "spin") -> tuple[Tensor, ...]:
        """The parameters, as `from_dense` takes them.

        Args:
            units: "binary" for the weights of units of 0 and 1.

        Returns:
            Detached copies of the weight, the two biases and the offset.
        """
        return self._to_layers([self.dense_weight()], units)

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

    def hidden_probabilities(self, visible: Array, *, relaxed: bool = False) -> Tensor:
        """The features of visible spins.

        Args:
            visible: Spins [..., n_visible].
            relaxed: Whether the spins may be any real numbers.

        Returns:
            The chance [..., n_hidden] that each hidden unit is +1.
        """
        return torch.sigmoid(
            2 * self._field(self.hidden_field, self.checked_spins(visible, relaxed))
        )

    def sample_hidden(self, visible: Array, generator: torch.Generator | None = None) -> Tensor:
        """Draw the hidden units, given the visible spins.

        Args:
            visible: Spins [..., n_visible].
            generator: By default PyTorch's own.

        Returns:
            Units [..., n_hidden] of +1 and -1.
        """
        probs = self.hidden_probabilities(visible).detach()
        return 2 * torch.bernoulli(probs, generator=generator) - 1

    def sample_visible(self, hidden: Array, generator: torch.Generator | None = None) -> Tensor:
        """Draw the visible spins, given the hidden units.

        Args:
            hidden: Units [..., n_hidden].
            generator: By default PyTorch's own.

        Returns:
            Spins [..., n_visible] of +1 and -1.
        """
        field = self._field(self.visible_field, checks.ising_spins(hidden, self.n_hidden)).detach()
        uniform = torch.rand(field.shape, generator=generator, device=field.device)
        return self.encoding.drawn(field, uniform).to(field)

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
