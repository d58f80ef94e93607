"""Random numbers for tensor code: uniform ones, and spins from the fields of a dense layer."""

from __future__ import annotations

import threading
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import float32, float64, uint32, uint64
from torch import Tensor

from torchbm.backends.numba.categorical import drawn_value
from torchbm.backends.numba.lanes import moved, scalars
from torchbm.backends.numba.linking import Packed, run_kernel, vectors
from torchbm.backends.numba.rng import heat_bath_down, next_uniform, next_word, purposes, seeded
from torchbm.backends.numba.simd import Pointer, convert, select, spread
from torchbm.base.stream import Stream
from torchbm.sites.one_hot import OneHot

_LANES = 16
_PURPOSES = purposes(_LANES)


class Layer(NamedTuple):
    n_chains: int
    n_units: int
    fields: Pointer  # [chains, units]
    spins: Pointer  # [chains, units]


class LayerStream(NamedTuple):
    seed: int
    chains: Pointer
    purposes: Pointer  # one vector: each lane has a generator of its own
    row: Pointer  # one chain's units, padded to whole vectors


def draw_spins(fields: Tensor, stream: Stream, out: Tensor) -> None:
    # The kernel follows raw pointers.
    assert fields.shape == out.shape and len(stream.chains) == len(out)
    arrays = fields.contiguous(), out, stream.chains.contiguous()
    assert (
        fields.is_cpu and out.is_cpu and out.is_contiguous() and stream.chains.dtype == torch.int64
    )
    layer, chance = _packed(fields.shape, fields.dtype, out.dtype, threading.get_ident())
    layer.words[2], layer.words[3], chance.words[1] = (own.data_ptr() for own in arrays)
    chance.words[0] = stream.seed
    run_kernel(draw_layer, layer, chance, 0, stream.tick)


@lru_cache(64)
def _packed(shape: Any, fields: Any, spins: Any, _thread: int) -> tuple[Packed, Packed]:
    """Arguments without their addresses. Packing them anew would take longer than a small draw."""
    row = vectors((-(-shape[1] // _LANES), _LANES), np.float32)
    layer = Layer(
        shape[0],
        shape[1],
        *(torch.empty(0, dtype=own, device="cpu").numpy() for own in (fields, spins)),
    )
    return Packed(layer), Packed(LayerStream(0, np.zeros(0, np.int64), _PURPOSES, row))


def draw_layer(layers: Pointer, chances: Pointer, _: int, tick: int) -> None:
    """Draw spins from a dense layer's fields. Here the lanes are units of one chain."""
    layer, chance = layers[0], chances[0]
    row, own = scalars(chance.row), chance.purposes[0]
    for chain in range(layer.n_chains):
        first = chain * layer.n_units
        generator = seeded(chance.seed, spread(uint32(chance.chains[chain]), own), tick, own)
        for unit in range(layer.n_units):
            row[unit] = layer.fields[first + unit]
        for at in range((layer.n_units + _LANES - 1) // _LANES):
            draw, generator = next_uniform(generator)
            chance.row[at] = select(heat_bath_down(chance.row[at], draw), float32(-1), float32(1))
        for unit in range(layer.n_units):
            layer.spins[first + unit] = row[unit]


class Groups(NamedTuple):
    layer: Layer
    n_vectors: int
    widest: int
    places: Pointer  # [units]: in `row`, which is [n_vectors, widest] vectors of sites
    sums: Pointer  # [widest] vectors
    drawn: Pointer  # as `row`


def draw_values(fields: Tensor, stream: Stream, out: Tensor, one_hot: OneHot) -> None:
    assert fields.shape == out.shape == (len(stream.chains), one_hot.n_spins)
    n_vectors, widest = -(-one_hot.n_sites // _LANES), one_hot.widest
    row, drawn, sums = (vectors((n * widest, _LANES), np.float32) for n in (n_vectors,) * 2 + (1,))
    row.array[:] = -1e30  # for the values that a site lacks
    vector, lane = np.divmod(one_hot.site_of, _LANES)
    places = (vector * widest + one_hot.value_of) * _LANES + lane
    chance = LayerStream(stream.seed, np.ascontiguousarray(stream.chains.numpy()), _PURPOSES, row)
    layer = Layer(*fields.shape, fields.contiguous().numpy(), out.numpy())
    groups = Groups(layer, n_vectors, widest, places, sums, drawn)
    run_kernel(draw_groups, Packed(groups), Packed(chance), 0, stream.tick)


def draw_groups(arguments: Pointer, chances: Pointer, _: int, tick: int) -> None:
    """Draw q-state sites from a dense layer's fields. Here the lanes are sites of one chain."""
    groups, chance, layer = arguments[0], chances[0], arguments[0].layer
    own = chance.purposes[0]
    for chain in range(layer.n_chains):
        first = chain * layer.n_units
        generator = seeded(chance.seed, spread(uint32(chance.chains[chain]), own), tick, own)
        for unit in range(layer.n_units):
            scalars(chance.row)[groups.places[unit]] = layer.fields[first + unit]
        for vector in range(groups.n_vectors):
            draw, generator = next_uniform(generator)
            at, one = vector * groups.widest, spread(float32(1), draw)
            chosen = drawn_value(moved(chance.row, at), groups.widest, one, draw, groups.sums)
            for value in range(groups.widest):
                groups.drawn[at + value] = select(chosen != value, -1, one)
        for unit in range(layer.n_units):
            layer.spins[first + unit] = scalars(groups.drawn)[groups.places[unit]]


class Draws(NamedTuple):
    n_rows: int
    n_blocks: int
    values: Pointer  # [rows, blocks] vectors


class Source(NamedTuple):
    seed: int
    chains: Pointer  # [blocks] vectors


def uniform(stream: Stream, count: int) -> Tensor:
    n_blocks = -(-len(stream.chains) // _LANES)
    numbers = vectors((n_blocks, _LANES), np.uint32)
    values = vectors((count, n_blocks, _LANES), float)
    numbers.array.ravel()[: len(stream.chains)] = stream.chains.numpy()
    draws = Packed(Draws(count, n_blocks, values))
    source = Packed(Source(stream.seed, numbers))
    run_kernel(fill_uniform, draws, source, 0, stream.tick)
    return torch.from_numpy(values.array).flatten(1)[:, : len(stream.chains)]


def fill_uniform(requests: Pointer, sources: Pointer, _: int, tick: int) -> None:
    draws, source = requests[0], sources[0]
    for index in range(draws.n_blocks):
        generator = seeded(source.seed, source.chains[index], tick, 0)
        for row in range(draws.n_rows):
            word, generator = next_word(generator)
            value = (convert(convert(word, uint64), float64) + 0.5) * 2.0**-32
            draws.values[row * draws.n_blocks + index] = value
