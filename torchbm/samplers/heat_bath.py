"""The heat-bath update, one colour of sites at a time."""

from __future__ import annotations

from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target, local_recipe


class HeatBath(IsingSampler):
    """Draws each spin, or each q-state site's value, from its distribution given all the others.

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
        >>> sampler = tb.samplers.HeatBath(tb.models.square(4), 0.3)
        >>> sampler.step(sampler.init(8), 10).chains
        8
    """

    name = "heat-bath"
    takes_one_hot = True

    def recipe(self, target: Target) -> Recipe:
        return local_recipe(target, metropolis=False)
