"""`torchbm check`: a device's kernels and their speed, for a report to us."""

from __future__ import annotations

import argparse
import itertools
import platform
import time
from typing import Any

import numpy as np
import torch

from torchbm import models
from torchbm.backends.choice import engine_type
from torchbm.backends.self_check import passes
from torchbm.base import checks
from torchbm.base.formatting import table
from torchbm.base.version import versions
from torchbm.cli.output import Output
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.simulation.names import named_sampler

_BETA, _SECONDS = 0.4, 0.2


def check_command(arguments: argparse.Namespace) -> Output:
    device, size = checks.usable_device(arguments.device), arguments.size
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    try:
        right = passes(engine_type("triton", device), device)
        verdict = "all kernels pass" if right else "some kernels give WRONG results"
    except Exception as error:  # a compiler or driver can fail in any way, and we want to know
        right, verdict = False, f"the kernels FAILED to run ({type(error).__name__}: {error})"
    columns = {"numba": "cpu", "torch": device, **({"triton": device} if right else {})}
    square, pairs = models.square(size), np.column_stack(np.triu_indices(4 * size, 1))
    dense = Hamiltonian.from_arrays([(pairs, np.sin(np.arange(len(pairs))) / size**0.5)])
    cases: dict[str, tuple[Hamiltonian, str, dict[str, Any]]] = {
        "square, metropolis": (square, "metropolis", {}),
        "square, swendsen-wang": (square, "swendsen-wang", {}),
        "square, fixed composition": (square, "metropolis", {"magnetization": size % 2 / size**2}),
        "kagome, hidden clusters": (models.kagome(size, 0.1), "hidden-swendsen-wang", {}),
        "plaquettes, pair clusters": (square + models.plaquette(size, 0.1), "pair-cluster", {}),
        "fully connected": (dense, "metropolis", {}),
        "dense, three-spin": (models.random_p_spin(4 * size, 3, 20 * size**2), "metropolis", {}),
    }
    times: dict[str, dict[str, float]] = {title: {} for title in cases}
    for (title, (h, kind, options)), (backend, place) in itertools.product(
        cases.items(), columns.items()
    ):
        sampler = named_sampler(kind, h, _BETA, backend=backend, device=place, **options)
        times[title][backend] = _nanoseconds(sampler, arguments.chains)
    rows = [[title, *(f"{own:.3g}" for own in found.values())] for title, found in times.items()]
    header = [f"ns per spin, {arguments.chains} chains", *columns]
    lines = [f"{name}, {versions()}", f"triton: {verdict}", "", table(header, rows)]
    data = {"device": name, "versions": versions(), "verdict": verdict, "nanoseconds": times}
    return Output(lines, data, int(not right))


def _nanoseconds(sampler: Any, chains: int) -> float:
    state, sweeps, seconds = sampler.step(sampler.init(chains)), 0, 0.0
    while seconds < _SECONDS:
        sweeps, began = 2 * sweeps + 1, time.perf_counter()
        int(sampler.step(state, sweeps).visible[0, 0])  # waits for the device
        seconds = time.perf_counter() - began
    return 1e9 * seconds / (sweeps * chains * sampler.n_spins)
