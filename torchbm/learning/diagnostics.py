"""Scores of a machine in training, and the signs that training went wrong."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.stream import Stream
from torchbm.data.observations import Observations
from torchbm.engine.dense import Matrices
from torchbm.inference.effective import in_double
from torchbm.inference.enumeration import summed_layers
from torchbm.inference.exact.choice import PATIENT
from torchbm.inference.likelihood import pseudo_likelihoods
from torchbm.inference.partition import exact_log_partition
from torchbm.learning.discovery.missed import Missed, described, missed_weight
from torchbm.learning.discovery.search import MAX_SPINS
from torchbm.learning.tree import below_tree, independent_log_likelihoods
from torchbm.mapping.identities import log_2cosh
from torchbm.nn import DBM, RBM, Machine
from torchbm.sites.spins import Spins
from torchbm.statistics.convergence import ConvergenceWarning
from torchbm.statistics.estimates import Estimate

_SCORED_WORK = 2**24  # numbers, for the pseudo-likelihood of the rows that a check looks at
_SATURATED = 0.99
_MEAN_FIELD_STEPS = 30
_NOTICEABLE = 0.05  # nats
_BY_SEARCH = (
    "Find the terms with tb.discover(data, {}). Use that model, or give it to tb.fit as start=."
)


def scored_rows(machine: Machine, data: Observations) -> Observations:
    """As many rows, from all over the data, as a check can afford."""
    return data.thinned(min(2048, max(32, _SCORED_WORK // machine.weight.numel())))


def exact_log_z(machine: Machine) -> float:
    """log Z of a machine that is small enough for the exact gradient."""
    if machine.edges is None and not machine.n_deep:
        return summed_layers(machine, means=False)[0] - float(machine.offset)
    log_z = exact_log_partition(machine, None, PATIENT)
    assert log_z is not None
    return log_z


def score(machine: Machine, data: Observations, log_z: float | None = None) -> float:
    """The mean log-likelihood if there is `log_z`, else the pseudo-log-likelihood."""
    return data.mean_of(_scores(machine, data.spins, log_z))[0]


@torch.no_grad()
@checks.full_precision()
def _scores(machine: Machine, spins: Tensor, log_z: float | None) -> Tensor:
    if log_z is not None:
        return -machine.free_energy(spins).double().cpu() - log_z
    if not isinstance(machine, DBM) or machine.edges is not None:
        return pseudo_likelihoods(machine, spins)
    # Too many deep spins to sum for each flip: condition on their means instead.
    layers = _mean_field(machine, spins.cpu().double(), clamped=True)
    field = _matrices(machine).field(0, layers)
    return (layers[0] * field - log_2cosh(field)).sum(1)


@torch.no_grad()
def saturated_share(machine: Machine, spins: Tensor) -> float:
    """The share of hidden units that nearly all data drives to the same side."""
    with checks.full_precision():
        means = machine.hidden_field(spins.to(machine.weight)).tanh().mean(0)
    return float((means.abs() > _SATURATED).double().mean()) if len(means) else 0.0


@torch.no_grad()
def diagnose(machine: Machine, data: Observations, rate: float | None, modes: str = "") -> str:
    """The first sign that training broke the machine, with its remedy; or nothing.

    Any known problem with its `modes` comes before the low likelihood that it would explain.
    """
    rows = scored_rows(machine, data).to("cpu")
    baseline = rows.mean_of(independent_log_likelihoods(data, rows.spins))[0]
    least, worse = 1.02 * baseline - 0.1, f"it is worse than independent spins, at {baseline:.4g}"
    remedy = "Start again from a new machine, with more updates" + (
        f" and learning_rate={rate / 4:.2g}" if rate else ""
    )
    if (value := score(machine, rows)) < least:
        return f"{worse}: its pseudo-log-likelihood is {value:.4g}. {remedy}."
    if (share := saturated_share(machine, rows.spins)) > 0.5:
        return f"{share:.0%} of its hidden units are saturated, and ignore the data. {remedy}."
    if not modes and (value := _likelihood_bound(machine, rows)) < least:
        return (
            f"{worse}: its log-likelihood is at most {value:.4g}, as it has weight where no chain "
            f"went. {remedy}, or with sampler='tempering'."
        )
    return modes


@torch.no_grad()
def diagnose_terms(
    machine: Machine,
    data: Observations,
    validation: Observations | None,
    log_z: Estimate | None,
    work: float,
) -> str:
    """Whether the machine missed more than it learned, or is worse than a tree.

    The search for terms takes about `work` modelled nanoseconds.
    """
    if data.n_spins > MAX_SPINS or (machine.n_deep and machine.edges is None):
        return ""
    rows = data.thinned(int(min(4096, max(256, work / (4 * machine.weight.numel()))))).to("cpu")
    scores = _scores(machine, rows.spins, None if log_z is None else log_z.mean)
    learned = rows.mean_of(scores - independent_log_likelihoods(data, rows.spins))[0]
    # The pseudo-likelihood counts a pair twice.
    learned = max(0.0, learned if log_z else learned / 2)
    missed, lacking = (
        (Missed(), 0.0) if machine.one_hot else missed_weight(machine, rows, work / 20)
    )
    if lacking > max(learned, _NOTICEABLE):
        order = max(2, *map(len, missed))
        return (
            f"the terms that it missed are worth about {lacking:.2g} nats, and it learned "
            f"{learned:.2g} ({described(missed)}). {_BY_SEARCH.format(order)}"
        )
    if log_z is None:
        return ""
    if validation is not None:
        rows = validation.thinned(4096).to("cpu")
        scores = _scores(machine, rows.spins, log_z.mean)
    worse = below_tree(data, rows, scores, log_z.error, validation is None)
    return worse and f"{worse}. Pairs of spins matter here. {_BY_SEARCH.format(2)}"


def warn(problem: str) -> None:
    if problem:
        checks.warn(f"the fit cannot be trusted: {problem}", ConvergenceWarning)


def main_axes(spins: Tensor) -> Tensor:
    """The principal axes [n_spins, 3] of `spins`, scaled so that samples lie 1 apart."""
    centred = spins.cpu().float() - spins.cpu().float().mean(0)
    _, sizes, axes = torch.linalg.svd(centred, full_matrices=False)
    return axes[:3].T * (len(spins) / (2 * sizes[:3].square().sum()).clamp(min=1e-9)).sqrt()


def moved(axes: Tensor, earlier: Tensor, later: Tensor) -> float:
    """The chains' mean squared step along the `main_axes`: about 1 if they cross between modes."""
    return float(((later.cpu().float() - earlier.cpu().float()) @ axes).square().sum(1).mean())


