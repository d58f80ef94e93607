"""From a spin's label to its position, without mistaking one for the other."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Array
from torchbm.data.table import has_names, named_states
from torchbm.sites.owner import HasSites


class Site(int):
    """A spin's position, counted from 0. Unlike a plain number, it is never taken for a label."""


class Labelled(HasSites):
    """A model, whose states can be given by the names of its sites and of their states."""

    @property
    def log_states(self) -> float:
        """The log of the number of states of all sites."""
        return self.encoding.log_states

    def encode(self, values: Array) -> Tensor:
        """The spins that hold some states.

        Args:
            values: Codes [..., sites] from 0 to q - 1, where a plain spin's 0 is down. Or the
                states' names, sequences, or a data frame.

        Returns:
            Spins [..., n_spins] of the default floating-point type.

        Examples:
            >>> tb.RBM(1, 1, states=[["lo", "hi"]]).encode([["hi"]])
            tensor([[-1.,  1.]])
        """
        sites = self.encoding
        spins = named_states(values, sites) if has_names(values) else sites.encode(values)
        return spins.to(torch.get_default_dtype())

    def decode(self, spins: Array) -> Tensor:
        """The inverse of `encode`.

        Args:
            spins: States [..., n_spins].

        Returns:
            Each site's code [..., sites].
        """
        return self.encoding.decode(self.checked_spins(spins))

    def checked_spins(self, spins: Array, relaxed: bool = False) -> Tensor:
        """States as spins [..., n_spins]. They may also be given as `encode` takes them."""
        if has_names(spins):
            return named_states(spins, self.encoding)
        return self.encoding.checked(spins, relaxed)

    def site(self, label: Hashable) -> Site:
        """Look a site up by its name.

        Args:
            label: One of `labels`.

        Returns:
            Its position, for `clamp` or as an index into spins.
        """
        try:
            return Site(self.labels.index(label))
        except ValueError:
            raise ValueError(_unknown(label, self.labels)) from None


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


def _unknown(label: Any, labels: Sequence[Hashable]) -> str:
    shown = ", ".join(map(repr, labels[:4])) + ", ..." * (len(labels) > 4)
    return f"no spin has the label {label!r}; the labels are {shown}"
