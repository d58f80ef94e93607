"""`tb.discover`: the terms of a Hamiltonian, from its samples alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import torch
from tqdm import tqdm

from torchbm.base import checks
from torchbm.base.arguments import Array, Data, Device
from torchbm.base.catalogue import AIMS
from torchbm.data.advice import one_hot_advice
from torchbm.data.observations import Observations
from torchbm.data.table import held_out_rows, observations
from torchbm.inference.partition import rough_log_partition
from torchbm.learning.couplings import too_few, undetermined
from torchbm.learning.discovery import diagnostics
from torchbm.learning.discovery.all_pairs import best_pairs
from torchbm.learning.discovery.collinearity import linear_rules
from torchbm.learning.discovery.copies import copies_of_a_row, repeated_rows
from torchbm.learning.discovery.newton import Fit, newton
from torchbm.learning.discovery.objectives import Sample
from torchbm.learning.discovery.prediction import best_predictor
from torchbm.learning.discovery.refinement import Refinement
from torchbm.learning.discovery.search import Search, check_search
from torchbm.learning.discovery.selection import FALSE_ALARMS, POOL
from torchbm.learning.discovery.table_objectives import sample_of
from torchbm.learning.tree import MAX_TREE_SPINS, Tree, below_tree, fits_a_tree, tree_optimism
from torchbm.results.discovery import Discovery
from torchbm.sites.one_hot import States
from torchbm.statistics.convergence import ConvergenceWarning
from torchbm.statistics.estimates import Estimate

_HELD_OUT = 5  # one row in this many
_BLIND = 0.5  # a search that cannot see a coupling this large has too few samples
_MOST_CHECKED = 200_000  # terms; annealing more would take longer than finding them


@torch.no_grad()
@checks.full_precision()
@checks.host_tensors
def discover(
    data: Data,
    max_order: int = 3,
    *,
    states: States | str | None = None,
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

    Whatever puts the result in doubt gives one `ConvergenceWarning`.

    Args:
        data: Samples [samples, sites], in any form that `tb.fit` takes.
        max_order: The most sites in a term.
        states: For q-state sites: one number of states, each site's number or names, or "auto".
            Categories and sequences need none. The terms are then tables in the zero-sum gauge.
        units: "spin" for +1 and -1, or "binary" for 0 and 1.
        weights: One for each row, the name of their column, or "similarity"; see `tb.fit`.
        aim: "terms" keeps those that stand out from chance. "prediction" keeps weak ones too, as
            far as they help on held-out rows; on q-state sites it fits all pairs, with no errors.
            "tree" gives the most likely tree of pairs (Chow and Liu, 1968), with no errors and
            whatever the `max_order`. It needs no sampling, so it suits data whose chains get stuck.
        false_alarms: With the aim "terms", the chance that any term is false is at most this.
        validation: The held-out rows for "prediction". By default they are a fifth of `data`.
        seed: Of the screens and of the model's samples.
        device: Where the sets are scored.
        progress: Whether to show a bar.

    Returns:
        An `IsingModule` that prints its terms, and has `converged` and `problems`.

    Examples:
        >>> data = tb.dataset(tb.Hamiltonian({(0, 1, 2): 1.0}, 4), 0.5, 2000)
        >>> [sites for sites, coupling, error in tb.discover(data).terms()]
        [(0, 1, 2)]
    """
    checks.random_seed(seed)
    if checks.one_of(aim, "aim", AIMS) != "prediction" and validation is not None:
        raise ValueError("validation rows choose among models only with aim='prediction'")
    rows = observations(data, None, units, weights, states=states).to("cpu")
    check_search(rows, max_order, false_alarms)
    device = checks.usable_device(device)
    if aim == "tree":
        return _best_tree(rows).to(device)
    used, held_out = rows, None
    if validation is not None:
        held_out = held_out_rows(validation, rows.encoding, units, weights).to("cpu")
    elif aim == "prediction":
        checks.whole_number(round(rows.n_samples), "with aim='prediction', the number of rows", 20)
        used, held_out = rows.split(_HELD_OUT)
    with tqdm(unit="site", delay=2, leave=False, disable=not progress) as bar:

        def searched(data: Observations) -> Discovery:
            sample = sample_of(data)
            search = Search(
                sample, sample.can_enumerate(2 * POOL), max_order, false_alarms, device, seed
            )
            return _terms(search, data if held_out is None else rows, held_out, seed, bar)

        if rows.one_hot and held_out is not None:
            found = best_pairs(rows.one_hot, used, held_out, rows, bar.update)
            found.detectable = dict.fromkeys((1, 2), 0.0)
            found.notes = ["every pair has a table, and no larger set has"]
        else:
            found = searched(used)
        log_z = _lazy_log_z(found)
        # Blocks of correlated rows allow for copies already.
        if held_out is None and not found.notes:
            copies = copies_of_a_row(rows, lambda spins: -found(spins) - log_z().mean)
            if copies > 1:
                found = searched(replace(rows, weights=rows.counts / copies))
                found.problems += repeated_rows(copies, "the tests and errors allow for that")
                log_z = _lazy_log_z(found)
    if len(found.couplings) <= _MOST_CHECKED:
        found.problems += _worse_than_tree(found, log_z(), rows, aim)
    else:
        found.notes.append("its likelihood was not checked; tb.log_likelihood gives it")
    if held_out is not None:
        found.notes.append("the terms were chosen to predict, so many may be false")
    if found.problems:
        checks.warn(" Also, ".join(found.problems), ConvergenceWarning)
    return found.to(device)


