"""The public names. `torchbm` takes them from here on first use."""

from torchbm import models, samplers
from torchbm import statistics as analysis
from torchbm.inference.boltzmann import Boltzmann
from torchbm.inference.contacts import pair_strengths
from torchbm.inference.effective import effective_hamiltonian
from torchbm.inference.likelihood import log_likelihood
from torchbm.inference.partition import log_partition
from torchbm.io.reading import read
from torchbm.io.storage import load, save
from torchbm.io.text import ReadWarning
from torchbm.io.writing import write
from torchbm.learning.comparison import compare
from torchbm.learning.data import dataset
from torchbm.learning.discovery.discover import discover
from torchbm.learning.discovery.missed import missed_terms
from torchbm.learning.fitting import fit
from torchbm.learning.own_loop import optimizer_for
from torchbm.mapping.star_square import quadratize
from torchbm.models.disorder import Disorder
from torchbm.models.geometry import Grid, Symmetry
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.models.labels import Site
from torchbm.models.vector import VectorHamiltonian
from torchbm.nn import DBM, RBM, IsingModule
from torchbm.nn.exact import exact_weights, transform, verify
from torchbm.results.curve import Curve
from torchbm.results.minimum import Minimum
from torchbm.results.run import Run
from torchbm.simulation.disorder import sample_disorder
from torchbm.simulation.minimizing import minimize
from torchbm.simulation.sampling import sample
from torchbm.simulation.scanning import scan
from torchbm.simulation.thermodynamics import thermodynamics
from torchbm.statistics.convergence import ConvergenceWarning
from torchbm.statistics.estimates import Estimate

__all__ = [
    "DBM",
    "RBM",
    "Boltzmann",
    "ConvergenceWarning",
    "Curve",
    "Disorder",
    "Estimate",
    "Grid",
    "Hamiltonian",
    "IsingModule",
    "Minimum",
    "ReadWarning",
    "Run",
    "Site",
    "Symmetry",
    "VectorHamiltonian",
    "analysis",
    "compare",
    "dataset",
    "discover",
    "effective_hamiltonian",
    "exact_weights",
    "fit",
    "load",
    "log_likelihood",
    "log_partition",
    "minimize",
    "missed_terms",
    "models",
    "optimizer_for",
    "pair_strengths",
    "quadratize",
    "read",
    "sample",
    "sample_disorder",
    "samplers",
    "save",
    "scan",
    "thermodynamics",
    "transform",
    "verify",
    "write",
]
