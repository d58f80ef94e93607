"""The contract of Markov chains for a batch of models."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbm.inference.forms import Batch


class Chains(ABC):
    """Chains that keep to the `batch`'s evidence. Their states are codes [batch, chains, sites].

    At a beta below 1 all log weights are scaled by it, so at 0 the unknown sites are uniform.
    """

    cost: float  # modelled nanoseconds for one sweep of one chain
    typical_field: float  # half of what a change of one site usually costs
    log_start: Tensor  # [batch or 1]: log Z at beta = 0

    def __init__(self, batch: Batch, generator: torch.Generator) -> None:
        self.batch, self.generator, self.sites = batch, generator, batch.sites
        logs = torch.from_numpy(self.sites.states).double().log()
        self.log_start = logs @ (~batch.known).cpu().double()

    def seed(self) -> int:
        return int(torch.randint(2**62, (), generator=self.generator, device="cpu"))

    def start(self, count: int, spread: bool = False) -> Tensor:
        """Uniform states. If `spread`, they favour low or high codes by all degrees instead."""
        shape = self.batch.size, count, self.sites.n_sites
        numbers = torch.rand(shape, generator=self.generator, device="cpu")
        if spread:
            numbers = (numbers + torch.linspace(-0.5, 0.5, count, device="cpu")[:, None]).clamp(
                0, 1
            )
        states = torch.from_numpy(self.sites.states)
        codes = (numbers * states).long().minimum(states - 1)
        return self.with_evidence(codes.to(self.batch.form.like.device))

    def with_evidence(self, codes: Tensor) -> Tensor:
        evidence = self.batch.evidence
        return (
            codes if evidence is None else codes.where(evidence.T[:, None] < 0, evidence.T[:, None])
        )

    @abstractmethod
    def anneal(self, codes: Tensor, betas: Sequence[float]) -> tuple[Tensor, Tensor]:
        """The states after a sweep at each of `betas[1:]`, and their log weights [batch, chains].

        From samples at the first beta, the weights average to Z at the last over Z at the first.
        """

    @abstractmethod
    def sweep(self, codes: Tensor, count: int, means: bool = False) -> tuple[Tensor, Tensor]:
        """The states after so many sweeps at beta = 1. With `means`, also each chain's marginals.

        Those are [batch, chains, sites, widest], from the probabilities of the draws.
        """

    @abstractmethod
    def climb(self, codes: Tensor) -> Tensor:
        """Nearby states of no smaller weight."""

    def log_weight(self, codes: Tensor) -> Tensor:
        """[batch, chains], or 0 where that is out of reach."""
        if math.isinf(self.batch.form.width):
            return codes.new_zeros(codes.shape[:2], dtype=torch.float32)
        return self.batch.log_weight(self.sites.spins_at(codes.transpose(0, 1))).T

    def best(self, codes: Tensor) -> Tensor:
        """Each model's best state [batch, sites] that its chains climb to."""
        codes = self.climb(codes)
        return codes.take_along_dim(self.log_weight(codes).argmax(1)[:, None, None], 1)[:, 0]
