"""The sampling loop that `tb.sample`, Lightning and the command all drive."""

from __future__ import annotations

import hashlib
import json
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.version import versions
from torchbm.io.storage import fingerprint
from torchbm.models.disorder import Disorder
from torchbm.observables import Asked, resolve
from torchbm.results.disorder import average_samples
from torchbm.results.run import Progress, Run
from torchbm.results.summary import Summarizer
from torchbm.samplers import Sampler
from torchbm.samplers.core.order import Order, OrderLike, order_of
from torchbm.samplers.core.subject import terms_of
from torchbm.simulation.frozen import (
    few_chains_problem,
    frozen_problem,
    frozen_samples,
    other_starts_problem,
)
from torchbm.simulation.ranks import Ranks, pooled, selected
from torchbm.simulation.recorder import Recorder
from torchbm.simulation.valleys import ValleyProbe
from torchbm.statistics.blocks import Blocks
from torchbm.statistics.convergence import OTHER_SAMPLER, with_other_samplers
from torchbm.statistics.estimates import Estimate
from torchbm.statistics.standard import OWN_ORDER

_FIRST_STEPS = 1000
_ENOUGH = 64  # chains from scattered starts; they then check each other
# Where steps="auto" gives up. The first is in modelled nanoseconds, so no clock decides.
_MOST_COST, _MOST_SAMPLES = 3e10, 2**23
_SURE = 3200  # the taus, of all chains together, past which a pass needs no confirming
_SPINS_PER_CALL = 2**22
_FIXED = (
    "beta",
    "sampler",
    "options",
    "backend",
    "chains",
    "seed",
    "start",
    "observables",
    "keep_every",
    "order_parameter",
    "asked_warmup",
)


