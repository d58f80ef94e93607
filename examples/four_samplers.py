"""Four samplers beside the truth: an autoregressive network, an RBM, that RBM as a proposal, and
the exact machine. It takes some minutes. Watch it with `tensorboard --logdir logs`.
"""

import sys
import time

import pytorch_lightning as pl
import torch
from torch.nn.functional import linear, logsigmoid

import torchbm as tb
from torchbm.lightning import ComparisonLogger

quick = "--quick" in sys.argv
steps, count = (10, 256) if quick else (1500, 10_240)


class Autoregressive(pl.LightningModule):
    """Each spin given the earlier ones, trained on the energy alone (Wu, Wang and Zhang, 2019)."""

    def __init__(self, h, beta, width=4):
        super().__init__()
        self.h, self.beta, n = h, beta, h.n_spins
        self.first, self.last = torch.nn.Linear(n, width * n), torch.nn.Linear(width * n, n)
        spins, units = torch.arange(n), torch.arange(width * n) // width
        self.masks = units[:, None] > spins, spins[:, None] >= units

    def forward(self, spins):
        hidden = linear(spins, self.first.weight * self.masks[0], self.first.bias).tanh()
        return linear(hidden, self.last.weight * self.masks[1], self.last.bias)

    def log_prob(self, spins):
        return logsigmoid(spins * self(spins)).sum(-1)

    @torch.no_grad()
    def sample(self, shape):
        spins = torch.zeros(*shape, self.h.n_spins)
        for site in range(self.h.n_spins):
            spins[..., site] = 2 * self(spins)[..., site].sigmoid().bernoulli() - 1
        return spins

    def training_step(self, _):
        log_q = self.log_prob(spins := self.sample((256,)))
        beta = self.beta * min(1, 2 * (self.global_step + 1) / steps)  # slowly, to keep all modes
        free_energy = log_q.detach() + beta * self.h.energy(spins)
        return ((free_energy - free_energy.mean()) * log_q).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 3e-3)


def chain(sampler, accepts=None, sweeps=1):
    """States [steps, 64, n_spins]. With `accepts`, the sampler's moves are only proposals."""
    state, kept = sampler.step(sampler.init(64, 0, "random"), 1000), []
    for _ in range(100 + count // 16):
        old, state = state, sampler.step(state, sweeps)
        if accepts:
            taken = torch.rand(64).log() < accepts(state.spins) - accepts(old.spins)
            state = sampler.at(torch.where(taken[:, None], state.spins, old.spins), state.stream)
        kept.append(state.spins)
    return torch.stack(kept[100:])


def study(name, h, beta):
    network = Autoregressive(h, beta)
    logger = pl.loggers.TensorBoardLogger("logs", name)
    watch = ComparisonLogger(h, beta, every_n_steps=250, n_samples=count)
    options = {"enable_checkpointing": False, "enable_model_summary": False}
    pl.Trainer(max_epochs=1, logger=logger, callbacks=[watch], **options).fit(network, range(steps))
    rbm = tb.RBM(h.n_spins, 2 * h.n_spins)
    tb.fit(rbm, tb.dataset(h, beta, 10 * count), updates=steps if quick else None)
    gibbs, exact = tb.samplers.Gibbs(rbm), tb.transform(h, beta)

    def log_ratio(spins):  # block Gibbs is reversible, so Metropolis's test needs only this
        return rbm.free_energy(spins) - beta * h.energy(spins)

    samplers = {  # how each draws, and what has its probabilities
        "autoregressive network": (lambda: network.sample((count,)), network),
        "RBM": (lambda: chain(gibbs, sweeps=5), tb.Boltzmann(rbm)),
        "RBM as a proposal": (lambda: chain(gibbs, log_ratio, 5), None),
        "exact machine": (lambda: chain(tb.samplers.SwendsenWang(exact)), tb.Boltzmann(exact)),
    }
    print(f"\n{name}\n{'':24} {'KL':>18} {'missed terms':>13} {'independent/s':>14}  verdict")
    for label, (draw, model) in samplers.items():
        with torch.no_grad():
            began, spins = time.perf_counter(), draw()
        rate = spins.shape[:-1].numel() / (time.perf_counter() - began)
        drawn = tb.compare(spins, h, beta)
        card = drawn if model is None else tb.compare(model, h, beta, n_samples=count)
        rate *= float(drawn.scores.get("independent_samples", 1))
        kl, verdict = card.scores.get("kl", "-"), [*card.problems, "passed"][0][:60]
        print(f"{label:24} {kl!s:>18} {len(card.missed or ()):13} {rate:14,.1f}  {verdict}")


pl.seed_everything(0)
study("kagome", tb.models.kagome(2 if quick else 4, three_spin=0.1), 0.467)
if not quick:
    study("baxter-wu", tb.models.baxter_wu(6), 0.44)
