"""Data as people hold it: weights, sparse arrays and data frames."""

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import scipy.sparse
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchbm as tb
from torchbm.data.samples import observations
from torchbm.lightning import MissedTermsLogger, TrainingModule

X = torch.tensor([[1.0, 1, 1], [-1, -1, -1], [1, -1, 1], [-1, 1, 1]])
COUNTS = torch.tensor([500.0, 300, 150, 50])
FRAME = pd.DataFrame(X.numpy(), columns=list("abc"))
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def chances(model):
    return [np.exp(tb.log_likelihood(model, row[None]).mean) for row in X]


@pytest.mark.parametrize("method", ["exact", "persistent"])
def test_weights_set_the_rows_shares(method):
    rbm = tb.fit(tb.RBM(3, 4), X, weights=COUNTS, method=method, updates=1000)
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
        assert torch.equal(observations(wrap(TensorDataset(X, COUNTS)), range(3)).spins, X)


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
    assert torch.equal(observations(convert(X > 0), range(3), "binary").spins, X)
    assert torch.equal(observations(X > 0, range(3)).spins, X)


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
