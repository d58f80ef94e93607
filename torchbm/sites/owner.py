"""What everything with sites has in common."""

from __future__ import annotations

from typing import Any

from torchbm.sites.base import Sites
from torchbm.sites.names import Names
from torchbm.sites.one_hot import OneHot
from torchbm.sites.spins import Spins


class HasSites:
    """A model or a table of data, whose `encoding` describes its sites."""

    encoding: Sites = Spins()

    @property
    def n_sites(self) -> int:
        """The number of sites, which is that of the spins unless sites have q states."""
        return self.encoding.n_sites

    @property
    def labels(self) -> Names:
        """Each site's name, or a range if they have none. It can be set."""
        return self.encoding.labels

    @labels.setter
    def labels(self, labels: Any) -> None:
        self.encoding = self.encoding.labelled(labels)

    @property
    def categories(self) -> list[list[Any]]:
        """For each site, its states' names in the order of their codes. It can be set.

        A plain spin has -1 and 1, and a q-state site with no names has its codes.

        Examples:
            >>> tb.RBM(2, 4, states=[["lo", "hi"], 3]).categories
            [['lo', 'hi'], [0, 1, 2]]
        """
        return self.encoding.categories

    @categories.setter
    def categories(self, categories: Any) -> None:
        self.encoding = self.encoding.with_categories(categories)

    @property
    def one_hot(self) -> OneHot | None:
        """The `encoding` if sites have q states, and None for plain spins."""
        return self.encoding if isinstance(self.encoding, OneHot) else None

    @one_hot.setter
    def one_hot(self, one_hot: OneHot | None) -> None:
        self.encoding = (one_hot or Spins(self.n_sites)).labelled(self.labels)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Up to release 0.3, a pickle had the labels and any one-hot sites apart."""
        vars(self).update(state)
        if "encoding" not in state:
            labels = vars(self).pop("labels", None) or vars(self).pop("names", None)
            size = len(labels) if labels else state["spins"].shape[1] if "spins" in state else 0
            sites = vars(self).pop("one_hot", None) or Spins(size)
            vars(self)["encoding"] = sites.labelled(labels)


def require_plain_spins(model: Any, what: str, advice: str = "") -> None:
    if one_hot := getattr(model, "one_hot", None):
        advice = advice and f"; {advice}"
        raise ValueError(f"{what} is for spins of +1 and -1, but this model has {one_hot}{advice}")
