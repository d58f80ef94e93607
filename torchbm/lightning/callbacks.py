"""Callbacks that log to TensorBoard, in our modules or in a user's own."""

from __future__ import annotations

import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from torchbm.base import checks
from torchbm.base.arguments import Data
from torchbm.learning.comparison import compare
from torchbm.learning.dashboard import Curves, comparison_scalars, missed_scalars
from torchbm.learning.discovery.missed import described, missed_terms
from torchbm.learning.discovery.search import MAX_ORDER
from torchbm.lightning.base import tensorboard_writers
from torchbm.lightning.periodic import ChainCallback, Periodic, Scalars, simulation_of
from torchbm.lightning.training import TrainingModule
from torchbm.models.disorder import Disorder
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import Machine
from torchbm.nn.exact import Verification, transform, verify
from torchbm.results.picture import Picture, weights_picture
from torchbm.samplers import Gibbs, State
from torchbm.simulation.loop import Simulation
from torchbm.simulation.sampling import complete


class ObservableLogger(ChainCallback):
    """Each observable with its error, tau and R-hat, and whether the run has converged.

    Args:
        sampler: Whose chains are watched. By default it is the module's.
        every_n_steps: Batches between two logs. By default 50, or in a `SamplingModule` whenever
            the run has grown by half.
        chains: How many the callback runs, if the module has none.
        steps: Its sweeps for each log.

    Examples:
        >>> import tempfile, pytorch_lightning as pl
        >>> from torchbm.lightning import SamplingModule
        >>> options = {"default_root_dir": tempfile.mkdtemp(), "enable_progress_bar": False}
        >>> trainer = pl.Trainer(max_epochs=1, callbacks=[ObservableLogger()], **options)
        >>> trainer.fit(SamplingModule(tb.models.square(4), 0.3))
        >>> round(trainer.callback_metrics["mean/energy"].item(), 1)
        -0.8
    """

    _groups = ("run", "mean", "error", "tau", "r_hat", "tempering")
    _pools = True

    def _write(self, trainer: Any, module: Any, step: int) -> Scalars:
        simulation = None if self.sampler else simulation_of(module)
        if simulation is None:
            sampler, state = self._source(module)
            simulation = Simulation(sampler, chains=state.chains, steps=self.steps, warmup=0)
            simulation.progress = simulation.progress._replace(state=state, warm_state=state)
            complete(simulation)
        if not simulation.measured:
            return {}
        run = simulation.result()
        values = {"run/converged": float(run.converged), "run/lowest_energy": run.lowest_energy}
        for name, value in run.items():
            if np.ndim(value.mean):
                for writer in tensorboard_writers(trainer):
                    writer.add_histogram(f"elements/{name}", value.mean, step, bins=30)
                continue
            values |= {f"mean/{name}": value.mean, f"error/{name}": value.error}
            values |= {f"tau/{name}": value.tau, f"r_hat/{name}": value.r_hat}
        if "round_trips" in run.diagnostics:
            values["tempering/round_trips"] = run.diagnostics["round_trips"]
            values["tempering/lowest_swap_rate"] = min(run.diagnostics["swap_rates"])
        return values


