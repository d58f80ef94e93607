"""The results of scans: a table with one run in each row."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from torchbm.base.figures import new_figure
from torchbm.base.formatting import table, write_table
from torchbm.base.verdict import Verdict
from torchbm.results.plots import draw_by_size
from torchbm.statistics.estimates import Estimate
from torchbm.statistics.scaling import BinderFit, fit_binder

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(repr=False)
class Points(Verdict):
    """A table with one run in each row; `pandas.DataFrame(scan.rows)` works."""

    rows: list[dict[str, Any]]
    coordinates: ClassVar[dict[str, str]]  # the keys that place a point, and their titles

    @property
    def problems(self) -> list[str]:
        """Those of the points that have not converged."""
        return [
            ", ".join(f"{title} = {row[key]}" for key, title in self.coordinates.items())
            + f": {row.get('problem', 'not converged')}"
            for row in self.rows
            if not row["converged"]
        ]

    @property
    def shown(self) -> Sequence[str]:
        """The observables in the table and the figure."""
        raise NotImplementedError

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the `rows`.

        Args:
            path: The file.
            overwrite: Whether the file may exist already.
        """
        write_table(path, self.rows, overwrite)

    def __repr__(self) -> str:
        lines = [
            [
                *("-" if row[key] is None else f"{row[key]:g}" for key in self.coordinates),
                *(estimate_in(row, name) for name in self.shown),
                "yes" if row["converged"] else "NO",
            ]
            for row in self.rows
        ]
        return table([*self.coordinates.values(), *self.shown, "converged"], lines)


class Scan(Points):
    """One row for each size and temperature; `pandas.DataFrame(scan.rows)` works."""

    coordinates: ClassVar[dict[str, str]] = {"size": "size", "temperature": "T"}

    @property
    def shown(self) -> Sequence[str]:
        if all("order_binder" in row for row in self.rows):
            return (
                "energy",
                "order_parameter",
                "specific_heat",
                "order_susceptibility",
                "order_binder",
            )
        return "energy", "abs_magnetization", "specific_heat", "susceptibility", "binder"

    def fit(self, **options: Any) -> BinderFit:
        """Tc and nu from the Binder ratio, which is of the model's order parameter if it has one.

        Args:
            **options: For `tb.analysis.fit_binder`.

        Returns:
            A `BinderFit`.
        """
        if not self.converged:
            raise ValueError(
                "some points have not converged, so their errors cannot be fitted; use more steps"
            )
        binder = self.shown[-1]
        keys = ("size", "temperature", binder, f"{binder}_error")
        return fit_binder(*([row[key] for row in self.rows] for key in keys), **options)

    def plot(self, fit: BinderFit | None = None) -> Figure:
        """Draw the observables.

        Args:
            fit: With the result of `fit`, the collapse is drawn too.

        Returns:
            A matplotlib figure.
        """
        figure, panels = new_figure(3, 2)
        for panel, name in zip(panels, self.shown, strict=False):
            draw_by_size(panel, self.rows, name)
        if fit:
            draw_by_size(panels[-1], self.rows, self.shown[-1], fit)
        panels[-1].set_visible(bool(fit))
        return figure


def estimate_in(row: Mapping[str, Any], name: str) -> str:
    return str(Estimate(row[name], row[f"{name}_error"]))
