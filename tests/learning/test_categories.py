"""Learning on q-state sites, from codes, categories and sequences."""

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
import truth
from scipy.special import logsumexp
from truth import BOUND

import torchbm as tb
from torchbm.inference.enumeration import summed_layers
from torchbm.lightning import SamplingModule, TrainingModule

SETS = [(1,), (0, 1), (2, 4), (3, 5), (0, 2, 5)]
CASE = truth.Tables([3, 4, 2, 3, 3, 4], SETS, scale=0.45, zero_sum=True)
PAIRS = truth.Tables([5] * 4, [(0,), (0, 1), (2, 3)], scale=0.7, zero_sum=True)
DATA, LETTERS = CASE.draw(1.0, 20_000), np.array([*"-ACGU"])


def divergence(model, case=PAIRS):
    logs, chances = -model(case.values).detach().numpy(), case.probabilities(1.0)
    return chances @ (np.log(chances) - logs + logsumexp(logs))


@pytest.mark.parametrize(("hidden", "scale"), [(3, 1), (4, 3000), (11, 1)])
def test_the_exact_sums_are_the_derivatives_of_log_z(hidden, scale):
    rbm = tb.RBM(6, hidden, states=CASE.states)
    rbm.weight.data *= scale
    (log_z := (-rbm(CASE.values)).logsumexp(0)).backward()
    found = summed_layers(rbm)
    assert found[0] == pytest.approx(log_z.item())
    for mean, parameter in zip(found[1:], rbm.parameters(), strict=True):
        torch.testing.assert_close(mean, parameter.grad)


@pytest.mark.parametrize("method", ["exact", "persistent"])
def test_an_rbm_learns_the_distribution_and_its_pairs(method):
    data = PAIRS.draw(1.0, 30_000)
    rbm = tb.fit(tb.RBM(4, 14, states=5), data, method=method)
    assert divergence(rbm) < 0.03 and divergence(tb.RBM(4, 14, states=5)) > 0.4
    strengths = tb.pair_strengths(rbm, data).triu()
    assert sorted(strengths.flatten().topk(2).indices.tolist()) == [1, 11]


def test_every_form_of_the_data_gives_the_same_machine(tmp_path):
    rows, counts = np.unique(PAIRS.draw(1.0, 300), axis=0, return_counts=True)
    words = ["".join(row) for row in LETTERS[rows]]
    wrapped = (f">s{at} note\r\n{word[:3]}\r\n{word[3:]}\r\n" for at, word in enumerate(words))
    (fasta := tmp_path / "family.fa").write_text("".join(wrapped).lower().replace("-", "."))
    frame = pd.DataFrame(LETTERS[rows], columns=[*"wxyz"])
    forms = [rows, np.eye(5)[rows], words, fasta, frame, frame.astype("category")]
    with pytest.warns(tb.ConvergenceWarning):  # so brief a fit is poor
        fits = [tb.fit(tb.RBM(4, 2, states=5), own, weights=counts, updates=1) for own in forms]
    assert all(torch.equal(own.weight, fits[0].weight) for own in fits)
    tb.save(fits[4], tmp_path / "machine.tbm")
    stored, wanted = tb.load(tmp_path / "machine.tbm"), tb.log_likelihood(fits[0], rows[-3:]).mean
    assert stored.labels == tuple("wxyz")
    # These few rows lack most categories, and their columns come in another order.
    assert tb.log_likelihood(stored, frame[-3:][[*"zyxw"]]).mean == pytest.approx(wanted)
    as_dna = [word.replace("U", "T") for word in words[-3:]]
    assert tb.log_likelihood(fits[3], as_dna).mean == pytest.approx(wanted)
    assert (fits[3].decode(tb.sample(fits[3], clamp={1: "G"}).spins)[:, 1] == 3).all()


def test_inserts_and_unknown_letters_are_named():
    rbm, plain = tb.RBM(4, 2, states=5), ["ACGU", "A-GU"] * 10
    for given, message in (["ACgGU", "A-GU"], "inserts"), (["ACGU", "ANGU"], "'N'.*gaps"):
        with pytest.warns(UserWarning, match=message):
            score = tb.log_likelihood(rbm, given + plain[2:])
        assert score.mean == tb.log_likelihood(rbm, plain).mean


