"""A user's file as bytes, unpacked if need be, and as text."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

MAX_FILE_BYTES = 2**29
_BUFFER = 2**16
_PACKERS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = {"\r\n": "\n", "\r": "\n", "\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": ""}


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    """The file's bytes as a stream, unpacked if need be."""
    with path.open("rb", _BUFFER) as file:
        start = file.peek(16)  # type: ignore[attr-defined]
        packer = next((name for name, (mark, _) in _PACKERS.items() if re.match(mark, start)), None)
        try:
            yield io.BufferedReader(_PACKERS[packer][1](file), _BUFFER) if packer else file  # type: ignore[misc]
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            if not packer:
                raise
            raise ValueError(f"the {packer} data is damaged or cut short ({error})") from None


def whole(stream: io.BufferedReader) -> bytes:
    blocks, size = [], 0
    while size <= MAX_FILE_BYTES and (block := stream.read(2**24)):
        blocks.append(block)
        size += len(block)
    if size > MAX_FILE_BYTES:
        raise ValueError(f"the content is past the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return b"".join(blocks)


def unpacked(path: Path) -> bytes:
    with opened(path) as stream:
        return whole(stream)


def text_lines(stream: io.BufferedReader, start: bytes) -> io.TextIOWrapper:
    """The lines of a stream that begins with `start`. Put their parts through `plain_text`."""
    encoding = _marked_encoding(start) or "utf-8"
    return io.TextIOWrapper(stream, encoding, "surrogateescape" if "8" in encoding else "replace")


def plain_text(text: str) -> str:
    """With plain signs and spaces, and any bytes that were no UTF-8 read as cp1252."""
    if text.isascii():
        return text.rstrip("\x1a\x00")
    return decoded(text.encode(errors="surrogateescape"), None)[0]


def _marked_encoding(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    return encoding


def decoded(data: bytes, encoding: str | None, partial: bool = False) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page had to be guessed.

    A `partial` text may end within a character.
    """
    encoding = encoding or _marked_encoding(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8", "replace" if partial else "strict")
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
        text = re.sub("\x00(?=[\r\n]*[>#])", "\n", text)  # ColabFold parts its alignments so
    if "\x00" in text:
        kind = "a pickle, which could run code" if data[:1] == b"\x80" else "a binary file"
        raise ValueError(f"this is {kind}, and none of the forms that can be read")
    for old, new in _TYPOGRAPHY.items():
        text = text.replace(old, new)
    return text, guessed
