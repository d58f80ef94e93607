"""Cluster updates of a many-spin model without added units."""

from __future__ import annotations

from torchbm.engine.colouring import pairwise_subsets
from torchbm.engine.moves import cluster_move
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target


def conditional_recipe(target: Target) -> Recipe:
    subsets = pairwise_subsets(target.terms, target.free)
    return Recipe.direct([cluster_move(target.terms, subset) for subset in subsets])


class ConditionalCluster(IsingSampler):
    """Holds spins still until each term has at most two free ones, and runs Swendsen-Wang.

    A sweep does so for several sets of free spins, which cover the model. On Baxter-Wu these are
    the three pairs of sublattices, which is Novotny and Evertz's algorithm.

    Args:
        model: A Hamiltonian or a module.
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        magnetization: Must be None, since this update changes it.
        **options: None.

    Examples:
        >>> sampler = tb.samplers.ConditionalCluster(tb.models.baxter_wu(3), 0.3)
        >>> sampler.step(sampler.init(8), 10).chains
        8
    """

    name = "conditional-cluster"

    def recipe(self, target: Target) -> Recipe:
        return conditional_recipe(target)
