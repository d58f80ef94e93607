"""The learning curves that `tb.fit` leaves on a module."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from torchbm.base.figures import new_figure
from torchbm.base.verdict import Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class History(dict[str, list[float]], Verdict):
    """Equally long columns, with a row for each check; `pandas.DataFrame(history)` works.

    "update" and "seconds" say when. "training" and "validation" are log-likelihoods per sample:
    exact where the gradient is, else pseudo-log-likelihoods of the first few samples.
    Unless the fit has `converged`, `problems` says why it cannot be trusted.
    """

    problems: Sequence[str] = ("the training has not finished, or was not checked",)

    def add(self, row: Mapping[str, float]) -> None:
        length = len(self.get("update", ()))
        for name in {**self, **row}:
            self.setdefault(name, [math.nan] * length).append(row.get(name, math.nan))

    def plot(self) -> Figure:
        """A matplotlib figure: the two scores in one panel, and each other column in its own."""
        scores = [name for name in ("training", "validation") if name in self]
        others = [name for name in self if name not in ("update", "seconds", *scores)]
        figure, panels = new_figure(1 + len(others))
        for panel, names in zip(panels, [scores, *([name] for name in others)], strict=True):
            for name in names:
                panel.plot(self["update"], self[name], "o-", markersize=3, label=name)
            title = "(pseudo-)log-likelihood" if names is scores else names[0].replace("_", " ")
            panel.set(xlabel="update", ylabel=title)
        panels[0].legend(frameon=False)
        return figure
