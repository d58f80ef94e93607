"""`tb.fit` past the sizes that can be enumerated."""

import os
import signal
import warnings

import numpy as np
import pytest
import torch
import truth
from scipy.special import logsumexp
from torch.utils.data import DataLoader, TensorDataset
from truth import BOUND

import torchbm as tb
from torchbm.learning.scoring import machines


def clusters(n_spins, shares, noise, count, up=0.5, seed=0):
    """Noisy copies of a few patterns, and the log-likelihood of each under that very model."""
    generator = np.random.default_rng(seed)
    patterns = np.where(generator.random((len(shares), n_spins)) < up, 1, -1)
    flips = np.where(generator.random((count, n_spins)) < noise, -1, 1)
    data = patterns[generator.choice(len(shares), count, p=shares)] * flips
    wrong = (n_spins - data @ patterns.T) / 2
    each = np.log(shares) + wrong * np.log(noise) + (n_spins - wrong) * np.log1p(-noise)
    return data, logsumexp(each, axis=1)


def exact_log_likelihood(rbm, data):
    weight, a, b, _ = (part.double().numpy() for part in rbm.to_dense())
    hidden = truth.states(rbm.n_hidden)
    on_visible, on_hidden = hidden @ weight.T + a, data @ weight + b
    log_z = logsumexp(np.logaddexp(on_visible, -on_visible).sum(1) + hidden @ b)
    return (np.logaddexp(on_hidden, -on_hidden).sum(1) + data @ a).mean() - log_z


def independent(data):
    up = ((data > 0).sum(0) + 1) / (len(data) + 2)
    return np.log(np.where(data > 0, up, 1 - up)).sum(1).mean()


@pytest.mark.parametrize(("sign", "dtype"), [(1, torch.float64), (-1, torch.float32)])
def test_the_defaults_learn_images_that_are_mostly_background(sign, dtype):
    generator = np.random.default_rng(0)
    strokes, used = generator.random((6, 400)) < 0.08, generator.random((2000, 6)) < 0.4
    images = sign * np.where(
        generator.random((2000, 400)) < np.where(used @ strokes, 0.8, 0.01), 1, -1
    )
    rbm = tb.fit(tb.RBM(400, 10, dtype=dtype), images, updates=300)
    assert exact_log_likelihood(rbm, images) > 0.7 * independent(images)
    assert rbm.weight.dtype == dtype


@pytest.mark.parametrize(
    "options",
    [
        {"updates": 1000, "batch_size": 64},
        {"method": "persistent"},  # chains that stay in their modes need the whole default length
        {"updates": 1000, "batch_size": 64, "sampler": "tempering", "chains": 32},
    ],
)
def test_separate_modes_get_their_weights(options):
    data, true = clusters(60, [0.7, 0.2, 0.1], 0.05, 2000)
    rbm = tb.fit(tb.RBM(60, 12), data, **options)
    assert exact_log_likelihood(rbm, data) > true.mean() - 0.5


def test_modes_that_cannot_be_corrected_warn_and_tempering_weighs_them():
    data, true = clusters(60, [0.7, 0.2, 0.1], 0.05, 2000)
    options = {"updates": 1000, "batch_size": 64, "method": "persistent", "sweeps": 1}
    plain, tempered = (tb.RBM(60, 12) for _ in range(2))
    for machine in (plain, tempered):
        machine.hidden_bias.requires_grad_(False)
    with pytest.warns(tb.ConvergenceWarning, match="clusters wrongly.*sampler='tempering'"):
        tb.fit(plain, data, chains=64, **options)
    tb.fit(tempered, data, sampler="tempering", chains=32, **options)
    scores = [exact_log_likelihood(machine, data) for machine in (plain, tempered)]
    assert scores[0] < true.mean() - 0.5 < scores[1]


def test_a_machine_that_learned_nonsense_warns():
    data = clusters(200, [0.5, 0.5], 0.1, 500, up=0.1)[0]
    with pytest.warns(tb.ConvergenceWarning, match="worse than independent.*learning_rate=0.075"):
        tb.fit(tb.RBM(200, 8), data, learning_rate=0.3, updates=20, callback=lambda n: n == 9)
    stuck = tb.RBM(200, 8)
    stuck.hidden_bias.data[:6] = 20
    with pytest.warns(tb.ConvergenceWarning, match="75% of its hidden units are saturated"):
        tb.fit(stuck, data, updates=100)


def test_weights_that_run_away_come_back_at_half_the_rate():
    data, true = clusters(60, [0.7, 0.3], 0.05, 2000)
    rbm = tb.RBM(60, 12)

    def wreck(done):
        if done == 299:
            rbm.visible_bias.data += 20

    tb.fit(rbm, data, method="persistent", updates=1000, batch_size=64, callback=wreck)
    rates = dict(zip(rbm.history["update"], rbm.history["learning_rate"], strict=True))
    assert rates[400] == rates[200] / 2 and exact_log_likelihood(rbm, data) > true.mean() - 0.5


