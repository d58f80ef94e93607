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
from torchbm.base.stream import Stream, random_spins, words
from torchbm.models.terms import Terms

MAX_SPINS = 10**8
MAX_STATES = 1024
Alphabets = tuple[tuple[Hashable, ...], ...]


class Encoding:
    """Plain spins, one for each site. All tensors are [..., n_spins].

    The methods describe independent sites with the weight exp(sum of `fields` times spins).
    """

    def means(self, fields: Tensor) -> Tensor:
        return fields.tanh()

    def fields(self, means: Tensor) -> Tensor:
        return means.atanh()

    def log_partition(self, fields: Tensor) -> Tensor:
        return torch.logaddexp(fields, -fields).sum(-1)

    def log_probabilities(self, spins: Tensor, means: Tensor) -> Tensor:
        """log p [...] of the states `spins`."""
        return ((1 + spins * means) / 2).log().sum(-1)

    def entropy(self, means: Tensor) -> Tensor:
        return (torch.special.entr((1 + means) / 2) + torch.special.entr((1 - means) / 2)).sum(-1)

    def smoothed_means(self, sums: Tensor, n_samples: Any) -> Tensor:
        """The means from the `sums` of so many samples, with one more of each value (Laplace)."""
        return sums / (n_samples + 2)

    def random(self, stream: Stream, n_units: int, device: torch.device) -> Tensor:
        """Uniform states [chains, n_units] as int8. Units after the sites' own are plain spins."""
        return random_spins(stream, n_units, device)


