"""What a finished search could have seen, and the reasons to doubt what it found."""

from __future__ import annotations

import numpy as np
import torch

from torchbm.learning.discovery.objectives import Sets
from torchbm.learning.discovery.search import Search
from torchbm.learning.discovery.selection import POOL

_ALIKE = 0.3  # a correlation between two sites


def probe(search: Search) -> tuple[dict[int, float], list[str]]:
    """Each order's smallest detectable coupling, and any warning, from sets drawn at random.

    Absent sets should score as chance has it. They score higher if the rows are correlated in
    a way that their order does not show.
    """
    from scipy.special import chndtrinc

    selection, count = search.selection, 2 * POOL // len(search.orders)
    drawn = [s for p in search.orders for s in search.random_sets(p, search.sets_for(p, count))]
    fit, tests = selection.fit, selection.tests(drawn)
    blocks = search.sample.blocks_of([*fit.sets, *tests.terms])
    precisions = blocks.means(torch.cat([fit.errors, tests.errors]).numpy() ** -2)
    # The noncentrality at which a block's chi-squared passes its threshold nine times in ten.
    shifts = chndtrinc((selection.needed(blocks) ** 2).clip(max=1e6), blocks.widths, 0.1)
    sizes, of_blocks = (shifts / precisions) ** 0.5, np.array([*map(len, blocks.sets)])
    detectable = {
        p: max(float(np.median(near)) if len(near := sizes[of_blocks == p]) else np.inf, limit)
        for p, limit in search.limits.items()
    }
    squares = tests.z_of_terms().square().clamp_(max=9)
    scales, excess = tests.hessian.diagonal().rsqrt(), []
    for order in search.orders:
        own = torch.from_numpy(tests.objective.terms.orders[len(fit.sets) :] == order)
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
    selection, sample, n_sites = search.selection, search.sample, search.n_sites
    columns = sample.columns[:, sample.data.resampled(4096)].float()
    columns = torch.nn.functional.normalize(columns, dim=1)
    # A term changes little if one of its sites is swapped for a similar one, or is frozen.
    site_of = torch.from_numpy(np.append(sample.site_of, n_sites))
    squares = (columns @ columns.T).square_()
    for _ in range(2):
        squares = squares.new_zeros(n_sites + 1, squares.shape[1]).index_add_(0, site_of, squares).T
    widths = torch.bincount(site_of).clamp_(min=1)
    likeness = (squares / widths.minimum(widths[:, None])).clamp_(max=1).sqrt_().fill_diagonal_(0)
    values, partners = likeness.topk(min(4, n_sites), dim=1)
    fit, rivals = selection.fit, {}
    strengths = selection.blocks.means((fit.couplings / fit.errors).numpy() ** 2) ** 0.5
    for sites, z in zip(selection.sets, strengths, strict=True):
        for site in (*sites, n_sites):
            for value, other in zip(values[site].tolist(), partners[site].tolist(), strict=True):
                rival = tuple(sorted((set(sites) ^ {site, other}) - {n_sites}))
                if len(rival) in search.orders and value > _ALIKE:
                    rivals[rival] = z * (1 - value**2) ** 0.5
    closest = sorted(rivals, key=rivals.__getitem__)
    n_terms = np.cumsum([int(widths[list(sites)].prod()) for sites in closest])
    closest = closest[: np.searchsorted(n_terms, POOL, "right")]
    return selection.doubtful(selection.tests([*closest, *search.pool]))


def correlated_rows(search: Search) -> list[str]:
    if search.sample.row_blocks is None or search.sample.row_blocks.independent:
        return []
    return [
        "the rows stay correlated over much of the data, so the errors are too small and "
        "some terms may be false. Run a longer chain; or if the rows were sorted, shuffle them."
    ]


def unsearched(search: Search) -> list[str]:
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


def row_notes(search: Search) -> list[str]:
    if (blocks := search.sample.row_blocks) is None:
        return []
    source = "one chain" if blocks.chains == 1 else f"{blocks.chains:,} chains in turn"
    return [
        f"the rows are correlated, as if from {source}, so the errors and tests rest on "
        f"{blocks.n_blocks} blocks of them"
    ]
