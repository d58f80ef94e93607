"""From a file's bytes to its text, and from a cell to a number."""

from __future__ import annotations

import codecs
import gzip
import math
import re
import zlib
from pathlib import Path

MAX_FILE_BYTES = 2**29
INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
_NUMBER = re.compile(
    r"[+-]?(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?|nan|inf|infinity)", re.I
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = {"\r\n": "\n", "\r": "\n", "\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": ""}


class ReadWarning(UserWarning):
    """A file was read, but a line was left out or something was guessed."""


class LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def read_text(path: Path, encoding: str | None) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page had to be guessed."""
    with path.open("rb") as file:
        packed = file.peek(2)[:2] == b"\x1f\x8b"
        source = gzip.GzipFile(fileobj=file) if packed else file
        data = bytearray()
        try:
            while len(data) <= MAX_FILE_BYTES and (block := source.read(2**24)):
                data += block
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"the gzip data is damaged or cut short ({error})") from None
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"the text is past the limit of {MAX_FILE_BYTES // 2**20} MiB")
    if data.startswith(b"PK\x03\x04"):
        raise ValueError(
            "this is a zip archive; save a workbook as CSV, or open a stored model with tb.load"
        )
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; use a name such as cp1252") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"byte {error.start} is not {encoding} text; set the encoding"
            ) from None
        text, guessed = data.decode("cp1252", "backslashreplace"), True
    text = text.rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError("this is a binary file, not text")
    for old, new in _TYPOGRAPHY.items():
        text = text.replace(old, new)
    return text, guessed


def is_number(cell: str) -> bool:
    return len(cell) < 2000 and _NUMBER.fullmatch(cell) is not None


def to_weight(cell: str, line: int) -> float:
    """A finite number. By now, a comma in it is known to be a decimal mark."""
    if not is_number(cell):
        raise LineError(line, f"the weight {quoted(cell)} is not a number")
    weight = float(cell.replace(",", ".").replace("d", "e").replace("D", "e"))
    if not math.isfinite(weight):
        raise LineError(line, f"the weight {quoted(cell)} must be finite, not NaN or infinite")
    return weight


def quoted(text: str) -> str:
    """Users' text for a message: escaped, and cut to a readable length."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
