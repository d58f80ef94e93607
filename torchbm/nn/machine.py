"""What restricted and deep Boltzmann machines share."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchbm import checks
from torchbm.hamiltonian import Hamiltonian
from torchbm.mapping.identities import precise_sum
from torchbm.mapping.plan import Plan

_CHUNK = 2**23


class Machine(nn.Module):
    """Spins of +1 and -1 with the weight exp(v W h + a v + b h - offset), in a DBM with more.

    A sparse machine has `weight` [edges] on `edges` [2, edges] of (visible, hidden) indices.
    A dense one has `weight` [n_visible, n_hidden], and `edges` is None.
    """

    weight: nn.Parameter
    visible_bias: nn.Parameter
    hidden_bias: nn.Parameter
    edges: Tensor | None
    offset: Tensor
    labels: Sequence[Hashable]
    positions: Tensor | None

    @classmethod
    def _from_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        """Build from the entries of a `state_dict`."""
        machine = cls.__new__(cls)
        nn.Module.__init__(machine)
        machine._register(tensors)
        return machine

    def _register(self, tensors: dict[str, Tensor]) -> None:
        self.register_buffer("edges", None)
        for name, tensor in tensors.items():
            own = tensor.detach().clone(memory_format=torch.contiguous_format)
            if name.endswith(("weight", "bias")):
                self.register_parameter(name, nn.Parameter(own))
            else:
                self.register_buffer(name, own)
        self.labels, self.positions = range(self.n_visible), None

    @property
    def n_visible(self) -> int:
        return len(self.visible_bias)

    @property
    def n_hidden(self) -> int:
        return len(self.hidden_bias)

    @property
    def n_deep(self) -> int:
        return 0

    def free_energy(self, spins: Any) -> Tensor:
        """F [...] of `spins` [..., n_visible]: exp(-F) is the weight summed over the other units.

        It is computed from the present weights, in time linear in their number.
        """
        spins = checks.ising_spins(spins, self.n_visible)
        flat = spins.reshape(spins.shape[:-1].numel(), self.n_visible)
        width = self.n_visible + self.n_hidden + (0 if self.edges is None else len(self.weight))
        parts = []
        for part in flat.split(max(1, _CHUNK // max(1, width))):
            visible = part.to(self.weight)
            own = [-self.offset.expand(1, len(part)), (visible * self.visible_bias).T]
            parts.append(-precise_sum([*own, *self._log_trace(self.hidden_field(visible))]))
        return torch.cat(parts).reshape(spins.shape[:-1])

    def forward(self, spins: Any) -> Tensor:
        return self.free_energy(spins)

    def hidden_field(self, visible: Tensor) -> Tensor:
        """b + v W [batch, n_hidden], for `visible` [batch, n_visible] of the machine's dtype."""
        if self.edges is None:
            return torch.addmm(self.hidden_bias, visible, self.weight)
        sites, units = self.edges.unbind()
        return sparse_field(self.hidden_bias, visible, sites, units, self.weight)

    def dense_weight(self) -> Tensor:
        """W as a matrix [n_visible, n_hidden]."""
        if self.edges is None:
            return self.weight
        return dense_matrix(self.edges, self.weight, self.n_visible, self.n_hidden)

    def extended(self) -> Hamiltonian:
        """The pairwise Hamiltonian on the visible, hidden and deep spins, at beta = 1."""
        fields, couplings = self._pairwise_values()
        sites = torch.arange(len(fields))[:, None]
        groups = [(sites, fields), (self._pairwise_edges(), couplings), ([[]], -self.offset)]
        return Hamiltonian.from_arrays(groups, len(fields))

    @torch.no_grad()
    def reset_parameters(self, seed: int = 0) -> Self:
        """Start at random on the same connections, for training from scratch."""
        generator = torch.Generator().manual_seed(checks.random_seed(seed))
        # Zero weights are a saddle point, so each hidden unit starts with a field of about 0.3.
        scale = 0.3 * (self.n_hidden / max(1, self.weight.numel())) ** 0.5
        for name, parameter in self.named_parameters():
            noise = torch.randn(parameter.shape, generator=generator, dtype=torch.float64)
            parameter.copy_(noise * (0.0 if name == "visible_bias" else scale))
        self.offset.zero_()
        return self

    def extra_repr(self) -> str:
        deep = f", n_deep={self.n_deep}" if self.n_deep else ""
        layout = "dense" if self.edges is None else f"edges={len(self.weight)}"
        return f"n_visible={self.n_visible}, n_hidden={self.n_hidden}{deep}, {layout}"

    def _log_trace(self, hidden_field: Tensor) -> list[Tensor]:
        """Rows [n, batch] that add up to the log of the sum over the hidden and deep units."""
        raise NotImplementedError

    def _connections(self) -> Tensor:
        """The (visible, hidden) indices [2, n] of `weight.flatten()`, on the CPU."""
        if self.edges is not None:
            return self.edges.cpu()
        grid = torch.meshgrid(
            torch.arange(self.n_visible), torch.arange(self.n_hidden), indexing="ij"
        )
        return torch.stack(grid).flatten(1)

    def _pairwise_edges(self) -> Tensor:
        return self._connections().T + torch.tensor([0, self.n_visible])

    def _pairwise_values(self) -> tuple[Tensor, Tensor]:
        """The field on every unit, and the coupling on each of `_pairwise_edges`."""
        return torch.cat([self.visible_bias, self.hidden_bias]), self.weight.flatten()

    def _finish(self, hamiltonian: Hamiltonian, dtype: torch.dtype, device: Any) -> Self:
        self.labels, self.positions = hamiltonian.labels, hamiltonian.positions
        self.to(checks.usable_device(device), dtype)
        if not all(tensor.isfinite().all() for tensor in self.state_dict().values()):
            raise ValueError(f"beta times the couplings overflows {dtype}; rescale the model")
        return self


