"""The first-order transition of the 3D plaquette model, from runs that know no ordered state.

It takes two minutes. The model has 2^(3L) ground states, so the transition shifts as 1 / L^2, not
as 1 / L^3. Mueller, Janke and Johnston (2014) put it at beta = 0.275667(4) for infinite L.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchbm as tb

quick = "--quick" in sys.argv
sizes = np.array([4, 5] if quick else [6, 7, 8, 9, 10])
figure = Figure(figsize=(9, 3.6), dpi=110, layout="constrained")
left, right = figure.subplots(1, 2)
peaks = []
for size in sizes:
    h = tb.models.plaquette(size, dimensions=3)
    faces = h.groups[4].sites
    signs = np.random.default_rng(0).choice([-1.0, 1.0], h.n_spins)
    disguised = tb.Hamiltonian.from_arrays([(faces, signs[faces].prod(1))])
    curve = tb.thermodynamics(
        disguised, [0.2, 0.28], "multicanonical", steps=200 if quick else "auto"
    )
    beta, height = curve.peak("specific_heat")
    print(
        f"L = {size}: the specific heat peaks at beta = {beta}, with {height}; converged: "
        f"{curve.converged}"
    )
    peaks.append(beta)
    energy, chance = curve.histogram(beta.mean)
    left.semilogy(energy, chance / chance.max(), ".", markersize=2, label=f"L = {size}")

means, errors = np.array([(peak.mean, peak.error) for peak in peaks]).T
powers = [0, -2] if quick else [0, -2, -3, -4]
design = sizes[:, None].astype(float) ** powers
solver = np.linalg.pinv(design / errors[:, None])
fit = solver @ (means / errors)
print(
    f"for infinite L: {tb.Estimate(fit[0], np.linalg.norm(solver[0]))}, with the powers "
    f"{powers[1:]} of L"
)

line = np.linspace(1e-6, sizes[0] ** -2.0)
right.errorbar(sizes**-2.0, means, errors, linestyle="", marker="o", markersize=4)
right.plot(line, line[:, None] ** (-np.array(powers) / 2) @ fit, "k", linewidth=0.7)
right.plot(0, 0.275667, "C3*", label="published")
right.set(xlabel="1 / L²", ylabel="β at the peak")
left.set(xlabel="energy per spin", ylabel="probability at the peak's β", ylim=(1e-6, 2))
for panel in (left, right):
    panel.legend(frameon=False, fontsize=8)
Path("logs").mkdir(exist_ok=True)
figure.savefig("logs/first-order.png")
