"""What a finished search could have seen, and the reasons to doubt what it found."""

from __future__ import annotations

import torch

from torchbm.learning.discovery.objectives import Sets
from torchbm.learning.discovery.screening import POWER
from torchbm.learning.discovery.search import Search
from torchbm.learning.discovery.selection import POOL
from torchbm.learning.discovery.table_search import TableSearch

AnySearch = Search | TableSearch
_ALIKE = 0.3  # a correlation between two spins


def probe(search: Search) -> tuple[dict[int, float], list[str]]:
    """Each order's smallest detectable coupling, and any warning, from sets drawn at random.

    Absent sets should score as chance has it. They score higher if the rows are correlated in
    a way that their order does not show.
    """
    fit, needed = search.selection.fit, search.selection.needed
    count = 2 * POOL // len(search.orders)
    tests = search.selection.tests([s for p in search.orders for s in search.random_sets(p, count)])
    orders = torch.from_numpy(tests.objective.terms.orders)
    errors, detectable = torch.cat([fit.errors, tests.errors]), {}
    for order in search.orders:
        typical = float(errors[orders == order].median())
        detectable[order] = max((needed[order] + POWER) * typical, search.limits[order])
    squares = tests.exact_z(list(range(len(tests.sets)))).square().clamp_(max=9)
    scales, excess = tests.hessian.diagonal().rsqrt(), []
    for order in search.orders:
        own = orders[len(fit.sets) :] == order
        # The scores are correlated with each other, which widens the sum of their squares.
        spread = (tests.hessian[own][:, own] * scales[own] * scales[own, None]).norm() * 2**0.5
        if squares[own].sum() > 1.05 * own.sum() + 4 * spread:
            excess.append(float(squares[own].mean()))
    if not excess:
        return detectable, []
    return detectable, [
        f"the sets that were left out score {max(excess):.2g} times the variance of chance. "
        "Either many terms are too weak to find, which aim='prediction' would keep; or the "
        "rows are correlated, and some terms may be false. Then keep the rows in the order "
        "in which they were drawn, or thin them."
    ]


def doubtful_terms(search: Search) -> Sets:
    """The terms that the last candidates, or sets much like the terms, could stand in for."""
    fit = search.selection.fit
    spins = search.sample.data.spins[search.sample.data.resampled(4096)].float()
    spins = torch.cat([spins, torch.ones(len(spins), 1)], dim=1)
    # A term changes little if one of its spins is swapped for a similar one, or is frozen.
    likeness = (spins.T @ spins / len(spins)).abs_().fill_diagonal_(0)
    values, partners = likeness.topk(min(4, search.n_spins), dim=1)
    strengths, rivals = (fit.couplings / fit.errors).abs().tolist(), {}
    for sites, z in zip(fit.sets, strengths, strict=True):
        for site in (*sites, search.n_spins):
            for value, other in zip(values[site].tolist(), partners[site].tolist(), strict=True):
                rival = tuple(sorted((set(sites) ^ {site, other}) - {search.n_spins}))
                if len(rival) in search.orders and value > _ALIKE:
                    rivals[rival] = z * (1 - value**2) ** 0.5
    closest = sorted(rivals, key=rivals.__getitem__)[:POOL]
    return search.selection.doubtful(search.selection.tests([*closest, *search.pool]))


def correlated_rows(search: AnySearch) -> list[str]:
    if search.sample.blocks is None or search.sample.blocks.independent:
        return []
    return [
        "the rows stay correlated over much of the data, so the errors are too small and "
        "some terms may be false. Run a longer chain; or if the rows were sorted, shuffle them."
    ]


def unsearched(search: AnySearch) -> list[str]:
    """A message on the sets of spins that the search left out, or nothing."""
    messages = []
    if search.grown:
        messages.append(
            f"the sets of {search.grown[0]} or more spins are too many to score, so only those "
            "were searched that add one spin to a part of a term already found. Others may "
            "be missing, and false terms may stand in for them."
        )
    if not search.finished:
        messages.append(
            f"the search stopped at {len(search.selection.sets):,} terms while it was still "
            "finding more. Use fewer spins, or a lower max_order."
        )
    return messages


def row_notes(search: AnySearch) -> list[str]:
    if (blocks := search.sample.blocks) is None:
        return []
    source = "one chain" if blocks.chains == 1 else f"{blocks.chains:,} chains in turn"
    return [
        f"the rows are correlated, as if from {source}, so the errors and tests rest on "
        f"{blocks.n_blocks} blocks of them"
    ]
