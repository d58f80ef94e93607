"""Sites with q states, each as a group of q spins of which exactly one is up."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arrays import ranges, starts
from torchbm.base.formatting import listed
from torchbm.base.stream import Stream, words
from torchbm.sites.base import MAX_SPINS, Alphabets, Sites, on
from torchbm.sites.names import Names, checked_labels, number_in, places_of, plain

MAX_STATES = 1024
# One number of states for all sites; or for each site its number, or its states' names.
States = int | Sequence[int | Sequence[Hashable]]


class OneHot(Sites):
    """A site has the code a when the a-th of its spins is up.

    `states` is as users give it. `alphabets` may name fewer states than a site has, or none.
    """

    flips, value_word = 2, "value"

    def __init__(
        self,
        states: Any,
        n_sites: int | None = None,
        alphabets: Alphabets | None = None,
        labels: Any = None,
    ) -> None:
        given, names = _counts_and_names(states)
        if given.ndim and n_sites not in (None, len(given)):
            raise ValueError(f"states has {len(given)} entries, but there are {n_sites} sites")
        for count in (given.min(), given.max()):
            checks.whole_number(count, "a site's number of states", 1, MAX_STATES)
        self.n_sites = len(given) if given.ndim else checks.whole_number(n_sites, "n_sites", 1)
        self.n_spins = int(given.sum()) * (1 if given.ndim else self.n_sites)
        checks.whole_number(self.n_spins, "the states of all sites together", 1, MAX_SPINS)
        self.states = np.broadcast_to(given, self.n_sites).astype(np.int64)
        self.start, self.widest = starts(self.states), int(given.max())
        self.site_of = np.repeat(np.arange(self.n_sites), self.states)
        self.value_of = ranges(0 * self.states, self.states)
        self.alphabets = alphabets if any(alphabets or ()) else names
        self.labels = checked_labels(labels, self.n_sites)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"labels": range(state["n_sites"]), **state})  # release 0.3 had none

    def __str__(self) -> str:
        least = "" if self.is_uniform else f"{self.states.min()} to "
        return f"{self.n_sites:,} sites of {least}{self.widest} states"

    @property
    def prefix(self) -> str:
        return f"{self}, "

    @property
    def is_uniform(self) -> bool:
        return self.n_spins == self.n_sites * self.widest

    def alphabet(self, site: int) -> tuple[Hashable, ...]:
        return self.alphabets[site] if self.alphabets else ()

    @property
    def categories(self) -> list[list[Any]]:
        """A site with no names has its codes, and a spare state after named ones has None."""
        return [
            [*own, *[None] * (count - len(own))]
            if (own := self.alphabet(site))
            else [*range(count)]
            for site, count in enumerate(self.states.tolist())
        ]

    def with_categories(self, categories: Any) -> OneHot:
        named = OneHot(categories, self.n_sites, labels=self.labels)
        if named != self:
            site = int((named.states != self.states).argmax())
            raise ValueError(
                f"the site {self.labels[site]!r} has {self.states[site]} states, but is given "
                f"{named.states[site]} names"
            )
        return named

    def _spin_places(self, other: Sites, places: np.ndarray, what: str) -> np.ndarray:
        if (unlike := self.states[places] != other.states).any():
            site = places[at := int(unlike.argmax())]
            raise ValueError(
                f"the site {self.labels[site]!r} has {self.states[site]} states in the model, but "
                f"{other.states[at]} in {what}; both must have the same sites"
            )
        spins = self.spins_of(places)
        for at, theirs in enumerate(other.alphabets or ()):
            if not theirs or (ours := self.alphabet(site := places[at])) in (theirs, ()):
                continue
            codes = places_of(theirs, ours)
            if None in codes or len(ours) != len(set(codes)):
                raise ValueError(
                    f"the site {self.labels[site]!r} has the states {listed(ours, 8)} in the "
                    f"model, but {listed(theirs, 8)} in {what}; give both the same categories"
                )
            spins[other.start[at] :][: len(codes)] = self.start[site] + np.array(codes)
        return spins

    def _extended(self, labels: Names, other: Sites, places: np.ndarray) -> Sites:
        states, alphabets = np.zeros(len(labels), np.int64), list[Any]([()] * len(labels))
        for own, sites in ((other, places), (self, np.arange(self.n_sites))):
            states[sites] = own.states
            for site, alphabet in zip(sites, own.alphabets or (), strict=False):
                alphabets[site] = alphabet or alphabets[site]
        return OneHot(states, None, tuple(alphabets), labels)

    def spins_at(self, codes: Tensor) -> Tensor:
        spins = codes.new_full((*codes.shape[:-1], self.n_spins), -1, dtype=torch.int8)
        return spins.scatter_(-1, codes + on(self.start[:-1], codes), 1)

    def decode(self, spins: Tensor) -> Tensor:
        return self.padded(spins, -1).argmax(-1)

    def values(self, codes: Tensor) -> Tensor:
        return codes

    def state_logs(self, fields: Tensor) -> Tensor:
        return self.padded(2 * fields, -torch.inf) - self.padded(fields, 0).sum(-1, keepdim=True)

    def state_probs(self, up: Tensor) -> Tensor:
        return self.padded(up, 0)

    def checked(self, given: Any, relaxed: bool = False) -> Tensor:
        spins = checks.as_tensor(given)
        if spins.shape[-1:] == (self.n_sites,) != (self.n_spins,):
            return self.encode(self.codes(spins))
        spins = checks.ising_spins(spins, self.n_spins, relaxed)
        if relaxed or not checks.has_values(spins):
            return spins
        ups = self.padded(spins > 0, 0).sum(-1, dtype=torch.int16)
        if (ups != 1).any():
            at = tuple((ups != 1).nonzero()[0].tolist())
            raise ValueError(
                f"exactly one spin of a site must be up, but site {at[-1]} has {int(ups[at])}; "
                "make spins from values with model.encode"
            )
        return spins

    def codes(self, values: Tensor) -> Tensor:
        """Bare numbers are codes, unless only as names they fit the sites."""
        numbers, alphabets = values, self.alphabets or ()
        numbered = {own: _numbered(own) for own in set(alphabets)}
        if not any(numbered.values()) or numbers.shape[-1:] != (self.n_sites,):
            return numbers
        numbers = numbers.detach()
        named, known = numbers.to(torch.float64, copy=True), ~numbers.isnan()
        for site, codes in enumerate(map(numbered.__getitem__, alphabets)):
            named[..., site].masked_fill_(known[..., site] & bool(codes), -1)
            for number, code in codes.items():
                named[..., site].masked_fill_(numbers[..., site] == number, code)
        if (self.are_no_codes(named) & known).any():
            return numbers
        if (self.are_no_codes(numbers) & known).any():
            return named
        if len(differ := ((named != numbers) & known).nonzero()):
            at = tuple(differ[0].tolist())
            self._warn_of_two_readings(at[-1], int(numbers[at]))
        return numbers

    def _warn_of_two_readings(self, site: int, number: int) -> None:
        checks.warn(
            f"at the site {self.labels[site]!r}, {number} is taken for a code, which means the "
            f"state {self.categories[site][number]!r}, and not for the state named {number}. To "
            f"go by name, write it as the text '{number}', or give a data frame",
            checks.ReadWarning,
        )

    def code_of(self, site: int, given: Any) -> Tensor:
        """Whole numbers are codes where they can be, and always in a tensor."""
        count, label = int(self.states[site]), self.labels[site]
        cells = np.array(given.tolist() if isinstance(given, Tensor) else given, object)
        names: list[Any] = [*map(plain, cells.ravel())]
        numbered = _numbered(self.alphabet(site))
        if all(not isinstance(name, str) and name in range(count) for name in names):
            doubtful = [name for name in names if numbered.get(name, name) != name]
            if doubtful and not isinstance(given, Tensor):
                self._warn_of_two_readings(site, int(doubtful[0]))
            return torch.from_numpy(cells.astype(np.int64))
        if None in (codes := places_of(names, alphabet := self.alphabet(site))):
            by_name = f", or one of {listed(alphabet, 25)}" if alphabet else ""
            raise ValueError(
                f"expected a value from 0 to {count - 1} for site {label!r}{by_name}, not "
                f"{names[codes.index(None)]!r}"
            )
        return torch.tensor(codes, device="cpu").view(cells.shape)

    def padded(self, tensor: Tensor, fill: float) -> Tensor:
        """[..., n_spins] as [..., sites, widest], with `fill` for the values that a site lacks."""
        if not self.is_uniform:
            wide = tensor.new_full((*tensor.shape[:-1], self.n_sites * self.widest), fill)
            tensor = wide.index_copy(-1, self._places(tensor), tensor)
        return tensor.unflatten(-1, (self.n_sites, self.widest))

    def unpadded(self, tensor: Tensor) -> Tensor:
        flat = tensor.flatten(-2)
        return flat if self.is_uniform else flat.index_select(-1, self._places(flat))

    def centred(self, tensor: Tensor) -> Tensor:
        """[..., n_spins], less the mean over each site's spins."""
        means = self.padded(tensor, 0).sum(-1) / on(self.states, tensor)
        return tensor - means.index_select(-1, on(self.site_of, tensor))

    def _places(self, like: Tensor) -> Tensor:
        return on(self.site_of * self.widest + self.value_of, like)

    def spins_of(self, sites: np.ndarray) -> np.ndarray:
        return ranges(self.start[sites], self.states[sites])

    def all_states(self, first: int = 0, stop: int | None = None) -> Tensor:
        total = int(self.states.prod())
        rest = torch.arange(first, min(stop or total, total), device="cpu")
        columns: list[Tensor] = []
        for count in self.states[::-1].tolist():  # the last site changes fastest
            rest, columns = rest // count, [rest % count, *columns]
        return self.spins_at(torch.stack(columns, dim=1))

    def ordered(self, sign: Tensor) -> Tensor:
        """Every site has its first state, or its last."""
        return self.spins_at((sign < 0) * on(self.states - 1, sign)) * sign.abs()

    def spins_up(self, spins: Tensor) -> Tensor:
        """For each spin, the one that is up at its site."""
        return (self.decode(spins) + on(self.start[:-1], spins))[..., on(self.site_of, spins)]

    def change_costs(self, flip_costs: Tensor, spins: Tensor) -> Tensor:
        """The spin that is up flips too, and its own cost is 0."""
        return (flip_costs + flip_costs.gather(-1, self.spins_up(spins))) * (spins < 0)

    def log_conditionals(self, costs: Tensor) -> Tensor:
        return -self.padded(-costs, -torch.inf).logsumexp(-1)

    @cached_property
    def order_weights(self) -> np.ndarray:
        """Weights [widest, n_spins] for Potts's order parameter, the largest of `weights @ spins`.

        That is (q rho - 1) / (q - 1), where rho is the share of the commonest value, once
        `order_offsets` are added.
        """
        states = self.states[self.site_of]
        sizes = states / (2 * self.n_sites * np.maximum(states - 1, 1)) * (states > 1)
        return (self.value_of == np.arange(self.widest)[:, None]) * sizes

    @cached_property
    def order_offsets(self) -> np.ndarray:
        return self.order_weights @ (1 - 2 / self.states[self.site_of])

    def total(self, spins: Tensor) -> Tensor:
        shares = spins.double() @ on(self.order_weights.T, spins)
        return (shares + on(self.order_offsets, spins)).amax(-1) * self.n_sites

    def vectors(self, spins: Tensor) -> Tensor:
        states = on(self.states[self.site_of], spins).double()
        scale = (states / (states - 1).clamp(min=1)).sqrt()
        return self.padded(((spins + 1) / 2 - 1 / states) * scale, 0)

    def log_probs(self, fields: Tensor) -> Tensor:
        return self.unpadded(self.padded(2 * fields, -torch.inf).log_softmax(-1))

    def means(self, fields: Tensor) -> Tensor:
        return 2 * self.log_probs(fields).exp() - 1

    def fields(self, means: Tensor) -> Tensor:
        return self.centred(((1 + means) / 2).log() / 2)

    def log_partition(self, fields: Tensor) -> Tensor:
        return self.padded(2 * fields, -torch.inf).logsumexp(-1).sum(-1) - fields.sum(-1)

    def log_probabilities(self, spins: Tensor, means: Tensor) -> Tensor:
        return ((spins > 0) * ((1 + means) / 2).log()).sum(-1)

    def entropy(self, means: Tensor) -> Tensor:
        return torch.special.entr((1 + means) / 2).sum(-1)

    def random(self, stream: Stream, n_units: int, device: torch.device) -> Tensor:
        drawn = words(stream, self.n_sites + n_units - self.n_spins, device).T
        own, others = drawn.tensor_split([self.n_sites], dim=1)
        spins = self.spins_at(own * on(self.states, own) >> 32)
        return torch.cat([spins, (2 * (others & 1) - 1).to(torch.int8)], dim=1)

    def drawn(self, fields: Tensor, uniform: Tensor) -> Tensor:
        """Spins that feel `fields`, from as many `uniform` numbers (Gumbel's maximum)."""
        keys = 2 * fields.double() - (-uniform.double().log()).log()
        return self.spins_at(self.padded(keys, -torch.inf).argmax(-1))


