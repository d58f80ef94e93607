"""Swendsen-Wang, on a pairwise model or on the machine that a many-spin model maps to."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchbm.base import checks
from torchbm.base.arrays import ranges
from torchbm.base.catalogue import VIRTUAL_COUPLING
from torchbm.engine.moves import Cluster, cluster_move, exchange_move
from torchbm.mapping.star_square import StarSquare
from torchbm.models.terms import Terms
from torchbm.samplers.core.extended import ExtendedSpace
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target
from torchbm.sites.one_hot import OneHot


def swendsen_wang_recipe(
    target: Target, ghost: bool = False, virtual_coupling: float = VIRTUAL_COUPLING
) -> Recipe:
    return _on(ExtendedSpace.mapped(target, virtual_coupling, decorate=False), ghost)


def _on(space: ExtendedSpace, ghost: bool) -> Recipe:
    return space.then(Recipe.direct([cluster_move(space.terms, space.free, ghost)]))


def potts_move(terms: Terms, free: np.ndarray, one_hot: OneHot) -> Cluster:
    """The exchange move, for the reflections a -> k - a of the values."""
    states = one_hot.states[one_hot.site_of]
    shifts = np.arange(one_hot.widest if one_hot.widest > 2 else 1)[:, None]
    reflected = (np.where(states == 2, 1, shifts) - one_hot.value_of) % states
    images = one_hot.start[one_hot.site_of] + reflected
    return exchange_move(terms, free, images, images < 0, weighted=True)


def _has_potts_couplings(target: Target, one_hot: OneHot) -> bool:
    if target.layers or target.any_couplings:
        return False
    for chosen, spins in target.terms.by_order():
        if spins.shape[1] == 1:
            continue
        states, values = one_hot.states[one_hot.site_of[spins]], one_hot.value_of[spins]
        if spins.shape[1] > 2 or np.diff(states).any() or np.diff(values).any():
            return False
        rank = np.lexsort((values[:, 0], *one_hot.site_of[spins].T))
        couplings, values = target.couplings.numpy()[chosen[rank]], values[rank, 0]
        first = values == 0  # each pair's terms now stand together, in the order of their values
        if not np.array_equal(values, ranges(values[first], states[rank[first], 0])):
            return False
        if np.diff(one_hot.site_of[spins[rank]], axis=0)[~first[1:]].any():
            return False
        if np.diff(couplings, axis=0)[~first[1:]].any():
            return False
    return True


class SwendsenWang(IsingSampler):
    """Builds all clusters and flips each at random. Couplings may have either sign.

    With `fields="weighted"`, a cluster's total field sets its chance to flip. With
    `fields="ghost"`, fields are bonds to one extra spin. A many-spin model is mapped first, by the
    paper's mapping with the option `virtual_coupling`. `mapping="star-square"` takes that of
    `tb.quadratize`, which mixes far better on four-spin terms, and worse on three-spin ones.

    On q-state sites it needs Potts couplings, of either sign, with any fields. Each sweep pairs the
    values at random, and a cluster trades the two values of its pair.

    See Swendsen and Wang (1987).

    Args:
        model: A Hamiltonian or a module.
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        magnetization: Must be None, since this update changes it.
        **options: `fields`, `virtual_coupling` and `mapping`.

    Examples:
        >>> sampler = tb.samplers.SwendsenWang(tb.models.square(4), 0.3)
        >>> sampler.step(sampler.init(8), 10).chains
        8
    """

    name = "swendsen-wang"
    takes_one_hot = True

    def _checked_options(
        self,
        fields: str = "weighted",
        virtual_coupling: float = VIRTUAL_COUPLING,
        mapping: str = "paper",
    ) -> dict[str, Any]:
        checks.one_of(fields, "treatment of fields", ("weighted", "ghost"))
        options = {"fields": fields, "virtual_coupling": virtual_coupling}
        usual = checks.one_of(mapping, "mapping", ("paper", "star-square")) == "paper"
        return options if usual else options | {"mapping": mapping}  # as stored runs have them

    def recipe(self, target: Target) -> Recipe:
        if target.one_hot:
            if not _has_potts_couplings(target, target.one_hot):
                raise ValueError(
                    "on q-state sites, clusters need a Hamiltonian of Potts couplings, whose "
                    "tables on pairs depend only on whether the two values are equal; use "
                    "'pair-cluster', 'heat-bath' or 'tempering'"
                )
            return Recipe.direct([potts_move(target.terms, target.free, target.one_hot)])
        ghost = self.options["fields"] == "ghost"
        if "mapping" not in self.options or target.is_pairwise:
            return swendsen_wang_recipe(target, ghost, self.options["virtual_coupling"])
        return _on(ExtendedSpace(target, StarSquare(target.terms)), ghost)
