"""Elimination on the CPU, with the models of a batch as the lanes of a vector.

Tables hold weights and not their logs, so no step needs an exponential. Each table's largest and
smallest weights are followed, which shows for sure whether any product could have underflowed.
"""

from __future__ import annotations

import functools
import math
import threading
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from torchbm.backends.numba.simd import Pointer, Vector, select
from torchbm.base.arrays import starts
from torchbm.base.compiling import compiled_on_use
from torchbm.base.threads import thread_count, thread_map
from torchbm.inference.exact.plan import Plan

MOST_ENTRIES = 2**23  # of all tables together, for which each thread keeps 64 bytes twice
_BYTES = 64  # in a vector
_SMALLEST = {torch.float32: 1e-35, torch.float64: 1e-290}  # weight that is safe
_KEPT_BYTES = 2**29
_workspaces: list[np.ndarray] = []  # kept between calls, since new pages cost more than the sums
_lock = threading.Lock()


class _Program(NamedTuple):
    """A plan as arrays. Table t has the vectors `start[t]:start[t + 1]` of a workspace."""

    start: np.ndarray
    first: np.ndarray  # [given tables]: the place of each in the list of entries
    steps: np.ndarray  # [steps, 4]: states summed, first input, inputs, and first of its `places`
    inputs: np.ndarray  # [inputs, 2]: a table, and the stride of the site that is summed
    places: np.ndarray  # for each step [entries of its result, inputs]: where those are read


@functools.lru_cache(8)
def _program(plan: Plan) -> _Program:
    start, steps, inputs, places, count = starts(np.array(plan.sizes)), [], [], [], 0
    for scope, tables, sums in plan.steps:
        own = np.empty((plan.size(scope[sums:]), len(tables)), np.int32)
        for at, table in enumerate(tables):
            sites = plan.scopes[table]
            strides = {site: plan.size(sites[axis + 1 :]) for axis, site in enumerate(sites)}
            index = np.array([start[table]], np.int32)
            for site in scope[sums:][::-1]:
                shifts = np.arange(plan.states[site], dtype=np.int32) * strides.get(site, 0)
                index = (shifts[:, None] + index).ravel()
            own[:, at] = index
            inputs.append((table, strides[scope[0]]))
        states = plan.states[scope[0]] if sums else 1
        steps.append((states, len(inputs) - len(tables), len(tables), count))
        places.append(own.ravel())
        count += own.size
    arrays = (np.array(own, np.int64) for own in (plan.first, steps, inputs))
    return _Program(start, *arrays, np.concatenate(places))  # type: ignore[call-arg]


