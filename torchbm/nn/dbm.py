"""The deep Boltzmann machine."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torchbm import checks
from torchbm.hamiltonian import Hamiltonian
from torchbm.mapping.identities import log_2cosh, trace_between
from torchbm.mapping.plan import VIRTUAL_COUPLING
from torchbm.nn.machine import Machine, dense_matrix, mapped_tensors, require_hamiltonian


class DBM(Machine):
    """Spins of +1 and -1 with the weight exp(v W h + h W' d + a v + b h + c d - offset).

    W' is `deep_weight` on `deep_edges` [2, edges] of (hidden, deep) indices. A hidden unit
    touches at most two deep spins, which are consecutive. So the deep spins form chains, and
    can be summed exactly whatever the weights are. Build one with `from_hamiltonian`.
    """

    deep_weight: nn.Parameter
    deep_bias: nn.Parameter
    deep_edges: Tensor
    _first: Tensor  # each hidden unit's first deep neighbour
    _slot: Tensor  # for each deep edge, 2 * its hidden unit, + 1 if to the second neighbour
    _heads: Tensor  # the first deep spin of each chain

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("a DBM takes its shape from a model; use DBM.from_hamiltonian(h, beta)")

    @classmethod
    def from_hamiltonian(
        cls,
        hamiltonian: Hamiltonian,
        beta: float,
        *,
        virtual_coupling: float = VIRTUAL_COUPLING,
        dtype: torch.dtype = torch.float64,
        device: Any = None,
    ) -> DBM:
        """The machine whose free energy is `beta * hamiltonian.energy`, for any order.

        A missing pair coupling is lent to a triangle as `virtual_coupling` times its own.
        """
        beta = checks.inverse_temperature(beta)
        tensors = mapped_tensors(require_hamiltonian(hamiltonian), beta, virtual_coupling)
        return cls._from_tensors(tensors)._finish(hamiltonian, dtype, device)

    @property
    def n_deep(self) -> int:
        return len(self.deep_bias)

    def dense_deep_weight(self) -> Tensor:
        """W' as a matrix [n_hidden, n_deep]."""
        return dense_matrix(self.deep_edges, self.deep_weight, self.n_hidden, self.n_deep)

    def _register(self, tensors: dict[str, Tensor]) -> None:
        super()._register(tensors)
        self._find_chains()

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        super()._load_from_state_dict(*arguments, **options)
        self._find_chains()

    def _find_chains(self) -> None:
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

    def _log_trace(self, hidden_field: Tensor) -> list[Tensor]:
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
            field = fields.index_select(0, spin) + self.deep_bias.index_select(0, spin).unsqueeze(1)
            field, coupling = field + carried.narrow(0, 0, count), to_next.index_select(0, spin)
            up, down = log_2cosh(field + coupling), log_2cosh(field - coupling)
            parts.append((up + down) / 2)
            carried = (up - down) / 2
        return parts

    def _pairwise_edges(self) -> Tensor:
        shift = torch.tensor([self.n_visible, self.n_visible + self.n_hidden])
        return torch.cat([super()._pairwise_edges(), self.deep_edges.cpu().T + shift])

    def _pairwise_values(self) -> tuple[Tensor, Tensor]:
        fields, couplings = super()._pairwise_values()
        return torch.cat([fields, self.deep_bias]), torch.cat([couplings, self.deep_weight])
