"""`tb.read`: find the form that recognises a file, and read it."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchbm.base import checks
from torchbm.base.arguments import Fields, Graph, SparseMatrix
from torchbm.base.catalogue import FORM_NAMES as FORMS
from torchbm.base.catalogue import VARIABLES
from torchbm.base.formatting import quoted
from torchbm.io import forms
from torchbm.io.forms.fields import fields_in
from torchbm.io.objects import from_object
from torchbm.io.polynomial import Polynomial
from torchbm.io.source import Options, Source
from torchbm.io.text import ReadWarning
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.sites.owner import require_plain_spins

__all__ = ["FORMS", "VARIABLES", "Reading", "read", "read_model"]


@dataclass(frozen=True)
class Reading:
    """A Hamiltonian, and how its source was understood."""

    hamiltonian: Hamiltonian
    form: str
    sign: int
    variables: str
    convention: str
    notes: list[str]


def read(
    path: str | os.PathLike[str] | ArrayLike | SparseMatrix | Graph,
    *,
    form: str = "auto",
    sign: int = 1,
    variables: str = "auto",
    pairs: str = "auto",
    fields: Fields | os.PathLike[str] = None,
    hard: float | None = None,
    entry: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    names: bool = False,
) -> Hamiltonian:
    """Read a model from another program's file, as E = +sum w prod(s).

    Whatever was passed over or guessed gives a `ReadWarning`.

    Args:
        path: A file, a square matrix (NumPy, SciPy or PyTorch), or a NetworkX graph.
        form: The file's format, if it cannot be recognised.
        sign: -1 reads the negative of the energy, as for a problem that is to be maximised.
        variables: "binary" for variables of 0 and 1, or "spin".
        pairs: Whether a matrix's entries (i, j) and (j, i) count "once" or "twice".
        fields: A second file, a vector, or a dictionary by label.
        hard: The cost of a broken hard clause.
        entry: Picks one of several arrays or problems in the file.
        decimal: "." or ",", if the file leaves that open.
        encoding: Of the text, if the file leaves that open.
        names: Whether every label is read as text.

    Returns:
        A Hamiltonian. Its spins are the labels that occur, sorted, and `labels` keeps them.

    Examples:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "model.csv")
        >>> tb.write(tb.Hamiltonian({(0, 1, 2): 0.5}), path)
        >>> tb.read(path, sign=-1).terms()
        {(0, 1, 2): -0.5}
    """
    options = Options(form, sign, variables, decimal, encoding, names, pairs, fields, hard, entry)
    reading = read_model(path, options)
    if reading.notes:
        checks.warn(_named(path) + "; ".join(reading.notes), ReadWarning)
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
@checks.host_tensors
def read_model(given: Any, options: Options) -> Reading:
    checks.one_of(options.form, "form", FORMS)
    source = None
    try:
        if _named(given):
            source = Source(Path(given), options)
            polynomial = forms.form_of(source).read(source)
        else:
            polynomial = from_object(given, options)
        variables = _variables(polynomial, options)
        with np.errstate(over="ignore", invalid="ignore"):  # the Hamiltonian names the term
            hamiltonian = polynomial.hamiltonian(variables == "binary", options.sign)
            if options.fields is not None:
                _add_fields(polynomial, hamiltonian, options)
                hamiltonian = polynomial.hamiltonian(variables == "binary", options.sign)
        if polynomial.forbidden:
            if options.sign < 0:
                raise ValueError(
                    "its tables have zeros, which sign=-1 would make infinitely likely"
                )
            hamiltonian.forbidden = hamiltonian.forbidden or polynomial.forbidden
    except ValueError as error:
        raise ValueError(f"{_named(given)}{error}") from None
    notes = polynomial.notes
    if len(notes) > 5:
        notes = [*notes[:3], f"and {len(notes) - 4:,} more lines like these", notes[-1]]
    if source and source.guessed_encoding and not all(str(x).isascii() for x in hamiltonian.labels):
        notes.append(
            "the file is not UTF-8, so labels were read as cp1252; set encoding if that is wrong"
        )
    for name in ("pairs", "entry"):
        if getattr(options, name) != getattr(Options, name) and name not in polynomial.used:
            notes.append(f"{name} has no bearing on the {polynomial.form} form")
    convention = _convention(polynomial, variables, options.sign)
    return Reading(hamiltonian, polynomial.form, options.sign, variables, convention, notes)


def _named(given: Any) -> str:
    return f"{given}: " if isinstance(given, str | os.PathLike) else ""


def _variables(polynomial: Polynomial, options: Options) -> str:
    own = "spin" if polynomial.meaning else polynomial.variables
    if options.variables == "auto":
        return own or "spin"
    if polynomial.meaning and options.variables != own:
        raise ValueError(
            f"the {polynomial.form} form fixes every state's energy, so it takes no variable type"
        )
    if own not in (None, options.variables):
        polynomial.notes.append(
            f"read as {options.variables} variables, though the file says {own}"
        )
    return options.variables


def _convention(polynomial: Polynomial, variables: str, sign: int) -> str:
    product = "prod(s)" if variables == "spin" else "prod(x), x = (1 + s) / 2"
    energy = polynomial.meaning or f"+sum w {product}"
    if sign < 0:
        energy = {"+": "-", "-": "+"}[energy[0]] + energy[1:]
    return ", ".join(filter(None, [f"E = {energy}", polynomial.detail]))


def _add_fields(polynomial: Polynomial, hamiltonian: Hamiltonian, options: Options) -> None:
    """A vector is in the order of the matrix's rows, or else of the sorted labels."""
    require_plain_spins(hamiltonian, "the option fields")
    fields = options.fields
    if _named(fields):
        try:
            fields = fields_in(Source(Path(fields), replace(options, entry=None)), polynomial.notes)
        except ValueError as error:
            raise ValueError(f"the fields in {fields}: {error}") from None
    if not isinstance(fields, Mapping):
        values = checks.as_tensor(checks.detached(fields, "fields")).flatten().tolist()
        if len(values) != hamiltonian.n_spins:
            raise ValueError(f"there are {len(values):,} fields for {hamiltonian.n_spins:,} spins")
        whole = len(polynomial.declared) == len(values)
        fields = dict(
            zip(polynomial.declared if whole else hamiltonian.labels, values, strict=True)
        )
    known = set(hamiltonian.labels)
    for label, value in fields.items():
        if label not in known:
            raise ValueError(
                f"a field is on {quoted(str(label))}, but the spins' labels run from "
                f"{hamiltonian.labels[0]!r} to {hamiltonian.labels[-1]!r}; number both alike"
            )
        polynomial.add((label,), checks.finite_number(value, "a field"))
