"""Sites as plain values, for stored files and `state_dict`s."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchbm.sites.base import Sites
from torchbm.sites.names import Names, plain
from torchbm.sites.one_hot import OneHot
from torchbm.sites.spins import Spins


def sites_to_store(sites: Sites) -> dict[str, Any]:
    """Their "labels", and for q-state sites their "states" and "alphabets"."""
    content: dict[str, Any] = {"labels": labels_to_store(sites.labels)}
    if isinstance(sites, OneHot):
        alphabets = sites.alphabets and [*map(labels_to_store, sites.alphabets)]
        content |= {"states": torch.from_numpy(sites.states), "alphabets": alphabets}
    return content


def sites_from(content: Mapping[str, Any], n_spins: int) -> Sites:
    labels = as_tuples(content["labels"])
    if "states" not in content:
        return Spins(n_spins, labels)
    sites = OneHot(content["states"], None, as_tuples(content["alphabets"]), labels)
    lengths = [*map(len, sites.alphabets or [()] * sites.n_sites)]
    if len(lengths) != sites.n_sites or (np.array(lengths) > sites.states).any():
        raise ValueError("the categories do not fit the sites")
    return sites


def labels_to_store(labels: Names) -> list[Any] | None:
    return None if isinstance(labels, range) else [plain(label) for label in labels]


def as_tuples(value: Any) -> Any:
    """JSON gives tuples back as lists."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value
