"""Sample an alloy in either ensemble, and scan over temperatures and chemical potentials."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchbm import checks
from torchbm.crystal import Alloy
from torchbm.observables import listed
from torchbm.observables.base import Derived, Observables
from torchbm.output.tables import table, write_table
from torchbm.results.plots import new_figure
from torchbm.results.run import Run
from torchbm.simulation import sampling
from torchbm.simulation.scanning import point_seed, row_of, run_points
from torchbm.statistics.estimates import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Numbers = float | Sequence[float]
_SHOWN = ("concentration", "internal_energy", "specific_heat", "short_range_order_1")


def sample(
    alloy: Alloy,
    kelvin: float,
    *,
    concentration: Numbers | None = None,
    chemical_potential: Numbers | None = None,
    shells: int = 1,
    steps: int | str = "auto",
    **options: Any,
) -> Run:
    """`tb.sample` at a `concentration` of the species of spin +1, or at a `chemical_potential`.

    Either may have a value for each sublattice. The run adds "concentration", "internal_energy"
    (eV for each active site, without the chemical potential's share) and "short_range_order_1"
    and so on, for so many `shells` of the first sublattice.
    """
    if not isinstance(alloy, Alloy):
        raise TypeError(
            f"expected an Alloy from from_icet or from_smol, not {type(alloy).__name__}"
        )
    if (concentration is None) == (chemical_potential is None):
        raise ValueError(
            "give either a concentration, to fix the composition, or a chemical_potential in eV"
        )
    own = Observables()
    if chemical_potential is None:
        model = alloy
        shares = alloy.by_sublattice(concentration, "concentration")
        options["magnetization"] = (2 * shares - 1).tolist()
        fixed = float(shares[alloy.sublattices.numpy()].mean())
    else:
        model = alloy.at_potential(chemical_potential)
        differences = alloy.by_sublattice(chemical_potential, "chemical_potential")
        shifts = torch.from_numpy(differences)[alloy.sublattices]
        own.measured["concentration"] = lambda spins: (spins.mean(1) + 1) / 2
        own.measured["potential_term"] = lambda spins: (
            (spins + 1) @ shifts.to(spins.device) / (2 * alloy.n_spins)
        )
    own.derived["internal_energy"] = Derived(
        lambda mean: mean, lambda s: [s["energy"] + s.get("potential_term", 0)]
    )
    for shell in range(checks.whole_number(shells, "shells")):
        own.measured[f"short_range_order_{shell + 1}"] = alloy.short_range_order(shell + 1)
    asked = [own, *listed(options.pop("observables", None))]
    run = sampling.sample(model, alloy.beta(kelvin), steps=steps, observables=asked, **options)
    if chemical_potential is None:
        run.estimates["concentration"] = Estimate(fixed, 0.0)
    return run


@dataclass(repr=False)
class AlloyScan:
    """One row for each temperature and chemical potential; `pandas.DataFrame(scan.rows)` works."""

    rows: list[dict[str, Any]]

    @property
    def converged(self) -> bool:
        return all(row["converged"] for row in self.rows)

    def to_csv(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        write_table(path, self.rows, overwrite)

    def plot(self) -> Figure:
        """A matplotlib figure, against the chemical potential if it varies, else against T."""
        across, fixed = "kelvin", "chemical_potential"
        if len({row[fixed] for row in self.rows}) > 1:
            across, fixed = fixed, across
        figure, panels = new_figure(2, 2)
        for panel, name in zip(panels, self._shown, strict=False):
            for value in dict.fromkeys(row[fixed] for row in self.rows):
                keys = (across, name, f"{name}_error", "converged")
                x, y, error, good = np.array(
                    [[row[key] for key in keys] for row in self.rows if row[fixed] == value]
                ).T
                label = None if value is None else f"{value:g} {'K' if fixed == 'kelvin' else 'eV'}"
                panel.errorbar(
                    x,
                    y,
                    np.nan_to_num(error, posinf=0),
                    marker="o",
                    markersize=3,
                    linewidth=1,
                    label=label,
                )
                panel.plot(x[good == 0], y[good == 0], "kx", markersize=10)
            panel.set(xlabel=across.replace("_", " "), ylabel=name.replace("_", " "))
        if label:
            panels[0].legend(frameon=False, fontsize=8)
        return figure

    @property
    def _shown(self) -> list[str]:
        return [name for name in _SHOWN if all(name in row for row in self.rows)]

    def __repr__(self) -> str:
        lines = [
            [
                f"{row['kelvin']:g}",
                "-" if row["chemical_potential"] is None else f"{row['chemical_potential']:g}",
                *(str(Estimate(row[name], row[f"{name}_error"])) for name in self._shown),
                "yes" if row["converged"] else "NO",
            ]
            for row in self.rows
        ]
        return table(["K", "potential", *self._shown, "converged"], lines)


def scan(
    alloy: Alloy,
    kelvins: Iterable[float],
    chemical_potentials: Iterable[float] | None = None,
    *,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> AlloyScan:
    """`sample` at every temperature, and at every chemical potential or one `concentration`.

    Each point starts afresh with a seed of its own, so there is no hysteresis: where two phases
    hold their chains, a point is marked as not converged. `checkpoint` is a folder.
    """
    temperatures = [float(kelvin) for kelvin in kelvins if Alloy.beta(kelvin)]
    potentials: list[Any] = [None]
    if chemical_potentials is not None:
        potentials = [
            checks.finite_number(value, "a chemical potential") for value in chemical_potentials
        ]
    if not temperatures or not potentials:
        raise ValueError("a scan needs at least one temperature, and one chemical potential if any")

    def rows() -> Iterator[dict[str, Any]]:
        for kelvin, potential in itertools.product(temperatures, potentials):
            path = checkpoint and Path(checkpoint, f"K{kelvin!r}-mu{potential!r}.tbm")
            own_seed = point_seed(point_seed(seed, 0, kelvin), 0, potential or 0.0)
            run = sample(
                alloy,
                kelvin,
                chemical_potential=potential,
                seed=own_seed,
                checkpoint=path,
                progress=False,
                **options,
            )
            yield {"kelvin": kelvin, "chemical_potential": potential, **row_of(run)}

    return run_points(
        AlloyScan([]), rows(), len(temperatures) * len(potentials), checkpoint, progress
    )
