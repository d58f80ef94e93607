"""Time to solution on one core: `python benchmarks/ground_states.py [FILE=TARGET ...]`.

The time to solution is what reaches the target with a chance of 99%: the time of one read, times
log(0.01) / log(1 - p), at the best of several lengths and without the set-up. Our anneals are
measured in that way too. Whole calls of `tb.minimize`, with new seeds, no tuning and their set-up,
are shown beside them. Where a program never reached the target, its time is a lower bound.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import fastest, hardware, on_one_core, show, timed

import torchbm as tb
from torchbm.integrations.dimod import to_bqm, to_polynomial
from torchbm.simulation.simulated_annealing import SimulatedAnnealing

SECONDS = 2.0  # for each length of each peer
Reads = Callable[[int, int, int], np.ndarray]  # the energies of so many reads, sweeps and seed


def labs(n: int) -> tb.Hamiltonian:
    lags = [[(i, i + k) for i in range(n - k)] for k in range(1, n)]
    return tb.Hamiltonian([(a + b, -1.0) for pairs in lags for a in pairs for b in pairs])


def planted(n: int, order: int, per_spin: int) -> tuple[tb.Hamiltonian, float]:
    """A hidden state breaks one term in ten, so linear algebra is no help. Its energy is the
    target.
    """
    generator = np.random.default_rng(0)
    sites = tb.models.random_p_spin(n, order, per_spin * n).groups[order].sites
    hidden = generator.choice([-1.0, 1.0], n)
    signs = np.where(np.arange(len(sites)) % 10 == 0, -1, 1)
    h = tb.Hamiltonian.from_arrays([(sites, signs * hidden[sites].prod(1))], n)
    return h, float(h.energy(hidden))


def in_order(samples: Any, h: tb.Hamiltonian) -> np.ndarray:
    return h.energy(
        samples.record.sample[:, [samples.variables.index(label) for label in h.labels]]
    ).numpy()


def dwave(h: tb.Hamiltonian, model: Any = None) -> Reads:
    from dwave.samplers import SimulatedAnnealingSampler

    model, sampler = model or to_bqm(h), SimulatedAnnealingSampler()
    # Finding its default range of beta is set-up too.
    betas = sampler.sample(model, num_sweeps=2).info["beta_range"]
    return lambda reads, sweeps, seed: in_order(
        sampler.sample(model, num_reads=reads, num_sweeps=sweeps, seed=seed, beta_range=betas), h
    )


def penalty(h: tb.Hamiltonian) -> Reads:
    import dimod

    return dwave(
        h, dimod.make_quadratic(to_polynomial(h), 2 * float(h.couplings.abs().max()), "SPIN")
    )


def openjij(h: tb.Hamiltonian) -> Reads:
    from openjij import SASampler

    terms = {term: -coupling for term, coupling in h.terms().items() if term}
    # Given a seed, it makes all reads alike.
    return lambda reads, sweeps, _: in_order(
        SASampler().sample_hubo(terms, "SPIN", num_reads=reads, num_sweeps=sweeps, num_threads=1), h
    )


def bifurcation(h: tb.Hamiltonian) -> Reads:
    import simulated_bifurcation as sb

    matrix, (pairs, couplings) = torch.zeros(h.n_spins, h.n_spins), h.groups[2]
    matrix[pairs[:, 0], pairs[:, 1]] = -couplings.float()

    def run(reads: int, sweeps: int, seed: int) -> np.ndarray:
        torch.manual_seed(seed)
        options = {
            "agents": reads,
            "max_steps": sweeps,
            "mode": "discrete",
            "early_stopping": False,
        }
        found = sb.minimize(matrix, domain="spin", best_only=False, verbose=False, **options)[0]
        return h.energy(found.sign()).numpy()

    return run


def best_time(run: Reads, target: float) -> tuple[float, bool]:
    """The best time over the lengths that fit, and whether any read reached the target."""
    best, set_up = math.inf, fastest(lambda: run(1, 2, 1), 2)
    seconds, energies = timed(lambda: run(8, 30, 1))
    pace = max(seconds - set_up, seconds / 8) / (30 * len(energies))
    for sweeps in (10, 30, 100, 300, 1000, 3000, 10_000):
        if (reads := min(int(SECONDS / (pace * sweeps)), 2000)) < 3:
            break
        seconds, energies = timed(partial(run, reads, sweeps, sweeps))
        share = float((energies <= target).mean())
        each = max(seconds - set_up, seconds / 2) / len(energies)
        pace = each / sweeps
        if share:
            own = each * (1 if share > 0.99 else math.log(0.01) / math.log1p(-share))
            if own > 2 * best:
                break
            best = min(best, own)
    # With no hit in SECONDS at any length, the mean wait is likely above a third of that.
    return (best, True) if math.isfinite(best) else (math.log(100) * SECONDS / 3, False)


def anneals(h: tb.Hamiltonian) -> Reads:
    descent = SimulatedAnnealing(tb.samplers.Metropolis(h, 1.0), 64, seed=0)
    return lambda reads, sweeps, _: np.concatenate(
        [descent.anneal(sweeps)[0] for _ in range(-(-reads // 64))]
    )


def whole_calls(h: tb.Hamiltonian, target: float) -> tuple[float, int]:
    """The time to solution, and the seeds that reached the target."""
    tb.minimize(h, target=target, sweeps=20)  # compile
    times, hits, end = [], 0, time.monotonic() + 4 * SECONDS
    while len(times) < 100 and (left := end - time.monotonic()) > 0:
        seconds, found = timed(partial(tb.minimize, h, left, target, seed=len(times)))
        times, hits = [*times, seconds], hits + bool(found.reached_target)
    if len(times) == 100:
        return float(np.quantile(times, 0.99)), hits
    return math.log(100) * sum(times) / hits if hits else math.inf, hits


def compare(
    title: str, cases: dict[str, tuple[tb.Hamiltonian, float]], programs: dict[str, Any]
) -> None:
    rows = []
    for name, (h, target) in cases.items():
        whole, seeds = whole_calls(h, target)
        found = [best_time(build(h), target) for build in (anneals, *programs.values())]
        cells = [f"{'' if reached else 'over '}{seconds:.2g}" for seconds, reached in found]
        (own, arrived), (best, reached) = found[0], min(found[1:])
        gain = f"{'' if reached else 'over '}{best / own:,.1f}×" if arrived else "unknown"
        rows.append([name, f"{target:,.0f}", f"{whole:.2g} ({seeds})", *cells, gain])
    show(
        title,
        [
            "Instance",
            "Target",
            "`tb.minimize` (seeds)",
            "Our anneals",
            *programs,
            "Best peer / our anneals",
        ],
        rows,
    )


if __name__ == "__main__":
    on_one_core()
    print(hardware())
    pairwise = {"dwave-samplers": dwave, "simulated-bifurcation": bifurcation}
    if given := [word.rpartition("=") for word in sys.argv[1:]]:
        files = {Path(path).name: (tb.read(path), float(target)) for path, _, target in given}
        compare("Seconds to solution: pairwise files", files, pairwise)
    else:
        cases = {
            f"planted {p}-spin, N={n}": planted(n, p, k) for n, p, k in ((100, 3, 4), (50, 4, 6))
        }
        cases |= {
            f"LABS, N={n}": (labs(n), energy)
            for n, energy in ((20, 26), (25, 36), (30, 59), (35, 73))
        }
        compare(
            "Seconds to solution: many-spin terms",
            cases,
            {"OpenJij": openjij, "dimod's penalty": penalty},
        )
