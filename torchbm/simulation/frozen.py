"""Look for spins that never move, though other values of them have weight too."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from torchbm.base.deadlines import out_of_time
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.tables import linked
from torchbm.models.terms import Terms
from torchbm.samplers import Sampler, State
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.single_site import local_sampler
from torchbm.statistics.convergence import OTHER_SAMPLER, diagnose
from torchbm.statistics.estimates import estimate

_CHAINS, _MOST_SPINS = 16, 2**24  # of the run's, and as many from other starts
_FEW, _CHEAP = 8, 2e9  # chains; modelled nanoseconds
_OTHERS = 96  # chains
_SMALL = 256  # spins
_LOOKS = 32  # between two tests of whether what still differs has any weight


def frozen_problem(sampler: Sampler, first: State, last: State, sweeps: int) -> str:
    """The problem with a run of so many `sweeps` between these states, or nothing.

    Some of its chains go on beside chains from other starts. A spin in which two chains nearly
    always differ is frozen. That matters if both are the run's, or if their weights are alike.
    """
    if not _can_freeze(sampler):
        return ""
    assert isinstance(sampler, IsingSampler)
    count = min(_CHAINS, max(2, _MOST_SPINS // sampler.n_spins))
    spins, mean = last.visible, last.visible.sum(0) / last.chains
    strays = ((spins == first.visible) & (spins * mean < -0.75)).sum(1)
    own = spins[strays.argsort(descending=True, stable=True)[:count]]
    starts = torch.cat([own, *_other_starts(sampler, count)])
    state = sampler.init(len(starts), 1, starts)
    others = torch.zeros(state.chains, dtype=torch.int64)
    for now, always, mostly in _differences(sampler, state, others, sweeps):
        frozen = always[: len(own)].any(0)
        for chain in always.any(1).nonzero()[:, 0].tolist() if not frozen.any() else ():
            costs = _costs(sampler, now, chain, mostly[chain])
            frozen |= always[chain] & (costs < math.log(sweeps * last.chains))
        if not frozen.any():
            return ""
    names = ", ".join(repr(sampler.model.labels[at]) for at in frozen.nonzero()[:3, 0].tolist())
    return (
        f"some spins never moved, such as {names}, though other values of them have weight too. "
        f"Use {OTHER_SAMPLER}."
    )


def _other_starts(sampler: IsingSampler, count: int) -> Iterator[Tensor]:
    """Random and ordered states, and for a small model some that local moves have settled.

    The sampler itself may carry nearly all starts into one valley.
    """
    yield sampler.init(count, 2).visible
    if sampler.n_spins <= _SMALL and isinstance(sampler.model, Hamiltonian):
        local = local_sampler(sampler.model, sampler.beta, **sampler.setting)
        yield local.step(local.init(2 * count, 3, "random"), 8).visible


def few_chains_problem(sampler: Sampler, last: State, sweeps: int) -> str:
    """A few chains may miss a slow mode, so more go on from their states, where that is cheap."""
    if (
        last.chains >= _FEW
        or not _can_freeze(sampler)
        or sweeps * sampler.duration(_CHAINS) > _CHEAP
    ):
        return ""
    state = sampler.init(_CHAINS, 1, last.visible[torch.arange(_CHAINS) % last.chains])
    if not (series := _series(sampler, state, sweeps)):
        return ""
    problem = diagnose(series, {name: estimate(own) for name, own in series.items()}, False)
    return problem and f"in {_CHAINS} further chains from its last state, {problem}"


def other_starts_problem(sampler: Sampler, series: Mapping[str, np.ndarray], warmup: int) -> str:
    """Whether chains from other starts settle elsewhere than the run with these `series`.

    That shows a part of the states which the run cannot reach, even if no one site is held there.
    """
    sweeps, chains = series["energy"].shape
    if not _can_freeze(sampler) or (warmup + 2 * sweeps) * sampler.duration(_OTHERS) > _CHEAP:
        return ""
    assert isinstance(sampler, IsingSampler)
    starts = torch.cat([*_other_starts(sampler, _OTHERS // 3)])
    state = sampler.step(sampler.init(len(starts), 4, starts), warmup + sweeps)
    if not (found := _series(sampler, state, sweeps)):
        return ""
    # Weights come from the first half and means from the second: a chain may leave a trap late.
    half, order = sweeps // 2, "abs_" * sampler.reverses_magnetization + "magnetization"
    excess = (found["energy"][:half].mean(0) - series["energy"].mean()) * sampler.n_sites
    matters = sampler.beta * excess < math.log(sweeps * chains)
    for name, theirs in zip(("energy", order), found.values(), strict=True):
        if matters.any() and _are_apart(series[name], theirs[half:, matters]):
            return f"chains from other starts keep another {name}. Use {OTHER_SAMPLER}."
    return ""


def _are_apart(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether any chain of `theirs` [steps, chains], or all together, has another mean."""
    own = estimate(ours)
    gaps, tau = theirs.mean(0) - own.mean, np.nanmax([0.5, own.tau])
    errors = np.maximum(theirs.std(0), ours.std()) * (2 * tau / len(theirs)) ** 0.5
    errors += 2e-13 * abs(own.mean)
    pooled = math.hypot(own.error, max(errors.mean(), gaps.std()) / len(gaps) ** 0.5)
    return bool((np.abs(gaps) > 7 * errors).any() or abs(gaps.mean()) > 6 * pooled)


