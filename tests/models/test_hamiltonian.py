import math

import numpy as np
import pytest
import torch
import truth
from hypothesis import given
from hypothesis import strategies as st

import torchbm as tb
from torchbm import models

TERMS = st.dictionaries(
    st.lists(st.integers(0, 4), max_size=7).map(tuple), st.floats(-5, 5), max_size=8
)


@given(TERMS)
def test_energy_is_minus_the_sum_of_products(terms):
    h, spins = tb.Hamiltonian(terms, 5), truth.states(5)
    np.testing.assert_allclose(h.energy(spins), truth.energies(terms, spins), atol=1e-12)
    assert tb.Hamiltonian(h.terms(), 5) == h


def test_terms_are_canonical():
    h = tb.Hamiltonian({(1, 0): 1, (0, 1): 2, (2, 2, 3): 4, (1, 1): 5, (0, 2): 1, (2, 0): -1})
    assert h.terms() == {(): 5.0, (3,): 4.0, (0, 1): 3.0}
    assert h.n_spins == 4


@pytest.mark.parametrize("dtype", [torch.int8, torch.int64, torch.float16, torch.float32])
def test_energy_takes_any_dtype_and_batch_shape(dtype):
    energy = models.square(16).energy(torch.ones(2, 3, 256, dtype=dtype))
    assert torch.equal(energy, torch.full((2, 3), -512.0, dtype=torch.float64))


@pytest.mark.parametrize(
    ("model", "spins", "terms", "per_site", "length"),
    [
        (models.square(5), 25, {2: 50}, 4, 1),
        (models.cubic(3), 27, {2: 81}, 6, 1),
        (models.triangular(5), 25, {2: 75}, 6, 1),
        (models.honeycomb(4), 32, {2: 48}, 3, 3**-0.5),
        (models.kagome(4, 0.1), 48, {2: 96, 3: 32}, 6, 0.5),
        (models.kagome(4, 0.1, coupling=0), 48, {3: 32}, 2, 0.5),
        (models.baxter_wu(6), 36, {3: 72}, 6, 1),
        (models.plaquette(4), 16, {4: 16}, 4, 2**0.5),
        (models.plaquette(3, dimensions=3), 27, {4: 81}, 12, 2**0.5),
        (models.pyrochlore(3), 108, {4: 54}, 2, 0.5**0.5),
    ],
)
def test_lattices(model, spins, terms, per_site, length):
    assert model.n_spins == spins
    assert {order: len(group.sites) for order, group in model.groups.items()} == terms
    assert set(np.bincount([site for term in model.terms() for site in term])) == {per_site}
    # A term that does not wrap around has the lattice's own diameter.
    spans = [torch.pdist(model.positions[list(term)]).max() for term in model.terms()]
    assert min(spans) == pytest.approx(length)
    state = np.random.default_rng(0).choice([-1.0, 1.0], (4, spins))
    assert len(model.symmetries) >= 3
    for symmetry in model.symmetries:
        moved = state[:, np.argsort(symmetry.permutation)] * (-1 if symmetry.flip else 1)
        np.testing.assert_allclose(model.energy(moved), model.energy(state), atol=1e-12)


def test_kagome_couplings_can_differ_between_up_and_down():
    couplings = models.kagome(3, 0.2, three_spin_down=0.7).groups[3].couplings
    assert sorted(couplings.tolist()) == [0.2] * 9 + [0.7] * 9


def test_random_p_spin_is_seeded_with_distinct_terms():
    h = models.random_p_spin(9, 4, 50, seed=3)
    assert len(h.terms()) == 50 and h.order == 4
    assert h == models.random_p_spin(9, 4, 50, seed=3) != models.random_p_spin(9, 4, 50, seed=4)
    assert set(models.random_p_spin(5, 3, 10, distribution="binary").terms().values()) == {-1, 1}


