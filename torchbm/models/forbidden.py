"""Forbidden entries, as pairs of sites [n, order] and masks [n, q, ..., q] over their codes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbm.models.tables import Groups, Tables, spin_terms
from torchbm.sites.base import Sites, on
from torchbm.sites.one_hot import OneHot

Masks = Sequence[tuple[np.ndarray, np.ndarray]]


def has_forbidden(forbidden: Masks, codes: Tensor) -> Tensor:
    """Whether each state of `codes` [..., sites] has a forbidden entry."""
    found = torch.zeros(codes.shape[:-1], dtype=torch.bool, device=codes.device)
    for sites, masks in forbidden:
        tables = torch.arange(len(sites), device=codes.device)
        found |= on(masks, codes)[(tables, *(codes[..., own.tolist()] for own in sites.T))].any(-1)
    return found


def counting_terms(forbidden: Masks, sites: Sites) -> Groups:
    """Terms of spins whose energy counts the forbidden entries."""
    if isinstance(sites, OneHot):
        return spin_terms([(sets, masks.astype(float)) for sets, masks in forbidden], sites)
    groups: Groups = []
    for sets, masks in forbidden:
        couplings = -masks.astype(float)
        for axis in range(1, masks.ndim):  # a mean, and a slope in that axis's spin
            down, up = np.moveaxis(couplings, axis, 0)
            couplings = np.stack([up + down, up - down], axis) / 2
        for members in np.ndindex(masks.shape[1:]):
            groups.append((sets[:, np.flatnonzero(members)], couplings[(..., *members)]))
    return groups


def moved_masks(forbidden: Masks, theirs: Sites, ours: Sites, places: np.ndarray) -> Tables:
    """The same entries on `ours`, given the place there of each spin of `theirs`."""
    if (places == np.arange(len(places))).all():
        return list(forbidden)
    moved = []
    for sets, masks in forbidden:
        masks = masks.copy()
        for own, mask in zip(sets, masks, strict=True) if isinstance(ours, OneHot) else ():
            codes = (ours.value_of[places[theirs.spins_of(site[None])]] for site in own)
            mask[np.ix_(*codes)] = mask.copy()
        moved.append((ours.site_of[places[theirs.start[sets]]], masks))
    return moved
