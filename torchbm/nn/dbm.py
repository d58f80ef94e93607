"""The deep Boltzmann machine."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchbm.base import checks
from torchbm.base.arguments import Array, Device
from torchbm.base.catalogue import VIRTUAL_COUPLING
from torchbm.mapping.identities import log_2cosh, trace_between
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn.machine import Machine, dense_matrix, edges_of, mapped_tensors, require_hamiltonian
from torchbm.sites.one_hot import States

MAX_ENUMERATED_DEEP = 16
_EXACT_FEATURES = 10  # deep spins of a dense machine
_MEAN_FIELD_STEPS = 30


class DBM(Machine):
    """Spins of +1 and -1 with the weight exp(v W h + h W' d + a v + b h + c d - offset).

    This constructor gives a dense machine with small random weights, where W' is `deep_weight`
    [n_hidden, n_deep]. Its free energy is exact up to 16 deep spins. `tb.log_likelihood` and
    `tb.compare` estimate it for any number (Salakhutdinov and Hinton, 2009).

    In a machine `from_hamiltonian`, W' lies on `deep_edges` [2, edges] of (hidden, deep) indices.
    A hidden unit touches at most two deep spins, which are consecutive. So the deep spins form
    chains, and any number of them can be summed exactly whatever the weights are.

    Args:
        n_visible: The number of visible sites.
        n_hidden: Of hidden units.
        n_deep: Of deep units.
        states: For softmax units, as in `tb.RBM`.
        seed: Of the random weights.
        dtype: Of the weights.
        device: Where they live.

    Examples:
        >>> tb.DBM(6, 4, 2).deep_probabilities(torch.ones(5, 6)).shape
        torch.Size([5, 2])
    """

    deep_weight: nn.Parameter
    deep_bias: nn.Parameter
    deep_edges: Tensor  # None in a dense machine
    _first: Tensor  # each hidden unit's first deep neighbour
    _slot: Tensor  # for each deep edge, 2 * its hidden unit, + 1 if to the second neighbour
    _heads: Tensor  # the first deep spin of each chain
    _is_deep = True

    def __init__(
        self,
        n_visible: int,
        n_hidden: int,
        n_deep: int,
        *,
        states: States | None = None,
        seed: int = 0,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        super().__init__()
        self._start_dense((n_visible, n_hidden, n_deep), seed, dtype, device, states)

    @classmethod
    def from_hamiltonian(
        cls,
        hamiltonian: Hamiltonian,
        beta: float,
        *,
        virtual_coupling: float = VIRTUAL_COUPLING,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> DBM:
        """The sparse machine whose free energy is `beta * hamiltonian.energy`.

        Args:
            hamiltonian: A model with terms of any order.
            beta: Inverse temperature.
            virtual_coupling: A triangle that lacks a pair coupling borrows one of this many times
                its own.
            dtype: Of the parameters.
            device: Such as "cuda". By default it is the model's own, or the CPU.

        Returns:
            The exact machine.

        Examples:
            >>> tb.DBM.from_hamiltonian(tb.Hamiltonian({(0, 1, 2, 3): 1.0}), 0.4).n_deep
            1
        """
        beta = checks.inverse_temperature(beta)
        tensors = mapped_tensors(require_hamiltonian(hamiltonian), beta, virtual_coupling)
        return cls._mapped(tensors, hamiltonian, dtype, device)

    @classmethod
    def from_dense(
        cls,
        weight: Array,
        deep_weight: Array,
        visible_bias: Array,
        hidden_bias: Array,
        deep_bias: Array,
        offset: float | Tensor = 0.0,
        *,
        units: str = "spin",
        states: States | None = None,
    ) -> DBM:
        """The dense machine with E = offset - v W h - h W' d - a v - b h - c d.

        Args:
            weight: W [n_visible, n_hidden].
            deep_weight: W' [n_hidden, n_deep].
            visible_bias: a [n_visible].
            hidden_bias: b [n_hidden].
            deep_bias: c [n_deep].
            offset: A constant.
            units: "binary" if v, h and d there are 0 or 1. Then 1 becomes the spin +1.
            states: As in `tb.RBM`, if v is made of one-hot groups.

        Returns:
            A machine with copies of the values.

        Examples:
            >>> exact = tb.transform(tb.Hamiltonian({(0, 1, 2, 3): 1.0}), 0.5)
            >>> tb.DBM.from_dense(*exact.to_dense()).n_deep
            1
        """
        biases = [visible_bias, hidden_bias, deep_bias]
        return cls._from_layers([weight, deep_weight], biases, offset, units, states)

    def to_dense(self, *, units: str = "spin") -> tuple[Tensor, ...]:
        """The parameters, as `from_dense` takes them.

        Args:
            units: "binary" for the weights of units of 0 and 1.

        Returns:
            Detached copies of the two weights, the three biases and the offset.
        """
        return self._to_layers([self.dense_weight(), self.dense_deep_weight()], units)

    def hidden_probabilities(self, visible: Array, *, relaxed: bool = False) -> Tensor:
        """The first layer of features.

        They are exact, but for a dense machine with over 10 deep spins, where they are mean-field.

        Args:
            visible: Spins [..., n_visible].
            relaxed: Whether the spins may be any real numbers.

        Returns:
            The chance [..., n_hidden] that each hidden unit is +1.
        """
        return self._probabilities(visible, relaxed)[..., : self.n_hidden]

    def deep_probabilities(self, visible: Array, *, relaxed: bool = False) -> Tensor:
        """The second layer of features, which is exact where the first is.

        Args:
            visible: Spins [..., n_visible].
            relaxed: Whether the spins may be any real numbers.

        Returns:
            The chance [..., n_deep] that each deep spin is +1.
        """
        return self._probabilities(visible, relaxed)[..., self.n_hidden :]

    def _probabilities(self, visible: Array, relaxed: bool) -> Tensor:
        exact = self.edges is not None or self.n_deep <= _EXACT_FEATURES
        means_of = self._exact_means if exact else self._mean_field
        size = max(1, 2**23 // (self.trace_width if exact else self.n_hidden))

        def means(spins: Tensor) -> Tensor:
            return torch.cat([means_of(self.hidden_field(own)) for own in spins.split(size)])

        return (1 + self._field(means, self.checked_spins(visible, relaxed))) / 2

    def _exact_means(self, field: Tensor) -> Tensor:
        """The slopes of the log trace in each unit's field."""

        def total(fields: Tensor) -> Tensor:
            parts = self.log_trace(*fields.split([self.n_hidden, self.n_deep], dim=1))
            return torch.cat(parts).sum()

        recording = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(recording):  # else slopes are 0
            return torch.func.grad(total)(nn.functional.pad(field.clone(), (0, self.n_deep)))

    def _mean_field(self, field: Tensor) -> Tensor:
        hidden = field.tanh()
        for _ in range(_MEAN_FIELD_STEPS):
            deep = torch.addmm(self.deep_bias, hidden, self.deep_weight).tanh()
            hidden = torch.addmm(field, deep, self.deep_weight.T).tanh()
        return torch.cat([hidden, deep], dim=1)

    @property
    def n_deep(self) -> int:
        return len(self.deep_bias)

    def dense_deep_weight(self) -> Tensor:
        """W' as a matrix [n_hidden, n_deep]."""
        if self.edges is None:
            return self.deep_weight
        return dense_matrix(self.deep_edges, self.deep_weight, self.n_hidden, self.n_deep)

    @property
    def trace_width(self) -> int:
        if self.edges is None:
            return self.n_visible + (self.n_hidden << min(self.n_deep, MAX_ENUMERATED_DEEP))
        return self.n_visible + self.n_hidden + len(self.weight)

    def weights_and_biases(self) -> tuple[list[Tensor], list[Tensor]]:
        weights, biases = super().weights_and_biases()
        return [*weights, self.deep_weight], [*biases, self.deep_bias]

    def chain_heads(self) -> list[Tensor]:
        """For each position along the chains, the first deep spin of those that reach it."""
        return [self._heads[:count] for count in self._chain_counts]

    def _register(self, tensors: Mapping[str, Tensor]) -> None:
        self.register_buffer("deep_edges", None)
        super()._register(tensors)
        self._find_chains()

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        super()._load_from_state_dict(*arguments, **options)
        self._find_chains()

    def _find_chains(self) -> None:
        if self.edges is None:
            return
        hidden, deep = self.deep_edges.cpu()
        # Hidden units with no deep neighbour hang on a spare slot after the last deep spin.
        first = torch.full((self.n_hidden,), self.n_deep).scatter_reduce(0, hidden, deep, "amin")
        step = deep - first[hidden]
        if (step > 1).any():
            raise ValueError("each hidden unit of a DBM may touch only two consecutive deep spins")
        linked = torch.zeros(self.n_deep + 1, dtype=torch.bool)
        linked[deep[step == 1]] = True
        heads = (~linked[:-1]).nonzero()[:, 0]
        lengths, rank = torch.diff(heads, append=torch.tensor([self.n_deep])).sort(descending=True)
        # Chains are ranked by length, so those that reach a position come first.
        self._chain_counts = [
            int((lengths > at).sum()) for at in range(max(lengths.tolist(), default=0))
        ]
        derived = {"_first": first, "_slot": 2 * hidden + step, "_heads": heads[rank]}
        for name, tensor in derived.items():
            self.register_buffer(name, tensor.to(self.deep_edges.device), persistent=False)

    def log_trace(self, hidden_field: Tensor, deep_field: Tensor | None = None) -> list[Tensor]:
        """Any `deep_field` [batch, n_deep] adds to the deep biases."""
        biases = self.deep_bias[None] if deep_field is None else self.deep_bias + deep_field
        if self.edges is None:
            return [self._enumerated_trace(hidden_field, biases)]
        slots = self.deep_weight.new_zeros(2 * self.n_hidden).index_add(
            0, self._slot, self.deep_weight
        )
        constant, on_first, on_second, between = trace_between(
            hidden_field.T, *slots.view(-1, 2, 1).unbind(1)
        )
        zeros = hidden_field.new_zeros(self.n_deep + 2, len(hidden_field))
        fields = zeros.index_add(0, self._first, on_first).index_add(0, self._first + 1, on_second)
        to_next = zeros.index_add(0, self._first, between)
        parts, carried = [constant], zeros
        for position, count in enumerate(self._chain_counts):
            spin = self._heads.narrow(0, 0, count) + position
            field = fields.index_select(0, spin) + biases.T.index_select(0, spin)
            field = field + carried.narrow(0, 0, count)
            coupling = to_next.index_select(0, spin)
            up = log_2cosh(field + coupling)
            down = log_2cosh(field - coupling)
            parts.append((up + down) / 2)
            carried = (up - down) / 2
        return parts

    def _enumerated_trace(self, hidden_field: Tensor, biases: Tensor) -> Tensor:
        if self.n_deep > MAX_ENUMERATED_DEEP:
            raise ValueError(
                f"the free energy of a dense DBM enumerates at most {MAX_ENUMERATED_DEEP} deep "
                f"spins, not {self.n_deep}; estimate it with tb.log_likelihood(dbm, data, "
                "method='ais'), or use fewer deep spins"
            )
        index = torch.arange(2**self.n_deep, device=hidden_field.device).unsqueeze(1)
        bits = (index >> torch.arange(self.n_deep, device=hidden_field.device)) & 1
        deep = (1 - 2 * bits).to(self.deep_weight.dtype)
        traced = log_2cosh(hidden_field.unsqueeze(1) + deep @ self.deep_weight.T).sum(2)
        return (traced + biases @ deep.T).logsumexp(1).unsqueeze(0)

    def pairwise_edges(self) -> Tensor:
        shift = torch.tensor([self.n_visible, self.n_visible + self.n_hidden], device="cpu")
        deep = edges_of(self.deep_edges, self.deep_weight)
        return torch.cat([super().pairwise_edges(), deep.T + shift])
