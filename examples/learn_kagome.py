"""A dense RBM finds the triangles of the kagome model from samples alone. It takes a minute."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import torchbm as tb

quick = "--quick" in sys.argv
size, beta = 2 if quick else 8, 0.3
h = tb.models.kagome(size, three_spin=0.3)
data = tb.dataset(h, beta, 5_000 if quick else 100_000)
rbm = tb.RBM(h.n_spins, h.n_spins)
tb.fit(rbm, data, sparsity="auto", updates=100 if quick else None)
found = tb.compare(rbm, h, beta)
print(found)

# The baseline is told which terms there are, so only the samples' noise limits it.
direct = tb.fit(tb.IsingModule(h), data)
triangles = h.groups[3].sites.numpy()
true = beta * h.groups[3].couplings.numpy()
shares = {
    "dense RBM": found.couplings[3].learned[found.couplings[3].true != 0] / true,
    "couplings fitted directly": direct.couplings.detach().numpy()[-len(true) :] / true,
}
for name, share in shares.items():
    print(f"{name}: {share.mean():.3f} of the three-spin couplings, spread {share.std():.3f}")

points = h.positions.numpy()
shifts = size * np.array([(a + b / 2, b * 3**0.5 / 2) for a in (-1, 0, 1) for b in (-1, 0, 1)])


def unwrapped(sites):
    """The sites' positions, each moved round the torus to lie near the first."""
    images = points[sites, None] + shifts
    return images[range(len(sites)), ((images - points[sites[0]]) ** 2).sum(2).argmin(1)]


figure = Figure(figsize=(10, 6.4), dpi=100, layout="constrained")
top, bottom = figure.subplots(2, 2)
for panel, (name, share) in zip(top, shares.items(), strict=True):
    faces = PolyCollection(map(unwrapped, triangles), array=share, cmap="viridis", clim=(0, 1.2))
    panel.add_collection(faces)
    panel.set_title(f"{name}: {share.mean():.2f} of the three-spin couplings", fontsize=10)
figure.colorbar(faces, ax=top, shrink=0.8, label="learned / true")

machines = {"learned": rbm, "exact": tb.transform(h, beta)}
for panel, (name, machine) in zip(bottom, machines.items(), strict=True):
    units = [column for column in machine.dense_weight().detach().numpy().T if column.any()]
    for weights in units:
        sites = weights.nonzero()[0]
        ends = unwrapped(sites)
        centre = np.average(ends, axis=0, weights=weights[sites] ** 2)
        colour = "C0" if len(sites) == 3 else "C3"
        for end, weight in zip(ends, weights[sites], strict=True):
            panel.plot(*np.stack([centre, end]).T, colour, linewidth=2.5 * abs(weight))
    panel.set_title(f"{len(units)} {name} hidden units (red: not on three spins)", fontsize=10)
for panel in (*top, *bottom):
    panel.plot(*points.T, "k.", markersize=2)
    panel.set_aspect("equal")
    panel.set_axis_off()
Path("logs").mkdir(exist_ok=True)
figure.savefig("logs/learn-kagome.png")
