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
from torchbm.learning.quasi_newton import Coordinates, is_plain_rbm, l_bfgs
from torchbm.mapping.identities import log_2cosh
from torchbm.nn import Machine
from torchbm.statistics.estimates import Estimate

_STEPS = 100  # of annealing; many short runs give more independent samples than few long ones
_ROUNDS = 6
_ROWS = 8192
_SCALE = 0.01  # L-BFGS's first step has a length of 1, which would move log Z by tens
_PATIENCE = 4
_LEAST_GAIN = 0.02  # nats
_MISPLACED = 0.1  # the share of the weight that may be in the wrong clusters


class ClusterShares:
    """A machine's `shares` [clusters] of the clusters of `data`, from its `annealed` samples."""

    annealed: Annealed
    shares: Tensor

    def __init__(self, machine: Machine, data: Observations, chains: int, seed: int) -> None:
        self.machine, self.data, self.clusters = machine, data, Clusters(data)
        self._seed = seed
        self._anneal(chains)

    def correct(self, chains: int) -> None:
        """Adjust the machine if its shares of the clusters are wrong, and it can be corrected."""
        wanted = self.clusters.shares
        divergence = float((wanted * (wanted / self.shares.clamp(min=1e-9)).log()).nansum())
        if not is_plain_rbm(self.machine) or divergence < 0.01 + len(wanted) / self._effective:
            return
        rows = self.data.thinned(_ROWS)
        self._anneal(chains)
        for _ in range(_ROUNDS):
            weights, before = deepcopy(self.machine.state_dict()), self._likelihood(rows)
            if _improve(self.machine, rows, self.annealed, -before.mean) < _LEAST_GAIN:
                return
            self._anneal(chains)
            after = self._likelihood(rows)
            # The steps may have put weight where the old samples could not see it.
            if not after.mean > before.mean - 2 * (before.error + after.error):
                self.machine.load_state_dict(weights)
                return self._anneal(chains)

    def problem(self) -> str:
        wanted = self.clusters.shares
        gaps = (self.shares - wanted).abs()
        noise = float(wanted.sqrt().sum()) * (1 / self._effective + 1 / self.data.n_samples) ** 0.5
        if gaps.sum() < 2 * _MISPLACED + 1.5 * noise:
            return ""
        worst = int(gaps.argmax())
        return (
            f"it weighs the data's clusters wrongly: one that holds {wanted[worst]:.0%} of the "
            f"data has {self.shares[worst]:.0%} of the machine, and {gaps.sum() / 2:.0%} of its "
            "weight is misplaced"
        )

    def _likelihood(self, rows: Observations) -> Estimate:
        log_z = self.annealed.log_z
        return Estimate(score(self.machine, rows, log_z.mean), log_z.error)

    def _anneal(self, chains: int) -> None:
        self._seed = (self._seed + 1) % 2**63
        self.annealed = AnnealedSampling(chains, _STEPS, self._seed).forward(
            self.machine, self.clusters
        )
        weights = self.annealed.log_weights.softmax(0)
        self.shares = self.clusters.shares_of(self.annealed.spins, weights)
        self._effective = 1 / float(weights @ weights)


@checks.full_precision()
def _improve(machine: Machine, data: Observations, annealed: Annealed, most: float) -> float:
    """Raise the likelihood by half of the samples, for as long as the others agree.

    Gives the gain in nats, which cannot truly pass `most`. If it is too small to be sure of, the
    machine stays as it was.
    """
    coordinates = Coordinates(machine, data, whitened=False)
    spins = torch.cat([data.spins.to(machine.weight), annealed.spins.to(machine.weight)])
    shares, log_weights = (x.to(spins.device) for x in (data.counts, annealed.log_weights))

    def log_probs() -> Tensor:
        return (
            log_2cosh(machine.hidden_field(spins)).sum(1) + spins @ machine.visible_bias
        ).double()

    before = log_probs().detach()
    tried: list[tuple[float, np.ndarray]] = []

    def objective(variables: np.ndarray) -> tuple[float, np.ndarray]:
        coordinates.assign(_SCALE * variables)
        machine.zero_grad()
        with torch.enable_grad():
            of_data, of_samples = (log_probs() - before).split([len(data), len(log_weights)])
            halves = (log_weights + of_samples).view(-1, 2).logsumexp(0)
            losses = halves - shares @ of_data / data.n_samples
            losses[0].backward()
        loss, held_out = losses.tolist()
        possible = not tried or tried[0][0] - held_out < most
        tried.append((held_out if possible else np.inf, variables.copy()))
        return loss, _SCALE * coordinates.gradient()

    def best() -> int:
        return min(range(len(tried)), key=lambda at: tried[at][0])

    l_bfgs(objective, len(coordinates.start), 40, lambda: len(tried) > best() + _PATIENCE)
    gain = tried[0][0] - tried[best()][0]
    coordinates.assign(_SCALE * tried[best() if gain >= _LEAST_GAIN else 0][1])
    return gain
