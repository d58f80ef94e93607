"""Which units to add to a model, and their weights for any couplings on its terms."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.catalogue import VIRTUAL_COUPLING
from torchbm.mapping.identities import decoration, precise_sum, star_triangle
from torchbm.mapping.signs import cancelling_signs
from torchbm.mapping.splitting import Piece, Split
from torchbm.models.terms import Terms

_NEGLIGIBLE = 1e-200  # below this, a virtual coupling might round to |M| itself


class Weights(NamedTuple):
    """Each has one column for each column of the couplings that were mapped."""

    fields: Tensor  # [sites, columns]
    couplings: Tensor  # [edges, columns]
    log_factor: Tensor  # [columns]
    pieces: list[Tensor]  # the couplings of `Plan.pieces`


class _Reduced(NamedTuple):
    """A model with at most three spins in a term, on the visible and deep spins."""

    triples: Tensor
    pairs: Tensor
    log_factors: list[Tensor]
    pieces: list[Tensor]


class Plan:
    """A pairwise graph on visible, hidden and deep sites, in that order.

    `couplings` [terms, columns] holds every set of couplings that the plan must serve; edges
    that none of them needs are left out. With `any_couplings`, none is left out. Without
    `decorate`, what remains on an edge stays a direct coupling: cluster updates need no unit.
    With `hold_signs`, the triangles keep the signs that suit `couplings`, so that the weights
    change smoothly with them.
    """

    def __init__(
        self,
        terms: Terms,
        couplings: Tensor,
        virtual_coupling: float = VIRTUAL_COUPLING,
        decorate: bool = True,
        any_couplings: bool = False,
        hold_signs: bool = False,
    ) -> None:
        self.virtual_coupling = checks.finite_number(virtual_coupling, "virtual_coupling")
        if self.virtual_coupling <= 1:
            raise ValueError(
                "virtual_coupling is in units of the three-spin coupling and must exceed 1, "
                f"not {virtual_coupling}"
            )
        self.decorate, self.n_visible = decorate, terms.n_spins
        self._groups = {sites.shape[1]: (chosen, sites) for chosen, sites in terms.by_order()}
        self._splits: dict[int, Split] = {}
        self.n_deep = 0
        for order, (_, sites) in self._groups.items():
            if order > 3:
                self._splits[order] = Split(sites, self.n_visible + self.n_deep)
                self.n_deep += self._splits[order].n_deep
        pieces = [piece for split in self._splits.values() for piece in split.pieces]
        last_cuts = [piece.sites for piece in pieces if piece.sites.shape[1] == 3]
        triangles = np.concatenate([self._group(3)[1], *last_cuts])

        # Side i of a triangle lies opposite its corner i.
        sides = np.stack([triangles[:, [1, 2, 0]].ravel(), triangles[:, [2, 0, 1]].ravel()], 1)
        ends = np.concatenate([sides, self._group(2)[1]])
        width = self.n_visible + self.n_deep
        keys, edge = np.unique(ends.min(axis=1) * width + ends.max(axis=1), return_inverse=True)
        self._side = edge[: len(sides)].reshape(-1, 3)
        self._pair_edge = edge[len(sides) :]
        self._sharers = torch.from_numpy(np.bincount(self._side.ravel(), minlength=len(keys)))

        reduced = self._reduce(couplings.cpu())
        strongest = int(couplings.abs().sum(0).argmax())
        own = reduced.pairs[:, strongest]
        weak = ~self._sizes(reduced)[1][:, strongest]
        self._signs, self._paired = cancelling_signs(self._side, own.sign().numpy(), weak.numpy())
        self._held_signs: Tensor | None = None
        if hold_signs:
            self._held_signs = self._even_signs(reduced)
        needed = (self._share_out(reduced)[1] != 0).any(dim=1).numpy()
        self._kept = np.flatnonzero(needed | any_couplings)

        self.n_hidden = len(triangles) + decorate * len(self._kept)
        self.n_sites = width + self.n_hidden
        self.triangles = self._renumbered(triangles)
        self.pieces = [
            Piece(self._renumbered(piece.sites), self._renumbered(piece.deep), *piece[2:])
            for piece in pieces
        ]
        self.edges = self._edges(self._renumbered(np.stack(np.divmod(keys[self._kept], width), 1)))

    @cached_property
    def terms(self) -> Terms:
        """The pairwise model: a field on every site, then the edges."""
        return Terms.from_groups(self.n_sites, [np.arange(self.n_sites)[:, None], self.edges])

    def weights(self, couplings: Tensor) -> Weights:
        """Weights that make the added units sum to exp(sum of `couplings` times their terms)."""
        reduced = self._reduce(couplings)
        sides, remainder, _ = self._share_out(reduced)
        star = star_triangle(reduced.triples, sides.transpose(0, 1))
        fields = couplings.new_zeros(self.n_sites, couplings.shape[1])
        chosen, sites = self._group(1)
        fields.index_add_(0, _on(fields, sites[:, 0]), couplings[_on(fields, chosen)])
        corners = _on(fields, self.triangles.T.ravel())
        fields.index_add_(0, corners, star.visible_fields.flatten(0, 1))
        fields[self.n_visible : self.n_visible + len(self.triangles)] = star.hidden_field
        log_factors = [*reduced.log_factors, star.log_factor]
        remainder = remainder[_on(fields, self._kept)]
        if self.decorate:
            weight, log_factor = decoration(remainder)
            remainder = torch.stack([weight, weight.copysign(remainder)], dim=1).flatten(0, 1)
            log_factors.append(log_factor)
        edges = torch.cat([star.weights.transpose(0, 1).flatten(0, 1), remainder])
        return Weights(fields, edges, precise_sum(log_factors), reduced.pieces)

    def serves(self, couplings: Tensor, smoothly: bool) -> Tensor:
        """Whether `weights` is exact for `couplings`, and if `smoothly`, its derivative."""
        reduced = self._reduce(couplings)
        _, remainder, used_up = self._share_out(reduced)
        dropped = np.setdiff1d(np.arange(len(remainder)), self._kept)
        exact = (remainder[_on(remainder, dropped)] == 0).all()
        if not smoothly:
            return exact
        # A weight grows as a root of its coupling, so it has no slope where that passes zero.
        passing = (remainder == 0) & (reduced.pairs != 0) & ~used_up
        kept = remainder[_on(remainder, self._kept)]
        return exact & ~passing.any() & (kept != 0).all() & (reduced.triples != 0).all()

    def _group(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        return self._groups.get(order, (np.zeros(0, np.int64), np.zeros((0, order), np.int64)))

    def _renumbered(self, sites: np.ndarray) -> np.ndarray:
        """Make room for the hidden units between the visible and the deep ones."""
        return np.where(sites < self.n_visible, sites, sites + self.n_hidden)

    def _edges(self, remaining: np.ndarray) -> np.ndarray:
        """Pairs of sites [edges, 2]. A hidden unit always comes second."""
        hidden = self.n_visible + np.arange(self.n_hidden)
        stars, decorations = np.split(hidden, [len(self.triangles)])
        if self.decorate:
            remaining = np.stack([remaining.ravel(), decorations.repeat(2)], axis=1)
        return np.concatenate([np.stack([self.triangles.ravel(), stars.repeat(3)], 1), remaining])

    def _reduce(self, couplings: Tensor) -> _Reduced:
        triples = [couplings[_on(couplings, self._group(3)[0])]]
        log_factors, pieces = [], []
        for order, split in self._splits.items():
            values, split_factors = split.mapped_couplings(
                couplings[_on(couplings, self._groups[order][0])]
            )
            log_factors += split_factors
            pieces += values
            triples += [
                v for v, p in zip(values, split.pieces, strict=True) if p.sites.shape[1] == 3
            ]
        pairs = couplings.new_zeros(len(self._sharers), couplings.shape[1])
        own = couplings[_on(couplings, self._group(2)[0])]
        pairs.index_add_(0, _on(couplings, self._pair_edge), own)
        joined = torch.cat(triples)
        return _Reduced(joined * (joined.abs() > _NEGLIGIBLE), pairs, log_factors, pieces)

    def _sizes(self, reduced: _Reduced) -> tuple[Tensor, Tensor, Tensor]:
        """For each edge: the |J| its triangles use, whether that is its own, and its own share."""
        triples = reduced.triples.abs().repeat_interleave(3, dim=0)
        side = _on(triples, self._side.ravel()).unsqueeze(1).expand_as(triples)
        largest = torch.zeros_like(reduced.pairs).scatter_reduce_(0, side, triples, "amax")
        share = reduced.pairs.abs() / self._sharers.to(triples.device).clamp(min=1).unsqueeze(1)
        own = share > largest
        return torch.where(own, share, self.virtual_coupling * largest), own, share

    def _share_out(self, reduced: _Reduced) -> tuple[Tensor, Tensor, Tensor]:
        """The pair couplings [triangles, 3, columns] that stars take, what each edge has left,
        and whether that is nothing because its own coupling was shared out whole."""
        size, own, _ = self._sizes(reduced)
        side, own_sign = _on(size, self._side), reduced.pairs.sign()
        signs = self._even_signs(reduced) if self._held_signs is None else self._held_signs.to(size)
        signs = signs * (reduced.triples != 0).unsqueeze(1)
        # How many times its size the triangles take from each edge, with their signs.
        taken = torch.zeros_like(size).index_add_(0, side.flatten(), signs.flatten(0, 1))
        sharers = self._sharers.to(size.device).unsqueeze(1)
        used_up = own & (sharers > 0) & (taken == sharers * own_sign)  # free of rounding
        return signs * size[side], torch.where(used_up, 0.0, reduced.pairs - taken * size), used_up

    def _even_signs(self, reduced: _Reduced) -> Tensor:
        """Signs for the sides [triangles, 3, columns] whose product is +1 in each triangle."""
        size, _, share = self._sizes(reduced)
        side = _on(size, self._side)
        own_signs = reduced.pairs.sign()[side]
        sizes, shares = size[side], share[side]
        signs = torch.where(own_signs != 0, own_signs, _on(sizes, self._signs).unsqueeze(2))
        # A triangle that is still odd turns over the side where least is lost.
        loss = torch.where(_on(sizes, self._paired).unsqueeze(2), sizes, shares)
        first, second, third = loss.unbind(1)
        least = [(first <= second) & (first <= third), (second < first) & (second <= third)]
        turned = torch.stack([*least, ~(least[0] | least[1])], dim=1)
        return torch.where(turned, signs * signs.prod(1, keepdim=True), signs)


def _on(like: Tensor, array: np.ndarray) -> Tensor:
    return torch.from_numpy(array).to(like.device)
