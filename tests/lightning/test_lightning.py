from inspect import signature

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import torch
import truth
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbm as tb
from torchbm import lightning as tbl

MODEL = tb.models.kagome(4, 0.1)
OPTIONS = {"chains": 16, "steps": 400, "warmup": 80, "seed": 2}
# Older releases of Lightning lack the option.
SAFELY = {"weights_only": True} if "weights_only" in signature(pl.Trainer.fit).parameters else {}


def trainer(folder, package=pl, **options):
    quiet = {
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": False,
    }
    logger = package.loggers.TensorBoardLogger(folder, name="", version="log")
    return package.Trainer(
        **{"max_epochs": 1, "accelerator": "cpu", "logger": logger, **quiet, **options}
    )


def events(folder):
    return EventAccumulator(str(folder / "log")).Reload()


def test_the_module_gives_the_run_of_sample_and_logs_it(tmp_path):
    module = tbl.SamplingModule(MODEL, 0.45, "swendsen-wang", **OPTIONS)
    trainer(tmp_path, callbacks=tbl.default_callbacks()).fit(module)
    run, log = tb.sample(MODEL, 0.45, "swendsen-wang", **OPTIONS), events(tmp_path)
    assert torch.equal(module.run.series["energy"], run.series["energy"])
    for name, value in run.items():
        for group in ("mean", "error", "tau", "r_hat"):
            last = log.Scalars(f"{group}/{name}")[-1]
            assert (last.step, last.value) == (480, pytest.approx(getattr(value, group)))
    assert (
        0
        < log.Scalars("clusters/mean_share")[-1].value
        <= log.Scalars("clusters/largest_share")[-1].value
        <= 1
    )
    assert log.Scalars("free_energy/max_error")[-1].value < 1e-10
    assert log.Images("spins")[-1].width > 400 and log.Histograms("clusters/log10_size_by_spin")


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "beta"),
    [
        (tb.VectorHamiltonian({((0, 1),): 1.0, ((1, 2),): 1.0}), 1.0),
        (tb.transform(tb.models.plaquette(3, dimensions=3), 0.1), None),
    ],
)
def test_vector_spins_and_machines_are_logged_too(model, beta, tmp_path):
    module = tbl.SamplingModule(
        model, beta, "swendsen-wang", chains=3, steps=10, warmup=0, sweeps_per_batch=5
    )
    trainer(tmp_path, callbacks=tbl.default_callbacks()).fit(module)
    assert (
        len(events(tmp_path).Images("spins"))
        == len(events(tmp_path).Scalars("clusters/mean_share"))
        == 2
    )


@pytest.mark.parametrize("steps", [400, "auto"])
def test_lightning_checkpoints_resume_bit_for_bit(steps, tmp_path):
    def module(**changes):
        return tbl.SamplingModule(
            MODEL,
            0.45,
            "gibbs" if steps == "auto" else "metropolis",
            **OPTIONS | {"steps": steps} | changes,
        )

    first, whole, resumed = trainer(tmp_path, max_steps=7), module(), module()
    with pytest.warns(tb.ConvergenceWarning):
        first.fit(module())
    first.save_checkpoint(tmp_path / "stop.ckpt")
    trainer(tmp_path).fit(resumed, ckpt_path=tmp_path / "stop.ckpt", **SAFELY)
    trainer(tmp_path).fit(whole)
    assert whole.run.converged and torch.equal(
        resumed.run.series["energy"], whole.run.series["energy"]
    )
    with pytest.raises(ValueError, match="chains=16, not 17"):
        trainer(tmp_path).fit(module(chains=17), ckpt_path=tmp_path / "stop.ckpt")


