"""A network whose output layer has many-spin terms, beside the same one with independent outputs.

Each row has 16 labels that the input only hints at, but that obey 8 parity checks. The network is
told that neighbouring labels may interact, up to three at a time, and not which of them do.
"""

import sys

import torch

import torchbm as tb

n, steps = 16, 30 if "--quick" in sys.argv else 1500
torch.manual_seed(0)
checks = tb.Hamiltonian({(i, i + 1, (i + 2) % n): 3.0 for i in range(0, n, 2)})
mixing = torch.randn(n, 32) / 4


def rows(count):
    labels = tb.Boltzmann(checks).sample((count,)).float()
    return labels @ mixing + torch.randn(count, 32), labels


class Network(torch.nn.Module):
    def __init__(self, order):
        super().__init__()
        self.terms = [(torch.arange(n)[:, None] + torch.arange(p + 1)) % n for p in range(order)]
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(32, 64), torch.nn.Tanh(), torch.nn.Linear(64, n * order)
        )

    def forward(self, inputs):
        couplings = self.layers(inputs).split(n, dim=-1)  # a model for each row
        return tb.Boltzmann.from_arrays(zip(self.terms, couplings, strict=True))


inputs, labels = rows(5000)
for name, order in ("independent outputs", 1), ("pairs", 2), ("terms of three", 3):
    network = Network(order)
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    for _ in range(steps):
        some, wanted = rows(256)
        optimizer.zero_grad()
        (-network(some).log_prob(wanted).mean()).backward()
        optimizer.step()
    with torch.no_grad():
        d = network(inputs)
        score, right = d.log_prob(labels).mean(), (d.mode == labels).all(1).float().mean()
    print(f"{name}: log-likelihood {score:.2f}, and all labels right in {right:.1%} of the rows")
