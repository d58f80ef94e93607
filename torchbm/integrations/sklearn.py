"""An estimator for scikit-learn, and conversions to and from its `BernoulliRBM`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torchbm.nn import RBM
from torchbm.sites.owner import require_plain_spins

if TYPE_CHECKING:
    from sklearn.neural_network import BernoulliRBM

    from torchbm.integrations.estimator import BoltzmannMachine

__all__ = ["BoltzmannMachine", "from_sklearn", "to_sklearn"]


def __getattr__(name: str) -> Any:
    """The estimator is loaded on use, since its base classes are scikit-learn's."""
    if name != "BoltzmannMachine":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        from torchbm.integrations.estimator import BoltzmannMachine
    except ImportError as error:
        raise ImportError(
            "this needs scikit-learn 1.6 or later: pip install -U scikit-learn"
        ) from error
    return BoltzmannMachine


def from_sklearn(estimator: BernoulliRBM) -> RBM:
    """Convert a `BernoulliRBM`, whose binary 1 becomes the spin +1.

    Args:
        estimator: A fitted one.

    Returns:
        An RBM with the same free energies.

    Examples:
        >>> from_sklearn(to_sklearn(tb.RBM(6, 4))).n_hidden
        4
    """
    if not hasattr(estimator, "intercept_visible_"):
        raise ValueError("expected a fitted BernoulliRBM; call its fit first")
    biases = estimator.intercept_visible_, estimator.intercept_hidden_
    return RBM.from_dense(estimator.components_.T, *biases, units="binary")


def to_sklearn(rbm: RBM) -> BernoulliRBM:
    """Convert an RBM to scikit-learn's.

    Args:
        rbm: One of plain spins.

    Returns:
        A `BernoulliRBM` with the same distribution. It has no constant, so all its free energies
        are shifted alike.

    Examples:
        >>> to_sklearn(tb.RBM(6, 4)).components_.shape
        (4, 6)
    """
    try:
        from sklearn.neural_network import BernoulliRBM
    except ImportError as error:
        raise ImportError("this needs scikit-learn: pip install scikit-learn") from error
    if not isinstance(rbm, RBM):
        raise TypeError(f"only an RBM fits a BernoulliRBM, not a {type(rbm).__name__}")
    require_plain_spins(rbm, "a BernoulliRBM")
    weight, visible, hidden, _ = (
        part.cpu().double().numpy() for part in rbm.to_dense(units="binary")
    )
    estimator = BernoulliRBM(n_components=rbm.n_hidden)
    estimator.components_ = weight.T.copy()
    estimator.intercept_visible_, estimator.intercept_hidden_ = visible, hidden
    # What its own fit would have set.
    vars(estimator).update(n_features_in_=rbm.n_visible, _n_features_out=rbm.n_hidden)
    return estimator
