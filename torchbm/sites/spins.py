"""Sites that are plain spins."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchbm.base import checks
from torchbm.base.stream import Stream, random_spins
from torchbm.sites.base import Sites
from torchbm.sites.names import Names, checked_labels

MAX_ENUMERATED = 26


class Spins(Sites):
    """One spin for each site, with the code 0 when it is -1, and 1 when it is +1."""

    widest, flips, value_word = 2, 1, "spin"

    def __init__(self, n_sites: int = 0, labels: Any = None) -> None:
        self.n_sites = self.n_spins = n_sites
        self.labels = checked_labels(labels, n_sites)

    def __str__(self) -> str:
        return f"{self.n_sites:,} spins"

    # These arrays are made on first use, since a large lattice seldom needs them.
    @cached_property
    def states(self) -> np.ndarray:  # type: ignore[override]
        return np.full(self.n_sites, 2)

    @cached_property
    def start(self) -> np.ndarray:  # type: ignore[override]
        return np.arange(self.n_sites + 1)

    @cached_property
    def site_of(self) -> np.ndarray:  # type: ignore[override]
        return self.start[:-1]

    @cached_property
    def value_of(self) -> np.ndarray:  # type: ignore[override]
        return np.ones(self.n_sites, np.int64)

    @property
    def categories(self) -> list[list[Any]]:
        return [[-1, 1] for _ in range(self.n_sites)]

    def with_categories(self, categories: Any) -> Sites:
        raise ValueError(
            "plain spins are -1 and +1, and take no other names; build the model with states=, "
            "as in states=[['no', 'yes']] * n_sites"
        )

    def _spin_places(self, other: Sites, places: np.ndarray, what: str) -> np.ndarray:
        return places

    def _extended(self, labels: Names, other: Sites, places: np.ndarray) -> Sites:
        return Spins(len(labels), labels)

    def spins_at(self, codes: Tensor) -> Tensor:
        return 2 * codes.to(torch.int8) - 1

    def decode(self, spins: Tensor) -> Tensor:
        return (spins > 0).long()

    def values(self, codes: Tensor) -> Tensor:
        return 2 * codes - 1

    def codes(self, values: Tensor) -> Tensor:
        return (values.to(torch.promote_types(values.dtype, torch.int8)) + 1) / 2

    def state_logs(self, fields: Tensor) -> Tensor:
        return torch.stack([-fields, fields], dim=-1)

    def state_probs(self, up: Tensor) -> Tensor:
        return torch.stack([1 - up, up], dim=-1)

    def checked(self, given: Any, relaxed: bool = False) -> Tensor:
        return checks.ising_spins(given, self.n_sites, relaxed)

    def code_of(self, site: int, given: Any) -> Tensor:
        return self.decode(checks.ising_spins(checks.as_tensor(given)[..., None], 1)[..., 0])

    def spins_of(self, sites: np.ndarray) -> np.ndarray:
        return sites

    def all_states(self, first: int = 0, stop: int | None = None) -> Tensor:
        return all_states(self.n_sites, first, stop)

    def random(self, stream: Stream, n_units: int, device: torch.device) -> Tensor:
        return random_spins(stream, n_units, device)

    def ordered(self, sign: Tensor) -> Tensor:
        return sign

    def total(self, spins: Tensor) -> Tensor:
        return spins.sum(-1)

    def vectors(self, spins: Tensor) -> Tensor:
        return spins[..., None]

    def change_costs(self, flip_costs: Tensor, spins: Tensor) -> Tensor:
        return flip_costs

    def log_conditionals(self, costs: Tensor) -> Tensor:
        return logsigmoid(costs)

    def log_probs(self, fields: Tensor) -> Tensor:
        return logsigmoid(2 * fields)

    def probs(self, fields: Tensor) -> Tensor:
        return torch.sigmoid(2 * fields)

    def drawn(self, fields: Tensor, uniform: Tensor) -> Tensor:
        return self.spins_at(uniform < self.probs(fields))

    def means(self, fields: Tensor) -> Tensor:
        return fields.tanh()

    def fields(self, means: Tensor) -> Tensor:
        return means.atanh()

    def log_partition(self, fields: Tensor) -> Tensor:
        return torch.logaddexp(fields, -fields).sum(-1)

    def log_probabilities(self, spins: Tensor, means: Tensor) -> Tensor:
        return ((1 + spins * means) / 2).log().sum(-1)

    def entropy(self, means: Tensor) -> Tensor:
        return (torch.special.entr((1 + means) / 2) + torch.special.entr((1 - means) / 2)).sum(-1)


def all_states(n_spins: int, first: int = 0, stop: int | None = None) -> Tensor:
    """States `first:stop` of all 2^n_spins, as int8. Bit i of the index set means spin i is -1."""
    check_enumerable(n_spins)
    index = torch.arange(first, 2**n_spins if stop is None else min(stop, 2**n_spins))
    states = torch.empty(len(index), n_spins, dtype=torch.int8)
    for site in range(n_spins):
        states[:, site] = 1 - 2 * ((index >> site) & 1)
    return states


def check_enumerable(n_spins: int) -> None:
    if n_spins > MAX_ENUMERATED:
        raise ValueError(
            f"enumeration is limited to {MAX_ENUMERATED} spins, but this needs {n_spins}; "
            "use a method that samples"
        )
