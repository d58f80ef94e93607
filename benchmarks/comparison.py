"""`tb.compare`: `python benchmarks/comparison.py [PART ...]`, with default options.

The parts are times, alarms, faults and divergences.
"""

from __future__ import annotations

import itertools
import math
import os
from functools import partial

import numpy as np
import torch
from common import run_parts, show, timed

import torchbm as tb

RUNS = int(os.environ.get("TORCHBM_RUNS", 20))
compare = partial(tb.compare, progress=False)


def draw(h: tb.Hamiltonian, beta: float, seed: int, count: int = 10_000) -> torch.Tensor:
    return tb.dataset(h, beta, count, seed=seed, progress=False).spins


class Claiming:
    """Gives these `rows`, and claims the probabilities exp(-beta E - log_z)."""

    def __init__(self, rows: torch.Tensor, h: tb.Hamiltonian, beta: float, log_z: float) -> None:
        self._rows, self._given = rows, 0
        self.log_prob = lambda spins: -beta * h.energy(spins) - log_z

    def sample(self, shape: tuple[int]) -> torch.Tensor:
        self._given += shape[0]
        return self._rows[self._given - shape[0] : self._given]


def times() -> None:
    rows, square, potts = [], tb.models.square(24), tb.models.potts(16, 3)
    compare(draw(tb.models.square(16), 0.3, 0), tb.models.square(16), 0.3)  # loads the kernels
    for name, h, beta in [("square 24²", square, b) for b in (0.28, 0.4407, 0.6)] + [
        ("Potts 16², q = 3", potts, b) for b in (1.005, 1.2)
    ]:
        spins = draw(h, beta, 1)
        seconds = [timed(partial(compare, Claiming(spins, h, beta, 0), h, beta))[0] for _ in "12"]
        rows.append([name, str(beta), *seconds])
    show("Seconds for 10,000 samples and their log_prob", ["Target", "β", "First", "Later"], rows)


