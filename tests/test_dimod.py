import dimod
import numpy as np
import pytest
import truth
from dimod.serialization import coo
from scipy.special import logsumexp

import torchbm as tb
from torchbm.dimod import PolySampler, from_dimod, to_bqm, to_polynomial

TERMS = {(): 1.5, ("a",): -1.0, ("a", "b"): 0.5, ("a", "b", "c"): -0.75, ("d",): 0.0}


def energies(model, labels):
    spins = truth.states(len(labels))
    return model.energies(
        ((spins if model.vartype is dimod.SPIN else (spins + 1) / 2).astype(int), list(labels))
    )


@pytest.mark.parametrize("target", ["SPIN", "BINARY"])
@pytest.mark.parametrize("source", ["SPIN", "BINARY"])
def test_conversions_keep_energies_labels_and_offset(source, target):
    quadratic = dimod.BinaryQuadraticModel({"b": 1, (0, 1): 0, 5: -2}, {("b", 5): 3}, 0.25, source)
    for model, back in (
        (dimod.BinaryPolynomial(TERMS, source), to_polynomial),
        (quadratic, to_bqm),
    ):
        h = from_dimod(model)
        assert set(h.labels) == set(model.variables) == set(back(h, target).variables)
        np.testing.assert_allclose(h.energy(truth.states(h.n_spins)), energies(model, h.labels))
        np.testing.assert_allclose(energies(back(h, target), h.labels), energies(model, h.labels))


def test_the_exported_machine_is_exact_at_finite_temperature(tmp_path):
    polynomial = dimod.BinaryPolynomial(TERMS, "SPIN")
    machine = tb.transform(from_dimod(polynomial), 0.7)
    model = to_bqm(machine)
    extended = energies(model, model.variables)
    assert list(model.variables)[:5] == ["a", "b", "c", "d", ("hidden", 0)]
    np.testing.assert_allclose(
        -logsumexp(-extended.reshape(16, -1), axis=1), 0.7 * energies(polynomial, "abcd")
    )
    with pytest.raises(ValueError, match="transform"):
        to_bqm(from_dimod(polynomial))
    tb.write(tb.Hamiltonian({(0, 1): 1e-9, (1,): 2e20}), tmp_path / "small.coo")
    assert coo.loads((tmp_path / "small.coo").read_text()) == dimod.BQM(
        {1: -2e20}, {(0, 1): -1e-9}, 0, "SPIN"
    )


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_poly_sampler(vartype):
    polynomial = dimod.BinaryPolynomial(TERMS, vartype)
    found = PolySampler().sample_poly(
        polynomial, beta=1.0, num_reads=2000, steps=200, sampler="heat-bath"
    )
    assert (
        found.info["converged"]
        and found.info["lowest_energy"] == energies(polynomial, "abcd").min()
    )
    np.testing.assert_allclose(found.record.energy, polynomial.energies(found))
    weights = np.exp(-energies(polynomial, found.variables))
    spins = np.where(found.record.sample > 0, 1, -1)
    assert (
        truth.misfit(spins, weights / weights.sum())
        < truth.BOUND
        < truth.misfit(spins, np.full(16, 1 / 16))
    )
