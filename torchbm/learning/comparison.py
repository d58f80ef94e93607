"""`tb.compare`: any generative model against the exact answer."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch

from torchbm.base import checks
from torchbm.base.arguments import Array, Data
from torchbm.base.figures import new_figure
from torchbm.base.files import atomic_write
from torchbm.base.formatting import table, to_json
from torchbm.data.table import observations
from torchbm.learning.discovery.missed import Missed, described, missed_terms
from torchbm.learning.discovery.search import MAX_ORDER
from torchbm.learning.scoring.candidate import FEWEST, MOST, candidate_of
from torchbm.learning.scoring.machines import MAX_EXACT_SPINS, Couplings, side_by_side
from torchbm.learning.scoring.reference import reference_of, resolved
from torchbm.learning.scoring.scorecard import Scorecard, told_apart
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import IsingModule, Machine
from torchbm.nn.exact import in_order_of
from torchbm.results.plots import draw_couplings, draw_curve, draw_scores
from torchbm.statistics.convergence import ConvergenceWarning
from torchbm.statistics.estimates import Estimate
from torchbm.statistics.two_samples import Score

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["MAX_EXACT_SPINS", "Comparison", "Couplings", "compare"]


@dataclass(frozen=True, repr=False)
class Comparison:
    """A candidate beside the truth. Divergences are in nats, and NaN where they cannot be known.

    `passed` is False if the candidate can be told from the truth, and `problems` then names the
    causes. Unless the comparison has `converged` it is None, and `problems` says why. `notes` says
    what is left out, and why.
    """

    kl: float  # KL(exact || candidate)
    kl_error: float
    reverse_kl: float  # KL(candidate || exact)
    reverse_kl_error: float
    exact: bool  # whether all states were enumerated
    converged: bool
    residual_spread: float  # the standard deviation of the log ratio, under the exact distribution
    observables: dict[str, tuple[Estimate, Estimate]]  # the model's, then a machine's
    couplings: dict[int, Couplings]
    omitted_weight: float  # the root sum of squares of the couplings above those orders
    notes: tuple[str, ...] = ()
    missed: Missed | None = None  # each z is of what the candidate should add
    problems: Sequence[str] = ()
    passed: bool | None = None
    reference: str = "estimated"  # or "exact": the true samples, and any log Z
    scores: Mapping[str, Score] = field(default_factory=dict)
    curves: Mapping[str, Any] = field(default_factory=dict)  # lists: "candidate", "true", "error"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"scores": {}, "curves": {}, **state})  # which older pickles lack

    def plot(self) -> Figure:
        """One page, as a matplotlib figure: the scores and curves, or a machine's couplings."""
        if self.curves:
            figure, panels = new_figure(2, 2)
            draw_scores(panels[0], self.scores)
            for panel, name in zip(
                panels[1:], ("energy_histogram", "modes", "correlation"), strict=True
            ):
                draw_curve(panel, name, self.curves.get(name))
        else:
            figure, panels = new_figure(max(1, len(self.couplings)))
            if not self.couplings:
                draw_scores(panels[0], self.scores)
        for panel, (order, own) in zip(panels, self.couplings.items(), strict=False):
            draw_couplings(panel, order, own.true, own.learned)
        kl = self._divergence(self.kl, self.kl_error)
        figure.suptitle(f"{self._verdict}\nKL(exact || {self._name}) = {kl}", fontsize=10)
        return figure

    def to_json(
        self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False
    ) -> str:
        """The verdict, the scores and the curves as JSON, with null for NaN and infinity.

        Args:
            path: A file to write it to as well.
            overwrite: Whether that file may exist.

        Returns:
            The text.

        Examples:
            >>> h = tb.models.square(3)
            >>> '"passed": true' in tb.compare(tb.transform(h, 0.3), h, 0.3).to_json()
            True
        """
        parts = ("mean", "error", "floor", "p_value")
        names = ("passed", "converged", "reference", "problems", "notes", "curves")
        data = {name: getattr(self, name) for name in names}
        data["scores"] = {
            name: {part: getattr(own, part) for part in parts} for name, own in self.scores.items()
        }
        data["missed"] = [{"sites": sites, "z": z} for sites, z in (self.missed or {}).items()]
        text = to_json(data)
        if path is not None:
            with atomic_write(path, overwrite) as file:
                file.write(text.encode())
        return text

    @property
    def _name(self) -> str:
        return "machine" if self.observables else "candidate"

    @property
    def _verdict(self) -> str:
        words = {True: "cannot be told from", False: "differs from", None: "is NOT judged against"}
        return f"the {self._name} {words[self.passed]} the {self.reference} reference"

    def _divergence(self, value: float, error: float) -> str:
        if math.isnan(value):
            return "not known"
        if self.exact:
            return f"{value:.3g} nats (exact)"
        return (
            f"{Estimate(value, error)} nats "
            f"(estimated{'' if self.converged else ', NOT converged'})"
        )

    def __repr__(self) -> str:
        lines = self._of_a_machine() if self.observables else [self._of_scores()]
        lines += (
            []
            if self.missed is None or described(self.missed) in self.problems
            else [described(self.missed)]
        )
        lines += [self._verdict, *(f"problem: {own}" for own in self.problems)]
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])

    def _of_scores(self) -> str:
        rows = [
            [name, str(own), f"{own.floor:.6g}", "differs" * own.differs]
            for name, own in self.scores.items()
        ]
        return table(["score", "candidate", "true samples", ""], rows) + "\n"

    def _of_a_machine(self) -> list[str]:
        shown = (lambda value: f"{value.mean:.6g}") if self.exact else str
        observables = [[name, *map(shown, pair)] for name, pair in self.observables.items()]
        couplings = [
            [
                str(order),
                str((c.true != 0).sum()),
                f"{c.recovered:.3f}" if c.true.any() else "-",
                str(len(c.missed)),
                f"{c.rms_error:.3g}",
                f"{c.largest_spurious:.3g}",
            ]
            for order, c in self.couplings.items()
        ]
        return [
            f"KL(exact || machine)  {self._divergence(self.kl, self.kl_error)}",
            f"KL(machine || exact)  {self._divergence(self.reverse_kl, self.reverse_kl_error)}",
            f"spread of F - beta E  {self.residual_spread:.3g}\n",
            table(["observable", "exact model", "machine"], observables) + "\n",
            table(
                ["order", "true terms", "recovered", "missed", "rms error", "largest spurious"],
                couplings,
            ),
            f"weight above these orders: {self.omitted_weight:.3g}",
        ]


