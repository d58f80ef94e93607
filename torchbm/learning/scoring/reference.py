"""The truth that a candidate is held against: samples and log Z, computed once."""

from __future__ import annotations

import weakref
from collections import OrderedDict
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.data.samples import Samples
from torchbm.inference.ais import AnnealedSampling
from torchbm.inference.boltzmann import Boltzmann
from torchbm.inference.closed_forms import closed_log_partition
from torchbm.inference.effective import effective_hamiltonian, has_small_degree, in_double
from torchbm.inference.partition import annealed_log_partition, exact_log_partition
from torchbm.io.storage import fingerprint
from torchbm.learning.data import thinned_samples
from torchbm.learning.scoring.features import Features, parts_by_order
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import IsingModule, Machine
from torchbm.samplers.core.kinds import subject_of
from torchbm.simulation.choice import build_sampler
from torchbm.statistics.convergence import ConvergenceWarning
from torchbm.statistics.estimates import Estimate

OURS = Hamiltonian | Machine | IsingModule | Boltzmann
ROWS = 20_000  # at least
_KEPT = 4  # references
_OWN_SEEDS = 0x5EED_0000  # so that no user's `tb.dataset` has the reference's own rows
_CHAINS = 1024  # which give log Z an error of about 0.012
_EXACT_WORK, _ANNEALING_WORK = 3e9, 4e10  # modelled nanoseconds

_of_models: OrderedDict[Any, Reference] = OrderedDict()
_of_distributions: weakref.WeakKeyDictionary[Boltzmann, Reference] = weakref.WeakKeyDictionary()


class Reference:
    """`count` independent `rows` of a model at `beta`, or of a distribution that has no model."""

    def __init__(self, source: Any, beta: float, count: int, **sampling: Any) -> None:
        self.source, self.beta, self.sites = source, beta, source.encoding
        self.terms = source if isinstance(source, Hamiltonian) else None
        self._seed, self._progress = sampling.pop("seed"), sampling.pop("progress", True)
        with checks.caught(ConvergenceWarning):
            self._distribution = self._as_distribution()
            if self._distribution is None:
                drawn = self._by_chains(count, sampling)
                spins, self.exact, self.problems = drawn.spins, False, [*drawn.problems]
            else:
                codes = self.sites.codes(self._distribution.sample((count,))).long()
                spins, self.exact = self.sites.spins_at(codes), self._distribution.exact
                self.problems = self._distribution.problems
        self.rows = Observations(spins.to("cpu", torch.int8), self.sites)

    def _by_chains(self, count: int, sampling: dict[str, Any]) -> Samples:
        options = {name: own for name, own in sampling.items() if name not in ("steps", "warmup")}
        chains = options.pop("chains", 64)

        def draw(sampler: Any = "auto", **settings: Any) -> Samples:
            built = build_sampler(self.source, self.beta, sampler, **settings)[0]
            return thinned_samples(built, count, chains, self._seed, self._progress, patient=False)

        parts = parts_by_order(self.terms) if self.terms and "sampler" not in options else {}
        if self.terms and [*parts] == [2] and bool((self.terms.groups[2].couplings > 0).all()):
            # A ferromagnet's modes mix slowly under local moves, which a short pilot may not see.
            with suppress(ValueError):
                if (drawn := draw(sampler="swendsen-wang", **options)).converged:
                    return drawn
        return draw(**options)

    def _as_distribution(self) -> Boltzmann | None:
        """For what it solves exactly, and what the Markov samplers cannot take."""
        if isinstance(self.source, Boltzmann):
            return self.source
        beta = None if self.terms is None else self.beta
        forbids = bool(self.terms and self.terms.forbidden)
        options = {
            "seconds": None if forbids else 1.0,
            "seed": self._seed,
            "progress": self._progress,
        }
        found = Boltzmann(self.source, beta, **options)
        return found if forbids or (self.sites.bits <= 200 and found.exact) else None

    def energy(self, spins: Tensor) -> Tensor:
        """[rows], such that the weight is exp(-beta energy)."""
        if isinstance(self.source, Boltzmann):
            logs = self.source.log_prob(self.sites.values(self.sites.decode(spins)))
            return -(logs + self.source.log_partition).cpu().double()
        energy = self.source.energy if self.terms else self.source.free_energy
        return torch.cat([energy(part).cpu() for part in spins.split(4096)])

    @cached_property
    def energies(self) -> Tensor:
        return self.energy(self.rows.spins)

    @cached_property
    def features(self) -> Features:
        return Features(self.rows, self.energies, self.terms)

    @cached_property
    def log_z(self) -> Estimate:
        with checks.caught(ConvergenceWarning):
            if (d := self._distribution) is not None:
                found = Estimate(float(d.log_partition), float(d.errors["log_partition"]))
                return found.with_problems(d.problems)
            value = closed_log_partition(self.terms, self.beta) if self.terms else None
            if value is None:
                value = exact_log_partition(self.source, self.beta, _EXACT_WORK)
            if value is not None:
                return Estimate(value, 0.0)
            chains = _CHAINS if self.terms else 256
            annealing = AnnealedSampling(chains, seed=self._seed, work=_ANNEALING_WORK)
            return annealed_log_partition(self.source, self.beta, self.rows, annealing)


def reference_of(source: Any, beta: float, count: int, **sampling: Any) -> Reference:
    """One with at least `count` rows: the last one for this `resolved` target, if unchanged."""
    count, sampling["seed"] = max(ROWS, count), sampling.get("seed", 0) ^ _OWN_SEEDS
    if isinstance(source, Boltzmann):
        found = _of_distributions.get(source)
        same = found and torch.allclose(found.energy(found.rows.spins[:64]), found.energies[:64])
        if not (found and same and len(found.rows) >= count):
            # A copy, since a value that held its own key would never be freed.
            found = Reference(source.expand(()), 1.0, count, **sampling)
            _of_distributions[source] = found
        return found
    settings = sorted((name, repr(own)) for name, own in sampling.items() if name != "progress")
    key = fingerprint(source), source.encoding.labels, repr(source.categories), beta, *settings
    found = _of_models.pop(key, None)
    if found is None or len(found.rows) < count:
        found = Reference(source, beta, count, **sampling)
    _of_models[key] = found
    while len(_of_models) > _KEPT:
        _of_models.popitem(last=False)
    return found


def resolved(given: Any, beta: float | None) -> tuple[Any, float]:
    """A copy of one of our models, as terms where it can be, and its beta."""
    if not isinstance(given, OURS):
        raise TypeError(
            "the target must be a Hamiltonian, a module or a tb.Boltzmann, not "
            f"{type(given).__name__}"
        )
    if isinstance(given, Boltzmann):
        if beta is not None:
            raise ValueError("a tb.Boltzmann has its beta built in; leave beta out")
        if given.batch_shape:
            raise ValueError(
                f"tb.compare takes one model, not a batch of {list(given.batch_shape)}"
            )
        if (whole := given._whole_model()) is None:  # noqa: SLF001
            return given, 1.0
        given, beta = whole
    beta = subject_of(given, beta).beta
    if isinstance(given, IsingModule):
        return given.hamiltonian(), beta
    if isinstance(given, Machine):
        given = in_double(given)
        return effective_hamiltonian(given) if has_small_degree(given, 8) else given, beta
    return given, beta
