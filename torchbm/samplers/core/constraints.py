"""Which states may occur: one spin up at each q-state site, clamps, and a fixed composition."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Clamp
from torchbm.base.arrays import starts
from torchbm.models.labels import sites_of
from torchbm.models.terms import Terms
from torchbm.sites.one_hot import OneHot


class Constraints:
    """The constraints on sites with these `labels`, which are plain spins or `one_hot` groups.

    `clamp` maps sites to a value, or to one for each chain: +1 or -1, or a q-state site's number.
    `magnetization` is one number, or one for each of the `sublattices` [sites]; for q-state sites,
    one for each value on each sublattice. Clamped sites count towards it.
    `free` [n_spins] masks the spins that are not clamped, and `free_sites` lists their sites. Each
    of `groups` lists free sites, of which `counts` have each value; a spin's are up, then down.
    """

    def __init__(
        self,
        labels: Sequence[Hashable],
        clamp: Clamp = None,
        magnetization: float | Sequence[float] | None = None,
        sublattices: Tensor | None = None,
        one_hot: OneHot | None = None,
    ) -> None:
        self.clamp, self.one_hot = _checked_clamp(clamp or {}, labels, one_hot), one_hot
        self.differs_by_chain = any(value.ndim for value in self.clamp.values())
        sites = np.array(list(self.clamp), np.int64)
        self.free_sites = np.delete(np.arange(len(labels)), sites)
        self.clamped = one_hot.spins_of(sites) if one_hot else sites
        self.free = np.ones(one_hot.n_spins if one_hot else len(labels), bool)
        self.free[self.clamped] = False
        # The value that all chains hold at each spin, or 0.
        self.shared = np.zeros(len(self.free), np.int8)
        if self.clamp:
            self._values = torch.stack(torch.broadcast_tensors(*self.clamp.values()), dim=-1)
            alike = np.array([not value.ndim for value in self.clamp.values()])
            if one_hot:
                own = OneHot(one_hot.states[sites])
                self._values, alike = own.spins_at(self._values), alike[own.site_of]
            self.shared[self.clamped] = self._values.view(-1, len(alike))[0].numpy() * alike
        self.groups: list[np.ndarray] = []
        self.counts: list[np.ndarray] = []
        self.magnetization: list[float] | None = None
        if magnetization is not None:
            marks = np.zeros(len(labels)) if sublattices is None else np.asarray(sublattices)
            if marks.shape != (len(labels),):
                raise ValueError(
                    f"the model's sublattices must have shape [{len(labels)}], "
                    f"not {list(marks.shape)}"
                )
            self.magnetization = self._fix_composition(magnetization, marks)

    @classmethod
    def of(cls, model: Any, clamp: Clamp = None) -> Constraints:
        return cls(model.labels, clamp, one_hot=model.one_hot)

    def _fix_composition(self, magnetization: Any, marks: np.ndarray) -> list[float]:
        """Add a group for each sublattice, and give the exact magnetisations."""
        if self.differs_by_chain:
            raise ValueError("with a fixed magnetization, clamp takes one value for each spin")
        sizes = np.unique(marks, return_counts=True)[1]
        members = np.split(marks.argsort(kind="stable"), sizes.cumsum()[:-1])
        tables = [self._spins_by_value(sites) for sites in members]
        needed = sum(map(len, tables))
        given = list(magnetization) if np.ndim(magnetization) else [magnetization] * needed
        if len(given) != needed:
            each = "value on each sublattice" if self.one_hot else "sublattice"
            raise ValueError(f"magnetization must be one value, or {needed}: one for each {each}")
        exact: list[float] = []
        for sites, table in zip(members, tables, strict=True):
            free, counts = sites[self.free[table[0]]], []
            for spins in table:
                least = int((self.shared[spins] > 0).sum())
                n_up = _spins_up(given[len(exact)], len(sites), least, least + len(free))
                counts.append(n_up - least)
                exact.append(2 * n_up / len(sites) - 1)
            if self.one_hot and sum(counts) != len(free):
                raise ValueError(
                    "the shares of a sublattice's values must add up to 1; the magnetization of "
                    "a value is twice its share, less 1"
                )
            self.groups.append(free)
            self.counts.append(
                np.array(counts if self.one_hot else [*counts, len(free) - counts[0]])
            )
        return exact

    def _spins_by_value(self, sites: np.ndarray) -> np.ndarray:
        """The spins [values, sites] of one sublattice; plain spins are one row."""
        if self.one_hot is None:
            return sites[None]
        if np.ptp(states := self.one_hot.states[sites]):
            raise ValueError(
                "sites that trade values must have equally many; set the model's sublattices"
            )
        return self.one_hot.start[sites] + np.arange(states[0])[:, None]

    @property
    def flips(self) -> int:
        """How many spins flip when one site changes."""
        return 2 if self.one_hot else 1

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords that give another sampler these constraints."""
        return {"clamp": self.clamp, "magnetization": self.magnetization}

    @property
    def options(self) -> dict[str, Any]:
        """The constraints as plain values, for a run's record."""
        clamp = [[int(site), value.tolist()] for site, value in self.clamp.items()]
        return {name: own for name, own in (self.arguments | {"clamp": clamp}).items() if own}

    @property
    def allow_one_state(self) -> bool:
        alike = (own.sum() for own in self.counts if own.max() == own.sum())
        return sum(alike) == len(self.free_sites)

    @property
    def allow_reversal(self) -> bool:
        """Whether a state stays allowed when every spin is flipped."""
        return not (self.clamp or self.one_hot) and all(up == down for up, down in self.counts)

    @property
    def magnetization_range(self) -> float:
        return 0.0 if self.groups else 2 * float(self.free.mean())

    def reduced(self, terms: Terms, couplings: Tensor) -> tuple[Terms, Tensor]:
        """The terms and `couplings` [terms, ...] left once the `shared` spins are put in."""
        values = np.pad(self.shared, (0, terms.n_spins - len(self.shared)))[terms.sites]
        counts = np.bincount(terms.term_of[values == 0], minlength=len(terms))
        n_down = np.bincount(terms.term_of[values < 0], minlength=len(terms))
        signs = torch.from_numpy(1 - 2 * (n_down % 2)).view(-1, *[1] * (couplings.ndim - 1))
        left = Terms(terms.n_spins, starts(counts[counts > 0]), terms.sites[values == 0])
        return left, (couplings.cpu() * signs)[torch.from_numpy(counts > 0)]

    def apply_clamp(self, spins: Tensor, chains: Tensor) -> None:
        """Write the clamped values into `spins` [chains, ..., sites] of the numbered `chains`."""
        if not self.clamp:
            return
        values = self._values
        if self.differs_by_chain:
            if int(chains.max()) >= len(values):
                raise ValueError(f"clamp has values for {len(values)} chains; give one for each")
            values = values[chains].view(len(spins), *[1] * (spins.ndim - 2), -1)
        spins[..., torch.from_numpy(self.clamped)] = values.to(spins.device)

    def arrange(self, spins: Tensor, keys: Tensor) -> None:
        """Give each group of `spins` [chains, n_spins] its values, in the order of `keys`."""
        sizes = np.array([len(own) for own in self.groups])
        ranked = np.concatenate([np.repeat(np.arange(len(own)), own) for own in self.counts])
        arrays = np.concatenate(self.groups), np.repeat(np.arange(len(sizes)), sizes), ranked
        sites, group, values = (torch.from_numpy(array).to(spins.device) for array in arrays)
        by_key = keys.index_select(1, sites).argsort(dim=1, stable=True)
        by_group = by_key.gather(1, group.take(by_key).argsort(dim=1, stable=True))
        found = self._values_of(spins).scatter_(1, sites.take(by_group), values.expand_as(by_group))
        spins.copy_(self.one_hot.spins_at(found) if self.one_hot else 1 - 2 * found)

    def check_groups(self, spins: Tensor) -> None:
        """Raise an error unless each group of `spins` [chains, n_spins] has its composition."""
        values = self._values_of(spins).cpu().numpy()
        for sites, counts in zip(self.groups, self.counts, strict=True):
            for value, count in enumerate(counts):
                if (wrong := (found := (values[:, sites] == value).sum(1)) != count).any():
                    what = f"sites have the value {value}" if self.one_hot else "spins are up"
                    raise ValueError(
                        f"the start has another magnetization: {found[wrong][0]} of {len(sites)} "
                        f"free {what}, not {count}; give spins of that composition, or "
                        "start='random'"
                    )

    def _values_of(self, spins: Tensor) -> Tensor:
        return self.one_hot.decode(spins) if self.one_hot else (spins < 0).long()


