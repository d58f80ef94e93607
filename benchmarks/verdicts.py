"""How often a call answers, and rightly: `python benchmarks/verdicts.py [PART] [COUNT] [FIRST]`.

The models are random, with terms of up to five spins, from hot to very cold. In the part "usual",
small ones are checked by enumeration. Larger ones are made of up to 60 small parts that share no
spin, or of independent terms, so that their energy is known too. The part "scales" adds huge terms
to small models, and checks every observable of every call, and "sites" does so for tables on
q-state sites. "stopping" runs steps="auto" with few chains at critical points. FIRST is the first
model's seed.
"""

from __future__ import annotations

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import KAGOME_BETA, SQUARE_BETA, hardware, show
from scales import Enumeration, TableEnumeration, Terms, far_apart
from scipy.special import softmax

import torchbm as tb


def random_terms(generator: np.random.Generator, n: int) -> Terms:
    orders = generator.choice(
        [1, 2, 3, 4, 5], generator.integers(1, 4), p=[0.1, 0.2, 0.35, 0.25, 0.1]
    )
    binary, count = generator.random() < 0.5, int(n * generator.uniform(0.7, 3))
    terms = (
        tuple(sorted(generator.choice(n, generator.choice(orders), replace=False).tolist()))
        for _ in range(count)
    )
    return {term: generator.choice([-1.0, 1.0]) if binary else generator.normal() for term in terms}


def enumerated(terms: Terms, n: int, beta: float) -> float:
    """The total energy, with none of the package's code."""
    states = np.arange(2**n)
    energy = np.zeros(2**n)
    for term, coupling in terms.items():
        energy -= coupling * (1 - 2.0 * (np.bitwise_count(states & sum(1 << i for i in term)) & 1))
    return float(softmax(-beta * energy) @ energy)


def small(generator: np.random.Generator, beta: float) -> tuple[tb.Hamiltonian, float]:
    n = int(generator.integers(6, 19))
    terms = random_terms(generator, n)
    return tb.Hamiltonian(terms, n), enumerated(terms, n, beta)


def in_parts(generator: np.random.Generator, beta: float) -> tuple[tb.Hamiltonian, float]:
    parts = [random_terms(generator, 10) for _ in range(generator.integers(5, 61))]
    terms = {
        tuple(10 * k + i for i in term): value
        for k, part in enumerate(parts)
        for term, value in part.items()
    }
    return tb.Hamiltonian(terms, 10 * len(parts)), sum(enumerated(part, 10, beta) for part in parts)