class ClusterLogger(ChainCallback):
    """The largest cluster, and the cluster of an average spin, as shares of all clustered spins.

    Args:
        sampler: Whose chains are watched. By default it is the module's.
        every_n_steps: Batches between two logs. By default 50, or in a `SamplingModule` whenever
            the run has grown by half.
        chains: How many the callback runs, if the module has none.
        steps: Its sweeps for each log.

    Examples:
        >>> import tempfile, pytorch_lightning as pl
        >>> from torchbm.lightning import SamplingModule
        >>> options = {"default_root_dir": tempfile.mkdtemp(), "enable_progress_bar": False}
        >>> trainer = pl.Trainer(max_epochs=1, callbacks=[ClusterLogger()], **options)
        >>> trainer.fit(SamplingModule(tb.models.square(4), 0.3, "swendsen-wang"))
        >>> 0 < trainer.callback_metrics["clusters/largest_share"].item() < 1
        True
    """

    _groups = ("clusters",)

    def _write(self, trainer: Any, module: Any, step: int) -> Scalars:
        sampler, state = self._source(module)
        few = slice(None if isinstance(sampler.model, Disorder) else 16)
        latent = {name: tensor[few] for name, tensor in state.latent.items()}
        stream = replace(state.stream, chains=state.stream.chains[few])
        sizes = sampler.cluster_sizes(State(state.visible[few], stream, latent))
        if sizes is None or not sizes.numel():
            return {}
        shares = sizes.double() / sizes.shape[1]
        values = {
            "clusters/largest_share": shares.amax(1).mean(),
            "clusters/mean_share": shares.mean(),
        }
        for writer in tensorboard_writers(trainer):
            writer.add_histogram(
                "clusters/log10_size_by_spin", sizes.cpu().float().log10(), step, bins=30
            )
        return {name: float(value) for name, value in values.items()}


class SpinImageLogger(ChainCallback):
    """Four chains on the model's lattice: one layer of it in 3D, a grid if it has none.

    Args:
        sampler: Whose chains are watched. By default it is the module's.
        every_n_steps: Batches between two logs. By default 50, or in a `SamplingModule` whenever
            the run has grown by half.
        chains: How many the callback runs, if the module has none.
        steps: Its sweeps for each log.

    Examples:
        >>> import tempfile, pytorch_lightning as pl
        >>> from torchbm.lightning import SamplingModule
        >>> options = {"default_root_dir": tempfile.mkdtemp(), "enable_progress_bar": False}
        >>> trainer = pl.Trainer(max_epochs=1, callbacks=[SpinImageLogger()], **options)
        >>> trainer.fit(SamplingModule(tb.models.square(4), 0.3))
    """

    _picture: Picture | None = None

    def _write(self, trainer: Any, module: Any, step: int) -> Scalars:
        for writer in tensorboard_writers(trainer):
            sampler, state = self._source(module)
            if self._picture is None or self._picture.model is not sampler.model:
                self._picture = Picture(sampler.model)
            writer.add_image(
                "spins", self._picture.draw(state.visible[:4]), step, dataformats="HWC"
            )
        return {}


class FreeEnergyCheck(Periodic):
    """Logs the largest error that `tb.verify` finds.

    What is not given is taken from the module's `machine`, `hamiltonian` and `beta`. In a
    `SamplingModule` the model is mapped and checked once, with a warning if that fails, unless the
    result is `known` already.

    Args:
        machine: An RBM or DBM.
        hamiltonian: The model.
        beta: Inverse temperature.
        every_n_steps: Batches between two logs. By default 50, or in a `SamplingModule` whenever
            the run has grown by half.
        known: The result of `tb.verify`, if it is there already.

    Examples:
        >>> import tempfile, pytorch_lightning as pl
        >>> from torchbm.lightning import SamplingModule
        >>> options = {"default_root_dir": tempfile.mkdtemp(), "enable_progress_bar": False}
        >>> trainer = pl.Trainer(max_epochs=1, callbacks=[FreeEnergyCheck()], **options)
        >>> trainer.fit(SamplingModule(tb.models.square(4), 0.3))
        >>> trainer.callback_metrics["free_energy/max_error"].item() < 1e-9
        True
    """

    _groups = ("free_energy",)

    def __init__(
        self,
        machine: Machine | None = None,
        hamiltonian: Hamiltonian | None = None,
        beta: float | None = None,
        *,
        every_n_steps: int | None = None,
        known: Verification | None = None,
    ) -> None:
        super().__init__(every_n_steps)
        self._given = {"machine": machine, "hamiltonian": hamiltonian, "beta": beta}
        self._known = known
        self._mapped: tuple[Any, Any] = (None, None)

    def _write(self, trainer: Any, module: Any, step: int) -> Scalars:
        simulation = simulation_of(module)
        if (
            isinstance(module, TrainingModule)
            and self._given["hamiltonian"] is None
            and not hasattr(module, "hamiltonian")
        ):
            return {}  # a learned machine has no model that it must equal
        if self._known is not None:
            check = self._known
        elif simulation and all(value is None for value in self._given.values()):
            model, beta = simulation.sampler.model, simulation.sampler.beta
            if not isinstance(model, Hamiltonian):
                return {}
            if self._mapped[0] is not simulation:
                self._mapped = simulation, verify(transform(model, beta), model, beta, n_states=64)
                if not self._mapped[1]:
                    checks.warn(f"the mapped machine is {self._mapped[1]}")
            check = self._mapped[1]
        else:
            check = verify(*_subjects(self, module, self._given))
        return {
            "free_energy/max_error": check.max_error,
            "free_energy/passed": float(check.passed),
        }