def alarms() -> None:
    models, generator = tb.models, np.random.default_rng(0)
    tables = {pair: generator.normal(size=(4, 4)) for pair in models.square(4).terms()}
    targets = {
        "honeycomb(8)": (models.honeycomb(8), 0.66),
        "cubic(5), cold": (models.cubic(5), 0.4),
        "triangular(9), antiferromagnet": (models.triangular(9, coupling=-1), 1.5),
        "Baxter-Wu(6)": (models.baxter_wu(6), 0.42),
        "Newman-Moore(8)": (models.newman_moore(8), 1.0),
        "random 3-spin, 20 spins, cold": (models.random_p_spin(20, 3, 40), 1.5),
        "square(10) in a field, very cold": (models.square(10, field=0.02), 0.9),
        "Potts(8), q = 4": (models.potts(8, 4), 1.1),
        "Potts(6), q = 6, cold": (models.potts(6, 6), 1.6),
        "random tables, q = 4": (tb.Hamiltonian.from_tables(tables, 4), 1.0),
    }
    rows = []
    for name, (h, beta) in targets.items():
        sizes = [(200, 1000, 3000, 10_000)[run % 4] for run in range(RUNS)]
        parts = draw(h, beta, 1, sum(sizes)).split(sizes)
        cards = [compare(own, h, beta, seed=run // 5) for run, own in enumerate(parts)]
        rows.append([name, RUNS, sum(bool(card.passed) for card in cards)])
    show("True samples, of 200 to 10,000 rows", ["Target", "Runs", "Passed"], rows)


def _with_share_up(spins: torch.Tensor, share: float) -> torch.Tensor:
    signs = torch.where(torch.rand(len(spins), 1) < share, 1, -1)
    return spins * signs * (spins.sum(1, keepdim=True) + 0.5).sign()


def _stopped(h: tb.Hamiltonian, beta: float, seed: int, sweeps: int) -> torch.Tensor:
    sampler = tb.samplers.Metropolis(h, beta)
    return sampler.step(sampler.init(10_000, seed, "random"), sweeps).spins


def _copied(spins: torch.Tensor) -> torch.Tensor:
    return torch.cat([spins[:8000], spins[:2000]])[torch.randperm(10_000)]


def faults() -> None:
    from torchbm.inference.closed_forms import closed_log_partition

    torch.manual_seed(0)
    h, kagome, betas = tb.models.square(16), tb.models.kagome(10, 0.1), (0.28, 0.4407, 0.6)

    def too_high(b: float, s: int) -> Claiming:
        return Claiming(draw(h, b, s), h, b, closed_log_partition(h, b) - 0.1)

    cases = {
        "β 1% low": (h, betas, lambda b, s: draw(h, 0.99 * b, s), "too hot"),
        "β 1% high": (h, betas, lambda b, s: draw(h, 1.01 * b, s), "too cold"),
        "a lost mode": (h, betas[1:], lambda b, s: _with_share_up(draw(h, b, s), 1), "lost"),
        "60:40": (h, betas[1:], lambda b, s: _with_share_up(draw(h, b, s), 0.6), "weighted"),
        "no three-spin terms": (
            kagome,
            (0.3, 0.467),
            lambda b, s: draw(tb.models.kagome(10, 0), b, s),
            "order 3 are missing",
        ),
        "stopped after 40 sweeps": (h, betas[1:], lambda b, s: _stopped(h, b, s, 40), "too soon"),
        "a fifth copied": (h, betas, lambda b, s: _copied(draw(h, b, s)), "copies"),
        "log_prob 0.1 too high": (h, betas, too_high, "too high"),
    }
    rows = []
    for name, (model, own, make, words) in cases.items():
        jobs = sorted(zip(itertools.cycle(own), range(100, 100 + RUNS)))
        cards = [compare(make(beta, seed), model, beta) for beta, seed in jobs]
        named = [any(words in cause for cause in card.problems) for card in cards]
        rows.append([name, RUNS, sum(card.passed is False for card in cards), sum(named)])
        for (beta, _), card, right in zip(jobs, cards, named, strict=True):
            print("" if right else f"{name}, at {beta}: {card.problems}\n", end="", flush=True)
    show("10,000 samples of 256 or 300 spins", ["Fault", "Runs", "Caught", "Named"], rows)


class Foreign:
    """A distribution, as any other package would give it."""

    def __init__(self, d: tb.Boltzmann) -> None:
        self.sample, self.log_prob = d.sample, d.log_prob


def divergences() -> None:
    found: dict[str, list[np.ndarray]] = {}
    for seed in range(5 * RUNS):
        generator, size = np.random.default_rng(seed), 4 + seed % 4
        h = tb.models.square(size) + tb.models.random_p_spin(size**2, 1, size, seed=seed // 10)
        beta, away = (0.25, 0.4, 0.55)[seed // 10 % 3], (0.01, 0.05, 0.2, 0.5, 1.0)[seed % 5]
        other = tb.Hamiltonian({key: j + away * generator.normal() for key, j in h.terms().items()})
        p, q = tb.Boltzmann(h, beta), tb.Boltzmann(other, beta)
        card = compare(Foreign(q), h, beta, seed=seed, n_samples=2000)
        true = [float(torch.distributions.kl_divergence(*pair)) for pair in ((p, q), (q, p))]
        gaps = np.abs(np.subtract([card.kl, card.reverse_kl], true)) / [
            card.kl_error,
            card.reverse_kl_error,
        ]
        found.setdefault(str(away), []).append(
            np.array([true[0], *(gaps <= 2), math.isnan(card.kl)])
        )
    rows = [
        [away, len(own), np.median(own, 0)[0], *np.sum(own, 0)[1:].astype(int).tolist()]
        for away, own in found.items()
    ]
    header = [
        "Noise in the couplings",
        "Cases",
        "Median KL",
        "KL within two errors",
        "Reverse KL",
        "No KL",
    ]
    show("Divergences beside their exact values", header, rows)


if __name__ == "__main__":
    run_parts(times, alarms, faults, divergences)
