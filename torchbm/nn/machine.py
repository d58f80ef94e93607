"""What restricted and deep Boltzmann machines share."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchbm.base import checks
from torchbm.base.arguments import Array
from torchbm.data.table import UNITS
from torchbm.mapping.identities import precise_sum
from torchbm.mapping.plan import Plan
from torchbm.models.hamiltonian import Hamiltonian, require_no_forbidden
from torchbm.nn.base import NAMES, SiteModule, stored_sites
from torchbm.nn.conversion import checked_layers, in_binary_units, in_spin_units
from torchbm.sites.base import Sites
from torchbm.sites.one_hot import OneHot, States
from torchbm.sites.owner import require_plain_spins
from torchbm.sites.spins import Spins
from torchbm.sites.stored import sites_to_store

_CHUNK = 2**23


class Machine(SiteModule):
    """Spins of +1 and -1 with the weight exp(v W h + a v + b h - offset), in a DBM with more.

    A sparse machine has `weight` [edges] on `edges` [2, edges] of (visible, hidden) indices.
    A dense one has `weight` [n_visible, n_hidden], and `edges` is None.
    If the visible spins are one-hot groups, the buffer `states` [sites] has their sizes.
    """

    weight: nn.Parameter
    visible_bias: nn.Parameter
    hidden_bias: nn.Parameter
    edges: Tensor | None
    offset: Tensor
    positions: Tensor | None
    _is_deep: ClassVar[bool] = False

    @classmethod
    @checks.host_tensors
    def from_state_dict(cls, state_dict: Mapping[str, Tensor]) -> Self:
        """Rebuild a machine from its tensors alone.

        Args:
            state_dict: That of a machine of this class. It has the names of the sites, but not
                their positions.

        Returns:
            A machine with copies of the tensors.
        """
        machine = cls.__new__(cls)
        nn.Module.__init__(machine)
        cls._register(machine, _checked_tensors(state_dict, cls.__name__, cls._is_deep))
        return machine

    def _start_dense(
        self, sizes: Sequence[int], seed: int, dtype: torch.dtype, device: Any, states: Any = None
    ) -> None:
        """Join each layer to the next by a matrix of small random weights."""
        names = ("visible", "hidden", "deep")
        sizes = [
            checks.whole_number(n, f"n_{name}", 1) for n, name in zip(sizes, names, strict=False)
        ]
        sites = Spins(sizes[0]) if states is None else OneHot(states, sizes[0])
        sizes[0] = sites.n_spins
        checks.within_memory(8 * sizes[1] * sum(sizes[::2]), "the weights", "use fewer units")
        shapes = {
            "weight": sizes[:2],
            "visible_bias": sizes[:1],
            "hidden_bias": sizes[1:2],
            "offset": [],
        }
        if self._is_deep:
            shapes |= {"deep_weight": sizes[1:], "deep_bias": sizes[2:]}
        zeros = {name: torch.zeros(own, dtype=dtype, device="cpu") for name, own in shapes.items()}
        self._register(zeros | states_of(sites))
        self.encoding = sites
        self.reset_parameters(seed).to(checks.module_device(device, dtype))

    def _register(self, tensors: Mapping[str, Tensor]) -> None:
        self.register_buffer("edges", None)
        for name, tensor in tensors.items():
            own = tensor.detach().clone(memory_format=torch.contiguous_format)
            if name.endswith(("weight", "bias")):
                self.register_parameter(name, nn.Parameter(own))
            elif name != NAMES:
                self.register_buffer(name, own)
        self.encoding = stored_sites(tensors, self.n_visible, tensors.get("states"))
        self.positions = None

    def _sites_in(self, tensors: Mapping[str, Tensor]) -> Sites | None:
        if "visible_bias" not in tensors or tensors["visible_bias"].shape != (self.n_visible,):
            return None  # PyTorch names a wrong shape
        states = tensors.get("states")
        if states is None or not checks.has_values(states):
            states = sites_to_store(self.encoding).get("states")
        return stored_sites(tensors, self.n_visible, None if states is None else states.long())

    def _moved(self, tensors: Mapping[str, Tensor], places: np.ndarray) -> dict[str, Tensor]:
        if (np.diff(places) == 1).all():
            return {}
        place = torch.from_numpy(places).to(tensors["visible_bias"].device)
        moved = {"visible_bias": tensors["visible_bias"][place.argsort()]}
        if "edges" in tensors:
            moved["edges"] = torch.stack([place[tensors["edges"][0]], tensors["edges"][1]])
        elif "weight" in tensors:
            moved["weight"] = tensors["weight"][place.argsort()]
        return moved | states_of(self.encoding)

    @property
    def n_visible(self) -> int:
        return len(self.visible_bias)

    @property
    def n_hidden(self) -> int:
        return len(self.hidden_bias)

    @property
    def n_deep(self) -> int:
        return 0

    def free_energy(self, spins: Array, *, relaxed: bool = False) -> Tensor:
        """F, where exp(-F) is the weight of the visible spins, summed over the other units.

        Args:
            spins: States [..., n_visible].
            relaxed: Whether the spins may be any real numbers.

        Returns:
            F [...] under the present weights, with gradients.

        Examples:
            >>> round(tb.transform(tb.models.square(4), 0.5).free_energy(torch.ones(16)).item(), 6)
            -16.0
        """
        spins = self.checked_spins(spins, relaxed)
        flat = spins.reshape(math.prod(spins.shape[:-1]), self.n_visible)
        parts = []
        for part in flat.split(max(1, _CHUNK // max(1, self.trace_width))):
            visible = part.to(self.weight)
            own = [-self.offset.expand(1, len(part)), (visible * self.visible_bias).T]
            parts.append(-precise_sum([*own, *self.log_trace(self.hidden_field(visible))]))
        return torch.cat(parts).reshape(spins.shape[:-1])

    def forward(self, spins: Array, *, relaxed: bool = False) -> Tensor:
        return self.free_energy(spins, relaxed=relaxed)

    @property
    def trace_width(self) -> int:
        """How many intermediate numbers the free energy of one state takes, to size batches."""
        return self.n_visible + self.n_hidden + (0 if self.edges is None else len(self.weight))

    def weights_and_biases(self) -> tuple[list[Tensor], list[Tensor]]:
        """The weights from each layer to the next, and each layer's biases."""
        return [self.weight], [self.visible_bias, self.hidden_bias]

    def hidden_field(self, visible: Tensor) -> Tensor:
        """b + v W [batch, n_hidden], for `visible` [batch, n_visible] of the machine's dtype."""
        if self.edges is None:
            return torch.addmm(self.hidden_bias, visible, self.weight)
        sites, units = self.edges.unbind()
        return sparse_field(self.hidden_bias, visible, sites, units, self.weight)

    def visible_field(self, hidden: Tensor) -> Tensor:
        """a + W h [batch, n_visible], for `hidden` [batch, n_hidden] of the machine's dtype."""
        if self.edges is None:
            return torch.addmm(self.visible_bias, hidden, self.weight.T)
        return sparse_field(self.visible_bias, hidden, self.edges[1], self.edges[0], self.weight)

    def hidden_probabilities(self, visible: Array, *, relaxed: bool = False) -> Tensor:
        """The chance [..., n_hidden] that each hidden unit is +1, given the visible spins."""
        raise NotImplementedError

    def visible_probabilities(self, hidden: Array, *, relaxed: bool = False) -> Tensor:
        """What hidden units say of the visible spins.

        Args:
            hidden: Units [..., n_hidden].
            relaxed: Whether the spins may be any real numbers.

        Returns:
            The chance [..., n_visible] that each spin is +1.
        """
        field = self._field(self.visible_field, checks.ising_spins(hidden, self.n_hidden, relaxed))
        return self.encoding.probs(field)

    def reconstruct(self, visible: Array, *, relaxed: bool = False) -> Tensor:
        """Pass spins up to the mean hidden units, and down again.

        Args:
            visible: Spins [..., n_visible].
            relaxed: Whether the spins may be any real numbers.

        Returns:
            The mean visible spins [..., n_visible], between -1 and 1.
        """
        hidden = 2 * self.hidden_probabilities(visible, relaxed=relaxed) - 1
        return 2 * self.visible_probabilities(hidden, relaxed=True) - 1

    def _field(self, field_of: Callable[[Tensor], Tensor], spins: Tensor) -> Tensor:
        field = field_of(
            spins.reshape(math.prod(spins.shape[:-1]), spins.shape[-1]).to(self.weight)
        )
        return field.reshape(*spins.shape[:-1], field.shape[1])

    @classmethod
    def _from_layers(
        cls,
        weights: Sequence[Array],
        biases: Sequence[Array],
        offset: float | Tensor,
        units: str,
        states: States | None,
    ) -> Self:
        layers = checked_layers(weights, biases, offset)
        if checks.one_of(units, "units", UNITS) == "binary":
            layers = in_spin_units(*layers)
        tensors = dict(zip(("weight", "deep_weight"), layers[0], strict=False))
        tensors |= zip(("visible_bias", "hidden_bias", "deep_bias"), layers[1], strict=False)
        tensors["offset"] = layers[2].to(tensors["weight"].device)
        if states is None:
            return cls.from_state_dict(tensors)
        each = None if np.iterable(states) else checks.whole_number(states, "states", 1)
        sites = OneHot(states, each and len(tensors["visible_bias"]) // each)
        machine = cls.from_state_dict(tensors | states_of(sites))
        machine.encoding = sites
        return machine

    def _to_layers(self, weights: list[Tensor], units: str) -> tuple[Tensor, ...]:
        layers = weights, self.weights_and_biases()[1], self.offset
        if checks.one_of(units, "units", UNITS) == "binary":
            layers = in_binary_units(*layers)
        return tuple(part.detach().clone() for part in (*layers[0], *layers[1], layers[2]))

    def dense_weight(self) -> Tensor:
        """W as a matrix [n_visible, n_hidden]."""
        if self.edges is None:
            return self.weight
        return dense_matrix(self.edges, self.weight, self.n_visible, self.n_hidden)

    @torch.no_grad()
    @checks.host_tensors
    def extended(self) -> Hamiltonian:
        """The pairwise Hamiltonian on all units, at beta = 1. It carries no gradient."""
        require_plain_spins(self, "the pairwise form")
        fields, couplings = self.pairwise_values()
        sites = torch.arange(len(fields))[:, None]
        groups = [(sites, fields), (self.pairwise_edges(), couplings), ([[]], -self.offset)]
        return Hamiltonian.from_arrays(groups, len(fields))

    @torch.no_grad()
    def reset_parameters(self, seed: int = 0) -> Self:
        """Start at random on the same connections, for training from scratch.

        Args:
            seed: Of the random weights.

        Returns:
            The machine itself.
        """
        generator = torch.Generator().manual_seed(checks.random_seed(seed))
        # Zero weights are a saddle point, so each hidden unit starts with a field of about 0.3.
        scale = 0.3 * (self.n_hidden / max(1, self.weight.numel())) ** 0.5
        for name, parameter in self.named_parameters():
            noise = torch.randn(
                parameter.shape, generator=generator, dtype=torch.float64, device="cpu"
            )
            parameter.copy_(noise * (0.0 if name == "visible_bias" else scale))
        self.offset.zero_()
        return self

    def extra_repr(self) -> str:
        deep = f", n_deep={self.n_deep}" if self.n_deep else ""
        layout = "dense" if self.edges is None else f"edges={len(self.weight)}"
        sites = self.encoding.prefix
        return f"{sites}n_visible={self.n_visible}, n_hidden={self.n_hidden}{deep}, {layout}"

    def log_trace(self, hidden_field: Tensor) -> list[Tensor]:
        """Rows [n, batch] that add up to the log of the sum over the hidden and deep units."""
        raise NotImplementedError

    def connections(self) -> Tensor:
        """The (visible, hidden) indices [2, n] of `weight.flatten()`, on the CPU."""
        return edges_of(self.edges, self.weight)

    def pairwise_edges(self) -> Tensor:
        """The pairs [n, 2] of connected units, numbered through all layers."""
        return self.connections().T + torch.tensor([0, self.n_visible], device="cpu")

    def pairwise_values(self) -> tuple[Tensor, Tensor]:
        """The field on every unit, and the coupling on each of `pairwise_edges`."""
        weights, biases = self.weights_and_biases()
        return torch.cat(biases), torch.cat([weight.flatten() for weight in weights])

    @classmethod
    def _mapped(
        cls,
        tensors: Mapping[str, Tensor],
        hamiltonian: Hamiltonian,
        dtype: torch.dtype,
        device: Any,
    ) -> Self:
        machine = cls.from_state_dict({**tensors, **states_of(hamiltonian.encoding)}).to(dtype)
        machine.encoding, machine.positions = hamiltonian.encoding, hamiltonian.positions
        if not all(tensor.isfinite().all() for tensor in (*machine.parameters(), machine.offset)):
            raise ValueError(f"beta times the couplings overflows {dtype}; rescale the model")
        return machine.to(checks.module_device(device, dtype))


def states_of(sites: Sites) -> dict[str, Tensor]:
    """The part of a `state_dict` that tells q-state sites from plain spins."""
    return {"states": torch.from_numpy(sites.states)} if isinstance(sites, OneHot) else {}


def edges_of(edges: Tensor | None, weight: Tensor) -> Tensor:
    if edges is not None:
        return edges.cpu()
    return torch.from_numpy(np.indices(weight.shape).reshape(2, -1))


def _checked_tensors(tensors: Mapping[str, Tensor], kind: str, deep: bool) -> Mapping[str, Tensor]:
    needed = {"weight", "visible_bias", "hidden_bias", "offset"}
    needed |= {"deep_weight", "deep_bias"} if deep else set()
    if "edges" in tensors:
        needed |= {"edges", "deep_edges"} if deep else {"edges"}
    if set(tensors) - {"states", NAMES} != needed:
        raise ValueError(
            f"a {kind}'s state_dict has {', '.join(sorted(needed))}, not "
            f"{', '.join(sorted(tensors))}; one with a deep_bias is a DBM's, any other an RBM's"
        )
    layers = [("", "visible_bias", "hidden_bias"), ("deep_", "hidden_bias", "deep_bias")]
    for prefix, *biases in layers[: 1 + deep]:
        sizes = [len(tensors[bias]) for bias in biases]
        weight = tensors[prefix + "weight"]
        if (edges := tensors.get(prefix + "edges")) is None:
            fits = list(weight.shape) == sizes
        else:
            fits = edges.shape == (2, *weight.shape) and all(
                bool(((ends >= 0) & (ends < size)).all())
                for ends, size in zip(edges, sizes, strict=True)
            )
        fits &= "states" not in tensors or int(tensors["states"].sum()) == len(
            tensors["visible_bias"]
        )
        if not fits or tensors["offset"].ndim:
            raise ValueError("the weights do not fit the units")
    return tensors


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
    require_no_forbidden(value, "this call", "give them a large finite energy instead")
    return value


def plan_for(hamiltonian: Hamiltonian, beta: float, virtual_coupling: float) -> Plan:
    # Only the couplings of deep spins are not linear in beta. At beta = 0 the machine keeps the
    # units it has at beta = 1, so that it can be trained.
    scale = (beta or 1.0) if hamiltonian.order > 3 else 1.0
    return Plan(
        hamiltonian.structure,
        scale * hamiltonian.couplings[:, None],
        virtual_coupling,
        hold_signs=True,
    )


@checks.host_tensors
def mapped_tensors(
    hamiltonian: Hamiltonian, beta: float, virtual_coupling: float
) -> dict[str, Tensor]:
    """The `state_dict` of the DBM whose free energy is beta times the energy."""
    plan = plan_for(hamiltonian, beta, virtual_coupling)
    return planned_tensors(plan, beta * hamiltonian.couplings, beta * hamiltonian.constant)


def planned_tensors(plan: Plan, couplings: Tensor, constant: Any) -> dict[str, Tensor]:
    """The same from `couplings` [terms] and a `constant` that include beta, with gradients."""
    weights = plan.weights(couplings[:, None])
    biases = weights.fields[:, 0].split([plan.n_visible, plan.n_hidden, plan.n_deep])
    outer, hidden = plan.edges.T
    hidden, deep = hidden - plan.n_visible, outer - plan.n_visible - plan.n_hidden
    return {
        "weight": weights.couplings[np.flatnonzero(deep < 0), 0],
        "visible_bias": biases[0],
        "hidden_bias": biases[1],
        "edges": torch.from_numpy(np.stack([outer, hidden])[:, deep < 0]),
        "offset": -constant - weights.log_factor[0],
        "deep_weight": weights.couplings[np.flatnonzero(deep >= 0), 0],
        "deep_bias": biases[2],
        "deep_edges": torch.from_numpy(np.stack([hidden, deep])[:, deep >= 0]),
    }
