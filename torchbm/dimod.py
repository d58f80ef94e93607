"""dimod's models and sampler interface. It needs the optional extra `torchbm[dimod]`."""

from __future__ import annotations

import inspect
from typing import Any

import torch

from torchbm.io.dimod import dimod, from_dimod, to_bqm, to_polynomial
from torchbm.simulation.sampling import sample

__all__ = ["PolySampler", "from_dimod", "to_bqm", "to_polynomial"]


class PolySampler(dimod.PolySampler):
    """Each read is the last state of one chain of `tb.sample`, at `beta`.

    `info` says whether the run converged, and holds the lowest state that any chain saw.
    """

    @property
    def parameters(self) -> dict[str, list[str]]:
        passed_on = list(inspect.signature(sample).parameters)[1:]
        return {name: [] for name in ("num_reads", *passed_on) if name != "chains"}

    @property
    def properties(self) -> dict[str, Any]:
        return {}

    def sample_poly(
        self, polynomial: Any, beta: float = 1.0, num_reads: int = 64, **options: Any
    ) -> Any:
        hamiltonian = from_dimod(polynomial)
        if not hamiltonian.n_spins:
            return dimod.SampleSet.from_samples([], polynomial.vartype, energy=[])
        options.setdefault("steps", "auto")
        run = sample(hamiltonian, beta, chains=num_reads, **options)

        def values(spins: torch.Tensor) -> Any:
            signs = spins.to("cpu", torch.int8).numpy()
            return (signs + 1) // 2 if polynomial.vartype is dimod.BINARY else signs

        lowest = dict(zip(run.labels, values(run.lowest_spins).tolist(), strict=True))
        info = {
            "converged": run.converged,
            "sampler": run.sampler,
            "lowest_energy": run.lowest_energy,
            "lowest_sample": lowest,
        }
        energy = hamiltonian.energy(run.spins).cpu().numpy()
        return dimod.SampleSet.from_samples(
            (values(run.spins), list(run.labels)), polynomial.vartype, energy, info=info
        )
