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

    "update" and "seconds" say when. "training" and "validation" are scores of a sample of those
    rows: log-likelihoods where the gradient is exact, and else pseudo-log-likelihoods. In that
    case, every 600 updates have an annealed "log_likelihood" with its "log_likelihood_error", on
    any validation rows or else on the training's. A dense machine then also has the
    "misplaced_share" of its weight that lies in the wrong modes. Other rows have NaN there.
    Unless the fit has `converged`, `problems` says why it cannot be trusted.
    """

    problems: Sequence[str] = ("the training has not finished, or was not checked",)

    def add(self, row: Mapping[str, float]) -> None:
        length = len(self.get("update", ()))
        for name in {**self, **row}:
            self.setdefault(name, [math.nan] * length).append(row.get(name, math.nan))

    def plot(self) -> Figure:
        """A matplotlib figure: the scores in one panel, and the signs of trouble in another."""
        scores = [name for name in ("training", "validation", "log_likelihood") if name in self]
        shown = ("update", "seconds", "learning_rate", "penalty", "log_likelihood_error", *scores)
        groups = {"(pseudo-)log-likelihood": scores}
        for name in (name for name in self if name not in shown):
            groups.setdefault(name.rpartition("_share")[1][1:] or name, []).append(name)
        figure, panels = new_figure(len(groups))
        for panel, (title, names) in zip(panels, groups.items(), strict=True):
            for name in names:
                errors, label = self.get(f"{name}_error"), name.replace("_", " ")
                panel.errorbar(self["update"], self[name], errors, fmt="o-", ms=3, label=label)
            panel.set(xlabel="update", ylabel=title.replace("_", " "))
            panel.legend(frameon=False)
        return figure