def solve(
    plan: Plan, logs: Tensor, means: bool, direction: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """log Z [batch], the entries' probabilities, and which models were safe from underflow.

    `logs` are [entries, batch]. With a `direction` of that shape, the second result is how fast
    the probabilities change along it. Without `means`, it is empty.
    """
    program, tiny, size = _program(plan), _SMALLEST[logs.dtype], logs.shape[1]
    lanes = _BYTES // logs.element_size()
    padded = -(-size // lanes) * lanes
    weights, shift = _weights(plan, logs, padded, tiny)
    tangents = weights[:0] if direction is None else torch.zeros_like(weights)
    if direction is not None:
        tangents[:, :size] = direction
    results = torch.zeros_like(weights if means else weights[:0])
    tops, lowest = weights.new_ones(len(plan.sizes), padded), weights.new_ones(1, padded)
    arrays = [own.numpy() for own in (weights, tangents, results, tops, lowest)]
    n_vectors = int(program.start[-1]) * (4 if len(tangents) else 2 if means else 1)

    def run(blocks: range) -> None:
        space = _workspace(_BYTES * (n_vectors + 2 * len(plan.sizes)))
        aligned = space[-space.ctypes.data % _BYTES :][: len(space) - _BYTES]
        for block in blocks:
            _eliminate(
                *program, *arrays, aligned.view(arrays[0].dtype), block, padded // lanes, tiny
            )
        with _lock:
            if sum(map(len, _workspaces)) + len(space) <= _KEPT_BYTES:
                _workspaces.append(space)

    threads = min(thread_count(), padded // lanes, 1 + int(plan.work * padded / 2e7))
    parts = [range(at, padded // lanes, threads) for at in range(threads)]
    list((thread_map if threads > 1 else map)(run, parts))
    log_z = tops[:, :size].log().sum(0, dtype=torch.float64) + shift
    return log_z, results[:, :size], lowest[0, :size] > tiny


def _weights(plan: Plan, logs: Tensor, padded: int, tiny: float) -> tuple[Tensor, Tensor]:
    """exp(logs) with a largest weight of 1 in each table, and the sum of what was taken off."""
    graph, size = plan.graph, logs.shape[1]
    weights, shift = logs.new_zeros(len(logs), padded), logs.new_zeros(size, dtype=torch.float64)
    shapes = [(graph.n_sites, graph.widest), *((len(g.sites), g.size) for g in graph.groups)]
    lengths = [math.prod(shape) for shape in shapes]
    for shape, own, out in zip(shapes, logs.split(lengths), weights.split(lengths), strict=True):
        tops = own.unflatten(0, shape).amax(1, keepdim=True).nan_to_num_(neginf=0.0)
        torch.sub(own.unflatten(0, shape), tops, out=out.unflatten(0, shape)[..., :size])
        shift += tops.sum((0, 1), dtype=torch.float64)
    # A weight too small to hold must show as unsafe, and not pass for a forbidden one.
    possible = weights > -math.inf
    return weights.clamp_(min=math.log(tiny / 2)).exp_().mul_(possible), shift


def _workspace(n_bytes: int) -> np.ndarray:
    with _lock:
        if _workspaces and len(space := _workspaces.pop()) >= n_bytes + 2 * _BYTES:
            return space
    return np.empty(n_bytes + 2 * _BYTES, np.uint8)


@intrinsic
def _vectors(_: Any, array: Any) -> Any:
    """A pointer to an array's numbers as vectors. PyTorch aligns its tensors for those."""
    kind = types.CPointer(Vector(array.dtype, 8 * _BYTES // array.dtype.bitwidth))

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.bitcast(data, context.get_value_type(kind))

    return kind(array), emit


@functools.partial(compiled_on_use, nogil=True, error_model="numpy")
def _eliminate(
    start: np.ndarray,
    first: np.ndarray,
    steps: np.ndarray,
    inputs: np.ndarray,
    places: np.ndarray,
    given: np.ndarray,
    tangents: np.ndarray,
    results: np.ndarray,
    all_tops: np.ndarray,
    all_lowest: np.ndarray,
    workspace: np.ndarray,
    block: int,
    n_blocks: int,
    tiny: float,
) -> None:
    """One block of models. A table's weights are its stored ones times its `scale`.

    The way back hands each table the probabilities of its entries, as its `mass`. With `tangents`,
    each entry also has the `mean` of the tangents below it, and a covariance with all of them.
    """
    space: Pointer = _vectors(workspace)
    weights, tops, lowest = _vectors(given), _vectors(all_tops), _vectors(all_lowest)
    n_given, n_tables, total = len(first), len(start) - 1, start[-1]
    has_mass, has_tangents = len(results) > 0, len(tangents) > 0
    mass, mean, covariance = total, 2 * total, 3 * total
    scale = total * (4 if has_tangents else 2 if has_mass else 1)
    low = scale + n_tables
    one = least = lowest[block]
    zero = one - one
    for table in range(n_tables):
        top, bottom, begin = zero, one, start[table]
        if table < n_given:
            for at in range(start[table + 1] - begin):
                value = space[begin + at] = weights[(first[table] + at) * n_blocks + block]
                top = select(value > top, value, top)
                bottom = select((value < bottom) & (value > zero), value, bottom)
                if has_tangents:
                    space[mean + begin + at] = _vectors(tangents)[
                        (first[table] + at) * n_blocks + block
                    ]
        else:
            states, head, count, place = steps[table - n_given]
            smallest, factor = one, one
            for k in range(head, head + count):
                smallest = smallest * space[low + inputs[k, 0]]
            least = select(smallest < least, smallest, least)
            if count == 2 and not has_tangents:  # nearly all the work
                stride, other_stride = inputs[head, 1], inputs[head + 1, 1]
                factor, other_factor = (
                    space[scale + inputs[head, 0]],
                    space[scale + inputs[head + 1, 0]],
                )
                for at in range(begin, start[table + 1]):
                    left, right, value = places[place], places[place + 1], zero
                    for state in range(states):
                        value = value + (space[left + state * stride] * factor) * (
                            space[right + state * other_stride] * other_factor
                        )
                    space[at], place = value, place + 2
                    top = select(value > top, value, top)
                    bottom = select((value < bottom) & (value > zero), value, bottom)
            else:
                for at in range(begin, start[table + 1]):
                    value, moment = zero, zero
                    for state in range(states):
                        product, below = one, zero
                        for k in range(count):
                            entry = places[place + k] + state * inputs[head + k, 1]
                            product = product * (space[entry] * space[scale + inputs[head + k, 0]])
                            if has_tangents:
                                below = below + space[mean + entry]
                        value, moment = value + product, moment + product * below
                    space[at], place = value, place + count
                    top = select(value > top, value, top)
                    bottom = select((value < bottom) & (value > zero), value, bottom)
                    if has_tangents:
                        space[mean + at] = moment / select(value > zero, value, one)
        tops[table * n_blocks + block] = top
        space[scale + table] = one / select(top > tiny, top, one)
        space[low + table] = bottom * space[scale + table]
    lowest[block] = least
    if not has_mass:
        return

    for table in range(n_tables):  # those on no site are certain, and the others get theirs later
        if start[table + 1] - start[table] == 1:
            space[mass + start[table]] = one
            if has_tangents:
                space[covariance + start[table]] = zero
    for table in range(n_tables - 1, n_given - 1, -1):
        states, head, count, place = steps[table - n_given]
        for k in range(head, head + count):
            for at in range(start[inputs[k, 0]], start[inputs[k, 0] + 1]):
                space[mass + at] = zero
                if has_tangents:
                    space[covariance + at] = zero
        if count == 2 and not has_tangents:
            stride, other_stride = inputs[head, 1], inputs[head + 1, 1]
            factor, other_factor = (
                space[scale + inputs[head, 0]],
                space[scale + inputs[head + 1, 0]],
            )
            for at in range(start[table], start[table + 1]):
                ratio = space[mass + at] / select(space[at] > tiny, space[at], one)
                left, right, place = places[place], places[place + 1], place + 2
                for state in range(states):
                    here, there = left + state * stride, right + state * other_stride
                    share = (space[here] * factor) * (space[there] * other_factor) * ratio
                    space[mass + here] = space[mass + here] + share
                    space[mass + there] = space[mass + there] + share
            continue
        for at in range(start[table], start[table + 1]):
            inverse = one / select(space[at] > tiny, space[at], one)
            for state in range(states):
                product, below = one, zero
                for k in range(count):
                    entry = places[place + k] + state * inputs[head + k, 1]
                    product = product * (space[entry] * space[scale + inputs[head + k, 0]])
                    if has_tangents:
                        below = below + space[mean + entry]
                chance = product * inverse
                share = chance * space[mass + at]
                if has_tangents:
                    below = chance * space[covariance + at] + share * (below - space[mean + at])
                for k in range(count):
                    entry = places[place + k] + state * inputs[head + k, 1]
                    space[mass + entry] = space[mass + entry] + share
                    if has_tangents:
                        space[covariance + entry] = space[covariance + entry] + below
            place += count
    out, wanted = _vectors(results), covariance if has_tangents else mass
    for table in range(n_given):
        for at in range(start[table + 1] - start[table]):
            out[(first[table] + at) * n_blocks + block] = space[wanted + start[table] + at]
