"""Sweeps and independent samples beside the peers, all on one core: `python benchmarks/sweeps.py`.

A sweep's time is the difference between a long and a short call, which leaves out set-up and
compilation for everyone. All start from states in equilibrium, and must keep their energy.
"""

from __future__ import annotations

import os

if hasattr(os, "sched_setaffinity"):  # before any library counts its threads
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

from functools import partial
from typing import Any

import numpy as np
import peers
import torch
from common import KAGOME_BETA, SQUARE_BETA, fastest, hardware, show, timed

import torchbm as tb
from torchbm.samplers import HeatBath, Metropolis, SwendsenWang

CHAINS = (1, 16, 64, 256)
OURS = "torchbm"


def equilibrium(hamiltonian: tb.Hamiltonian, beta: float) -> tuple[np.ndarray, float, float]:
    """States for every chain, and the mean and spread of the energy per spin."""
    run = tb.sample(
        hamiltonian,
        beta,
        "swendsen-wang",
        chains=max(CHAINS),
        steps=400,
        warmup=150,
        progress=False,
    )
    return run.spins.to(torch.int8).numpy(), run["energy"].mean, float(run.series["energy"].std())


def measure(
    build: Any, hamiltonian: tb.Hamiltonian, beta: float, start: np.ndarray
) -> tuple[float, float, Any]:
    """Nanoseconds for each spin and sweep, the seconds of set-up, and the function itself."""
    building, run = timed(lambda: build(hamiltonian, beta, len(start)))
    first = timed(lambda: run(start, 2))[0]
    short, sweeps = fastest(lambda: run(start, 2), 2), max(6, 512 // len(start))
    while True:
        extra = fastest(lambda: run(start, sweeps), 2) - short  # noqa: B023
        if extra > max(0.3, short / 2):
            return extra / ((sweeps - 2) * start.size) * 1e9, building + first, run
        sweeps *= 3


def compare(
    title: str, hamiltonian: tb.Hamiltonian, beta: float, programs: dict[str, Any], state: Any
) -> dict[str, float]:
    spins, energy, spread = state
    rows, times = [], {}
    for name, build in programs.items():
        found = {chains: measure(build, hamiltonian, beta, spins[:chains]) for chains in CHAINS}
        times[name] = [found[chains][0] for chains in CHAINS]
        reached = found[16][2](spins[:16], 2000 if "hubo" in name else 200).mean()
        agrees = abs(reached - energy) < 4 * spread / 16**0.5
        rows.append(
            [name, *times[name], found[64][1], f"{reached:.3f}" + ("" if agrees else " DISAGREES")]
        )
    ours, theirs = (
        np.min([t for name, t in times.items() if name.startswith(OURS) == own], axis=0)
        for own in (True, False)
    )
    rows.append(
        [
            "**fastest peer / ours**",
            *(f"**{ratio:.1f}×**" for ratio in theirs / ours),
            "",
            f"{energy:.3f} ± {spread / 4:.3f}",
        ]
    )
    show(
        f"{title} (ns per spin and sweep)",
        ["Program", *(f"{n} chain{'s' * (n > 1)}" for n in CHAINS), "Set-up (s)", "Energy"],
        rows,
    )
    return {name: values[CHAINS.index(64)] for name, values in times.items()}


def independent_samples(
    hamiltonian: tb.Hamiltonian, beta: float, start: np.ndarray, times: dict[str, float]
) -> None:
    """A peer is given the tau of its algorithm as we measure it, and its measuring for free."""
    rows, taus = [], {}
    lengths = {
        "auto": 1500,
        "swendsen-wang": 1500,
        "hidden-swendsen-wang": 1500,
        "metropolis": 30_000,
        "heat-bath": 70_000,
    }
    for name, steps in lengths.items():
        tb.sample(tb.models.kagome(4, 0.1), 0.3, name, steps=2000, progress=False)  # compile
        seconds, run = timed(
            partial(
                tb.sample,
                hamiltonian,
                beta,
                name,
                steps=steps,
                warmup=0,
                start=start,
                progress=False,
            )
        )
        taus[name] = run["abs_magnetization"].tau
        label = f"auto: {run.sampler}, with its pilot" if name == "auto" else name
        rows.append(
            [f"{OURS} {label}", taus[name], steps * len(start) / (2 * taus[name] * seconds)]
        )
    for name, algorithm in (("OpenJij sample_hubo", "metropolis"), ("thrml", "heat-bath")):
        rows.append(
            [name, taus[algorithm], 1e9 / (2 * taus[algorithm] * times[name] * hamiltonian.n_spins)]
        )
    best_peer = max(row[2] for row in rows[-2:])
    rows = [[*row, f"{row[2] / best_peer:.3g}×"] for row in rows]
    show(
        "Independent samples of |m|, kagome L=36, 64 chains",
        ["Program", "τ", "Per second", "Against the best peer"],
        rows,
    )


def main() -> None:
    torch.set_num_threads(1)
    print(hardware())
    local = {f"{OURS} {kind.name}": partial(peers.ours, kind) for kind in (Metropolis, HeatBath)}
    square, kagome = tb.models.square(64), tb.models.kagome(36, 0.1)
    state = equilibrium(square, SQUARE_BETA)
    clusters = {
        OURS: partial(peers.ours, SwendsenWang),
        "mcising": partial(peers.mcising, "swendsen_wang"),
        "peapods": partial(peers.peapods, True),
        "OpenJij": partial(peers.openjij, "swendsen wang"),
    }
    compare("Swendsen-Wang, square 64² at Tc", square, SQUARE_BETA, clusters, state)
    others = {
        "mcising": partial(peers.mcising, "metropolis"),
        "dwave-samplers": peers.dwave,
        "peapods": partial(peers.peapods, False),
        "OpenJij": partial(peers.openjij, "single spin flip"),
        "thrml": peers.thrml,
    }
    compare("Local updates, square 64² at Tc", square, SQUARE_BETA, local | others, state)
    beta = KAGOME_BETA[0.1]
    state = equilibrium(kagome, beta)
    many_spin = {"OpenJij sample_hubo": peers.openjij_hubo, "thrml": peers.thrml}
    times = compare(
        "Local updates, kagome L=36, r=0.1 at Tc", kagome, beta, local | many_spin, state
    )
    independent_samples(kagome, beta, state[0][:64], times)


if __name__ == "__main__":
    main()
