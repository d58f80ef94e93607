"""A few clusters at a time, grown from random sites."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from torchbm.base import checks
from torchbm.engine.moves import Cluster
from torchbm.samplers.conditional import conditional_recipe
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target
from torchbm.samplers.hidden import hidden_recipe
from torchbm.samplers.swendsen_wang import swendsen_wang_recipe


class Wolff(IsingSampler):
    """Flips the clusters that hold one of `seeds` random sites, if their total field allows.

    A many-spin model's clusters are those of its hidden layer where that is pairwise, and else
    those of `ConditionalCluster`. The rest of the model stands still, so away from a critical point
    it needs a local sweep beside it.

    See Wolff (1989).

    Args:
        model: A Hamiltonian or a module.
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        magnetization: Must be None, since this update changes it.
        **options: `seeds`, which is 4 by default.

    Examples:
        >>> sampler = tb.samplers.Wolff(tb.models.square(4), 0.3)
        >>> sampler.step(sampler.init(8), 10).chains
        8
    """

    name = "wolff"

    def _checked_options(self, seeds: int = 4) -> dict[str, Any]:
        return {"seeds": checks.whole_number(seeds, "seeds", 1, 1024)}

    def recipe(self, target: Target) -> Recipe:
        moves, coupling_tables = _whole_clusters(target)
        seeds = self.options["seeds"]
        return Recipe(
            [replace(m, seeds=seeds) if isinstance(m, Cluster) else m for m in moves],
            coupling_tables,
        )


def _whole_clusters(target: Target) -> Recipe:
    if target.is_pairwise:
        return swendsen_wang_recipe(target)
    if target.terms.orders.max() == 3 and 2 in target.terms.orders:
        with suppress(ValueError):  # the hidden layer is not pairwise
            return hidden_recipe(target)
    return conditional_recipe(target)