class ComparisonLogger(Periodic):
    """Logs `tb.compare` of a candidate: its scores, its page, and the causes of any failure.

    Args:
        hamiltonian: The target, as for `tb.compare`.
        beta: Of the target, unless it has its own built in.
        machine: Any candidate. By default it is the module's `machine`, or else the module itself
            if that has `sample(shape)`.
        every_n_steps: By default 50.
        **options: For `tb.compare`.

    Examples:
        >>> import tempfile, pytorch_lightning as pl
        >>> from torchbm.lightning import TrainingModule
        >>> h = tb.models.square(3)
        >>> options = {"default_root_dir": tempfile.mkdtemp(), "enable_progress_bar": False}
        >>> trainer = pl.Trainer(max_steps=50, callbacks=[ComparisonLogger(h, 0.3)], **options)
        >>> trainer.fit(TrainingModule(tb.RBM(9, 9), tb.dataset(h, 0.3)))
        >>> trainer.callback_metrics["compare/kl"].item() < 0.05
        True
    """

    _groups = ("compare", "scores", "exact", "machine", "couplings", "missed")

    def __init__(
        self,
        hamiltonian: Any,
        beta: float | None = None,
        machine: Any = None,
        *,
        every_n_steps: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(every_n_steps)
        self._curves: dict[str, Curves] = {}
        self._given = {"machine": machine, "hamiltonian": hamiltonian}
        self._beta, self._options = beta, options

    def _write(self, trainer: Any, module: Any, step: int) -> Scalars:
        given = {**self._given}
        if (
            given["machine"] is None
            and not hasattr(module, "machine")
            and hasattr(module, "sample")
        ):
            given["machine"] = module
        candidate, target = _subjects(self, module, given)
        own_beta = getattr(module, "beta", None) if isinstance(target, Hamiltonian) else None
        found = compare(
            candidate, target, own_beta if self._beta is None else self._beta, **self._options
        )
        for writer in tensorboard_writers(trainer):
            writer.add_figure(
                "couplings" if found.couplings else "comparison", found.plot(), step, close=False
            )
            writer.add_text("comparison", textwrap.indent(str(found), "    "), step)
            if writer.log_dir not in self._curves:
                self._curves[writer.log_dir] = Curves(writer.log_dir)
            self._curves[writer.log_dir].add(found, step)
        return comparison_scalars(found)

    def teardown(self, *_: Any, **__: Any) -> None:
        while self._curves:
            self._curves.popitem()[1].close()


class MissedTermsLogger(Periodic):
    """`tb.missed_terms` of the `machine` given here or on the module; `options` go to it.

    It logs their number by order, and names the strongest. `data` is by default that of a
    `TrainingModule`. A search takes seconds, so it is made every 1000 batches by default.

    Args:
        data: The rows that are searched.
        max_order: The most spins in a term.
        machine: An RBM or DBM.
        every_n_steps: Batches between two searches.
        **options: For `tb.missed_terms`.

    Examples:
        >>> import tempfile, pytorch_lightning as pl
        >>> from torchbm.lightning import TrainingModule
        >>> h = tb.models.square(3)
        >>> options = {"default_root_dir": tempfile.mkdtemp(), "enable_progress_bar": False}
        >>> trainer = pl.Trainer(max_steps=50, callbacks=[MissedTermsLogger()], **options)
        >>> trainer.fit(TrainingModule(tb.RBM(9, 9), tb.dataset(h, 0.3)))
        >>> trainer.callback_metrics["missed/order_3"].item()
        0.0
    """

    _groups = ("missed",)

    def __init__(
        self,
        data: Data | None = None,
        max_order: int = 3,
        machine: Machine | None = None,
        *,
        every_n_steps: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(1000 if every_n_steps is None else every_n_steps)
        self._given, self._options = {"machine": machine, "data": data}, options
        self.max_order = checks.whole_number(max_order, "max_order", 1, MAX_ORDER)

    def _write(self, trainer: Any, module: Any, step: int) -> Scalars:
        machine, data = _subjects(self, module, self._given)
        missed = missed_terms(machine, data, self.max_order, **{"progress": False, **self._options})
        for writer in tensorboard_writers(trainer):
            writer.add_text("missed", described(missed), step)
        return missed_scalars(missed, range(1, self.max_order + 1))


class WeightImageLogger(Periodic):
    """The weights of the strongest hidden units of the module's `machine`, on its lattice.

    Args:
        every_n_steps: Batches between two logs. By default 50, or in a `SamplingModule` whenever
            the run has grown by half.

    Examples:
        >>> import tempfile, pytorch_lightning as pl
        >>> from torchbm.lightning import TrainingModule
        >>> h = tb.models.square(3)
        >>> options = {"default_root_dir": tempfile.mkdtemp(), "enable_progress_bar": False}
        >>> trainer = pl.Trainer(max_steps=50, callbacks=[WeightImageLogger()], **options)
        >>> trainer.fit(TrainingModule(tb.RBM(9, 9), tb.dataset(h, 0.3)))
    """

    def _write(self, trainer: Any, module: Any, step: int) -> Scalars:
        machine = _subjects(self, module, {"machine": None})[0]
        for writer in tensorboard_writers(trainer):
            writer.add_image("weights", weights_picture(machine), step, dataformats="HWC")
            writer.add_histogram("weights/values", machine.weight.float(), step, bins=50)
        return {}


def default_callbacks(
    module: torch.nn.Module | None = None,
    hamiltonian: Hamiltonian | None = None,
    beta: float | None = None,
) -> list[pl.Callback]:
    """The callbacks that suit a module.

    Args:
        module: By default it is taken for a `SamplingModule`.
        hamiltonian: The model that a machine's data came from. The machine is then compared with
            it.
        beta: That model's inverse temperature.

    Returns:
        A list for `Trainer(callbacks=...)`.

    Examples:
        >>> len(default_callbacks())
        4
    """
    if not isinstance(machine := getattr(module, "machine", None), Machine):
        return [ObservableLogger(), ClusterLogger(), FreeEnergyCheck(), SpinImageLogger()]
    sampler = None if hasattr(module, "sampler") else Gibbs(machine)
    callbacks: list[pl.Callback] = [WeightImageLogger(), SpinImageLogger(sampler)]
    hamiltonian = getattr(module, "hamiltonian", None) if hamiltonian is None else hamiltonian
    if hamiltonian is not None:
        beta = checks.inverse_temperature(getattr(module, "beta", None) if beta is None else beta)
        # Past enumeration, a comparison takes as long as a thousand updates.
        interval = None if hamiltonian.n_spins <= 16 else 1000
        callbacks.append(ComparisonLogger(hamiltonian, beta, every_n_steps=interval))
    return callbacks


def _subjects(callback: Any, module: Any, given: dict[str, Any]) -> list[Any]:
    found = {
        name: getattr(module, name, None) if value is None else value
        for name, value in given.items()
    }
    for name, value in found.items():
        if value is None:
            raise ValueError(
                f"{type(callback).__name__} needs a {name}: pass it one, "
                f"or set self.{name} in your module"
            )
    return list(found.values())
