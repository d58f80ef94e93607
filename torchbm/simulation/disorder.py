"""`tb.sample_disorder`: hundreds of sets of couplings as one batch."""

from __future__ import annotations

from typing import Any

from torchbm.base.arguments import Array, Start
from torchbm.models.disorder import Disorder
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.observables import Asked, listed
from torchbm.results.run import Run
from torchbm.simulation.sampling import sample


def sample_disorder(
    hamiltonian: Hamiltonian,
    couplings: Array,
    beta: float,
    sampler: str = "auto",
    *,
    replicas: int = 2,
    steps: int | str = "auto",
    start: Start = "random",
    observables: Asked = None,
    **options: Any,
) -> Run:
    """Average over the rows of `couplings` [samples, terms], which replace the model's own.

    `sampler` is "metropolis", "heat-bath", "houdayer", "conditional-cluster", "pair-cluster",
    "parity-cluster", a cycle of them, or tempering around one; "auto" chooses by pilot runs. The
    overlap is always measured. Other options are those of `tb.sample`. Errors are over the samples.
    The run has converged only if every sample has; `per_sample` and `slow_samples` have the
    details.
    """
    model = Disorder(hamiltonian, couplings, replicas)
    if "chains" in options:
        raise TypeError(
            "the chains are the samples times the replicas; give replicas in place of chains"
        )
    asked = listed(observables)
    return sample(
        model,
        beta,
        sampler,
        chains=model.n_samples * model.replicas,
        steps=steps,
        start=start,
        observables=asked if "overlap" in asked else ["overlap", *asked],
        **options,
    )
