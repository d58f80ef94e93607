"""Clusters from the pair terms alone, each drawn under all the terms that remain."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.backends.choice import engine_type
from torchbm.base import checks
from torchbm.base.stream import Stream
from torchbm.engine.contract import EnergyFunction, Monitor
from torchbm.engine.moves import cluster_move, remainder_move
from torchbm.samplers.core.bonds import Bonds, pair_bonds, potts_bonds
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target, local_recipe
from torchbm.samplers.swendsen_wang import potts_move
from torchbm.sites.spins import Spins

_CHAINS, _ROUNDS = 16, (40, 100)  # of the runs that fit the bonds, and their sweeps
_MOST_TUNING = 2**23  # spins times chains, in such a sweep


class PairCluster(IsingSampler):
    """Swendsen-Wang's clusters from the pair terms, for a model that those dominate.

    The largest clusters are drawn in turn, by the heat bath under all other terms. Where such a
    term lies within a cluster it mostly cancels, so large clusters still flip. A local sweep then
    does the work of the small ones. The update is exact for bonds of any strength, since what they
    lack of the pair couplings goes to the other terms.

    Args:
        model: A Hamiltonian, `IsingModule` or `Disorder`. On q-state sites, the bonds come from the
            part of its tables that is a Potts coupling.
        beta: Inverse temperature.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        magnetization: Must be None, since this update changes it.
        **options: `clusters` is how many are drawn, by default 16. `bond_scale` multiplies the pair
            couplings in the bonds. By default a short run fits it, so that the pairs stand in for
            as much of the even many-spin terms as they can.

    Examples:
        >>> h = tb.models.square(8) + tb.models.plaquette(8, 0.2)
        >>> tb.sample(h, 0.4, "pair-cluster").converged
        True
    """

    name = "pair-cluster"
    takes_one_hot = True
    bond_scale: float | None = None  # once it is built

    def _checked_options(
        self, clusters: int = 16, bond_scale: float | None = None
    ) -> dict[str, Any]:
        if bond_scale is not None and checks.finite_number(bond_scale, "bond_scale") <= 0:
            raise ValueError(f"bond_scale must be above zero, not {bond_scale}")
        # A fitted scale is no option: any other would do as well for resuming a run.
        self.bond_scale = bond_scale
        return {
            "clusters": checks.whole_number(clusters, "clusters", 1, 100),
            "bond_scale": bond_scale,
        }

    def recipe(self, target: Target) -> Recipe:
        split = potts_bonds(target) if target.one_hot else pair_bonds(target)
        if self.bond_scale is None:
            self.bond_scale = self._fitted_scale(target, split)
        return self._recipe_at(target, split, self.bond_scale)

    def _recipe_at(self, target: Target, split: Bonds, scale: float) -> Recipe:
        remaining = split.whole - scale * split.bonded
        remaining.eliminate_zeros()
        others = np.flatnonzero(np.diff(remaining.indptr))
        bonds = scale * split.bonded[split.pairs]
        terms = split.terms.chosen(split.pairs)
        if target.one_hot:
            move = potts_move(terms, target.free, target.one_hot)
        else:
            move = cluster_move(terms, target.free)
        move = remainder_move(move, split.terms.chosen(others), self.options["clusters"])
        parts = bonds, remaining[others]

        def tables(couplings: Tensor) -> list[Tensor]:
            values = couplings.detach().cpu().double().numpy()
            return [torch.from_numpy(np.concatenate([own @ values for own in parts])).to(couplings)]

        local = local_recipe(target, metropolis=not target.one_hot)
        return Recipe.joined([Recipe([move], tables), local])

    def _fitted_scale(self, target: Target, split: Bonds) -> float:
        """By least squares, of the even terms' energy on the bonds', along short runs.

        Odd terms change sign with a cluster, so no pair can stand in for them.
        """
        if not len(split.pairs) or len(split.even) == len(split.pairs):
            return 1.0
        terms, cpu = target.terms, torch.device("cpu")
        target = replace(target, couplings=target.couplings[:, :1].double())
        whole, *parts = (
            EnergyFunction(
                split.terms.chosen(own),
                torch.from_numpy(matrix[own] @ target.couplings[:, 0].cpu().numpy()),
            )
            for own, matrix in (
                (np.flatnonzero(np.diff(split.whole.indptr)), split.whole),
                (split.pairs, split.bonded),
                (split.even, split.whole),
            )
        )
        chains = max(2, min(_CHAINS, _MOST_TUNING // terms.n_spins))
        stream, scale = Stream(0, torch.arange(chains)), 1.0
        spins = (target.one_hot or Spins()).random(stream, terms.n_spins, cpu)
        # From one ordered state, which clusters leave quickly but would reach only slowly.
        sites = target.one_hot or Spins(terms.n_spins)
        spins[:, : sites.n_spins] = sites.ordered(torch.ones(chains, 1, dtype=torch.int8))
        for sweeps in _ROUNDS:
            recipe = self._recipe_at(target, split, scale)
            engine = engine_type("numba", cpu)(recipe.moves, terms.n_spins, cpu)
            engine.load(recipe.coupling_tables(target.couplings), fixed=True)
            stream = stream.advanced(_ROUNDS[-1] * len(recipe.moves))
            spins, trace = engine.run(spins, stream, sweeps, Monitor(whole, linear=tuple(parts)))
            energies = trace.linear[sweeps // 4 :].flatten(0, 1)
            pairs, even = (energies - energies.mean(0)).T
            if pairs @ pairs > 1e-12:
                scale = min(max(float(pairs @ even / (pairs @ pairs)), 0.1), 3.0)
        return scale
