"""The one description of any model's sites."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.stream import Stream
from torchbm.sites.names import Names, checked_labels, joined_labels, label_places

MAX_SPINS = 10**8
Alphabets = tuple[tuple[Hashable, ...], ...]


class Sites(ABC):
    """Each site's label, its number of `states`, and their names. Treat it as immutable.

    A site's state has a *code* from 0, and is held in the spins `start[i]:start[i + 1]`. `Spins`
    has one spin for each site, and `OneHot` one for each state. A site's *value* is what users
    see: -1 or +1 at a plain spin, and else the code. An unknown state has the code -1, and spins
    of 0. Unless they say otherwise, tensors are [..., n_spins], and `fields` describe independent
    sites with the weight exp(sum of fields times spins).
    """

    n_sites: int
    n_spins: int
    widest: int  # the most states of any site
    labels: Names
    alphabets: Alphabets | None = None  # each site's names, from its first state on
    flips: ClassVar[int]  # how many spins flip when one site changes
    value_word: ClassVar[str]  # for a site's value, in what is printed
    states: np.ndarray  # [sites]
    start: np.ndarray  # [sites + 1]
    site_of: np.ndarray  # [n_spins]
    value_of: np.ndarray  # [n_spins]: the code at which a spin is up

    def __eq__(self, other: object) -> bool:
        """Whether the spins mean the same by position. Names do not count."""
        if not isinstance(other, Sites) or type(self) is not type(other):
            return False
        if (self.n_sites, self.n_spins, self.widest) != (
            other.n_sites,
            other.n_spins,
            other.widest,
        ):
            return False
        return self.is_uniform or np.array_equal(self.states, other.states)

    def __hash__(self) -> int:
        return hash((self.n_sites, self.n_spins))

    @property
    def prefix(self) -> str:
        """What a model's `repr` says of them before it counts its spins."""
        return ""

    @property
    def order_weights(self) -> np.ndarray:
        """Weights [values, n_spins] behind the order parameter. Plain spins need none."""
        return np.zeros((0, self.n_spins))

    @property
    def is_uniform(self) -> bool:
        """Whether all sites have equally many states."""
        return True

    @property
    def log_states(self) -> float:
        """The log of the number of states of all sites together."""
        if self.is_uniform:
            return self.n_sites * math.log(self.widest)
        return float(np.log(self.states).sum())

    @property
    def bits(self) -> int:
        """The number of plain spins that have at least as many states."""
        return math.ceil(self.log_states / math.log(2) - 1e-9)

    def labelled(self, labels: Any) -> Self:
        """The same sites with other `labels`."""
        other = copy.copy(self)
        other.labels = checked_labels(labels, self.n_sites)
        return other

    def named_after(self, other: Sites, places: np.ndarray) -> Self:
        """With `other`'s labels and categories where these have none, given its `spin_places`."""
        named = self.labelled(other.labels if isinstance(self.labels, range) else self.labels)
        if other.alphabets:
            theirs = np.argsort(self.site_of[places[other.start[:-1]]]).tolist()
            ours = self.alphabets or [()] * self.n_sites
            named.alphabets = tuple(
                own or other.alphabets[at] for own, at in zip(ours, theirs, strict=True)
            )
        return named

    def spin_places(self, other: Sites, what: str) -> np.ndarray:
        """Our spin for each of `other`'s, matched by name. `what` owns those, for messages."""
        if type(other) is not type(self):
            kinds = "plain spins and q-state sites do not match"
            raise ValueError(f"the model has {self}, but {what} has other sites, {other}; {kinds}")
        if other.n_sites != self.n_sites:
            raise ValueError(
                f"the model has {self.n_sites:,} visible sites, but {what} has {other}"
            )
        return self._spin_places(other, label_places(other.labels, self.labels, what), what)

    def joined(self, other: Sites) -> tuple[Sites, np.ndarray]:
        """These sites with any that only `other` has, and the place of each of its spins there."""
        if type(other) is not type(self):
            raise ValueError(f"models add only if they have the same sites, not {self} and {other}")
        labels, places = joined_labels(self.labels, other.labels)
        whole = self._extended(labels, other, places)
        return whole, whole._spin_places(other, places, "the other model")  # noqa: SLF001

    def encode(self, codes: Any, missing: bool = False) -> Tensor:
        """int8 spins from `codes` [..., sites], which are checked. With `missing`, NaN gives 0."""
        given = checks.as_tensor(codes).detach()
        if given.ndim == 0 or given.shape[-1] != self.n_sites or given.is_complex():
            raise ValueError(
                f"values must have shape [..., {self.n_sites}], not {list(given.shape)}"
            )
        known = ~given.isnan() if missing and given.is_floating_point() else None
        given = given if known is None else given.where(known, 0)
        if (wrong := self.are_no_codes(given)).any():
            at = tuple(wrong.nonzero()[0].tolist())
            count = self.states[at[-1]]
            raise ValueError(
                f"site {at[-1]} has {count} states, numbered from 0 to {count - 1}, but is given "
                f"the value {given[at].item():g}"
            )
        spins = self.spins_at(given.long())
        return spins if known is None else spins * known[..., on(self.site_of, known)]

    def are_no_codes(self, numbers: Tensor) -> Tensor:
        """Which of `numbers` [..., sites] no state of their site has for its code."""
        whole = numbers.long()
        return (whole != numbers) | (whole < 0) | (whole >= on(self.states, numbers))

    def known(self, spins: Tensor) -> Tensor:
        """Which sites [..., sites] have a state."""
        return spins[..., on(self.start[:-1], spins)] != 0

    def indicators(self, spins: Tensor) -> Tensor:
        """Whether each site has each code, as [..., sites, widest]."""
        return self.decode(spins)[..., None] == torch.arange(self.widest, device=spins.device)

    def probs(self, fields: Tensor) -> Tensor:
        """The probability that each spin is up."""
        return self.log_probs(fields).exp()

    @abstractmethod
    def drawn(self, fields: Tensor, uniform: Tensor) -> Tensor:
        """int8 spins that feel `fields`, from as many `uniform` numbers."""

    @property
    @abstractmethod
    def categories(self) -> list[list[Any]]:
        """Each site's names, by code."""

    @abstractmethod
    def with_categories(self, categories: Any) -> Sites:
        """The same sites with these names for their states."""

    @abstractmethod
    def _spin_places(self, other: Sites, places: np.ndarray, what: str) -> np.ndarray:
        """`spin_places`, given our site for each of `other`'s."""

    @abstractmethod
    def _extended(self, labels: Names, other: Sites, places: np.ndarray) -> Sites:
        """Sites with these `labels`: ours first, and `other`'s at their `places`."""

    @abstractmethod
    def spins_at(self, codes: Tensor) -> Tensor:
        """`encode` with no checks."""

    @abstractmethod
    def decode(self, spins: Tensor) -> Tensor:
        """The codes [..., sites] of `spins`, which are not checked."""

    @abstractmethod
    def values(self, codes: Tensor) -> Tensor:
        """The values that these codes stand for."""

    @abstractmethod
    def codes(self, values: Tensor) -> Tensor:
        """The codes of a user's `values` [..., sites], which are not checked."""

    @abstractmethod
    def state_logs(self, fields: Tensor) -> Tensor:
        """Each state's log weight [..., sites, widest], with -inf for those that a site lacks."""

    @abstractmethod
    def state_probs(self, up: Tensor) -> Tensor:
        """Each state's probability [..., sites, widest], from those that each spin is `up`."""

    @abstractmethod
    def checked(self, given: Any, relaxed: bool = False) -> Tensor:
        """Spins, from a user's spins or values. With `relaxed`, they may be any real numbers."""

    @abstractmethod
    def code_of(self, site: int, given: Any) -> Tensor:
        """The code of a user's value or name for one site, or the codes of several."""

    @abstractmethod
    def spins_of(self, sites: np.ndarray) -> np.ndarray:
        """The spins of these sites, one site after another."""

    @abstractmethod
    def all_states(self, first: int = 0, stop: int | None = None) -> Tensor:
        """The int8 spins of the states `first:stop`, out of all."""

    @abstractmethod
    def random(self, stream: Stream, n_units: int, device: torch.device) -> Tensor:
        """Uniform states [chains, n_units] as int8. Units after the sites' own are plain spins."""

    @abstractmethod
    def ordered(self, sign: Tensor) -> Tensor:
        """For each of `sign` [chains, 1], one of two ordered states; or zeros where it is 0."""

    @abstractmethod
    def total(self, spins: Tensor) -> Tensor:
        """The number of sites times their order parameter, as [...]."""

    @abstractmethod
    def vectors(self, spins: Tensor) -> Tensor:
        """Unit vectors [..., sites, components], whose products are (q delta - 1) / (q - 1)."""

    @abstractmethod
    def change_costs(self, flip_costs: Tensor, spins: Tensor) -> Tensor:
        """What it costs to change a site by flipping each spin, from the cost of that flip alone.

        The costs must add, as they do where no term has two spins of one site.
        """

    @abstractmethod
    def log_conditionals(self, costs: Tensor) -> Tensor:
        """log p(site | all others) [..., sites], from `change_costs`."""

    @abstractmethod
    def log_probs(self, fields: Tensor) -> Tensor:
        """The log of the probability that each spin is up."""

    @abstractmethod
    def means(self, fields: Tensor) -> Tensor: ...

    @abstractmethod
    def fields(self, means: Tensor) -> Tensor: ...

    @abstractmethod
    def log_partition(self, fields: Tensor) -> Tensor: ...

    @abstractmethod
    def log_probabilities(self, spins: Tensor, means: Tensor) -> Tensor:
        """log p [...] of the states `spins`."""

    @abstractmethod
    def entropy(self, means: Tensor) -> Tensor: ...

    def smoothed_means(self, sums: Tensor, n_samples: Any) -> Tensor:
        """The means from the `sums` of so many samples, with one more of each state (Laplace)."""
        states = on(self.states[self.site_of], sums)
        return (sums + 2 - states) / (n_samples + states)


def on(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(array).to(like.device)
