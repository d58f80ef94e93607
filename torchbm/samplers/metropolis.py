"""The Metropolis update, one colour of sites at a time, or Kawasaki's at a fixed composition."""

from __future__ import annotations

from torchbm.engine.moves import Kawasaki, WideKawasaki, local_move
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target, local_recipe


class Metropolis(IsingSampler):
    """Flips each spin with probability c min(1, exp(-beta dE)).

    c is 0.97, and falls to 1/2 for a spin with almost no couplings. With c = 1, a sweep in fixed
    order would not be ergodic.

    At a fixed `magnetization`, a sweep pairs the spins at random, however far apart, and each
    unlike pair trades places by the same rule. So do the spins within a q-state site.

    See Metropolis and others (1953), and for the trades Kawasaki (1966).

    Args:
        model: A Hamiltonian or a module.
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        magnetization: Holds the composition fixed at this m, or at one for each sublattice.
        **options: None.

    Examples:
        >>> sampler = tb.samplers.Metropolis(tb.models.square(4), 0.3)
        >>> sampler.step(sampler.init(8), 10).chains
        8
    """

    name = "metropolis"
    conserves = takes_one_hot = True

    def recipe(self, target: Target) -> Recipe:
        if not self.constraints.groups:
            return local_recipe(target, metropolis=True)
        groups, sites = [own for own in self.constraints.groups if len(own)], self.model.encoding
        rows = local_move(target.terms, list(map(sites.spins_of, groups)))
        parts = rows.n_sites, rows.sites, rows.blocks, rows.fields
        if target.one_hot is None:
            return Recipe.direct([Kawasaki(*parts)])
        return Recipe.direct([WideKawasaki(*parts, sites.states[[own[0] for own in groups]])])
