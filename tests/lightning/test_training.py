"""`TrainingModule` trains as `tb.fit` does, and its logs are what they say."""

import warnings

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import truth
from pytorch_lightning.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, IterableDataset

import torchbm as tb
from torchbm.lightning import SamplingModule, TrainingModule

_RANDOM = np.random.default_rng(0)
_BLOCKS = np.repeat(_RANDOM.choice([-1.0, 1], (1500, 4)), 6, 1)
DATA = torch.from_numpy(_BLOCKS * np.where(_RANDOM.random(_BLOCKS.shape) < 0.85, 1, -1))
TRAIN, HELD_OUT = DATA[:1200], DATA[1200:]
TRUE = -4 * np.log(2) + 24 * (0.85 * np.log(0.85) + 0.15 * np.log(0.15))  # a lower bound


def trainer(**options):
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    return pl.Trainer(**{"accelerator": "cpu", "enable_checkpointing": False, **quiet, **options})


def score(machine, rows=HELD_OUT):
    return tb.log_likelihood(machine, rows, progress=False).mean


@pytest.mark.parametrize(
    ("sizes", "options", "data"),
    [
        ((24, 6), {}, TRAIN),
        ((24, 6), {"method": "persistent", "validation": HELD_OUT}, TRAIN),
        ((24, 6), {"method": "persistent", "sparsity": "auto"}, TRAIN),
        (
            (24, 6, 3),
            {},
            TRAIN.where(torch.from_numpy(_RANDOM.random((1200, 24)) < 0.8), torch.nan),
        ),
    ],
)
def test_both_loops_give_the_same_weights(sizes, options, data):
    ours, theirs = ((tb.RBM if len(sizes) == 2 else tb.DBM)(*sizes) for _ in range(2))
    trainer(max_steps=150).fit(TrainingModule(ours, data, **options))
    tb.fit(theirs, data, updates=150, progress=False, **options)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-6)
    assert ours.history.converged and score(ours) > TRUE - 0.6


class Stream(IterableDataset):
    def __iter__(self):
        return iter((TRAIN > 0).float().repeat(20, 1))


@pytest.mark.parametrize("rows", [(TRAIN > 0).float(), Stream()])
def test_loaders_train_as_well(rows):
    module = TrainingModule(tb.RBM(24, 6), method="persistent", units="binary")
    limits = {"max_epochs": 1} if isinstance(rows, Stream) else {"max_steps": 240}
    trainer(**limits).fit(module, DataLoader(rows, 100), DataLoader(HELD_OUT > 0, 100))
    assert module.updates == 240 and module.machine.history.converged
    assert score(module.machine) > TRUE - 0.3


def test_the_logs_and_the_last_checkpoint_are_of_the_machine_that_is_left(tmp_path):
    module = TrainingModule(tb.DBM(24, 8, 4), TRAIN, validation=HELD_OUT, method="persistent")
    logger, last = pl.loggers.TensorBoardLogger(tmp_path), pl.callbacks.ModelCheckpoint(tmp_path)
    fitter = trainer(max_epochs=40, logger=logger, callbacks=[last], enable_checkpointing=True)
    fitter.fit(module)
    log = EventAccumulator(logger.log_dir).Reload()
    value = {tag: log.Scalars(tag)[-1].value for tag in log.Tags()["scalars"]}
    pseudo = tb.log_likelihood(module.machine, HELD_OUT, "pseudo").mean
    assert value["validation/pseudo_log_likelihood"] == pytest.approx(pseudo, abs=1e-3)
    gap = abs(value["validation/log_likelihood"] - score(module.machine))
    assert (
        gap < value["validation/log_likelihood_error"] < 0.3 < abs(pseudo - score(module.machine))
    )
    assert value["training/learning_rate"] < 1e-4 and value["training/misplaced_share"] < 0.3
    assert value["training/converged"] == 1
    assert "method: persistent" in (tmp_path / "lightning_logs/version_0/hparams.yaml").read_text()
    again = TrainingModule.load_from_checkpoint(last.best_model_path).machine
    assert torch.equal(again.weight, module.machine.weight) and again.history.converged
    assert SamplingModule(tb.models.square(3), 0.3, chains=8).hparams["chains"] == 8


def test_a_bad_machine_warns():
    rbm = tb.RBM(24, 1)  # for four independent blocks
    with pytest.warns(tb.ConvergenceWarning, match="cannot be trusted"):
        trainer(max_steps=2).fit(TrainingModule(rbm, TRAIN, method="persistent"))
    assert not rbm.history.converged


@pytest.mark.parametrize(("interval", "count"), [("step", 40), ("epoch", 8)])
def test_a_users_scheduler_sets_the_rate(interval, count):
    class Own(TrainingModule):
        def configure_optimizers(self):
            optimizer = torch.optim.Adam(self.parameters(), 0.1)
            scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.97)
            return [optimizer], [{"scheduler": scheduler, "interval": interval}]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (fitter := trainer(max_epochs=8)).fit(Own(tb.RBM(24, 8), TRAIN))
    assert fitter.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.1 * 0.97**count)
    assert not [own for own in caught if "length" in str(own.message) or "val_" in str(own.message)]


def test_test_and_predict_work_and_lr_find_is_refused():
    rbm = tb.fit(tb.RBM(24, 6), TRAIN, updates=30, progress=False)
    module, loader = TrainingModule(rbm, TRAIN), DataLoader(HELD_OUT, 128)
    (found,) = trainer().test(module, loader, verbose=False)
    assert found["test/log_likelihood"] == pytest.approx(score(rbm))
    (found,) = trainer().validate(module, loader, verbose=False)
    assert found["validation/log_likelihood"] == pytest.approx(score(rbm))
    features = torch.cat(trainer().predict(module, loader))
    torch.testing.assert_close(features, rbm.hidden_probabilities(HELD_OUT))
    with pytest.raises(ValueError, match="lr_find needs a loss"):
        Tuner(trainer()).lr_find(module)
    with pytest.raises(TypeError, match=r"use tb\.fit"):
        TrainingModule(tb.IsingModule(tb.Hamiltonian({(0, 1): 1.0})), truth.states(2))
