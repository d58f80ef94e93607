"""Batched Markov chains with one contract: `init`, then `step`."""

import importlib.util
from typing import TYPE_CHECKING

from torchbm.samplers.conditional import ConditionalCluster
from torchbm.samplers.core.base import Sampler, State
from torchbm.samplers.cycle import Cycle
from torchbm.samplers.exact import Exact
from torchbm.samplers.gibbs import Gibbs
from torchbm.samplers.heat_bath import HeatBath
from torchbm.samplers.hidden import HiddenSwendsenWang
from torchbm.samplers.metropolis import Metropolis
from torchbm.samplers.pair import PairCluster
from torchbm.samplers.parity import ParityCluster
from torchbm.samplers.reflection import Reflection
from torchbm.samplers.swendsen_wang import SwendsenWang
from torchbm.samplers.symmetry import SymmetryCluster
from torchbm.samplers.tempering.parallel import ParallelTempering
from torchbm.samplers.wolff import Wolff

__all__ = [
    "ConditionalCluster",
    "Cycle",
    "Exact",
    "Gibbs",
    "HeatBath",
    "HiddenSwendsenWang",
    "Metropolis",
    "PairCluster",
    "ParallelTempering",
    "ParityCluster",
    "Reflection",
    "Sampler",
    "State",
    "SwendsenWang",
    "SymmetryCluster",
    "Wolff",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Modules that have moved away stay attributes, as in `tb.samplers.names`."""
        if importlib.util.find_spec(path := f"{__name__}.{name}") is None:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module(path)
