"""`tb.read`: tell a file's form from its content, and read it."""

from __future__ import annotations

import gc
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchbm import checks
from torchbm.hamiltonian import Hamiltonian
from torchbm.io import term_list
from torchbm.io.literal import parse_literal
from torchbm.io.text import ReadWarning, read_text
from torchbm.io.uai import parse_uai

FORMS = ("auto", *term_list.FORMS, "json", "python", "uai")
VARIABLES = ("auto", "spin", "binary")


@dataclass(frozen=True)
class Reading:
    """A Hamiltonian, and how its file was understood."""

    hamiltonian: Hamiltonian
    form: str
    sign: int
    variables: str
    notes: list[str]

    @property
    def convention(self) -> str:
        if self.form == "uai":
            return f"E = {'-' if self.sign > 0 else '+'}sum log table"
        product = "prod(s)" if self.variables == "spin" else "prod(x), x = (1 + s) / 2"
        return f"E = {'+' if self.sign > 0 else '-'}sum w {product}"


def read(
    path: str | os.PathLike[str],
    *,
    form: str = "auto",
    sign: int = 1,
    variables: str = "auto",
    decimal: str | None = None,
    encoding: str | None = None,
    names: bool = False,
) -> Hamiltonian:
    """Read E = +sum w prod(s), as such files are written, or its negative with `sign=-1`.

    The spins are the labels that occur, sorted; `labels` keeps them. `variables="binary"` reads
    0/1 variables. `decimal` ("." or ",") and `encoding` settle what a file leaves open, and
    `names` reads every label as text. A title that is passed over gives a `ReadWarning`.
    """
    reading = read_file(path, form, sign, variables, decimal, encoding, names)
    if reading.notes:
        warnings.warn(f"{path}: {'; '.join(reading.notes)}", ReadWarning, stacklevel=2)
    return reading.hamiltonian


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Millions of small lists hold no cycles, yet searching them would double the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_without_garbage_collection()
def read_file(
    path: Any,
    form: str,
    sign: int,
    variables: str,
    decimal: str | None,
    encoding: str | None,
    names: bool,
) -> Reading:
    checks.one_of(form, "form", FORMS)
    checks.one_of(variables, "variable type", VARIABLES)
    if sign not in (1, -1) or decimal not in (None, ".", ","):
        raise ValueError(
            f"sign must be 1 or -1, and decimal '.' or ',', not {sign!r} and {decimal!r}"
        )
    try:
        text, guessed = read_text(Path(path), encoding)
        if form == "uai" or (
            form == "auto" and re.search(r"^\s*(markov|bayes)\b[\s\d]*$", text[:4000], re.I | re.M)
        ):
            polynomial = parse_uai(text)
        elif form in ("json", "python") or (form == "auto" and _is_literal(text)):
            polynomial = parse_literal(text, names)
        else:
            polynomial = term_list.parse_term_list(text, form, decimal, names)
        if variables == "auto":
            variables = polynomial.variables or "spin"
        elif polynomial.variables not in (None, variables):
            if polynomial.form == "uai":
                raise ValueError("a UAI table lists every state, so it takes no variable type")
            polynomial.notes.append(
                f"read as {variables} variables, though the file says {polynomial.variables}"
            )
        hamiltonian = polynomial.hamiltonian(variables == "binary", sign)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    notes = polynomial.notes
    if len(notes) > 5:
        notes = [*notes[:4], f"and {len(notes) - 4:,} more lines like these"]
    if guessed and not all(str(label).isascii() for label in hamiltonian.labels):
        notes.append(
            "the file is not UTF-8, so labels were read as cp1252; set encoding if that is wrong"
        )
    return Reading(hamiltonian, polynomial.form, sign, variables, notes)


def _is_literal(text: str) -> bool:
    return re.match(r"(?:\s++|(?:#|//).*+)*+(?:\{|[(\[][\s(\[]*+(?:[{#]|$))", text) is not None
