"""Every result has `converged` and `problems`, and keeps them when it is stored."""

import pickle

import numpy as np
import pytest

import torchbm as tb

H, QUIET = tb.models.square(3), {"progress": False}
ROWS = np.random.default_rng(0).choice([-1, 1], (20, 5))
STUCK = tb.models.random_p_spin(60, 3, 300)
GOOD = {
    "run": lambda: tb.sample(H, 0.2, **QUIET),
    "curve": lambda: tb.thermodynamics(H, [0.1, 0.2], **QUIET),
    "minimum": lambda: tb.minimize(H),
    "samples": lambda: tb.dataset(H, 0.2, 10, **QUIET),
    "scan": lambda: tb.scan(tb.models.square, [3], [5.0], **QUIET),
    "log Z": lambda: tb.log_partition(H, 0.2),
    "comparison": lambda: tb.compare(tb.transform(H, 0.2), H, 0.2),
    "verification": lambda: tb.verify(tb.transform(H, 0.2), H, 0.2),
    "missed": lambda: tb.missed_terms(tb.Hamiltonian({}, 5), ROWS),
    "history": lambda: tb.fit(tb.RBM(5, 2), ROWS).history,
}
BAD = {
    "run": lambda: tb.sample(H, 0.2, steps=10, **QUIET),
    "its estimate": lambda: tb.sample(H, 0.2, steps=10, **QUIET)["energy"],
    "minimum": lambda: tb.minimize(H, target=-100),
    "scan": lambda: tb.scan(tb.models.square, [3], [5.0], steps=10, **QUIET),
    "log Z": lambda: tb.log_partition(STUCK, 3.0, "ais", steps=3),
    "likelihood": lambda: tb.log_likelihood(STUCK, np.ones((2, 60)), "ais", beta=3.0, steps=3),
    "comparison": lambda: tb.compare(tb.RBM(9, 2), H, 0.2, method="sampled", steps=10),
    "verification": lambda: tb.verify(tb.transform(H, 0.2), H, 0.3),
    "discovery": lambda: tb.discover(ROWS),
}


@pytest.mark.parametrize("name", GOOD)
def test_a_good_result_has_no_problems(name):
    result = GOOD[name]()
    assert result.converged and not result.problems


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
@pytest.mark.parametrize("name", BAD)
def test_a_bad_one_says_why(name):
    result = BAD[name]()
    assert not result.converged and len(result.problems[0]) > 20
    assert pickle.loads(pickle.dumps(result)).problems == result.problems


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
def test_stored_discoveries_and_fits_keep_their_verdicts(tmp_path):
    tb.save(found := tb.discover(ROWS), tmp_path / "found.tbm")
    assert str(tb.load(tmp_path / "found.tbm")) == str(found) and found.problems
    parity = np.random.default_rng(0).choice([-1, 1], (2000, 8))
    parity[:, 0] = parity[:, 1:4].prod(1)
    rbm = tb.fit(tb.RBM(8, 1), parity, checkpoint=tmp_path / "fit.tbm", updates=200)
    tb.save(rbm, tmp_path / "rbm.tbm")
    assert rbm.history.problems and tb.load(tmp_path / "fit.tbm").problems == rbm.history.problems
    assert tb.load(tmp_path / "rbm.tbm").history.problems == rbm.history.problems
