"""Data as people hold it: weights, sparse arrays and data frames."""

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
import pytorch_lightning as pl
import scipy.sparse
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchbm as tb
from torchbm.data.table import observations
from torchbm.lightning import MissedTermsLogger, TrainingModule
from torchbm.sites.spins import Spins

X = torch.tensor([[1.0, 1, 1], [-1, -1, -1], [1, -1, 1], [-1, 1, 1]])
COUNTS = torch.tensor([500.0, 300, 150, 50])
FRAME = pd.DataFrame(X.numpy(), columns=list("abc"))
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def chances(model):
    return [np.exp(tb.log_likelihood(model, row[None]).mean) for row in X]


@pytest.mark.parametrize("method", ["exact", "persistent"])
def test_weights_set_the_rows_shares(method):
    # Chains cross slowly between these rows, and their lag would hide the shares.
    rbm = tb.fit(tb.RBM(3, 4), X, weights=COUNTS, method=method, updates=1000, sweeps=20)
    assert chances(rbm) == pytest.approx([0.5, 0.3, 0.15, 0.05], abs=0.04)


def test_weights_and_names_under_lightning():
    module = TrainingModule(
        tb.RBM(3, 4), FRAME.assign(n=COUNTS.numpy()), weights="n", learning_rate=0.1
    )
    trainer = pl.Trainer(max_epochs=1500, callbacks=[MissedTermsLogger()], **QUIET)
    trainer.fit(module)
    assert chances(module.machine) == pytest.approx([0.5, 0.3, 0.15, 0.05], abs=0.06)
    assert module.machine.labels == ("a", "b", "c") and "missed/order_3" in trainer.callback_metrics


def test_counts_are_repeats_and_other_weights_have_no_scale():
    rbm = tb.RBM(3, 2)
    whole = tb.log_likelihood(rbm, X.repeat_interleave(COUNTS.long(), 0))
    counted = tb.log_likelihood(rbm, X, weights=COUNTS)
    assert (counted.mean, counted.error) == pytest.approx((whole.mean, whole.error))
    small, large = (tb.log_likelihood(rbm, X, weights=COUNTS * scale) for scale in (1e-3, 0.0123))
    assert small.mean == pytest.approx(whole.mean) and small.error == pytest.approx(large.error)
    assert small.error > 10 * whole.error


@pytest.mark.parametrize(
    ("weights", "cause"),
    [([1, 2], "each of the 4 rows"), ([1, -1, 1, 1], "not negative"), ("n", "needs a data frame")],
)
def test_bad_weights(weights, cause):
    with pytest.raises(ValueError, match=cause):
        tb.fit(tb.RBM(3, 2), X, weights=weights)


@pytest.mark.parametrize("wrap", [lambda data: data, DataLoader, lambda data: DataLoader(data, 2)])
def test_a_second_tensor_that_could_be_weights_is_not_dropped_silently(wrap):
    with pytest.warns(UserWarning, match="pass it as weights="):
        assert torch.equal(observations(wrap(TensorDataset(X, COUNTS)), Spins(3)).spins, X)


@pytest.mark.parametrize(
    "convert",
    [
        lambda bits: bits.float().to_sparse(),
        lambda bits: bits.float().to_sparse_csr(),
        lambda bits: scipy.sparse.csr_matrix(bits.numpy() * 1.0),
        lambda bits: scipy.sparse.coo_array(bits.numpy()),
        lambda bits: pd.DataFrame(bits.numpy()).astype("Int8"),
    ],
)
@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_arrays_and_booleans(convert):
    assert torch.equal(observations(convert(X > 0), Spins(3), "binary").spins, X)
    assert torch.equal(observations(X > 0, Spins(3)).spins, X)


def test_a_frames_columns_are_matched_by_name(tmp_path):
    shuffled = FRAME[["c", "a", "b"]]
    rbm = tb.fit(tb.RBM(3, 2), FRAME, validation=shuffled)
    assert rbm.labels == ("a", "b", "c") and rbm.history["training"] == rbm.history["validation"]
    tb.save(rbm, tmp_path / "rbm.tbm")
    again = tb.log_likelihood(tb.load(tmp_path / "rbm.tbm"), shuffled)
    assert (
        again.mean == tb.log_likelihood(rbm, X).mean > tb.log_likelihood(rbm, shuffled.values).mean
    )
    tb.save(
        tb.fit(tb.IsingModule(tb.Hamiltonian({(0, 2): 0.0})), pd.concat([FRAME] * 9)),
        tmp_path / "module.tbm",
    )
    assert tb.load(tmp_path / "module.tbm").labels == rbm.labels
    with pytest.raises(ValueError, match="no column for the spins 'c'"):
        tb.log_likelihood(rbm, FRAME.rename(columns={"c": "d"}))
    with pytest.warns(UserWarning, match="no spin for the columns 'e'"):
        assert tb.log_likelihood(rbm, shuffled.assign(e=7)).mean == again.mean


