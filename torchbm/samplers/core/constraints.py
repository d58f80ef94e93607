"""Which states may occur: one spin up at each q-state site, clamps, and a fixed composition."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Clamp
from torchbm.base.arrays import starts
from torchbm.models.labels import sites_of
from torchbm.models.terms import Terms
from torchbm.sites.base import Sites


class Constraints:
    """The constraints on sites of this `encoding`.

    `clamp` maps sites to a value, or to one for each chain: +1 or -1, or a state's code or name.
    `magnetization` is one number, or one for each of the `sublattices` [sites]; for q-state sites,
    one for each value on each sublattice. Clamped sites count towards it.
    `free` [n_spins] masks the spins that are not clamped, and `free_sites` lists their sites. Each
    of `groups` lists free sites, of which `counts` have each code.
    """

    def __init__(
        self,
        encoding: Sites,
        clamp: Clamp = None,
        magnetization: float | Sequence[float] | None = None,
        sublattices: Tensor | None = None,
    ) -> None:
        self.encoding, codes, n_sites = (
            encoding,
            _checked_clamp(clamp or {}, encoding),
            encoding.n_sites,
        )
        self.clamp = {site: encoding.values(code) for site, code in codes.items()}
        self.differs_by_chain = any(value.ndim for value in self.clamp.values())
        sites = np.array(list(self.clamp), np.int64)
        self.free_sites = np.delete(np.arange(n_sites), sites)
        self.clamped = encoding.spins_of(sites)
        self.free = np.ones(encoding.n_spins, bool)
        self.free[self.clamped] = False
        # The value that all chains hold at each spin, or 0.
        self.shared = np.zeros(len(self.free), np.int8)
        if self.clamp:
            held = torch.stack(torch.broadcast_tensors(*codes.values()), dim=-1)
            place = np.repeat(np.arange(len(sites)), np.diff(encoding.start)[sites])
            is_up = held[..., place] == torch.from_numpy(encoding.value_of[self.clamped])
            self._values = 2 * is_up.to(torch.int8) - 1
            alike = np.array([not value.ndim for value in self.clamp.values()])[place]
            self.shared[self.clamped] = self._values.view(-1, len(alike))[0].numpy() * alike
        self.groups: list[np.ndarray] = []
        self.counts: list[np.ndarray] = []
        self.magnetization: list[float] | None = None
        if magnetization is not None:
            marks = np.zeros(n_sites) if sublattices is None else np.asarray(sublattices)
            if marks.shape != (n_sites,):
                raise ValueError(
                    f"the model's sublattices must have shape [{n_sites}], not {list(marks.shape)}"
                )
            self.magnetization = self._fix_composition(magnetization, marks)

    @classmethod
    def of(cls, model: Any, clamp: Clamp = None) -> Constraints:
        return cls(model.encoding, clamp)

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
            each = "sublattice" if needed == len(tables) else "value on each sublattice"
            raise ValueError(f"magnetization must be one value, or {needed}: one for each {each}")
        exact: list[float] = []
        for sites, table in zip(members, tables, strict=True):
            free, counts = sites[self.free[table[0]]], []
            for spins in table:
                least = int((self.shared[spins] > 0).sum())
                n_up = _spins_up(given[len(exact)], len(sites), least, least + len(free))
                counts.append(n_up - least)
                exact.append(2 * n_up / len(sites) - 1)
            if len(table) < self.encoding.states[sites[0]]:  # the rest are spins that are down
                counts.insert(0, len(free) - counts[0])
            if sum(counts) != len(free):
                raise ValueError(
                    "the shares of a sublattice's values must add up to 1; the magnetization of "
                    "a value is twice its share, less 1"
                )
            self.groups.append(free)
            self.counts.append(np.array(counts))
        return exact

    def _spins_by_value(self, sites: np.ndarray) -> np.ndarray:
        """The spins [values, sites] of one sublattice; plain spins are one row."""
        if np.ptp(self.encoding.states[sites]):
            raise ValueError(
                "sites that trade values must have equally many; set the model's sublattices"
            )
        return self.encoding.spins_of(sites).reshape(len(sites), -1).T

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
        return not self.clamp and self.encoding.flips == 1 and all(a == b for a, b in self.counts)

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
        # The last code comes first, so that the spins with the lowest keys are up.
        ranked = np.concatenate([np.repeat(np.arange(len(own)), own)[::-1] for own in self.counts])
        arrays = np.concatenate(self.groups), np.repeat(np.arange(len(sizes)), sizes), ranked
        sites, group, values = (torch.from_numpy(array).to(spins.device) for array in arrays)
        by_key = keys.index_select(1, sites).argsort(dim=1, stable=True)
        by_group = by_key.gather(1, group.take(by_key).argsort(dim=1, stable=True))
        found = self.encoding.decode(spins).scatter_(
            1, sites.take(by_group), values.expand_as(by_group)
        )
        spins.copy_(self.encoding.spins_at(found))

    def check_groups(self, spins: Tensor) -> None:
        """Raise an error unless each group of `spins` [chains, n_spins] has its composition."""
        values = self.encoding.decode(spins).cpu().numpy()
        for sites, counts in zip(self.groups, self.counts, strict=True):
            for value, count in reversed(list(enumerate(counts))):
                if (wrong := (found := (values[:, sites] == value).sum(1)) != count).any():
                    is_spin = self.encoding.value_word == "spin"
                    what = "spins are up" if is_spin else f"sites have the value {value}"
                    raise ValueError(
                        f"the start has another magnetization: {found[wrong][0]} of {len(sites)} "
                        f"free {what}, not {count}; give spins of that composition, or "
                        "start='random'"
                    )


def _checked_clamp(clamp: Mapping[Any, Any], encoding: Sites) -> dict[int, Tensor]:
    """The codes by position, each with no axis, or with one for the chains."""
    if not isinstance(clamp, Mapping):
        raise TypeError("clamp must map sites to values, as in {0: 1, 3: -1}")
    checked: dict[int, Tensor] = {}
    sites = sites_of(clamp, encoding.labels, "clamp") if clamp else []
    for site, value in zip(sites, clamp.values(), strict=True):
        values = encoding.code_of(site, value)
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
