"""What is measured in each sample, of the candidate and of the truth alike."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbm.data.observations import Observations
from torchbm.inference.clusters import Clusters
from torchbm.models.hamiltonian import Hamiltonian, products
from torchbm.models.tables import site_sets

_BINS = 12  # of the energy, with equal weights
_DISTANCES, _PAIRS = 16, 256  # at most; pairs for each distance
_TERMS = 2048  # of each order, at most
_WAVES = 256  # random Fourier features of the kernel
_ALIKE = 0.6  # the cosine between two clusters of one mode
_AT_ONCE = 4096  # rows


class Features:
    """Functions of a state, chosen from true `rows`, their `energies` and the model's `terms`."""

    def __init__(self, rows: Observations, energies: Tensor, terms: Hamiltonian | None) -> None:
        self._rows, self._energies, self.sites = rows, energies, rows.encoding
        generator = np.random.default_rng(0)
        levels = energies.sort().values[len(rows) * torch.arange(1, _BINS) // _BINS]
        # Just above each level, so that rounding cannot split a degenerate one.
        self.edges = levels.round(decimals=7).unique() + 1e-6
        self.parts = parts_by_order(terms) if terms else {}
        self._pairs = _pairs_by_distance(terms, generator) if terms else []
        groups = terms.groups.values() if terms else ()
        self._terms = [own[generator.permutation(len(own))[:_TERMS]] for own, _ in groups]
        some = rows.spins[:512].float()
        width = max(1.0, float(torch.cdist(some, some).median()))
        self._waves = torch.from_numpy(
            generator.normal(size=(rows.n_spins, _WAVES)) / width
        ).float()
        self._phases = torch.from_numpy(generator.uniform(0, 2 * np.pi, _WAVES)).float()
        self._clusters = Clusters(rows)
        self._mode_of = _merged(self._clusters.centres - rows.means.float())

    @cached_property
    def true(self) -> dict[str, Tensor]:
        return self(self._rows.spins, self._energies)

    def __call__(self, spins: Tensor, energies: Tensor) -> dict[str, Tensor]:
        """Each group of features, as [rows, features]."""
        pairs = zip(spins.split(_AT_ONCE), energies.split(_AT_ONCE), strict=True)
        parts = [self._of(*pair) for pair in pairs]
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _of(self, spins: Tensor, energies: Tensor) -> dict[str, Tensor]:
        size, floats = self.sites.n_sites, spins.float()
        found = {
            "energy": energies[:, None] / size,
            "energy_histogram": _indicators(
                torch.bucketize(energies, self.edges), len(self.edges) + 1
            ),
            "abs_magnetization": self.sites.total(floats).abs()[:, None] / size,
            "site_means": spins,
            "modes": _indicators(
                self._mode_of[self._clusters.of(floats)], int(self._mode_of.max()) + 1
            ),
            "distance": torch.addmm(self._phases, floats, self._waves).cos_(),
        }
        if self._pairs:
            codes = self.sites.decode(spins).short().T.contiguous()
            alike = torch.stack([(codes[a] == codes[b]).float().mean(0) for a, b in self._pairs], 1)
            found["correlation"] = (self.sites.widest * alike - 1) / max(1, self.sites.widest - 1)
        if self._terms:
            columns = spins.T.contiguous()
            found["term_means"] = torch.cat([products(columns, own) for own in self._terms]).T
        for order, part in self.parts.items() if len(self.parts) > 1 else ():
            found[f"terms_of_order_{order}"] = part.energy(spins)[:, None] / size
        return found


def parts_by_order(model: Hamiltonian) -> dict[int, Hamiltonian]:
    """The model as a sum of parts, up to a constant. Tables are in the zero-sum gauge."""
    if model.forbidden:
        return {}
    if model.one_hot is None:
        return {p: Hamiltonian.from_arrays([own], model.n_spins) for p, own in model.groups.items()}
    groups: dict[tuple[int, ...], list[tuple[tuple[int, ...], np.ndarray]]] = {}
    least = 1e-12 * float(model.couplings.abs().max()) if len(model.couplings) else 0.0
    for sites, table in model.tables().items():
        if sites and np.abs(table).max() > least:
            groups.setdefault(table.shape, []).append((sites, table))
    arrays = [tuple(map(np.array, zip(*own, strict=True))) for own in groups.values()]
    return {
        order: Hamiltonian.from_table_arrays(
            [(sites, tables) for sites, tables in arrays if sites.shape[1] == order], model.one_hot
        )
        for order in sorted(set(map(len, groups)))
    }


def _indicators(numbers: Tensor, count: int) -> Tensor:
    return numbers[:, None] == torch.arange(count)


def _merged(centres: Tensor) -> Tensor:
    """The mode [clusters] of each cluster: k-means cuts a mode into parts that point one way."""
    from scipy.sparse.csgraph import connected_components

    directions = torch.nn.functional.normalize(centres, dim=1)
    linked = (directions @ directions.T > _ALIKE).numpy()
    return torch.from_numpy(connected_components(linked)[1]).long()


def _pairs_by_distance(model: Hamiltonian, generator: np.random.Generator) -> list[Tensor]:
    """Sites [2, pairs] that are 1, 2, ... terms apart. That needs no lattice."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    sets = site_sets(model.structure, model.encoding)
    members = np.concatenate([np.zeros(0, int), *(own.ravel() for _, own in sets.by_order())])
    incidence = csr_array(
        (np.ones(len(members)), (sets.term_of, members)), (len(sets), model.n_sites)
    )
    starts = generator.permutation(model.n_sites)[:_PAIRS]
    graph = (incidence.T @ incidence).tocsr()
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    distances = dijkstra(graph, indices=starts, unweighted=True, limit=_DISTANCES)
    found: list[Tensor] = []
    while len(at := np.argwhere(distances == len(found) + 1)):
        rows, ends = generator.permutation(at)[:_PAIRS].T
        found.append(torch.from_numpy(np.stack([starts[rows], ends])))
    return found
