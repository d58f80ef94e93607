"""dimod's models and sampler interfaces. They need the optional extra `torchbm[dimod]`."""

from __future__ import annotations

import inspect
import math
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from torchbm.base import checks
from torchbm.base.stream import Stream, random_spins
from torchbm.io.dimod import dimod, from_dimod, to_bqm, to_polynomial
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.simulation.minimizing import minimize
from torchbm.simulation.ranks import Ranks
from torchbm.simulation.sampling import sample, stored_run

__all__ = ["PolySampler", "Sampler", "from_dimod", "to_bqm", "to_polynomial"]

_OWN = (
    "num_reads",
    "num_sweeps",
    "initial_states",
    "initial_states_generator",
    "time_limit",
    "target",
)
_SEARCH_NAMES = {"time_limit": "seconds", "num_sweeps": "sweeps"}
_READS = 64
_TIME_FOR_A_PILOT = 10.0  # seconds
Found = tuple[torch.Tensor, torch.Tensor, dict[str, Any]]  # the reads, the lowest state, and info


class Reads:
    """Each read is the last state of one chain of `tb.sample` at `beta`, which takes the options.

    - `clamp` maps variables to values of the model's own type.
    - Without a `seed`, each call draws a new one, and reports it in `info`.
    - `num_sweeps` fixes the length, warm-up included. Otherwise the run goes on until it has
      converged. `time_limit`, in seconds, cuts either short.
    - `initial_states` start the first chains, and the others start as `initial_states_generator`
      says: "random", "tile" or "none".

    With `beta=math.inf` each read is a chain's lowest state in `tb.minimize`, which takes
    `time_limit`, `num_sweeps` and `target`. No read is then worse than its initial state, and
    `info` has "proved" and "hits".

    `info` says whether the run converged, and holds the lowest state that any chain saw.
    """

    @property
    def parameters(self) -> dict[str, list[str]]:
        passed_on = list(inspect.signature(sample).parameters)[1:]
        return {name: [] for name in (*_OWN, *passed_on) if name != "chains"}

    @property
    def properties(self) -> dict[str, Any]:
        return {}

    def _reads(
        self, model: Any, beta: float, num_reads: int | None, options: dict[str, Any]
    ) -> Any:
        hamiltonian = from_dimod(model)
        binary = model.vartype is dimod.BINARY
        known = dimod.Sampler.remove_unknown_kwargs(cast(Any, self), **options)
        options = {name: value for name, value in known.items() if value is not None}
        if not hamiltonian.n_spins:
            return dimod.SampleSet.from_samples([], model.vartype, energy=[])
        if "seed" not in options:
            options["seed"] = _fresh_seed(options)
        if "clamp" in options:
            options["clamp"] = _by_site(options["clamp"], hamiltonian, binary)
        chains = _READS if num_reads is None else num_reads
        fill = options.pop("initial_states_generator", "random")
        if "initial_states" in options:
            given = options.pop("initial_states")
            options["start"] = _start(given, hamiltonian, num_reads, fill, options["seed"])
            chains = len(options["start"])
        if beta == math.inf:
            spins, lowest, info = _minimized(hamiltonian, chains, options)
        else:
            spins, lowest, info = _sampled(hamiltonian, beta, chains, options)

        def values(spins: torch.Tensor) -> np.ndarray:
            signs = spins.to("cpu", torch.int8).numpy()
            return (signs + 1) // 2 if binary else signs

        labels = list(hamiltonian.labels)
        info |= {
            "seed": options["seed"],
            "lowest_sample": dict(zip(labels, values(lowest).tolist(), strict=True)),
        }
        energy = hamiltonian.energy(spins).cpu().numpy()
        return _SampleSet.from_samples((values(spins), labels), model.vartype, energy, info=info)


def _sampled(hamiltonian: Hamiltonian, beta: float, chains: int, options: dict[str, Any]) -> Found:
    if "target" in options:
        raise ValueError("a target is for the search of ground states; give beta=math.inf")
    run = sample(hamiltonian, beta, chains=chains, **_lengths(options))
    info = {"converged": run.converged, "sampler": run.sampler, "lowest_energy": run.lowest_energy}
    return run.spins, run.lowest_spins, info


def _minimized(hamiltonian: Hamiltonian, chains: int, options: dict[str, Any]) -> Found:
    named = {_SEARCH_NAMES.get(name, name): value for name, value in options.items()}
    if unknown := set(named) - set(inspect.signature(minimize).parameters):
        raise ValueError(f"{min(unknown)} has no use at beta=math.inf; leave it out")
    best = minimize(hamiltonian, chains=chains, **named)
    return (
        best.states,
        best.spins,
        {"proved": best.proved, "hits": best.hits, "lowest_energy": best.energy},
    )


