"""Scores of a machine in training, and the signs that training went wrong."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchbm import checks
from torchbm.exact.effective import in_double
from torchbm.exact.likelihood import pseudo_likelihoods
from torchbm.exact.partition import exact_log_partition
from torchbm.kernels.dense import Matrices
from torchbm.mapping.identities import log_2cosh
from torchbm.nn import DBM, RBM, Machine
from torchbm.nn.data import independent_fields
from torchbm.results.history import History
from torchbm.statistics.convergence import ConvergenceWarning

_SCORED_WORK = 2**24  # numbers, for the pseudo-likelihood of the rows that a check looks at
_SATURATED = 0.99
_LEAST_MOVED = 0.15  # of the squared distance between two independent samples
_MEAN_FIELD_STEPS = 30


def scored_rows(machine: Machine, spins: Tensor) -> Tensor:
    """As many rows, from all over the data, as a check can afford."""
    count = min(len(spins), 2048, max(32, _SCORED_WORK // machine.weight.numel()))
    return spins[torch.linspace(0, len(spins) - 1, count, device="cpu").long()]


@torch.no_grad()
@checks.full_precision()
def score(machine: Machine, spins: Tensor, exact: bool) -> float:
    """The mean log-likelihood if `exact`, else the pseudo-log-likelihood, or a stand-in for it."""
    if exact:
        log_z = exact_log_partition(machine, None, patient=True)
        assert log_z is not None
        return float(-machine.free_energy(spins).double().mean()) - log_z
    if not isinstance(machine, DBM) or machine.edges is not None:
        return float(pseudo_likelihoods(machine, spins).mean())
    # Too many deep spins to sum for each flip: condition on their means instead.
    layers = _mean_field(_matrices(machine), spins.cpu().double(), clamped=True)
    field = _matrices(machine).field(0, layers)
    return float((layers[0] * field - log_2cosh(field)).sum(1).mean())


@torch.no_grad()
def saturated_share(machine: Machine, spins: Tensor) -> float:
    """Of the hidden units, those that nearly all data drives to the same side."""
    with checks.full_precision():
        means = machine.hidden_field(spins.to(machine.weight)).tanh().mean(0)
    return float((means.abs() > _SATURATED).double().mean()) if len(means) else 0.0


@torch.no_grad()
def diagnose(machine: Machine, spins: Tensor, history: History, rate: float | None) -> str:
    """The first reason to distrust a trained machine, with its remedy; or nothing."""
    rows = scored_rows(machine, spins).cpu().double()
    fields = independent_fields(spins).cpu()
    baseline = float((rows * fields - log_2cosh(fields)).sum(1).mean())
    remedy = "Start again from a new machine, with more updates" + (
        f" and learning_rate={rate / 4:.2g}." if rate else "."
    )
    for what, value in (
        ("pseudo-log-likelihood is", score(machine, rows, exact=False)),
        ("log-likelihood is at most", _likelihood_bound(machine, rows)),
    ):
        if value < 1.02 * baseline - 0.1:
            return (
                f"it is worse than independent spins: its {what} {value:.4g}, and theirs "
                f"{baseline:.4g}. {remedy}"
            )
    if (share := saturated_share(machine, rows)) > 0.5:
        return f"{share:.0%} of its hidden units are saturated, and ignore the data. {remedy}"
    held_out = [value for value in history.get("validation", []) if not math.isnan(value)]
    if held_out and held_out[-1] < 1.05 * (best := max(held_out)) - 0.1:
        update = history["update"][history["validation"].index(best)]
        return (
            f"it overfits: the validation score fell from {best:.4g} at update {update:.0f} to "
            f"{held_out[-1]:.4g}. Use fewer updates or hidden units, or more data."
        )
    return ""


def warn(problem: str) -> None:
    if problem:
        checks.warn(f"the fit cannot be trusted: {problem}", ConvergenceWarning)


def diagnose_mixing(rows: Tensor, earlier: Tensor, later: Tensor, sampler: Any) -> str:
    """Whether the chains kept their places along the data's main axes for half the training."""
    rows = rows.cpu().float()
    axes = torch.linalg.svd(rows - rows.mean(0), full_matrices=False).Vh[:3].T
    first, second = (spins.cpu().float() @ axes for spins in (earlier, later))
    moved = float((second - first).square().mean(0).sum() / (2 * (rows @ axes).var(0).sum()))
    if not moved < _LEAST_MOVED:
        return ""
    tempered = str(getattr(sampler, "name", sampler)).startswith("tempering")
    return "the chains stayed in their modes, so the machine may weigh the modes wrongly. Use " + (
        "more sweeps." if tempered else "sampler='tempering'."
    )


def _likelihood_bound(machine: Machine, rows: Tensor) -> float:
    """From above, by a mean-field bound on log Z. It finds heavy states far from the data."""
    if not isinstance(machine, RBM) or machine.edges is not None:
        return math.inf
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(32, machine.n_visible, generator=generator, device="cpu").sign().double()
    matrices = _matrices(machine)
    layers = _mean_field(matrices, torch.cat([rows[:16], -rows[:16], noise]), clamped=False)
    up = (torch.cat(layers, dim=1) + 1) / 2
    entropy = (torch.special.entr(up) + torch.special.entr(1 - up)).sum(1)
    log_z = float((entropy - matrices.energy(layers)).max()) - float(machine.offset)
    return float(-in_double(machine).free_energy(rows).mean()) - log_z


def _matrices(machine: Machine) -> Matrices:
    parts = machine.weights_and_biases()
    weights, biases = ([t.to("cpu", torch.float64) for t in part] for part in parts)
    return Matrices(weights, biases)


def _mean_field(matrices: Matrices, visible: Tensor, clamped: bool) -> list[Tensor]:
    layers = [visible, *(visible.new_zeros(len(visible), len(b)) for b in matrices.biases[1:])]
    for _ in range(_MEAN_FIELD_STEPS):
        for layer in [*range(1, len(layers)), *([] if clamped else [0])]:
            layers[layer] = matrices.field(layer, layers).tanh()
    return layers
