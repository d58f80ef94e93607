"""A discrete autoencoder with an RBM for its prior, under Lightning, on scikit-learn's digits.

The loss is the negative evidence lower bound. Its gradient passes straight through the drawn
spins to the encoder, and through log Z to the prior.
"""

import sys

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_digits
from torch.distributions import Bernoulli
from torch.nn import Linear, Sequential, Tanh
from torch.utils.data import DataLoader

import torchbm as tb

SPINS = 24


class Autoencoder(pl.LightningModule):
    def __init__(self, learn_prior):
        super().__init__()
        self.encoder = Sequential(Linear(64, 128), Tanh(), Linear(128, SPINS))
        self.decoder = Sequential(Linear(SPINS, 128), Tanh(), Linear(128, 64))
        self.prior = tb.RBM(SPINS, 12, dtype=torch.float32).requires_grad_(learn_prior)

    def bound(self, pixels):
        posterior = Bernoulli(logits=self.encoder(pixels))
        spins = 2 * (posterior.sample() + (posterior.probs - posterior.probs.detach())) - 1
        likelihood = Bernoulli(logits=self.decoder(spins)).log_prob(pixels).sum(1)
        prior = tb.Boltzmann(self.prior).log_prob(spins)
        return (likelihood + prior + posterior.entropy().sum(1)).mean()

    def training_step(self, pixels):
        self.log("bound", bound := self.bound(pixels))
        return -bound

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 2e-3)


pl.seed_everything(0)
digits = torch.tensor(load_digits().data > 7).float()[torch.randperm(1797)]
train, test = DataLoader(digits[:1500], batch_size=100, shuffle=True), digits[1500:]
for name, learn_prior in ("independent spins", False), ("an RBM", True):
    model = Autoencoder(learn_prior)
    epochs = 1 if "--quick" in sys.argv else 100
    pl.Trainer(max_epochs=epochs, default_root_dir="logs", log_every_n_steps=15).fit(model, train)
    with torch.no_grad():
        print(f"With {name} for a prior, the test bound is {model.bound(test.repeat(20, 1)):.2f}")
