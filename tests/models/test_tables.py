import itertools

import numpy as np
import pytest
import torch
import truth
from hypothesis import given
from hypothesis import strategies as st

import torchbm as tb

MIXED = truth.Tables([3, 2, 4, 1, 3], [(0, 1), (4, 1, 2), (2,), (1, 0), (3, 0), (0, 1, 2, 4)])
WIDE = tuple(range(17)), np.arange(2**17).reshape([2] * 17)


def model_of(case, **naming):
    return tb.Hamiltonian.from_tables(case.tables, case.states, **naming)


@given(st.lists(st.integers(1, 4), min_size=3, max_size=4), st.integers(0, 99))
def test_energies_and_zero_sum_tables_are_those_given(states, seed):
    case = truth.Tables(states, [(2, 0), (1,), (0, 2, 1), (1, 2), (0, 2)], seed)
    h = model_of(case)
    spins = h.encode(case.values)
    assert spins.shape[1] == sum(states) and (spins.sum(1) == 2 * len(states) - sum(states)).all()
    np.testing.assert_array_equal(h.decode(spins), case.values)
    np.testing.assert_allclose(h.energy(spins), case.energies(), atol=1e-12)
    wanted, case.tables = case.energies(), h.tables()
    np.testing.assert_allclose(case.energies(), wanted, atol=1e-12)
    assert all(
        abs(t.sum(axis)).max() < 1e-12 for t in h.tables().values() for axis in range(t.ndim)
    )


def test_the_potts_model_counts_equal_neighbours():
    h, values = (
        tb.models.potts(4, 5, 0.7, 0.2),
        np.random.default_rng(0).integers(5, size=(9, 4, 4)),
    )
    equal = sum((values == np.roll(values, 1, axis)).sum((1, 2)) for axis in (1, 2))
    wanted = -0.7 * equal - 0.2 * (values == 0).sum((1, 2))
    np.testing.assert_allclose(h.energy(values.reshape(9, 16)), wanted)
    assert h.n_sites == 16 and h.states == [5] * 16 and len(h.groups[2].sites) == 32 * 5


def test_labels_arithmetic_and_plain_spins():
    named = tb.Hamiltonian.from_tables({("b", "a"): np.eye(3)}, 3, labels="ab")
    assert named.energy([[1, 1], [0, 2]]).tolist() == pytest.approx([1, 0], abs=1e-15)
    h = model_of(MIXED)
    np.testing.assert_allclose((3 * h - h + 1).energy(MIXED.values), 2 * MIXED.energies() + 1)
    with pytest.raises(ValueError, match="same sites"):
        h + named
    plain = tb.models.square(3)
    assert plain.decode(plain.encode([0, 1] * 4 + [1])).tolist() == [0, 1] * 4 + [1]
    assert plain.encode([0] * 9).tolist() == [-1] * 9


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda h: h.encode([0, 2, 0, 0, 0]), "site 1 has 2 states.*value 2"),
        (lambda h: h.encode([0, 0, -1, 0, 0]), "site 2 .*value -1"),
        (lambda h: h.encode([0.5, 0, 0, 0, 0]), "value 0.5"),
        (lambda h: h.energy(torch.ones(13)), "exactly one spin"),
        (lambda h: h.from_tables({(0, 1): np.eye(3)}, [3, 2]), r"on \(0, 1\).*shape \[3, 2\]"),
        (lambda h: h.from_tables({(0, 0): np.eye(3)}, 3), "twice"),
        (lambda h: h.from_tables({(2,): [0, 1]}, [2, 2]), "site in the tables"),
        (lambda h: h.from_tables({(0,): [0, -np.inf]}, 2), "inf"),
        (lambda h: h.from_tables({}, [3, 5000]), "number of states"),
        (lambda h: tb.models.potts(1500, 30), "terms of spins, past the limit"),
        (lambda h: h.from_tables([WIDE], 2), "terms of spins, past"),
        (lambda h: tb.sample(h, 1.0, "parity-cluster"), "'parity-cluster' is for spins of"),
        (lambda h: tb.sample(h, 1.0, "wolff"), "'wolff' is for spins of"),
        (lambda h: tb.sample(h, 1.0, "swendsen-wang"), "Potts couplings"),
        (lambda h: tb.sample(h, 1.0, clamp={1: -1}), "from 0 to 1 for site 1"),
        (lambda h: tb.sample(h, 1.0, magnetization=0), "equally many"),
        (lambda h: tb.quadratize(h), "is for spins of"),
        (lambda h: tb.write(h, "unwritten.txt"), "tb.save"),
        (lambda h: tb.Disorder(h, np.ones((2, len(h.couplings)))), "is for spins of"),
        (lambda h: tb.transform(h, 1.0).extended(), "is for spins of"),
        (lambda h: tb.verify(tb.RBM(13, 2), h, 1.0), "plain spins"),
    ],
)
def test_refusals(work, message):
    with pytest.raises(ValueError, match=message):
        work(model_of(MIXED))


