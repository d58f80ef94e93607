"""Train a dense RBM on the kagome model, and watch the three-spin couplings appear."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import torchbm as tb

quick = "--quick" in sys.argv
h, beta = tb.models.kagome(2, three_spin=0.5), 0.25
data = tb.dataset(h, beta, 5_000 if quick else 200_000)
rbm, history = tb.RBM(h.n_spins, 24), {}


def watch(update: int) -> None:
    if update & (update - 1) == 0 or update % 50 == 0:
        history[update] = tb.compare(rbm, h, beta)


tb.fit(rbm, data, updates=8 if quick else 300, callback=watch)
final = tb.compare(rbm, h, beta)
print(final)

figure = Figure(figsize=(8.4, 3.5), dpi=110, layout="constrained")
left, right = figure.subplots(1, 2)
for order in (2, 3):
    shares = [found.couplings[order].recovered for found in history.values()]
    left.semilogx(list(history), shares, "o-", markersize=4, label=f"{order}-spin couplings")
left.set(xlabel="update", ylabel="share of the true couplings")
left.legend(frameon=False, loc=(0.02, 0.15))
triples = final.couplings[3]
right.plot(triples.learned, ".", label="learned")
right.plot(
    triples.true.nonzero()[0], triples.true[triples.true != 0], "o", fillstyle="none", label="true"
)
right.set(xlabel="all triples of spins", ylabel=r"three-spin $\beta J$")
right.legend(frameon=False, loc="lower right")
Path("logs").mkdir(exist_ok=True)
figure.savefig("logs/learn-kagome.png")
