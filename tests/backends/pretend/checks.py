"""The public interface on the pretend device. `test_devices.py` runs this file."""

import sys

import numpy as np
import pytest
import torch
from device import GPU, BelowTheDispatcher, Factories, OnDevice, counts, on_host

import torchbm as tb
from torchbm.backends.triton import tiles
from torchbm.backends.triton.engine import TritonEngine
from torchbm.learning.modes import ClusterShares
from torchbm.simulation.names import SAMPLERS, named_sampler

pytestmark = pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
KAGOME, SQUARE = tb.models.kagome(2, 0.3), tb.models.square(16)
RING = tb.VectorHamiltonian({((i, (i + 1) % 16),): 1.0 for i in range(16)})
BRIEFLY = {"chains": 4, "steps": 3, "warmup": 0, "progress": False}
DATA = torch.from_numpy(np.random.default_rng(0).choice([-1, 1], (300, 64)))


@pytest.fixture(autouse=True)
def device(monkeypatch):
    monkeypatch.setattr(tb.checks, "has_values", lambda _: True)
    monkeypatch.setattr(sys.modules["torch.optim.adam"], "_device_dtype_check_for_fused", id)
    monkeypatch.setattr(
        "torchbm.samplers.tempering.parallel.choose_ladder",
        lambda s: [s.beta, s.beta / 2, s.beta / 4],
    )
    # A fit's last check anneals, and every operation here is slow.
    monkeypatch.setattr("torchbm.inference.ais._PILOT_STEPS", 2)
    monkeypatch.setattr(ClusterShares.__init__, "__defaults__", (2, False))
    with BelowTheDispatcher(), Factories(), torch.autograd.set_multithreading_enabled(False):
        yield


@pytest.fixture
def fused(monkeypatch):
    """Triton is the default, and its kernels are counted but not run."""

    def start(kernel, programs, like, arguments, constants):
        tensors = [value for value in arguments if isinstance(value, torch.Tensor)]
        assert all(isinstance(t, OnDevice) and t.is_contiguous() for t in tensors)
        counts["launches"] += 1
        if kernel.fn.__name__ in ("choose_swaps", "draw_layer"):  # later steps need valid values
            on_host(tensors[kernel.fn.__name__ == "draw_layer"]).fill_(1)

    monkeypatch.setattr(tiles, "start", start)
    for module in ("core.ising", "reflection"):
        monkeypatch.setattr(f"torchbm.samplers.{module}.engine_type", lambda *_: TritonEngine)


def for_each_step(work):
    found = []
    for steps in (2, 2, 6):
        counts.clear()
        work(steps)
        found.append(counts.copy())
    return {name: (found[2][name] - found[1][name]) / 4 for name in ("launches", "waits", "bytes")}


def test_the_device_keeps_its_rules_and_accounts():
    counts.clear()
    ones = torch.ones(5, device=GPU)
    assert float((ones + ones).sum()) == 10 and (counts["launches"], counts["waits"]) == (3, 1)
    with pytest.raises(RuntimeError, match="two devices"):
        ones + torch.ones(5)
    with pytest.raises(TypeError, match="NumPy"):
        ones.numpy()


def all_pairs(n):
    return tb.Hamiltonian.from_arrays([(np.stack(np.triu_indices(n, 1), axis=1), 0.1)])


@pytest.mark.parametrize(
    ("model", "name", "most"),
    [
        (SQUARE, "metropolis", 4),
        (SQUARE, "tempering", 8),
        (tb.models.potts(16, 5), "heat-bath", 6),
        (all_pairs(100), "metropolis", 3),
        (RING, "swendsen-wang+metropolis", 18),
    ],
)
def test_launches_in_a_measured_sweep(model, name, most, fused):
    sampler = named_sampler(name, model, 0.4, device=GPU)
    state, below = sampler.init(64), torch.zeros(64, dtype=torch.float64, device=GPU)
    found = for_each_step(lambda steps: sampler.measure(state, steps, below, False))
    assert 0 < found["launches"] <= most and found["waits"] == 0


def test_a_job_too_small_for_a_gpu_is_sent_to_the_cpu(fused):
    small, large = (
        named_sampler("metropolis", tb.models.square(size), 0.4, device=GPU) for size in (4, 128)
    )
    assert "device='cpu'" in small.slower_than_a_cpu(1, 10**6)
    assert not small.slower_than_a_cpu(1, 100) and not large.slower_than_a_cpu(64, 10**6)


def test_swaps_take_a_launch_for_each_colour_of_pairs(fused):
    sampler = named_sampler("metropolis", tb.models.square(32), 0.4, device=GPU, magnetization=0)
    state = sampler.init(64)
    found = for_each_step(lambda steps: sampler.step(state, steps))
    assert 2 <= found["launches"] <= 6 and found["waits"] == found["bytes"] == 0


def training(machine, sweeps=1):
    options = {"method": "persistent", "sweeps": sweeps, "progress": False}
    data = DATA[:, : machine.n_visible]
    return for_each_step(
        lambda n: tb.fit(machine, data, callback=lambda done: done == n, **options)
    )


