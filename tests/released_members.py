"""Every member without an underscore, of the public classes and of objects made from them.

Run under a release, this prints that release's `members.json`.
"""

import importlib
import inspect
import json
import warnings

import torch

import torchbm as tb

MODULES = ("torchbm", "torchbm.samplers", "torchbm.analysis", "torchbm.lightning")


def objects():
    """By name, a way to make each. An earlier release lacks some of them."""
    h, quiet = tb.models.square(3), {"progress": False}
    rows = 2.0 * torch.randint(2, (200, 9), generator=torch.Generator().manual_seed(0)) - 1
    samplers = tb.samplers
    made = {
        "Hamiltonian": lambda: h,
        "tables": lambda: tb.models.potts(3, 3),
        "VectorHamiltonian": lambda: tb.VectorHamiltonian({((0, 1),): 1.0}),
        "Disorder": lambda: tb.Disorder(h, torch.ones(2, 18)),
        "RBM": lambda: tb.RBM(9, 2),
        "DBM": lambda: tb.transform(tb.models.plaquette(3), 0.3),
        "IsingModule": lambda: tb.IsingModule(h),
        "Verification": lambda: tb.verify(tb.transform(h, 0.3), h, 0.3),
        "State": lambda: samplers.Metropolis(h, 0.3).init(2),
        "Cycle": lambda: samplers.Cycle(samplers.Metropolis(h, 0.3), samplers.Gibbs(h, 0.3)),
        "ParallelTempering": lambda: samplers.ParallelTempering(h, 0.3),
        "fixed composition": lambda: samplers.Metropolis(h, 0.3, magnetization=1 / 9),
        "Run": lambda: tb.sample(h, 0.1, steps=60, **quiet),
        "Minimum": lambda: tb.minimize(h),
        "Samples": lambda: tb.dataset(h, 0.1, 10, **quiet),
        "Estimate": lambda: tb.log_partition(h, 0.1),
        "History": lambda: tb.fit(tb.RBM(9, 2), rows, updates=2, **quiet).history,
        "Comparison": lambda: tb.compare(tb.RBM(9, 2), h, 0.1),
        "Boltzmann": lambda: tb.Boltzmann(h, 0.3),
        "Discovery": lambda: tb.discover(rows, 2),
        "TrainingModule": lambda: tb_lightning().TrainingModule(tb.RBM(9, 2), rows),
        "SamplingModule": lambda: tb_lightning().SamplingModule(h, 0.3),
    }
    for name in ("Metropolis", "HeatBath", "Gibbs", "SwendsenWang", "Wolff", "Exact"):
        made[name] = lambda name=name: getattr(samplers, name)(h, 0.3)
    for module in MODULES:
        for name in (loaded := importlib.import_module(module)).__all__:
            if inspect.isclass(value := getattr(loaded, name)):
                made[f"{module}:{name}"] = lambda value=value: value
    return made


def tb_lightning():
    return importlib.import_module("torchbm.lightning")


def members(value):
    """Without those that other libraries' classes gave it."""
    kinds = (value if inspect.isclass(value) else type(value)).__mro__
    foreign = [kind for kind in kinds if not kind.__module__.startswith("torchbm")]
    inherited = {"training", *(name for kind in foreign for name in dir(kind))}
    return sorted(name for name in set(dir(value)) - inherited if name[0] != "_")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = {}
    for name, make in objects().items():
        try:
            found[name] = " ".join(members(make()))
        except (AttributeError, TypeError):
            continue
    print(json.dumps(found, indent=0))
