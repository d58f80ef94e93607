"""What the GPU kernels compile to: `python benchmarks/gpu_kernels.py [CAPABILITY]`.

It needs no GPU, and times nothing. Each sampler makes one measured sweep with its kernels compiled
instead of run, with the tiles and arguments that a GPU would get. Triton's `cuobjdump` then lists
the machine instructions. Loops are counted once, so a row with one has no figure for a spin.
"""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import mangle_type

import torchbm as tb
from torchbm.backends.triton import tiles
from torchbm.backends.triton.engine import TritonEngine
from torchbm.simulation.names import named_sampler

CHAINS = 64
_SPINS = {"local_update": 4, "packed_update": 16}  # that a thread updates


class Counted(NamedTuple):
    name: str
    blocks: int
    instructions: int
    barriers: int
    barriers_in_inner_loops: int
    registers: int
    for_a_spin: float | None


def compiled(kernel: Any, arguments: Any, constants: Any, capability: int) -> Any:
    constants = dict(constants)
    options = {"num_warps": constants.pop("num_warps")}
    signature = dict(zip(kernel.arg_names, map(mangle_type, arguments), strict=False))
    # As in a launch, tensors are known to be aligned.
    aligned = {
        (at,): [["tt.divisibility", 16]] for at, x in enumerate(arguments) if torch.is_tensor(x)
    }
    signature |= dict.fromkeys(constants, "constexpr")
    source = triton.compiler.ASTSource(kernel, signature, constants, aligned)
    return triton.compile(source, GPUTarget("cuda", capability, 32), options)


def counted(kernel: Any, blocks: int, arguments: Any, constants: Any, capability: int) -> Counted:
    tools = Path(triton.__file__).parent / "backends/nvidia/bin"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled(kernel, arguments, constants, capability).asm["cubin"])
        file.flush()
        options: Any = {"capture_output": True, "text": True, "env": {"PATH": str(tools)}}
        code, usage = (
            subprocess.run([tools / "cuobjdump", flag, file.name], **options).stdout
            for flag in ("-sass", "-res-usage")
        )
    lines = re.findall(r"^\s+/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\d+ )?([A-Z0-9]+)(.*?);", code, re.M)
    steps = [(int(at, 16), name, rest) for at, name, rest in lines if name != "NOP"]
    jumps = [(int(rest.split()[-1], 16), at) for at, name, rest in steps if name == "BRA"]
    loops = [(low, high) for low, high in jumps if low < high]
    over_colours = "blocks" in kernel.arg_names and len(loops) > 0
    loops = sorted(loops, key=lambda loop: loop[1] - loop[0])[: len(loops) - over_colours]
    inner = [(a, b) for a, b in loops if not any(a < c and d < b for c, d in loops)]
    barriers = [at for at, name, _ in steps if name == "BAR"]
    inside = sum(any(low <= at <= high for low, high in inner) for at in barriers)
    registers = int(re.findall(r"REG:(\d+)", usage)[0])
    each = len(steps) / _SPINS[kernel.__name__] if kernel.__name__ in _SPINS and not loops else None
    return Counted(kernel.__name__, blocks, len(steps), len(barriers), inside, registers, each)


def kernels_of(model: Any, name: str, capability: int = 80, **options: Any) -> list[Counted]:
    """Each kernel of one measured sweep, as it is first launched."""
    found: dict[str, Counted] = {}

    def count(kernel: Any, blocks: int, _: Any, arguments: Any, constants: Any) -> None:
        if kernel.__name__ not in found:
            found[kernel.__name__] = counted(kernel, blocks, arguments, constants, capability)

    with patch("torchbm.samplers.core.ising.engine_type", lambda *_: TritonEngine):
        sampler = named_sampler(name, model, 0.4, **options)
    state = named_sampler("heat-bath", model, 0.4).init(CHAINS)
    with (
        patch.object(tiles, "start", count),
        patch.object(tiles, "is_interpreted", lambda _: False),
    ):
        sampler.measure(state, 1, torch.zeros(CHAINS, dtype=torch.float64), False)
    return list(found.values())


def cases() -> Iterator[tuple[str, Any, str]]:
    square, random = tb.models.square(1024), np.random.default_rng(0)
    yield "square 1024²", square, "metropolis"
    yield "square 1024²", square, "swendsen-wang"
    yield "kagome", tb.models.kagome(128, 0.1), "metropolis"
    yield "plaquettes", tb.models.square(256) + tb.models.plaquette(256, 0.2), "pair-cluster"
    yield "random graph", tb.models.random_p_spin(10_000, 3, 20_000), "metropolis"
    yield "Potts, 5 states", tb.models.potts(128, 5), "heat-bath"
    pairs = zip(*np.triu_indices(40, 1), strict=True)
    tables = {(int(a), int(b)): random.normal(size=(21, 21)) / 40 for a, b in pairs}
    yield "dense, 21 states", tb.Hamiltonian.from_tables(tables, 21), "heat-bath"
    yield "dense, three-spin", tb.models.random_p_spin(40, 3, 5000), "metropolis"


if __name__ == "__main__":
    from common import show

    capability, rows = int(sys.argv[1]) if sys.argv[1:] else 80, []
    for title, model, name in cases():
        for own in kernels_of(model, name, capability):
            rows.append([title, *own[:-1], "" if own.for_a_spin is None else round(own.for_a_spin)])
    header = ["Model", "Kernel", "Blocks", "Instructions", "Barriers", "In an inner loop"]
    title = f"Triton {triton.__version__} for sm_{capability}, with {CHAINS} chains"
    show(title, [*header, "Registers", "For a spin"], rows)
