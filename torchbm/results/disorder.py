"""Averages over samples of disorder, and a verdict for each sample."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import torch

from torchbm.models.disorder import Disorder
from torchbm.results.summary import Series, Summarizer
from torchbm.statistics.blocks import Blocks
from torchbm.statistics.estimates import Estimate, derived_estimate, estimate
from torchbm.statistics.standard import OWN_ORDER, binder_ratio


def average_samples(
    summarizer: Summarizer,
    series: Series,
    blocks: Mapping[str, Blocks],
    of_chains: list[str],
) -> tuple[dict[str, Estimate], str, dict[str, Any]]:
    """The estimates, the problem, and each sample's values and problem.

    `of_chains` has any problem of each chain that its series do not show.
    Errors are over the samples. A ratio is one of averages, as in 1 - [<m^4>] / (3 [<m^2>]^2).
    """
    sampler = summarizer.sampler
    count = cast(Disorder, sampler.model).n_samples
    series = summarizer.independent(series)

    def thermal(values: np.ndarray) -> np.ndarray:
        return values.mean(0).reshape(count, -1).mean(1)

    def variance(values: np.ndarray) -> np.ndarray:
        """The square of the mean is a product of two replicas' means, so it has no bias."""
        centred = values - values.mean()
        means = centred.mean(0).reshape(count, -1)
        pairs = means.shape[1] * (means.shape[1] - 1)
        return thermal(centred**2) - (means.sum(1) ** 2 - (means**2).sum(1)) / pairs

    own = {name: thermal(values) for name, values in series.items()}
    own["specific_heat"] = sampler.beta**2 * sampler.n_spins * variance(series["energy"])
    ratios = {}
    for prefix, name in (("", "abs_magnetization"), ("order_", OWN_ORDER)):
        if name in series and name not in summarizer.observables.measured:
            own[f"{prefix}susceptibility"] = sampler.beta * sampler.n_spins * variance(series[name])
            ratios[f"{prefix}binder"] = binder_ratio, [series[name] ** 2, series[name] ** 4]
    ratios |= {
        name: (function, inputs(series))
        for name, (function, inputs) in summarizer.observables.derived.items()
    }
    own |= {
        name: b.chain_means().reshape(count, -1, *b.origin.shape).mean(1)
        for name, b in blocks.items()
    }

    estimates = {
        name: Estimate(_plain(v.mean(0)), _plain(v.std(0, ddof=1) / count**0.5))
        for name, v in own.items()
    }
    for name, (function, inputs) in ratios.items():
        means = [thermal(values) for values in inputs]
        found = derived_estimate(function, [values[None] for values in means])
        with np.errstate(all="ignore"):
            estimates[name], own[name] = Estimate(found.mean, found.error), function(*means)

    problems = _problems(summarizer, series, count, of_chains)
    slow = [sample for sample, problem in enumerate(problems) if problem]
    problem = slow and (
        f"{len(slow)} of {count} samples have not, and all are in the averages. In sample "
        f"{slow[0]}, {problems[slow[0]]}"
    )
    per_sample = {name: torch.from_numpy(values) for name, values in own.items()}
    return estimates, problem or "", {"per_sample": per_sample, "problems": problems}


def _problems(
    summarizer: Summarizer, series: Series, count: int, of_chains: list[str]
) -> list[str]:
    watched = {}
    for name, values in series.items():
        if summarizer.counts(name):
            watched[name] = values
        elif name != "magnetization":  # whose size is a series already
            watched[f"|{name}|"] = np.abs(values)
    problems = []
    for sample in range(count):
        own = {name: _columns(values, sample, count) for name, values in watched.items()}
        problem = summarizer.diagnose(own, {name: estimate(values) for name, values in own.items()})
        others = _columns(np.array([of_chains]), sample, count)[0]
        problems.append(problem or str(max(others)))
    return problems


def _columns(values: np.ndarray, sample: int, count: int) -> np.ndarray:
    width = values.shape[1] // count
    return np.asfortranarray(values[:, sample * width : (sample + 1) * width])  # sums run down


def _plain(value: np.ndarray) -> Any:
    return value if value.ndim else float(value)
