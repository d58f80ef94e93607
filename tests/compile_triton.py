"""Build every variant of every kernel for the GPUs named on the command line. None is needed."""

import sys

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import mangle_type

from torchbm.kernels.backends import _trial
from torchbm.kernels.triton_backend import engine

built = set()


def build(kernel, _rows, _spins, *arguments, **flags):
    constants = {**flags, "ROWS": 4, "LANES": 64}
    signature = dict(zip(kernel.arg_names, map(mangle_type, arguments), strict=False))
    signature |= dict.fromkeys(constants, "constexpr")
    for capability in sys.argv[1:]:
        if (key := str((signature, constants, capability))) not in built:
            built.add(key)
            source = triton.compiler.ASTSource(kernel, signature, constants)
            if triton.compile(source, target=GPUTarget("cuda", int(capability), 32)).asm["cubin"]:
                print(kernel.__name__, capability)


engine.launch = build
_trial(engine.TritonEngine, torch.device("cpu"))