def test_columns_that_are_no_spins_are_named():
    with pytest.warns(UserWarning, match="'label' is taken for a spin"):
        observations(FRAME.assign(label=1), None)
    for data, cause in (
        (FRAME.reset_index(), "'index' .* an index"),
        (FRAME.assign(kind="cat"), "'kind' has text"),
        (torch.column_stack([COUNTS, X]), "column 0 .* counts .* weights="),
        (FRAME.assign(label=1), "'label' looks like no spin"),
        (torch.rand(5, 3), "no real-valued"),
    ):
        with pytest.raises(ValueError, match=cause):
            tb.fit(tb.RBM(3, 2), data)


def test_rows_are_spread_evenly_over_more_than_float32_can_count():
    data = observations(torch.ones(20_000_003, 1, dtype=torch.int8), None)
    rows = data.resampled(2048)
    assert rows.diff().unique().tolist() == [9765, 9766] and rows[-1] < len(data)


WORDS = {"a": ["lo", "hi", None, "mid"], "b": [3, 1, 2, None], "c": [True, False, True, True]}
CODES = [[1, 2, 1], [0, 0, 0], [-1, 1, 1], [2, -1, 1]]


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(WORDS),
        pd.DataFrame(WORDS).convert_dtypes(),
        pd.DataFrame(WORDS).astype({"a": "category"}),
        pd.DataFrame({**WORDS, "a": ["lo", "hi", "?", "mid"], "b": ["3", "1", "2", "NA"]}),
        polars.DataFrame(WORDS),
        polars.DataFrame(WORDS).cast({"a": polars.Categorical}),
        polars.DataFrame(WORDS).cast({"a": polars.Enum(["hi", "lo", "mid"])}),
        pa.table(WORDS),
        pa.table({**WORDS, "a": pa.array(WORDS["a"]).dictionary_encode()}),
        pa.record_batch(WORDS),
    ],
)
def test_every_kind_of_frame_gives_one_table_and_keeps_what_is_missing(frame):
    rows = observations(frame, states="auto", missing=True)
    assert rows.labels == tuple("abc") and rows.codes().tolist() == CODES
    assert rows.categories == [["hi", "lo", "mid"], [1, 2, 3], [0, 1]]
    with pytest.raises(ValueError, match=r"missing entries in 2 of its rows.* row 2, column 'a'"):
        tb.discover(frame, states="auto")


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.filterwarnings("ignore:It is not recommended to create a MaskedTensor")
def test_masks_and_odd_types_of_numbers():
    mask = torch.eye(4, 3, dtype=torch.bool)
    for data in (
        np.ma.array(X.numpy().astype(int), mask=mask),
        torch.masked.masked_tensor(X, ~mask),
        X.masked_fill(mask, torch.nan),
    ):
        assert torch.equal(observations(data, missing=True).spins, X * ~mask)
    codes = np.array([[0, 2], [1, 0]])
    for data in (codes.astype("u2"), codes.astype(">i4"), torch.tensor(codes).to(torch.uint16)):
        assert observations(data, states=3).codes().tolist() == codes.tolist()


def test_states_are_found_for_each_column():
    for data, wanted in (
        (pd.DataFrame({"a": [1, 2, 3], "b": [0, 1, 1]}), [[1, 2, 3], [0, 1]]),
        (np.array([[0, 3], [1, 0]]), [[0, 1], [0, 1, 2, 3]]),
        (np.array([[-1, 2], [0, -2], [1, 2]]), [[-1, 0, 1], [-2, 2]]),
    ):
        assert observations(data, states="auto").categories == wanted
    answers = pd.DataFrame({"a": [1, 2, 3], "b": [1, 2, 2]})
    assert observations(answers, states=3).categories == [[1, 2, 3]] * 2


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
def test_intervals_and_numbered_columns_score_as_in_training():
    generator = np.random.default_rng(0)
    bins = pd.DataFrame(generator.normal(size=(90, 2))).apply(lambda own: pd.cut(own, 3))
    numbered = pd.DataFrame(np.sign(generator.normal([2, 0, -1], size=(90, 3))), columns=[2, 0, 1])
    for rbm, frame in (tb.RBM(2, 2, states=6), bins), (tb.RBM(3, 2), numbered):
        tb.fit(rbm, frame, updates=10)
        found = tb.log_likelihood(rbm, frame.sort_index(axis=1)).mean
        assert found == pytest.approx(rbm.history["training"][-1])


def test_similar_rows_share_their_weight():
    rows = observations(["ACGUA", "ACGUC", "ACGCC", "UUUUU"], weights="similarity")
    assert rows.weights / rows.weights[-1] == pytest.approx([1 / 2, 1 / 3, 1 / 2, 1])


def test_rows_that_may_be_sites_warn():
    with pytest.warns(UserWarning, match="15 samples of 600 sites.*transpose"):
        observations(np.ones((15, 600)))


def test_a_minus_among_other_names_is_no_gap():
    table = np.array([[1.0, -1], [-1, 1]])
    h = tb.Hamiltonian.from_tables({(0, 1): table}, [["-", "+"]] * 2)
    assert tb.pair_strengths(h, corrected=False)[0, 1] == pytest.approx(2)
