"""The colour code's threshold, from the random three-spin model. It takes about ten minutes.

Each triangle's coupling is -1 with the chance p of an error, and the temperature follows the
Nishimori line. The code can be decoded where the model orders, up to p = 0.109(2)
(arXiv:0902.4845). There the curves of correlation length over size cross.
"""

import itertools
import math
import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchbm as tb

quick = "--quick" in sys.argv
# For each size, the samples and the steps.
plans = (
    {6: (150, 100)}
    if quick
    else {6: (1500, 1000), 9: (900, 2000), 12: (500, 4000), 15: (200, 7000)}
)
chances = [0.11] if quick else [0.098, 0.105, 0.112, 0.119]
generator, rows = np.random.default_rng(0), []
warnings.simplefilter("ignore", tb.ConvergenceWarning)  # the slow samples are counted below

print("size  p      energy, and exact            length / size    slow samples")
for (size, (samples, steps)), p in itertools.product(plans.items(), chances):
    h = tb.models.baxter_wu(size)
    couplings = np.where(generator.random((samples, len(h.couplings))) < p, -1.0, 1.0)
    # One replica starts at random and one in order, so that a stuck sample disagrees.
    start = np.stack(
        [generator.choice([-1, 1], (samples, h.n_spins)), np.ones((samples, h.n_spins))], axis=1
    )
    options = {
        "steps": steps,
        "warmup": steps // 2,
        "start": start.reshape(-1, h.n_spins),
        "progress": False,
    }
    beta = math.log((1 - p) / p) / 2
    run = tb.sample_disorder(
        h, couplings, beta, "tempering:8*metropolis", observables=["correlation_length"], **options
    )
    exact, length = -2 * (1 - 2 * p), run["correlation_length"]
    ratio = tb.Estimate(length.mean / size, length.error / size)
    print(
        f"{size:4}  {p:.3f}  {run['energy']!s:18} {exact:.4f}   {ratio!s:16} "
        f"{len(run.slow_samples) / samples:.1%}",
        flush=True,
    )
    assert abs(run["energy"].mean - exact) < 4 * run["energy"].error
    rows.append((size, p, ratio.mean, ratio.error))

if not quick:
    table = np.array(rows)
    for chosen in (list(plans)[:-1], list(plans)[1:], list(plans)):  # to show the drift
        own = table[np.isin(table[:, 0], chosen)]
        try:  # the same scaling form as Binder's ratio, with p in place of T
            fit = tb.analysis.fit_binder(
                own[:, 0], own[:, 1], np.log(own[:, 2]), own[:, 3] / own[:, 2]
            )
            print(f"sizes {chosen}: p = {fit.critical_temperature}, nu = {fit.nu}")
        except ValueError as error:
            print(f"sizes {chosen}: {error}")
    figure = Figure(figsize=(5.5, 3.8), dpi=110, layout="constrained")
    panel = figure.subplots()
    for size in plans:
        panel.errorbar(
            *table[table[:, 0] == size, 1:].T, marker="o", markersize=3, label=f"L = {size}"
        )
    panel.axvspan(0.107, 0.111, color="0.9", label="published")
    panel.set(xlabel="p", ylabel="correlation length / L", yscale="log")
    panel.legend(frameon=False)
    Path("logs").mkdir(exist_ok=True)
    figure.savefig("logs/colour-code.png")
