"""The XY model on the square lattice, with a four-spin exchange on every face."""

import sys

import torchbm as tb

size, temperature = (3, 2.0) if "--quick" in sys.argv else (12, 0.9)
terms = {}
for x in range(size):
    for y in range(size):
        a, b, c, d = (
            (x + i) % size * size + (y + j) % size for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))
        )
        terms[((a, b),)] = terms[((a, d),)] = 1.0
        terms[(a, b), (c, d)] = terms[(a, d), (b, c)] = 0.05

h = tb.VectorHamiltonian(terms, components=2)
print(tb.sample(h, 1 / temperature, "conditional-cluster", chains=16, steps="auto"))
