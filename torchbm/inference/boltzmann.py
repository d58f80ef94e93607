"""`tb.Boltzmann`: any model as a batched, differentiable distribution."""

# Its objects work with each other's private members.
# ruff: noqa: SLF001

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl

from torchbm.base import checks
from torchbm.base.arguments import Array
from torchbm.base.progress import showing
from torchbm.base.verdict import Verdict
from torchbm.inference import sources
from torchbm.inference.estimated.estimator import Estimator, reweighted
from torchbm.inference.estimated.populations import Effort
from torchbm.inference.evidence import codes_of
from torchbm.inference.exact.choice import AFFORDABLE, PAST_EXACT, PATIENT, QUICK, cheapest
from torchbm.inference.forms import Batch, TableForm
from torchbm.inference.solver import Solver, in_chunks, weighted_logs
from torchbm.inference.sources import Source, flattened
from torchbm.models.labels import Labelled
from torchbm.sites.base import Sites
from torchbm.sites.one_hot import States

_SAMPLED = 2**16  # exact samples of the whole batch, for a mean that has no exact sum


class Boltzmann(Distribution, Labelled, Verdict):
    """The distribution exp(-beta E + fields . s) / Z of a model, or of a batch of models.

    An event is [n_sites]: spins of -1 and +1, or codes from 0 at q-state sites. Answers have
    gradients to `beta`, `fields` and a module's parameters, and follow those as they change.
    They are `exact` where that is affordable. Otherwise they are estimates, with `errors`, and to
    be trusted only if `converged`. In training, such a log Z has its gradient from chains that
    carry over between steps, and its value is annealed only if it is read.

    Args:
        model: A Hamiltonian, `IsingModule`, RBM, DBM or `Disorder`.
        beta: Inverse temperatures [...], by default 1. A machine has its own built in.
        fields: [..., n_spins], whose product with the spins is added to the log weight.
        method: "exact", "estimated", or "auto": exact within about a minute, or within a second
            where a gradient is wanted.
        seconds: About how long each answer may take, in place of those limits.
        chains: For each model, in estimates. By default 256, or fewer in a large batch.
        seed: Of samples and estimates. By default they follow PyTorch's generator.
        progress: Whether long work shows a bar.

    Examples:
        >>> d = tb.Boltzmann(tb.Hamiltonian({(0, 1): 1.0}), torch.tensor([0.0, 0.5]))
        >>> d.condition({0: 1}).mean[:, 1]
        tensor([0.0000, 0.4621])
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    has_rsample = False
    _kl_error: Callable[[], Tensor] | None = None  # of the last divergence from this one

    def __init__(
        self,
        model: Any,
        beta: float | Array | None = None,
        fields: Array | None = None,
        *,
        method: str = "auto",
        seconds: float | None = None,
        chains: int | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        self._source = model if isinstance(model, Source) else sources.of_model(model, beta, fields)
        self.encoding = self._source.sites
        self._method = checks.one_of(method, "method", ("auto", "exact", "estimated"))
        generator = (
            None if seed is None else torch.Generator().manual_seed(checks.random_seed(seed))
        )
        chains = None if chains is None else checks.whole_number(chains, "chains", 2)
        self._generator, self._effort = generator, (checks.time_limit(seconds), chains, progress)
        self._evidence: Tensor | None = None  # codes [..., sites], with -1 where unknown
        self._solver: Solver | None = None
        self._conditional: Solver | None = None  # of the last states that had unknown sites
        self._sampled_errors: dict[str, Tensor] = {}
        super().__init__(self._source.shape, torch.Size([self.n_sites]), validate_args=False)

    @classmethod
    def from_arrays(
        cls, groups: Iterable[tuple[Any, Any]], n_spins: int | None = None, **options: Any
    ) -> Self:
        """Spins with the log weight sum of couplings times terms, as a network computes them.

        Args:
            groups: Pairs of sites [k, p] and their couplings [..., k], in any order. The leading
                axes of all couplings broadcast to the batch.
            n_spins: By default, as many as the sites need.
            **options: `fields`, and the keywords of `Boltzmann`.

        Returns:
            The distribution, with gradients to the couplings.

        Examples:
            >>> couplings = torch.zeros(8, 2, requires_grad=True)
            >>> tb.Boltzmann.from_arrays([([[0, 1, 2], [1, 2, 3]], couplings)]).marginals.shape
            torch.Size([8, 4, 2])
        """
        return cls(sources.of_arrays(groups, n_spins, options.pop("fields", None)), **options)

    @classmethod
    def from_tables(
        cls,
        tables: Mapping[Any, Any] | Iterable[tuple[Any, Any]],
        states: States,
        *,
        labels: Sequence[Hashable] | None = None,
        **options: Any,
    ) -> Self:
        """Sites with q states, whose energy is a sum of tables.

        Args:
            tables: Energies [..., q0, q1, ...] by their sites. An energy of inf forbids an entry.
            states: One number of states for all sites, or each site's number or names.
            labels: A name for each site, which the keys of `tables` may use.
            **options: `fields`, and the keywords of `Boltzmann`.

        Returns:
            The distribution, with gradients to the tables.

        Examples:
            >>> unlike = torch.tensor([[torch.inf, 0], [0, torch.inf]])
            >>> tb.Boltzmann.from_tables({(0, 1): unlike}, 2).log_partition.exp()
            tensor(2.)
        """
        source = sources.of_tables(tables, states, labels, options.pop("fields", None))
        return cls(source, **options)

    def condition(self, evidence: Any) -> Self:
        """This distribution, given the states of some sites.

        Args:
            evidence: Values [..., n_sites] that are NaN where unknown, and broadcast with the
                batch. Or `{site: value}`, a data frame or sequences.

        Returns:
            A distribution on all sites, of which the known ones are certain. Its `log_partition`
            less this one's is the log probability of the evidence.

        Examples:
            >>> d = tb.Boltzmann(tb.Hamiltonian({(0, 1): 1.0}))
            >>> d.condition([[1, torch.nan], [torch.nan, -1]]).mode.tolist()
            [[1.0, 1.0], [-1.0, -1.0]]
        """
        codes = codes_of(evidence, self.encoding).to(self._source.device)
        given, clashes = self._given(codes)
        if clashes.any():
            raise ValueError("the evidence is impossible: it contradicts what was given before")
        if self._source.forbids and given.exact:
            given._solved()
        return given

    def _given(self, codes: Tensor) -> tuple[Self, Tensor]:
        """With more evidence, and where [...] that contradicts the earlier."""
        given = self.expand(self._broadcast(codes.shape[:-1], "states"))
        earlier = codes if self._evidence is None else self._evidence
        given._evidence = earlier.where(earlier >= 0, codes)
        return given, ((given._evidence != codes) & (codes >= 0)).any(-1)

    def _broadcast(self, shape: Sequence[int], what: str) -> torch.Size:
        return sources.broadcast({"the batch": self.batch_shape, f"the {what}": shape})

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """The same distribution with a larger `batch_shape`."""
        other = copy.copy(self)
        shape = self._broadcast(batch_shape, "new shape")
        vars(other).update(_batch_shape=shape, _solver=None, _conditional=None, _sampled_errors={})
        return other

    def _whole_model(self) -> tuple[Any, float | None] | None:
        """The one model and its beta, unless there is none, or fields or evidence change it."""
        source = self._source
        if source.model is None or source.fields is not None or self._evidence is not None:
            return None
        return source.model, float(source.inputs["beta"][0]) if source.inputs else None

    def _live(self) -> Batch:
        """The models as they are now, flattened, with their gradients."""
        batch = self._source.batch(self.batch_shape)
        if self._evidence is None or not bool((self._evidence >= 0).any()):
            return batch
        return replace(batch, evidence=flattened(self._evidence, 1, self.batch_shape))

    def _current(self) -> tuple[Batch, Solver]:
        """The models, and their solver: the last one, unless a number has changed."""
        live, solver = self._live(), self._solver
        if solver is None or not all(map(_same, live.tensors, solver.batch.tensors)):
            frozen = live.mapped(lambda tensor: tensor.detach().clone())
            self._source.check(frozen)
            solver = self._solver = self._chosen(frozen, live.needs_gradient)
            self._sampled_errors = {}
        return live if solver.exact else self._source.for_estimates(live), solver

    def _chosen(self, batch: Batch, training: bool) -> Solver:
        seconds = self._effort[0]
        budget = PATIENT if self._method == "exact" else QUICK if training else AFFORDABLE
        if self._method != "estimated":
            if solver := cheapest(batch, budget if seconds is None else 1e9 * seconds):
                return solver
            if self._method == "exact":
                raise ValueError(f"{PAST_EXACT}; use method='auto' for estimates")
        effort = Effort(self._random(), *self._effort)
        return Estimator(self._source.for_estimates(batch), effort, self._source.owner(batch))

    def _random(self) -> torch.Generator:
        seed = torch.randint(2**62, (), generator=self._generator, device="cpu")
        return torch.Generator().manual_seed(int(seed))

    def _solved(self) -> tuple[Batch, Solver]:
        """As `_current`, for models that each have a possible state."""
        live, solver = self._current()
        if self._source.forbids and solver.exact:
            with torch.no_grad(), self._working():
                self._require_possible(solver.log_z(live))
        return live, solver

    def _require_possible(self, log_z: Tensor) -> None:
        if len(rows := (log_z == -math.inf).view(self.batch_shape).nonzero()):
            where = f" at {rows[0].tolist()} of the batch" if self.batch_shape else ""
            what = "the model" if self._evidence is None else "the evidence"
            raise ValueError(f"{what} is impossible{where}: every state has a forbidden entry")

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        with showing(self._effort[2]), checks.full_precision(), checks.on_host():
            yield

    def _shaped(self, flat: Tensor) -> Tensor:
        return flat.reshape(self.batch_shape + flat.shape[1:]).to(self._source.dtype)

    @property
    def log_partition(self) -> Tensor:
        """log Z [...], over the states that agree with any evidence."""
        with self._working():
            live, solver = self._solved()
            return self._shaped(solver.log_z(live))

    @property
    def marginals(self) -> Tensor:
        """The probabilities [..., n_sites, q] of each site's states. A spin's -1 comes first."""
        with self._working():
            live, solver = self._current()
            found = solver.marginals(live)
            self._solved()  # only now, since the marginals give log Z with no more work
            return self._shaped(found)

    @property
    def _values(self) -> Tensor:
        codes = torch.arange(self.encoding.widest, device=self._source.device)
        return self.encoding.values(codes).to(self._source.dtype)

    @property
    def mean(self) -> Tensor:
        """Each site's mean value [..., n_sites]."""
        return self.marginals @ self._values

    @property
    def variance(self) -> Tensor:
        """The variance [..., n_sites] of each site's value."""
        marginals = self.marginals
        return marginals @ self._values**2 - (marginals @ self._values) ** 2

    @property
    def mode(self) -> Tensor:
        """The likeliest state [..., n_sites].

        For estimates, and for a dense machine with many unknown sites, it is the best one found.
        """
        with self._working():
            solver = self._solved()[1]
            with torch.no_grad():
                return self._shaped(self.encoding.values(solver.mode()))

    @property
    def mode_is_exact(self) -> bool:
        """Whether `mode` is proved to be the likeliest state."""
        with self._working():
            return self._current()[1].proves_mode

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> Any:  # type: ignore[override]
        return _Support(self.encoding)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw states, with no gradient.

        Args:
            sample_shape: The leading axes of the result.

        Returns:
            Values [*sample_shape, ..., n_sites]. They are independent if the answers are `exact`.

        Examples:
            >>> tb.Boltzmann(tb.models.square(3), 0.4).sample((5,)).shape
            torch.Size([5, 9])
        """
        shape = self._extended_shape(torch.Size(sample_shape))
        checks.within_memory(24 * shape.numel() * self.encoding.widest, "the samples", "draw fewer")
        with self._working():
            solver = self._solved()[1]
            if not shape.numel():
                return torch.zeros(shape, dtype=self._source.dtype, device=self._source.device)
            with torch.no_grad():
                codes = solver.sample(math.prod(sample_shape), self._random())
        return self.encoding.values(codes).reshape(shape).to(self._source.dtype)

    def log_prob(self, value: Any) -> Tensor:
        """The normalised log probability of states.

        Args:
            value: Values [..., n_sites], of which any NaN are summed over; or names, sequences or
                a data frame. They broadcast with the batch.

        Returns:
            log p [...], which is -inf for a forbidden state or one against the evidence.

        Examples:
            >>> tb.Boltzmann(tb.Hamiltonian({(0, 1): 1.0})).log_prob([1, torch.nan]).exp()
            tensor(0.5000, dtype=torch.float64)
        """
        codes = codes_of(value, self.encoding).to(self._source.device)
        given, clashes = self._given(codes)
        with self._working():
            live, solver = self._solved()
            whole, shape = given._evidence, given.batch_shape
            assert whole is not None
            summed = bool((whole < 0).any()) or math.isinf(live.form.width)
            differentiable = getattr(value, "requires_grad", False) and torch.is_grad_enabled()
            if differentiable and (
                summed or isinstance(live.form, TableForm) or value.shape[-1] != live.sites.n_spins
            ):
                checks.warn("log_prob has no gradient to codes, or to states with unknown sites")
                differentiable = False
            if summed:
                asked, own = given._current()
                logs = own.log_z(asked)
                self._conditional = own
            else:
                spins = self.encoding.spins_at(whole.expand(*shape, -1))
                if isinstance(solver, Estimator) and spins.numel():
                    solver.data = spins.reshape(-1, spins.shape[-1])
                if differentiable:  # as for a straight-through estimator
                    spins = spins + (value - value.detach())
                leading = shape[len(shape) - len(self.batch_shape) :] == self.batch_shape
                models = live if leading else given._live()
                logs = self._log_weights(models, spins.reshape(-1, models.size, spins.shape[-1]))
            log_z = self._shaped(solver.log_z(live))
            penalty = torch.where(clashes, -math.inf, 0.0).to(self._source.dtype)
            return logs.reshape(shape).to(self._source.dtype) + penalty - log_z

    @staticmethod
    def _log_weights(live: Batch, spins: Tensor) -> Tensor:
        parts = in_chunks(
            lambda own: live.log_weight(spins[own]),
            len(spins),
            live.size * live.form.width / 8,
            "states",
        )
        return torch.cat([live.form.like.new_zeros(0, live.size), *parts])

    def entropy(self) -> Tensor:
        """The entropy [...] of the sites, in nats."""
        return self.log_partition - self._mean_excess(None, "entropy")

    def _divergence(self, other: Boltzmann, ours: Tensor, theirs: Tensor) -> Tensor:
        """KL from `other`, which has this batch's shape, given each one's log Z."""
        found = self._mean_excess(other, "kl_divergence") - ours + theirs
        if other._evidence is None:
            return found
        codes = other._evidence[..., None]
        against = (codes >= 0) & (codes != torch.arange(self.encoding.widest, device=codes.device))
        return found + torch.where(
            (against & (self.marginals > 0)).flatten(-2).any(-1), math.inf, 0
        )

    def _mean_excess(self, other: Boltzmann | None, name: str) -> Tensor:
        """The mean [...] of our log weight, less any `other`'s. `errors` has it by `name`."""
        with self._working():
            live, solver = self._solved()
            theirs = other and other._live().mapped(lambda tensor: tensor.to(live.form.like))
            exact = [solver.expected(live, own) for own in (theirs, live) if own]
            if all(own is not None for own in exact):
                return self._shaped(exact[-1] - exact[0] if other else exact[0])  # type: ignore[operator,arg-type]
            if isinstance(solver, Estimator):
                codes, log_weights = solver.population.states()
                n_chains = solver.population.codes.shape[1]
            else:
                with torch.no_grad():
                    n_chains = max(256, _SAMPLED // live.size)
                    codes = solver.sample(n_chains, self._random())
                log_weights = live.form.like.new_zeros(codes.shape[:2])
            spins = live.sites.spins_at(codes)
            ours = self._log_weights(live, spins).nan_to_num(neginf=0.0)
            logs = self._log_weights(theirs, spins) - ours if theirs else -ours
            weights = reweighted(ours, log_weights)
            found = -weighted_logs(weights, logs).sum(0)
            spread = (weights * (logs + found)).detach().nan_to_num(0, 0, 0)
            error = spread.unflatten(0, (n_chains, -1)).sum(1).norm(dim=0)
            self._sampled_errors[name] = self._shaped(error)
            return self._shaped(found)

    @property
    def exact(self) -> bool:
        """Whether log Z, the marginals and the samples are exact."""
        with self._working():
            return self._current()[1].exact

    @property
    def problems(self) -> list[str]:
        """Why the estimates so far cannot be trusted. Before any, it makes those of `errors`."""
        with self._working():
            solver = self._current()[1]
        if isinstance(solver, Estimator) and not solver.has_run:
            _ = solver.annealed, solver.population
        solvers = (solver, self._conditional)
        return [problem for own in solvers for problem in getattr(own, "problems", ())]

    @property
    def errors(self) -> Mapping[str, Tensor]:
        """The standard errors of "log_partition", "marginals" and "entropy"; 0 if exact."""
        return _Errors(self)

    def _error(self, name: str) -> Tensor:
        solver = self._current()[1]
        if name == "kl_divergence" and self._kl_error:
            return self._kl_error()
        if name == "entropy":
            with torch.no_grad():
                if name not in self._sampled_errors:
                    self._mean_excess(None, name)
            error = self._error("log_partition")
            return error.hypot(self._sampled_errors.get(name, 0 * error))
        own = (self.n_sites, self.encoding.widest) if name == "marginals" else ()
        zeros = torch.zeros(
            self.batch_shape + own, dtype=self._source.dtype, device=self._source.device
        )
        if not isinstance(solver, Estimator):
            return zeros
        with self._working():
            found = solver.population.marginal_errors if own else solver.annealed.log_z_error
        return self._shaped(found).to(zeros)

    def __repr__(self) -> str:
        given = "" if self._evidence is None else ", with evidence"
        return f"Boltzmann({self.encoding}, batch_shape={list(self.batch_shape)}{given})"


class _Errors(Mapping[str, Tensor]):
    """Each is worked out when it is asked for."""

    def __init__(self, distribution: Boltzmann) -> None:
        self._error = distribution._error
        self._names = ["log_partition", "marginals", "entropy"]
        self._names += ["kl_divergence"] if distribution._kl_error else []

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Tensor:
        if name not in self:
            raise KeyError(name)
        return self._error(name)


class _Support(constraints.Constraint):
    is_discrete, event_dim = True, 1

    def __init__(self, sites: Sites) -> None:
        self._sites = sites

    def check(self, value: Tensor) -> Tensor:
        return ~self._sites.are_no_codes(self._sites.codes(value)).any(-1)


def _same(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and torch.equal(first.detach().to(second.dtype), second)


@register_kl(Boltzmann, Boltzmann)
def _kl_divergence(p: Boltzmann, q: Boltzmann) -> Tensor:
    """KL(p || q) [...]. Where it is an estimate, `p.errors["kl_divergence"]` then has its error."""
    places = p.encoding.spin_places(q.encoding, "the other distribution")
    if (places != range(len(places))).any():
        raise ValueError(
            "these distributions have their sites or states in different orders; build both in one"
        )
    shape = p._broadcast(q.batch_shape, "other distribution")
    wide, other = (own if own.batch_shape == shape else own.expand(shape) for own in (p, q))
    found = wide._divergence(other, p.log_partition, q.log_partition)
    sampled = wide._sampled_errors.pop("kl_divergence", torch.zeros(shape).to(found.device))
    p._kl_error = lambda: sampled.hypot(p.errors["log_partition"]).hypot(q.errors["log_partition"])
    return found