def independent(generator: np.random.Generator, beta: float) -> tuple[tb.Hamiltonian, float]:
    """Each term has one spin that no earlier one has. Elimination cannot follow these."""
    n, order = int(generator.integers(150, 301)), int(generator.integers(3, 5))
    terms = {
        (*generator.choice(i, order - 1, replace=False).tolist(), i): generator.normal()
        for i in range(n // 4, n)
    }
    sizes = np.abs(list(terms.values()))
    return tb.Hamiltonian(terms, n), float(-sizes @ np.tanh(beta * sizes))


def verdicts(make: Any, count: int, sampler: str) -> Iterator[tuple[bool, float]]:
    for seed in range(count):
        generator = np.random.default_rng(seed)
        beta = float(np.exp(generator.uniform(np.log(0.2), np.log(5))))
        h, exact = make(generator, beta)
        run = tb.sample(h, beta, sampler, seed=seed, progress=False)
        miss = max(0.0, abs(run["energy"].mean - exact / h.n_spins) - 1e-12)
        yield run.converged, miss and miss / run["energy"].error


def misses(found: Any, exact: dict[str, float]) -> float:
    """The largest, in errors. Differences in the last digits do not count."""
    gaps = [
        (abs(found[name].mean - value) - 1e-9 - 1e-13 * abs(value)) / (found[name].error or 1e-300)
        for name, value in exact.items()
        if name in found
    ]
    return float(np.nanmax([0, *gaps]))


def calls_on_far_scales(seed: int, tables: bool) -> Iterator[tuple[str, bool, float]]:
    """For one model: each call, whether it converged or proved, and its largest miss."""
    generator = np.random.default_rng([1, seed])
    n, beta = int(generator.integers(6, 13)), float(10 ** generator.uniform(-2, 2))
    if tables:
        exact = TableEnumeration(generator)
        h = tb.Hamiltonian.from_tables(exact.tables, exact.states)
    else:
        terms = far_apart(generator, random_terms(generator, n), n)
        h, exact = tb.Hamiltonian(terms, n), Enumeration(terms, n)
    options = {"seed": seed, "progress": False}
    run = tb.sample(h, beta, **options)
    yield "`sample`", run.converged, misses(run, exact.at(beta))
    starts = ["mixed", "ordered", "random", h.encode(generator.integers(h.states))]
    for name in ("metropolis", "heat-bath" if tables else "swendsen-wang", "tempering"):
        start, chains = starts[generator.integers(4)], int(generator.choice([1, 8, 64]))
        run = tb.sample(h, beta, name, start=start, chains=chains, **options)
        yield f"`sample`, `{name}`, any start", run.converged, misses(run, exact.at(beta))
    curve = tb.thermodynamics(h, beta * np.geomspace(1e-4, 1, 5), **options)
    worst = max(misses(curve.at(own), exact.at(own)) for own in curve.betas)
    yield "`thermodynamics`", curve.converged, worst
    for method in ("auto", "ais"):
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            found = {"log_partition": tb.log_partition(h, beta, method, seed=seed)}
        yield f"`log_partition`, `{method}`", not doubts, misses(found, exact.at(beta))
    best = tb.minimize(h, **options)
    excess = exact.excess[exact.index(h.decode(best.states).numpy())]
    yield "`minimize`", best.proved, np.inf if excess.max() > (1e-6 if tables else 1e-13) else 0.0


def scales(count: int = 500, first: int = 0, tables: bool = False) -> None:
    found = defaultdict(list)
    for seed in range(first, first + count):
        for call, converged, miss in calls_on_far_scales(seed, tables):
            found[call].append(miss if converged else np.nan)
            if converged and miss > 5:
                print(f"model {seed}, {call}: {miss:.3g} errors off", flush=True)
    rows = [
        [call, f"{np.isfinite(own).mean():.1%}", int(np.greater(own, 5).sum()), np.nanmax(own)]
        for call, own in found.items()
    ]
    header = ["Call", "Converged or proved", "Of those, past 5 errors", "Largest miss"]
    kind = "q-state sites" if tables else "scales far apart"
    show(f"Verdicts on {count} models with {kind}", header, rows)


def sites(count: int = 100, first: int = 0) -> None:
    scales(count, first, tables=True)


def stopping(count: int = 400, first: int = 0) -> None:
    """Against a run with so many chains that its own error hardly counts."""
    rows = []
    for title, h, beta in (
        ("square 16²", tb.models.square(16), SQUARE_BETA),
        ("kagome 8²", tb.models.kagome(8, 0.1), KAGOME_BETA[0.1]),
        ("cubic 6³", tb.models.cubic(6), 0.221655),
    ):
        built = tb.samplers.Metropolis(h, beta)
        true = tb.sample(built, chains=256, steps=60_000, warmup=3000, seed=10**6, progress=False)
        names = ("energy", "abs_magnetization", "specific_heat", "susceptibility", "binder")
        for chains in (8, 16):
            found = []
            for seed in range(first, first + count):
                run = tb.sample(built, chains=chains, steps="auto", seed=seed, progress=False)
                scores = [(run[name].mean - true[name].mean) / run[name].error for name in names]
                found += [[run.progress.sweeps, *scores]] * run.converged
            sweeps, scores = np.array(found)[:, 0], np.array(found)[:, 1:]
            soonest = scores[sweeps == sweeps.min(), names.index("susceptibility")]
            bias = f"{soonest.mean():.2f} ± {soonest.std() / len(soonest) ** 0.5:.2f}"
            off = int((np.abs(scores).max(1) > 4).sum())
            rows.append(
                [title, chains, len(found), off, len(soonest), bias, f"{scores[:, 3].mean():.2f}"]
            )
    header = ["Model", "Chains", "Converged", "Four errors off", "Stop first", "Their χ, in errors"]
    show(f"steps='auto' over {count} seeds", [*header, "That of all"], rows)


def usual(count: int = 1000) -> None:
    rows = []
    for title, make, share, sampler in (
        ("6 to 18 spins", small, 1, "auto"),
        ("50 to 600 spins, in parts", in_parts, 0.04, "auto"),
        ("150 to 300 spins, independent terms", independent, 0.02, "auto"),
        ("6 to 18 spins", small, 0.3, "tempering"),
        ("6 to 18 spins", small, 0.3, "metropolis"),
    ):
        answered, gaps = np.array(list(verdicts(make, max(1, int(share * count)), sampler))).T
        gaps = gaps[answered > 0]
        rows.append(
            [
                title,
                sampler,
                len(answered),
                f"{answered.mean():.1%}",
                f"{(gaps < 2).mean():.1%}",
                int((gaps > 4).sum()),
                float(gaps.max(initial=0)),
            ]
        )
    show(
        "Verdicts on the energy",
        [
            "Models",
            "Sampler",
            "Runs",
            "Converged",
            "Of those, within 2 errors",
            "Past 4",
            "Largest miss",
        ],
        rows,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", tb.ConvergenceWarning)
    print(hardware())
    for part in (usual, scales, sites, stopping):
        if sys.argv[1:2] in ([], [part.__name__]):
            part(*map(int, sys.argv[2:]))
