"""From a spin's label to its position, without mistaking one for the other."""

from __future__ import annotations

import math
import operator
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Array
from torchbm.sites.one_hot import Encoding, OneHot


class Site(int):
    """A spin's position, counted from 0. Unlike a plain number, it is never taken for a label."""


class Labelled:
    """Anything whose sites have `labels`. A site is one spin, or else a `one_hot` group."""

    labels: Sequence[Hashable]
    one_hot: OneHot | None = None

    @property
    def n_sites(self) -> int:
        """The number of sites, which is that of the spins unless sites have q states."""
        return len(self.labels)

    @property
    def log_states(self) -> float:
        """The log of the number of states of all sites."""
        return (
            float(np.log(self.one_hot.states).sum()) if self.one_hot else self.n_sites * math.log(2)
        )

    @property
    def encoding(self) -> Encoding:
        return self.one_hot or Encoding()

    def encode(self, values: Array) -> Tensor:
        """Spins [..., n_spins] from `values` [..., sites], which run from 0 to q - 1.

        A plain spin has the value 0 when it is down, and 1 when it is up.
        """
        spins = (self.one_hot or OneHot(2, self.n_sites)).encode(values)
        return (spins if self.one_hot else spins[..., 1::2]).to(torch.get_default_dtype())

    def decode(self, spins: Array) -> Tensor:
        """The values [..., sites] of `spins` [..., n_spins]: the inverse of `encode`."""
        checked = self.checked_spins(spins)
        return self.one_hot.decode(checked) if self.one_hot else (checked > 0).long()

    def checked_spins(self, spins: Array, relaxed: bool = False) -> Tensor:
        """States as spins [..., n_spins]. Sites with q states may also be given by their values."""
        if self.one_hot:
            return self.one_hot.checked(spins, relaxed)
        return checks.ising_spins(spins, self.n_sites, relaxed)

    def site(self, label: Hashable) -> Site:
        """The position of the spin with this label, for `clamp` or as an index into spins."""
        try:
            return Site(self.labels.index(label))
        except ValueError:
            raise ValueError(_unknown(label, self.labels)) from None


def require_plain_spins(model: Any, what: str, advice: str = "") -> None:
    if one_hot := getattr(model, "one_hot", None):
        advice = advice and f"; {advice}"
        raise ValueError(f"{what} is for spins of +1 and -1, but this model has {one_hot}{advice}")


def sites_of(keys: Iterable[Any], labels: Sequence[Hashable], what: str) -> list[Site]:
    """Whole numbers are positions, and anything else is a label."""
    index = {} if isinstance(labels, range) else {label: at for at, label in enumerate(labels)}
    sites, doubtful = [], []
    for key in keys:
        try:
            position = operator.index(key)
        except TypeError:
            if key not in index:
                raise ValueError(f"in {what}, {_unknown(key, labels)}") from None
            sites.append(Site(index[key]))
            continue
        other = not isinstance(key, Site) and index.get(position, position) != position
        if other and not 0 <= position < len(labels):
            raise ValueError(
                f"in {what}, whole numbers are positions from 0 to {len(labels) - 1}; for the "
                f"spin labelled {position}, write model.site({position})"
            )
        sites.append(Site(checks.whole_number(key, f"a site in {what}", 0, len(labels) - 1)))
        doubtful += [position] * other
    if doubtful:
        key = doubtful[0]
        checks.warn(
            f"in {what}, {key} is a position, and means the spin labelled {labels[key]!r}. Write "
            f"model.site({key}) for the spin labelled {key}, or tb.Site({key}) for the position"
        )
    if len(set(sites)) < len(sites):
        raise ValueError(f"{what} names one spin twice, by its label and by its position")
    return sites


def matched_labels(
    first: Sequence[Hashable], second: Sequence[Hashable]
) -> tuple[Sequence[Hashable], np.ndarray]:
    """The labels of two models' spins together, and the position of each of the `second`.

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
            "give both labels"
        )
    if first and second and any(type(x) is int and x != at for at, x in enumerate(labels)):
        checks.warn(
            "one model has no labels, so spins are matched by position, and not by the other's "
            "numbers; give both labels"
        )
    return labels, np.arange(len(second))


def _unknown(label: Any, labels: Sequence[Hashable]) -> str:
    shown = ", ".join(map(repr, labels[:4])) + ", ..." * (len(labels) > 4)
    return f"no spin has the label {label!r}; the labels are {shown}"
