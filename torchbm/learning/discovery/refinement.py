"""From the pseudo-likelihood's couplings to those of the likelihood, by sampling the model."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbm.base.stream import Stream
from torchbm.learning.discovery.newton import UNDETERMINED, Fit, Report, with_prior
from torchbm.learning.discovery.objectives import Likelihood
from torchbm.samplers import Sampler
from torchbm.samplers.single_site import local_sampler
from torchbm.simulation.names import named_sampler

_WORK = 6e10  # modelled nanoseconds, in all
_PRODUCT_COST = 0.03  # of one multiplication in a covariance
_TERM_COST = 5.0  # of measuring one term, or copying one spin
_DRAWN = 8  # samples for each of the data's, in the last step
_MOST_DRAWN = 3e9  # products of spins, in one step
_SLOW = 4.0  # a variance this many times that of independent samples calls for a better sampler
# A state too rare for either sample to show adds nothing to their covariance. Without this
# Hessian, the prior would undo in one step the couplings that keep it rare.
_DAMPING = 8.0
# Samplers (a local one has no name), and the sweeps between two samples, by rising cost.
_WAYS = [("", 3), ("", 16), ("tempering", 8), ("tempering", 40)]


class TermMeans(NamedTuple):
    """The terms' means in the model's chains, with their noise."""

    means: Tensor  # [terms, chains]; the first half of the chains began on rows of the data
    products: Tensor  # [terms, terms]: the mean products of their deviations from the data's means
    n_samples: int


class Refinement:
    """`run` refines a `fit` by Newton's method on the likelihood, with a sampled gradient."""

    def __init__(
        self,
        fit: Fit,
        sampler: str | Sampler = "auto",
        chains: int = 128,
        seed: int = 0,
        report: Report | None = None,
    ) -> None:
        self.fit, self.chains, self.seed, self.report = fit, chains, seed, report
        self._name = sampler if isinstance(sampler, str) else sampler.name
        self._first, self._objective = fit, Likelihood(fit.sets, fit.objective.sample)
        self._n_samples, self._spent, self._level = fit.objective.sample.data.n_samples, 0.0, 0

    def run(self, most: int = 60) -> str:
        """Replace `fit` as far as `most` draws allow, and say why if that is not all the way."""
        if not (size := len(self.fit.sets)):
            return ""
        observed, n_samples, count = self._covariance(), self._n_samples, _few(size)
        many = int(max(count, min(max(_DRAWN * n_samples, 50_000), _MOST_DRAWN / size)))
        step, gradient, stretch = observed.new_zeros(size), observed.new_zeros(size), 1.0
        # The directions of modes that the data lacks, and that a step has fallen into.
        modes, hessian = observed.new_zeros(size, 0), observed
        for number in range(most):
            couplings = self.fit.couplings + step
            if (drawn := self._draw(couplings, count, self.seed + number)) is None:
                break
            gap = self._objective.observed - drawn.means.mean(1)
            before, after = step @ gradient, n_samples * gap - couplings / self.fit.widths**2
            if step @ after < -before:  # too far
                modes = torch.column_stack([modes, gap * n_samples**0.5])
                step, stretch = _step(hessian, modes, gradient) / 2, 1.0
                continue
            # With both samples' covariance pooled, a step stays short while they are far apart.
            pooled = with_prior(drawn.products.add_(observed).mul_(n_samples / 2), self.fit.widths)
            factor = torch.linalg.cholesky(pooled)
            noise, mixed = _noise(drawn.means, factor, n_samples)
            if not mixed or noise > _SLOW * size * n_samples / drawn.n_samples:
                self._level += 1
                continue
            if step.any():
                stretch = 2 * stretch if step @ after > 0.7 * before else 1.0
                self._accept(couplings, factor, False)
            gradient, hessian, step = after, pooled, _step(pooled, modes, after)
            length = float(step @ gradient)  # squared, in errors
            if length > n_samples and self._restart(factor):
                step.zero_()
            elif length > 2 * noise + min(size, n_samples / 4):  # more than the estimators differ
                step *= stretch
            elif count < many:
                count, step = many, torch.zeros_like(step)
            else:
                self._finish(couplings + step, factor, drawn)
                return ""
        if self.fit is not self._first:
            return (
                "the couplings were still moving towards the likelihood's, and may predict badly."
            )
        return (
            "the model's chains do not mix, so its couplings rest on the pseudo-likelihood alone, "
            "and may predict badly."
        )

    def _restart(self, factor: Tensor) -> bool:
        """Start again from independent spins, for data whose fixed rules spoiled the first fit."""
        if self.fit is not self._first or (self.fit.errors > UNDETERMINED).double().mean() < 0.1:
            return False
        if self._objective.sample.data.one_hot:  # there, rare values are enough for such errors
            return False
        fields = self._objective.sample.data.means.atanh().tolist()
        start = [fields[sites[0]] if len(sites) == 1 else 0.0 for sites in self.fit.sets]
        self._accept(factor.new_tensor(start), factor, False)
        self._level = 0
        return True

    def _finish(self, couplings: Tensor, factor: Tensor, drawn: TermMeans) -> None:
        # The model's samples may be too few to improve on a fit that they agree with.
        if self.fit is not self._first or drawn.n_samples > 3 * self._n_samples:
            self._accept(couplings, factor, True)
            scale = self._n_samples / (self.chains * (self.chains - 1)) ** 0.5
            self.fit.noise = self.fit.inverse @ (drawn.means - drawn.means.mean(1, True)) * scale

    def _accept(self, couplings: Tensor, factor: Tensor, settled: bool) -> None:
        inverse = torch.cholesky_inverse(factor)
        self._objective.expected = self._objective.observed
        self.fit = Fit(self._objective, couplings, inverse, settled, self.fit.widths)
        if self.report is not None:
            self.report(self.fit.sets, couplings)

    def _covariance(self) -> Tensor:
        """The covariance of the terms in the data."""
        objective = self._objective
        total = torch.zeros(len(objective.sets), len(objective.sets))
        parts, scale = objective.chunks(len(objective.sets) ** 2)
        for rows in parts:
            centred = objective.features(objective.sample.columns[:, rows]).float()
            centred.sub_(objective.observed.float()[:, None]).mul_(
                objective.sample.weights[rows].sqrt()
            )
            total.addmm_(centred, centred.T)
        return total.double().mul_(scale / objective.sample.data.n_samples)

    def _draw(self, couplings: Tensor, count: int, seed: int) -> TermMeans | None:
        """Sample the model. None if no better sampler is left, or the work would pass its limit."""
        ways = _WAYS if self._name == "auto" else [(self._name, sweeps) for sweeps in (2, 10, 50)]
        if self._level == len(ways):
            return None
        objective, (name, sweeps) = self._objective, ways[self._level]
        data, size = objective.sample.data, len(couplings)
        model = objective.sample.hamiltonian(objective.sets, couplings)
        sampler = named_sampler(name, model, 1.0) if name else local_sampler(model, 1.0)
        steps, for_products = -(-count // self.chains), -(-_few(size) // self.chains)
        warmup = 20 + steps // 8
        each = sweeps * sampler.cost + _TERM_COST * (size + data.n_spins)
        self._spent += self.chains * (
            (steps + warmup) * each + for_products * size**2 * _PRODUCT_COST
        )
        self._spent += size**3 * _PRODUCT_COST
        if self._spent > _WORK:
            return None
        stream = Stream(seed % 2**63, torch.arange(self.chains))
        start = data.encoding.random(stream, data.n_spins, data.spins.device)
        start[: self.chains // 2] = data.spins[data.resampled(self.chains // 2)]
        state = sampler.step(sampler.init(self.chains, seed % 2**63, start), warmup * sweeps)
        sums = torch.zeros(size, self.chains, dtype=torch.float32)
        products, held = torch.zeros(size, size), []
        for step in range(steps):
            state = sampler.step(state, sweeps)
            features = objective.features(objective.sample.columns_of(state.visible))
            sums += features
            if step < for_products:
                held.append(features)
            if held and (len(held) == 16 or step == min(steps, for_products) - 1):
                centred = torch.cat(held, 1) - objective.observed.float()[:, None]
                products.addmm_(centred, centred.T)
                held = []
        means = sums.double() / steps
        covariance = products.double().div_(min(steps, for_products) * self.chains)
        return TermMeans(means, covariance, steps * self.chains)


def _noise(means: Tensor, factor: Tensor, n_samples: float) -> tuple[float, bool]:
    """A step's squared length, in errors, from chance alone; and whether both starts agree."""
    whitened = torch.linalg.solve_triangular(factor, n_samples * means, upper=False)
    first, second = whitened.chunk(2, dim=1)
    noise = float(whitened.var(1).sum()) / whitened.shape[1]
    # One slow direction among many would drown in their noise. So find it on half of the chains,
    # and test it on the others.
    direction = first[:, ::2].mean(1) - second[:, ::2].mean(1)
    ours, theirs = direction @ first[:, 1::2], direction @ second[:, 1::2]
    error = (ours.var() / len(ours) + theirs.var() / len(theirs)).sqrt()
    return noise, bool(ours.mean() - theirs.mean() <= 4 * error)


def _few(size: int) -> int:
    """Samples enough for the covariance of so many terms."""
    return max(8192, 12 * size)


def _step(hessian: Tensor, modes: Tensor, gradient: Tensor) -> Tensor:
    """Newton's step, with more Hessian along the `modes` [terms, some]."""
    damped = hessian.addmm(modes, modes.T)
    damped.diagonal().add_(_DAMPING)
    return torch.linalg.solve(damped, gradient)
