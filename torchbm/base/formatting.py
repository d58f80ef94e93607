"""Text for users: tables for the terminal, CSV and JSON, and their own words in messages."""

from __future__ import annotations

import csv
import dataclasses
import io
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchbm.base.files import atomic_write


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """CSV with a leading apostrophe on any text that a spreadsheet would take for a formula."""

    def safe(cell: Any) -> Any:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
            else cell
        )

    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        map(safe, row) for row in (header, *rows)
    )
    return text.getvalue()


def to_json(data: Any) -> str:
    """Strict JSON: NaN and infinity become null."""

    def plain(value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            value = vars(value)
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(data), indent=1, default=str)


def write_table(
    path: str | os.PathLike[str], rows: Sequence[Mapping[str, Any]], overwrite: bool = False
) -> None:
    header = [key for key, value in rows[0].items() if not getattr(value, "ndim", 0)]  # no arrays
    with atomic_write(path, overwrite) as file:
        file.write(csv_text(header, ([row[key] for key in header] for row in rows)).encode())


def as_text(label: Any) -> Any:
    """A name with a leading apostrophe, or a spreadsheet would convert "007" and "MAR1"."""
    return f"'{label}" if isinstance(label, str) else label


def listed(names: Sequence[Any], most: int = 4) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(quoted(x) if isinstance(x, str) else repr(x) for x in names[:most]) + more


def quoted(text: str) -> str:
    """Users' text for a message: escaped, and cut to a readable length."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
