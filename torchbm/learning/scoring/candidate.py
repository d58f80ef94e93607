"""What a candidate gives: its samples, and any probabilities of states."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.data.table import has_names, observations
from torchbm.learning.scoring.reference import OURS, Reference, resolved
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import IsingModule
from torchbm.results.run import Run
from torchbm.sites.base import Sites
from torchbm.statistics.estimates import Estimate

FEWEST, MOST = 100, 100_000  # samples
_BATCH = 2048
Logs = Callable[[Tensor], Tensor]


@dataclass
class Candidate:
    """`spins` [rows, n_spins] of so many `chains`, one after another; or None for an energy alone.

    `log_weight` gives the log of its weight for any spins, and `log_z` what it claims they sum to.
    `path_weights` [rows] are the logs of the target's weight over its probability.
    """

    spins: Tensor | None
    chains: int = 0  # 0 if the rows are not said to come from any
    log_weight: Logs | None = None
    log_z: Callable[[], Estimate] = lambda: Estimate(0.0, 0.0)
    path_weights: Tensor | None = None
    ours: bool = False
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def candidate_of(
    given: Any, sites: Sites, units: str, log_weights: Any, count: int, sampling: dict[str, Any]
) -> Candidate:
    draws = callable(getattr(given, "sample", None)) and not hasattr(given, "columns")
    if not (isinstance(given, OURS) or draws or callable(given)):
        return _of_samples(given, sites, units, log_weights)
    if log_weights is not None:
        raise ValueError("log_weights go with samples; give those, or leave the weights out")
    if isinstance(given, OURS):
        return _of_ours(given, sites, count, sampling)
    if draws:
        gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        with torch.random.fork_rng(gpus, device_type="cuda"):  # training goes on as it would have
            for generator in (torch.default_generator, *torch.cuda.default_generators[: len(gpus)]):
                generator.manual_seed(sampling.get("seed", 0))
            return _of_sampler(given, sites, units, count)
    first = next(given.parameters(), None) if isinstance(given, torch.nn.Module) else None
    like = torch.ones(1, sites.n_sites).to(torch.zeros(()) if first is None else first)
    energy = _in_own_form(given, "the energy", sites, units, like)
    return Candidate(None, log_weight=lambda spins: -energy(spins))


def _of_ours(given: Any, sites: Sites, count: int, sampling: dict[str, Any]) -> Candidate:
    source, beta = resolved(given, 1.0 if isinstance(given, Hamiltonian | IsingModule) else None)
    places = torch.from_numpy(sites.spin_places(source.encoding, "the candidate"))
    own = Reference(source, beta, count, **{"seed": 0, **sampling})
    return Candidate(
        own.rows.spins[:, places.argsort()],
        log_weight=lambda spins: -beta * own.energy(spins[:, places]),
        log_z=lambda: own.log_z,
        ours=True,
        problems=own.problems,
    )


def _of_sampler(given: Any, sites: Sites, units: str, count: int) -> Candidate:
    def draw(size: int) -> Tensor:
        try:
            drawn = given.sample((size,))
        except TypeError:  # it takes a count, and no shape
            drawn = given.sample(size)
        drawn = checks.as_tensor(drawn[0] if isinstance(drawn, tuple) else drawn)
        if drawn.shape[:1] != (size,):
            raise ValueError(
                f"sample(({size},)) gave the shape {list(drawn.shape)}; it must begin with {size}"
            )
        return drawn

    drawn = torch.cat([draw(min(_BATCH, count - first)) for first in range(0, count, _BATCH)])
    found = Candidate(observations(drawn.flatten(1), sites, units).spins.cpu())
    if callable(getattr(given, "log_prob", None)):
        found.log_weight = _in_own_form(given.log_prob, "log_prob", sites, units, drawn)
    return found


def _in_own_form(function: Logs, name: str, sites: Sites, units: str, like: Tensor) -> Logs:
    """`function` of our spins, which it is given with the shape, type and values of `like`."""
    as_spins = like[0].numel() == sites.n_spins
    from_zero = units == "binary" or like.dtype == torch.bool or bool((like == 0).any())

    def of(spins: Tensor) -> Tensor:
        values = (spins > 0 if from_zero else spins) if as_spins else sites.decode(spins)
        found = checks.as_tensor(function(values.to(like).view(-1, *like.shape[1:])))
        if found.numel() != len(spins):
            raise ValueError(
                f"{name} gave the shape {list(found.shape)} for {len(spins)} states; it must give "
                "one number for each, so sum over the sites"
            )
        if found.isnan().any():
            raise ValueError(
                f"{name} gave NaN for {int(found.isnan().sum())} of {len(spins)} states"
            )
        return found.flatten().to("cpu", torch.float64)

    return lambda spins: torch.cat([*map(of, spins.split(_BATCH))])


def _of_samples(given: Any, sites: Sites, units: str, log_weights: Any) -> Candidate:
    if isinstance(given, Run):
        if given.configurations is None:
            raise ValueError("this run kept no states; sample it with keep_every=1")
        given, units = given.configurations, "spin"
    shape, chains = tuple(getattr(given, "shape", ())), 0
    widths = sites.n_sites, sites.n_spins
    if (
        len(shape) == 3
        and shape[2] in widths
        and math.prod(shape[1:]) not in widths
        and not has_names(given)
    ):
        given, chains = checks.as_tensor(given).transpose(0, 1).flatten(0, 1), shape[1]
    rows = observations(given, sites, units).to("cpu")
    found = Candidate(rows.spins, chains)
    if log_weights is not None:
        logs = checks.as_tensor(log_weights).to("cpu", torch.float64)
        logs = (logs.T if chains and logs.ndim == 2 else logs).flatten()
        if len(logs) != len(rows) or not bool((logs < math.inf).all()):
            raise ValueError(
                f"log_weights must be a number for each of the {len(rows):,} samples, and no NaN "
                "or +inf"
            )
        found.path_weights = logs
    return _with_repeats(found, rows)


def _with_repeats(found: Candidate, rows: Observations) -> Candidate:
    """Rows with counts are written out, in a random order. At most `MOST` are kept."""
    if not rows.repeats:
        raise ValueError("the rows' weights must be whole counts; give others as log_weights")
    if rows.n_samples < FEWEST:
        raise ValueError(
            f"{rows.n_samples:.0f} samples are too few to judge; give {FEWEST} or more"
        )
    kept = torch.arange(min(len(rows), MOST))
    if rows.weights is not None:
        count = int(min(rows.n_samples, MOST))
        kept = rows.resampled(count)[
            torch.randperm(count, generator=torch.Generator().manual_seed(0))
        ]
    elif found.chains and len(rows) > MOST:  # the last steps of every chain
        steps, found.chains = len(rows) // found.chains, min(found.chains, MOST)
        kept = (
            torch.arange(found.chains * steps)
            .view(-1, steps)[:, -(MOST // found.chains) :]
            .flatten()
        )
    if len(kept) < rows.n_samples:
        found.notes.append(f"only {len(kept):,} of the {rows.n_samples:,.0f} samples are used")
    found.spins = rows.spins[kept]
    found.path_weights = None if found.path_weights is None else found.path_weights[kept]
    return found