class PolySampler(Reads, dimod.PolySampler):
    """For polynomials of any order. `Reads` has the options.

    Examples:
        >>> float(PolySampler().sample_hising({}, {(0, 1, 2): -1.0}, num_reads=4).first.energy)
        -1.0
    """

    def sample_poly(
        self,
        polynomial: dimod.BinaryPolynomial,
        beta: float = 1.0,
        num_reads: int | None = None,
        **options: Any,
    ) -> dimod.SampleSet:
        return self._reads(polynomial, beta, num_reads, options)


class Sampler(Reads, dimod.Sampler):
    """For quadratic models. `Reads` has the options.

    Examples:
        >>> float(Sampler().sample_ising({}, {(0, 1): -1.0}, num_reads=4).first.energy)
        -1.0
    """

    def sample(
        self,
        bqm: dimod.BinaryQuadraticModel,
        beta: float = 1.0,
        num_reads: int | None = None,
        **options: Any,
    ) -> dimod.SampleSet:
        found = self._reads(bqm, beta, num_reads, options)
        # Composites copy `info` into sample sets of their own, which could not serialise it.
        found.info.update(_serialisable(found.info))
        return found


class _SampleSet(dimod.SampleSet):
    def to_serializable(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        plain = dimod.SampleSet(self.record, self.variables, _serialisable(self.info), self.vartype)
        return plain.to_serializable(*arguments, **options)


def _serialisable(info: dict[str, Any]) -> dict[str, Any]:
    """JSON has no tuples as keys, so a state with such labels becomes a list of pairs."""
    lowest = info.get("lowest_sample")
    if isinstance(lowest, Mapping) and any(isinstance(label, tuple) for label in lowest):
        return {**info, "lowest_sample": list(lowest.items())}
    return info


def _fresh_seed(options: dict[str, Any]) -> int:
    """The same on every rank. A stored run goes on with the one that it had."""
    ranks = Ranks.current(options.get("distributed", True))
    path = options.get("checkpoint")
    stored = stored_run(path and Path(path), ranks)
    return ranks.gather(secrets.randbits(63))[0] if stored is None else stored.settings["seed"]


def _by_site(clamp: Any, hamiltonian: Hamiltonian, binary: bool) -> dict[int, torch.Tensor]:
    if not isinstance(clamp, Mapping):
        raise TypeError("clamp must map variables to values, as in {'a': 1}")
    values = {hamiltonian.site(label): checks.as_tensor(value) for label, value in clamp.items()}
    return {site: torch.where(v == 0, -1, v.long()) if binary else v for site, v in values.items()}


def _start(
    given: Any, hamiltonian: Hamiltonian, num_reads: int | None, fill: str, seed: int
) -> torch.Tensor:
    checks.one_of(fill, "initial_states_generator", ("random", "tile", "none"))
    states, variables = dimod.as_samples(given)
    if not len(states) or set(variables) != set(hamiltonian.labels):
        raise ValueError("initial_states must give a value to each of the model's variables")
    if not (np.isin(states, (0, 1)).all() or np.isin(states, (-1, 1)).all()):
        raise ValueError("initial_states must be 0 and 1, or -1 and 1")
    column = {variable: at for at, variable in enumerate(variables)}
    spins = torch.from_numpy(
        np.where(states[:, [column[x] for x in hamiltonian.labels]] > 0, 1, -1)
    )
    count = len(spins) if num_reads is None else checks.whole_number(num_reads, "num_reads", 1)
    if fill == "none" and count > len(spins):
        raise ValueError(f"there are {len(spins)} initial_states for {count} reads")
    start = spins[torch.arange(count) % len(spins)]
    if fill == "random" and count > len(spins):
        stream = Stream(checks.random_seed(seed), torch.arange(len(spins), count))
        start[len(spins) :] = random_spins(stream, hamiltonian.n_spins, start.device)
    return start


def _lengths(options: dict[str, Any]) -> dict[str, Any]:
    if "num_sweeps" in options:
        if "steps" in options:
            raise ValueError("give num_sweeps or steps, not both")
        sweeps = checks.whole_number(options.pop("num_sweeps"), "num_sweeps", 1)
        options["steps"] = sweeps - options.setdefault("warmup", sweeps // 5)
    if "time_limit" in options:
        options["seconds"] = checks.finite_number(options.pop("time_limit"), "time_limit")
        if options["seconds"] < _TIME_FOR_A_PILOT:
            options.setdefault("sampler", "metropolis")
    return {"steps": "auto", **options}
