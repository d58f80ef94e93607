"""Fixed rules in data, which no finite couplings can express."""

from __future__ import annotations

import numpy as np
import torch

from torchbm.base.formatting import listed
from torchbm.data.observations import Observations

_MOST_SPINS = 1500  # for an eigendecomposition


def linear_rules(data: Observations) -> list[str]:
    """Messages on constant columns, on columns that copy others, and on sums that never change."""
    labels, problems = data.labels, []
    # With its states numbered as they first occur, a column equals any renamed copy of it.
    patterns = np.stack([_renumbered(column) for column in data.codes().T.contiguous().numpy()])
    constant = ~patterns.any(1)
    if constant.any():
        names = [labels[site] for site in np.flatnonzero(constant).tolist()]
        problems.append(
            f"the columns {listed(names)} are constant, so nothing shows their terms. Drop them."
        )
    first: dict[bytes, int] = {}
    origins = {
        site: first.setdefault(patterns[site].tobytes(), site)
        for site in np.flatnonzero(~constant).tolist()
    }
    if copies := [(labels[one], labels[site]) for site, one in origins.items() if one != site]:
        problems.append(
            f"the columns {listed(copies)} are duplicates up to their states' names, so "
            "their terms cannot be told apart. Keep one of each pair."
        )
    free = [(site, code) for site in first.values() for code in range(1, patterns[site].max() + 1)]
    if 1 < len(free) <= min(_MOST_SPINS, len(data) // 4):
        indicators = np.stack([patterns[site] == code for site, code in free])
        values, vectors = torch.linalg.eigh(_covariance(torch.from_numpy(indicators).T))
        if (null := values < 1e-10).any():
            bound = vectors[:, null].square().sum(1) > 1e-9
            names = list(dict.fromkeys(labels[free[at][0]] for at in bound.nonzero()[:, 0]))
            problems.append(
                f"the data obey {int(null.sum())} fixed rules among the columns {listed(names)}: "
                "some sums never change, as in a one-hot code or at a fixed magnetisation. The "
                "couplings that stand for them are set by the prior. Drop one column of each rule."
            )
    return problems


def _renumbered(codes: np.ndarray) -> np.ndarray:
    firsts = [
        (codes == code).argmax() if n else len(codes) for code, n in enumerate(np.bincount(codes))
    ]
    return np.argsort(np.argsort(firsts)).astype(np.int16)[codes]


def _covariance(spins: torch.Tensor) -> torch.Tensor:
    """The covariance of the data's columns. Partial sums in float32 are exact."""
    products = torch.zeros(spins.shape[1], spins.shape[1], dtype=torch.float64)
    for part in spins.split(4096):
        products += part.float().T @ part.float()
    means = products.diagonal() / len(spins)
    return products / len(spins) - means[:, None] * means
