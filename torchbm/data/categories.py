"""Data on sites with q states: codes, one-hot rows, categories and sequences."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.data.alignments import aligned, letter_codes, read_fasta
from torchbm.data.columns import Names, listed
from torchbm.sites.one_hot import OneHot

# A model's own sites, their numbers of states, or "auto" to take those from the data.
States = OneHot | int | Sequence[int] | str
ADVICE = "use tb.RBM(n_sites, n_hidden, states=q), or give states=q to tb.discover"


def has_sequences(data: Any) -> bool:
    if isinstance(data, str | os.PathLike):
        return True
    flat = isinstance(data, list | tuple) or getattr(data, "ndim", 0) == 1
    return flat and len(data) > 0 and isinstance(next(iter(data)), str)


def has_categories(data: Any) -> bool:
    """Whether the data can only be of q-state sites."""
    if not hasattr(data, "columns") or not hasattr(data, "dtypes"):
        return has_sequences(data)
    columns = [data[name] for name in data.columns]
    several = [
        own for own in columns if len(_declared(own)) > 2 or isinstance(next(iter(own), 0), str)
    ]
    return len(several) > len(columns) / 2


def from_sequences(data: Any, states: States) -> tuple[Tensor, OneHot]:
    """Values [rows, sites] from strings or a FASTA file, and the sites with their alphabets."""
    rows = read_fasta(Path(data)) if isinstance(data, str | os.PathLike) else aligned([*data])
    if not rows[0]:
        raise ValueError("the sequences are empty")
    known = _sites(states, len(rows[0]))
    alphabets = set(known.alphabets or ()) if known else set()
    if len(alphabets) > 1:  # it was trained on a frame, whose columns each have their own
        return from_columns(list(np.array([[*row] for row in rows]).T), None, states)
    values, alphabet = letter_codes(
        rows, known.widest if known else None, next(iter(alphabets), None)
    )
    counts = known.states if known else max(2, len(alphabet))
    return torch.from_numpy(values), OneHot(counts, len(rows[0]), (alphabet,) * len(rows[0]))


def from_columns(columns: list[Any], names: Names | None, states: States) -> tuple[Tensor, OneHot]:
    """Values [rows, sites] from a frame's columns. Numbers are codes, unless they are declared."""
    known = _sites(states, len(columns))
    codes, alphabets = [], []
    for site, column in enumerate(columns):
        alphabet = [*(known.alphabets[site] if known and known.alphabets else _declared(column))]
        values, name = np.asarray(column), site if names is None else names[site]
        if any(type(own).__name__ in ("NoneType", "NAType") or own != own for own in set(values)):
            raise ValueError(f"the column {name!r} has missing values; fill them, or drop the rows")
        if values.dtype.kind in "biuf" and all(isinstance(own, str) for own in alphabet):
            codes.append(values.astype(float))
        else:
            values = values.tolist()
            alphabet += sorted(set(values) - set(alphabet), key=str)
            code = {own: at for at, own in enumerate(alphabet)}
            codes.append(np.array([code[own] for own in values], float))
        if known and len(alphabet) > known.states[site]:
            raise ValueError(
                f"the column {name!r} has {len(alphabet)} categories, {listed(alphabet[::-1])}, "
                f"but its site has {known.states[site]} states"
            )
        alphabets.append(
            tuple(own if isinstance(own, str | int | float) else str(own) for own in alphabet)
        )
    table = torch.from_numpy(np.stack(codes, axis=1))
    counts = known.states if known else np.maximum(_seen(table), [*map(len, alphabets)])
    return table, OneHot(counts, None, tuple(alphabets) if any(alphabets) else None)


def from_numbers(values: Tensor, states: States) -> tuple[Tensor, OneHot]:
    """Values [rows, sites] from codes, or from one-hot rows of 0 and 1 or of -1 and +1."""
    if values.ndim < 2:
        raise ValueError(f"the data must have shape [samples, sites], not {list(values.shape)}")
    flat = values.flatten(1)
    if isinstance(states, OneHot) and flat.shape[1] == states.n_spins != states.n_sites:
        spins = 2 * flat.long() - 1 if bool(((flat == 0) | (flat == 1)).all()) else flat
        return states.decode(states.checked(spins)), states
    known = _sites(states, flat.shape[1])
    return flat, known or OneHot(int(_seen(flat).max()), flat.shape[1])


def one_hot_advice(spins: Tensor, named: bool) -> str:
    """A message if `spins` [rows, n_spins] are groups with one up in each, or nothing.

    Groups of unequal size count only in a frame, where `get_dummies` makes them.
    """
    ups = (spins[:: max(1, len(spins) // 1000)].cpu() > 0).cumsum(1)
    total = int(ups[0, -1])
    if len(spins) < 20 or total < 2 or spins.shape[1] < 2.5 * total:
        return ""
    ends = ups[0, (ups == ups[0]).all(0)].unique()
    if not torch.equal(ends[ends > 0], torch.arange(1, total + 1)) or (ups[:, -1] != total).any():
        return ""
    width = spins.shape[1] // total
    even = width * total == spins.shape[1] and bool(
        (ups[:, width - 1 :: width] == ups[0, width - 1 :: width]).all()
    )
    if not (even or named):
        return ""
    return (
        f"the data is one-hot, in {total} groups, but plain spins also weigh states with none or "
        f"several up in a group; {ADVICE}"
    )


def _declared(column: Any) -> list[Hashable]:
    categories = getattr(getattr(column, "dtype", None), "categories", None)
    return [] if categories is None else list(categories.tolist())


def _seen(values: Tensor) -> np.ndarray:
    """The number of states [sites] that codes [rows, sites] need."""
    return values.double().nan_to_num(0, 0, 0).amax(0).clamp(1, 2**31).long().cpu().numpy() + 1


def _sites(states: States, n_columns: int) -> OneHot | None:
    if isinstance(states, str):
        checks.one_of(states, "word for states", ("auto",))
        return None
    known = states if isinstance(states, OneHot) else OneHot(states, n_columns)
    if known.n_sites != n_columns:
        raise ValueError(
            f"the data has {n_columns} sites, but the model has {known}; give it a value for each"
        )
    return known
