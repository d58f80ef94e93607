"""Build every kernel as the engine launches it, for the GPUs named on the command line.

None is needed. It prints each kernel's name with the GPU.
"""

import sys
from pathlib import Path

import torch

from torchbm.backends.self_check import passes
from torchbm.backends.triton import engine, tiles

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
from gpu_kernels import compiled, kernels_of

import torchbm as tb

built = set()


def build(kernel, _programs, _like, arguments, constants):
    # The newest GPUs get one variant of each kernel, and the first named gets them all.
    for capability in sys.argv[1 : 2 if kernel in built else None]:
        built.add(kernel)
        kinds = [getattr(value, "dtype", None) for value in arguments]
        if (key := str((kernel, kinds, constants, capability))) not in built:
            built.add(key)
            if compiled(kernel, arguments, constants, int(capability)).asm["cubin"]:
                print(kernel.__name__, capability)


for model, most in ((tb.models.square(16), 80), (tb.models.kagome(8, 0.1), 130)):
    local = kernels_of(model, "metropolis")[0]
    assert local.for_a_spin <= most and not local.barriers, local

tiles.start, tiles.is_interpreted = build, lambda _: False
torch.empty_like = torch.zeros_like  # nothing runs, yet indices must be in range
passes(engine.TritonEngine, torch.device("cpu"))