def test_overfitting_is_undone():
    data = clusters(10, [0.5, 0.5], 0.3, 400)[0]
    rbm = tb.fit(tb.RBM(10, 12), data[:20], validation=data[20:], updates=100)
    scores = rbm.history["validation"]
    assert exact_log_likelihood(rbm, data[20:]) == pytest.approx(max(scores))
    assert scores[-1] < max(scores) - 1


def test_a_loader_of_labelled_images_and_the_history():
    data = torch.from_numpy(clusters(36, [0.5, 0.5], 0.2, 600)[0])
    loader = DataLoader(TensorDataset((data[100:] > 0).view(-1, 1, 6, 6), torch.arange(500)), 64)
    options = {"updates": 60, "chains": 20, "method": "persistent", "validation": data[:100] > 0}
    with pytest.warns(UserWarning, match="taken for labels"):
        rbm = tb.fit(tb.RBM(36, 4), loader, units="binary", **options)
    assert torch.equal(rbm.weight, tb.fit(tb.RBM(36, 4), data[100:], **options).weight)
    history = rbm.history
    assert history["update"] == list(range(0, 61, 6)) and len(history.plot().axes) == 2
    assert history["validation"][-1] > history["validation"][0] + 3
    # A fit that is stopped keeps its last weights, and corrects nothing.
    last = tb.fit(tb.RBM(36, 4), data[100:], callback=lambda n: n == 60, **options)
    assert history["validation"][-1] == pytest.approx(
        tb.log_likelihood(last, data[:100], "pseudo").mean, abs=1e-4
    )


@pytest.mark.parametrize("grey", [torch.rand(5, 4), torch.arange(236, 256).view(5, 4).byte()])
def test_grey_levels_are_told_how_to_binarise(grey):
    with pytest.raises(ValueError, match=r"Binarise.*data > .*units='binary'"):
        tb.fit(tb.RBM(4, 2), grey)


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
@pytest.mark.parametrize("stop", [40, 110])
@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ((30, 40), {"sparsity": "auto"}),
        ((30, 5), {"sampler": "tempering"}),
        ((30, 5, 3), {"method": "contrastive"}),
    ],
)
def test_ctrl_c_saves_a_training_that_resumes_bit_for_bit(sizes, options, stop, tmp_path):
    data, path = clusters(30, [0.5, 0.5], 0.2, 300)[0], tmp_path / "training.tbm"
    kind = tb.RBM if len(sizes) == 2 else tb.DBM

    def fit(**more):
        return tb.fit(kind(*sizes), data, **{"updates": 130, "batch_size": 16, **options, **more})

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=path, callback=lambda n: n == stop and os.kill(os.getpid(), signal.SIGINT))
    signal.signal(signal.SIGINT, before)
    assert tb.load(path).done == stop
    torch.testing.assert_close(
        fit(checkpoint=path).state_dict(), fit().state_dict(), rtol=0, atol=0
    )
    with pytest.raises(ValueError, match="seed=0, not 1"):
        fit(checkpoint=path, seed=1)


def test_the_exact_gradient_resumes_too(tmp_path):
    data = truth.draw(truth.probabilities({(0, 1): 0.8, (1, 2, 3): 0.5}, 4, 1), 2000)
    tb.fit(tb.RBM(4, 4), data, checkpoint=tmp_path / "a.tbm", callback=lambda n: n == 5)
    resumed, whole = (tb.fit(tb.RBM(4, 4), data, checkpoint=p) for p in (tmp_path / "a.tbm", None))
    assert 5 in resumed.history["update"]
    assert exact_log_likelihood(resumed, data) == pytest.approx(
        exact_log_likelihood(whole, data), abs=2e-3
    )


@pytest.mark.parametrize("method", ["exact", "persistent"])
def test_a_dense_deep_machine_learns(method):
    p = truth.probabilities({(0, 1): 0.8, (1, 2): -0.6, (3,): 0.5, (2, 3, 4): 0.3}, 5, 1)
    dbm = tb.fit(
        tb.DBM(5, 6, 2),
        truth.draw(p, 10_000),
        method=method,
        updates=100 if method == "exact" else 500,
    )
    free = truth.free_energies(dbm)
    assert p @ (np.log(p) + free) + logsumexp(-free) < (0.005 if method == "exact" else 0.05)


def test_sparsity_finds_the_triangles_of_the_kagome_model():
    h = tb.models.kagome(3, 0.3)
    rbm = tb.fit(tb.RBM(27, 27), tb.dataset(h, 0.3, 50_000), sparsity="auto", updates=3000)
    found = tb.compare(rbm, h, 0.3)
    assert found.couplings[3].recovered > 0.8 and found.kl < 0.05
    assert (rbm.weight != 0).sum() < 27 * 4


