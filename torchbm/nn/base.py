"""What every module shares: its sites, which travel in its `state_dict`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbm.base import checks
from torchbm.models.labels import Labelled
from torchbm.nn.history import History
from torchbm.sites.base import Sites
from torchbm.sites.stored import sites_from, sites_to_store

NAMES = "site_names"  # the entry of a `state_dict` with the labels and categories, as JSON bytes


class SiteModule(nn.Module, Labelled):
    """A module on sites. Weights that it loads are matched to those by name."""

    history: History | None = None  # of the last `tb.fit`

    def __setstate__(self, state: dict[str, Any]) -> None:
        Labelled.__setstate__(self, state)
        nn.Module.__setstate__(self, {})

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        stored = sites_to_store(self.encoding)
        if stored["labels"] or stored.get("alphabets"):
            names = {key: stored.get(key) for key in ("labels", "alphabets")}
            text = np.frombuffer(json.dumps(names).encode(), np.uint8)
            destination[prefix + NAMES] = torch.from_numpy(text.copy())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *more: Any) -> None:
        own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        state_dict.pop(prefix + NAMES, None)
        errors: list[str] = more[-1]
        try:
            theirs = self._sites_in(own)
            if theirs is not None:
                places = self.encoding.spin_places(theirs, "the state_dict")
                state_dict.update({prefix + k: v for k, v in self._moved(own, places).items()})
                self.encoding = self.encoding.named_after(theirs, places)
        except ValueError as error:
            errors.append(str(error))
            return
        super()._load_from_state_dict(state_dict, prefix, *more)

    def _sites_in(self, tensors: Mapping[str, Tensor]) -> Sites | None:
        """The sites that these tensors are for, or None if they are too few to tell."""
        raise NotImplementedError

    def _moved(self, tensors: Mapping[str, Tensor], places: np.ndarray) -> dict[str, Tensor]:
        """The tensors that change when each of their spins goes to its place among ours."""
        raise NotImplementedError


def stored_sites(tensors: Mapping[str, Tensor], n_spins: int, states: Any) -> Sites:
    """The sites of a `state_dict`: plain spins, or those with so many `states`."""
    content = {"labels": None, "alphabets": None}
    if NAMES in tensors and checks.has_values(tensors[NAMES]):
        try:
            content |= json.loads(tensors[NAMES].double().round().byte().cpu().numpy().tobytes())
        except (ValueError, TypeError):
            checks.warn(f"the state_dict's {NAMES} were changed, so its sites go by position")
    return sites_from(content if states is None else {**content, "states": states}, n_spins)
