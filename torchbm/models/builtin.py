"""Built-in models. Lattices are periodic, with `size` cells along each axis.

Positive couplings favour a product of +1: E = -sum J prod(s) - field * sum s.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch

from torchbm.base import checks
from torchbm.models.hamiltonian import MAX_ORDER, Hamiltonian
from torchbm.models.lattice import Lattice, Shape
from torchbm.models.tables import check_term_count
from torchbm.sites.base import MAX_SPINS
from torchbm.sites.one_hot import OneHot

_OBLIQUE = [(1.0, 0.0), (0.5, math.sqrt(3) / 2)]


def square(size: int, coupling: float = 1.0, field: float = 0.0) -> Hamiltonian:
    """Nearest neighbours on size^2 spins.

    Args:
        size: Cells along each side. The edges are periodic.
        coupling: J of each term; above 0 it is ferromagnetic.
        field: On every spin.

    Returns:
        The Hamiltonian, with its lattice.

    Examples:
        >>> tb.models.square(4).n_spins
        16
    """
    return _hypercubic("square", 2, 1, size, coupling, field)


def cubic(size: int, coupling: float = 1.0, field: float = 0.0) -> Hamiltonian:
    """Nearest neighbours on size^3 spins.

    Args:
        size: Cells along each side. The edges are periodic.
        coupling: J of each term; above 0 it is ferromagnetic.
        field: On every spin.

    Returns:
        The Hamiltonian, with its lattice.

    Examples:
        >>> tb.models.cubic(3).n_spins
        27
    """
    return _hypercubic("cubic", 3, 1, size, coupling, field)


def potts(size: int, q: int = 3, coupling: float = 1.0, field: float = 0.0) -> Hamiltonian:
    """E = -coupling times the number of equal neighbours, on size^2 sites.

    The transition is at beta = ln(1 + sqrt(q)).

    Args:
        size: Cells along each side. The edges are periodic.
        q: The states of each site.
        coupling: J of each term; above 0 it is ferromagnetic.
        field: What each site with the value 0 gains.

    Returns:
        The Hamiltonian, with its lattice.

    Examples:
        >>> tb.models.potts(4, q=5).n_sites
        16
    """
    q = checks.whole_number(q, "q", 2)
    # Two bonds for each site, q entries for each bond, and four terms for each entry.
    check_term_count(8 * q * checks.whole_number(size, "size", 1) ** 2)
    lattice = _hypercubic("Potts", 2, 1, size, 1.0, 0.0)
    one_hot = OneHot(q, lattice.n_spins)
    tables = [
        (lattice.groups[2].sites.numpy(), -checks.finite_number(coupling, "coupling") * np.eye(q)),
        (np.arange(size**2)[:, None], -checks.finite_number(field, "field") * np.eye(q)[0]),
    ]
    stacked = [(sites, table[None]) for sites, table in tables]
    model = Hamiltonian.from_table_arrays(stacked, one_hot, positions=lattice.positions)
    model.grid, model.zero_terms = lattice.grid, ()
    return model


def plaquette(
    size: int, coupling: float = 1.0, field: float = 0.0, *, dimensions: int = 2
) -> Hamiltonian:
    """A four-spin term on every face of the square or cubic lattice.

    Args:
        size: Cells along each side. The edges are periodic.
        coupling: J of each term; above 0 it is ferromagnetic.
        field: On every spin.
        dimensions: 2 or 3.

    Returns:
        The Hamiltonian, with its lattice.

    Examples:
        >>> tb.models.plaquette(4).n_spins
        16
    """
    dimensions = checks.whole_number(dimensions, "dimensions", 2, 3)
    return _hypercubic("plaquette", dimensions, 2, size, coupling, field)


def triangular(size: int, coupling: float = 1.0, field: float = 0.0) -> Hamiltonian:
    """Nearest neighbours on size^2 spins.

    Args:
        size: Cells along each side. The edges are periodic.
        coupling: J of each term; above 0 it is ferromagnetic.
        field: On every spin.

    Returns:
        The Hamiltonian, with its lattice.

    Examples:
        >>> tb.models.triangular(4).n_spins
        16
    """
    bonds = [([(0, 0, 0), (0, *step)], coupling) for step in ((1, 0), (0, 1), (1, -1))]
    return Lattice("triangular", _OBLIQUE, [(0, 0)]).build(size, bonds, field)


def baxter_wu(size: int, coupling: float = 1.0, field: float = 0.0) -> Hamiltonian:
    """A three-spin term on every face of the triangular lattice.

    All four ground states fit only when `size` is a multiple of 3. The order parameter then has the
    magnetisation of each sublattice as a component, and length 1 in those states.

    Args:
        size: Cells along each side. The edges are periodic.
        coupling: J of each term; above 0 it is ferromagnetic.
        field: On every spin.

    Returns:
        The Hamiltonian, with its lattice.

    Examples:
        >>> tb.models.baxter_wu(3).n_spins
        9
    """
    faces = [([(0, *tip), (0, 1, 0), (0, 0, 1)], coupling) for tip in ((0, 0), (1, 1))]
    model = Lattice("Baxter-Wu", _OBLIQUE, [(0, 0)]).build(size, faces, field)
    if size % 3 == 0:
        colours = np.subtract(*np.divmod(np.arange(size**2), size)) % 3
        model.order_parameter = torch.from_numpy(3**0.5 * (colours == np.arange(3)[:, None]))
    return model


def newman_moore(size: int, coupling: float = 1.0, field: float = 0.0) -> Hamiltonian:
    """A three-spin term on every up triangle of the triangular lattice.

    When `size` is a power of 2 the terms are independent, so the energy is -J tanh(beta J).

    Args:
        size: Cells along each side. The edges are periodic.
        coupling: J of each term; above 0 it is ferromagnetic.
        field: On every spin.

    Returns:
        The Hamiltonian, with its lattice.

    Examples:
        >>> tb.models.newman_moore(4).n_spins
        16
    """
    face = [(0, 0, 0), (0, 1, 0), (0, 0, 1)]
    return Lattice("Newman-Moore", _OBLIQUE, [(0, 0)]).build(size, [(face, coupling)], field)


def z2_gauge(size: int, coupling: float = 1.0, field: float = 0.0) -> Hamiltonian:
    """A spin on each of the 3 size^3 links of the cubic lattice, and a term on every face.

    Args:
        size: Cells along each side. The edges are periodic.
        coupling: J of each term; above 0 it is ferromagnetic.
        field: On every spin.

    Returns:
        The Hamiltonian, with its lattice.

    Examples:
        >>> tb.models.z2_gauge(3).n_spins
        81
    """
    axes = np.eye(3, dtype=int)
    faces = [
        ([(i, 0, 0, 0), (j, 0, 0, 0), (i, *axes[j]), (j, *axes[i])], coupling)
        for i, j in itertools.combinations(range(3), 2)
    ]
    return Lattice("Z2 gauge", axes.tolist(), (axes / 2).tolist()).build(size, faces, field)


def xorsat(n_spins: int, order: int = 3, degree: int = 3, *, seed: int = 0) -> Hamiltonian:
    """Random terms of +1 or -1, all of which one hidden state satisfies.

    Args:
        n_spins: The number of spins.
        order: The spins in each term.
        degree: The terms that each spin is in.
        seed: Fixes the random numbers.

    Returns:
        The Hamiltonian.

    Examples:
        >>> tb.minimize(tb.models.xorsat(30)).energy
        -30.0
    """
    n_spins = checks.whole_number(n_spins, "n_spins", 1, MAX_SPINS)
    order = checks.whole_number(order, "order", 1, MAX_ORDER)
    degree = checks.whole_number(degree, "degree", 1, MAX_SPINS // n_spins)
    if n_spins * degree % order:
        raise ValueError(
            f"n_spins times degree is {n_spins * degree}, but must be a multiple of the order, "
            f"{order}"
        )
    generator = np.random.default_rng(checks.random_seed(seed))
    sites = generator.permutation(np.arange(n_spins).repeat(degree)).reshape(-1, order)
    for _ in range(1000):
        sites = np.sort(sites, axis=1)
        faulty = np.ones(len(sites), bool)
        faulty[np.unique(sites, axis=0, return_index=True)[1]] = False
        faulty |= (np.diff(sites, axis=1) == 0).any(axis=1)
        if not faulty.any():
            hidden = generator.choice([-1.0, 1.0], n_spins)
            return Hamiltonian.from_arrays([(sites, hidden[sites].prod(axis=1))], n_spins)
        # Deal the terms that repeat a spin or each other again, along with a few sound ones.
        faulty[generator.integers(len(sites), size=faulty.sum())] = True
        sites[faulty] = generator.permutation(sites[faulty].ravel()).reshape(-1, order)
    raise ValueError(
        f"{n_spins} spins are too few for distinct terms of order {order} and degree {degree}; use "
        "more"
    )


def honeycomb(size: int, coupling: float = 1.0, field: float = 0.0) -> Hamiltonian:
    """Nearest neighbours on 2 size^2 spins.

    Args:
        size: Cells along each side. The edges are periodic.
        coupling: J of each term; above 0 it is ferromagnetic.
        field: On every spin.

    Returns:
        The Hamiltonian, with its lattice.

    Examples:
        >>> tb.models.honeycomb(3).n_spins
        18
    """
    bonds = [([(0, 0, 0), (1, *step)], coupling) for step in ((0, 0), (-1, 0), (0, -1))]
    model = Lattice("honeycomb", _OBLIQUE, [(1 / 3, 1 / 3), (2 / 3, 2 / 3)]).build(
        size, bonds, field
    )
    return _staggered(model, np.arange(model.n_spins)) if coupling < 0 else model


def kagome(
    size: int,
    three_spin: float = 0.0,
    *,
    three_spin_down: float | None = None,
    coupling: float = 1.0,
    field: float = 0.0,
) -> Hamiltonian:
    """The model of Yoshioka, Akagi and Katsura (2019), on 3 size^2 spins.

    Args:
        size: Cells along each side. The edges are periodic.
        three_spin: The coupling of the up triangles.
        three_spin_down: That of the down triangles, by default `-three_spin`.
        coupling: J of the pairs. With 0 they are left out.
        field: On every spin.

    Returns:
        The Hamiltonian, with its lattice.

    Examples:
        >>> tb.models.kagome(4, 0.1).n_spins
        48
    """
    three_spin = checks.finite_number(three_spin, "three_spin")
    lattice, up, down = _corner_sharing("kagome", _OBLIQUE)
    bonds = [(pair, coupling) for face in (up, down) for pair in itertools.combinations(face, 2)]
    faces = [(up, three_spin), (down, -three_spin if three_spin_down is None else three_spin_down)]
    return lattice.build(size, [*bonds, *faces], field)


def pyrochlore(size: int, coupling: float = 1.0, field: float = 0.0) -> Hamiltonian:
    """A four-spin term on every tetrahedron: 4 size^3 spins in primitive cells.

    Args:
        size: Cells along each side. The edges are periodic.
        coupling: J of each term; above 0 it is ferromagnetic.
        field: On every spin.

    Returns:
        The Hamiltonian, with its lattice.

    Examples:
        >>> tb.models.pyrochlore(2).n_spins
        32
    """
    lattice, up, down = _corner_sharing("pyrochlore", [(0, 1, 1), (1, 0, 1), (1, 1, 0)])
    return lattice.build(size, [(up, coupling), (down, coupling)], field)


def random_p_spin(
    n_spins: int,
    order: int = 3,
    n_terms: int | None = None,
    *,
    distribution: str = "normal",
    seed: int = 0,
) -> Hamiltonian:
    """Different terms on sites that are drawn uniformly, with random couplings.

    Args:
        n_spins: The number of spins.
        order: The spins in each term.
        n_terms: By default one for each spin.
        distribution: "normal" for standard normal couplings, or "binary" for +1 and -1.
        seed: Fixes the random numbers.

    Returns:
        The Hamiltonian.

    Examples:
        >>> len(tb.models.random_p_spin(20, 3, 30).couplings)
        30
    """
    n_spins = checks.whole_number(n_spins, "n_spins", 1, MAX_SPINS)
    order = checks.whole_number(order, "order", 1, MAX_ORDER)
    checks.one_of(distribution, "distribution", ("normal", "binary"))
    possible = math.comb(n_spins, order)
    if n_terms is None:
        n_terms = max(1, min(n_spins, possible))
    n_terms = checks.whole_number(n_terms, "n_terms", 0, MAX_SPINS // order)
    if n_terms > possible:
        raise ValueError(
            f"{n_spins} spins are too few: they have {possible} terms of order {order}, "
            f"not {n_terms}"
        )
    generator = np.random.default_rng(checks.random_seed(seed))
    if 2 * n_terms > possible:
        sites = np.array(list(itertools.combinations(range(n_spins), order)))
    else:
        sites = np.zeros((0, order), np.int64)
        while len(sites) < n_terms:
            more = _random_subsets(generator, n_spins, order, n_terms)
            sites = np.unique(np.concatenate([sites, more]), axis=0)
    sites = generator.permutation(sites)[:n_terms]
    couplings = generator.standard_normal(n_terms)
    binary = distribution == "binary"
    return Hamiltonian.from_arrays([(sites, np.sign(couplings) if binary else couplings)], n_spins)


def _random_subsets(generator: np.random.Generator, n: int, order: int, count: int) -> np.ndarray:
    """Floyd's algorithm, for `count` subsets at once."""
    sites = np.full((count, order), -1)
    for column, top in enumerate(range(n - order, n)):
        drawn = generator.integers(top + 1, size=count)
        sites[:, column] = np.where((sites == drawn[:, None]).any(axis=1), top, drawn)
    return np.sort(sites, axis=1)


