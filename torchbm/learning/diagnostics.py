"""Scores of a machine in training, and the signs that training went wrong."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.stream import Stream
from torchbm.data.observations import Observations
from torchbm.inference.effective import in_double
from torchbm.inference.enumeration import summed_layers
from torchbm.inference.exact.choice import PATIENT
from torchbm.inference.partition import exact_log_partition
from torchbm.inference.posterior import completed, dense_matrices, is_too_deep, summed_log_weights
from torchbm.inference.pseudo_likelihood import pseudo_likelihoods
from torchbm.learning.tree import independent_log_likelihoods
from torchbm.nn import RBM, Machine
from torchbm.sites.spins import Spins
from torchbm.statistics.convergence import ConvergenceWarning

CHECK_DRAWS = 8  # of what a row leaves open, for its pseudo-likelihood
_SCORED_WORK = 2**26  # products, for the pseudo-likelihood of the rows that a check looks at
_SATURATED = 0.99
_MEAN_FIELD_STEPS = 30


def is_dear(machine: Machine, data: Observations) -> bool:
    """Whether each row's score is an average over missing entries or deep spins."""
    return not data.is_complete or is_too_deep(machine, 1, CHECK_DRAWS * machine.weight.numel())


def scored_rows(machine: Machine, data: Observations) -> Observations:
    """As many rows, from all over the data, as a check can afford."""
    draws = CHECK_DRAWS if machine.n_deep or not data.is_complete else 1
    return data.thinned(
        min(2048, max(32, _SCORED_WORK // (draws * max(1, machine.weight.numel()))))
    )


def exact_log_z(machine: Machine) -> float:
    """log Z of a machine that is small enough for the exact gradient."""
    if machine.edges is None and not machine.n_deep:
        return summed_layers(machine, means=False)[0] - float(machine.offset)
    log_z = exact_log_partition(machine, None, PATIENT)
    assert log_z is not None
    return log_z


def score(machine: Machine, data: Observations, log_z: float | None = None) -> float:
    """The mean log-likelihood if there is `log_z`, else the pseudo-log-likelihood."""
    return data.mean_of(scores(machine, data, log_z))[0]


def scores(machine: Machine, data: Observations, log_z: float | None) -> Tensor:
    """The same for each row."""
    if log_z is None:
        return pseudo_likelihoods(machine, data, draws=CHECK_DRAWS)
    return log_weights(machine, data)[0] - log_z


@torch.no_grad()
@checks.full_precision()
def log_weights(machine: Machine, data: Observations) -> tuple[Tensor, float]:
    """-F [rows] on the CPU, and how much too low its mean may be."""
    if is_dear(machine, data):
        return summed_log_weights(machine, data, chains=4, steps=16)
    return -machine.free_energy(data.spins).double().cpu(), 0.0


@torch.no_grad()
@checks.full_precision()
def saturated_share(machine: Machine, data: Observations) -> float:
    """The share of hidden units that nearly all data drives to the same side."""
    spins = data.spins.to(machine.weight)
    spins = spins if data.is_complete else spins.where(spins != 0, data.means.to(spins))
    means = machine.hidden_field(spins).tanh().mean(0)
    return float((means.abs() > _SATURATED).double().mean()) if len(means) else 0.0


@torch.no_grad()
def diagnose(machine: Machine, data: Observations, rate: float | None, modes: str = "") -> str:
    """The first sign that training broke the machine, with its remedy; or nothing.

    Any known problem with its `modes` comes before the low likelihood that it would explain.
    """
    rows = completed(machine, scored_rows(machine, data)).to("cpu")
    worse = f"it is worse than independent spins, at {_independent(data, rows):.4g}"
    remedy = "Start again from a new machine, with more updates" + (
        f" and learning_rate={rate / 4:.2g}" if rate else ""
    )
    if worse_than_independent(value := score(machine, rows), data, rows):
        return f"{worse}: its pseudo-log-likelihood is {value:.4g}. {remedy}."
    if (share := saturated_share(machine, rows)) > 0.5:
        return f"{share:.0%} of its hidden units are saturated, and ignore the data. {remedy}."
    if not modes and worse_than_independent(value := _likelihood_bound(machine, rows), data, rows):
        return (
            f"{worse}: its log-likelihood is at most {value:.4g}, as it has weight where no chain "
            f"went. {remedy}, or with sampler='tempering'."
        )
    return modes


def worse_than_independent(value: float, data: Observations, rows: Observations) -> bool:
    """Whether a score on `rows` is clearly below that of the data's independent spins."""
    return not value >= 1.02 * _independent(data, rows) - 0.1


def _independent(data: Observations, rows: Observations) -> float:
    return rows.mean_of(independent_log_likelihoods(data, rows.spins))[0]


def warn(problem: str) -> None:
    if problem:
        checks.warn(f"the fit cannot be trusted: {problem}", ConvergenceWarning)


def travel(data: Observations, earlier: Tensor, later: Tensor) -> float:
    """The chains' mean squared step along the three principal axes of `data`, where modes differ.

    It is about 1 if they cross between modes, and NaN if all rows are equal.
    """
    spins = data.spins[data.resampled(512)].cpu().float()
    _, sizes, axes = torch.linalg.svd(spins - spins.mean(0), full_matrices=False)
    steps = (later.cpu().float() - earlier.cpu().float()) @ axes[:3].T
    return float(steps.square().sum(1).mean() * len(spins) / (2 * sizes[:3].square().sum()))


def _likelihood_bound(machine: Machine, data: Observations) -> float:
    """An upper bound on the log-likelihood, from a mean-field bound on log Z."""
    if not isinstance(machine, RBM) or machine.edges is not None:
        return math.inf
    rows = data.spins.double()
    noise = machine.encoding.random(Stream(0, torch.arange(32)), machine.n_visible, rows.device)
    machine = in_double(machine)
    matrices, visible = (
        dense_matrices(machine, rows.dtype),
        torch.cat([rows[:16], -rows[:16], noise]),
    )
    for _ in range(_MEAN_FIELD_STEPS):
        hidden = machine.hidden_field(visible).tanh()
        visible = machine.encoding.means(machine.visible_field(hidden))
    entropy = machine.encoding.entropy(visible) + Spins().entropy(hidden)
    log_z = float((entropy - matrices.energy([visible, hidden])).max()) - float(machine.offset)
    return score(machine, data, log_z)
