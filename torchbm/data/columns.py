"""The columns of users' data: matched to a model's spins by name, and told from other kinds."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

from torch import Tensor

from torchbm.base import checks

Names = Sequence[Hashable]
COUNTS = re.compile(r"(num_)?(counts?|weights?|freq(uency)?|occurrences|multiplicity|shots)", re.I)
_INDEX = re.compile(r"index|idx|id|row|level_0|unnamed: \d+|.*_id", re.I)
_LABEL = re.compile(r"labels?|class|target|category", re.I)


def column_order(names: Names | None, labels: Names | None) -> list[int] | None:
    """The column of each of a model's `labels`, or None where they go by position."""
    if names is None or labels is None or list(names) == list(labels):
        return None
    place = {name: at for at, name in enumerate(names)}
    missing = [label for label in labels if label not in place]
    if not missing:
        if extra := set(names) - set(labels):
            checks.warn(f"the model has no spin for the columns {listed(sorted(extra, key=str))}")
        return [place[label] for label in labels]
    if isinstance(labels, range):
        return None
    if len(missing) < len(labels):
        raise ValueError(
            f"the data has no column for the spins {listed(missing)}; rename its columns, or "
            "pass a plain array to match them by position"
        )
    checks.warn(
        f"the columns {listed(names)} are not the model's spins {listed(labels)}, so they are "
        "matched by position"
    )
    return None


def named_labels(labels: Names, names: Names | None) -> Names:
    """A model's labels once it is trained on columns with these `names`: its own, if it has any."""
    return (
        names
        if names is not None and isinstance(labels, range) and list(names) != list(labels)
        else labels
    )


def odd_column(values: Tensor, names: Names | None) -> tuple[int, str] | None:
    """If nearly all columns of `values` [rows, columns] are spins: one that is not, and why."""
    odd = (~((values == 0) | (values.abs() == 1))).any(0).nonzero()[:, 0].tolist()
    if not odd or len(odd) > 3 or 2 * len(odd) >= values.shape[1]:
        return None
    column = values[:, odd[0]].double()
    name = "" if names is None else str(names[odd[0]])
    kind = "counts or labels" if bool((column > 0).all()) else "labels or a measured value"
    if COUNTS.fullmatch(name):
        kind = "counts"
    elif _LABEL.fullmatch(name):
        kind = "labels"
    elif _INDEX.fullmatch(name) or bool((column.diff() == 1).all()):
        kind = "an index"
    return odd[0], f"has values from {column.min():g} to {column.max():g}, and looks like {kind}"


def label_names(names: Names | None) -> list[Hashable]:
    """The names that seldom mean a spin."""
    patterns = (_LABEL, _INDEX, COUNTS)
    return [name for name in names or () if any(p.fullmatch(str(name)) for p in patterns)]


def listed(names: Sequence[Hashable], most: int = 4) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