def test_a_penalty_that_would_round_the_rest_away_is_named():
    with pytest.warns(UserWarning, match="smaller penalty"):
        tb.Hamiltonian.from_tables({(0, 1): 1e16 * np.eye(3), (0,): [0, 1, 2]}, 3)


@pytest.mark.parametrize("beta", [0.3, 4.0])
def test_the_machine_is_exact_and_survives_storage(beta, tmp_path):
    h = model_of(MIXED, labels="abcde")
    machine = tb.transform(h, beta)
    free = machine.free_energy(h.encode(MIXED.values)).detach()
    np.testing.assert_allclose(free, beta * MIXED.energies(), atol=1e-10)
    assert tb.verify(machine, h, beta).n_states == 72 and not tb.verify(machine, h, 1.01 * beta)
    assert tb.log_partition(machine).mean == pytest.approx(MIXED.log_z(beta))
    assert tb.DBM.from_state_dict(machine.state_dict()).one_hot == h.one_hot
    for number, model in enumerate((h, machine, tb.IsingModule(h))):
        tb.save(model, tmp_path / f"{number}.tbm")
        again = tb.load(tmp_path / f"{number}.tbm")
        assert again.one_hot == h.one_hot and again.labels == tuple("abcde")
        energy = again.energy(MIXED.values) if number == 0 else again(MIXED.values).detach()
        np.testing.assert_allclose(
            energy, MIXED.energies() * (beta if number == 1 else 1), atol=1e-10
        )


def test_a_uai_file_of_any_cardinality(tmp_path):
    scopes = [" ".join(map(str, [len(sites), *sites])) for sites in MIXED.tables]
    tables = [" ".join(map(str, [t.size, *np.exp(-t).ravel()])) for t in MIXED.tables.values()]
    lines = ["MARKOV", "5", "3 2 4 1 3", str(len(scopes)), *scopes, *tables]
    (path := tmp_path / "model.uai").write_text("\n".join(lines))
    np.testing.assert_allclose(tb.read(path).energy(MIXED.values), MIXED.energies(), atol=1e-12)
    for last, message in ("3 1 -1 1", "line 6: a table entry is -1"), ("2 1 1", "has 3 entries"):
        path.write_text(f"MARKOV\n1\n3\n1\n1 0\n{last}")
        with pytest.raises(ValueError, match=message):
            tb.read(path)


def test_pair_strengths_are_corrected_frobenius_norms():
    case = truth.Tables([3, 4, 3, 2], list(itertools.combinations(range(4), 2)), zero_sum=True)
    norms = np.zeros((4, 4))
    for (i, j), table in case.tables.items():
        norms[i, j] = norms[j, i] = np.linalg.norm(table)
        table += np.arange(len(table))[:, None]  # a field, which must not count
    wanted = norms - np.outer(norms.sum(0) / 3, norms.sum(0) / 3) / (norms.sum() / 12)
    np.fill_diagonal(wanted, 0)
    np.testing.assert_allclose(tb.pair_strengths(model_of(case), corrected=False), norms)
    np.testing.assert_allclose(tb.pair_strengths(model_of(case)), wanted)