def _hypercubic(
    name: str, dimensions: int, span: int, size: int, coupling: float, field: float
) -> Hamiltonian:
    """A term on the corners of each edge (span 1) or face (span 2)."""
    axes = np.eye(dimensions, dtype=int)
    corners = np.array(list(itertools.product((0, 1), repeat=span)))
    terms = [
        ([(0, *offset) for offset in corners @ axes[list(chosen)]], coupling)
        for chosen in itertools.combinations(range(dimensions), span)
    ]
    model = Lattice(name, axes.tolist(), [[0] * dimensions]).build(size, terms, field)
    if span == 1 and coupling < 0 and size % 2 == 0:
        return _staggered(model, np.indices([size] * dimensions).sum(0).ravel())
    return model


def _staggered(model: Hamiltonian, steps: np.ndarray) -> Hamiltonian:
    model.order_parameter = torch.from_numpy(1.0 - 2 * (steps % 2))
    return model


def _corner_sharing(name: str, axes: list) -> tuple[Lattice, Shape, Shape]:
    """A lattice of triangles or tetrahedra that meet at corners, with its up and down shapes."""
    corners = np.eye(len(axes) + 1, len(axes), -1, dtype=int)
    up = [(site, *(0 * corner)) for site, corner in enumerate(corners)]
    down = [(site, *-corner) for site, corner in enumerate(corners)]
    return Lattice(name, axes, (corners / 2).tolist()), up, down
