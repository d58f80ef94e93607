"""From a cluster expansion and a supercell to terms. Only the objects' own methods are called."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchbm.base import checks
from torchbm.base.arguments import Array
from torchbm.models.crystal import VACANCY, Alloy, Crystal
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.tables import Groups, Tables
from torchbm.sites.one_hot import OneHot

if TYPE_CHECKING:
    import icet
    import smol.cofe
    from ase import Atoms

_NO_SITES = np.zeros((1, 0), np.int64)


@checks.host_tensors
def from_icet(
    expansion: icet.ClusterExpansion, supercell: Atoms, *, per_site: bool = True
) -> Alloy:
    """An icet `ClusterExpansion` on the ASE atoms `supercell`, whose species do not matter.

    Species are in the order of their atomic numbers, so of two the spin -1 is the lower. The
    expansion predicts eV for each site, active or not, as mchammer assumes; without `per_site`,
    for each primitive cell.
    """
    is_expansion = hasattr(expansion, "get_cluster_space_copy")
    if not is_expansion or not hasattr(supercell, "get_chemical_symbols"):
        raise TypeError(
            "from_icet takes an icet ClusterExpansion, and ASE atoms such as primitive.repeat(8)"
        )
    space = expansion.get_cluster_space_copy()
    allowed: list[Any] = [None] * len(supercell)
    try:
        for sublattice in space.get_sublattices(supercell):
            numbered = zip(sublattice.atomic_numbers, sublattice.chemical_symbols, strict=True)
            names = [name for _, name in sorted(numbered)]
            for site in sublattice.indices:
                allowed[site] = names
        orbits = space.orbit_list.get_supercell_orbit_list(
            supercell, space.fractional_position_tolerance
        )
    except RuntimeError as error:
        raise ValueError(
            f"the atoms are no supercell of the expansion's primitive cell ({error})"
        ) from None
    scale = len(supercell) / (1 if per_site else len(space.primitive_structure))
    parameters = iter(scale * np.asarray(expansion.parameters))
    tables: Tables = [(_NO_SITES, np.array([next(parameters)]))]
    for number in range(len(space.orbit_list)):
        clusters = orbits.get_orbit(number).clusters
        sites = np.array([[site.index for site in cluster.lattice_sites] for cluster in clusters])
        states = [len(allowed[site]) for site in sites[0]]
        table = np.zeros(states)
        for element in space.orbit_list.get_orbit(number).cluster_vector_elements:
            functions = np.array(element["multicomponent_vector"])[element["site_permutations"]]
            weight = next(parameters) / (len(sites) * len(functions))
            for own in functions.tolist():
                factors = [
                    [space.evaluate_cluster_function(q, function, value) for value in range(q)]
                    for q, function in zip(states, own, strict=True)
                ]
                table += weight * functools.reduce(np.multiply.outer, map(np.array, factors))
        tables.append((sites, table[None]))
    return _from_tables(tables, allowed, supercell.cell.array, supercell.positions)


@checks.host_tensors
def from_smol(expansion: smol.cofe.ClusterExpansion, supercell: int | Array) -> Alloy:
    """A smol `ClusterExpansion` in any basis, on a `supercell`: a matrix, three sizes, or one.

    Species are in the order of a site's space, so of two the spin -1 is the first. The expansion
    is for each primitive cell.
    """
    if not hasattr(expansion, "cluster_subspace"):
        raise TypeError("from_smol takes a smol ClusterExpansion, and a supercell matrix")
    from smol.cofe.space.domain import Vacancy, get_allowed_species

    space = expansion.cluster_subspace
    given = np.asarray(supercell)
    if space.external_terms:
        raise ValueError(
            "this expansion has an Ewald or other external term, which is no sum over its "
            "clusters; fit it without, or sample it with smol"
        )
    whole = given.dtype.kind in "iu" and given.shape in ((), (3,), (3, 3))
    matrix = given if given.ndim == 2 or not whole else np.eye(3, dtype=int) * given
    if not whole or not (cells := round(abs(np.linalg.det(matrix)))):
        raise ValueError(
            "the supercell must be a whole number, three, or a 3 by 3 matrix of them with a "
            f"volume, not {supercell!r}"
        )
    structure = space.structure.copy()
    structure.make_supercell(matrix)
    allowed = [
        [VACANCY if isinstance(s, Vacancy) else str(s) for s in own]
        for own in get_allowed_species(structure)
    ]
    tables: Tables = [(_NO_SITES, np.array([cells * expansion.coefs[0]]))]
    for orbit, sites in zip(space.orbits, space.get_orbit_indices(matrix).arrays, strict=True):
        weights = expansion.coefs[orbit.bit_id :][: len(orbit)] * cells / len(sites)
        tables.append((sites, np.tensordot(weights, orbit.correlation_tensors, 1)[None]))
    return _from_tables(tables, allowed, structure.lattice.matrix, structure.cart_coords)


@checks.host_tensors
def from_terms(
    terms: Mapping[tuple[int, ...], float],
    species: Sequence[Sequence[str]],
    cell: Array,
    positions: Array,
) -> Alloy:
    """From E = sum of w prod(s) in eV, where `terms` maps tuples of atoms to w.

    `species` lists, for each atom, its one species, or those of the spins -1 and +1. The `cell` is
    [3, 3], and the `positions` are [atoms, 3].
    """
    allowed = [list(own) for own in species]
    cell = np.array(cell, float)
    positions = np.array(positions, float)
    if len(most := max(allowed, key=len)) > 2:
        raise ValueError(
            f"a site may hold {', '.join(most)}, but terms of spins describe only binary alloys; "
            "use from_icet, from_smol or tb.Hamiltonian.from_tables"
        )
    if cell.shape != (3, 3) or positions.shape != (len(allowed), 3):
        raise ValueError(f"the cell must have shape [3, 3], and the positions [{len(allowed)}, 3]")
    model = Hamiltonian(terms, len(allowed))
    if fixed := [atom for atom in np.unique(model.structure.sites) if len(allowed[atom]) < 2]:
        raise ValueError(f"atom {fixed[0]} has one species, so it can be in no term; give it two")
    groups = [(group.sites.numpy(), group.couplings.numpy()) for group in model.groups.values()]
    return _alloy([*groups, (_NO_SITES, model.constant)], allowed, cell, positions)


def _from_tables(
    tables: Tables, allowed: list[list[str]], cell: np.ndarray, positions: np.ndarray
) -> Alloy:
    """From one table of energies for each orbit. A binary alloy gets plain spins."""
    if max(map(len, allowed)) > 2:
        return _alloy(tables, allowed, cell, positions)
    groups: Groups = []
    for sites, table in tables:
        # On each site, a table is its mean plus a slope times the spin.
        weights = table[0]
        for _ in sites.T:
            weights = np.stack([weights[1] + weights[0], weights[1] - weights[0]], axis=-1) / 2
        for chosen in itertools.product((0, 1), repeat=sites.shape[1]):
            if abs(weights[chosen]) > 1e-14 * np.abs(table).max():
                groups.append((sites[:, np.flatnonzero(chosen)], weights[chosen]))
    return _alloy(groups, allowed, cell, positions)


def _alloy(
    groups: Groups, allowed: list[list[str]], cell: np.ndarray, positions: np.ndarray
) -> Alloy:
    """From the weights of terms, or with more than two species from tables, on all atoms."""
    active = np.array([atom for atom, own in enumerate(allowed) if len(own) > 1], np.int64)
    site_of = np.full(len(allowed), -1)
    site_of[active] = np.arange(len(active))
    if max(states := [len(allowed[atom]) for atom in active], default=2) > 2:
        tables = [(site_of[sites], table) for sites, table in groups]
        alloy = Alloy.from_table_arrays(tables, OneHot(states), positions=positions[active])
    else:
        terms = [(site_of[sites], -weight) for sites, weight in groups]
        alloy = Alloy.from_arrays(terms, len(active), positions=positions[active])
    species = [list(own) for own in dict.fromkeys(tuple(allowed[atom]) for atom in active)]
    arrays = [torch.tensor(np.array(array)) for array in (cell, positions, active)]
    alloy.crystal = Crystal(arrays[0], arrays[1], [own[0] for own in allowed], arrays[2], species)
    if alloy.one_hot:
        alloy.categories = [allowed[atom] for atom in active]
    alloy.sublattices = torch.tensor([species.index(allowed[atom]) for atom in active])
    return alloy
