"""The best model whose pairs form a tree (Chow and Liu), as a baseline for other models."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchbm.data.observations import Observations
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.tables import spin_terms

MAX_TREE_SPINS = 4096
_WORK = 2e9  # multiplications


class Tree:
    """p(s) = the product over the sites of p(s[i] | s[parent[i]]). Site 0 is the root.

    It is fitted to as many of the rows as take `work` multiplications, or to all for None.
    """

    def __init__(self, data: Observations, work: float | None = _WORK) -> None:
        from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

        if work is not None:
            data = data.thinned(max(2048, int(work / data.n_spins**2)))
        self._sites, cells = data.encoding, _pair_counts(data.to("cpu"))
        joint = (cells.clamp_(min=0) + 1 / len(cells) ** 2) / (data.n_samples + 1)
        rows, columns = joint.sum(1, keepdim=True), joint.sum(0, keepdim=True)
        information = (joint * (joint / (rows * columns)).log()).sum((0, 1))
        edges = minimum_spanning_tree((len(cells) - information).triu(1).numpy())
        parent = breadth_first_order(edges, 0, directed=False)[1].clip(min=0)
        self._parent = torch.from_numpy(parent.astype(np.int64))
        # [value, the parent's value, sites]
        self._logs = (joint / columns)[:, :, torch.arange(len(parent)), self._parent].log()
        self._logs[:, :, 0] = rows[:, :, 0, 0].log()

    def log_likelihoods(self, spins: Tensor) -> Tensor:
        """log p [rows] of `spins` [rows, n_spins]."""
        values = self._sites.decode(spins.cpu())
        return self._logs[values, values[:, self._parent], torch.arange(values.shape[1])].sum(1)

    def hamiltonian(self) -> Hamiltonian:
        """The same distribution, at beta = 1."""
        sites, energies, states = self._sites, -self._logs.numpy(), self._sites.states
        tables = [(np.array([[0]]), energies[None, : states[0], 0, 0])] + [
            (np.array([[own, parent]]), energies[None, : states[own], : states[parent], own])
            for own, parent in enumerate(self._parent.tolist()[1:], 1)
        ]
        return Hamiltonian.from_arrays(spin_terms(tables, sites), one_hot=sites)


def _pair_counts(data: Observations) -> Tensor:
    """How often each two sites have each two values, as [values, values, sites, sites]."""
    has = data.encoding.indicators(data.spins).mT.flatten(1).float()
    both = ((has.T * data.counts.float()) @ has).double()
    return both.view(-1, data.n_sites, data.encoding.widest, data.n_sites).transpose(1, 2)


def fits_a_tree(data: Observations) -> bool:
    """Whether the tree of so many sites is within reach."""
    return data.n_sites * data.encoding.widest <= 2 * MAX_TREE_SPINS


def tree_optimism(data: Observations) -> float:
    """How much better the data's tree scores on these very rows than on others, at most."""
    # Each spin's parent is the best of all, which chance alone makes worth about log n nats.
    each = math.log(1 + data.n_sites) + ((data.encoding.widest - 1) ** 2 - 1) / 2
    return each * data.n_sites / data.n_samples


def below_tree(
    data: Observations,
    scored: Observations,
    log_likelihoods: Tensor,
    error: float,
    optimism: float,
    clearly: bool = True,
) -> str:
    """A message if a model of `data` scores `clearly` below its tree on the rows `scored`.

    `error` is that of the model's log Z. These rows flatter it by `optimism` more than the tree.
    """
    if not fits_a_tree(data):
        return ""
    tree = Tree(data).log_likelihoods(scored.spins) + min(0.0, optimism)
    log_likelihoods = log_likelihoods - max(0.0, optimism)
    gap, spread = scored.mean_of(tree - log_likelihoods)
    theirs = scored.mean_of(tree)[0]
    gained = theirs - scored.mean_of(independent_log_likelihoods(data, scored.spins))[0]
    # Where the truth is a tree, any other model can only come close.
    if gap < clearly * (2 * (spread + error) + 0.02 * max(1.0, gained) + 0.002 * data.n_sites):
        return ""
    return (
        f"its log-likelihood is {theirs - gap:.4g}, below the {theirs:.4g} of the best tree of "
        "pairs (Chow and Liu)"
    )


def independent_log_likelihoods(data: Observations, spins: Tensor) -> Tensor:
    """log p [rows] of `spins` [rows, n_spins], for independent spins with the data's means."""
    return data.encoding.log_probabilities(spins.cpu(), data.means)
