"""Independent samples of a model of small treewidth, by variable elimination."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base.arrays import starts
from torchbm.base.stream import Stream
from torchbm.engine.elimination import Elimination, Step
from torchbm.engine.host_moves import Lookup
from torchbm.engine.ordering import MAX_ELIMINATED
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.terms import Terms
from torchbm.samplers.core.base import State
from torchbm.samplers.core.ising import IsingSampler
from torchbm.samplers.core.recipe import Recipe, Target
from torchbm.sites.base import Sites
from torchbm.sites.spins import Spins

MOST_ENTRIES = 2**27  # of all tables, at all rungs


class Exact(IsingSampler):
    """Every sweep is a new, exact sample, at any temperature.

    The cost of setting up is exponential in the treewidth. A spin that is clamped to one value
    lowers that, and one with a value for each chain raises it.

    It samples backwards along an order of variable elimination (Dechter, 1999).

    Args:
        model: A Hamiltonian or a module.
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        backend: "numba", "triton" or "torch"; "auto" takes the fastest on the device.
        device: Such as "cuda". By default it is the model's own, or the CPU.
        clamp: `{site: value}`, for sites that keep their values. Whole numbers are positions, and
            other keys are labels.
        magnetization: Must be None, since this update changes it.
        **options: None.

    Examples:
        >>> sampler = tb.samplers.Exact(tb.models.square(4), 0.3)
        >>> sampler.step(sampler.init(8), 10).chains
        8
    """

    name = "exact"
    is_independent = takes_one_hot = takes_forbidden = True

    def recipe(self, target: Target) -> Recipe:
        whole, added = self._with_penalties(target)
        terms = self.constraints.reduced(whole, torch.zeros(len(whole)))[0]
        found = exact_plan(terms, target.free, self.model.encoding, target.couplings.shape[1])
        if found is None:
            raise ValueError(
                "this model's treewidth is too large for exact samples, which are limited to "
                f"{MAX_ELIMINATED:,} "
                f"spins and tables of {MOST_ENTRIES:,} entries; "
                + ("use tb.Boltzmann" if len(added) else "use sampler='auto' or 'tempering'")
            )
        sites, scopes, strides, shifts, sizes = [*zip(*_rows(found), strict=True)] or [()] * 5
        move = Lookup(
            terms.n_spins,
            np.array(sites, np.int64),
            starts(np.array([*map(len, scopes)], np.int64)),
            np.array([spin for own in scopes for spin in own], np.int64),
            np.array([stride for own in strides for stride in own], np.int32),
            starts(np.array(sizes, np.int64))[:-1] + np.array(shifts, np.int64),
        )

        def coupling_tables(couplings: Tensor) -> list[Tensor]:
            couplings = torch.cat([couplings, added.to(couplings).expand(-1, couplings.shape[1])])
            own = self.constraints.reduced(whole, couplings)[1]
            fields = [
                _fields(step, own.shape[1], bool(target.one_hot)) for step in found.steps(own)
            ]
            return [torch.cat([*fields[::-1], own[:0].float()])]

        return Recipe([move], coupling_tables)

    def _with_penalties(self, target: Target) -> tuple[Terms, Tensor]:
        """The terms with those of any forbidden entries after them, and the latter's couplings."""
        if not getattr(self.model, "forbidden", ()):
            return target.terms, torch.zeros(0, 1)
        assert isinstance(self.model, Hamiltonian)
        # No sum of the other terms, and no entropy, can make up for this.
        size = 2 * float(target.couplings.abs().sum(0).max()) + self.model.log_states + 100
        violations = self.model.violations()
        groups = [
            sites for own in (target.terms, violations.structure) for _, sites in own.by_order()
        ]
        return Terms.from_groups(target.terms.n_spins, groups), size * violations.couplings[:, None]

    def _init(self, stream: Stream, start: Any) -> State:
        state = super()._init(stream, start)
        if getattr(self.model, "forbidden", ()):  # a start may be forbidden, and a sample is not
            assert isinstance(self.model, Hamiltonian)
            if self.model.energy((state := self._step(state, 1)).visible).isinf().any():
                raise ValueError("every state has a forbidden entry, given any clamp")
        return state


def exact_plan(
    terms: Terms, free: np.ndarray, sites: Sites, columns: int, attempts: int = 30
) -> Elimination | None:
    """An order of elimination whose tables, with so many `columns`, stay within the limit."""
    most = MOST_ENTRIES / columns / sites.flips**2
    return Elimination.find(terms, sites, most, free, attempts)


def _rows(found: Elimination) -> Iterator[tuple[int, list[int], list[int], int, int]]:
    """Each draw's spin, scope and strides, its place if all those are up, and its table's size.

    The spins of a q-state site are drawn in turn. Once one is up, the second half of the later
    ones' tables keeps them down.
    """
    for site, scope in zip(found.order[::-1], found.scopes()[::-1], strict=True):
        states = [found.states[other] for other in scope]
        strides, size = [math.prod(states[at + 1 :]) for at in range(len(scope))], math.prod(states)
        if isinstance(found.sites, Spins):
            yield site, scope, strides, 0, size
            continue
        spins = found.sites.spins_of(np.array(scope, np.int64))
        steps = (-found.sites.value_of[spins] * np.repeat(strides, states)).astype(int).tolist()
        own = found.sites.spins_of(np.array([site])).tolist()
        for value, spin in enumerate(own):
            all_steps = steps + [-size] * value
            yield spin, [*spins.tolist(), *own[:value]], all_steps, -sum(all_steps), 2 * size


def _fields(step: Step, columns: int, one_hot: bool) -> Tensor:
    """The tables [entries, columns] of a site's `_rows`."""
    fields = [(gap / 2).float().reshape(-1, columns) for gap in step.gaps]
    if not one_hot:
        return fields[0]
    forced = torch.full((step.rest.shape[:-1].numel(), columns), 1e30, dtype=torch.float32)
    return torch.cat([half for own in (*fields, forced) for half in (own, -forced)])
