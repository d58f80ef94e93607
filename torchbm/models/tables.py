"""Tables of energies on sites with q states, and the terms of one-hot spins that equal them.

With x = (1 + s) / 2, a table is the sum of its entries times products of x, one from each site.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from torchbm.base import checks
from torchbm.models.labels import sites_of
from torchbm.models.terms import Terms
from torchbm.sites.base import Sites
from torchbm.sites.one_hot import OneHot

MAX_TABLE_TERMS = 5 * 10**7
_WIDEST_RANGE = 1e12  # of the entries; past it, the spin terms round the small ones away
# Pairs of sites [n, order] and their energies [n, q, ..., q]. One table may serve all rows.
Tables = list[tuple[np.ndarray, np.ndarray]]
Groups = list[tuple[np.ndarray, Any]]


def sites_for_tables(tables: list[Any], states: Any, labels: Any) -> OneHot:
    """With one number of `states` and no `labels`, there are as many sites as the keys need."""
    n_sites = None if labels is None else len(labels)
    if n_sites is None and not np.iterable(states):
        used = (site for key, _ in tables if isinstance(key, tuple | list) for site in key)
        n_sites = 1 + max((int(site) for site in used if isinstance(site, Integral)), default=0)
    return OneHot(states, n_sites, labels=labels)


def keyed_tables(tables: list[Any], one_hot: OneHot) -> Iterator[tuple[Any, list[int], Any]]:
    """Each of a user's pairs of a key and a table, with the key's sites."""
    if not all(isinstance(key, tuple | list) for key, _ in tables):
        raise TypeError("each table's key is a tuple of sites, as in {(0, 1): table, (2,): row}")
    names = list(dict.fromkeys(name for key, _ in tables for name in key))
    site_of = dict(zip(names, sites_of(names, one_hot.labels, "the tables"), strict=True))
    for key, table in tables:
        if len(set(sites := [int(site_of[name]) for name in key])) < len(sites):
            raise ValueError(f"the table on {key} names a site twice")
        yield key, sites, table


def checked_tables(tables: list[Any], one_hot: OneHot) -> Tables:
    """A user's tables, gathered by shape."""
    by_shape: dict[tuple[int, ...], tuple[list[Any], list[Any]]] = defaultdict(lambda: ([], []))
    for key, sites, given in keyed_tables(tables, one_hot):
        table = checks.as_tensor(checks.detached(given, "a table")).cpu().numpy()
        shape = tuple(one_hot.states[sites].tolist())
        if table.shape != shape or table.dtype.kind == "c":
            raise ValueError(
                f"the table on {key} must be real, with shape {list(shape)} for the states of "
                f"those sites, not {list(table.shape)}"
            )
        if not (table > -np.inf).all():
            raise ValueError(f"the table on {key} has NaN or -inf; only +inf is an energy too")
        by_shape[shape][0].append(sites)
        by_shape[shape][1].append(table)
    found = [
        (np.array(sites, np.int64).reshape(len(sites), len(shape)), np.array(own, float))
        for shape, (sites, own) in by_shape.items()
    ]
    sizes = np.abs(
        np.concatenate([np.zeros(0), *(own[(own != 0) & (own < np.inf)] for _, own in found)])
    )
    if sizes.max(initial=0) > _WIDEST_RANGE * max(1, sizes.min(initial=np.inf)):
        checks.warn(
            f"beside a table's entry of {sizes.max():.2g}, rounding changes the others by up to "
            f"{sizes.max() * 1e-16:.2g}; use a smaller penalty"
        )
    return found


def without_infinities(tables: Tables) -> tuple[Tables, Tables]:
    """The tables with their least entry in place of +inf, and masks of the entries that had it."""
    finite, masks = [], []
    for sites, table in tables:
        if (mask := np.isposinf(table)).any():
            own = tuple(range(1, table.ndim))
            whole, kept = np.broadcast_to(mask, (len(sites), *mask.shape[1:])), mask.any(own)
            kept = np.broadcast_to(kept, len(sites))
            masks.append((sites[kept], whole[kept]))
            table = np.where(mask, np.nan_to_num(table.min(own, keepdims=True), posinf=0), table)
        finite.append((sites, table))
    return finite, masks


def check_term_count(count: float) -> None:
    if count > MAX_TABLE_TERMS:
        raise ValueError(
            f"these tables make about {count:.2g} terms of spins, past the limit of "
            f"{MAX_TABLE_TERMS:,}; use fewer or smaller ones"
        )


def spin_terms(tables: Tables, sites: Sites) -> Groups:
    """Spins [terms, order] and couplings, with E = -sum of couplings times terms."""
    if isinstance(sites, OneHot):
        return _one_hot_terms(tables, sites)
    groups: Groups = []
    for sets, energies in tables:
        couplings = -energies
        for axis in range(1, energies.ndim):  # a mean, and a slope in that axis's spin
            down, up = np.moveaxis(couplings, axis, 0)
            couplings = np.stack([up + down, up - down], axis) / 2
        for members in np.ndindex(energies.shape[1:]):
            groups.append((sets[:, np.flatnonzero(members)], couplings[(..., *members)]))
    return groups


