"""Labels of sites and names of states: how they are checked, and found again."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from torchbm.base import checks
from torchbm.base.formatting import listed

Names = Sequence[Hashable]
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_TRUTH = {"true": 1, "false": 0}


def plain(name: Any) -> Hashable:
    """A name that can be stored. Dates, intervals and the like become their text."""
    name = name.item() if isinstance(name, np.number | np.bool_ | np.str_) else name
    if isinstance(name, tuple):
        return tuple(map(plain, name))
    return name if isinstance(name, str | int | float) else str(name)


def number_in(name: Any) -> float | None:
    """The number that a name stands for, if any. A CSV file turns "1" and 1 into each other."""
    if not isinstance(name, str):
        return name if isinstance(name, int | float) else None
    text = name.strip()
    if len(text) < 400 and _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return _TRUTH.get(text.lower())


def places_of(wanted: Iterable[Any], known: Names) -> list[int | None]:
    """Where each of the `wanted` names stands among the `known` ones, or None.

    An equal name comes first, and then the only one that would be read back from text alike.
    """
    exact = {name: at for at, name in enumerate(known)}
    wanted = list(wanted)
    places = [exact.get(name) for name in wanted]
    if None not in places:
        return places
    keys = [_as_read(name) for name in known]
    counts = Counter(keys)
    loose = {key: at for at, key in enumerate(keys) if counts[key] == 1}
    return [
        loose.get(_as_read(name)) if at is None else at
        for name, at in zip(wanted, places, strict=True)
    ]


def _as_read(name: Any) -> Hashable:
    number = number_in(name := plain(name))
    return str(name).strip() if number is None else number


def checked_labels(labels: Any, n_sites: int) -> Names:
    if labels is None or (isinstance(labels, range) and labels == range(n_sites)):
        return range(n_sites)
    names = tuple(labels.tolist() if hasattr(labels, "tolist") else labels)
    if len(names) != n_sites or len(set(names)) != n_sites:
        raise ValueError(f"labels must be {n_sites} different names, one for each spin")
    return names


def label_places(theirs: Names, ours: Names, what: str) -> np.ndarray:
    """Our site for each of equally many of theirs: by label if both have any, else by position."""
    by_position = np.arange(len(theirs))
    if theirs == ours:
        return by_position
    places = places_of(theirs, ours)
    found = {at for at in places if at is not None}
    if isinstance(theirs, range) or isinstance(ours, range):
        if len(found) == len(ours) and places != by_position.tolist():
            checks.warn(
                f"{what} and the model have the same numbers for their sites in different orders, "
                "but one has no labels, so they are matched by position; give both labels"
            )
        return by_position
    if len(found) == len(ours):
        return np.array(places, np.int64)
    if found:
        lacking = [label for at, label in enumerate(ours) if at not in found]
        raise ValueError(f"{what} has no sites {listed(lacking)}; give both the same labels")
    checks.warn(
        f"{what} has the sites {listed(theirs)}, and the model {listed(ours)}, so they are "
        "matched by position"
    )
    return by_position


def joined_labels(first: Names, second: Names) -> tuple[Names, np.ndarray]:
    """The labels of two models' sites together, and the position of each of the `second`.

    Unless both have labels, they are matched by position.
    """
    named = [own for own in (first, second) if not isinstance(own, range)]
    if len(named) == 2:
        index = {label: at for at, label in enumerate(dict.fromkeys([*first, *second]))}
        return tuple(index), np.array([index[label] for label in second], np.int64)
    size = max(len(first), len(second))
    labels = named[0] if named else range(size)
    if len(labels) < size:
        raise ValueError(
            f"one model has {size} spins and no labels, and the other labels for {len(labels)}; "
            "give both labels, or the same sites"
        )
    if first and second and any(type(x) is int and x != at for at, x in enumerate(labels)):
        checks.warn(
            "one model has no labels, so spins are matched by position, and not by the other's "
            "numbers; give both labels"
        )
    return labels, np.arange(len(second))
