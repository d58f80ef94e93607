"""Everything that users choose by name. Adding one takes a file of its own, and a line here.

Nothing heavy is imported, so that the command can check its arguments at once.
"""

from __future__ import annotations

import importlib
import itertools
import re
from collections.abc import Iterable
from typing import Any

# The module in `samplers`, and its class.
SAMPLERS = {
    "metropolis": "metropolis.Metropolis",
    "heat-bath": "heat_bath.HeatBath",
    "gibbs": "gibbs.Gibbs",
    "swendsen-wang": "swendsen_wang.SwendsenWang",
    "hidden-swendsen-wang": "hidden.HiddenSwendsenWang",
    "symmetry-cluster": "symmetry.SymmetryCluster",
    "conditional-cluster": "conditional.ConditionalCluster",
    "pair-cluster": "pair.PairCluster",
    "wolff": "wolff.Wolff",
    "parity-cluster": "parity.ParityCluster",
    "exact": "exact.Exact",
}

# The module in `observables`, and its function.
OBSERVABLES = {
    "spins": "means.spins",
    "terms": "means.terms",
    "correlation": "correlations.correlation",
    "structure_factor": "correlations.structure_factor",
    "correlation_length": "correlations.correlation_length",
    "correlation_lengths": "correlations.correlation_lengths",
    "overlap": "overlap.overlap",
}

# The module in `io.forms`, and its names for the `form` option. The first to recognise a file reads
# it, so those with the surest marks come first.
FORMS: dict[str, tuple[str, ...]] = {
    "dimod_binary": ("dimod",),
    "numpy_arrays": ("array", "matrix"),
    "matrix_market": ("matrix-market",),
    "unsupported": (),
    "uai": ("uai",),
    "bqpjson": ("bqpjson", "json"),
    "dimod_json": ("dimod", "json"),
    "chook": ("json", "python"),
    "pauli": ("pauli",),
    "lp": ("lp",),
    "opb": ("opb",),
    "literal": ("json", "python"),
    "edges": ("edges",),
    "qbsolv": ("qbsolv",),
    "dimacs": ("dimacs", "gset"),
    "alist": ("alist",),
    "matrix": ("matrix",),
    "clauses": ("cnf", "wcnf"),
    "or_library": ("or-library",),
    "counted": ("gset", "dimacs", "counted", "qubo", "mqlib"),
    "terms": ("terms", "csv", "coo"),
    "fields": ("fields",),
}
FORM_NAMES = ("auto", *sorted({name for names in FORMS.values() for name in names}))

# Functions in `models`, and their arguments after the size.
_OF_LATTICES = ("coupling", "field")
MODELS = {
    "baxter-wu": _OF_LATTICES,
    "cubic": _OF_LATTICES,
    "honeycomb": _OF_LATTICES,
    "kagome": ("three_spin", "three_spin_down", *_OF_LATTICES),
    "newman-moore": _OF_LATTICES,
    "plaquette": (*_OF_LATTICES, "dimensions"),
    "potts": ("q", *_OF_LATTICES),
    "pyrochlore": _OF_LATTICES,
    "random-p-spin": ("order", "n_terms", "distribution", "seed"),
    "square": _OF_LATTICES,
    "triangular": _OF_LATTICES,
    "xorsat": ("order", "degree", "seed"),
    "z2-gauge": _OF_LATTICES,
}
BACKENDS = ("auto", "numba", "torch", "triton")
TRAINING_METHODS = ("auto", "exact", "persistent", "contrastive")
# What `torchbm infer` answers, by each of its names. UAI's MAP and MPE both mean the mode here.
TASKS = {
    **dict.fromkeys(("log-partition", "pr"), "log_partition"),
    **dict.fromkeys(("marginals", "mar"), "marginals"),
    **dict.fromkeys(("mode", "map", "mpe"), "mode"),
}
AIMS = ("terms", "prediction", "tree")  # of a discovery
VARIABLES, PAIRS = ("auto", "spin", "binary"), ("auto", "once", "twice")
WRITTEN_FORMS = ("terms", "csv", "json", "coo")
PAPER_RATIO, PAPER_TEMPERATURE = 0.1, 2.14122
VIRTUAL_COUPLING = 1.25  # chains mix best near here: weights diverge at 1, and stiffen above


def loaded(package: str, entry: str) -> Any:
    module, _, name = entry.partition(".")
    return getattr(importlib.import_module(f"torchbm.{package}.{module}"), name)


def cycle_name(parts: list[str]) -> str:
    """The shortest name that `parts_of` turns into these `parts`."""
    period = next(n for n in range(1, len(parts) + 1) if parts == parts[:n] * (len(parts) // n))
    if 1 < period < len(parts):
        return f"{len(parts) // period}*({cycle_name(parts[:period])})"
    repeats = [(name, len(list(run))) for name, run in itertools.groupby(parts)]
    return "+".join(name if count == 1 else f"{count}*{name}" for name, count in repeats)


def parts_of(name: str, known: Iterable[str]) -> list[str]:
    """The parts of a cycle of samplers: a, b and b for "a+2*b", and twice those for "2*(a+2*b)"."""
    parts, known = [], list(known)
    if whole := re.fullmatch(r"([1-9]\d?)\*\(([^()]*)\)", name):
        return int(whole[1]) * parts_of(whole[2], known)
    for item in name.split("+"):
        match = re.fullmatch(r"\s*(?:([1-9]\d{0,2})\*)?([a-z-]+)\s*", item)
        if not match or match[2] not in known:
            raise ValueError(
                f"unknown sampler {item!r}; choose from auto, {', '.join(known)}, or join them "
                "as in 'swendsen-wang+2*metropolis'"
            )
        parts += [match[2]] * int(match[1] or 1)
    return parts
