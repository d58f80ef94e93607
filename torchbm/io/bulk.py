"""Lines of plain numbers, read by NumPy all at once. Nearly every large file is such."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_PIECE = 2**22  # characters at a time, which bounds the memory for their words


class Bulk(NamedTuple):
    text: str
    first_line: int
    lines: np.ndarray  # [rows]: each row's line number
    widths: np.ndarray  # [rows]: how many numbers it has
    values: np.ndarray  # all numbers, row after row
    whole: np.ndarray  # for each, whether it is written in digits alone


def plain_numbers(text: str, first_line: int, separator: str) -> Bulk | None:
    """None unless every cell is a finite number, and no cell is empty."""
    if not text.isascii() or separator not in ("", "\t", ","):
        return None
    parts, start, line = [], 0, first_line
    while start < len(text):
        stop = text.find("\n", start + _PIECE) + 1 or len(text)
        data = text[start:stop].encode()
        if (part := _piece(data, line, separator.encode())) is None:
            return None
        parts.append(part)
        start, line = stop, line + data.count(b"\n")
    return Bulk(text, first_line, *map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _piece(data: bytes, first_line: int, separator: bytes) -> tuple[np.ndarray, ...] | None:
    if data.translate(None, b"0123456789.eE+-\n" + (separator or b" \t")):
        return None
    if separator:
        padded = b"\n" + data + b"\n"
        if any(gap in padded for gap in (2 * separator, separator + b"\n", b"\n" + separator)):
            return None
        data = data.replace(separator, b" ")
    row = data.replace(b"\n", b" ").decode()
    try:
        values = np.loadtxt([row + " 0"], comments=None, ndmin=1)[:-1]  # so that it is never empty
    except ValueError:
        return None
    codes = np.frombuffer(b" " + data, np.uint8)
    starts = np.flatnonzero((codes[1:] > 32) & (codes[:-1] <= 32))
    line_of = first_line + np.searchsorted(np.flatnonzero(codes[1:] == 10), starts)
    lines, widths = np.unique(line_of, return_counts=True)
    marks = np.flatnonzero((codes[1:] > 32) & ((codes[1:] < 48) | (codes[1:] > 57)))
    whole = np.abs(values) < 2**53
    whole[np.searchsorted(starts, marks, side="right") - 1] = False
    return (lines, widths, values, whole) if np.isfinite(values).all() else None
