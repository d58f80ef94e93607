import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from truth import DEVICE, on

import torchbm as tb
from torchbm.backends import choice as backends
from torchbm.simulation.names import named_sampler

pytest.importorskip("triton")
from torchbm.backends.triton import (
    categorical,
    clusters,
    dense,
    local,
    measuring,
    reflection,
    tiles,
)
from torchbm.cli.main import main


@pytest.mark.parametrize(
    "kind", ["symmetry-cluster+metropolis", "conditional-cluster", "gibbs", "wolff", "pair-cluster"]
)
def test_same_bonds_labels_and_chains_as_the_torch_backend(kind):
    h = tb.models.kagome(3, 0.4)
    ours, theirs = (named_sampler(kind, h, 0.45, **on(backend)) for backend in ("triton", "torch"))
    state = theirs.step(theirs.init(range(3, 10), seed=2**40 + 1), 2)
    assert torch.equal(ours.step(state).spins, theirs.step(state).spins)
    if kind not in ("gibbs", "pair-cluster"):
        assert torch.equal(*(s.engine.labels(state.visible, state.stream) for s in (ours, theirs)))


@pytest.mark.skipif(DEVICE != "cpu", reason="a GPU chooses its own order")
@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (tb.models.square(4) + tb.models.plaquette(4, 0.2), "pair-cluster"),
        (tb.models.kagome(2, 0.4), "symmetry-cluster+heat-bath"),
        (tb.models.potts(3, 3), "heat-bath"),
        (tb.models.square(6), "tempering"),
    ],
)
def test_a_gpus_tiles_in_any_order_give_the_same(model, kind, monkeypatch):
    from triton.runtime.interpreter import interpreter_builder as builder

    def shuffled(index, *others, place=builder.set_grid_idx):
        order = np.random.default_rng(0).permutation(builder.grid_dim[0])
        place(int(order[index]), *others)

    monkeypatch.setattr(builder, "set_grid_idx", shuffled)
    monkeypatch.setattr(tiles, "is_interpreted", lambda _: False)
    samplers = [named_sampler(kind, model, 0.45, [0.3], **on(name)) for name in ("triton", "torch")]
    if kind == "pair-cluster":
        samplers = [type(own)(model, 0.45, clusters=2, **own.setting) for own in samplers]
    state, below = samplers[1].init(12, start="random"), torch.zeros(12, dtype=torch.float64)
    (ours, seen), (theirs, wanted) = (own.measure(state, 1, below, False) for own in samplers)
    assert torch.equal(ours.spins, theirs.spins) and not torch.equal(ours.spins, state.spins)
    torch.testing.assert_close(seen.energy, wanted.energy, rtol=0, atol=1e-12)
    assert torch.equal(seen.lowest_spins, wanted.lowest_spins)


@pytest.mark.parametrize("kind", ["metropolis", "heat-bath"])
def test_dense_models_have_the_torch_backends_chains(kind):
    tables = np.random.default_rng(0).normal(size=(10, 5, 5)) / 2
    pairs = [(a, b) for a in range(5) for b in range(a)]
    models = [tb.models.random_p_spin(12, 3, 200)]
    models += [tb.Hamiltonian.from_tables(dict(zip(pairs, tables, strict=True)), 5)] * (
        kind != "metropolis"
    )
    for model in models:
        ours, theirs = (named_sampler(kind, model, 0.2, **on(name)) for name in ("triton", "torch"))
        state = theirs.init(3, start="random")
        assert ours.engine.kernels[0].is_dense
        assert torch.equal(ours.step(state, 2).spins, theirs.step(state, 2).spins)


def test_same_vector_spins_as_the_torch_backend():
    terms = {((0, 1),): 1.0, ((0, 1), (2, 3)): 0.6, ((1, 2), (1, 2)): -0.5}
    h, name = tb.VectorHamiltonian(terms, field=[0.1, 0, 0.4]), "conditional-cluster+metropolis"
    samplers = [named_sampler(name, h, 1.0, **on(backend)) for backend in ("triton", "torch")]
    state = samplers[1].init(9)
    ours, theirs = (sampler.step(state, 2).spins for sampler in samplers)
    torch.testing.assert_close(ours, theirs)
    assert not torch.allclose(ours, state.spins)


def test_every_kernel_compiles_for_ampere_and_hopper():
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    command = [sys.executable, Path(__file__).with_name("compile_triton.py"), "80", "90"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    names = [
        name
        for module in (categorical, clusters, dense, local, reflection, measuring)
        for name, value in vars(module).items()
        if getattr(getattr(value, "fn", None), "__module__", "") == module.__name__
        and {"LANES", "THREADS"} & set(value.arg_names)
    ]
    assert len(names) == 20
    assert set(done.stdout.splitlines()) == {f"{name} {gpu}" for name in names for gpu in (80, 90)}


def broken(*_):
    raise RuntimeError("no compiler")


def skipping(idle, start=tiles.start):
    return lambda kernel, *arguments: kernel is idle or start(kernel, *arguments)


def with_a_wrong_sign(kernel, programs, like, arguments, constants, start=tiles.start):
    if kernel is reflection.reflect:
        arguments = (arguments[0], -arguments[1], *arguments[2:])
    start(kernel, programs, like, arguments, constants)


@pytest.mark.parametrize(
    ("launch", "cause"),
    [
        (broken, "failed to build"),
        (skipping(clusters.flip_clusters), "disagree"),
        (skipping(local.kawasaki), "disagree"),
        (skipping(dense.dense_update), "disagree"),
        (skipping(dense.dense_values), "disagree"),
        (skipping(local.packed_update), "disagree"),
        (skipping(clusters.flip_largest), "disagree"),
        (with_a_wrong_sign, "disagree"),
    ],
)
def test_auto_falls_back_with_a_warning(launch, cause, monkeypatch):
    monkeypatch.setattr(tiles, "start", launch)
    with pytest.warns(UserWarning, match=cause):
        assert backends.checked_triton.__wrapped__(torch.device(DEVICE)).name == "torch"


def test_auto_takes_kernels_that_agree():
    assert backends.checked_triton(torch.device(DEVICE)).name == "triton"


@pytest.mark.parametrize("works", [True, False])
def test_the_check_command(works, monkeypatch, capsys):
    monkeypatch.setattr("torchbm.cli.checking._SECONDS", 1e-9)
    monkeypatch.setattr(tiles, "start", tiles.start if works else broken)
    assert main(["check", "--device", DEVICE, "--size", "3", "--chains", "4"]) == (not works)
    printed = capsys.readouterr().out
    assert ("all kernels pass" if works else "FAILED to run (RuntimeError: no compiler)") in printed
    assert len(printed.splitlines()[-1].split()) == 4 + works


def test_triton_on_a_cpu_is_refused(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="needs a CUDA device"):
        tb.samplers.Metropolis(tb.models.square(3), 1, backend="triton")
