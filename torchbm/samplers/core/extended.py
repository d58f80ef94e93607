"""The extended space of visible and added units, in which a many-spin model is pairwise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbm.engine.moves import Move, local_move
from torchbm.mapping.plan import Plan
from torchbm.mapping.star_square import StarSquare
from torchbm.models.terms import Terms
from torchbm.samplers.core.recipe import Recipe, Target


class ExtendedSpace:
    """The mapped model of a target, and the `draws` that fill in its added units.

    The added units are drawn afresh in every sweep, exactly, given the target's spins. So a
    state holds no trace of them, and any two moves can follow each other. A machine, or a
    pairwise model that is not to be decorated, is its own extended space.
    """

    def __init__(self, target: Target, plan: Plan | StarSquare | None) -> None:
        self.plan = plan
        self.draws: list[Move] = []
        self.terms, self.free = target.terms, target.free
        self.layers = target.layers or (target.terms.n_spins, 0, 0)
        if plan is None:
            return
        self.terms, self.layers = plan.terms, (plan.n_visible, plan.n_hidden, plan.n_deep)
        self.free = np.pad(target.free, (0, plan.n_hidden + plan.n_deep), constant_values=True)
        if plan.pieces:
            # Given the spins above it in the split, a deep spin feels only its two halves.
            terms = Terms.from_groups(plan.n_sites, [piece.sites for piece in plan.pieces])
            cuts = plan.pieces[::2]
            blocks = [
                np.concatenate([cut.deep for cut in cuts if cut.depth == depth])
                for depth in sorted({cut.depth for cut in cuts})
            ]
            acts_on = np.concatenate([piece.deep for piece in plan.pieces])
            self.draws.append(local_move(terms, blocks, acts_on=acts_on))
        self.draws.append(local_move(self.terms, [self.hidden]))

    @classmethod
    def mapped(cls, target: Target, virtual_coupling: float, decorate: bool) -> ExtendedSpace:
        """The extended space of the paper's mapping. `decorate` puts a unit on every edge."""
        if target.layers or (target.is_pairwise and not decorate):
            return cls(target, None)
        arguments = (virtual_coupling, decorate, target.any_couplings)
        return cls(target, Plan(target.terms, target.couplings, *arguments))

    @property
    def hidden(self) -> np.ndarray:
        return self.layers[0] + np.arange(self.layers[1])

    @property
    def free_visible(self) -> np.ndarray:
        return np.flatnonzero(self.free[: self.layers[0]])

    def coupling_tables(self, couplings: Tensor) -> tuple[list[Tensor], Tensor]:
        """From `couplings` [terms, columns]: the tables of the `draws`, and that of `terms`."""
        if self.plan is None:
            return [], couplings
        weights = self.plan.weights(couplings)
        table = torch.cat([weights.fields, weights.couplings])
        return [*([torch.cat(weights.pieces)] if weights.pieces else []), table], table

    weigh = coupling_tables  # its name in release 0.2

    def then(self, recipe: Recipe) -> Recipe:
        """The draws, followed by a recipe for the extended model."""

        def coupling_tables(couplings: Tensor) -> Sequence[Tensor]:
            tables, extended = self.coupling_tables(couplings)
            return [*tables, *recipe.coupling_tables(extended)]

        return Recipe([*self.draws, *recipe.moves], coupling_tables)
