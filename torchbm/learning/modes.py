"""Check that a dense machine gives each cluster of its data the right share, and correct it.

Chains that stay in their modes train the shape of each, but say nothing of its weight. Annealing
from every cluster does. Its weighted samples then stand for the machine in a few steps on the
likelihood, which move the modes' weights first because those have by far the largest curvature.
"""

from __future__ import annotations

from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.inference.ais import Annealed, AnnealedSampling
from torchbm.inference.clusters import Clusters
from torchbm.learning.diagnostics import score
from torchbm.learning.quasi_newton import Coordinates, is_plain_rbm
from torchbm.mapping.identities import log_2cosh
from torchbm.nn import Machine
from torchbm.statistics.estimates import Estimate

_STEPS = 100  # of annealing; many short runs give more independent samples than few long ones
_ROUNDS = 4
_ROWS = 8192
_SCALE = 0.01  # L-BFGS's first step has a length of 1, which would move log Z by tens
_PATIENCE = 4
_LEAST_GAIN = 0.02  # nats
_MISPLACED = 0.1  # the share of the weight that may be in the wrong clusters
_FEWEST = 64  # samples that count; the noise of fewer would excuse any shares


class ClusterShares:
    """A machine's `shares` [clusters] of the clusters of `data`, from its `annealed` samples.

    With `search`, some of those start in the heaviest modes that chains from all over can find.
    Training never sees a mode that lies far from the data.
    """

    annealed: Annealed
    shares: Tensor

    def __init__(
        self,
        machine: Machine,
        data: Observations,
        chains: int,
        seed: int,
        steps: int = _STEPS,
        search: bool = False,
    ) -> None:
        self.machine, self.data, self.clusters = machine, data, Clusters(data)
        self._seed, self._steps, self._search = seed, steps, search
        self._anneal(chains, self._found_starts())

    @property
    def misplaced(self) -> float:
        """The share of the machine's weight that is in the wrong clusters, noise included."""
        return float((self.shares - self.clusters.shares).abs().sum()) / 2

    def bracket(self) -> Estimate:
        """log Z, with an error that covers the gap to annealing in reverse."""
        return self._annealing.bracket(self.machine, self.data, self.clusters, self.annealed)

    def correct(self, chains: int, sparingly: bool = False) -> bool:
        """Adjust a plain RBM whose shares of the clusters are wrong. Gives whether it tried.

        The steps have no penalty. So data that is easily overfitted takes them `sparingly`: only
        while there is a `problem`.
        """
        if not is_plain_rbm(self.machine) or (not self.problem() if sparingly else self._agree()):
            return False
        rows = self.data.thinned(_ROWS)
        self._anneal(chains, self._starts)
        for _ in range(_ROUNDS):
            weights, starts = deepcopy(self.machine.state_dict()), self._starts
            before = self._likelihood(rows)
            if _improve(self.machine, rows, self.annealed, -before.mean) < _LEAST_GAIN:
                break
            self._anneal(chains, self._found_starts())
            after = self._likelihood(rows)
            # The steps may have put weight where the old samples could not see it.
            if not after.mean > before.mean - 2 * (before.error + after.error):
                self.machine.load_state_dict(weights)
                self._anneal(chains, starts)
                break
            if sparingly and not self.problem():
                break
        return True

    def _agree(self) -> bool:
        """Whether the machine's shares are the data's, as far as their noise can tell."""
        wanted = self.clusters.shares
        divergence = float((wanted * (wanted / self.shares.clamp(min=1e-9)).log()).nansum())
        # Where few samples count, the likely cause is a heavy mode that few of them reached.
        samples = max(self._effective, len(self.annealed.spins) / 8)
        return divergence < 0.01 + len(wanted) / samples

    def problem(self) -> str:
        wanted = self.clusters.shares
        gaps = (self.shares - wanted).abs()
        samples = max(self._effective, _FEWEST)
        noise = float(wanted.sqrt().sum()) * (1 / samples + 1 / self.data.n_samples) ** 0.5
        if self.misplaced < _MISPLACED + 0.75 * noise:
            return ""
        worst = int(gaps.argmax())
        return (
            f"it weighs the data's clusters wrongly: one that holds {wanted[worst]:.0%} of the "
            f"data has {self.shares[worst]:.0%} of the machine, and {self.misplaced:.0%} of its "
            "weight is misplaced"
        )

    def _likelihood(self, rows: Observations) -> Estimate:
        log_z = self.annealed.log_z
        return Estimate(score(self.machine, rows, log_z.mean), log_z.error)

    def _found_starts(self) -> Clusters:
        """For the weights as they are now. The search takes longer than the annealing."""
        if not self._search:
            return self.clusters
        heavy = AnnealedSampling(seed=self._seed).modes(self.machine, self.data)[1]
        return self.clusters.beside(Clusters(Observations(heavy, self.data.encoding), 2), 0.1)

    def _anneal(self, chains: int, starts: Clusters) -> None:
        self._seed, self._starts = (self._seed + 1) % 2**63, starts
        self._annealing = AnnealedSampling(chains, self._steps, self._seed)
        self.annealed = self._annealing.forward(self.machine, starts)
        weights = self.annealed.log_weights.softmax(0)
        self.shares = self.clusters.shares_of(self.annealed.spins, weights)
        self._effective = 1 / float(weights @ weights)


@checks.full_precision()
def _improve(machine: Machine, data: Observations, annealed: Annealed, most: float) -> float:
    """Raise the likelihood by half of the samples, for as long as the others agree.

    Gives the gain in nats, which cannot truly pass `most`. If it is too small to be sure of, the
    machine stays as it was.
    """
    from scipy.optimize import minimize

    coordinates = Coordinates(machine, data, whitened=False)
    start = coordinates.parameters()

    def assign(variables: np.ndarray) -> None:
        coordinates.assign(start + coordinates.change(_SCALE * torch.from_numpy(variables)))

    spins = torch.cat([data.spins.to(machine.weight), annealed.spins.to(machine.weight)])
    shares, log_weights = (x.to(spins.device) for x in (data.counts, annealed.log_weights))

    def log_probs() -> Tensor:
        return (
            log_2cosh(machine.hidden_field(spins)).sum(1) + spins @ machine.visible_bias
        ).double()

    before = log_probs().detach()
    tried: list[tuple[float, np.ndarray]] = []

    def objective(variables: np.ndarray) -> tuple[float, np.ndarray]:
        assign(variables)
        machine.zero_grad()
        with torch.enable_grad():
            of_data, of_samples = (log_probs() - before).split([len(data), len(log_weights)])
            halves = (log_weights + of_samples).view(-1, 2).logsumexp(0)
            losses = halves - shares @ of_data / data.n_samples
            losses[0].backward()
        loss, held_out = losses.tolist()
        possible = not tried or tried[0][0] - held_out < most
        tried.append((held_out if possible else np.inf, variables.copy()))
        return loss, _SCALE * coordinates.pulled_back(coordinates.slopes()).numpy()

    def best() -> int:
        return min(range(len(tried)), key=lambda at: tried[at][0])

    def stop_if_past_the_best(_: np.ndarray) -> None:
        if len(tried) > best() + _PATIENCE:
            raise StopIteration

    options = {"jac": True, "callback": stop_if_past_the_best, "options": {"maxiter": 40}}
    minimize(objective, np.zeros(len(start)), method="L-BFGS-B", **options)
    gain = tried[0][0] - tried[best()][0]
    assign(tried[best() if gain >= _LEAST_GAIN else 0][1])
    return gain
