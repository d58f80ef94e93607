"""Maximum-likelihood decoding of the planar code under bit flips. The curves cross near 10.9%.

Errors with one syndrome differ by stabilisers, and fall into two classes. A class's probability is
Z of an Ising model with a spin for each stabiliser, and a coupling for each qubit whose sign is
that of any error in the class. Decoding fails where the wrong class has the larger Z.
"""

import math
import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import torchbm as tb

quick = "--quick" in sys.argv
rates, shots = np.linspace(0.09, 0.13, 5), 200 if quick else 40_000
torch.manual_seed(0)


def failures(distance, rate):
    at = np.arange(distance * (distance - 1)).reshape(distance, distance - 1)
    pairs = [np.stack(ends, -1) for ends in ((at[1:], at[:-1]), (at[:, 1:], at[:, :-1]))]
    bulk = np.concatenate([own.reshape(-1, 2) for own in pairs])
    groups = bulk, at[:, :1], at[:, -1:]  # a qubit on the left or right edge has one stabiliser
    beta = math.log((1 - rate) / rate) / 2
    inner, left, right = (beta * (1 - 2.0 * (torch.rand(shots, len(g)) < rate)) for g in groups)
    classes = torch.stack([left, -left])  # flipping a whole edge is the logical operator
    d = tb.Boltzmann.from_arrays(zip(groups, (inner, classes, right), strict=True))
    true, other = d.log_partition
    return float(((other > true) + 0.5 * (other == true)).mean())


figure = Figure(figsize=(6, 4), dpi=100, layout="constrained")
panel, curves = figure.subplots(), []
for distance in (3, 5) if quick else (5, 9, 13):
    curves.append(failed := np.array([failures(distance, rate) for rate in rates]))
    errors = np.sqrt(failed * (1 - failed) / shots)
    panel.errorbar(100 * rates, failed, errors, marker=".", label=f"distance {distance}")
    if len(curves) > 1:
        slope, offset = np.polyfit(rates, curves[-1] - curves[-2], 1)
        print(f"Distance {distance} crosses the one before it at {-offset / slope:.1%}")
panel.axvline(10.919, color="grey", linestyle=":", label="the threshold")
panel.set(xlabel="bit flips (%)", ylabel="failure rate")
panel.legend()
Path("logs").mkdir(exist_ok=True)
figure.savefig("logs/planar-code.png")
