"""Map a model of your own, check the machine, and measure an observable of your own."""

import sys

import torchbm as tb

n_spins = 12 if "--quick" in sys.argv else 120
terms = {}
for i in range(n_spins):
    terms[i, (i + 1) % n_spins] = 1.0
    terms[i, (i + 1) % n_spins, (i + 2) % n_spins] = 0.3
    terms[tuple((i + k) % n_spins for k in range(4))] = -0.2
h, beta = tb.Hamiltonian(terms), 0.6

machine = tb.transform(h, beta)
print(machine, tb.verify(machine, h, beta), sep="\n")

neighbours = {"neighbours": lambda spins: (spins * spins.roll(1, dims=1)).mean(dim=1)}
print(tb.sample(h, beta, steps="auto", observables=neighbours))
print("log Z =", tb.log_partition(h, beta))