@pytest.mark.parametrize(
    ("states", "data", "message"),
    [
        (5, ["ACGU", "ACG", "ACGU"], "ragged: the sequence 1 has 3"),
        (5, ["ACGUA"], "5 sites, but the model has 4"),
        (5, ["MKVL", "WYHD"], "proteins states=21"),
        (5, [[0, 1, 5, 2]], "site 2 has 5 states"),
        (2, pd.DataFrame([[*"abab"], [*"bbbb"], [*"cbab"]]), "column 0 has 3 categories"),
        (None, [[0, 1, 2, 3], [4, 3, 2, 2]], "states=q"),
        (None, np.eye(3)[[[0, 1, 2, 0]]], "states=q"),
        (None, ["ACGU"], "states=q"),
    ],
)
def test_bad_data_is_named(states, data, message):
    with pytest.raises(ValueError, match=message):
        tb.fit(tb.RBM(4, 2, states=states), data)


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
def test_one_hot_rows_for_plain_spins_point_to_states():
    with pytest.warns(UserWarning, match="one-hot, in 4 groups.*states=q"):
        tb.fit(tb.RBM(20, 2), np.eye(5)[PAIRS.draw(1.0, 100)], units="binary", updates=1)


def assert_recovers(module, case=CASE):
    found = {sites: own for sites, own in module.tables().items() if own.mean.any()}
    assert found.keys() == case.tables.keys()
    z = np.concatenate(
        [((found[k].mean - t) / found[k].error).ravel() for k, t in case.tables.items()]
    )
    assert 0.7 < z.std() < 1.3 and np.abs(z).max() < BOUND


@pytest.mark.parametrize("method", ["exact", "pseudo", "persistent"])
def test_a_module_keeps_or_drops_whole_tables(method):
    sets = [*SETS, (1, 3, 4)]
    start = {sites: np.zeros([CASE.states[site] for site in sites]) for sites in sets}
    module = tb.IsingModule(tb.Hamiltonian.from_tables(start, CASE.states))
    assert len(module.tables()) == 17
    assert_recovers(tb.fit(module, DATA, method=method, sparsity="auto"))


def test_discovery_finds_a_table_with_no_trace_at_lower_order():
    found = tb.discover(DATA, states=CASE.states)
    assert_recovers(found)
    assert divergence(found, CASE) < 0.003 and "size of table" in str(found) and found.plot()
    assert not tb.missed_terms(found, CASE.draw(1.0, 20_000, 1))
    lacking = tb.Hamiltonian.from_tables({k: CASE.tables[k] for k in SETS[:-1]}, CASE.states)
    assert list(tb.missed_terms(lacking, DATA)) == [(0, 2, 5)]


def test_discovery_beyond_enumeration_and_on_noise():
    parts = [CASE.draw(1.0, 8000, seed) for seed in range(3)]
    whole = truth.Tables(CASE.states * 3, [])
    whole.tables = {
        tuple(6 * k + i for i in at): t for k in range(3) for at, t in CASE.tables.items()
    }
    assert_recovers(tb.discover(np.hstack(parts), states=whole.states), whole)
    assert not tb.discover(np.random.default_rng(0).integers(4, size=(2000, 12)), states=4).tables()


def test_all_pairs_predict_and_rank_contacts():
    found = tb.discover(
        ["".join(row) for row in LETTERS[PAIRS.draw(1.0, 20_000)]], aim="prediction"
    )
    assert len(found.tables()) == 10 and divergence(found) < 0.005
    assert sorted(tb.pair_strengths(found).triu().flatten().topk(2).indices.tolist()) == [1, 11]


def test_lightning(tmp_path):
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    module = TrainingModule(tb.RBM(4, 14, states=5), PAIRS.draw(1.0, 20_000), method="persistent")
    pl.Trainer(max_epochs=12, default_root_dir=tmp_path, **quiet).fit(module)
    assert divergence(module.machine) < 0.1
    sampling = SamplingModule(tb.Hamiltonian.from_tables(PAIRS.tables, 5), 1.0)
    pl.Trainer(max_epochs=1, default_root_dir=tmp_path, **quiet).fit(sampling)
    wanted = PAIRS.probabilities(1.0) @ PAIRS.energies() / 4
    assert truth.distance(sampling.run["energy"], wanted) < BOUND


def test_the_command(run, tmp_path):
    assert "exact: free energy" in run("potts -q 4 --size 4 --beta 0.6")
    best = run("minimize potts --size 5 --json")
    assert best["energy"] == -50 and len(set(best["state"]["values"])) == 1
    data = PAIRS.draw(1.0, 3000)
    (tmp_path / "family.fasta").write_text(
        "".join(f">a\n{''.join(row)}\n" for row in LETTERS[data])
    )
    np.savetxt(tmp_path / "codes.csv", data, "%d", ",")
    assert "--states auto" in run("discover codes.csv", 2)
    for source in ("family.fasta", "codes.csv --states auto"):
        terms = run(f"discover {source} --false-alarms 0.001 --json")["terms"]
        assert [term["sites"] for term in terms] == [[0], [0, 1], [2, 3]]
    chances = PAIRS.probabilities(1.0)
    score = run("fit family.fasta --hidden 10 --json")["log_likelihood"]
    assert abs(score["mean"] - chances @ np.log(chances)) < BOUND * score["error"]