def _checked_clamp(
    clamp: Mapping[Any, Any], labels: Sequence[Hashable], one_hot: OneHot | None
) -> dict[int, Tensor]:
    """By position, each as a whole number with no axis, or with one for the chains."""
    if not isinstance(clamp, Mapping):
        raise TypeError("clamp must map sites to values, as in {0: 1, 3: -1}")
    checked: dict[int, Tensor] = {}
    sites = sites_of(clamp, labels, "clamp") if clamp else []
    for site, value in zip(sites, clamp.values(), strict=True):
        if one_hot is None:
            values = checks.ising_spins(checks.as_tensor(value)[..., None], 1)[..., 0].char()
        else:
            given, last = (
                checks.as_tensor(one_hot.value_named(site, value)),
                one_hot.states[site] - 1,
            )
            if ((values := given.long().clamp(0, last)) != given).any():
                raise ValueError(
                    f"clamp takes a value from 0 to {last} for site {site}, not {value}"
                )
        if values.ndim > 1:
            raise ValueError(f"clamp takes one value for site {site}, or one for each chain")
        checked[site] = values.cpu()
    if len({len(values) for values in checked.values() if values.ndim}) > 1:
        raise ValueError("clamp's values for single chains must be equally many at every site")
    return checked


def _spins_up(magnetization: float, size: int, least: int, most: int) -> int:
    """How many of `size` spins are up. Six digits of the magnetisation are enough to name it."""
    exact = (checks.finite_number(magnetization, "magnetization") + 1) * size / 2
    if least <= round(exact) <= most and abs(exact - round(exact)) <= min(0.01, 1e-6 * size):
        return round(exact)
    nearest = sorted({min(max(rounded(exact), least), most) for rounded in (math.floor, math.ceil)})
    options = " and ".join(f"{2 * n_up / size - 1:.10g} ({n_up} up)" for n_up in nearest)
    raise ValueError(
        f"{size} spins cannot have magnetization {magnetization:.10g}; the nearest possible: "
        f"{options}"
    )
