"""To and from dimod, whose energy is +sum w prod(s): the opposite sign to our couplings."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from torchbm.io.polynomial import Polynomial, expand_products
from torchbm.models.hamiltonian import Hamiltonian, require_no_forbidden
from torchbm.nn import Machine
from torchbm.sites.owner import require_plain_spins

try:
    import dimod
except ImportError as error:
    raise ImportError("this needs dimod, an optional extra: pip install dimod") from error


def from_dimod(model: dimod.BinaryPolynomial | dimod.BinaryQuadraticModel) -> Hamiltonian:
    """Convert one of dimod's models.

    Args:
        model: A `BinaryPolynomial` or `BinaryQuadraticModel`.

    Returns:
        A Hamiltonian with the same energies. Its labels are sorted.

    Examples:
        >>> from_dimod(to_bqm(tb.models.square(4))).n_spins
        16
    """
    if isinstance(model, dimod.BinaryQuadraticModel):
        terms = {(): model.offset, **{(v,): w for v, w in model.linear.items()}, **model.quadratic}
    elif isinstance(model, dimod.BinaryPolynomial):
        terms = {tuple(term): weight for term, weight in model.items()}
    else:
        raise TypeError(
            f"expected a BinaryPolynomial or BinaryQuadraticModel, not {type(model).__name__}"
        )
    polynomial = Polynomial("dimod")
    for term, weight in terms.items():
        polynomial.add(term, weight)
    return polynomial.hamiltonian(model.vartype is dimod.BINARY)


def to_polynomial(
    hamiltonian: Hamiltonian, vartype: str | dimod.Vartype = "SPIN"
) -> dimod.BinaryPolynomial:
    """Convert a model of any order to dimod's form.

    Args:
        hamiltonian: The model.
        vartype: "SPIN" or "BINARY".

    Returns:
        A `BinaryPolynomial` with the same energies, where the spin +1 is the binary 1.

    Examples:
        >>> to_polynomial(tb.Hamiltonian({(0, 1, 2): 1.0})).degree
        3
    """
    return dimod.BinaryPolynomial(_weights(hamiltonian, hamiltonian.labels, vartype), vartype)


def to_bqm(
    model: Hamiltonian | Machine, vartype: str | dimod.Vartype = "SPIN"
) -> dimod.BinaryQuadraticModel:
    """Convert a pairwise model to dimod's form.

    Args:
        model: A pairwise Hamiltonian, or a machine, which is then to be sampled at beta = 1.
        vartype: "SPIN" or "BINARY".

    Returns:
        A `BinaryQuadraticModel`. A machine's added units are labelled ("hidden", j) and ("deep",
        k).

    Examples:
        >>> to_bqm(tb.models.square(4)).num_interactions
        32
    """
    labels = list(model.labels)
    if isinstance(model, Machine):
        labels += [("hidden", unit) for unit in range(model.n_hidden)]
        labels += [("deep", unit) for unit in range(model.n_deep)]
        if len(set(labels)) < len(labels):
            raise ValueError(
                "labels such as ('hidden', 0) are kept for the added units; rename yours"
            )
        model = model.extended()
    if model.order > 2:
        raise ValueError(
            f"a quadratic model cannot hold {model.order}-spin terms; "
            "use to_bqm on tb.quadratize(h) or tb.transform(h, beta), or to_polynomial(h)"
        )
    weights = _weights(model, labels, vartype)
    linear = {label: weights[label,] for label in labels}
    quadratic = {term: weight for term, weight in weights.items() if len(term) == 2}
    converted = dimod.BinaryQuadraticModel(linear, {}, weights.get((), 0.0), vartype)
    converted.add_quadratic_from(quadratic)  # afterwards, so that the variables keep their order
    return converted


def _weights(
    hamiltonian: Hamiltonian, labels: Sequence[Hashable], vartype: Any
) -> dict[Any, float]:
    require_no_forbidden(hamiltonian, "dimod's model", "give them a finite energy")
    require_plain_spins(hamiltonian, "dimod's model")
    if dimod.as_vartype(vartype) is dimod.BINARY:
        groups = [(g.sites.numpy(), g.couplings.numpy()) for g in hamiltonian.groups.values()]
        expanded: list[Any] = [*expand_products(groups, 2.0, -1.0), ([[]], hamiltonian.constant)]
        hamiltonian = Hamiltonian.from_arrays(expanded, hamiltonian.n_spins)
    weights: dict[Any, float] = {(label,): 0.0 for label in labels}
    for term, coupling in hamiltonian.terms().items():
        weights[tuple(labels[site] for site in term)] = -coupling
    return weights
