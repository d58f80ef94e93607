"""Many sets of couplings on one set of terms."""

from __future__ import annotations

import torch

from torchbm.base import checks
from torchbm.base.arguments import Array
from torchbm.models.hamiltonian import Hamiltonian, require_no_forbidden
from torchbm.models.labels import Labelled
from torchbm.sites.owner import require_plain_spins


class Disorder(Labelled):
    """Row k of `couplings` [samples, terms] takes the place of `hamiltonian.couplings` in sample k.

    In a run, the `replicas` of each sample are consecutive chains.
    """

    @checks.host_tensors
    def __init__(self, hamiltonian: Hamiltonian, couplings: Array, replicas: int = 2) -> None:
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
        n_terms = len(hamiltonian.couplings)
        if given.ndim != 2 or given.shape[1] != n_terms or len(given) < 2 or given.is_complex():
            raise ValueError(
                f"couplings must be real, with shape [samples, {n_terms}] and at least two "
                f"samples, in the order of the model's own, not {list(given.shape)}"
            )
        self.couplings = given.to("cpu", torch.float64, copy=True)
        if not self.couplings.isfinite().all():
            raise ValueError("the couplings must be finite, but have NaN or infinite values")
        self.n_spins, self.n_samples = hamiltonian.n_spins, len(given)
        self.encoding, self.positions = hamiltonian.encoding, hamiltonian.positions

    def __repr__(self) -> str:
        return f"Disorder({self.hamiltonian}, samples={self.n_samples}, replicas={self.replicas})"
