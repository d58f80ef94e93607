"""Exact Boltzmann machines and fast batched samplers for Ising models with many-spin terms."""

from torchbm import models, samplers
from torchbm.analysis.convergence import ConvergenceWarning
from torchbm.analysis.estimate import Estimate
from torchbm.analysis.run import Run
from torchbm.hamiltonian import Hamiltonian
from torchbm.io.reading import read
from torchbm.io.storage import load, save
from torchbm.io.writing import write
from torchbm.nn import DBM, RBM
from torchbm.nn.exact import transform, verify
from torchbm.simulation.sampling import sample
from torchbm.symmetry import Symmetry
from torchbm.version import __version__
