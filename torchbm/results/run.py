"""The result of sampling."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, overload

import numpy as np
from torch import Tensor

from torchbm.base.formatting import table
from torchbm.base.verdict import Verdict
from torchbm.samplers import State
from torchbm.samplers.core.subject import Model
from torchbm.statistics.blocks import Blocks
from torchbm.statistics.estimates import Estimate

_Arrays = Literal["spins", "terms", "correlation", "structure_factor"]


class Progress(NamedTuple):
    """Where a run stands. With its series, this is all that resuming needs."""

    sweeps: int  # warm-up included
    state: State
    warm_state: State  # the state when measuring began
    lowest_energies: Tensor  # [chains]
    lowest_states: Tensor  # [chains, n_spins]


@dataclass(eq=False, repr=False)
class Run(Mapping[str, Estimate], Verdict):
    """Maps each observable's name to its `Estimate`. Trust them only if `converged`.

    Energies and magnetisations are per spin, but `lowest_energy` is a total. For a machine, the
    energy is the free energy of the visible spins.

    Attributes:
        model: The one that was sampled, as it was then.
        settings: The call's, with the steps and warm-up that were made.
        series: Each scalar observable's values [steps, chains].
        configurations: [kept steps, chains, n_spins], if `keep_every` asked for them.
        reason: Why "auto" chose its sampler.
        diagnostics: The sampler's own, such as tempering's swap rates.

    Examples:
        >>> tb.sample(tb.models.square(4), 0.3).series["energy"].shape
        torch.Size([1000, 64])
    """

    model: Model
    settings: dict[str, Any]  # beta, sampler, options, backend, chains, steps, warmup, seed
    series: dict[str, Tensor]  # [steps, chains], after warm-up
    estimates: dict[str, Estimate[Any]]
    problem: str  # why the run has not converged, and what to do; else empty
    progress: Progress
    configurations: Tensor | None = None  # [kept steps, chains, n_spins], if asked for
    reason: str = ""  # why "auto" chose this sampler
    diagnostics: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    blocks: dict[str, Blocks] = field(default_factory=dict)  # the sums behind arrays' estimates

    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]

    @property
    def problems(self) -> list[str]:
        """Why the estimates cannot be trusted, and what to do."""
        return [self.problem] if self.problem else []

    @property
    def sampler(self) -> str:
        """The name of the sampler that ran. If "auto" chose it, `reason` says why."""
        return self.settings["sampler"]

    @property
    def backend(self) -> str:
        return self.settings["backend"]

    @property
    def beta(self) -> float:
        return self.settings["beta"]

    @property
    def state(self) -> State:
        """The last state, which a sampler can step on from."""
        return self.progress.state

    @property
    def lowest_energy(self) -> float:
        """The lowest total energy seen in any chain, warm-up included."""
        return float(self.progress.lowest_energies.min())

    @property
    def lowest_spins(self) -> Tensor:
        """The state [n_spins] that has `lowest_energy`."""
        return self.progress.lowest_states[self.progress.lowest_energies.argmin()].to(self.spins)

    @property
    def spins(self) -> Tensor:
        """The last visible state, [chains, n_spins]."""
        return self.state.spins

    @property
    def labels(self) -> Sequence[Any]:
        """The names of the spins, in the order of `spins` and `lowest_spins`."""
        return self.model.labels

    @property
    def per_sample(self) -> dict[str, np.ndarray]:
        """For an average over disorder, each observable's thermal mean [samples, ...]."""
        return {name: own.numpy() for name, own in self._of_disorder("per_sample").items()}

    @property
    def slow_samples(self) -> dict[int, str]:
        """For an average over disorder, the problem of each sample that has not converged."""
        return {at: problem for at, problem in enumerate(self._of_disorder("problems")) if problem}

    def to_arviz(self) -> Any:
        """The series as ArviZ's posterior, [chain, draw]. It needs the extra `torchbm[arviz]`."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ; install it with pip install arviz") from None
        posterior = {name: values.T.numpy() for name, values in self.series.items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def _of_disorder(self, name: str) -> Any:
        if name not in self.diagnostics:
            raise AttributeError(
                "only a run of tb.sample_disorder has samples, once it has measured"
            )
        return self.diagnostics[name]

    @overload
    def __getitem__(self, name: _Arrays) -> Estimate[np.ndarray]: ...  # type: ignore[overload-overlap]

    @overload
    def __getitem__(self, name: str) -> Estimate: ...

    def __getitem__(self, name: str) -> Estimate[Any]:
        if name not in self.estimates:
            raise KeyError(f"no observable {name!r}; this run has {', '.join(self.estimates)}")
        return self.estimates[name].with_problems(self.problems)

    def __iter__(self) -> Iterator[str]:
        return iter(self.estimates)

    def __len__(self) -> int:
        return len(self.estimates)

    def __repr__(self) -> str:
        steps, chains = self.series["energy"].shape
        lines = [
            f"{self.sampler} on {self.backend}: {chains} chains x {steps} steps, "
            f"beta={self.beta:g}",
            *([self.reason] if self.reason else []),
            table_of([self], ["estimate"]),
            "converged" if self.converged else f"NOT converged: {self.problem}",
        ]
        return "\n".join(lines)


def table_of(
    runs: Sequence[Run], titles: Sequence[str], facts: Mapping[str, Sequence[str]] | None = None
) -> str:
    """The estimates of `runs` side by side, and under them any `facts` about each."""

    def figures(run: Run, name: str) -> tuple[str, str, str]:
        if name in run.diagnostics.get("not_judged", ()):
            return str(run[name]), "-", "-"
        return str(run[name]), f"{_largest(run[name].tau):,.1f}", f"{_largest(run[name].r_hat):.3f}"

    header = ["observable", *(cell for title in titles for cell in (title, "tau", "R-hat"))]
    rows = [[name, *(cell for run in runs for cell in figures(run, name))] for name in runs[0]]
    rows += [
        [name, *(cell for own in row for cell in (own, "", ""))]
        for name, row in (facts or {}).items()
    ]
    if "per_sample" in runs[0].diagnostics:  # errors over samples have no tau
        return table(header[:2], [row[:2] for row in rows])
    exempt = dict.fromkeys(name for run in runs for name in run.diagnostics.get("not_judged", ()))
    note = f"\nnot judged (-), as it is fixed or a symmetry reverses its sign: {', '.join(exempt)}"
    return table(header, rows) + note * bool(exempt)


def _largest(values: Any) -> float:
    return float(np.fmax.reduce(np.ravel(values)))
