"""`tb.missed_terms`: the terms that a model lacks, or has wrong, by the evidence of data."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from tqdm import tqdm

from torchbm.base import checks
from torchbm.base.arguments import Array, Data
from torchbm.base.verdict import Verdict
from torchbm.data.observations import Observations
from torchbm.data.table import observations
from torchbm.inference.partition import rough_log_partition
from torchbm.inference.pseudo_likelihood import flip_costs
from torchbm.learning.discovery.copies import copies_of_a_row, repeated_rows
from torchbm.learning.discovery.diagnostics import correlated_rows, unsearched
from torchbm.learning.discovery.objectives import Sample
from torchbm.learning.discovery.search import Search, check_search
from torchbm.learning.discovery.selection import FALSE_ALARMS
from torchbm.learning.discovery.table_objectives import sample_of
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.samplers.core.kinds import subject_of
from torchbm.samplers.core.subject import IsingModel
from torchbm.statistics.convergence import ConvergenceWarning


class Missed(dict[tuple[int, ...], float], Verdict):
    """Each set of sites with its z. Unless the search has `converged`, `problems` says why."""

    problems: Sequence[str] = ()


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
    """Find the sets of spins whose couplings in a model the data refutes.

    The search and its limits are those of `tb.discover`.

    Args:
        model: A Hamiltonian or a module.
        data: Rows, in any form that `tb.fit` takes.
        max_order: The most spins in a set.
        beta: For a Hamiltonian, by default 1.
        units: "binary" for data of 0 and 1.
        weights: Of the rows, as in `tb.fit`.
        false_alarms: The most chance of any entry, if the model is right.
        seed: Fixes the random numbers.
        progress: Whether long work shows a bar.

    Returns:
        A mapping from sorted sites to z, the strongest first: the coupling that should be added, in
        units of its error. For q-state sites, z is the root of a table's chi-squared. It is empty
        if chance explains all.

    Examples:
        >>> data = tb.dataset(tb.Hamiltonian({(0, 1): 1.0, (1, 2, 3): 1.0}), 0.5, 2000)
        >>> list(tb.missed_terms(tb.Hamiltonian({(0, 1): 0.5}, 4), data))
        [(1, 2, 3)]
    """
    beta = 1.0 if beta is None and isinstance(model, Hamiltonian) else beta
    device = checks.usable_device(subject_of(model, beta).device)
    rows = observations(data, model.encoding, units, weights).to("cpu")
    check_search(rows, max_order, false_alarms)
    search = Search(
        residual_sample(model, rows, beta), False, max_order, false_alarms, device, seed
    )
    with tqdm(unit="site", delay=2, leave=False, disable=not progress) as bar:
        search.run(bar)
    missed = Missed(sorted(search.selection.strengths().items(), key=lambda pair: -abs(pair[1])))
    missed.problems = [*unsearched(search), *correlated_rows(search)]
    if missed and search.sample.row_blocks is None:
        fit = search.selection.fit
        added = search.sample.hamiltonian(fit.sets, fit.couplings)
        copies = copies_of_a_row(rows, lambda spins: _log_probs(model, beta, added, rows, spins))
        missed.problems += repeated_rows(copies, "z is too large, and some terms may be false")
    for doubt in missed.problems:
        checks.warn(doubt, ConvergenceWarning)
    return missed


def _log_probs(
    model: IsingModel, beta: float | None, added: Hamiltonian, data: Observations, spins: Tensor
) -> Tensor:
    """Under the model with the `added` terms, of which the data are samples."""
    subject = subject_of(model, beta)
    terms = subject.hamiltonian()
    if terms is not None:
        whole = subject.beta * terms + added
        return -whole.energy(spins) - rough_log_partition(whole, 1.0).mean
    # Taking the added terms off the data's samples again gives the ratio of the two Z.
    ratio = math.log(data.n_samples) - (added.energy(data.spins) + data.counts.log()).logsumexp(0)
    log_z = rough_log_partition(model, None, data).mean + ratio
    return -subject.model(spins).cpu() - added.energy(spins) - log_z


def described(missed: Mapping[tuple[int, ...], float]) -> str:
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
    return sample_of(data, costs.numpy())


def missed_weight(model: IsingModel, data: Observations, most_sets: float) -> tuple[Missed, float]:
    """One short round of `missed_terms`, and about how many nats those terms would gain.

    It goes to the highest order, up to 4, that has at most so many sets.
    """
    order = max(p for p in range(1, 5) if p <= 2 or math.comb(data.n_spins, p) <= most_sets)
    sample = residual_sample(model, data)
    search = Search(sample, False, order, FALSE_ALARMS, torch.device("cpu"))
    tests = search.selection.tests(search.candidates(order, False, min(1500, 4 * data.n_spins)))
    gains = search.selection.gains(tests)
    # The pseudo-likelihood counts a term once for each of its spins.
    nats = sum(z**2 * inflation / len(sites) for sites, (z, inflation) in gains.items())
    return Missed({sites: z for sites, (z, _) in gains.items()}), nats / (2 * data.n_samples)
