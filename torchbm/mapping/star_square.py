"""The smallest pairwise forms: one added spin for a term of three or four."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.mapping.identities import decoration, precise_sum, star_square
from torchbm.mapping.plan import Weights
from torchbm.mapping.splitting import Piece
from torchbm.models.hamiltonian import Hamiltonian, require_no_forbidden
from torchbm.models.terms import UP, Terms
from torchbm.sites.owner import require_plain_spins

_MOST_PAIRS = 10**8


class StarSquare:
    """A `Plan` with direct pair couplings, on visible, hidden and deep sites in that order.

    Deep spins cut a longer term into a chain of four-spin terms. A three-spin term is a
    four-spin one whose last spin is always up.
    """

    def __init__(self, terms: Terms) -> None:
        self._groups = terms.by_order()
        self.n_visible = terms.n_spins
        self.n_hidden = sum(len(sites) * ((sites.shape[1] - 1) // 2) for _, sites in self._groups)
        self.n_sites = self.n_visible + self.n_hidden
        self.pieces: list[Piece] = []
        squares = [square for _, sites in self._groups for square in self._cut(sites)]
        self.n_deep = self.n_sites - self.n_visible - self.n_hidden

        # A star is a square's four spins and its hidden unit, and every two of those are coupled.
        corners = np.concatenate([np.zeros((0, 4), np.int64), *squares])
        stars = np.column_stack([corners, self.n_visible + np.arange(self.n_hidden)])
        pairs = [_padded(sites, 2) for _, sites in self._groups if sites.shape[1] < 3]
        pairs += [stars[:, pair] for pair in itertools.combinations(range(5), 2)]
        low, high = np.sort(np.concatenate(pairs), axis=1).T
        is_edge = low != UP  # a pair with the always-up spin is a field
        keys, edge = np.unique((low * self.n_sites + high)[is_edge], return_inverse=True)
        self.edges = np.stack(np.divmod(keys, self.n_sites), axis=1)
        # Where each pair goes in a table of the fields and then the edges.
        self._slots = high.copy()
        self._slots[is_edge] = self.n_sites + edge

    def _cut(self, sites: np.ndarray) -> list[np.ndarray]:
        """The four-spin terms [terms, 4] that those of one order become, with new deep spins."""
        squares = []
        for depth in range(1, (sites.shape[1] - 1) // 2):
            deep = self.n_sites + np.arange(len(sites))
            self.n_sites += len(sites)
            head = np.column_stack([sites[:, :3], deep])
            sites = np.column_stack([deep, sites[:, 3:]])
            self.pieces += [Piece(head, deep, depth, True), Piece(sites, deep, depth, False)]
            squares.append(head)
        return [*squares, _padded(sites, 4)] if sites.shape[1] > 2 else squares

    @cached_property
    def terms(self) -> Terms:
        return Terms.from_groups(self.n_sites, [np.arange(self.n_sites)[:, None], self.edges])

    def weights(self, couplings: Tensor) -> Weights:
        """Weights that make the added units sum to exp(sum of `couplings` times their terms)."""
        direct: list[Tensor] = []
        stars, pieces, log_factors = [couplings[:0]], [], []
        for chosen, sites in self._groups:
            own = couplings[torch.from_numpy(chosen).to(couplings.device)]
            for _ in range(1, (sites.shape[1] - 1) // 2):
                size, log_factor = decoration(own)
                pieces += [size.copysign(own), size]
                stars.append(pieces[-2])
                log_factors.append(log_factor)
                own = size
            (stars if sites.shape[1] > 2 else direct).append(own)
        star = torch.cat(stars)
        weight, pair, log_factor = star_square(star.abs())
        first_sign = torch.where(star > 0, -1.0, 1.0)  # the first spin carries the coupling's sign
        signs: list[Any] = [first_sign, 1, 1, 1, 1]
        pairs = itertools.combinations(range(5), 2)
        values = [*direct, *(signs[i] * (weight if j == 4 else pair) for i, j in pairs)]
        table = couplings.new_zeros(self.n_sites + len(self.edges), couplings.shape[1])
        table.index_add_(0, torch.from_numpy(self._slots).to(table.device), torch.cat(values))
        fields, edges = table.split([self.n_sites, len(self.edges)])
        return Weights(fields, edges, precise_sum([*log_factors, log_factor]), pieces)


def _padded(sites: np.ndarray, order: int) -> np.ndarray:
    return np.pad(sites, ((0, 0), (0, order - sites.shape[1])), constant_values=UP)


@checks.host_tensors
def quadratize(hamiltonian: Hamiltonian, beta: float | None = None) -> Hamiltonian:
    """Turn a model into a pairwise one, with as few added spins as can be.

    A term of three or four spins takes one. A term of p takes 2 ceil(p / 2) - 3 with `beta`, and
    ceil(log2 p) - 1 without.

    Args:
        hamiltonian: The model.
        beta: With it, summing exp(-beta E) over the added spins gives the model's weight at that
            beta. Without, the minimum over them is the model's energy in every state, so ground
            states are kept.

    Returns:
        A Hamiltonian on the model's own spins, and then the added ones. If the model has labels,
        theirs are "added 0" and so on.

    Examples:
        >>> pairwise = tb.quadratize(tb.Hamiltonian({(0, 1, 2, 3): 1.0}))
        >>> pairwise.order, pairwise.n_spins
        (2, 5)
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise TypeError(f"expected a Hamiltonian, not {type(hamiltonian).__name__}")
    require_no_forbidden(hamiltonian, "the pairwise form", "give them a finite energy")
    require_plain_spins(hamiltonian, "the pairwise form")
    if beta is None:
        groups, n_spins = _for_energies(hamiltonian)
    elif (beta := checks.inverse_temperature(beta)) == 0:
        raise ValueError("beta must be above 0; leave it out to keep every state's energy")
    else:
        plan = StarSquare(hamiltonian.structure)
        fields, edges, log_factor, _ = plan.weights(beta * hamiltonian.couplings[:, None])
        n_spins = plan.n_sites
        groups = [
            (np.arange(n_spins)[:, None], fields[:, 0] / beta),
            (plan.edges, edges[:, 0] / beta),
        ]
        groups.append(([[]], hamiltonian.constant + log_factor / beta))
    labels = None
    if not isinstance(hamiltonian.labels, range):
        own = set(hamiltonian.labels)
        names = (f"added {k}" for k in itertools.count())
        unused = (name for name in names if name not in own)
        labels = [*hamiltonian.labels, *itertools.islice(unused, n_spins - hamiltonian.n_spins)]
    return Hamiltonian.from_arrays(groups, n_spins, labels=labels)


