"""Turn a sampler's name into a sampler, and choose one for "auto".

The candidates run short pilots at equal modelled cost, which is doubled until one of them has
shown its autocorrelation time. The pilots have a fixed seed, and no clock is read, so the choice
depends on the model and beta alone.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from torchbm import checks
from torchbm.catalogue import parts_of
from torchbm.disorder import Disorder
from torchbm.mapping.elimination import Elimination
from torchbm.results.run import Run
from torchbm.samplers import Cycle, Metropolis, ParallelTempering, Sampler
from torchbm.samplers.exact import MOST_ENTRIES, Exact, without_held
from torchbm.samplers.ising import checked_clamp
from torchbm.samplers.names import SAMPLERS, named_sampler
from torchbm.samplers.order import Order, OrderLike
from torchbm.samplers.subject import IsingModel, subject_of
from torchbm.statistics.estimates import integrated_tau
from torchbm.storage.encoding import fingerprint
from torchbm.vector import VectorHamiltonian

_CHAINS = 16
_FEWEST_SWEEPS = 48
_MOST_SWEEPS = 2**14
_MOST_COST = 1.5e9  # modelled nanoseconds for one candidate's pilot
_RESOLVED = 15  # the measured part of a pilot must be this many tau long
_USUAL_CHAINS, _USUAL_SWEEPS, _WANTED_TAU = 64, 1200, 4  # the defaults, and what suits them
_SHORT_RUN, _PILOTS_COST = 1e10, 3e8  # modelled nanoseconds
_MOST_EXACT_SPINS = 2000  # beyond, looking for an order of elimination takes seconds
_FEW_TERMS = 4  # for each spin; many more leave the parity move nothing to flip


@checks.host_tensors
def build_sampler(
    model: Any,
    beta: float | None,
    sampler: str | Sampler,
    stored: Run | None = None,
    order_parameter: OrderLike = None,
    **settings: Any,
) -> tuple[Sampler, str]:
    """The sampler, and the reason for it if it was ours to choose.

    What pilot runs chose for the `stored` run stands, since another release may choose otherwise.
    """
    if isinstance(model, Sampler):
        if sampler != "auto":
            raise ValueError("a sampler was given in place of the model; leave sampler= out")
        model, sampler, beta = model.model, model, model.beta if beta is None else beta
    if isinstance(sampler, Sampler):
        _check_matches(sampler, model, beta, settings)
        if stored is not None and _is_of(stored, model, sampler.beta):
            return sampler.as_stored(stored.settings["options"]), ""
        return sampler, ""
    if not isinstance(sampler, str):
        raise TypeError(f"sampler must be a name or a Sampler instance, not {sampler!r}")
    if settings.get("clamp") and isinstance(model, IsingModel):  # once, for all candidates
        settings["clamp"] = checked_clamp(settings["clamp"], model.labels)
    if stored is not None and _is_of(stored, model, beta):
        name = stored.sampler if sampler == "auto" else sampler
        betas = stored.settings["options"].get("betas")
        return named_sampler(name, model, beta, betas, **settings), stored.reason
    if sampler != "auto":
        return named_sampler(sampler, model, beta, **settings), ""
    if isinstance(model, Disorder):
        return named_sampler("10*metropolis", model, beta, **settings), ""
    exact_cost, exact = _exact(model, beta, settings)
    if exact_cost > _PILOTS_COST:
        chosen, reason, cost = _race(_candidates(model, beta, settings), order_parameter)
        if cost <= exact_cost:
            return chosen, f"auto: {reason}"
    return exact(), "auto: the model is narrow enough for exact samples to be the cheapest"


def composable_name(model: Any, betas: list[float], settings: dict[str, Any]) -> str:
    """A cycle of the moves that win the race at each of `betas`, for use within tempering."""
    parts = []
    for beta in dict.fromkeys(betas):
        candidates = [own for own in _candidates(model, beta, settings) if own.composes]
        parts += parts_of(_race(candidates)[0].name, list(SAMPLERS))
    clusters = [name for name in dict.fromkeys(parts) if name != Metropolis.name]
    return "+".join([*clusters, f"2*{Metropolis.name}"])


def _is_of(run: Run, model: Any, beta: float | None) -> bool:
    return beta in (None, run.beta) and fingerprint(run.model) == fingerprint(model)


def _check_matches(
    sampler: Sampler, model: Any, beta: float | None, settings: dict[str, Any]
) -> None:
    if sampler.model != model or beta not in (None, sampler.beta):
        raise ValueError("the sampler was built for another model or beta; pass it alone")
    device = settings.get("device")
    if (
        settings.get("backend", "auto") not in ("auto", sampler.backend)
        or (device is not None and checks.usable_device(device) != sampler.device)
        or settings.get("clamp")
        or settings.get("magnetization") is not None
    ):
        raise ValueError(
            "give backend, device, clamp and magnetization to the sampler when you build it"
        )


def _candidates(model: Any, beta: float | None, settings: dict[str, Any]) -> list[Any]:
    """Each includes single-spin updates, so each is ergodic. The safest guess comes first."""
    if isinstance(model, VectorHamiltonian):
        # Mapping anew for every axis costs more than the mapped update gains.
        cluster = "swendsen-wang" if max(model.groups, default=1) == 1 else "conditional-cluster"
        return [
            named_sampler(name, model, beta, **settings)
            for name in (f"{cluster}+metropolis", "metropolis")
        ]
    subject = subject_of(model, beta)
    terms = subject.hamiltonian()
    local = SAMPLERS["gibbs" if terms is None else Metropolis.name](model, beta, **settings)
    clusters = []

    def attempt(name: str) -> bool:
        try:
            clusters.append(SAMPLERS[name](model, beta, **settings))
        except ValueError:  # the model lacks what this move needs
            return False
        return True

    if terms is None:
        if not subject.is_dense and not attempt("hidden-swendsen-wang"):
            attempt("swendsen-wang")
    else:
        on_pairs = terms.order == 3 and 2 in terms.groups
        if terms.order <= 2:
            attempt("swendsen-wang")
        elif not (terms.order == 3 and attempt("hidden-swendsen-wang")):
            attempt("conditional-cluster")
            if on_pairs:
                attempt("swendsen-wang")
        if 1 in terms.groups or on_pairs:
            attempt("symmetry-cluster")
        if terms.order > 2 and len(terms.couplings) <= _FEW_TERMS * terms.n_spins:
            attempt("parity-cluster")
    # Local sweeps are cheap beside a cluster move, and shorten tau further.
    repeats = [min(4, max(1, round(0.25 * c.cost / local.cost))) for c in clusters]
    mixtures = [Cycle(c, *[local] * n) for c, n in zip(clusters, repeats, strict=True)]
    if _FEWEST_SWEEPS * local.duration(16 * _CHAINS) > _MOST_COST:
        return [*mixtures, local]
    between = _repeated(local, min(4, _affordable(local) // 16))
    return [*mixtures, local, ParallelTempering(model, beta, sampler=between)]


def _affordable(sampler: Sampler) -> int:
    """How many sweeps may go into one step, with a run of the usual length still short."""
    return int(_SHORT_RUN / (_USUAL_SWEEPS * sampler.duration(_USUAL_CHAINS)))


def _repeated(sampler: Any, count: int) -> Any:
    return Cycle(*[sampler] * count) if count > 1 else sampler


def _exact(model: Any, beta: float | None, settings: dict[str, Any]) -> tuple[float, Any]:
    """The modelled nanoseconds of a usual run of exact samples, and a way to build the sampler."""
    terms = None if isinstance(model, VectorHamiltonian) else subject_of(model, beta).hamiltonian()
    if (
        terms is None
        or not 0 < terms.n_spins <= _MOST_EXACT_SPINS
        or settings.get("magnetization") is not None
    ):
        return math.inf, None
    clamp = settings.get("clamp") or {}
    free = np.ones(terms.n_spins, bool)
    free[list(clamp)] = False
    found = Elimination.find(without_held(terms.structure, clamp)[0], MOST_ENTRIES / 2, free, 1)
    if found is None:
        return math.inf, None
    sweep = (2 + 0.1 * math.log2(2 + found.work)) * terms.n_spins
    cost = 40 * found.work + _USUAL_SWEEPS * _USUAL_CHAINS * sweep
    return cost, lambda: Exact(model, beta, **settings)


class _Pilot:
    def __init__(self, sampler: Sampler, order_parameter: OrderLike) -> None:
        self.order = (
            sampler.own_order
            if order_parameter is None
            else Order(order_parameter, sampler.n_spins)
        )
        self.sampler, self.cost = sampler, sampler.duration(_CHAINS)
        self.symmetric = sampler.reverses_magnetization
        self.state = sampler.init(_CHAINS)
        self.series = np.zeros((2, 0, _CHAINS))
        self.tau, self.resolved = math.inf, False

    def spend(self, budget: float) -> None:
        sweeps = min(_MOST_SWEEPS, int(budget / self.cost))
        if sweeps < _FEWEST_SWEEPS or sweeps == self.series.shape[1]:
            return
        never = torch.full((_CHAINS,), -math.inf)
        longest = self.sampler.sweeps_per_call(_CHAINS)
        if self.order and not self.order.meters:  # the spins are kept
            longest = min(longest, 1 + 2**18 // self.sampler.n_spins)
        while missing := min(sweeps - self.series.shape[1], longest):
            self.state, seen, own = self.sampler.measure_order(
                self.state, missing, never, False, self.order
            )
            order = seen.abs_magnetization if self.symmetric else seen.magnetization
            if own is not None:
                order = own.norm(dim=2) if self.symmetric or own.shape[2] > 1 else own.squeeze(2)
            self.series = np.concatenate([self.series, torch.stack([seen.energy, order]).cpu()], 1)
        energy, magnetization = (integrated_tau(series[sweeps // 4 :]) for series in self.series)
        frozen = math.isnan(energy) and not self.sampler.is_flat
        self.tau = math.inf if frozen else float(np.nanmax([0.5, energy, magnetization]))
        self.resolved = _RESOLVED * self.tau <= 0.75 * sweeps

    @property
    def price(self) -> float:
        """The modelled cost of an independent sample."""
        return 2 * self.tau * self.cost

    def thinned(self) -> Sampler:
        """The sampler, repeated within a step if a run of the usual length would be too short."""
        if self.tau <= 2 * _WANTED_TAU or not getattr(self.sampler, "composes", False):
            return self.sampler
        parts = parts_of(self.sampler.name, list(SAMPLERS))
        wanted = min(
            self.tau / _WANTED_TAU, _affordable(self.sampler), 32 if len(parts) == 1 else 3
        )
        return _repeated(self.sampler, int(wanted))


def _race(
    candidates: list[Sampler], order_parameter: OrderLike = None
) -> tuple[Sampler, str, float]:
    """The winner, the reason, and the cost of its usual run with as many independent samples."""
    least = _FEWEST_SWEEPS * max(c.duration(_CHAINS) for c in candidates[:2])
    if least > _MOST_COST:
        reason = "too large for a pilot run, so chosen by the model's structure"
        return candidates[0], reason, math.inf
    pilots = [_Pilot(candidate, order_parameter) for candidate in candidates]
    budget = max(1.01 * least, 5e6)
    while True:
        for pilot in pilots:
            pilot.spend(budget)
        # A short pilot makes tau look too small, so one that seems cheaper may yet be.
        if min(pilots, key=lambda pilot: pilot.price).resolved or 2 * budget > _MOST_COST:
            break
        budget *= 2
    resolved = [pilot for pilot in pilots if pilot.resolved]
    if not resolved:
        # At equal cost, the pilot that is longest in its own tau has come furthest.
        best = max(reversed(pilots), key=lambda pilot: pilot.series.shape[1] / pilot.tau)
        reason = "no candidate mixed within its pilot run; this one came closest"
        return best.thinned(), reason, math.inf
    best = min(resolved, key=lambda pilot: pilot.price)
    others = ", ".join(
        f"{p.sampler.name} "
        + (f"{p.price / best.price:.1f}x" if p.resolved else "too slow to tell")
        for p in pilots
        if p is not best
    )
    reason = (
        f"the cheapest independent samples in a pilot run, where {best.sampler.name} had tau "
        f"about {best.tau:.2g} (cost of the others: {others})"
    )
    return best.thinned(), reason, best.price * _USUAL_SWEEPS * _USUAL_CHAINS / _CHAINS
