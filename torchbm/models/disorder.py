"""Many sets of couplings on one set of terms."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import torch

from torchbm.base import checks
from torchbm.base.arguments import Array
from torchbm.models.hamiltonian import Hamiltonian, require_no_forbidden
from torchbm.models.labels import Labelled, sites_of
from torchbm.sites.owner import require_plain_spins


class Disorder(Labelled):
    """Many sets of couplings on one model's terms. A sample's replicas are consecutive chains.

    Args:
        hamiltonian: It gives the terms, and the couplings of any that `terms` leave out.
        couplings: [samples, terms]. Without `terms`, they follow `hamiltonian.couplings`, which are
            sorted by order and then by site, and not as they were given.
        replicas: Chains for each sample, an even number.
        terms: The sites of each column of `couplings`, by position or label.

    Examples:
        >>> h = tb.Hamiltonian({(2, 3): 1.0, (0, 1): 1.0})
        >>> tb.Disorder(h, [[5.0], [6.0]], terms=[(3, 2)]).couplings.tolist()
        [[1.0, 5.0], [1.0, 6.0]]
    """

    @checks.host_tensors
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        couplings: Array,
        replicas: int = 2,
        *,
        terms: Iterable[Sequence[Hashable]] | Array | None = None,
    ) -> None:
        if not isinstance(hamiltonian, Hamiltonian):
            raise TypeError(
                f"expected a Hamiltonian for the terms, not {type(hamiltonian).__name__}"
            )
        require_no_forbidden(hamiltonian, "an average over disorder", "give them a finite energy")
        require_plain_spins(hamiltonian, "an average over disorder", "sample each model in turn")
        self.hamiltonian = hamiltonian
        self.replicas = checks.whole_number(replicas, "replicas", 2)
        if replicas % 2:
            raise ValueError(f"replicas go in pairs; use {replicas - 1} or {replicas + 1}")
        given = checks.as_tensor(checks.detached(couplings, "the couplings"))
        places = None if terms is None else _places_of(terms, hamiltonian)
        n_terms = len(hamiltonian.couplings if places is None else places)
        if given.ndim != 2 or given.shape[1] != n_terms or len(given) < 2 or given.is_complex():
            raise ValueError(
                f"couplings must be real, with shape [samples, {n_terms}] and at least two "
                f"samples, in the order of `terms` or else the model's, not {list(given.shape)}"
            )
        self.couplings = given.to("cpu", torch.float64, copy=True)
        if places is not None:  # as in a Hamiltonian, a term that is named twice adds up
            rest = hamiltonian.couplings.index_fill(0, places, 0).repeat(len(given), 1)
            self.couplings = rest.index_add_(1, places, self.couplings)
        if not self.couplings.isfinite().all():
            raise ValueError("the couplings must be finite, but have NaN or infinite values")
        self.n_spins, self.n_samples = hamiltonian.n_spins, len(given)
        self.encoding, self.positions = hamiltonian.encoding, hamiltonian.positions

    def __repr__(self) -> str:
        return f"Disorder({self.hamiltonian}, samples={self.n_samples}, replicas={self.replicas})"


def _places_of(terms: Any, model: Hamiltonian) -> torch.Tensor:
    """Where each of `terms` stands among the model's couplings."""
    own = (tuple(row) for group in model.groups.values() for row in group.sites.tolist())
    place = {sites: at for at, sites in enumerate(own)}
    found = []
    for term in terms.tolist() if hasattr(terms, "tolist") else terms:
        if (sites := tuple(sorted(sites_of(term, model.labels, "terms")))) not in place:
            raise ValueError(
                f"the model has no term {tuple(term)}; give it one, with any coupling but 0"
            )
        found.append(place[sites])
    return torch.tensor(found, dtype=torch.int64)
