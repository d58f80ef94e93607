"""Forbidden entries, as pairs of sites [n, order] and masks [n, q, ..., q] over their codes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbm.models.tables import Tables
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
