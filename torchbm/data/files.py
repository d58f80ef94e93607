"""A file of samples: an array, a table with a sample in each row, or states with their counts."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchbm.data.alignments import is_fasta
from torchbm.io.arrays import only_array
from torchbm.io.cells import Row, weights_of
from torchbm.io.source import Options, Source
from torchbm.io.tables import block_values, find_block
from torchbm.io.text import is_number, json_faults, json_weight, quoted, title_notes

_BITS = re.compile(r"[01]{2,}")
_TRUTH = {"true": "1", "false": "0"}
_IDX_TYPES = {8: ">u1", 9: ">i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


class SampleFile(NamedTuple):
    values: np.ndarray  # [rows, columns]
    names: list[str] | None  # of the columns
    counts: np.ndarray | None  # [rows], where the form has them apart from the columns
    notes: list[str]  # on what was passed over
    text: Sequence[int] = ()  # the columns that hold no numbers, and stand in `values` as zeros


def read_samples(path: Path, entry: str | None = None) -> SampleFile | None:
    """`entry` names one array among several. Images are flattened. None is for a FASTA file."""
    try:
        source = Source(path, Options(entry=entry))
        if source.is_array:
            found = SampleFile(only_array(source, "samples"), None, None, [])
        elif source.data[:2] == b"\0\0" and source.data[2:3] and source.data[2] in _IDX_TYPES:
            found = SampleFile(_idx(source.data), None, None, [])
        elif is_fasta(source.head):
            return None
        elif source.head.lstrip().startswith("{"):
            found = _json_counts(source)
        else:
            found = _table(source)
        if (values := found.values).ndim < 2 or values.dtype.kind not in "biuf":
            raise ValueError(f"expected numbers [samples, spins], not {list(values.shape)}")
    except ValueError as error:
        # To the readers of tables, every number is a term's weight.
        raise ValueError(f"{path}: {str(error).replace('the weight', 'the value')}") from None
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
    return found._replace(values=flat.astype(np.result_type(flat.dtype.newbyteorder("="), "f4")))


def _idx(data: bytes) -> np.ndarray:
    """MNIST's form: two zero bytes, a type, the number of axes, their sizes, and the numbers."""
    start = 4 + 4 * int.from_bytes(data[3:4], "big")
    shape = [int.from_bytes(data[at : at + 4], "big") for at in range(4, start, 4)]
    dtype = np.dtype(_IDX_TYPES[data[2]])
    if len(data) != start + math.prod(shape) * dtype.itemsize:
        raise ValueError(
            f"this idx file is cut short, or damaged: its header gives the shape {shape}"
        )
    if len(shape) == 1:
        raise ValueError("this idx file holds labels; give the one with the images")
    return np.frombuffer(data, dtype, offset=start).reshape(shape)


def _json_counts(source: Source) -> SampleFile:
    """Strings of bits with their counts, as quantum computers report them."""
    counts = source.json
    with json_faults("a dictionary of states and counts"):
        numbers = np.array([json_weight(count) for count in counts.values()])
        return SampleFile(_bits([state.replace(" ", "") for state in counts]), None, numbers, [])


def _table(source: Source) -> SampleFile:
    table, notes = source.table, list[str]()
    rows = [
        (n, [_TRUTH.get(cell.lower(), cell) for cell in cells]) for n, cells in table.all_rows()
    ]
    if (column := _column_of_bits(rows)) is not None:
        first = next(at for at, (_, cells) in enumerate(rows) if _has_bits(cells, column))
        # A line just above is their header.
        notes, rows = title_notes(rows[: max(0, first - 1)]), rows[first:]
        states, counts = _bits([cells[column] for _, cells in rows]), None
        if len(rows[0][1]) == 2:
            lines, others = np.array([n for n, _ in rows]), [cells[1 - column] for _, cells in rows]
            counts = weights_of(others, lines, table.separator, None)
            if len(counts) > 2 and counts[0] in (0, 1) and (np.diff(counts) == 1).all():
                counts = None  # an index
        return SampleFile(states, None, counts, notes)
    block = find_block(rows)
    columns = zip(*(cells for _, cells in block.rows), strict=False)
    text = [at for at, own in enumerate(columns) if all(own) and not any(map(is_number, own))]
    if text and len(text) < len(block.rows[0][1]):
        rows = [
            (n, ["0" if at in text else c for at, c in enumerate(row)]) for n, row in block.rows
        ]
        block = block._replace(rows=rows)
    values, names = block_values(block, table, None, notes), block.column_names
    numbered = names is not None and all(name.isdigit() for name in names)
    return SampleFile(values, None if numbered else names, None, notes, text)


def _column_of_bits(rows: list[Row]) -> int | None:
    """If the rows below any titles are strings of bits, alone or beside a number: which cell."""
    body = [cells for _, cells in rows]
    while body and not any(cell[:1].isdigit() for cell in body[0]):
        body = body[1:]
    width = len(body[0]) if body else 0
    if width not in (1, 2) or any(len(cells) != width for cells in body):
        return None
    columns = [at for at in range(width) if all(_has_bits(cells, at) for cells in body)]
    # Counts such as 10 and 100 look like bits too, but seldom have one length or start with 0.
    return max(
        columns,
        key=lambda at: (len({len(c[at]) for c in body}) == 1, any(c[at][0] == "0" for c in body)),
        default=None,
    )


def _has_bits(cells: list[str], column: int) -> bool:
    return column < len(cells) and _BITS.fullmatch(cells[column]) is not None


def _bits(states: list[str]) -> np.ndarray:
    """[states, bits], from left to right."""
    for state in states:
        if len(state) != len(states[0]) or state.strip("01"):
            raise ValueError(
                f"the state {quoted(state)} is not {len(states[0])} bits, as the first is; a "
                "spreadsheet drops leading zeros unless the column is text"
            )
    return np.frombuffer("".join(states).encode(), np.uint8).reshape(len(states), -1) - ord("0")
