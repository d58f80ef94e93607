"""The settings of a machine's training, and their defaults."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.learning.gradient import MAX_EXACT_SPINS, chosen_method
from torchbm.learning.optimizer import checked_rate, is_small, usual_lasso
from torchbm.nn import Machine

_TEMPERED_CHAINS = 64
_MOST_FULL_BATCH = 1e9  # rows times weights, for an update of L-BFGS
_FEW_ROWS = 3  # for each spin
_FEW_WEIGHTS = 15_000  # such a machine can afford more chains, whose noise limits it
_MOST_SWEEPS, _SWEPT_WEIGHTS = 4, 300_000  # in an update; a large machine cannot afford many
_FROM_TERMS = 0.1  # of the usual rate, since such a start is close already


@dataclass(frozen=True)
class Settings:
    """What decides the course of a training. Without a `learning_rate` it is L-BFGS."""

    method: str
    sampler: Any
    updates: int
    batch_size: int
    chains: int
    learning_rate: float | None
    sweeps: int
    sparsity: float
    seed: int
    most_sweeps: int  # to which `sweeps` grow while the chains do not cross between modes
    from_terms: bool  # whether the weights start as those of a Hamiltonian


def settings_for(
    machine: Machine, data: Observations, given: Mapping[str, Any], stored: Mapping[str, Any]
) -> Settings:
    """With defaults for what is not `given`: those of a `stored` training, or else today's."""
    sampler, sparse, size = given["sampler"], bool(given["sparsity"]), machine.weight.numel()
    if (rate := given["learning_rate"]) is None:
        rate = stored.get("learning_rate")
    by_adam = sparse or rate is not None
    by_adam |= machine.encoding.bits > MAX_EXACT_SPINS and len(data) * size > _MOST_FULL_BATCH
    # L-BFGS fits the noise of a few rows within its first steps, so no early stop helps it.
    by_adam |= not is_small(machine) and data.n_samples < _FEW_ROWS * machine.n_sites
    method = given["method"] or stored.get("method") or "auto"
    method = chosen_method(machine, method, sampler, few_updates=not by_adam)
    usual = {"updates": 3000, "chains": given["batch_size"], "sweeps": 1 + is_small(machine)}
    if sparse:
        usual |= {"updates": 6000, "sweeps": 3}
    elif size <= _FEW_WEIGHTS and usual_lasso(machine, data.n_samples):
        usual["chains"] *= 2
    if isinstance(sampler, str) and sampler.startswith("tempering"):
        usual["chains"] = _TEMPERED_CHAINS
    usual |= {name: stored[name] for name in ("chains", "sweeps") if name in stored}
    if method == "exact" and not by_adam:
        usual["updates"] = 500
    elif rate is None and given["from_terms"]:
        rate = _FROM_TERMS * checked_rate(None, machine)
    else:
        rate = checked_rate(rate, machine, sparse or bool(usual_lasso(machine, data.n_samples)))
    counts = {
        name: checks.whole_number(usual.get(name) if given[name] is None else given[name], name, 1)
        for name in ("updates", "batch_size", "chains", "sweeps")
    }
    grows = (method, sampler, given["sweeps"]) == ("persistent", "gibbs", None) and not sparse
    most = max(counts["sweeps"], min(_MOST_SWEEPS, _SWEPT_WEIGHTS // size) if grows else 1)
    chosen = {
        "method": method,
        "learning_rate": rate,
        "most_sweeps": stored.get("most_sweeps", most),
    }
    return Settings(**{**given, **counts, **chosen})


def lasso_strength(sparsity: float | str | None, machine: Machine, n_samples: float) -> float:
    if sparsity != "auto":
        return float(sparsity or 0)
    # The largest slope that chance gives any weight. The floor is for the noise of the batches,
    # and above the ceiling real couplings are lost.
    chance = math.sqrt(2 * math.log(2 + machine.weight.numel()) / n_samples)
    return min(max(chance, 0.01), 0.02)
