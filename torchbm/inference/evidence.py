"""From what a user knows of some sites to codes, with -1 at the others."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.data.table import has_names, named_states
from torchbm.inference.sources import broadcast
from torchbm.models.labels import sites_of
from torchbm.sites.base import Sites


def codes_of(given: Any, sites: Sites) -> Tensor:
    """Codes [..., sites]: from values with NaN, `{site: value}`, or states with names."""
    if isinstance(given, Observations):
        return given.codes().long()
    if isinstance(given, Mapping):
        return _from_mapping(given, sites)
    if has_names(given):
        spins = named_states(given, sites, missing=True)
        return sites.decode(spins).where(sites.known(spins), -1)
    values = checks.as_tensor(given).detach()
    if values.shape[-1:] == (sites.n_spins,) != (sites.n_sites,):  # one-hot, as samplers give
        return sites.decode(sites.checked(values))
    if values.shape[-1:] != (sites.n_sites,) or values.is_complex():
        raise ValueError(f"states must have shape [..., {sites.n_sites}], not {list(values.shape)}")
    unknown = values.isnan()
    codes = sites.codes(values).masked_fill(unknown, 0)
    if bool(sites.are_no_codes(codes).any()):
        first = sites.values(torch.zeros_like(values, dtype=torch.int64))
        sites.checked(values.where(~unknown, first) if unknown.any() else values)  # names the fault
    return codes.long().masked_fill(unknown, -1)


def _from_mapping(given: Mapping[Any, Any], sites: Sites) -> Tensor:
    places, columns = sites_of(given, sites.labels, "the evidence"), []
    for site, value in zip(places, given.values(), strict=True):
        unknown = torch.zeros((), dtype=torch.bool)
        if not has_names(value) and (unknown := checks.as_tensor(value).isnan().cpu()).any():
            value = (
                checks.as_tensor(value).cpu().masked_fill(unknown, sites.values(torch.tensor(0)))
            )
        columns.append(sites.code_of(site, value).cpu().masked_fill(unknown, -1))
    shape = broadcast({f"site {at}": own.shape for at, own in zip(places, columns, strict=True)})
    codes = torch.full((*shape, sites.n_sites), -1)
    for site, column in zip(places, columns, strict=True):
        codes[..., site] = column
    return codes