def test_launches_in_a_training_step(fused):
    one, four = (training(tb.RBM(64, 32, device=GPU, dtype=torch.float32), n) for n in (1, 4))
    assert one["launches"] <= 40 and four["launches"] <= one["launches"] + 3 * 4
    assert one["waits"] == four["waits"] == 0


def test_a_sparse_machines_weights_stay_on_the_device_in_their_type(fused):
    machine = tb.transform(tb.models.kagome(4, 0.1), 0.4, device=GPU, dtype=torch.float32)
    assert training(machine)["bytes"] == 0
    assert (
        tb.samplers.Gibbs(machine).engine.kernels[0].fields.arguments(DATA)[4].dtype
        == torch.float32
    )


@pytest.mark.parametrize("name", [*SAMPLERS, "tempering"])
def test_the_device_gives_the_hosts_chains(name):
    options = {"backend": "torch", "keep_every": 1, "observables": {"one": lambda s: s[:, 0]}}
    here, there = (
        tb.sample(KAGOME, 0.4, name, device=d, **BRIEFLY, **options) for d in ("cpu", GPU)
    )
    assert there.spins.device == GPU and torch.equal(there.configurations, here.configurations)
    assert there["one"].mean == here["one"].mean and there.lowest_energy == here.lowest_energy


@pytest.mark.parametrize("name", ["heat-bath", "swendsen-wang", "gibbs", "exact", "tempering"])
def test_sites_with_q_states_give_the_hosts_chains(name):
    h = tb.models.potts(3, 3, field=0.2)
    options = {"backend": "torch", "clamp": {0: 1}, "observables": ["overlap"], **BRIEFLY}
    here, there = (tb.sample(h, 0.4, name, device=d, **options) for d in ("cpu", GPU))
    assert there.spins.device == GPU and torch.equal(there.spins.cpu(), here.spins)


def test_softmax_units_train_on_the_device():
    rbm = tb.RBM(4, 3, states=[2, 3, 3, 4], device=GPU)
    tb.fit(rbm, (DATA[:, :4] + 1) // 2, method="persistent", updates=3)
    annealed = tb.log_partition(rbm, method="ais", steps=6, chains=64, device=GPU)
    assert abs(annealed.mean - tb.log_partition(rbm).mean) < 4 * annealed.error


def test_the_public_interface(tmp_path):
    rbm = tb.transform(KAGOME, 0.4, device=GPU)
    assert tb.verify(rbm, KAGOME, 0.4)
    for model, beta in ((rbm, None), (tb.RBM(4, 3, device=GPU), None), (RING, 1.0)):
        options = {"device": "gpu", "checkpoint": tmp_path / f"{id(model)}.tbm", **BRIEFLY}
        tb.sample(model, beta, "metropolis", **options)
        assert tb.sample(model, beta, "metropolis", **options | {"steps": 5}).spins.device == GPU
    sampler = tb.samplers.Gibbs(KAGOME, 0.4, device="gpu")
    assert tb.sample(sampler, device="gpu:0", **BRIEFLY).spins.device == GPU
    dense = tb.fit(tb.RBM(12, 4, device=GPU), DATA[:, :12], method="persistent", updates=3)
    twin = tb.RBM.from_state_dict({name: t.cpu() for name, t in dense.state_dict().items()})
    assert tb.compare(dense, KAGOME, 0.4).kl == pytest.approx(tb.compare(twin, KAGOME, 0.4).kl)
    for model, beta in ((dense, None), (KAGOME, 0.05)):
        annealed = tb.log_partition(model, beta, "ais", steps=6, chains=64, device=GPU)
        assert abs(annealed.mean - tb.log_partition(model, beta).mean) < 4 * annealed.error


def test_discovery_scores_the_sets_on_the_device():
    data = DATA[:, :18].clone()
    data[:240, 0] = data[:240, 1] * data[:240, 2]
    found = tb.discover(data.to(GPU), device=GPU)
    assert found.couplings.device == GPU and [*found.candidates.terms()] == [(0, 1, 2)]


def test_another_default_device_changes_nothing():
    def work():
        h = tb.models.kagome(2, 0.3)
        runs = [tb.sample(h, 0.4, name, **BRIEFLY) for name in ("tempering", "swendsen-wang")]
        runs.append(tb.sample(tb.VectorHamiltonian({((0, 1),): 1.0}), 1.0, "metropolis", **BRIEFLY))
        assert tb.verify(tb.transform(h, 0.4), h, 0.4)
        return [run["energy"].mean for run in runs], tb.log_partition(h, 0.4).mean

    with torch.device(GPU):
        found = work()
    assert found == work()


def test_the_memory_guard_counts_the_largest_tensor():
    sampler = tb.samplers.Metropolis(all_pairs(60), 0.4, backend="torch", device=GPU)
    counts.clear()
    tb.sample(sampler, **BRIEFLY | {"chains": 64, "steps": 1})
    assert 64 * 1770 * 8 <= counts["largest"] <= 64 * sampler.bytes_per_chain


def test_budgets_suit_the_device(fused):
    small, large = (
        [
            tb.samplers.Metropolis(tb.models.square(size), 0.4, device=d).duration(256)
            for d in ("cpu", GPU)
        ]
        for size in (4, 256)
    )
    assert small[0] < small[1] and large[0] > 5 * large[1]
