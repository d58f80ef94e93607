"""A Hamiltonian whose couplings are parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbm.base import checks
from torchbm.base.arguments import Array, Device
from torchbm.models.hamiltonian import Hamiltonian, energy_of
from torchbm.models.tables import Groups, gathered, site_sets, whole_terms
from torchbm.nn.base import SiteModule, stored_sites
from torchbm.nn.machine import require_hamiltonian, states_of
from torchbm.sites.base import Sites
from torchbm.statistics.estimates import Estimate


class IsingModule(SiteModule):
    """E(s) = -sum of `couplings` times the terms of `hamiltonian`, in the order of its own.

    `errors` [terms] are the couplings' standard errors after `tb.fit`, and NaN before. `candidates`
    is the Hamiltonian that gave the terms. Any that it was given with a coupling of 0 start there,
    and stand in `candidates` with a coupling of 1.

    On q-state sites it has a whole table, in the zero-sum gauge, on each of the model's sets of
    sites and on their subsets. `tables()` gives those with their errors.

    Args:
        hamiltonian: Gives the terms, and the couplings that they start with.
        dtype: Of the parameters.
        device: Where the parameters live.

    Examples:
        >>> tb.IsingModule(tb.models.square(4)).couplings.shape
        torch.Size([32])
    """

    errors: Tensor
    sites: Tensor  # of all terms, one after another

    def __init__(
        self, hamiltonian: Hamiltonian, *, dtype: torch.dtype = torch.float64, device: Device = None
    ) -> None:
        super().__init__()
        complete = (
            _with_whole_tables if require_hamiltonian(hamiltonian).one_hot else _with_zero_terms
        )
        hamiltonian, start = complete(hamiltonian)
        self.candidates = hamiltonian
        self.n_spins, self.constant = hamiltonian.n_spins, hamiltonian.constant
        self.encoding, self.positions = hamiltonian.encoding, hamiltonian.positions
        self._shapes = [tuple(group.sites.shape) for group in hamiltonian.groups.values()]
        self.couplings = nn.Parameter(start)
        self.register_buffer("errors", torch.full_like(hamiltonian.couplings, math.nan))
        sites = torch.from_numpy(hamiltonian.structure.sites)
        self.register_buffer("sites", sites, persistent=False)
        self.to(dtype).to(checks.module_device(device, dtype))

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        """`to_empty` would leave `sites` without their values."""
        super()._apply(*arguments, **options)
        self._place_sites()
        return self

    def _place_sites(self) -> None:
        self.sites = torch.from_numpy(self.candidates.structure.sites).to(self.couplings.device)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        described = {
            "sites": self.sites,
            "term_shapes": self._term_shapes,
            **states_of(self.encoding),
        }
        destination.update({prefix + k: v.clone() for k, v in described.items()})

    @property
    def _term_shapes(self) -> Tensor:
        return torch.tensor(self._shapes, dtype=torch.int64, device="cpu").view(-1, 2)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *more: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *more)
        described = [prefix + name for name in ("sites", "term_shapes", "states")]
        more[-2][:] = [key for key in more[-2] if key not in described]  # the unexpected keys
        self._place_sites()

    def _sites_in(self, tensors: Mapping[str, Tensor]) -> Sites | None:
        if "sites" not in tensors or not checks.has_values(tensors["sites"]):
            return None  # up to release 0.3, it had the couplings alone
        return stored_sites(tensors, self.n_spins, tensors.get("states"))

    def _moved(self, tensors: Mapping[str, Tensor], places: np.ndarray) -> dict[str, Tensor]:
        spins, ranks, first = places[tensors["sites"].long().cpu().clamp(0, len(places) - 1)], [], 0
        same = torch.equal(tensors["term_shapes"].long().cpu(), self._term_shapes)
        same &= bool((tensors["sites"] < len(places)).all())
        for ours, _ in self.candidates.groups.values() if same else ():
            theirs, spins = (
                np.sort(spins[: ours.numel()].reshape(ours.shape)),
                spins[ours.numel() :],
            )
            rank = np.lexsort(theirs.T[::-1])
            same &= np.array_equal(theirs[rank], ours)
            ranks.append(torch.from_numpy(first + rank))
            first += len(rank)
        if not same:
            raise ValueError(
                "the state_dict's couplings are for other terms than this module's; build the "
                "module from the Hamiltonian that gave them, or use tb.save and tb.load"
            )
        order = torch.cat([torch.zeros(0, dtype=torch.int64, device="cpu"), *ranks])
        return {name: tensors[name][order] for name in ("couplings", "errors") if name in tensors}

    def forward(self, spins: Array, *, relaxed: bool = False) -> Tensor:
        """The energy of states.

        Args:
            spins: States [..., n_spins].
            relaxed: Whether the spins may be any real numbers.

        Returns:
            E [...], with gradients.
        """
        spins = self.checked_spins(spins, relaxed).to(self.couplings.device)
        return energy_of(spins, self._groups(self.couplings), self.constant, self.couplings.dtype)

    def hamiltonian(self) -> Hamiltonian:
        """The present couplings, with no gradient. Terms at zero are left out."""
        groups = self._groups(self.couplings.detach().double().cpu())
        kept = [(sites.cpu()[values != 0], values[values != 0]) for sites, values in groups]
        return Hamiltonian.from_arrays(
            [*kept, ([[]], self.constant)], positions=self.positions, one_hot=self.encoding
        )

    def tables(self) -> dict[tuple[int, ...], Estimate[np.ndarray]]:
        """For q-state sites: the table of energies on each set, with its entries' errors."""
        if self.one_hot is None:
            raise ValueError("this module has plain spins, and no tables; see its couplings")
        both, found = torch.stack([-self.couplings, self.errors], 1).detach().cpu().double(), {}
        for spins, numbers in self._groups(both):
            entries = numbers.numpy() * 2 ** spins.shape[1]
            for sites, tables in gathered(spins.cpu().numpy(), entries, self.one_hot):
                for key, table in zip(map(tuple, sites.tolist()), tables, strict=True):
                    found[key] = Estimate(table[..., 0], table[..., 1])
        return dict(sorted(found.items(), key=lambda item: (len(item[0]), item[0])))

    @torch.no_grad()
    def set_tables(
        self, tables: Mapping[Any, np.ndarray], errors: Mapping[Any, np.ndarray]
    ) -> None:
        """Take these zero-sum `tables` and `errors`. Other sets get zeros, and errors of NaN."""
        assert self.one_hot
        shapes = {sites: own.mean.shape for sites, own in self.tables().items()}
        for target, given, sign, fill in (
            (self.couplings, tables, 1, 0),
            (self.errors, errors, -1, np.nan),
        ):
            whole = {
                at: given[at] if at in given else np.full(own, fill) for at, own in shapes.items()
            }
            target.copy_(sign * _joined(whole_terms(whole, self.one_hot)))

    def extra_repr(self) -> str:
        counts = {order: count for count, order in self._shapes}
        return f"{self.encoding.prefix}n_spins={self.n_spins}, terms_by_order={counts}"

    def _groups(self, couplings: Tensor) -> list[tuple[Tensor, Tensor]]:
        groups, term, site = [], 0, 0
        for count, order in self._shapes:
            sites = self.sites[site : site + count * order].view(count, order)
            groups.append((sites, couplings[term : term + count]))
            term, site = term + count, site + count * order
        return groups


