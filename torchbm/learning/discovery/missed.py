"""`tb.missed_terms`: the terms that a model lacks, or has wrong, by the evidence of data."""

from __future__ import annotations

import math
from collections import Counter

import torch
from tqdm import tqdm

from torchbm.base import checks
from torchbm.base.arguments import Array, Data
from torchbm.data.observations import Observations
from torchbm.data.samples import observations
from torchbm.inference.likelihood import flip_costs
from torchbm.learning.discovery.diagnostics import correlated_rows, unsearched
from torchbm.learning.discovery.objectives import PseudoLikelihood, Sample
from torchbm.learning.discovery.search import Search, check_search
from torchbm.learning.discovery.selection import FALSE_ALARMS
from torchbm.learning.discovery.table_objectives import TableSample
from torchbm.learning.discovery.table_search import TableSearch
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.samplers.core.kinds import subject_of
from torchbm.samplers.core.subject import IsingModel
from torchbm.statistics.convergence import ConvergenceWarning

Missed = dict[tuple[int, ...], float]


@torch.no_grad()
@checks.full_precision()
@checks.host_tensors
def missed_terms(
    model: IsingModel,
    data: Data,
    max_order: int = 3,
    *,
    beta: float | None = None,
    units: str = "spin",
    weights: Array | str | None = None,
    false_alarms: float = FALSE_ALARMS,
    seed: int = 0,
    progress: bool = True,
) -> Missed:
    """The sets of up to `max_order` spins whose couplings in `model` the data refutes.

    The result maps sorted sites to z, the strongest first: the coupling that should be added, in
    units of its error. It is empty if chance explains all. If the model is right, the chance of
    any entry is at most `false_alarms`. A Hamiltonian is at `beta`, by default 1. The search, its
    limits and `data` are those of `tb.discover`. For q-state sites, z is the root of a table's
    chi-squared.
    """
    beta = 1.0 if beta is None and isinstance(model, Hamiltonian) else beta
    device = checks.usable_device(subject_of(model, beta).device)
    rows = observations(data, model.labels, units, weights, model.one_hot)
    check_search(rows, max_order, false_alarms)
    sample = residual_sample(model, rows, beta)
    search: Search | TableSearch
    if isinstance(sample, TableSample):
        search = TableSearch(sample, max_order, false_alarms, device)
    else:
        search = Search(sample, PseudoLikelihood, max_order, false_alarms, device, seed)
    with tqdm(unit="site", delay=2, leave=False, disable=not progress) as bar:
        search.run(bar)
    for doubt in [*unsearched(search), *correlated_rows(search)]:
        checks.warn(doubt, ConvergenceWarning)
    return dict(sorted(search.selection.strengths().items(), key=lambda pair: -abs(pair[1])))


def described(missed: Missed) -> str:
    """One line, with the strongest terms."""
    if not missed:
        return "missed terms: none that the data shows"
    orders = sorted(Counter(map(len, missed)).items())
    counts = ", ".join(f"{count:,} of order {order}" for order, count in orders)
    strongest = ", ".join(f"{sites} at z = {z:.1f}" for sites, z in list(missed.items())[:3])
    return f"missed terms: {counts}; the strongest are {strongest}"


def residual_sample(model: IsingModel, data: Observations, beta: float | None = None) -> Sample:
    """The data, for fitting corrections to `model`."""
    costs = torch.cat([part.float().T for part in flip_costs(model, data.spins, beta)], dim=1)
    return (TableSample if data.one_hot else Sample)(data, costs.numpy())


def missed_weight(model: IsingModel, data: Observations, most_sets: float) -> tuple[Missed, float]:
    """One short round of `missed_terms`, and about how many nats those terms would gain.

    It goes to the highest order, up to 4, that has at most so many sets.
    """
    order = max(p for p in range(1, 5) if p <= 2 or math.comb(data.n_spins, p) <= most_sets)
    sample = residual_sample(model, data)
    search = Search(sample, PseudoLikelihood, order, FALSE_ALARMS, torch.device("cpu"))
    tests = search.selection.tests(search.candidates(order, False, min(1500, 4 * data.n_spins)))
    gains = search.selection.gains(tests)
    # The pseudo-likelihood counts a term once for each of its spins.
    nats = sum(z**2 * inflation / len(sites) for sites, (z, inflation) in gains.items())
    return {sites: z for sites, (z, _) in gains.items()}, nats / (2 * data.n_samples)