class OneHot(Encoding):
    """Site i has the spins `start[i]:start[i + 1]`, and the value a when the a-th of them is up.

    `states` [sites] counts each site's values, and `alphabets` may name them.
    """

    def __init__(
        self, states: Any, n_sites: int | None = None, alphabets: Alphabets | None = None
    ) -> None:
        given = np.asarray(states.cpu() if isinstance(states, Tensor) else states)
        if given.dtype.kind not in "iu" or given.ndim > 1 or not given.size:
            raise TypeError(f"states must be a whole number, or one for each site, not {states!r}")
        if given.ndim and n_sites not in (None, len(given)):
            raise ValueError(f"states has {len(given)} entries, but there are {n_sites} sites")
        for count in (given.min(), given.max()):
            checks.whole_number(count, "a site's number of states", 1, MAX_STATES)
        self.n_sites = len(given) if given.ndim else checks.whole_number(n_sites, "n_sites", 1)
        self.n_spins = int(given.sum()) * (1 if given.ndim else self.n_sites)
        checks.whole_number(self.n_spins, "the states of all sites together", 1, MAX_SPINS)
        self.states = np.broadcast_to(given, self.n_sites).astype(np.int64)
        self.start, self.widest, self.alphabets = starts(self.states), int(given.max()), alphabets
        self.site_of = np.repeat(np.arange(self.n_sites), self.states)
        self.value_of = ranges(0 * self.states, self.states)
        self.is_uniform = self.n_spins == self.n_sites * self.widest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OneHot) and np.array_equal(self.states, other.states)

    def __hash__(self) -> int:
        return hash((self.n_sites, self.n_spins))

    def __str__(self) -> str:
        least = "" if self.is_uniform else f"{self.states.min()} to "
        return f"{self.n_sites:,} sites of {least}{self.widest} states"

    def encode(self, values: Any) -> Tensor:
        """int8 spins [..., n_spins] from `values` [..., sites], which are checked."""
        given = checks.as_tensor(values).detach()
        if given.ndim == 0 or given.shape[-1] != self.n_sites or given.is_complex():
            raise ValueError(
                f"values must have shape [..., {self.n_sites}], not {list(given.shape)}"
            )
        whole = given.long()
        wrong = (whole != given) | (whole < 0) | (whole >= _on(self.states, given))
        if wrong.any():
            at = tuple(wrong.nonzero()[0].tolist())
            count = self.states[at[-1]]
            raise ValueError(
                f"site {at[-1]} has {count} states, numbered from 0 to {count - 1}, but is given "
                f"the value {given[at].item():g}"
            )
        return self.spins_at(whole)

    def spins_at(self, values: Tensor) -> Tensor:
        """`encode` with no checks."""
        spins = values.new_full((*values.shape[:-1], self.n_spins), -1, dtype=torch.int8)
        return spins.scatter_(-1, values + _on(self.start[:-1], values), 1)

    def decode(self, spins: Tensor) -> Tensor:
        """The values [..., sites] of `spins` [..., n_spins], which are not checked."""
        return self.padded(spins, -1).argmax(-1)

    def checked(self, given: Any, relaxed: bool = False) -> Tensor:
        """One-hot spins [..., n_spins], from such spins or from values [..., sites]."""
        spins = checks.as_tensor(given)
        if spins.shape[-1:] == (self.n_sites,) != (self.n_spins,):
            return self.encode(spins)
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

    def padded(self, tensor: Tensor, fill: float) -> Tensor:
        """[..., n_spins] as [..., sites, widest], with `fill` for the values that a site lacks."""
        if not self.is_uniform:
            wide = tensor.new_full((*tensor.shape[:-1], self.n_sites * self.widest), fill)
            tensor = wide.index_copy(-1, self._places(tensor), tensor)
        return tensor.unflatten(-1, (self.n_sites, self.widest))

    def unpadded(self, tensor: Tensor) -> Tensor:
        flat = tensor.flatten(-2)
        return flat if self.is_uniform else flat.index_select(-1, self._places(flat))

    def _places(self, like: Tensor) -> Tensor:
        return _on(self.site_of * self.widest + self.value_of, like)

    def spins_of(self, sites: np.ndarray) -> np.ndarray:
        """The spins of these sites, one site after another."""
        return ranges(self.start[sites], self.states[sites])

    def on_sites(self, terms: Terms) -> Terms:
        """`terms` with each spin's site in its place. Further units count on from the sites."""
        others = self.n_sites + np.arange(terms.n_spins - self.n_spins)
        site_of = np.concatenate([self.site_of, others])
        return Terms(self.n_sites + len(others), terms.start, site_of[terms.sites])

    def linked(self, terms: Terms, couplings: np.ndarray) -> tuple[Terms, np.ndarray]:
        """With a term of zero on each site's spins, so that no connected set splits a site."""
        start = np.concatenate([terms.start, terms.start[-1] + self.start[1:]])
        sites = np.concatenate([terms.sites, np.arange(self.n_spins)])
        return Terms(terms.n_spins, start, sites), np.pad(couplings, (0, self.n_sites))

    def all_states(self, first: int = 0, stop: int | None = None) -> Tensor:
        """The spins of the states `first:stop`, with the last site changing fastest."""
        rest = torch.arange(first, stop or int(self.states.prod()), device="cpu")
        columns: list[Tensor] = []
        for count in self.states[::-1].tolist():
            rest, columns = rest // count, [rest % count, *columns]
        return self.spins_at(torch.stack(columns, dim=1))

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

    def order(self, spins: Tensor) -> Tensor:
        """Potts's order parameter [...] of `spins` [..., n_spins]."""
        shares = spins.double() @ _on(self.order_weights.T, spins)
        return (shares + _on(self.order_offsets, spins)).amax(-1)

    def vectors(self, spins: Tensor) -> Tensor:
        """Unit vectors [..., sites, widest], whose products are (q delta - 1) / (q - 1)."""
        states = _on(self.states[self.site_of], spins).double()
        scale = (states / (states - 1).clamp(min=1)).sqrt()
        return self.padded(((spins + 1) / 2 - 1 / states) * scale, 0)

    def log_probs(self, fields: Tensor) -> Tensor:
        """The log of each value's probability [..., n_spins]."""
        return self.unpadded(self.padded(2 * fields, -torch.inf).log_softmax(-1))

    def means(self, fields: Tensor) -> Tensor:
        return 2 * self.log_probs(fields).exp() - 1

    def fields(self, means: Tensor) -> Tensor:
        logs = ((1 + means) / 2).log() / 2
        centres = self.padded(logs, 0).sum(-1) / _on(self.states, logs)
        return logs - centres.index_select(-1, _on(self.site_of, logs))

    def log_partition(self, fields: Tensor) -> Tensor:
        return self.padded(2 * fields, -torch.inf).logsumexp(-1).sum(-1) - fields.sum(-1)

    def log_probabilities(self, spins: Tensor, means: Tensor) -> Tensor:
        return ((spins > 0) * ((1 + means) / 2).log()).sum(-1)

    def entropy(self, means: Tensor) -> Tensor:
        return torch.special.entr((1 + means) / 2).sum(-1)

    def smoothed_means(self, sums: Tensor, n_samples: Any) -> Tensor:
        states = _on(self.states[self.site_of], sums)
        return (sums + 2 - states) / (n_samples + states)

    def random(self, stream: Stream, n_units: int, device: torch.device) -> Tensor:
        drawn = words(stream, self.n_sites + n_units - self.n_spins, device).T
        own, others = drawn.tensor_split([self.n_sites], dim=1)
        spins = self.spins_at(own * _on(self.states, own) >> 32)
        return torch.cat([spins, (2 * (others & 1) - 1).to(torch.int8)], dim=1)

    def drawn(self, fields: Tensor, uniform: Tensor) -> Tensor:
        """Spins that feel `fields`, from as many `uniform` numbers (Gumbel's maximum)."""
        keys = 2 * fields.double() - (-uniform.double().log()).log()
        return self.spins_at(self.padded(keys, -torch.inf).argmax(-1))

    def value_named(self, site: int, name: Any) -> Any:
        """The number of the value that has this `name` at a site. Numbers stay as they are."""
        if not isinstance(name, str):
            return name
        known: Sequence[Any] = self.alphabets[site] if self.alphabets else ()
        return known.index(checks.one_of(name, f"value of site {site}:", known))


def _on(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(array).to(like.device)
