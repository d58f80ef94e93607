"""A file as the forms see it: its bytes, its text or its table, and what the user said of it."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torchbm.base import checks
from torchbm.base.array_files import is_array_file
from torchbm.base.catalogue import PAIRS, VARIABLES
from torchbm.base.contents import decoded, unpacked
from torchbm.base.formatting import quoted
from torchbm.io.cells import Table, split_table
from torchbm.io.rows import TermRows, term_rows
from torchbm.io.text import MAX_NESTING, LineError

_HEAD = 2**16


@dataclass(frozen=True)
class Options:
    """The arguments of `tb.read`."""

    form: str = "auto"
    sign: int = 1
    variables: str = "auto"
    decimal: str | None = None
    encoding: str | None = None
    names: bool = False
    pairs: str = "auto"
    fields: Any = None
    hard: float | None = None
    entry: str | int | None = None

    def __post_init__(self) -> None:
        checks.one_of(self.variables, "variable type", VARIABLES)
        checks.one_of(self.pairs, "count of pairs", PAIRS)
        if self.sign not in (1, -1) or self.decimal not in (None, ".", ","):
            raise ValueError(
                f"sign must be 1 or -1, and decimal '.' or ',', not {self.sign!r} and "
                f"{self.decimal!r}"
            )
        if self.hard is not None and checks.finite_number(self.hard, "hard") <= 0:
            raise ValueError(f"hard is the cost of a broken clause, above 0, not {self.hard}")


class Source:
    """A file, with lazy views of it as text, table, rows of terms or JSON."""

    def __init__(self, path: Path, options: Options | None = None) -> None:
        self.path, self.options = path, options or Options()
        self.data = unpacked(path)
        self.guessed_encoding = False

    @property
    def is_array(self) -> bool:
        return is_array_file(self.data)

    @cached_property
    def text(self) -> str:
        text, self.guessed_encoding = decoded(self.data, self.options.encoding)
        return text

    @cached_property
    def head(self) -> str:
        """Enough whole lines to tell most forms by."""
        return self.text[: self.text.find("\n", _HEAD) + 1 or None]

    @cached_property
    def table(self) -> Table:
        return split_table(self.text, self.options.decimal)

    @cached_property
    def rows(self) -> TermRows:
        """The table as sites and then a weight in each row."""
        return term_rows(self.table, self.options.names, self.options.decimal)

    @cached_property
    def json(self) -> Any:
        try:
            return json.loads(self.text, object_pairs_hook=_lower_keys)
        except json.JSONDecodeError as error:
            raise LineError(error.lineno, f"the JSON is broken or truncated: {error.msg}") from None
        except RecursionError:
            raise ValueError(f"the nesting is deeper than the limit of {MAX_NESTING}") from None

    def has_key(self, name: str) -> bool:
        """Whether this is a JSON object that holds `name`, as more than the name of a spin."""
        is_object = self.head.lstrip().startswith("{")
        return is_object and re.search(rf'"{name}"\s*:\s*[\[{{]', self.text, re.I) is not None


def _lower_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    lowered = {key.strip().lower(): value for key, value in pairs}
    if len(lowered) < len(pairs):
        raise ValueError(f"a key is given twice in {quoted(str([key for key, _ in pairs]))}")
    return lowered
