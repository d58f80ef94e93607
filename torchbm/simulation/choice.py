"""Turn a sampler's name into a sampler, and choose one for "auto"."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

from torchbm.base import checks
from torchbm.base.catalogue import parts_of
from torchbm.io.storage import fingerprint
from torchbm.models.disorder import Disorder
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.vector import VectorHamiltonian
from torchbm.results.run import Run
from torchbm.samplers import Cycle, Gibbs, ParallelTempering, Sampler
from torchbm.samplers.core.constraints import Constraints
from torchbm.samplers.core.kinds import subject_of
from torchbm.samplers.core.order import OrderLike
from torchbm.samplers.core.subject import IsingModel, Subject
from torchbm.samplers.exact import Exact, exact_plan
from torchbm.samplers.single_site import single_site_type
from torchbm.simulation.names import SAMPLERS, named_sampler
from torchbm.simulation.pilots import (
    USUAL_CHAINS,
    USUAL_SWEEPS,
    affordable,
    best_by_pilot,
    fits_a_pilot,
    repeated,
)

_PILOTS_COST = 3e8  # modelled nanoseconds
_MOST_EXACT_SPINS = 2000  # beyond, looking for an order of elimination takes seconds
_DISORDER_CHAINS = 64  # in a pilot run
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
        settings["clamp"] = Constraints.of(model, settings["clamp"]).clamp
    if stored is not None and _is_of(stored, model, beta):
        name = stored.sampler if sampler == "auto" else sampler
        betas = stored.settings["options"].get("betas")
        return named_sampler(name, model, beta, betas, **settings), stored.reason
    if sampler != "auto":
        return named_sampler(sampler, model, beta, **settings), ""
    if isinstance(model, Disorder):
        return _for_disorder(model, beta, settings)
    if getattr(model, "forbidden", ()):
        return Exact(model, beta, **settings), "auto: only exact samples honour forbidden entries"
    exact_cost, exact = _exact(model, beta, settings)
    if exact_cost > _PILOTS_COST:
        chosen, reason, cost = best_by_pilot(_candidates(model, beta, settings), order_parameter)
        if cost <= exact_cost:
            return chosen, f"auto: {reason}"
    return (
        exact(),
        "auto: the model's treewidth is small enough for exact samples to be the cheapest",
    )


def _for_disorder(model: Disorder, beta: Any, settings: dict[str, Any]) -> tuple[Sampler, str]:
    """By pilot runs on some of the samples. A step is many sweeps, since measuring is dear."""
    terms = model.hamiltonian
    pilot_chains = min(2 * model.n_samples, _DISORDER_CHAINS, max(8, 2**17 // terms.n_spins))
    few = subject_of(model, beta).stand_in(pilot_chains)
    names = ["10*metropolis"]
    if settings.get("magnetization") is None:
        sparse = terms.order > 2 and len(terms.couplings) <= terms.n_spins
        names.append(f"{'parity' if sparse else 'conditional'}-cluster+10*metropolis")
        if terms.order > 2 and _pairs_dominate(terms):
            names.append("pair-cluster+10*metropolis")
    candidates = [named_sampler(name, few, beta, **settings) for name in names]
    if fits_a_pilot(candidates[0], rungs=16):
        candidates.append(named_sampler("tempering:16*metropolis", few, beta, **settings))
    best, reason, _ = best_by_pilot(candidates)
    chosen = named_sampler(best.name, model, beta, best.options.get("betas"), **settings)
    return chosen, f"auto: {reason}"


def composable_name(model: Any, betas: list[float], settings: dict[str, Any]) -> str:
    """A cycle of the moves that win the pilot runs at each of `betas`, for use within tempering."""
    parts = []
    for beta in dict.fromkeys(betas):
        candidates = _candidates(model, beta, settings, tempering=False)
        parts += parts_of(best_by_pilot(candidates)[0].name, list(SAMPLERS))
    local = single_site_type(model, settings).name
    return "+".join([*(name for name in dict.fromkeys(parts) if name != local), f"2*{local}"])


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


def _candidates(
    model: Any, beta: float | None, settings: dict[str, Any], tempering: bool = True
) -> Iterator[Any]:
    """The samplers to try, the safest first. Each has single-spin updates, so is ergodic."""
    if isinstance(model, VectorHamiltonian):
        # Mapping anew for every axis costs more than the mapped update gains.
        cluster = "swendsen-wang" if max(model.groups, default=1) == 1 else "conditional-cluster"
        for name in (f"{cluster}+metropolis", "metropolis"):
            yield named_sampler(name, model, beta, **settings)
        return
    subject = subject_of(model, beta)
    terms = subject.hamiltonian()
    local = (Gibbs if terms is None else single_site_type(model, settings))(model, beta, **settings)
    mixtures = (
        # Local sweeps are cheap beside a cluster move, and shorten tau further.
        Cycle(own, *[local] * min(4, max(1, round(0.25 * own.cost / local.cost))))
        for own in _cluster_moves(subject, settings)
    )
    yield from itertools.islice(mixtures, 1)
    yield local
    yield from mixtures
    if tempering and fits_a_pilot(local, rungs=16):
        between = repeated(local, min(4, affordable(local) // 16))
        yield ParallelTempering(model, beta, sampler=between)


def _cluster_moves(subject: Subject, settings: dict[str, Any]) -> Iterator[Any]:
    def attempt(name: str) -> list[Any]:
        try:
            return [SAMPLERS[name](subject.model, subject.beta, **settings)]
        except ValueError:  # the model lacks what this move needs
            return []

    if (terms := subject.hamiltonian()) is None:
        if not subject.is_dense:
            yield from attempt("hidden-swendsen-wang") or attempt("swendsen-wang")
        return
    if terms.one_hot:
        weak = terms.order > 2 and _pairs_dominate(terms)
        yield from attempt("pair-cluster" if weak else "swendsen-wang")
        return
    on_pairs = terms.order == 3 and 2 in terms.groups
    if terms.order <= 2:
        yield from attempt("swendsen-wang")
    elif terms.order == 3 and (hidden := attempt("hidden-swendsen-wang")):
        yield from hidden
        yield from attempt("pair-cluster")
    else:
        yield from attempt("pair-cluster") if _pairs_dominate(terms) else ()
        yield from attempt("conditional-cluster")
    if 1 in terms.groups or on_pairs:
        yield from attempt("symmetry-cluster")
    if terms.order > 2 and len(terms.couplings) <= _FEW_TERMS * terms.n_spins:
        yield from attempt("parity-cluster")


def _pairs_dominate(terms: Hamiltonian) -> bool:
    """Whether pairs hold a good part of the squared couplings that many-spin terms do."""
    squares = {order: float(own.couplings @ own.couplings) for order, own in terms.groups.items()}
    return 2 * squares.get(2, 0.0) > sum(value for order, value in squares.items() if order > 2)


def _exact(model: Any, beta: float | None, settings: dict[str, Any]) -> tuple[float, Any]:
    """The modelled nanoseconds of a usual run of exact samples, and a way to build the sampler."""
    terms = None if isinstance(model, VectorHamiltonian) else subject_of(model, beta).hamiltonian()
    if (
        terms is None
        or not 0 < terms.n_sites <= _MOST_EXACT_SPINS
        or settings.get("magnetization") is not None
    ):
        return math.inf, None
    constraints = Constraints.of(terms, settings.get("clamp"))
    structure = constraints.reduced(terms.structure, terms.couplings)[0]
    found = exact_plan(structure, constraints.free, terms.encoding, 2, 1)
    if found is None:
        return math.inf, None
    sweep = (2 + 0.1 * math.log2(2 + found.work)) * terms.n_spins
    sweep *= terms.encoding.widest / 2
    cost = 40 * found.work + USUAL_SWEEPS * USUAL_CHAINS * sweep
    return cost, lambda: Exact(model, beta, **settings)
