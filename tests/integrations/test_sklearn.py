import numpy as np
import pytest
import truth
from cases import strong
from scipy.special import logsumexp, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from torchbm.integrations.sklearn import BoltzmannMachine, from_sklearn, to_sklearn


def sklearn_free_energy(model, bits):
    hidden = bits @ model.components_.T + model.intercept_hidden_
    return -bits @ model.intercept_visible_ - np.logaddexp(0, hidden).sum(1)


def test_binary_units_and_scikit_learn():
    from sklearn.neural_network import BernoulliRBM

    bits, hidden = (truth.states(5) + 1) / 2, (truth.states(3) + 1) / 2
    theirs = BernoulliRBM(3, learning_rate=0.5, n_iter=20, random_state=0).fit(bits[::3])
    ours = from_sklearn(theirs)
    np.testing.assert_allclose(
        ours(2 * bits - 1).detach(), sklearn_free_energy(theirs, bits), atol=1e-12
    )
    rbm = strong(5, 3)
    weight, a, b, offset = (part.numpy() for part in rbm.to_dense(units="binary"))
    free = offset - bits @ a - logsumexp((bits @ weight + b) @ hidden.T, axis=1)
    np.testing.assert_allclose(free, truth.free_energies(rbm), atol=1e-12)
    back = to_sklearn(rbm)
    np.testing.assert_allclose(
        softmax(-sklearn_free_energy(back, bits)), softmax(-free), atol=1e-12
    )
    assert back.transform(bits).shape == (32, 3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_estimator_passes_the_checks_of_scikit_learn():
    results = check_estimator(BoltzmannMachine(3, updates=3))
    assert sum(own["status"] == "passed" for own in results) > 40


def test_the_estimators_scores_and_samples_are_its_machines():
    p = truth.probabilities({(0, 1): 0.9, (1, 2, 3): 0.7, (2,): 0.4}, 4, 1)
    bits, states = truth.draw(p, 4000) > 0, truth.states(4)
    model = BoltzmannMachine(6, updates=100).fit(bits)
    q = softmax(-truth.free_energies(model.machine_))
    assert model.score_samples(states > 0) == pytest.approx(np.log(q)) and p @ np.log(p / q) < 0.01
    seen = model.score_samples([[1, np.nan, 0, np.nan]] * 200).mean()
    assert seen == pytest.approx(np.log(q[(states[:, 0] > 0) & (states[:, 2] < 0)].sum()), abs=0.02)
    assert truth.misfit(2 * model.sample(4000) - 1, q) < truth.BOUND
    with pytest.warns(UserWarning, match="not binary"):
        model.transform(np.full((1, 4), 0.3))


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
def test_the_estimator_in_a_search_and_a_pipeline():
    generator = np.random.default_rng(0)
    causes = generator.random((900, 3)) < 0.5
    bits = np.repeat(causes, 4, 1) ^ (generator.random((900, 12)) < 0.05)
    search = GridSearchCV(BoltzmannMachine(updates=30), {"n_hidden": [1, 4]}, cv=2).fit(bits)
    assert search.best_params_ == {"n_hidden": 4}
    pipeline = make_pipeline(search.best_estimator_, LogisticRegression())
    assert pipeline.fit(bits, causes[:, 0]).score(bits, causes[:, 0]) > 0.95
