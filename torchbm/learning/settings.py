"""The settings of a machine's training, and their defaults."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.learning.gradient import MAX_EXACT_SPINS, chosen_method
from torchbm.nn import Machine

# docs/accuracy.md has the source of each of the trainer's rules, and what it is worth.
UPDATES, _L_BFGS_UPDATES = 3000, 500
_RATE, _MOST_RATE = 0.07, 0.02  # the first over the root of a unit's weights moves its field alike
_FROM_TERMS = 0.1  # of the usual rate, since such a start is close already
_FOR_PRUNING = 1.25  # of the usual rate; many-spin terms grow slowly under that penalty
_MOST_SWEEPS, _SWEPT_WEIGHTS = 3, 300_000  # in an update; a large machine cannot afford many
_TEMPERED_CHAINS = 64
_MOST_FULL_BATCH = 1e9  # rows times weights, for an update of L-BFGS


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
    sparsity: float  # the strength of the penalty before pruning, or 0 for no pruning
    seed: int
    from_terms: bool  # whether the weights start as those of a Hamiltonian
    penalised: bool  # whether held-out rows choose a penalty

    @property
    def pace(self) -> int:
        """About how many updates of Adam one of these is worth."""
        return 1 if self.learning_rate else UPDATES // _L_BFGS_UPDATES


def checked_options(machine: Machine, **given: Any) -> dict[str, Any]:
    """The user's options for `settings_for`, as plain values. None stands for a default."""
    chosen_method(machine, given["method"], given["sampler"])
    counts = {
        name: checks.whole_number(given[name], name, 1)
        for name in ("updates", "batch_size", "chains", "sweeps")
        if given.get(name) is not None
    }
    rate = None if given["learning_rate"] is None else checked_rate(given["learning_rate"], machine)
    plain = {"sparsity": checked_sparsity(given["sparsity"]), "learning_rate": rate}
    return {**given, **counts, **plain, "seed": checks.random_seed(given["seed"])}


def checked_sparsity(sparsity: Any) -> Any:
    if sparsity in (None, "auto"):
        return sparsity
    if isinstance(sparsity, str) or checks.finite_number(sparsity, "sparsity") < 0:
        raise ValueError(f"sparsity must be None, 'auto', 0 or a strength, not {sparsity!r}")
    return float(sparsity)


def checked_rate(learning_rate: float | None, machine: Machine) -> float:
    """The learning rate, by default smaller for units with many weights."""
    if learning_rate is None:
        widest = max(machine.n_visible + machine.n_deep, machine.n_hidden)
        return _MOST_RATE if machine.edges is not None else min(_MOST_RATE, _RATE / widest**0.5)
    if (rate := checks.finite_number(learning_rate, "learning_rate")) <= 0:
        raise ValueError(f"learning_rate must be above zero, not {rate}")
    return rate


def settings_for(
    machine: Machine,
    data: Observations,
    options: Mapping[str, Any],
    stored: Mapping[str, Any],
    by_batches: bool = False,
) -> Settings:
    """With defaults for what `options` leave open: those of a `stored` training, or else today's.

    With `by_batches`, L-BFGS on all the data is out of the question.
    """
    given = {name: value for name, value in options.items() if value is not None}
    if given["method"] == "auto":
        del given["method"]
    given = {
        name: value
        for name in ("method", "chains", "sweeps", "learning_rate")
        if (value := stored.get(name)) is not None
    } | given
    sampler, size = given["sampler"], machine.weight.numel()
    sparsity = _pruning_strength(options["sparsity"], machine, data.n_samples)
    from_terms = given.get("from_terms", False)
    by_batches |= bool(sparsity) or "learning_rate" in given or not data.is_complete
    by_batches |= machine.encoding.bits > MAX_EXACT_SPINS and len(data) * size > _MOST_FULL_BATCH
    method = chosen_method(machine, given.get("method", "auto"), sampler, not by_batches)
    usual: dict[str, Any] = {
        "updates": 2 * UPDATES if sparsity else UPDATES,
        "chains": given["batch_size"],
        "sweeps": 1,
        "learning_rate": checked_rate(None, machine) * (_FROM_TERMS if from_terms else 1),
    }
    if sparsity:
        usual |= {"learning_rate": usual["learning_rate"] * _FOR_PRUNING, "sweeps": _MOST_SWEEPS}
    elif (method, sampler) == ("persistent", "gibbs"):
        usual["sweeps"] = max(1, min(_MOST_SWEEPS, _SWEPT_WEIGHTS // max(1, size)))
    if isinstance(sampler, str) and sampler.startswith("tempering"):
        usual["chains"] = _TEMPERED_CHAINS
    if method == "exact" and not by_batches:
        usual |= {"updates": _L_BFGS_UPDATES, "learning_rate": None}
    # A sparse machine has few weights, and a penalty would undo a start from terms.
    penalised = options["sparsity"] is None and machine.edges is None and not from_terms
    chosen: dict[str, Any] = {"method": method, "sparsity": sparsity, "from_terms": from_terms}
    return Settings(**{**usual, **given, **chosen, "penalised": penalised})


def _pruning_strength(sparsity: float | str | None, machine: Machine, n_samples: float) -> float:
    if sparsity != "auto":
        return float(sparsity or 0)
    # The largest slope that chance gives any weight. The floor is for the noise of the batches,
    # and above the ceiling real couplings are lost.
    chance = math.sqrt(2 * math.log(2 + machine.weight.numel()) / n_samples)
    return min(max(chance, 0.01), 0.02)