def _numbered(alphabet: Names) -> dict[float, int]:
    """The code of each name that is a number, unless all of those are their own codes."""
    codes = {x: code for code, x in enumerate(map(number_in, alphabet)) if x is not None}
    return codes if any(x != code for x, code in codes.items()) else {}


def _counts_and_names(states: Any) -> tuple[np.ndarray, Alphabets | None]:
    states, names = states.cpu().numpy() if isinstance(states, Tensor) else states, None
    if isinstance(states, list | tuple) and any(isinstance(own, str) for own in states):
        raise TypeError(
            "states has a number or a list of names for each site, as in "
            f"[['lo', 'hi'], list('ACGU'), 3] or [['lo', 'hi']] * n_sites, not {listed(states)}"
        )
    if isinstance(states, list | tuple) or getattr(states, "ndim", 0) == 2:
        lists = [list(own) if np.iterable(own) else None for own in states]
        states = [n if own is None else len(own) for n, own in zip(states, lists, strict=True)]
        names = tuple(_checked_alphabet(own or []) for own in lists)
    counts = np.asarray(states)
    if counts.dtype.kind not in "iu" or counts.ndim > 1 or not counts.size:
        raise TypeError(f"states must be a whole number, or one for each site, not {states!r}")
    return counts, names if any(names or ()) else None


def _checked_alphabet(given: list[Any]) -> tuple[Hashable, ...]:
    """Without the spare states at its end. Names that are their own codes are no names."""
    while given and given[-1] is None:
        given = given[:-1]
    names = tuple(map(plain, given))
    if len(set(names)) < len(names):
        raise ValueError(f"the states of a site need different names, not {listed(names, 8)}")
    return () if all(type(x) is int and x == at for at, x in enumerate(names)) else names
