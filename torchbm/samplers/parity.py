"""Swendsen-Wang for terms of any order, with no mapping."""

from __future__ import annotations

from typing import Any

from torchbm.base import checks
from torchbm.engine.host_moves import parity_move
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target


class ParityCluster(IsingSampler):
    """Freezes satisfied terms, and flips a random set of spins that changes none of them.

    For pair terms those sets are unions of the usual clusters. Finding one is linear in the model's
    size but for a dense part, whose cost goes as the cube of its unknowns. Past the option
    `most_unknowns` the others are held still for that sweep, which is exact but mixes less. It runs
    on the CPU, whatever the device.

    Args:
        model: A Hamiltonian or a module.
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        magnetization: Must be None, since this update changes it.
        **options: `most_unknowns`.

    Examples:
        >>> sampler = tb.samplers.ParityCluster(tb.models.newman_moore(4), 0.3)
        >>> sampler.step(sampler.init(8), 10).chains
        8
    """

    name = "parity-cluster"

    def _checked_options(self, most_unknowns: int = 4096) -> dict[str, Any]:
        return {"most_unknowns": checks.whole_number(most_unknowns, "most_unknowns", 1, 2**15)}

    def recipe(self, target: Target) -> Recipe:
        return Recipe.direct(
            [parity_move(target.terms, target.free, self.options["most_unknowns"])]
        )
