"""Cut the lines of a table into cells, with NumPy's parser where they are plain and else `csv`.

Each different cell gets a number as the lines stream by, so a table takes about a byte a cell.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchbm.base import checks
from torchbm.base.contents import plain_text
from torchbm.data.columns import SPREADSHEET_ERRORS

_BLOCK = 2**16  # cells at a time
_FEW = 256  # different cells that are looked up by NumPy
_LONGEST = 64  # bytes of a cell that NumPy reads
_COMMENTS = ("#", "%", "//", '"#')
_ERRORS = "|".join(map(re.escape, SPREADSHEET_ERRORS))
_END_COMMENT = re.compile(rf'\s(?!{_ERRORS})#[^",;\t]*$')
Row = tuple[int, list[str]]  # a line's number, and its cells


class Cells(NamedTuple):
    """A column: its different `texts`, and each row's place among them."""

    texts: list[str]
    codes: np.ndarray


def next_lines(lines: Iterator[str], count: int) -> list[str]:
    """About so many lines; more if a quoted cell goes on."""
    block = list(itertools.islice(lines, count))
    quotes = "".join(block).count('"')
    for line in itertools.islice(lines, count) if quotes % 2 else ():
        block.append(line)
        if not (quotes := quotes + line.count('"')) % 2:
            break
    return block


def with_cells(lines: list[str], first: int) -> list[tuple[int, str]]:
    """The lines, numbered from `first`, that are neither blank nor comments."""
    return [(number, line) for number, line in enumerate(lines, first) if _has_cells(line)]


def _has_cells(line: str) -> bool:
    if line[:1].isalnum():  # nearly every line
        return True
    bare = line.strip(' \t\r\n,;"\x1a\x00\ufeff')
    return bool(bare) and (
        not line.lstrip().startswith(_COMMENTS) or bare.startswith(SPREADSHEET_ERRORS)
    )


def split_rows(lines: list[tuple[int, str]], separator: str) -> list[Row]:
    """An empty `separator` stands for white space."""
    texts = (_END_COMMENT.sub("", t) if "#" in t else t for _, t in lines)
    texts = (text if separator else text.strip().replace("\t", " ") for text in texts)
    reader = csv.reader(texts, delimiter=separator or " ", skipinitialspace=True)
    try:
        return [(lines[reader.line_num - 1][0], cells) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {lines[reader.line_num - 1][0]}: {error}") from None


def read_columns(
    rows: list[Row], lines: Iterator[str], first: int, separator: str, width: int
) -> list[Cells]:
    """The columns of some `rows`, and of the `lines` that follow from the number `first` on."""
    numbers = _Numbering(separator, width)
    blocks, size = [numbers.of_rows(rows)], 0
    while block := next_lines(lines, max(16, _BLOCK // width)):
        codes = numbers.of_plain_lines(block)
        if codes is None:
            codes = numbers.of_rows(split_rows(with_cells(block, first), separator))
        blocks.append(codes.astype(np.min_scalar_type(len(numbers.index))))
        first, size = first + len(block), size + blocks[-1].nbytes
        checks.within_memory(4 * size + 150 * len(numbers.index), "this table", "use fewer rows")
    texts, kind = [*numbers.index], np.min_scalar_type(len(numbers.index))
    table = np.concatenate([own.T.astype(kind, order="C") for own in blocks], axis=1)
    del numbers, blocks
    places, columns = np.zeros(len(texts), np.int64), []
    for codes in table:
        few = len(texts) < 4 * len(codes)
        used = np.flatnonzero(np.bincount(codes)) if few else np.unique(codes)
        places[used] = np.arange(len(used))
        own = [plain_text(texts[at]).strip() for at in used.tolist()]
        if len(place := {text: at for at, text in enumerate(dict.fromkeys(own))}) < len(own):
            places[used] = [place[text] for text in own]  # they differ in spaces alone
        columns.append(Cells([*place], places[codes].astype(np.min_scalar_type(-len(used)))))
    return columns


class _Numbering:
    """`index` numbers each different cell as it first occurs."""

    def __init__(self, separator: str, width: int) -> None:
        self.index: dict[str, int] = defaultdict(itertools.count().__next__)
        self._separator, self._width, self._bytes = separator, width, 8
        self._keys, self._codes = np.zeros(1, np.uint64), np.array([self.index[""]])
        self._factors = np.random.default_rng(0).integers(2**64, size=8, dtype=np.uint64) | 1

    def of_rows(self, rows: list[Row]) -> np.ndarray:
        """The numbers [rows, width] of their cells."""
        for line, cells in rows:
            if len(cells) < self._width or any(map(str.strip, cells[self._width :])):
                raise ValueError(
                    f"line {line}: it has {len(cells)} cells, but most rows have {self._width}"
                )
            del cells[self._width :]
        flat = itertools.chain.from_iterable(cells for _, cells in rows)
        return np.fromiter(map(self.index.__getitem__, flat), np.int32).reshape(-1, self._width)

    def of_plain_lines(self, lines: list[str]) -> np.ndarray | None:
        """The same, several times faster; or None if the lines need a closer look."""
        text = "".join(lines)
        marks = ("#", "%", "//", "\0", "\x1a", f'{self._separator} "' if self._separator else "#")
        if not text.isascii() or text.isspace() or any(mark in text for mark in marks):
            return None
        while self._bytes <= _LONGEST:
            options: Any = {"delimiter": self._separator or None, "quotechar": '"', "ndmin": 2}
            try:
                cells = np.loadtxt(lines, f"S{self._bytes}", **options)
            except ValueError:
                return None
            if not cells.view(np.uint8).reshape(-1, self._bytes)[:, -1].any():  # none was cut
                return self._of_cells(cells) if cells.shape[1] == self._width else None
            self._bytes *= 2
        return None

    def _of_cells(self, cells: np.ndarray) -> np.ndarray:
        # A long cell's key is a hash of its words, which are each mixed first.
        words = cells.view(np.uint64).reshape(cells.size, -1)
        if self._bytes > 8:
            words = words * self._factors[: words.shape[1]]
            words = (words ^ words >> np.uint64(29)) @ self._factors[::-1][: words.shape[1]]
        keys = words.ravel()
        place = np.searchsorted(self._keys, keys, "right") - 1
        codes, new = self._codes[place], np.flatnonzero(self._keys[place] != keys)
        found, first, which = np.unique(keys[new], return_index=True, return_inverse=True)
        texts = cells.ravel()[new[first]].astype(str).tolist()
        numbers = np.fromiter(map(self.index.__getitem__, texts), np.int64, len(texts))
        codes[new] = numbers[which]
        kept = np.argsort(-np.bincount(which))[: max(0, _FEW - len(self._keys))]
        rank = np.argsort(known := np.concatenate([self._keys, found[kept]]))
        self._keys, self._codes = known[rank], np.concatenate([self._codes, numbers[kept]])[rank]
        codes = codes.reshape(cells.shape)
        return codes[codes.any(1)]  # a row of empty cells is a blank line
