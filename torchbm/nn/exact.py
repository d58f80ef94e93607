"""Map a Hamiltonian to its machine, and prove that the two agree."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch._C import _DisableFuncTorch

from torchbm.base import checks
from torchbm.base.arguments import Device
from torchbm.base.catalogue import VIRTUAL_COUPLING
from torchbm.base.stream import Stream
from torchbm.base.verdict import Verdict
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn.dbm import DBM
from torchbm.nn.ising import IsingModule
from torchbm.nn.machine import Machine, plan_for, planned_tensors, require_hamiltonian
from torchbm.nn.rbm import RBM
from torchbm.sites.spins import check_enumerable

_FEW_SPINS = 16
_BUDGET = 2**25  # states times weights, when the number of states is ours to choose


@dataclass(frozen=True)
class Verification(Verdict):
    """`max_error` is the largest |F - beta E| / max(1, |beta E|). True if the check `passed`."""

    max_error: float
    passed: bool
    n_states: int
    exhaustive: bool

    @property
    def problems(self) -> list[str]:
        return [] if self.passed else [str(self)]

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        states = f"all {self.n_states:,}" if self.exhaustive else f"{self.n_states:,} random"
        verdict = "exact" if self.passed else "NOT exact"
        return f"{verdict}: free energy within {self.max_error:.1e} of beta E on {states} states"


def transform(
    hamiltonian: Hamiltonian,
    beta: float,
    *,
    virtual_coupling: float = VIRTUAL_COUPLING,
    dtype: torch.dtype = torch.float64,
    device: Device = None,
) -> Machine:
    """Turn a Hamiltonian into an exactly equivalent Boltzmann machine.

    The method is that of Yoshioka, Akagi and Katsura, Phys. Rev. E 99, 032113 (2019).

    Args:
        hamiltonian: The model.
        beta: Inverse temperature.
        virtual_coupling: A triangle that lacks a pair coupling borrows one of this many times its
            own.
        dtype: Of the parameters.
        device: Where the parameters live.

    Returns:
        A sparse machine whose free energy is beta E: an RBM up to three-spin terms, and else a DBM.

    Examples:
        >>> type(tb.transform(tb.Hamiltonian({(0, 1, 2, 3): 1.0}), 0.5)).__name__
        'DBM'
    """
    kind: Any = RBM if require_hamiltonian(hamiltonian).order <= 3 else DBM
    return kind.from_hamiltonian(
        hamiltonian, beta, virtual_coupling=virtual_coupling, dtype=dtype, device=device
    )


@checks.host_tensors
def exact_weights(
    hamiltonian: Hamiltonian,
    beta: float | Tensor,
    couplings: Tensor | None = None,
    *,
    virtual_coupling: float = VIRTUAL_COUPLING,
) -> dict[str, Tensor]:
    """The parameters of `transform(hamiltonian, beta)`, as differentiable functions.

    Couplings that this machine's units cannot express are an error. Under `vmap` or `grad` they
    give NaN.

    Args:
        hamiltonian: The model.
        beta: Inverse temperature, which may need a gradient.
        couplings: [terms], in place of `hamiltonian.couplings`. They may need a gradient too.
        virtual_coupling: A triangle that lacks a pair coupling borrows one of this many times its
            own.

    Returns:
        The weights, biases and offset by name, for `torch.func.functional_call`.

    Examples:
        >>> beta = torch.tensor(0.4, requires_grad=True)
        >>> tb.exact_weights(tb.models.square(4), beta)["weight"].requires_grad
        True
    """
    if not isinstance(beta, Tensor):
        beta = torch.tensor(checks.inverse_temperature(beta), dtype=torch.float64)
    elif beta.numel() != 1 or checks.has_values(beta):
        checks.inverse_temperature(beta.detach())
    planned_at = float(beta.detach()) if require_hamiltonian(hamiltonian).order > 3 else 1.0
    # The plan is made with NumPy, which cannot see the tensors that torch.func wraps.
    with _DisableFuncTorch():
        own = hamiltonian.couplings
        plan = plan_for(hamiltonian, planned_at, virtual_coupling)
    couplings = own if couplings is None else checks.as_tensor(couplings).double()
    if couplings.shape != own.shape:
        raise ValueError(
            f"couplings must have shape {list(own.shape)}, in the order of "
            f"hamiltonian.couplings, not {list(couplings.shape)}"
        )
    beta = beta.to(couplings).reshape(())
    scaled = beta * couplings
    served = plan.serves(scaled.detach()[:, None], smoothly=scaled.requires_grad)
    if checks.has_values(served) and not served:
        raise ValueError(
            "the units of this Hamiltonian's machine cannot follow these couplings: one is zero "
            "or cancels exactly, has changed sign, or a pair has become weaker than its "
            "triangle. Map a Hamiltonian with nearby couplings, or use tb.IsingModule"
        )
    poison = torch.where(served, 1.0, math.nan)
    tensors = planned_tensors(plan, scaled * poison, beta * hamiltonian.constant * poison)
    left_out = ("edges", "deep_edges") + ("deep_weight", "deep_bias") * (hamiltonian.order <= 3)
    return {name: tensor for name, tensor in tensors.items() if name not in left_out}


@torch.no_grad()
@checks.host_tensors
def verify(
    machine: Machine,
    hamiltonian: Hamiltonian,
    beta: float,
    *,
    tolerance: float = 1e-10,
    exhaustive: bool | None = None,
    n_states: int | None = None,
    seed: int = 0,
) -> Verification:
    """Check that a machine's free energy is beta E.

    Args:
        machine: An RBM or DBM.
        hamiltonian: The model.
        beta: Inverse temperature.
        tolerance: On the difference, and relative where |beta E| > 1. The rounding of a float64 sum
            of all weights is added to it.
        exhaustive: Whether all states are checked, or random ones. By default all, up to 16 spins.
        n_states: How many random ones, by default up to 1024.
        seed: Fixes the random numbers.

    Returns:
        A result with `max_error` and `passed`, which is true if the check passed.

    Examples:
        >>> h = tb.models.square(4)
        >>> tb.verify(tb.transform(h, 0.4), h, 0.4).passed
        True
    """
    if isinstance(machine, IsingModule):
        raise TypeError(
            "verify takes an RBM or DBM; set an IsingModule beside a model with compare"
        )
    beta = checks.inverse_temperature(beta)
    hamiltonian, n_spins = in_order_of(machine, hamiltonian), machine.n_visible
    tolerance = checks.finite_number(tolerance, "tolerance")
    size = n_spins + sum(parameter.numel() for parameter in machine.parameters())
    sites = hamiltonian.encoding
    if exhaustive is None:
        exhaustive = sites.bits <= _FEW_SPINS and n_states is None
    if exhaustive:
        check_enumerable(sites.bits)
        n_states = math.prod(hamiltonian.states)
    elif n_states is None:
        n_states = min(1024, max(16, _BUDGET // size))
    n_states = checks.whole_number(n_states, "n_states", 1)
    magnitude = sum(float(parameter.abs().sum()) for parameter in machine.parameters())
    rounding = 4 * torch.finfo(torch.float64).eps * (magnitude + machine.n_hidden)

    errors, passed = [], True
    step = max(1, _BUDGET // max(1, size))
    for first in range(0, n_states, step):
        stop = min(first + step, n_states)
        if exhaustive:
            states = sites.all_states(first, stop)
        else:
            stream = Stream(checks.random_seed(seed), torch.arange(first, stop))
            states = sites.random(stream, n_spins, torch.device("cpu"))
        expected = beta * hamiltonian.energy(states)
        gap = (machine.free_energy(states).cpu() - expected).abs()
        scale = expected.abs().clamp(min=1)
        errors.append((gap / scale).max())
        passed &= bool((gap.isfinite() & (gap <= tolerance * scale + rounding)).all())
    return Verification(float(torch.stack(errors).max()), passed, n_states, exhaustive)


def in_order_of(machine: Machine | IsingModule, hamiltonian: Hamiltonian) -> Hamiltonian:
    """The Hamiltonian with its sites and states matched to the machine's."""
    if not isinstance(machine, Machine | IsingModule):
        raise TypeError(f"expected an RBM or DBM first, not {type(machine).__name__}")
    return require_hamiltonian(hamiltonian).on_sites_of(machine, "the Hamiltonian")
