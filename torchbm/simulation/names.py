"""Samplers by name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchbm.base import catalogue
from torchbm.base.catalogue import parts_of
from torchbm.models.disorder import Disorder
from torchbm.models.vector import VectorHamiltonian
from torchbm.samplers.conditional import ConditionalCluster
from torchbm.samplers.cycle import Cycle
from torchbm.samplers.heat_bath import HeatBath
from torchbm.samplers.houdayer import Houdayer
from torchbm.samplers.metropolis import Metropolis
from torchbm.samplers.pair import PairCluster
from torchbm.samplers.parity import ParityCluster
from torchbm.samplers.reflection import Reflection
from torchbm.samplers.tempering.parallel import ParallelTempering

SAMPLERS: dict[str, Any] = {
    name: catalogue.loaded("samplers", entry) for name, entry in catalogue.SAMPLERS.items()
}
# These map nothing, so they take any couplings as they come.
_FOR_DISORDER: dict[str, Any] = {
    kind.name: kind
    for kind in (Metropolis, HeatBath, Houdayer, ConditionalCluster, PairCluster, ParityCluster)
}


def named_sampler(
    name: str, model: Any, beta: float | None, betas: Sequence[float] | None = None, **settings: Any
) -> Any:
    """A sampler, a cycle such as "a+2*b", "tempering", or tempering around one: "tempering:a".

    `betas` is a ladder that tempering chose before.
    """
    if isinstance(model, VectorHamiltonian):
        return Reflection(model, beta, name, **settings)
    head, _, inner = name.partition(":")
    if head == "tempering" and not inner:
        return ParallelTempering(model, beta, betas=betas, **settings)
    if head == "tempering":
        sampler = named_sampler(inner, model, beta, **settings)
        return ParallelTempering(model, beta, sampler=sampler, betas=betas)
    known = _FOR_DISORDER if isinstance(model, Disorder) else SAMPLERS
    if Houdayer.name in name:
        known = known | {Houdayer.name: Houdayer}  # which says what it needs
    parts = parts_of(name, [*known, "tempering"])
    built = {
        part: known.get(part, ParallelTempering)(model, beta, **settings) for part in set(parts)
    }
    return built[parts[0]] if len(parts) == 1 else Cycle(*(built[part] for part in parts))
