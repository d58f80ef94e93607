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
    trainer(tmp_path).fit(resumed, ckpt_path=tmp_path / "stop.ckpt", weights_only=True)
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
    trainer(tmp_path).fit(again, ckpt_path=tmp_path / "trained.ckpt", weights_only=True)
    assert torch.equal(again.machine.weight, rbm.weight)
    assert (
        method == "exact" or again.gradient.state.stream.tick == module.gradient.state.stream.tick
    )