def sparse_field(
    bias: Tensor, spins: Tensor, source: Tensor, target: Tensor, weight: Tensor
) -> Tensor:
    inputs = spins.T.contiguous().index_select(0, source) * weight.unsqueeze(1)
    return bias.unsqueeze(1).repeat(1, len(spins)).index_add(0, target, inputs).T


def dense_matrix(edges: Tensor, weight: Tensor, rows: int, columns: int) -> Tensor:
    checks.within_memory(8 * rows * columns, "the dense matrix", "use the sparse weight and edges")
    return weight.new_zeros(rows, columns).index_put(edges.unbind(), weight, accumulate=True)


def require_hamiltonian(value: Any) -> Hamiltonian:
    if not isinstance(value, Hamiltonian):
        raise TypeError(f"expected a torchbm.Hamiltonian, not {type(value).__name__}")
    return value


def mapped_tensors(
    hamiltonian: Hamiltonian, beta: float, virtual_coupling: float
) -> dict[str, Tensor]:
    """The `state_dict` of the DBM whose free energy is beta times the energy."""
    couplings = hamiltonian.couplings[:, None]
    # At beta = 0 the machine keeps the units it has at beta = 1, so that it can be trained.
    plan = Plan(hamiltonian.structure, (beta or 1.0) * couplings, virtual_coupling)
    weights = plan.weights(beta * couplings)
    biases = weights.fields[:, 0].split([plan.n_visible, plan.n_hidden, plan.n_deep])
    outer, hidden = torch.from_numpy(plan.edges).T
    hidden, deep = hidden - plan.n_visible, outer - plan.n_visible - plan.n_hidden
    return {
        "weight": weights.couplings[deep < 0, 0],
        "visible_bias": biases[0],
        "hidden_bias": biases[1],
        "edges": torch.stack([outer, hidden])[:, deep < 0],
        "offset": -beta * hamiltonian.constant - weights.log_factor[0],
        "deep_weight": weights.couplings[deep >= 0, 0],
        "deep_bias": biases[2],
        "deep_edges": torch.stack([hidden, deep])[:, deep >= 0],
    }
