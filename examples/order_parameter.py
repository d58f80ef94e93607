"""The transition of the Baxter-Wu model, which the magnetisation misses. It takes half a minute.

Its ground states have one sublattice up and two down, or all up. The model knows that order
parameter, so a scan follows it. Exactly, Tc = 2 / ln(1 + sqrt 2) and nu = 2/3.
"""

import math
import sys
from pathlib import Path

import numpy as np

import torchbm as tb

quick = "--quick" in sys.argv
exact = 2 / math.log(1 + math.sqrt(2))
sizes = [6, 9, 12] if quick else [12, 18, 24, 36]
# The critical region narrows as L^(-1 / nu).
temperatures = {size: 2.27 + np.linspace(-2, 2, 5) * size**-1.5 for size in sizes}
scan = tb.scan(
    tb.models.baxter_wu, sizes, temperatures, "8*metropolis" if quick else "auto", chains=32
)
# The crossings drift with size, so the fit needs a correction to scaling.
fit = scan.fit(correction=2, resamples=30 if quick else 200)
print(scan, fit, f"exact: Tc = {exact:.5f}, nu = 0.667", sep="\n")
assert abs(fit.critical_temperature.mean - exact) < (0.03 if quick else 0.003)

Path("logs").mkdir(exist_ok=True)
scan.plot(fit).savefig("logs/order-parameter.png")
