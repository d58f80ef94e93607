"""From columns of names or numbers to the codes of q-state sites."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from torchbm.base import checks
from torchbm.base.formatting import listed
from torchbm.data.columns import Column, Frame, looked_up
from torchbm.sites.names import number_in, places_of
from torchbm.sites.one_hot import MAX_STATES, OneHot

NAME_THEM = "name them with states=[[...], ...] as you build the model, or set its categories"


def coded_columns(frame: Frame, known: OneHot | None, naming: bool) -> tuple[np.ndarray, OneHot]:
    """Codes [rows, sites] with NaN where one is missing, and the sites that they belong to.

    Those are the `known` sites, or else what the columns show. With `naming`, sites whose states
    have no names take the columns' own.
    """
    coded = [column.coded() for column in frame.columns]
    shared = _shared_numbers(frame, [names for names, _ in coded], known) if naming else []
    columns, alphabets, counts = [], [], []
    for site, (column, (names, places)) in enumerate(zip(frame.columns, coded, strict=True)):
        count, label = int(known.states[site]) if known else 0, frame.name(site)
        alphabet = [*known.alphabet(site)] if known else []
        if not alphabet and (shared and column.names is None):
            alphabet = shared
        elif not alphabet and not _are_codes(column, names, count, naming):
            alphabet = _own_names(column, names, count, label, naming)
        if not alphabet or (
            column.names is None
            and all(number_in(name) is None for name in alphabet)
            and _are_codes(column, names, count, naming)
        ):
            codes = [*map(number_in, names)]
        else:
            codes, alphabet = _by_name(names, places, alphabet, count, label, naming)
        columns.append(looked_up(codes, places))
        alphabets.append(tuple(alphabet))
        counts.append(count or max(2, 1 + int(max(codes, default=0))))  # type: ignore[type-var,arg-type]
    return np.stack(columns).T, OneHot(counts, None, tuple(alphabets))


def _are_codes(column: Column, names: list[Any], count: int, naming: bool) -> bool:
    """Whether these are the codes of so many states, or with a `count` of 0, of any number."""
    if column.is_text and naming:
        return False
    numbers = [*map(number_in, names)]
    if not count:  # from 0, and with few gaps
        return not names or (numbers[0] == 0 and all(x in range(2 * len(names)) for x in numbers))
    fit = all(number in range(count) for number in numbers)
    return fit and (not column.declared or not naming or numbers == [*range(len(numbers))])


def _shared_numbers(frame: Frame, names: list[list[Any]], known: OneHot | None) -> list[Any]:
    """The names that all columns of numbers share if they are no codes, as answers from 1 do."""
    if known is None or known.alphabets or not known.is_uniform:
        return []
    pairs = zip(frame.columns, names, strict=True)
    numbers = sorted({x for column, own in pairs if column.names is None for x in own})
    are_codes = all(number in range(known.widest) for number in numbers)
    return [] if are_codes or len(numbers) > known.widest else numbers


def _own_names(
    column: Column, names: list[Any], count: int, label: Hashable, naming: bool
) -> list[Any]:
    if len(names) > (count or MAX_STATES):
        raise ValueError(
            f"the column {label!r} has {len(names):,} categories, {listed(names)}, but "
            + (f"its site has {count} states" if count else f"the limit is {MAX_STATES:,}")
        )
    # A categorical that has all the states also says which is which.
    if not naming and not (column.declared and len(names) == count):
        raise ValueError(
            f"the column {label!r} has {listed(names)}, but the model's states there have no "
            f"names, only the codes 0 to {count - 1}; {NAME_THEM}"
        )
    return names


def _by_name(
    names: list[Any], places: np.ndarray, alphabet: list[Any], count: int, label: Any, naming: bool
) -> tuple[list[Any], list[Any]]:
    """The code of each of `names`, and the `alphabet` with any new ones in its spare states."""
    codes = places_of(names, alphabet)
    if None not in codes:
        return codes, alphabet
    used = np.bincount(places.astype(np.int64) + 1, minlength=len(names) + 1)[1:]
    new = [name for name, code, n in zip(names, codes, used, strict=True) if code is None and n]
    if len(alphabet) + len(new) > count:
        raise ValueError(
            f"the column {label!r} has {listed(new)}, but the model's categories there are "
            f"{listed(alphabet, 8)}; rename them, or build the model with all its states"
        )
    if new and not naming:
        checks.warn(f"the model has not seen {listed(new)} in {label!r}, so it uses a spare state")
    alphabet = [*alphabet, *new]
    return [code or 0 for code in places_of(names, alphabet)], alphabet