PAIR, FOUR = tb.Hamiltonian({(0, 1): 1.0}), tb.Hamiltonian({(0, 1, 2, 3): 1.0})


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tb.Hamiltonian({(0, 1): math.nan}), "finite"),
        (lambda: tb.Hamiltonian({(0, 1): 1e308, (1, 0): 1e308}), "finite"),
        (lambda: tb.Hamiltonian({(0, 1): "1"}), "real"),
        (lambda: tb.Hamiltonian({(0, 3): 1}, 3), "out of range"),
        (lambda: tb.Hamiltonian({(0, -1): 1}), "out of range"),
        (lambda: tb.Hamiltonian({(0, 1.5): 1}), "whole numbers"),
        (lambda: tb.Hamiltonian({(0, 10**12): 1}), "limit"),
        (lambda: tb.Hamiltonian({0: 1}), "tuple"),
        (lambda: tb.Hamiltonian({(0,): 1}, 2, symmetries=[tb.Symmetry([1, 0])]), "not a symmetry"),
        (lambda: PAIR.energy([0, 1]), "0/1"),
        (lambda: PAIR.energy([1, 0.5]), "0.5"),
        (lambda: PAIR.energy([1, 1, 1]), "shape"),
        (lambda: models.square(2), "too small.*size 3"),
        (lambda: models.kagome(1), "too small"),
        (lambda: models.cubic(10**4), "limit"),
        (lambda: models.random_p_spin(3, 4), "too few"),
        (lambda: tb.transform(PAIR, -1), "negative"),
        (lambda: tb.transform(PAIR, math.inf), "finite"),
        (lambda: tb.transform(PAIR, 1, virtual_coupling=1), "exceed 1"),
        (lambda: tb.RBM.from_hamiltonian(FOUR, 1), "4-spin.*DBM"),
        (lambda: tb.verify(tb.RBM(3, 1), PAIR, 1), "3 visible"),
        (lambda: tb.verify(tb.RBM(36, 1), models.square(6), 1, exhaustive=True), "limited to 26"),
        (lambda: tb.sample(PAIR), "needs beta"),
        (lambda: tb.sample(PAIR, 1, "worm"), "unknown sampler.*metropolis"),
        (lambda: tb.sample(PAIR, 1, backend="jax"), "unknown backend"),
        (lambda: tb.sample(PAIR, 1, chains=0), "chains"),
        (lambda: tb.sample(PAIR, 1, "metropolis", steps=10**12), "GiB"),
        (lambda: tb.sample(PAIR, 1, "metropolis", start=torch.ones(3, 2)), "shape"),
        (lambda: tb.sample(tb.RBM(2, 2), 0.5), "already include beta"),
        (lambda: tb.samplers.SwendsenWang(PAIR, 1, ghost=True), "no option 'ghost'.*fields"),
        (lambda: tb.samplers.HiddenSwendsenWang(models.square(3), 1), "not pairwise"),
        (lambda: tb.samplers.SymmetryCluster(PAIR, 1), "own inverse"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_cuda_where_there_is_none(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match="no CUDA device"):
        tb.sample(PAIR, 1, device="cuda")


@pytest.mark.parametrize("n_spins", [9, 2**21 + 1])
def test_terms_are_sorted_however_many_bits_their_sites_take(n_spins):
    generator = np.random.default_rng(0)
    sites = np.sort([generator.choice(9, 5, replace=False) for _ in range(200)]) * (n_spins // 9)
    found = tb.Hamiltonian.from_arrays([(sites, 1.0)], n_spins).groups[5]
    distinct, counts = np.unique(sites, axis=0, return_counts=True)
    assert found.sites.tolist() == distinct.tolist() and found.couplings.tolist() == counts.tolist()


def test_models_add_subtract_and_scale_as_their_energies():
    first, second = truth.random_terms(5, [0, 1, 2, 3], 1), truth.random_terms(4, [0, 2, 2, 4], 2)
    a, b, spins = tb.Hamiltonian(first, 5), tb.Hamiltonian(second, 4), truth.states(5)
    x, y = truth.energies(first, spins), truth.energies(second, spins)
    for model, energy in (
        (b + a, x + y),
        (a - b, x - y),
        (np.float64(2) * a + b * 3, 2 * x + 3 * y),
        (-a / 4 + 1, 1 - x / 4),
        (sum([a, b, 1 - a]), y + 1),
    ):
        np.testing.assert_allclose(model.energy(spins), energy, atol=1e-14)
    lattice = 2 * tb.models.baxter_wu(3) + tb.Hamiltonian({(0,): 1})
    assert lattice.grid and lattice.order_parameter is not None and len(lattice.symmetries) == 1
    with pytest.raises(TypeError):
        a * b


def test_sums_match_spins_by_label():
    first = tb.Hamiltonian({(0, 1): 1.0}, labels="ab")
    second = tb.Hamiltonian({(0,): 2.0, (0, 1): 3.0, (1, 2): 4.0}, labels="cba")
    assert (first + second).terms(labelled=True) == {("c",): 2, ("a", "b"): 5, ("b", "c"): 3}
    assert (tb.Hamiltonian({(1,): 1.0}) + first).terms(labelled=True) == {("b",): 1, ("a", "b"): 1}
    with pytest.raises(ValueError, match="give both labels"):
        first + tb.models.square(3)
    with pytest.warns(UserWarning, match="matched by position"):
        tb.Hamiltonian({(0, 1): 1.0}, labels=[1, 2]) + tb.Hamiltonian({(1,): 1.0})


def test_an_order_parameter_is_kept_only_while_it_fits():
    anti, ferro = tb.models.square(4, coupling=-1), tb.models.square(4)
    field = tb.Hamiltonian({(site,): 0.3 for site in range(16)})
    assert all(
        own.order_parameter is not None for own in (2 * anti, anti + field, anti + 0.5 * ferro)
    )
    assert all(
        own.order_parameter is None for own in (-1 * anti, anti + 2 * ferro, anti - 2 * anti)
    )
