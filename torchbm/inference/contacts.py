"""`tb.pair_strengths`: how strongly each two q-state sites are coupled."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Array, Data
from torchbm.data.alignments import gap_spins
from torchbm.data.table import observations
from torchbm.inference.effective import effective_hamiltonian, in_double
from torchbm.models.hamiltonian import Hamiltonian, require_no_forbidden
from torchbm.nn import RBM, Machine
from torchbm.samplers.core.kinds import subject_of
from torchbm.samplers.core.subject import IsingModel
from torchbm.sites.one_hot import OneHot


@torch.no_grad()
@checks.host_tensors
def pair_strengths(
    model: IsingModel,
    data: Data | None = None,
    *,
    weights: Array | str | None = None,
    corrected: bool = True,
) -> Tensor:
    """How strongly each two sites are coupled, as in predicting the contacts of a protein.

    A strength is the Frobenius norm of the pair's table in the zero-sum gauge. The gap of an
    alignment is left out of it.

    Args:
        model: A Hamiltonian or a module.
        data: Rows to average over. A dense RBM needs them, as its couplings depend on the other
            sites.
        weights: Of the rows, as in `tb.fit`.
        corrected: Whether the average product is taken off (Dunn, Wahl and Gloor, 2008).

    Returns:
        The strengths [sites, sites].

    Examples:
        >>> tb.pair_strengths(tb.models.potts(3)).shape
        torch.Size([9, 9])
    """
    subject = subject_of(model, 1.0)
    require_no_forbidden(model, "tb.pair_strengths", "give them a finite energy")
    if (one_hot := model.one_hot) is None:
        raise ValueError("pair_strengths is for sites with q states; plain spins have couplings")
    checks.within_memory(
        32 * (one_hot.n_sites * one_hot.widest) ** 2, "the pairs", "use fewer sites"
    )
    if isinstance(model, RBM) and subject.is_dense:
        if data is None:
            raise ValueError("a dense RBM's pairs depend on the other sites; give its data too")
        rows, rbm = (
            observations(data, one_hot, "spin", weights).to("cpu"),
            in_double(model),
        )
        variances = (
            rows.counts @ rbm.hidden_field(rows.spins.double()).cosh() ** -2 / rows.n_samples
        )
        matrix = 4 * (rbm.weight * variances) @ rbm.weight.T
    else:
        terms = (
            effective_hamiltonian(model) if isinstance(model, Machine) else subject.hamiltonian()
        )
        assert terms is not None
        matrix = _pair_matrix(terms, one_hot)
    matrix, gaps = one_hot.centred(one_hot.centred(matrix).T), gap_spins(one_hot)
    matrix[gaps] = matrix[:, gaps] = 0
    squares = one_hot.padded(one_hot.padded(matrix.square(), 0).sum(2).T, 0).sum(2)
    norms = squares.sqrt().fill_diagonal_(0)
    if not corrected or not norms.any():
        return norms
    sums, size = norms.sum(0), len(norms)
    return (norms - torch.outer(sums, sums) / sums.sum() * size / (size - 1)).fill_diagonal_(0)


def _pair_matrix(model: Hamiltonian, one_hot: OneHot) -> Tensor:
    """The pairs' tables as one symmetric matrix [n_spins, n_spins]."""
    matrix = np.zeros((one_hot.n_spins, one_hot.n_spins))
    if model.order == 2:  # centring then gives the tables, far more quickly
        spins, couplings = model.groups[2]
        matrix[tuple(spins.numpy().T)] = -4 * couplings.numpy()
    for sites, table in model.tables().items() if model.order > 2 else ():
        if len(sites) == 2:
            matrix[np.ix_(*(one_hot.spins_of(np.array([site])) for site in sites))] = table
    return torch.from_numpy(matrix + matrix.T)
