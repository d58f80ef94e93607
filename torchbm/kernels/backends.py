"""Choose a backend. Each is imported only when it is used."""

from __future__ import annotations

import torch

from torchbm import checks
from torchbm.kernels.engine import Engine
from torchbm.kernels.torch_backend import TorchEngine

BACKENDS = ("auto", "numba", "torch")


def engine_type(backend: str, device: torch.device) -> type[Engine]:
    if checks.one_of(backend, "backend", BACKENDS) == "auto":
        backend = "numba" if device.type == "cpu" else "torch"
    if backend == "numba":
        if device.type != "cpu":
            raise ValueError(f"the numba backend runs on the CPU, not {device}; use backend 'auto'")
        from torchbm.kernels.numba_backend.engine import NumbaEngine

        return NumbaEngine
    return TorchEngine