def _best_tree(rows: Observations) -> Discovery:
    if not fits_a_tree(rows):
        raise ValueError(
            f"a tree is limited to {2 * MAX_TREE_SPINS:,} for the number of sites times the most "
            f"states of any, and these are {rows.encoding}; use fewer sites, or merge rare states"
        )
    found = Discovery(Tree(rows, work=None).hamiltonian())
    found.detectable = dict.fromkeys((1, 2), 0.0)
    found.notes = ["the pairs were chosen to form a tree, so many may be false"]
    return found


def _terms(
    search: Search, rows: Observations, held_out: Observations | None, seed: int, bar: tqdm
) -> Discovery:
    """Run the search, and fit what it finds to all `rows`."""
    problems = [*linear_rules(rows), one_hot_advice(rows)]
    search.run(bar)
    bar.set_description("checking", refresh=False)
    detectable, dispersed = diagnostics.probe(search)
    fit, sample, doubtful = search.selection.fit, search.sample, list[tuple[int, ...]]()
    if held_out is None:
        doubtful = [*diagnostics.doubtful_terms(search)]
        problems += [*diagnostics.correlated_rows(search), *dispersed, *_blind(detectable)]
        problems += [too_few(doubtful, rows.labels)] if doubtful else []
    else:
        fit = best_predictor(search, sample_of(held_out), bar.update)
        whole = len(sample.data) == len(rows) and sample.data.n_samples == rows.n_samples
        sample = sample if whole else sample_of(rows)
    bar.set_description("refitting", refresh=False)
    fit, unrefined = _refined(fit, sample, seed)
    found = Discovery(sample.candidates(fit.sets))
    sample.assign_fit(found, fit, {})
    found.detectable, found.doubtful = detectable, doubtful
    problems += [undetermined(fit), unrefined, *diagnostics.unsearched(search)]
    found.problems, found.notes = [*filter(None, problems)], diagnostics.row_notes(search)
    return found


def _refined(fit: Fit, sample: Sample, seed: int) -> tuple[Fit, str]:
    """The fit by the likelihood on all of `sample`, and any reason why that failed."""
    exact = sample.can_enumerate(len(fit.sets), patient=True)
    if exact or sample is not fit.objective.sample:
        objective = sample.objective_type(exact)(fit.sets, sample)
        fit = newton(objective, fit.couplings, widths=fit.widths)
    if exact:
        return fit, ""
    refinement = Refinement(fit, seed=seed)
    problem = refinement.run()
    return refinement.fit, problem


def _lazy_log_z(found: Discovery) -> Callable[[], Estimate]:
    return cache(partial(rough_log_partition, found, 1.0))


def _blind(detectable: dict[int, float]) -> list[str]:
    if (largest := detectable[max(detectable)]) < _BLIND:
        return []
    return [
        f"the samples are too few, or too alike, to show couplings below {largest:.2g}. Use more "
        "samples; or if you simulate them, a higher temperature."
    ]


def _worse_than_tree(found: Discovery, log_z: Estimate, data: Observations, aim: str) -> list[str]:
    scored = data.thinned(4096)
    worse = below_tree(
        data, scored, -found(scored.spins) - log_z.mean, log_z.error, -tree_optimism(data)
    )
    advice = (
        "Use aim='prediction', which keeps weak terms too"
        if aim == "terms"
        else "Use aim='tree', which gives that model, or train an RBM"
    )
    return [f"{worse}. {advice}."] if worse else []