@torch.no_grad()
@checks.full_precision()
def compare(
    machine: Any,
    hamiltonian: Any,
    beta: float | None = None,
    *,
    max_order: int | None = None,
    method: str = "auto",
    data: Data | None = None,
    units: str = "spin",
    log_weights: Array | None = None,
    n_samples: int = 10_000,
    **sampling: Any,
) -> Comparison:
    """Hold a candidate against the truth, with every score that it allows.

    An RBM, DBM or `IsingModule` of spins is set beside a Hamiltonian by its couplings, KL and
    observables. All else is judged by its samples, against true ones that are kept for later calls.

    Args:
        machine: The candidate. Samples in any form that `tb.fit` takes; chains as
            [steps, chains, n_sites]; any object with `sample(shape)`, and perhaps `log_prob(x)`; a
            function from states to energies; or one of our models, at beta = 1.
        hamiltonian: The target: a Hamiltonian, a module or a `tb.Boltzmann`.
        beta: Of the target, unless it has its own built in.
        max_order: Of the couplings that are listed, and of the missed terms that are searched
            for. By default it is the target's, and for a machine at least 3.
        method: For a machine, "exact" enumerates, "sampled" bridges between samples of both, and
            "auto" enumerates up to 20 spins, unless a DBM's deep layer makes that slow.
        data: The training rows. They show what a machine missed, or what a candidate memorised.
        units: "binary" if the candidate's spins, and those of `data`, are 0 and 1.
        log_weights: [samples], each the log of exp(-beta E) / q, along a path if need be.
        n_samples: How many are drawn from a candidate, and so how closely it is looked at.
        **sampling: For `tb.sample`, such as `seed`, `sampler` or `progress`.

    Returns:
        A `Comparison`. True samples fail to pass it in under 5% of cases.

    Examples:
        >>> h = tb.models.square(4)
        >>> card = tb.compare(tb.dataset(h, 0.27), h, 0.3)
        >>> card.passed, "too hot" in card.problems[0]
        (False, True)
    """
    checks.one_of(method, "method", ("auto", "exact", "sampled"))
    checks.whole_number(n_samples, "n_samples", FEWEST, MOST)
    if max_order is not None:
        checks.whole_number(max_order, "max_order", 1)
    if (
        isinstance(machine, Machine | IsingModule)
        and isinstance(hamiltonian, Hamiltonian)
        and not (hamiltonian.one_hot or hamiltonian.forbidden or log_weights is not None)
    ):
        beta, hamiltonian = checks.inverse_temperature(beta), in_order_of(machine, hamiltonian)
        with checks.on_host():
            parts = side_by_side(machine, hamiltonian, beta, max_order, method, sampling)
        if data is not None:
            order = min(max(1, *parts["couplings"], hamiltonian.order), MAX_ORDER)
            parts["missed"] = missed_terms(machine, data, order, units=units, progress=False)
        return _of_a_machine(parts, n_samples)
    if method == "exact":
        raise ValueError("method='exact' is for our machines of spins; leave it out")
    with checks.on_host():
        target, beta = resolved(hamiltonian, beta)
    sites = target.encoding
    training = None if data is None else observations(data, sites, units).spins.cpu()
    candidate = candidate_of(machine, sites, units, log_weights, n_samples, sampling)
    with checks.on_host():
        count = n_samples if candidate.spins is None else len(candidate.spins)
        reference = reference_of(target, beta, count, **sampling)
        card = Scorecard(candidate, reference, training, max_order, count)
    if card.doubts:
        checks.warn(f"nothing passes or fails: {card.doubts[0]}", ConvergenceWarning)
    kl, reverse = (
        card.scores.get(name, Estimate(math.nan, math.nan)) for name in ("kl", "reverse_kl")
    )
    return Comparison(
        *(kl.mean, kl.error, reverse.mean, reverse.error),
        exact=False,
        converged=not card.doubts,
        residual_spread=card.spread,
        observables={},
        couplings={},
        omitted_weight=math.nan,
        notes=tuple(card.notes),
        missed=card.missed,
        problems=card.doubts or card.causes,
        passed=None if card.doubts else not card.causes,
        reference="exact" if card.exact else "estimated",
        scores=card.scores,
        curves=card.curves,
    )


def _of_a_machine(parts: dict[str, Any], n_samples: int) -> Comparison:
    """With the same scores and verdict as any other candidate."""
    scores = {
        name: Score(parts[name], parts[f"{name}_error"], floor=0.0) for name in ("kl", "reverse_kl")
    }
    for name, (true, own) in parts["observables"].items():
        scores[name] = Score(own.mean, math.hypot(own.error, true.error), floor=true.mean)
    if parts["converged"]:
        # Near the truth the two agree. Far from it, a machine's own modes show only in KL.
        reverse = parts["reverse_kl"] - 3 * parts["reverse_kl_error"]
        spread = max(parts["residual_spread"], math.sqrt(2 * reverse) if reverse > 0 else 0)
        parts["problems"] = told_apart(spread, n_samples)
        parts["passed"] = not parts["problems"]
    return Comparison(**parts, scores=scores, reference="exact" if parts["exact"] else "estimated")
