"""`tb.log_likelihood`: how probable a model finds data."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Array, Data
from torchbm.base.progress import showing
from torchbm.data.observations import Observations
from torchbm.data.table import observations
from torchbm.inference.ais import AnnealedSampling
from torchbm.inference.boltzmann import Boltzmann
from torchbm.inference.effective import in_double
from torchbm.inference.partition import found_log_partition
from torchbm.inference.posterior import is_too_deep, summed_log_weights
from torchbm.inference.pseudo_likelihood import pseudo_likelihoods
from torchbm.nn import Machine
from torchbm.samplers.core.kinds import subject_of
from torchbm.samplers.core.subject import IsingModel
from torchbm.statistics.estimates import Estimate


@torch.no_grad()
@checks.full_precision()
@checks.host_tensors
def log_likelihood(
    model: IsingModel,
    data: Data,
    method: str = "auto",
    *,
    beta: float | None = None,
    units: str = "spin",
    weights: Array | str | None = None,
    progress: bool = True,
    **annealing: Any,
) -> Estimate:
    """The mean log probability of the samples in `data`, in nats.

    Missing entries are summed over. `tb.Boltzmann.log_prob` has each row's value, with gradients.

    Args:
        model: A Hamiltonian or a module.
        data: Rows, in any form that `tb.fit` takes.
        method: "exact" and "ais" differ in log Z, as in `tb.log_partition`, and "auto" is exact
            where it can be. "pseudo" needs no log Z: it adds up the log probability of each site
            given all others (Besag, 1975).
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        units: "binary" for data of 0 and 1.
        weights: Of the rows, as in `tb.fit`.
        progress: Whether long work shows a bar.
        **annealing: Options of `tb.log_partition`, such as `seconds`, `steps` or `seed`.

    Returns:
        An `Estimate`. Its error joins that of log Z with the standard error over the samples.

    Examples:
        >>> round(tb.log_likelihood(tb.models.square(3), torch.ones(5, 9), beta=0.0).mean, 3)
        -6.238
    """
    checks.one_of(method, "method", ("auto", "exact", "ais", "pseudo"))
    subject_of(model, beta)
    settings = AnnealedSampling(**annealing)
    missing = method != "pseudo" or isinstance(model, Machine)
    rows = observations(data, model.encoding, units, weights, missing=missing).to("cpu")
    if method == "pseudo":
        return Estimate(*rows.mean_of(pseudo_likelihoods(model, rows, beta)))
    whole = rows.spins.all(1)
    logs, parts = torch.zeros(len(rows), dtype=torch.float64), []
    with showing(progress):
        if whole.any():
            logs[whole], bias = _log_weights(model, beta, method, rows.spins[whole], settings)
            parts.append(Estimate(0.0, bias))
        if not whole.all():
            logs[~whole], doubt = _summed_over_missing(model, beta, method, rows[~whole], settings)
            parts.append(doubt)
        log_z = found_log_partition(
            model,
            beta,
            method,
            rows[whole] if whole.sum() > 1 or rows.is_complete else None,
            settings,
        )
    if logs.isinf().any():
        raise ValueError(f"row {int(logs.argmin())} has a forbidden entry, so its probability is 0")
    mean, error = rows.mean_of(logs)
    found = Estimate(mean - log_z.mean, math.hypot(error, *(own.error for own in (log_z, *parts))))
    return found.with_problems([problem for own in (log_z, *parts) for problem in own.problems])


def _log_weights(
    model: IsingModel, beta: float | None, method: str, spins: Tensor, settings: AnnealedSampling
) -> tuple[Tensor, float]:
    """Of each row, and how much too low they are likely to be on average."""
    subject = subject_of(model, beta)
    if (terms := subject.hamiltonian()) is not None:
        return -(subject.beta * terms.energy(spins)).nan_to_num(math.inf, math.inf), 0.0
    if method != "exact" and is_too_deep(model, len(spins)):
        return summed_log_weights(subject.model, Observations(spins, model.encoding), settings.seed)
    return -in_double(subject.model).free_energy(spins), 0.0


def _summed_over_missing(
    model: IsingModel,
    beta: float | None,
    method: str,
    rows: Observations,
    settings: AnnealedSampling,
) -> tuple[Tensor, Estimate]:
    """Each row's log weight, and the error and problems of their mean."""
    model = in_double(model) if isinstance(model, torch.nn.Module) else model  # type: ignore[type-var]
    options: Any = {"seconds": settings.seconds, "seed": settings.seed}
    whole = Boltzmann(model, beta, method="exact" if method == "exact" else "auto", **options)
    given = whole.condition(rows)
    logs, errors = given.log_partition, given.errors["log_partition"]
    # The log of a mean falls short by half its relative variance, in every row alike.
    shares = rows.counts / rows.n_samples
    error = math.hypot((shares * errors).norm(), shares @ errors**2 / 2)
    return logs, Estimate(0.0, error).with_problems(given.problems)
