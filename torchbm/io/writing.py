"""`tb.write`: a Hamiltonian as text that `tb.read`, and other programs, can open."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from torchbm.base import checks
from torchbm.base.catalogue import WRITTEN_FORMS as FORMS
from torchbm.base.files import atomic_write
from torchbm.base.formatting import as_text, csv_text
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn.machine import require_hamiltonian
from torchbm.sites.owner import require_plain_spins

Weighted = list[tuple[tuple[Any, ...], float]]


def write(
    hamiltonian: Hamiltonian,
    path: str | os.PathLike[str],
    *,
    form: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a model for other programs, as E = +sum w prod(s). So each w is minus a coupling.

    Args:
        hamiltonian: The model.
        path: The file.
        form: "terms", "csv", "json" or "coo". By default the suffix picks it.
        overwrite: Whether the file may exist already.

    Examples:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "model.csv")
        >>> tb.write(tb.Hamiltonian({(0, 1): 1.0}), path)
        >>> tb.read(path).terms()
        {(0, 1): 1.0}
    """
    suffix = Path(path).suffix.lower().lstrip(".")
    form = checks.one_of(form or (suffix if suffix in FORMS else "terms"), "form", FORMS)
    labels = require_hamiltonian(hamiltonian).labels
    require_plain_spins(hamiltonian, "a text form", "use tb.save, with the suffix .tbm")
    for label in labels:
        plain = type(label) is int and (form != "coo" or label >= 0)
        if not plain and not (isinstance(label, str) and _can_hold(form, label)):
            fix = "the json form, or " * (isinstance(label, str) or type(label) is int)
            raise ValueError(f"the {form} form cannot hold the label {label!r}; use {fix}tb.save")
    terms = {term: -coupling for term, coupling in hamiltonian.terms().items()}
    # A zero field keeps a spin that no term has.
    free = np.setdiff1d(np.arange(len(labels)), hamiltonian.structure.sites)
    terms.update({(site,): 0.0 for site in free.tolist()})
    weighted = [(tuple(labels[site] for site in term), weight) for term, weight in terms.items()]
    text = {"terms": _terms, "csv": _csv, "json": _json, "coo": _coo}[form](weighted)
    with atomic_write(path, overwrite) as file:
        file.write(text.encode())


def _can_hold(form: str, label: str) -> bool:
    if form == "csv":
        return label.isprintable() and label == label.strip() and "\u2212" not in label
    return form == "json" or (form == "terms" and label.isidentifier())


def _terms(weighted: Weighted) -> str:
    lines = (" ".join([*map(str, map(as_text, term)), repr(weight)]) for term, weight in weighted)
    return "\n".join(["# E = +sum w prod(s), with s = +1 or -1", "# form=terms", *lines, ""])


def _csv(weighted: Weighted) -> str:
    width = max([1, *(len(term) for term, _ in weighted)])
    rows = ([*map(as_text, term), *[""] * (width - len(term)), weight] for term, weight in weighted)
    header = [*(f"site_{at + 1}" for at in range(width)), "weight"]
    return "\ufeff# form=csv\r\n" + csv_text(header, rows)


def _json(weighted: Weighted) -> str:
    keys = (f"({json.dumps(term)[1:-1]}{',' * (len(term) == 1)})" for term, _ in weighted)
    return (
        json.dumps(dict(zip(keys, (weight for _, weight in weighted), strict=True)), indent=0)
        + "\n"
    )


def _coo(weighted: Weighted) -> str:
    """dimod's reader has no constant, and skips numbers with exponents."""
    lines = ["# vartype=SPIN", "# form=coo"]
    for term, weight in weighted:
        if len(term) > 2:
            raise ValueError("the coo form is pairwise; write tb.quadratize(h, beta) in its place")
        number = np.format_float_positional(weight, trim="0")
        lines.append(f"{term[0]} {term[-1]} {number}" if term else f"# offset={number}")
    return "\n".join([*lines, ""])