class Simulation:
    """Warm-up and measured sweeps of this rank's share of `chains`.

    With steps="auto" it goes on until it has converged, and is `fewest_taus` long.
    """

    @checks.host_tensors
    def __init__(
        self,
        sampler: Sampler,
        *,
        chains: int = 64,
        steps: int | str = 1000,
        warmup: int = 200,
        seed: int = 0,
        start: Any = "mixed",
        observables: Asked = None,
        order_parameter: OrderLike = None,
        keep_every: int | None = None,
        reason: str = "",
        fewest_taus: float = 0,
        ranks: Ranks = Ranks(),  # noqa: B008 (immutable)
    ) -> None:
        self.sampler, self.reason, self.ranks = sampler, reason, ranks
        self.chains, self.steps, self.warmup = checked_lengths(chains, steps, warmup)
        self.open_ended, self._fewest_taus = steps == "auto", fewest_taus
        if advice := sampler.slower_than_a_cpu(self.chains // ranks.size, self.warmup + self.steps):
            checks.warn(advice)
        given = order_of(order_parameter, sampler)
        self._order = given or sampler.own_order
        measured = resolve(observables, sampler.model, self._order)
        if OWN_ORDER in measured.measured:  # the user's own, by that name
            self._order = given
        share = self._shared_out(bool(measured.paired))
        self._share = slice(share.start, share.stop)
        described = start
        if not isinstance(start, str):
            start = checks.as_tensor(start).detach()
            described = hashlib.sha256(start.cpu().double().numpy().tobytes()).hexdigest()[:16]
            if ranks.size > 1 and start.ndim == sampler.init(1).visible.ndim:
                if len(start) != self.chains:
                    raise ValueError(f"start has {len(start)} rows, but there are {chains} chains")
                start = start[self._share]
        state = sampler.init(share, seed, start)
        highest = torch.full((len(share),), math.inf, dtype=torch.float64, device=sampler.device)
        self.progress = Progress(0, state, state, highest, state.visible)
        self.recorder = Recorder(
            measured,
            keep_every,
            state.visible,
            self.chains,
            self._order is not given,
            sampler.model.one_hot,
        )
        reverses = sampler.reverses_magnetization if given is None else _is_reversed(given, sampler)
        self._summarizer = Summarizer(
            sampler, measured, sampler.order_reach if given is None else given.range, reverses
        )
        self.recorder.resize(self.steps)
        self._settings = {
            "beta": sampler.beta,
            "sampler": sampler.name,
            "options": json.loads(json.dumps(sampler.options, default=float)),
            "backend": sampler.backend,
            "device": str(sampler.device),
            "chains": self.chains,
            "seed": state.stream.seed,
            "start": described,
            "observables": list(measured.measured),
            "order_parameter": given and given.digest,
            "keep_every": self.recorder.keep_every,
            **({"order_by_sites": True} if self._order and sampler.model.one_hot else {}),
            "asked_warmup": self.warmup,
        }
        self._result: Run | None = None
        self._stopped, self._confirming = False, False
        self._probe = ValleyProbe(sampler)

    def _shared_out(self, paired: bool) -> range:
        """This rank's chains. The replicas of a sample, or the two of a pair, stay together."""
        model = self.sampler.model
        if isinstance(model, Disorder) and self.chains != model.n_samples * model.replicas:
            raise ValueError(
                f"chains must be the samples times the replicas, {model.n_samples * model.replicas}"
            )
        if paired and self.chains % 2:
            raise ValueError(f"the overlap pairs the chains up; use {self.chains + 1} of them")
        together, what = (2, "pairs") if paired else (1, "chains")
        if isinstance(model, Disorder):
            together, what = model.replicas, "samples"
        share = self.ranks.share(self.chains // together, what)
        return range(together * share.start, together * share.stop)

    @property
    def remaining(self) -> int:
        return self.warmup + self.steps - self.progress.sweeps

    @property
    def _is_final(self) -> bool:
        """Whether the result is the last, and so worth the checks that run further chains."""
        return self._stopped or not self.remaining

    def stop(self) -> None:
        """Take the run as it is for the final one."""
        self._stopped, self._result = True, None

    @property
    def measured(self) -> int:
        return max(0, self.progress.sweeps - self.warmup)

    @property
    def chunk(self) -> int:
        """How many sweeps go into one call of the sampler. It is the same on every rank."""
        chains = -(-self.chains // self.ranks.size)
        longest = self.sampler.sweeps_per_call(chains)
        by_function = self._order is not None and not self._order.functions
        if self.recorder.needs_spins or self.sampler.measures_from_spins or by_function:
            longest = min(longest, _SPINS_PER_CALL // (chains * self.recorder.widest))
        return max(1, min(longest, 2**20 // chains))

    @checks.host_tensors
    def advance(self, sweeps: int) -> None:
        """Make up to `sweeps` more sweeps. An interrupt leaves the run whole."""
        stop = self.progress.sweeps + min(sweeps, self.remaining)
        while (done := self.progress.sweeps) < stop:
            _, state, warm_state, lowest_energies, lowest_states = self.progress
            warming = done < self.warmup
            phase_ends = min(stop, self.warmup) if warming else stop
            count = min(self.chunk - done % self.chunk, phase_ends - done)
            keep = self.recorder.needs_spins and not warming
            order = None if warming else self._order
            blocks = self.recorder.blocks
            state, seen, values = self.sampler.measure_order(
                state, count, lowest_energies, keep, order
            )
            if not warming:
                blocks = self.recorder.record(
                    done - self.warmup, seen, values, self.sampler.n_sites
                )
            lower = (seen.lowest_energy < lowest_energies).view(-1, *[1] * (lowest_states.ndim - 1))
            progress = Progress(
                done + count,
                state,
                state if warming else warm_state,
                seen.lowest_energy,
                torch.where(lower, seen.lowest_spins, lowest_states),
            )
            # In one statement, so that Ctrl-C cannot fall between them.
            self.recorder.blocks, self.progress, self._result = blocks, progress, None

    @checks.host_tensors
    def extend(self, may_confirm: bool = True) -> bool:
        """With steps="auto", double a run that has not converged, and say whether it did.

        A few chains pass soonest when they have missed their rare excursions. So a marginal pass
        only sets the length, and a new stretch gives the result. All ranks call it.
        """
        samples = 2 * self.steps * self.chains
        if (
            not self.open_ended
            or samples > _MOST_SAMPLES
            or 2 * self.steps * self.sampler.duration(self.chains) > _MOST_COST
        ):
            return False
        run = self.result()
        if math.isinf(run["energy"].error):
            return False
        taus = [
            own.tau
            for name, own in run.items()
            if self._summarizer.counts(name) and not np.ndim(own.tau)
        ]
        length = self.steps / np.nanmax([0.5, *taus])
        passed, marginal = (
            run.converged and length >= self._fewest_taus,
            length * self.chains < _SURE,
        )
        if passed and (self._confirming or not (marginal and may_confirm)):
            return False
        # A run that was too short had too short a warm-up as well.
        every, self._confirming = self.recorder.keep_every or 1, passed
        dropped = self.steps // (1 if self._confirming else 3) // every * every
        self.recorder.resize(2 * self.steps, dropped)
        self.warmup, self.steps, self._result = self.warmup + dropped, 2 * self.steps, None
        return True

    @checks.host_tensors
    def result(self) -> Run:
        """The run so far, of all ranks. All ranks call it."""
        if self._result is not None:
            return self._result
        sampler, recorder = self.sampler, self.recorder
        # Copies, because pickling a slice would send all the room that is still empty.
        own = (
            selected(self.progress, slice(None), torch.device("cpu")),
            {name: values[: self.measured].clone() for name, values in recorder.series.items()},
            recorder.configurations[: recorder.n_kept(self.measured)].clone(),
            recorder.blocks,
        )
        progresses, parts, kept_parts, block_parts = zip(*self.ranks.gather(own), strict=True)
        series = {name: torch.cat([part[name] for part in parts], dim=1) for name in parts[0]}
        blocks = {
            name: own._replace(sums=torch.cat([part[name].sums for part in block_parts], dim=1))
            for name, own in recorder.blocks.items()
        }
        progress = pooled(progresses, sampler.device)
        estimates, problem, report = self._judged(progress, series, blocks)
        self._result = Run(
            model=sampler.snapshot(),
            settings={**self._settings, "steps": self.steps, "warmup": self.warmup}
            | ({"confirming": True} if self._confirming else {}),
            series=series,
            estimates=estimates,
            problem=problem,
            progress=progress,
            configurations=torch.cat(kept_parts, dim=1) if self.recorder.keep_every else None,
            reason=self.reason,
            diagnostics=report,
            versions=versions(),
            blocks=blocks,
        )
        return self._result

    def _judged(
        self, progress: Progress, series: dict[str, Tensor], blocks: dict[str, Blocks]
    ) -> tuple[dict[str, Estimate], str, dict[str, Any]]:
        """The estimates, any problem with them, and the diagnostics."""
        if not self.measured:
            return {}, "the run stopped before its warm-up was over. Resume it.", {}
        report = self.sampler.report(progress.warm_state, progress.state)
        arrays = {name: values.numpy() for name, values in series.items()}
        if isinstance(self.sampler.model, Disorder):
            found = self._chain_problems(progress, "round_trips" in report)
            estimates, problem, details = average_samples(self._summarizer, arrays, blocks, found)
            report |= details
        else:
            estimates, problem = self._summarizer.summarise(arrays, blocks)
            if exempt := [name for name in estimates if not self._summarizer.counts(name)]:
                report["not_judged"] = exempt
        if not problem and report.get("round_trips", self.chains) < self.chains / 2:
            problem = (
                f"{self.chains} chains made only {report['round_trips']} round trips through "
                "their temperatures. Use more steps, or betas that lie closer together."
            )
        if not problem and self._is_final:
            problem = self._probe.diagnose(series["energy"], progress.sweeps)
        if not problem and self._is_final and "per_sample" not in report:
            problem = frozen_problem(
                self.sampler, progress.warm_state, progress.state, self.measured
            ) or few_chains_problem(self.sampler, progress.state, self.measured)
            scattered = self._settings["start"] in ("mixed", "random") and self.chains >= _ENOUGH
            if not (problem or scattered or self._settings["order_parameter"]):
                problem = other_starts_problem(self.sampler, arrays, self.warmup)
        if problem and any(own.ndim for own in getattr(self.sampler, "clamp", {}).values()):
            problem = (
                "for each clamp's own answer use tb.Boltzmann(model).condition(rows). Here chains "
                f"with different clamps are pooled, and {problem}"
            )
        problem = with_other_samplers(problem, self.sampler.name, bool(self.reason))
        return estimates, self._summarizer.rounding_problem(arrays) or problem, report

    def _chain_problems(self, progress: Progress, tempered: bool) -> list[str]:
        """Of a run over disorder: what each chain shows apart from its series, or nothing."""
        problems = np.full(self.chains, "", object)
        if self._is_final:
            frozen = frozen_samples(self.sampler, progress.state, self.measured)
            problems[frozen] = f"some spins never moved. Use {OTHER_SAMPLER}."
        if tempered:
            before, after = (s.latent["round_trips"] for s in (progress.warm_state, progress.state))
            problems[(after == before).cpu().numpy()] = (
                "a replica made no round trip through the temperatures. Use more steps."
            )
        return problems.tolist()

    @checks.host_tensors
    def resume(self, run: Run) -> None:
        """Carry on from a stored run of the same model and settings. Only `steps` may grow."""
        fix = "restore the settings it had, or give a new run its own checkpoint"
        if fingerprint(run.model) != fingerprint(self.sampler.model):
            raise ValueError(
                f"cannot resume: the checkpoint is of another model, {run.model}; {fix}"
            )
        for name in _FIXED:
            if run.settings.get(name) != self._settings[name]:
                raise ValueError(
                    f"cannot resume: the checkpoint has {name.removeprefix('asked_')}="
                    f"{run.settings.get(name)!r}, not {self._settings[name]!r}; {fix}"
                )
        measured = len(run.series["energy"])
        steps = run.settings["steps"] if self.open_ended else self.steps
        if steps < measured:
            raise ValueError(f"cannot resume: the checkpoint already has {measured} steps; {fix}")
        self.steps, self.warmup, self._result = steps, run.settings["warmup"], None
        self._confirming = run.settings.get("confirming", False)
        self.progress = selected(run.progress, self._share, self.sampler.device)
        # An earlier release may have measured an order parameter that this model no longer has.
        self.recorder.series = {
            name: values[:, self._share]
            for name, values in run.series.items()
            if name in self.recorder.series
        }
        self.recorder.blocks = {
            name: own._replace(sums=own.sums[:, self._share]) for name, own in run.blocks.items()
        }
        if OWN_ORDER not in run.series and not self._settings["order_parameter"]:
            self._order = None  # the first release did not measure it
        if run.configurations is not None:
            self.recorder.configurations = run.configurations[:, self._share]
        self.recorder.resize(self.steps)
        linear = self._order is not None and self._order.functions
        if linear and self._settings.get("order_by_sites") and "order_by_sites" not in run.settings:
            self._rescale_order(measured, bool(self._settings["order_parameter"]))

    def _rescale_order(self, measured: int, given: bool) -> None:
        """Up to release 0.3, an order parameter on q-state sites was a mean over their spins."""
        assert self._order
        series, scale, offsets = self.recorder.series, self._order.scale, self._order.offsets
        if given and len(offsets) == 1:
            series["magnetization"].mul_(scale).add_(offsets)
            series["abs_magnetization"] = series["magnetization"].abs()
        elif not offsets.any():
            for name in ("magnetization", "abs_magnetization") if given else (OWN_ORDER,):
                series[name].mul_(scale)
        else:  # its length cannot be worked out, so those steps become warm-up
            self.recorder.resize(self.steps, measured)
            self.warmup += measured


def _is_reversed(order: Order, sampler: Sampler) -> bool:
    """Whether flipping all spins keeps the model as it is, and negates the order parameter."""
    groups = getattr(terms_of(sampler.model), "groups", ())
    if not sampler.reverses_magnetization or any(own % 2 for own in groups):
        return False
    spins = sampler.init(4, start="random").visible
    return torch.allclose(order(-spins).select(1, 0), -order(spins).select(1, 0))


def checked_lengths(chains: int, steps: int | str, warmup: int) -> tuple[int, int, int]:
    return (
        checks.whole_number(chains, "chains", 1),
        _FIRST_STEPS if steps == "auto" else checks.whole_number(steps, "steps", 1),
        checks.whole_number(warmup, "warmup"),
    )