def _likelihood_bound(machine: Machine, data: Observations) -> float:
    """An upper bound on the log-likelihood, from a mean-field bound on log Z."""
    if not isinstance(machine, RBM) or machine.edges is not None:
        return math.inf
    rows = data.spins.double()
    noise = machine.encoding.random(Stream(0, torch.arange(32)), machine.n_visible, rows.device)
    matrices = _matrices(machine)
    layers = _mean_field(machine, torch.cat([rows[:16], -rows[:16], noise]), clamped=False)
    entropy = machine.encoding.entropy(layers[0]) + Spins().entropy(layers[1])
    log_z = float((entropy - matrices.energy(layers)).max()) - float(machine.offset)
    return score(in_double(machine), data, log_z)


def _matrices(machine: Machine) -> Matrices:
    parts = machine.weights_and_biases()
    weights, biases = ([t.to("cpu", torch.float64) for t in part] for part in parts)
    return Matrices(weights, biases)


def _mean_field(machine: Machine, visible: Tensor, clamped: bool) -> list[Tensor]:
    matrices = _matrices(machine)
    layers = [visible, *(visible.new_zeros(len(visible), len(b)) for b in matrices.biases[1:])]
    for _ in range(_MEAN_FIELD_STEPS):
        for layer in [*range(1, len(layers)), *([] if clamped else [0])]:
            field = matrices.field(layer, layers)
            layers[layer] = field.tanh() if layer else machine.encoding.means(field)
    return layers
