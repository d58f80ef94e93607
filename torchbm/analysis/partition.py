"""log Z: exact where that is possible, else by annealed importance sampling."""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch

from torchbm import checks
from torchbm.analysis.convergence import ConvergenceWarning
from torchbm.analysis.effective import effective_hamiltonian, in_double, is_narrow
from torchbm.analysis.elimination import MAX_ELIMINATED, MAX_WIDTH, eliminate, elimination_order
from torchbm.analysis.enumeration import all_energies, all_free_energies
from torchbm.analysis.estimates import Estimate
from torchbm.hamiltonian import MAX_ENUMERATED, Hamiltonian
from torchbm.kernels.stream import Stream
from torchbm.nn import RBM, Machine
from torchbm.samplers.annealing import annealing_log_weights
from torchbm.samplers.ising import model_beta
from torchbm.samplers.names import named_sampler

_FEW_SPINS = 18
_PILOT_STEPS, _PILOT_CHAINS = 256, 64
_TARGET_VARIANCE = 0.15  # of the log weights; with 256 chains the error is then 0.025
_MOST_STEPS, _MOST_COST = 30_000, 1e11  # the cost in modelled nanoseconds


def log_partition(
    model: Hamiltonian | Machine,
    beta: float | None = None,
    method: str = "auto",
    *,
    chains: int = 256,
    steps: int | None = None,
    seed: int = 0,
    backend: str = "auto",
    device: Any = None,
) -> Estimate:
    """The natural log of the sum of exp(-beta E), or of exp(-F) for a machine.

    "exact" enumerates or eliminates spins, and has error 0. "ais" anneals `chains` through
    `steps` temperatures, by default as many as a pilot run finds necessary; it warns if the
    weights degenerate. "auto" is exact where it can be.
    """
    beta = model_beta(model, beta)
    checks.one_of(method, "method", ("auto", "exact", "ais"))
    if isinstance(model, Machine):
        model = in_double(model)
        narrow = is_narrow(model, 8)
        # Enumerating a wide layer takes minutes, so only "exact" goes to the limit.
        limit = _FEW_SPINS if narrow else MAX_ENUMERATED if method == "exact" else _FEW_SPINS + 4
        if method != "ais" and (value := _by_smaller_layer(model, limit)) is not None:
            return Estimate(value, 0.0)
        model = effective_hamiltonian(model) if narrow else model.extended()
    if method != "ais":
        if (value := _exact(model, beta)) is not None:
            return Estimate(value, 0.0)
        if method == "exact":
            raise ValueError(
                f"exact log Z is limited to enumeration of {MAX_ENUMERATED} spins, or elimination "
                f"of {MAX_ELIMINATED:,} spins with {MAX_WIDTH} in a table, and these "
                f"{model.n_spins:,} spins are past both; use method='ais'"
            )
    chains = checks.whole_number(chains, "chains", 16)
    return _annealed(
        model, beta, chains, steps, checks.random_seed(seed), backend=backend, device=device
    )


def _by_smaller_layer(machine: Machine, limit: int) -> float | None:
    if isinstance(machine, RBM) and machine.n_hidden < min(machine.n_visible, limit + 1):
        weight, visible, hidden, offset = machine.to_dense()
        machine = RBM.from_dense(weight.T, hidden, visible, offset)
    return float((-all_free_energies(machine)).logsumexp(0)) if machine.n_visible <= limit else None


def _exact(hamiltonian: Hamiltonian, beta: float) -> float | None:
    if beta == 0:
        return hamiltonian.n_spins * math.log(2)
    if hamiltonian.n_spins > _FEW_SPINS and (order := elimination_order(hamiltonian)) is not None:
        return eliminate(hamiltonian, beta, order)
    if hamiltonian.n_spins <= MAX_ENUMERATED:
        return float(all_energies(hamiltonian).mul_(-beta).logsumexp(0))
    return None


def _annealed(
    model: Hamiltonian, beta: float, chains: int, steps: int | None, seed: int, **settings: Any
) -> Estimate:
    free = model.n_spins * math.log(2)
    if beta == 0 or not model.groups:
        return Estimate(free + beta * model.constant, 0.0)
    sparse_pairs = model.order == 2 and len(model.couplings) < 8 * model.n_spins
    sampler = named_sampler(
        "swendsen-wang+metropolis" if sparse_pairs else "metropolis", model, beta, **settings
    )
    checks.within_memory(chains * sampler._bytes_per_chain, "the chains", "use fewer chains")
    if steps is None:
        # The pilot has chains of its own, so choosing from it biases nothing.
        pilot = Stream(seed, chains + torch.arange(_PILOT_CHAINS))
        variance = float(annealing_log_weights(sampler, _PILOT_STEPS, pilot).var())
        most = min(_MOST_STEPS, _MOST_COST / (chains * sampler.cost))
        steps = int(max(_PILOT_STEPS, min(_PILOT_STEPS * variance / _TARGET_VARIANCE, most)))
    steps = checks.whole_number(steps, "steps", 1, 10**8)
    log_weights = annealing_log_weights(sampler, steps, Stream(seed, torch.arange(chains)))
    weights = log_weights.softmax(0)
    effective, variance = 1 / float(weights.square().sum()), float(log_weights.var())
    error = float(weights.std()) * math.sqrt(chains)
    if effective < chains / 4 or variance > 2:
        # The rare large weights are missing, so their own spread understates the error.
        error = max(error, variance / 2)
        warnings.warn(
            f"the annealing weights degenerate: {effective:.1f} of {chains} chains count, so log Z "
            f"is probably too low. Try steps={int(steps * max(2, variance / 0.5))}.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return Estimate(free + float(log_weights.logsumexp(0)) - math.log(chains), error)
