"""The result of `tb.discover`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchbm.base.figures import new_figure
from torchbm.base.formatting import table
from torchbm.base.verdict import Verdict
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import IsingModule
from torchbm.results.plots import draw_terms
from torchbm.statistics.estimates import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 20  # terms of each order


class Discovery(IsingModule, Verdict):
    """An `IsingModule` of the terms that were found. It prints as a table.

    `detectable` gives, for each order, the smallest coupling that a typical set needed to be
    found nine times in ten. `doubtful` lists the terms that others could stand in for. Unless
    it has `converged`, `problems` are the warnings that were given;
    `notes` say what else bears on the result.
    """

    problems: list[str]

    def __init__(self, hamiltonian: Hamiltonian, **options: Any) -> None:
        super().__init__(hamiltonian, **options)
        self.detectable: dict[int, float] = {}
        self.doubtful: Sequence[tuple[int, ...]] = []
        self.problems, self.notes = [], list[str]()

    def terms(self) -> list[tuple[tuple[int, ...], float, float]]:
        """Each term's sites, coupling and error.

        For a table on q-state sites, those are the root mean squares of its entries and errors.
        """
        if self.one_hot:
            return [
                (sites, *(float(np.square(part).mean() ** 0.5) for part in (own.mean, own.error)))  # type: ignore[misc]
                for sites, own in self.tables().items()
            ]
        numbers = self.couplings.tolist(), self.errors.tolist()
        return list(zip(filter(None, self.candidates.terms()), *numbers, strict=True))

    def table(self, most: int | None = _SHOWN) -> str:
        """The terms with their couplings and errors.

        Args:
            most: Of each order.

        Returns:
            The text.
        """
        rows, summary = [], []
        strongest = sorted(self.terms(), key=lambda term: -abs(term[1]))
        for order, smallest in self.detectable.items():
            own = [term for term in strongest if len(term[0]) == order]
            for sites, value, error in own[:most]:
                names = " ".join(str(self.labels[site]) for site in sites)
                rows.append(
                    [
                        names,
                        f"{value:.3g}" if np.isnan(error) else str(Estimate(value, error)),
                        "doubtful" * (sites in self.doubtful),
                    ]
                )
            rows += [[f"and {len(own) - most:,} more", "", ""]] if most and len(own) > most else []
            summary.append([str(order), f"{len(own):,}", f"{smallest:.2g}" if smallest else "-"])
        lines = [
            table(["term", "size of table" if self.one_hot else "coupling", ""], rows) + "\n",
            table(["order", "terms", "smallest detectable coupling"], summary),
            *(f"note: {note}" for note in self.notes),
            *(f"warning: {problem}" for problem in self.problems),
        ]
        return "\n".join(lines)

    def plot(self) -> Figure:
        """A matplotlib figure of each order's couplings, with errors and the detectable size."""
        figure, panels = new_figure(len(self.detectable))
        numbers = [(len(sites), value, error) for sites, value, error in self.terms()]
        orders, values, errors = np.reshape(numbers, (-1, 3)).T
        for panel, (order, smallest) in zip(panels, self.detectable.items(), strict=True):
            draw_terms(panel, order, values[orders == order], errors[orders == order], smallest)
        return figure

    def __repr__(self) -> str:
        return self.table()
