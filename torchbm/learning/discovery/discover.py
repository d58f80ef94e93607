"""`tb.discover`: the terms of a Hamiltonian, from its samples alone."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from tqdm import tqdm

from torchbm.base import checks
from torchbm.base.arguments import Array, Data, Device
from torchbm.base.catalogue import AIMS
from torchbm.data.categories import one_hot_advice
from torchbm.data.columns import Names
from torchbm.data.observations import Observations
from torchbm.data.samples import held_out_rows, observations
from torchbm.inference.ais import AnnealedSampling
from torchbm.inference.partition import annealed_log_partition, log_partition
from torchbm.learning.couplings import EXACT_BY_DEFAULT, can_enumerate, too_few, undetermined
from torchbm.learning.discovery import diagnostics
from torchbm.learning.discovery.all_pairs import best_pairs
from torchbm.learning.discovery.collinearity import linear_rules
from torchbm.learning.discovery.newton import Fit, newton
from torchbm.learning.discovery.objectives import ExactLikelihood, PseudoLikelihood, Sample, Sets
from torchbm.learning.discovery.prediction import best_predictor
from torchbm.learning.discovery.refinement import Refinement
from torchbm.learning.discovery.result import Discovery
from torchbm.learning.discovery.search import Search, check_search
from torchbm.learning.discovery.selection import FALSE_ALARMS
from torchbm.learning.discovery.table_objectives import BySites, TableLikelihood, TableSample
from torchbm.learning.discovery.table_search import TableSearch
from torchbm.learning.gradient import MAX_EXACT_SPINS
from torchbm.learning.tree import below_tree
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.tables import whole_terms
from torchbm.statistics.convergence import ConvergenceWarning

_HELD_OUT = 5  # one row in this many
_BLIND = 0.5  # a search that cannot see a coupling this large has too few samples


@torch.no_grad()
@checks.full_precision()
@checks.host_tensors
def discover(
    data: Data,
    max_order: int = 3,
    *,
    states: int | Sequence[int] | str | None = None,
    units: str = "spin",
    weights: Array | str | None = None,
    aim: str = "terms",
    false_alarms: float = FALSE_ALARMS,
    validation: Data | None = None,
    seed: int = 0,
    device: Device = None,
    progress: bool = True,
) -> Discovery:
    """Find the terms of up to `max_order` spins behind `data`, and fit them at beta = 1.

    `data` [samples, n_spins], `units` and `weights` are as in `tb.fit`. With the `aim` "terms",
    the chance that any term is false is at most `false_alarms`. With "prediction", weak terms are
    kept too, as far as they help on `validation`, or else on a fifth of the rows. The sets are
    scored on `device`. Whatever puts the result in doubt gives one `ConvergenceWarning`.

    With `states` (a number, one for each site, or "auto"), or on categories or sequences, the
    terms are whole tables in the zero-sum gauge. "prediction" then fits all pairs, with no errors.
    """
    checks.random_seed(seed)
    if checks.one_of(aim, "aim", AIMS) == "terms" and validation is not None:
        raise ValueError("validation rows choose among models only with aim='prediction'")
    rows = observations(data, None, units, weights, states).to("cpu")
    labels = rows.names or range(rows.n_sites)
    check_search(rows, max_order, false_alarms)
    used, held_out = rows, None
    if validation is not None:
        held_out = held_out_rows(validation, labels, units, weights, rows.one_hot)
    elif aim == "prediction":
        checks.whole_number(round(rows.n_samples), "with aim='prediction', the number of rows", 20)
        used, held_out = rows.split(_HELD_OUT)
    device = checks.usable_device(device)
    with tqdm(unit="site", delay=2, leave=False, disable=not progress) as bar:
        if rows.one_hot and held_out is not None:
            pairs = best_pairs(used, held_out, rows, bar.update)
            found = _of_tables(pairs, {}, rows)
            found.detectable = dict.fromkeys((1, 2), 0.0)
            found.notes = ["every pair has a table, and no larger set has"]
        elif rows.one_hot:
            found = _tables(
                TableSearch(TableSample(rows), max_order, false_alarms, device), seed, bar
            )
        else:
            kind = ExactLikelihood if rows.n_spins <= EXACT_BY_DEFAULT else PseudoLikelihood
            search = Search(Sample(used), kind, max_order, false_alarms, device, seed)
            found = _terms(search, rows, held_out, labels, seed, bar)
    found.to(device).labels = labels
    problems = [*found.problems, _worse_than_tree(found.hamiltonian(), rows, aim)]
    found.problems = [problem for problem in problems if problem]
    if held_out is not None:
        found.notes.append("the terms were chosen to predict, so many may be false")
    if found.problems:
        checks.warn(" Also, ".join(found.problems), ConvergenceWarning)
    return found


def _terms(
    search: Search,
    rows: Observations,
    held_out: Observations | None,
    labels: Names,
    seed: int,
    bar: tqdm,
) -> Discovery:
    """Run the search on plain spins, and fit what it finds to all `rows`."""
    problems = [*linear_rules(rows, labels), one_hot_advice(rows.spins, bool(rows.names))]
    doubtful: Sets = []
    search.run(bar)
    bar.set_description("checking", refresh=False)
    detectable, dispersed = diagnostics.probe(search)
    fit = search.selection.fit
    if held_out is None:
        doubtful = diagnostics.doubtful_terms(search)
        problems += [*diagnostics.correlated_rows(search), *dispersed, *_blind(detectable)]
        problems += [too_few(doubtful, labels)] if doubtful else []
    else:
        fit = best_predictor(search, Sample(held_out), bar.update)
    bar.set_description("polishing", refresh=False)
    whole = len(search.sample.data) == len(rows) and search.sample.data.n_samples == rows.n_samples
    fit, unpolished = _refined(fit, search.sample if whole else Sample(rows), seed)
    found = _module(fit, labels)
    found.detectable, found.doubtful = detectable, doubtful
    found.problems = [*problems, undetermined(fit), unpolished, *diagnostics.unsearched(search)]
    found.notes = diagnostics.row_notes(search)
    return found


def _tables(search: TableSearch, seed: int, bar: tqdm) -> Discovery:
    """The same on q-state sites."""
    search.run(bar)
    bar.set_description("polishing", refresh=False)
    sample, fit, unpolished = search.sample, search.selection.fit, ""
    if can_enumerate(sample, fit.sets):
        fit = newton(TableLikelihood(fit.sets, sample), fit.couplings)
    else:
        fit, unpolished = _refined(fit, sample, seed)
    found = _of_tables(
        sample.tables(fit.sets, fit.couplings), sample.error_tables(fit), sample.data
    )
    found.detectable, found.notes = search.detectable(), diagnostics.row_notes(search)
    doubts = [*diagnostics.correlated_rows(search), *_blind(found.detectable), undetermined(fit)]
    found.problems = [*doubts, unpolished, *diagnostics.unsearched(search)]
    return found


def _of_tables(tables: BySites, errors: BySites, data: Observations) -> Discovery:
    assert data.one_hot
    ones = [(spins, 1.0) for spins, _ in whole_terms(tables, data.one_hot)]
    found = Discovery(Hamiltonian.from_arrays(ones, labels=data.names, one_hot=data.one_hot))
    found.set_tables(tables, errors)
    found.doubtful, found.problems = [], []
    return found


def _refined(fit: Fit, sample: Sample, seed: int) -> tuple[Fit, str]:
    """The fit by the likelihood on all of `sample`, and any reason why that failed."""
    if sample.data.n_spins <= MAX_EXACT_SPINS and not sample.data.one_hot:
        return newton(ExactLikelihood(fit.sets, sample), fit.couplings, widths=fit.widths), ""
    if sample is not fit.objective.sample:
        fit = newton(PseudoLikelihood(fit.sets, sample), fit.couplings, widths=fit.widths)
    polish = Refinement(fit, seed=seed)
    problem = polish.run()
    return polish.fit, problem


def _module(fit: Fit, labels: Names) -> Discovery:
    terms = dict(zip(fit.sets, fit.couplings.tolist(), strict=True))
    found = Discovery(Hamiltonian(terms, len(labels), labels=labels))
    errors = dict(zip(fit.sets, fit.errors.tolist(), strict=True))
    found.errors.copy_(found.errors.new_tensor([errors[t] for t in found.candidates.terms()]))
    return found


def _blind(detectable: dict[int, float]) -> list[str]:
    if (largest := detectable[max(detectable)]) < _BLIND:
        return []
    return [
        f"the samples are too few, or too alike, to show couplings below {largest:.2g}. Use more "
        "samples, or samples at a higher temperature."
    ]


def _worse_than_tree(model: Hamiltonian, data: Observations, aim: str) -> str:
    if model.log_states <= MAX_EXACT_SPINS * math.log(2):
        log_z = log_partition(model, 1.0, "exact")
    else:
        with checks.caught(ConvergenceWarning):  # the error then covers the doubt
            log_z = annealed_log_partition(model, 1.0, None, AnnealedSampling(64, work=2e9))
    scored = data.thinned(4096)
    worse = below_tree(data, scored, -model.energy(scored.spins) - log_z.mean, log_z.error, True)
    advice = (
        "Use aim='prediction', which keeps weak terms too" if aim == "terms" else "Train an RBM"
    )
    return worse and f"{worse}. {advice}."