def _one_hot_terms(tables: Tables, one_hot: OneHot) -> Groups:
    """A Potts table gives equal couplings between like values, and others as few as is easy."""
    parts = [own for pair in _without_repeats(tables) for own in _sparse(*pair)]
    count = 0.0
    for sites, table in parts:
        filled = np.count_nonzero(table) / len(table) * 2.0 ** sites.shape[1]
        count += len(sites) * min(filled, math.prod(q + 1 for q in table.shape[1:]))
    check_term_count(count)
    groups: Groups = []
    fields, constant = np.zeros(one_hot.n_spins), 0.0
    for sites, table in parts:
        for kept, summed in _subsets(sites.shape[1]):
            own = -table.sum(axis=summed) / 2 ** sites.shape[1]
            spins, couplings = _entries(sites[:, kept], own, one_hot)
            if len(kept) > 1:
                groups.append((spins, couplings))
            elif kept:
                fields += np.bincount(spins[:, 0], couplings, len(fields))
            else:
                constant += math.fsum(couplings)
    # A site's spins add up to 2 - q, so a field that they all share is a constant.
    ranked = fields[np.lexsort((fields, one_hot.site_of))]
    shared = ranked[one_hot.start[:-1] + (one_hot.states - 1) // 2]
    fields -= shared[one_hot.site_of]
    constant += math.fsum(shared * (2 - one_hot.states))
    used = np.flatnonzero(fields)
    return [*groups, (used[:, None], fields[used]), (np.zeros((1, 0), np.int64), constant)]


def zero_sum_tables(groups: Iterable[Any], one_hot: OneHot) -> dict[tuple[int, ...], np.ndarray]:
    """The energy of spin terms as tables that add up to zero along each axis, by sorted sites."""
    found: dict[tuple[int, ...], Any] = defaultdict(float)
    largest = 0.0
    for spins, couplings in groups:
        for sites, table in gathered(np.asarray(spins), -np.asarray(couplings), one_hot):
            largest = max(largest, np.abs(table).max())
            # s = 2 (x - 1 / q) + (2 / q - 1), of which the first part adds up to zero.
            for kept, summed in _subsets(sites.shape[1]):
                part = table.sum(axis=summed) * math.prod(2 / table.shape[at] - 1 for at in summed)
                for axis in range(1, part.ndim):
                    part = 2 * (part - part.mean(axis, keepdims=True))
                for key, own in zip(map(tuple, sites[:, kept].tolist()), part, strict=True):
                    found[key] = found[key] + own
    keys = sorted(found, key=lambda key: (len(key), key))
    return {key: found[key] for key in keys if np.abs(found[key]).max() > 1e-14 * largest}


def gathered(spins: np.ndarray, numbers: np.ndarray, one_hot: Sites) -> Tables:
    """`numbers` [terms, ...] of the terms `spins` [terms, order], in a table for each set."""
    tables = []
    for sets, shape, own, places in table_places(spins, one_hot):
        table = np.zeros((len(sets) * math.prod(shape), *numbers.shape[1:]))
        np.add.at(table, places, numbers[own])  # clamps make equal terms of different ones
        tables.append((sets, table.reshape(len(sets), *shape, *numbers.shape[1:])))
    return tables


def table_places(
    spins: np.ndarray, one_hot: Sites
) -> Iterator[tuple[np.ndarray, list[int], np.ndarray, np.ndarray]]:
    """For each shape of table: the sets of sites, the shape, their terms, and those's entries."""
    sets, which = distinct_rows(one_hot.site_of[spins])
    shapes, kind = distinct_rows(one_hot.states[sets])
    for number, shape in enumerate(shapes.tolist()):
        chosen, own = kind == number, np.flatnonzero(kind[which] == number)
        checks.within_memory(8 * chosen.sum() * math.prod(shape), "the tables", "use fewer sites")
        places = (np.cumsum(chosen) - 1)[which[own]], *one_hot.value_of[spins[own]].T
        yield sets[chosen], shape, own, np.ravel_multi_index(places, (chosen.sum(), *shape))


def on_sites(terms: Terms, sites: Sites) -> Terms:
    """`terms` with each spin's site in its place. Further units count on from the sites."""
    others = sites.n_sites + np.arange(terms.n_spins - sites.n_spins)
    site_of = np.concatenate([sites.site_of, others])
    return Terms(sites.n_sites + len(others), terms.start, site_of[terms.sites])


def linked(terms: Terms, couplings: np.ndarray, sites: Sites) -> tuple[Terms, np.ndarray]:
    """With a term of zero on the spins of each site, so that no connected set splits one."""
    several = np.flatnonzero(np.diff(sites.start) > 1)
    start = np.concatenate([terms.start, terms.start[-1] + sites.states[several].cumsum()])
    spins = np.concatenate([terms.sites, sites.spins_of(several)])
    return Terms(terms.n_spins, start, spins), np.pad(couplings, (0, len(several)))


def site_sets(terms: Terms, one_hot: Sites) -> Terms:
    """The different sets of sites that `terms` of spins lie on."""
    groups = (distinct_rows(one_hot.site_of[spins])[0] for _, spins in terms.by_order())
    return Terms.from_groups(one_hot.n_sites, groups)


def whole_terms(tables: Mapping[tuple[int, ...], np.ndarray], one_hot: Sites) -> Groups:
    """A term for every entry, even one of zero, in the order of a Hamiltonian's `couplings`.

    For tables that add up to zero along each axis, those terms are all of their energy.
    """
    by_order = defaultdict(list)
    for sites, table in tables.items():
        spins = np.indices(table.shape).reshape(len(sites), -1).T + one_hot.start[list(sites)]
        by_order[len(sites)].append((spins, -table.ravel() / 2 ** len(sites)))
    groups: Groups = []
    for order in sorted(by_order):
        spins, couplings = map(np.concatenate, zip(*by_order[order], strict=True))
        rank = np.lexsort(spins.T[::-1])
        groups.append((spins[rank], couplings[rank]))
    return groups


def distinct_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` along the first axis, with its inverse, but many times faster."""
    if not array.size:
        return array[:1], np.zeros(len(array), np.int64)
    sizes = (array.max(0, initial=0) + 1).tolist()
    if math.prod(sizes) <= 4 * len(array):  # then counting beats sorting
        keys = np.ravel_multi_index(tuple(array.T), sizes)
        used = np.bincount(keys) > 0
        return np.stack(np.unravel_index(np.flatnonzero(used), sizes), 1), (used.cumsum() - 1)[keys]
    rank = np.lexsort(array.T[::-1])
    ranked, which = array[rank], np.empty(len(array), np.int64)
    new = np.concatenate([[True], (ranked[1:] != ranked[:-1]).any(1)])
    which[rank] = np.cumsum(new) - 1
    return ranked[new], which


def _subsets(order: int) -> Iterator[tuple[list[int], tuple[int, ...]]]:
    """Each subset of a table's sites, with the axes of the others in a stack of such tables."""
    for mask in itertools.product((True, False), repeat=order):
        yield (
            [at for at in range(order) if mask[at]],
            tuple(1 + at for at in range(order) if not mask[at]),
        )


def _entries(sites: np.ndarray, table: np.ndarray, one_hot: OneHot) -> tuple[np.ndarray, ...]:
    """The spins [n, order] of the entries that are not zero, and those entries."""
    places, entries = np.argwhere(table), table[table != 0]
    if len(table) == len(sites):
        return one_hot.start[sites[places[:, 0]]] + places[:, 1:], entries
    spins = one_hot.start[sites][:, None] + places[:, 1:]
    entries = np.tile(entries, len(sites))
    return spins.reshape(len(entries), sites.shape[1]), entries


def _without_repeats(tables: Tables) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A table that has a site twice, as in a small supercell, becomes its diagonal."""
    for sites, table in tables:
        if sites.shape[1] < 2 or not len(sites):
            yield sites, table
            continue
        patterns, which = distinct_rows((sites[:, :, None] == sites[:, None]).argmax(2))
        for number, pattern in enumerate(patterns.tolist()):
            own, kept = which == number, sorted(set(pattern))
            part = table[own] if len(table) == len(sites) else table
            yield sites[own][:, kept], np.einsum(part, [..., *pattern], [..., *kept])


def _sparse(sites: np.ndarray, table: np.ndarray) -> Tables:
    """Tables with the same sum and more zeros."""
    entries = table.reshape(len(table), -1)
    if not sites.shape[1]:
        return [(sites, table)]
    usual = np.quantile(entries, 0.5, axis=1, method="lower")
    rest = table - usual.reshape(-1, *[1] * sites.shape[1])
    if sites.shape[1] != 2 or not table.shape[1] == table.shape[2] > 1:
        return [(sites[:, :0], usual), (sites, rest)]
    # A Potts table, in any gauge, is a multiple of the identity and a row for each site.
    size = (rest[:, 0, 0] + rest[:, 1, 1] - rest[:, 0, 1] - rest[:, 1, 0]) / 2
    diagonal = size[:, None, None] * np.eye(table.shape[1])
    first, second = (rest - diagonal)[:, :, 0], (rest - diagonal)[:, 0]
    second = second - second[:, :1]
    misfit = np.abs(rest - diagonal - first[:, :, None] - second[:, None]).max((1, 2))
    potts = (misfit <= 4e-15 * np.abs(entries).max(1))[:, None]
    return [
        (sites[:, :0], usual),
        (sites[:, :1], first * potts),
        (sites[:, 1:], second * potts),
        (sites, np.where(potts[:, :, None], diagonal, rest)),
    ]