@pytest.mark.parametrize("package", [pl, lightning.pytorch])
def test_callbacks_in_a_users_own_module(package, tmp_path):
    class Own(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.hamiltonian, self.beta, self.machine = MODEL, 0.3, tb.transform(MODEL, 0.3)
            self.sampler = tb.samplers.SwendsenWang(self.machine)

        def training_step(self, *_):
            return self.machine.visible_bias.sum()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    callbacks = [kind(every_n_steps=2) for kind in map(type, tbl.default_callbacks())]
    trainer(tmp_path, package, callbacks=callbacks).fit(Own(), range(5))
    log = events(tmp_path)
    assert [event.step for event in log.Scalars("mean/energy")] == [2, 4, 5]
    assert log.Scalars("mean/magnetization")[-1].value < -0.7  # the sampler saw the new biases
    assert log.Scalars("free_energy/passed")[-1].value == 0 and log.Images("spins")
    module = Own()
    del module.sampler
    with pytest.raises(ValueError, match="needs a sampler"):
        trainer(tmp_path, package, callbacks=[tbl.ObservableLogger()]).fit(module, range(1))


@pytest.mark.parametrize("method", ["exact", "persistent", "contrastive"])
def test_training_module_learns_and_logs_the_comparison(method, tmp_path):
    terms = {(0, 1): 0.8, (1, 2): -0.6, (3,): 0.5}
    h, rbm = tb.Hamiltonian(terms), tb.RBM(4, 6)
    module = tbl.TrainingModule(
        rbm,
        truth.draw(truth.probabilities(terms, 4, 1), 256 * 80),
        method=method,
        learning_rate=0.04,
    )
    fitter = trainer(tmp_path, callbacks=[tbl.ComparisonLogger(h, 1, every_n_steps=80)])
    fitter.fit(module)
    log = events(tmp_path)
    assert log.Scalars("compare/kl")[-1].value == pytest.approx(tb.compare(rbm, h, 1).kl)
    assert log.Scalars("compare/kl")[-1].value < 0.05 < tb.compare(tb.RBM(4, 6), h, 1).kl / 5
    assert log.Images("couplings")
    fitter.save_checkpoint(tmp_path / "trained.ckpt")
    again = tbl.TrainingModule(tb.RBM(4, 6), torch.ones(1, 4), method=method)
    trainer(tmp_path).fit(again, ckpt_path=tmp_path / "trained.ckpt", **SAFELY)
    assert torch.equal(again.machine.weight, rbm.weight)
    assert (
        method == "exact" or again.gradient.state.stream.tick == module.gradient.state.stream.tick
    )


SPINS = torch.from_numpy(truth.draw(truth.probabilities({(0, 1): 0.8, (3,): 0.5}, 4, 1), 200))


def training(**options):
    options = {"method": "persistent", "chains": 16, "batch_size": 32, **options}
    return tbl.TrainingModule(tb.RBM(4, 3, dtype=torch.float32), SPINS, **options)


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
def test_mixed_precision_changes_nothing(precision, tmp_path):
    def results(mixed):
        def fitter():
            scaler = torch.amp.GradScaler("cpu") if precision == "16-mixed" else None
            plugin = pl.plugins.MixedPrecision(precision, "cpu", scaler)
            return trainer(tmp_path, plugins=[plugin] if mixed else None)

        learner = training()
        fitter().fit(learner)
        sampling = tbl.SamplingModule(learner.machine, None, "gibbs", steps=60, warmup=0)
        fitter().fit(sampling)
        return learner.machine.weight, sampling.run.series["energy"]

    torch.testing.assert_close(results(True), results(False), rtol=0, atol=0)


@pytest.mark.parametrize("stop", [10, 14])  # within an epoch, and at its end
@pytest.mark.parametrize("options", [{}, {"sampler": "tempering"}, {"method": "exact"}])
def test_resumed_training_equals_unbroken_training(options, stop, tmp_path):
    class Interruption(pl.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == stop:
                trainer.save_checkpoint(tmp_path / "stop.ckpt")
                raise InterruptedError

    first, whole = trainer(tmp_path, max_epochs=4, callbacks=[Interruption()]), training(**options)
    with pytest.raises(InterruptedError):
        first.fit(training(**options))
    resumed = tbl.TrainingModule.load_from_checkpoint(tmp_path / "stop.ckpt", data=SPINS)
    assert torch.equal(resumed.machine.weight, first.lightning_module.machine.weight)
    trainer(tmp_path, max_epochs=9, max_steps=28).fit(resumed, ckpt_path=tmp_path / "stop.ckpt")
    trainer(tmp_path, max_epochs=9, max_steps=28).fit(whole)
    assert torch.equal(resumed.machine.weight, whole.machine.weight)
    before = resumed.state
    trainer(tmp_path, max_steps=1).fit(resumed)
    assert resumed.updates == 29  # a second fit goes on
    assert before is None or resumed.state.stream.tick > before.stream.tick


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
def test_a_sampling_module_loads_from_its_checkpoint_alone(tmp_path):
    options = {"clamp": {0: 1}, "start": "random", **OPTIONS}
    first = trainer(tmp_path, max_steps=7)
    first.fit(tbl.SamplingModule(MODEL, 0.3, **options))
    first.save_checkpoint(tmp_path / "stop.ckpt")
    module = tbl.SamplingModule.load_from_checkpoint(tmp_path / "stop.ckpt")
    assert module.run.progress.sweeps == 140
    trainer(tmp_path).fit(module)
    assert torch.equal(
        module.run.series["energy"], tb.sample(MODEL, 0.3, **options).series["energy"]
    )


@pytest.mark.parametrize("monitor", ["validation/loss", "compare/kl"])
def test_training_is_watched_and_monitored(monitor, tmp_path):
    h, module = tb.Hamiltonian({(0, 1): 0.8, (3,): 0.5}), training(validation=SPINS[:50])
    best = pl.callbacks.ModelCheckpoint(tmp_path, monitor=monitor)
    stopping = pl.callbacks.EarlyStopping(monitor, min_delta=10, patience=2)
    callbacks = [*tbl.default_callbacks(module, h, 1.0), best, stopping]
    fitter = trainer(tmp_path, max_epochs=9, callbacks=callbacks, enable_checkpointing=True)
    fitter.fit(module)
    log = events(tmp_path)
    assert fitter.current_epoch == 3 and log.Images("weights") and log.Images("spins")
    epochs = log.Scalars(monitor)[:3]  # a further point is of the final weights
    assert best.best_model_score == pytest.approx(min(e.value for e in epochs))
    assert log.Scalars("validation/pseudo_log_likelihood")[-1].value == pytest.approx(
        tb.log_likelihood(module.machine, SPINS[:50], "pseudo").mean
    )
    found = tb.compare(module.machine, h, 1.0).observables["energy"]
    for side, value in zip(("exact", "learned"), found, strict=True):
        curve = EventAccumulator(str(tmp_path / "log" / side)).Reload()
        assert curve.Scalars("exact and learned/energy")[-1].value == pytest.approx(value.mean)


@pytest.mark.parametrize("package", [pl, lightning.pytorch])
def test_the_modules_run_and_resume_under_both_packages(package, tmp_path):
    def fit(module, epochs, **options):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        callbacks = tbl.default_callbacks(module)
        trainer = package.Trainer(
            max_epochs=epochs, accelerator="cpu", callbacks=callbacks, **quiet
        )
        trainer.fit(module, **options)
        return trainer

    h, data = tb.models.square(4), torch.tensor([[1, 1, -1, 1], [-1, -1, 1, 1]] * 32)
    sampling = tbl.SamplingModule(h, 0.3, "metropolis")
    fit(sampling, 1)
    assert sampling.run["energy"] == tb.sample(h, 0.3, "metropolis")["energy"]
    first, resumed, whole = (
        tbl.TrainingModule(tb.RBM(4, 3), data, validation=data) for _ in range(3)
    )
    fit(first, 1).save_checkpoint(tmp_path / "a.ckpt")
    assert "validation/loss" in fit(resumed, 2, ckpt_path=tmp_path / "a.ckpt").callback_metrics
    fit(whole, 2)
    assert torch.equal(resumed.machine.weight, whole.machine.weight)
    assert not torch.equal(first.machine.weight, whole.machine.weight)
