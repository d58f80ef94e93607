"""A machine as a scikit-learn estimator. Users import it from `torchbm.integrations.sklearn`."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.inference.boltzmann import Boltzmann
from torchbm.inference.partition import log_partition
from torchbm.inference.posterior import (
    completed,
    is_too_deep,
    probabilities_of_hidden,
    summed_log_weights,
)
from torchbm.learning.fitting import fit
from torchbm.nn import DBM, RBM
from torchbm.sites.spins import Spins


class BoltzmannMachine(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A density model of binary rows, and a transformer to its hidden units. `tb.fit` trains it.

    Rows hold 0 and 1, or -1 and 1, and NaN where an entry is missing. Unlike that of scikit-learn's
    `BernoulliRBM`, the score is the log-likelihood, so `GridSearchCV` can compare machines by it.

    Args:
        n_hidden: The number of hidden units.
        n_deep: Of deep units. With any, the machine is a DBM.
        binarize: Values above it count as 1. Without it, data that is not binary is cut in the
            middle of its range, with a warning.
        updates: As in `tb.fit`, like the next four.
        batch_size: Rows in an update.
        learning_rate: Adam's, at the start.
        sparsity: None for a penalty that held-out rows choose, 0 for none, or else pruning.
        sampler: Of the persistent chains.
        random_state: A seed, or a `RandomState` that gives one.

    Attributes:
        machine_: The trained `tb.RBM` or `tb.DBM`, on spins of ±1. Its `history` has the verdict.
        components_: Its weights [n_hidden, n_features], for units of 0 and 1.
        log_partition_: Its log Z, as an `Estimate`. That error is common to all scores.

    Examples:
        >>> from torchbm.integrations.sklearn import BoltzmannMachine
        >>> bits = tb.dataset(tb.models.square(3), 0.3, 2000).spins.numpy() > 0
        >>> BoltzmannMachine(n_hidden=4, updates=50).fit(bits).transform(bits).shape
        (2000, 4)
    """

    def __init__(
        self,
        n_hidden: int = 100,
        *,
        n_deep: int = 0,
        binarize: float | None = None,
        updates: int | None = None,
        batch_size: int = 256,
        learning_rate: float | None = None,
        sparsity: float | str | None = None,
        sampler: str = "gibbs",
        random_state: Any = 0,
    ) -> None:
        self.n_hidden, self.n_deep, self.binarize = n_hidden, n_deep, binarize
        self.updates, self.batch_size, self.learning_rate = updates, batch_size, learning_rate
        self.sparsity, self.sampler, self.random_state = sparsity, sampler, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train a new machine on `X` [samples, features]. `y` is ignored."""
        rows, seed = self._rows(X, fitting=True), self._seed(self.random_state)
        sizes = rows.n_spins, self.n_hidden
        machine = DBM(*sizes, self.n_deep, seed=seed) if self.n_deep else RBM(*sizes, seed=seed)
        names = ("updates", "batch_size", "learning_rate", "sparsity", "sampler")
        options = {name: getattr(self, name) for name in names}
        self.machine_ = fit(machine, rows, seed=seed, progress=False, **options).requires_grad_(
            False
        )
        whole = completed(machine, rows.thinned(4096))
        self.log_partition_ = log_partition(machine, data=whole, seed=seed, progress=False)
        self.components_ = machine.to_dense(units="binary")[0].T.numpy()
        self._means, self._n_features_out = rows.means, self.n_hidden
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The chance [samples, n_hidden] that each hidden unit is on."""
        rows = self._rows(X)
        return probabilities_of_hidden(self.machine_, rows, self._means).numpy()

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-likelihood [samples] of each row, with its missing entries summed over."""
        rows, machine = self._rows(X), self.machine_
        summed = ~rows.spins.all(1) | is_too_deep(machine, len(rows))
        logs = torch.empty(len(rows), dtype=torch.float64, device="cpu")
        if summed.any():
            logs[summed] = summed_log_weights(machine, rows[summed], steps=128)[0]
        if not summed.all():
            logs[~summed] = -machine.free_energy(rows.spins[~summed])
        return logs.numpy() - self.log_partition_.mean

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`. `y` is ignored."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Rows [n_samples, features] of 0 and 1, or of -1 and 1 if the training's were so."""
        check_is_fitted(self)
        count = checks.whole_number(n_samples, "n_samples", 1)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(
                self._seed(self.random_state if random_state is None else random_state)
            )
            return np.where(Boltzmann(self.machine_).sample((count,)).numpy() > 0, 1, self._low)

    @staticmethod
    def _seed(random_state: Any) -> int:
        return int(check_random_state(random_state).randint(2**31 - 1))

    def _rows(self, given: Any, fitting: bool = False) -> Observations:
        if not fitting:
            check_is_fitted(self)
        options = {"accept_sparse": "csr", "ensure_all_finite": "allow-nan"}
        values = validate_data(self, given, reset=fitting, **options)
        checks.within_memory(4 * np.prod(values.shape), "the rows", "use fewer of them")
        values = values.toarray() if sparse.issparse(values) else values
        seen = values[values == values].astype(float)  # NaN alone differs from itself
        low = -1 if (seen == -1).any() else 0
        binary = ((seen == 1) | (seen == low)).all()
        if fitting:
            middle = 0.5 if binary else (seen.min() + seen.max()) / 2
            self._threshold = middle if self.binarize is None else self.binarize
            self._low = low if binary else 0
        if self.binarize is None and not binary:
            checks.warn(
                f"the data is not binary, so values above {self._threshold:g} count as 1, and the "
                "others as 0; choose that yourself with binarize="
            )
        spins = np.where(values > self._threshold, np.int8(1), np.int8(-1)) * (values == values)
        return Observations(torch.from_numpy(np.ascontiguousarray(spins)), Spins(spins.shape[1]))