def _with_whole_tables(model: Hamiltonian) -> tuple[Hamiltonian, Tensor]:
    """As `_with_zero_terms`. A model whose terms fill their tables already stays as it is."""
    one_hot = model.one_hot
    assert one_hot
    used = site_sets(model.structure, one_hot)
    sets = {tuple(own) for _, sites in used.by_order() for own in sites.tolist()}
    sets |= {
        tuple(sorted(own)) for zeros in model.zero_terms for own in one_hot.site_of[zeros].tolist()
    }
    if sum(one_hot.states[list(own)].prod() for own in sets) == len(model.couplings):
        return model, model.couplings.clone()
    tables = model.tables()
    for sites in sets:
        for size in range(1, len(sites) + 1):
            for subset in itertools.combinations(sites, size):
                tables.setdefault(subset, np.zeros(one_hot.states[list(subset)]))
    constant = -float(tables.pop(()))
    terms = whole_terms(tables, one_hot)
    ones = [*((spins, 1.0) for spins, _ in terms), ([[]], constant)]
    return model.with_terms(ones, model.labels), _joined(terms)


def _joined(terms: Groups) -> Tensor:
    return torch.from_numpy(np.concatenate([np.zeros(0), *(couplings for _, couplings in terms)]))


def _with_zero_terms(hamiltonian: Hamiltonian) -> tuple[Hamiltonian, Tensor]:
    """A Hamiltonian that has all the terms, and the couplings that they start with."""
    if not hamiltonian.zero_terms:
        return hamiltonian, hamiltonian.couplings.clone()
    given = hamiltonian.terms()
    zeros = Hamiltonian.from_arrays((sites, 1.0) for sites in hamiltonian.zero_terms).terms()
    whole = Hamiltonian(
        {sites: 1.0 for sites in zeros if sites} | given,
        hamiltonian.n_spins,
        labels=hamiltonian.labels,
        positions=hamiltonian.positions,
    )
    whole.grid = hamiltonian.grid
    whole.order_parameter, whole.sublattices = hamiltonian.order_parameter, hamiltonian.sublattices
    start = [given.get(sites, 0.0) for sites in whole.terms() if sites]
    return whole, torch.tensor(start, dtype=torch.float64, device="cpu")
