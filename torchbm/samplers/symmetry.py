"""The symmetry cluster move: Heringa and Blöte's geometric clusters, on the mapped model."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchbm.base.catalogue import VIRTUAL_COUPLING
from torchbm.engine.moves import cluster_move, exchange_move
from torchbm.mapping.symmetries import involution_pool, lifted
from torchbm.models.geometry import Symmetry
from torchbm.samplers.core.extended import ExtendedSpace
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target
from torchbm.samplers.hidden import HiddenSpace


class SymmetryCluster(IsingSampler):
    """Swendsen-Wang between two moves in which clusters trade places with their mirror images.

    Fields drop out of the exchange, so it frees the clusters that they pin. It works on the hidden
    layer alone where that is pairwise. The option `symmetries` replaces the model's own: at least
    one must be its own inverse, and the others move its centre about.

    The exchange is that of Heringa and Blöte (1998).

    Args:
        model: A Hamiltonian or a module.
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        magnetization: Must be None, since this update changes it.
        **options: `symmetries` and `virtual_coupling`.

    Examples:
        >>> sampler = tb.samplers.SymmetryCluster(tb.models.kagome(2, 0.1), 0.3)
        >>> sampler.step(sampler.init(8), 10).chains
        8
    """

    name = "symmetry-cluster"

    def _checked_options(self, symmetries: Iterable[Symmetry] | None = None) -> dict[str, Any]:
        model = None if self.subject.changes else self.subject.hamiltonian()
        if model is None or model.order > 3 or self.clamp:
            raise ValueError(
                "the symmetry cluster move needs a Hamiltonian with terms of at most three "
                "spins, and no clamp; use 'conditional-cluster'"
            )
        self._symmetries = model.symmetries if symmetries is None else tuple(symmetries)
        for symmetry in () if symmetries is None else self._symmetries:
            model.check_symmetry(symmetry)
        described = b"".join(s.permutation.tobytes() + bytes([s.flip]) for s in self._symmetries)
        return {"symmetries": hashlib.sha256(described).hexdigest()[:16]}

    def recipe(self, target: Target) -> Recipe:
        try:
            hidden = None if target.is_pairwise else HiddenSpace(target)
        except ValueError:
            hidden = None
        mapped = hidden.mapped if hidden else ExtendedSpace.mapped(target, VIRTUAL_COUPLING, False)
        table = mapped.coupling_tables(target.couplings)[1].numpy()
        plan: Any = mapped.plan
        carried = [lifted(symmetry, plan, table) for symmetry in self._symmetries]
        pool = involution_pool([s for s in carried if s and s.preserves(mapped.terms, table)])
        if not pool:
            raise ValueError(
                "the symmetry cluster move needs a symmetry that is its own inverse and that the "
                "mapped model shares; pass one in symmetries=[...], or use 'conditional-cluster'"
            )
        space = hidden or mapped
        images, negated = map(np.stack, zip(*pool, strict=True))
        exchange = exchange_move(space.terms, space.free, images, negated)
        moves = [exchange, cluster_move(space.terms, space.free), exchange]
        return hidden.recipe(moves) if hidden else mapped.then(Recipe.direct(moves))