def _for_energies(hamiltonian: Hamiltonian) -> tuple[list[tuple[Any, Any]], int]:
    """With n spins down, the least (n - 1 - 2y)^2 over whole numbers y is 0 if n is odd, else 1.

    The added spins are the bits of y. Counting the first spin the other way swaps odd and even.
    """
    groups: list[tuple[Any, Any]] = [([[]], hamiltonian.constant)]
    n_spins = hamiltonian.n_spins
    for order, (own, couplings) in hamiltonian.groups.items():
        sites, values = own.numpy(), couplings.numpy()
        if order < 3:
            groups.append((sites, values))
            continue
        n_bits = (order - 1).bit_length() - 1
        checks.whole_number(
            len(sites) * (order + n_bits) ** 2 // 2, "the number of pairs", 0, _MOST_PAIRS
        )
        added = n_spins + np.arange(len(sites) * n_bits).reshape(-1, n_bits)
        sites = np.concatenate([sites, added], axis=1)
        n_spins = n_spins + added.size
        # n - 1 - 2y is `offset` plus the sum of `slopes` times the spins.
        slopes = np.tile([*[-0.5] * order, *2.0 ** np.arange(n_bits)], (len(sites), 1))
        slopes[values > 0, 0] *= -1
        offset, size = order / 2 - 2**n_bits, np.abs(values)[:, None]
        pairs = np.stack(np.triu_indices(sites.shape[1], 1), axis=1)
        groups += [
            (sites[:, pairs].reshape(-1, 2), (-4 * size * slopes[:, pairs].prod(2)).ravel()),
            (sites.reshape(-1, 1), (-4 * size * offset * slopes).ravel()),
            ([[]], (size * (1 - 2 * (offset**2 + (slopes**2).sum(1, keepdims=True)))).sum()),
        ]
    return groups, n_spins