def _series(sampler: Sampler, state: State, sweeps: int) -> dict[str, np.ndarray]:
    """The energy for each site and the magnetisation [sweeps, chains], or none if time runs out."""
    never, parts, done = torch.full((state.chains,), -math.inf), [], 0
    while count := min(sweeps - done, sampler.sweeps_per_call(state.chains)):
        if out_of_time():
            return {}
        state, seen = sampler.measure(state, count, never, False)
        order = seen.abs_magnetization if sampler.reverses_magnetization else seen.magnetization
        parts.append(torch.stack([seen.energy / sampler.n_sites, order]).cpu())
        done += count
    return dict(zip(("energy", "magnetization"), torch.cat(parts, dim=1).numpy(), strict=True))


def frozen_samples(sampler: Sampler, state: State, sweeps: int) -> np.ndarray:
    """For each of a disorder run's chains, whether it always differs from its partner in a spin."""
    found = np.zeros(state.chains, bool)
    if _can_freeze(sampler):
        for _, always, _ in _differences(sampler, state, torch.arange(state.chains) ^ 1, sweeps):
            found = always.any(1).numpy()
    return found


def _can_freeze(sampler: Sampler) -> bool:
    return isinstance(sampler, IsingSampler) and not (
        sampler.is_independent or sampler.is_flat or sampler.constraints.differs_by_chain
    )


def _differences(
    sampler: Sampler, state: State, others: Tensor, sweeps: int
) -> Iterator[tuple[State, Tensor, Tensor]]:
    """Step on, and now and then give where [chains, sites] each chain differs from its `others`.

    That is nearly always, and mostly. Where a symmetry reverses all spins, a chain counts as
    reversed if it then differs less. It ends once nothing always differs, or after `sweeps`.
    """
    counts = torch.zeros(state.visible.shape, dtype=torch.int16)
    one_hot = sampler.model.one_hot
    done, looks, reverses, over = 0, 0, sampler.reverses_magnetization, False
    while not over:
        gap = max(1, min(done // 32, sweeps // 128))
        state, done, looks = sampler.step(state, gap), done + gap, looks + 1
        spins = state.visible.cpu()
        counts += spins > 0 if one_hot else spins != spins[others]
        if looks % 4 and done < sweeps:
            continue
        own = counts
        if one_hot:  # even free sites mostly differ, so compare the values that each has had
            own = looks - one_hot.padded(counts.minimum(counts[others]), 0).sum(2)
        elif reverses:
            turned = (10 * counts <= looks).sum(1, keepdim=True) < (10 * counts >= 9 * looks).sum(
                1, keepdim=True
            )
            own = torch.where(turned, looks - counts, counts)
        always = 10 * own >= 9 * looks
        over = not always.any() or done >= sweeps or (looks >= _LOOKS and out_of_time())
        if over or looks % _LOOKS == 0:
            yield state, always, 4 * own >= 3 * looks


def _costs(sampler: IsingSampler, state: State, chain: int, differ: Tensor) -> Tensor:
    """For each site, about how much less log weight its group has in `chain` than in chain 0.

    A group is a connected set of the spins that `differ`. Its cost is the mean of that in the two
    chains' surroundings. A machine has no terms to tell groups by, so its whole state is one.
    """
    model = sampler.subject.hamiltonian()
    if model is None:
        energy = sampler.measure(state, 1, torch.zeros(state.chains), False)[1].energy[0].cpu()
        return (energy[chain] - energy[0]).expand(sampler.n_sites)
    ours, theirs = state.visible[0].cpu().numpy(), state.visible[chain].cpu().numpy()
    terms, couplings = model.structure, model.couplings.numpy()
    if one_hot := model.one_hot:
        spins = differ.numpy()[one_hot.site_of] & (ours != theirs)
        costs = _group_costs(*linked(terms, couplings, one_hot), ours, theirs, spins)[ours > 0]
    else:
        reversed_ = (ours != theirs)[differ.numpy()].mean() < 0.5
        theirs = -theirs if reversed_ else theirs
        costs = _group_costs(terms, couplings, ours, theirs, differ.numpy())
    return sampler.beta * torch.from_numpy(costs)


def _group_costs(
    terms: Terms, couplings: np.ndarray, ours: np.ndarray, theirs: np.ndarray, differ: np.ndarray
) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n_spins, size = terms.n_spins, terms.n_spins + len(terms)
    site, term = (own[differ[terms.sites]] for own in (terms.sites, terms.term_of))
    graph = coo_array((np.ones(len(site), bool), (site, n_spins + term)), (size, size))
    group = connected_components(graph, directed=False)[1]
    changes = couplings * (terms.products(ours) - terms.products(theirs))
    odd = np.bincount(term, minlength=len(terms)) % 2
    return np.bincount(group[n_spins:], changes * odd, size)[group[:n_spins]]