def planted(n_spins, n_true, n_false):
    candidates = list(truth.random_terms(n_spins, [2, 3] * ((n_true + n_false) // 2), 0))
    signs = np.random.default_rng(0).choice([-0.3, 0.25], n_true)
    true = dict(zip(candidates, signs, strict=False))
    module = tb.IsingModule(tb.Hamiltonian(dict.fromkeys(candidates, 1.0), n_spins))
    return true, module, np.array([true.get(term, 0.0) for term in module.hamiltonian().terms()])


@pytest.mark.parametrize("method", ["pseudo", "exact", "persistent"])
def test_learned_couplings_scatter_as_their_errors_say(method):
    true, module, couplings = planted(12, 16, 200)
    tb.fit(module, truth.draw(truth.probabilities(true, 12, 1), 20_000), method=method)
    scores = (module.couplings.detach().numpy() - couplings) / module.errors.numpy()
    assert np.abs(scores).max() < BOUND
    assert abs(scores.std() - 1) < BOUND / (2 * len(scores)) ** 0.5 < 0.3


@pytest.mark.parametrize("sparsity", ["auto", 0.1])
def test_pruning_leaves_the_true_terms(sparsity, tmp_path):
    true, module, _ = planted(14, 14, 140)
    p = truth.probabilities(true, 14, 1)
    learned = tb.fit(
        module, truth.draw(p, 20_000), method="pseudo", sparsity=sparsity
    ).hamiltonian()
    assert learned.terms() == pytest.approx(true, abs=BOUND * float(module.errors.max()))
    assert tb.compare(module, tb.Hamiltonian(true, 14), 1).kl < 2e-3
    tb.save(module, tmp_path / "module.tbm")
    back = tb.load(tmp_path / "module.tbm")
    torch.testing.assert_close(back.state_dict(), module.state_dict(), rtol=0, atol=0)
    exact = truth.probabilities(learned.terms(), 14, 1) @ truth.energies(
        learned.terms(), truth.states(14)
    )
    assert truth.distance(tb.sample(back)["energy"], exact / 14) < BOUND


@pytest.mark.parametrize("method", ["pseudo", "exact"])
def test_couplings_that_the_data_leaves_open_warn(method):
    module = tb.IsingModule(tb.Hamiltonian({(0, 1): 1.0, (1, 2): 1.0}))
    with pytest.warns(tb.ConvergenceWarning, match="hardly determines 1 of"):
        tb.fit(module, [[1, 1, 1], [-1, -1, 1], [1, 1, -1], [-1, -1, -1]] * 50, method=method)


def test_a_sampler_follows_a_modules_couplings():
    module = tb.IsingModule(tb.Hamiltonian({(0, 1): 1.0, (0, 1, 2): 0.3}))
    sampler = tb.samplers.Metropolis(module, 0.5)
    module.couplings.data[0] = -0.4
    spins = sampler.step(sampler.init(4096), 50).spins
    right, wrong = (truth.probabilities({(0, 1): j, (0, 1, 2): 0.3}, 3, 0.5) for j in (-0.4, 1))
    assert truth.misfit(spins, right) < BOUND < truth.misfit(spins, wrong)


def test_compare_says_what_is_out_of_reach(monkeypatch):
    h, rbm = tb.models.kagome(3, 0.3), tb.RBM(27, 30)
    rbm.weight.data *= 2
    whole = tb.compare(rbm, h, 0.2)
    monkeypatch.setattr("torchbm.learning.scoring.machines._ALL_TRIPLES", 10)
    monkeypatch.setattr("torchbm.inference.ais._WIDEST_BRACKET", 0)
    monkeypatch.setattr("torchbm.statistics.bridge._LEAST_OVERLAP", 1e9)
    found = tb.compare(rbm, h, 0.2)
    own = whole.couplings[3].true != 0
    np.testing.assert_allclose(
        found.couplings[3].learned, whole.couplings[3].learned[own], atol=1e-12
    )
    assert whole.kl > 1 and np.isnan(found.kl) and found.converged
    assert "log Z is out of reach" in str(found) and "own terms" in str(found)


def test_compare_lets_other_warnings_through(monkeypatch):
    def noisy(*arguments, sample=machines.sample, **options):
        warnings.warn("the kernels fell back", stacklevel=1)
        return sample(*arguments, **options)

    monkeypatch.setattr(machines, "sample", noisy)
    h = tb.models.square(3)
    with pytest.warns(UserWarning, match="fell back"):
        assert tb.compare(tb.transform(h, 0.2), h, 0.2, method="sampled", steps=100).converged


def test_a_resumed_fit_forgets_weights_that_other_validation_chose(tmp_path):
    generator = np.random.default_rng(0)
    data = np.repeat(generator.choice([-1, 1], (1500, 4)), 6, 1)
    data *= np.where(generator.random(data.shape) < 0.9, 1, -1)
    options = {"checkpoint": tmp_path / "fit.tbm", "progress": False}
    with warnings.catch_warnings(action="ignore"):  # eight updates are too few, and it says so
        tb.fit(tb.RBM(24, 8), data[:1200], validation=data[1200:], updates=8, **options)
    rbm = tb.fit(tb.RBM(24, 8), data[:1200], updates=200, **options)
    last = rbm.history["training"][-1]
    assert tb.log_likelihood(rbm, data[:1200]).mean == pytest.approx(last, abs=0.1)
