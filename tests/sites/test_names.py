"""Sites and states are matched by name wherever two of them meet."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import truth
from hypothesis import given
from hypothesis import strategies as st

import torchbm as tb

NAMES = [["lo", "mid", "hi"], [*"ACGU"], [1, 2], ["4+", "1", "2"]]
LABELS = ["a", "b", 7, "d"]
CASE = truth.Tables([3, 4, 2, 3], [(0,), (0, 1), (1, 2, 3), (3,)])
ROWS = CASE.draw(1.0, 50)
FRAME = pd.DataFrame(
    {LABELS[at]: [names[code] for code in ROWS[:, at]] for at, names in enumerate(NAMES)}
)
SCORE = -CASE.energies(ROWS).mean() - CASE.log_z(1.0)
orders = st.tuples(
    st.permutations(range(4)), st.tuples(*(st.permutations(range(len(own))) for own in NAMES))
)


def model(sites=range(4), states=None):
    """The same model, with its sites and their states in another order."""
    states = states or [range(len(own)) for own in NAMES]
    tables = {
        tuple(tb.Site(list(sites).index(at)) for at in key): table[
            np.ix_(*(states[at] for at in key))
        ]
        for key, table in CASE.tables.items()
    }
    names = [[NAMES[at][code] for code in states[at]] for at in sites]
    return tb.Hamiltonian.from_tables(tables, names, labels=[LABELS[at] for at in sites])


def score(subject, data):
    return tb.log_likelihood(subject, data, beta=1.0).mean


@given(orders, orders)
def test_no_order_of_columns_or_categories_and_no_storing_changes_a_score(
    tmp_path_factory, ours, its
):
    h, path = model(*ours), tmp_path_factory.mktemp("stored") / "model.tbm"
    frame = pd.DataFrame(
        {
            LABELS[at]: pd.Categorical(FRAME[LABELS[at]], [NAMES[at][code] for code in its[1][at]])
            for at in its[0]
        }
    )
    read_back = pd.read_csv(io.StringIO(frame.to_csv(index=False)))
    frame.to_csv(path.with_suffix(".csv"), index=False)
    for subject in (h, tb.IsingModule(h), tb.transform(h, 1.0)):
        tb.save(subject, path, overwrite=True)
        for own, data in (
            (subject, frame),
            (tb.load(path), read_back),
            (pickle.loads(pickle.dumps(subject)), path.with_suffix(".csv")),
        ):
            assert own.categories == h.categories and score(own, data) == pytest.approx(SCORE)


@given(orders)
def test_models_samples_and_weights_meet_by_name(order):
    h, other = model(), model(*order)
    assert (h - other).energy(FRAME).abs().max() < 1e-12
    assert tb.verify(tb.transform(other, 0.5), h, 0.5)
    samples = tb.dataset(other, 1.0, 20, sampler="exact", progress=False)
    assert score(h, samples) == pytest.approx(score(other, samples))
    module = tb.IsingModule(0 * h + h)
    module.couplings.data.zero_()
    module.load_state_dict(tb.IsingModule(other).state_dict())
    assert module.labels == h.labels and score(module, FRAME) == pytest.approx(SCORE)
    ours, theirs = (tb.RBM(4, 3, states=own.categories, seed=int(own is h)) for own in (h, other))
    ours.labels, theirs.labels = h.labels, other.labels
    ours.load_state_dict(theirs.state_dict())
    torch.testing.assert_close(ours(FRAME), theirs(FRAME))


def test_names_travel_in_a_state_dict():
    machine = tb.transform(model(), 1.0)
    torch.save(machine.state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    again = tb.RBM.from_state_dict(
        {name: (own + own) / 2 if own.dtype == torch.uint8 else own for name, own in state.items()}
    )
    assert again.categories == NAMES and again.labels == tuple(LABELS)
    named, fresh = tb.RBM(4, 2, states=NAMES), tb.RBM(4, 2, states=[3, 4, 2, 3])
    torch.nn.Sequential(fresh).load_state_dict(torch.nn.Sequential(named).state_dict())
    assert fresh.categories == NAMES and "site_names" not in tb.RBM(2, 2).state_dict()


def test_weights_of_other_sites_or_terms_are_refused():
    pairs = [tb.IsingModule(tb.Hamiltonian({own: 1.0, (1, 2): 2.0})) for own in ((0, 1), (0, 2))]
    for ours, theirs, cause in (
        (tb.RBM(2, 2, states=[3, 3]), tb.RBM(2, 2, states=[2, 4]), "has 3 states"),
        (tb.RBM(1, 2, states=[[*"ab"]]), tb.RBM(1, 2, states=[[*"ax"]]), "same categories"),
        (*pairs, "other terms"),
    ):
        before = copy.deepcopy(ours.state_dict())
        with pytest.raises(RuntimeError, match=cause):
            ours.load_state_dict(theirs.state_dict())
        torch.testing.assert_close(ours.state_dict(), before, equal_nan=True)


@pytest.mark.parametrize("kept", [None, ("couplings", "errors")])
def test_a_module_has_its_terms_after_the_meta_device(kept):
    h = tb.models.kagome(2, 0.3)
    state = {k: v for k, v in tb.IsingModule(h).state_dict().items() if not kept or k in kept}
    module = tb.IsingModule(2 * h, device="meta").to_empty(device="cpu")
    module.load_state_dict(state)
    assert module.hamiltonian() == h


def test_names_and_sequences_go_wherever_a_state_does():
    h, wanted = model(), CASE.energies([[2, 1, 1, 0]])[0]
    state = ["hi", "C", 2, "4+"]
    for own in (state, [state], dict(zip(LABELS, state, strict=True)), np.array([state], object)):
        assert h.energy(own).item() == pytest.approx(wanted)
    np.testing.assert_allclose(h.energy(FRAME[LABELS[::-1]]), CASE.energies(ROWS))
    assert h.decode(h.encode(FRAME)).tolist() == ROWS.tolist()
    assert h.decode(tb.samplers.HeatBath(h, 1.0).init(2, start=state).spins)[1].tolist() == [
        2,
        1,
        1,
        0,
    ]
    rna = tb.Hamiltonian.from_tables({(0, 1): np.arange(25.0).reshape(5, 5)}, [[*"ACGU-"]] * 2)
    assert rna.energy(["CG", "-A"]).tolist() == pytest.approx([7, 20])
    assert rna.energy("CT").item() == pytest.approx(8)
    clamp = {"a": ["lo", "hi"], "b": "U", h.site(7): "2"}
    spins = tb.samplers.HeatBath(h, 1.0, clamp=clamp).init(2).spins
    assert h.decode(spins)[:, :3].tolist() == [[0, 3, 1], [2, 3, 1]]


def test_a_number_that_is_both_a_code_and_a_name_warns():
    h = tb.Hamiltonian.from_tables({(0,): [0.0, 1.0, 2.0]}, [[1, 2, 3]])
    with pytest.warns(UserWarning, match="means the state 2, and not .* named 1.*'1'"):
        assert h.decode(tb.samplers.HeatBath(h, 1.0, clamp={0: 1}).init(1).spins).item() == 1
    with pytest.warns(UserWarning, match="taken for a code"):
        assert h.energy([[1]]).item() == pytest.approx(1)
    assert h.energy([[1], [3]]).tolist() == pytest.approx([0, 2])  # 3 is no code


def test_a_start_and_a_sum_follow_the_labels_of_spins():
    h = tb.Hamiltonian({(0, 1, 2): 1.0, (0, 3): -0.5}, labels="abcd")
    frame = pd.DataFrame(truth.draw(truth.probabilities(h.terms(), 4, 1), 3000), columns=[*"abcd"])
    options = {"start": h, "updates": 1, "learning_rate": 1e-9, "progress": False}
    rbm = tb.fit(tb.RBM(4, 12), frame[[*"dbac"]], **options)
    assert score(rbm, frame) == pytest.approx(score(h, frame), abs=0.01)
    assert tb.compare(rbm, h, 1.0).kl < 0.01


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tb.RBM(2, 2, states=["lo", "hi"]), "list of names for each site"),
        (lambda: tb.RBM(1, 2, states=[["a", "a"]]), "different names"),
        (lambda: setattr(tb.RBM(1, 2, states=3), "categories", [[*"ab"]]), "given 2 names"),
        (lambda: setattr(tb.RBM(1, 2), "categories", [[*"ab"]]), "states="),
        (lambda: score(tb.RBM(1, 2, states=3), pd.DataFrame({"a": ["hi"]})), "have no names"),
        (lambda: score(model(), FRAME.assign(a="top")), "'top', but .* 'lo', 'mid', 'hi'"),
        (lambda: tb.sample(model(), 1.0, clamp={"a": "top"}), "one of 'lo', 'mid', 'hi'"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
