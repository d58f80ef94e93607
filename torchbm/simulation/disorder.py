"""`tb.sample_disorder`: hundreds of sets of couplings as one batch."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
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
    terms: Iterable[Sequence[Hashable]] | Array | None = None,
    replicas: int = 2,
    steps: int | str = "auto",
    start: Start = "random",
    observables: Asked = None,
    **options: Any,
) -> Run:
    """Average over many sets of couplings on one model, in one batch.

    Args:
        hamiltonian: It gives the terms.
        couplings: [samples, terms]. Without `terms`, they follow `hamiltonian.couplings`, which are
            sorted, and not in the order that built the model.
        beta: Inverse temperature.
        sampler: "metropolis", "heat-bath", "houdayer", "conditional-cluster", "pair-cluster",
            "parity-cluster", a cycle of them, or tempering around one. "auto" chooses by pilot
            runs.
        terms: The sites of each column of `couplings`, in your own order.
        replicas: Chains for each sample, an even number.
        steps: As in `tb.sample`, like the next two.
        start: Of the chains.
        observables: Besides the overlap, which is always measured.
        **options: Others of `tb.sample`.

    Returns:
        A `Run`, whose errors are over the samples. It has converged only if every sample has;
        `per_sample` and `slow_samples` have the details.

    Examples:
        >>> h, signs = tb.models.square(3), np.random.default_rng(0).choice([-1.0, 1.0], (8, 18))
        >>> tb.sample_disorder(h, signs, 0.3, "metropolis").per_sample["energy"].shape
        (8,)
    """
    model = Disorder(hamiltonian, couplings, replicas, terms=terms)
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
