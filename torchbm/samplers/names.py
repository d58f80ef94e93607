"""Samplers by name."""

from __future__ import annotations

import re
from typing import Any

from torchbm.samplers.conditional import ConditionalCluster
from torchbm.samplers.cycle import Cycle
from torchbm.samplers.gibbs import Gibbs
from torchbm.samplers.hidden import HiddenSwendsenWang
from torchbm.samplers.ising import IsingSampler
from torchbm.samplers.local import HeatBath, Metropolis
from torchbm.samplers.swendsen_wang import SwendsenWang
from torchbm.samplers.symmetry import SymmetryCluster
from torchbm.samplers.tempering import ParallelTempering

SAMPLERS: dict[str, Any] = {
    kind.name: kind
    for kind in (
        Metropolis,
        HeatBath,
        Gibbs,
        SwendsenWang,
        HiddenSwendsenWang,
        SymmetryCluster,
        ConditionalCluster,
    )
}


def parts_of(name: str, known: list[str]) -> list[str]:
    """ "a+2*b" is a cycle of a, b and b."""
    parts = []
    for item in name.split("+"):
        match = re.fullmatch(r"\s*(?:([1-9]\d?)\*)?([a-z-]+)\s*", item)
        if not match or match[2] not in known:
            raise ValueError(
                f"unknown sampler {item!r}; choose from auto, {', '.join(known)}, or join them "
                "as in 'swendsen-wang+2*metropolis'"
            )
        parts += [match[2]] * int(match[1] or 1)
    return parts


def named_sampler(name: str, model: Any, beta: float | None, **settings: Any) -> IsingSampler:
    """A sampler, a cycle such as "a+2*b", "tempering", or tempering around one: "tempering:a"."""
    head, _, inner = name.partition(":")
    if head == "tempering":
        sampler = named_sampler(inner or Metropolis.name, model, beta, **settings)
        return ParallelTempering(model, beta, sampler=sampler)
    parts = parts_of(name, [*SAMPLERS, "tempering"])
    built = {
        part: SAMPLERS.get(part, ParallelTempering)(model, beta, **settings) for part in set(parts)
    }
    return built[parts[0]] if len(parts) == 1 else Cycle(*(built[part] for part in parts))
