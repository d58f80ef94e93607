"""Programs written against earlier releases keep working.

Each release's fixture lists its public names with their parameters, and its commands' flags. A
parameter starts with a comma if it goes by keyword only, and ends with = if it has a default. The
first release's DBM has none listed, since its constructor only raised an error.
"""

import importlib
import inspect
import json
from functools import reduce
from pathlib import Path

import pytest
import released_members
import torch
import truth

import torchbm as tb
from torchbm.cli import parser

FOLDERS = sorted((Path(__file__).parent / "fixtures").glob("version-*"))
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def assert_takes(function, parameters):
    """Every call that fitted `parameters` fits still, with each value going where it went."""
    signature, words = inspect.signature(function), parameters.split()
    named = [word.strip(",=") for word in words if word[0] != "*"]
    in_order = [word.strip("=") for word in words if word[0] not in "*,"]
    assert list(signature.parameters)[: len(in_order)] == in_order
    signature.bind(**dict.fromkeys(named))
    signature.bind(
        *in_order, **{word[1:]: 0 for word in words if word[0] == "," and word[-1] != "="}
    )
    signature.bind(**{word.strip(","): 0 for word in words if word[0] != "*" and word[-1] != "="})
    kinds = {parameter.kind for parameter in signature.parameters.values()}
    for word in (word for word in words if word[0] == "*"):
        assert (
            inspect.Parameter.VAR_KEYWORD if word[1] == "*" else inspect.Parameter.VAR_POSITIONAL
        ) in kinds


@each_release
def test_names_and_signatures(folder):
    names = json.loads((folder / "interface.json").read_text())["names"]
    assert len(names) > 250
    for path, parameters in names.items():
        module, name = path.split(":")
        value = reduce(getattr, name.split("."), importlib.import_module(module))
        assert "." in name or name in importlib.import_module(module).__all__, path
        if parameters:
            try:
                assert_takes(value, parameters)
            except (AssertionError, TypeError) as error:
                pytest.fail(f"{path} no longer takes ({parameters}): {error}")


@pytest.mark.parametrize(
    "changed", [lambda b, a: 0, lambda a, b: 0, lambda a, b=1, *, c: 0, lambda a: 0]
)
def test_a_break_is_noticed(changed):
    assert_takes(lambda a, b=1, c=2, *, d=3: 0, "a b=")
    with pytest.raises((AssertionError, TypeError)):
        assert_takes(changed, "a b=")


@each_release
def test_flags(folder, capsys):
    for command, flags in json.loads((folder / "interface.json").read_text())["flags"].items():
        with pytest.raises(SystemExit):
            parser.parse([command, "--help"])
        offered = capsys.readouterr().out.replace(",", " ").split()
        assert set(flags.split()) <= set(offered)


@each_release
def test_every_module_imports_and_is_loaded_once(folder):
    for name in (folder / "modules.txt").read_text().split():
        if "triton" not in name or importlib.util.find_spec("triton"):
            module = importlib.import_module(name)
            path = Path(module.__file__).relative_to(Path(tb.__file__).parents[1]).with_suffix("")
            assert module.__name__ == ".".join(path.parts).removesuffix(".__init__")


@each_release
def test_pickled_samplers_step_on_and_results_print(folder):
    stored = torch.load(folder / "pickles.pt", weights_only=False)
    for sampler, state in stored["samplers"]:
        spins = sampler.step(state, 20).spins
        assert spins.shape == state.spins.shape and not torch.equal(spins, state.spins)
        if "clamp" in sampler.options:
            assert (spins[:, 0] == 1).all()
        if "magnetization" in sampler.options:
            assert not spins.sum(1).any()
    sampler = stored["samplers"][0][0]
    exact = truth.probabilities(sampler.model.terms(), 12, 0.4)
    assert truth.misfit(sampler.step(sampler.init(20_000), 100).spins, exact) < truth.BOUND
    assert isinstance(stored["results"][0]["energy"], tb.Estimate)
    assert all(map(str, stored["results"]))


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
def test_every_member_without_an_underscore():
    today = {name: make() for name, make in released_members.objects().items()}
    for folder in FOLDERS:
        for name, members in json.loads((folder / "members.json").read_text()).items():
            assert set(members.split()) <= set(dir(today[name])), (folder.name, name)


def test_the_members_that_samplers_had_in_the_second_release():
    sampler = tb.samplers.Metropolis(tb.models.square(4), 0.3, magnetization=0.5)
    assert sampler.composition.values == [0.5] and not sampler.composition.is_frozen
    spins = torch.zeros(2, 16)
    sampler.composition.arrange(spins, torch.arange(16.0).expand(2, -1))
    assert spins[0].tolist() == [1] * 12 + [-1] * 4
    assert tb.samplers.Metropolis(sampler.model, 0.3).composition is None
    target = sampler.target(0.1, 0.2)
    assert target.terms.n_sites == 16 and target.couplings[0].tolist() == [0.1, 0.2]
    assert sampler.loaded_engine([0.1, 0.2]) is not sampler.engine
    sampler.draw_spins(torch.full((2, 16), -50.0), sampler.init(2).stream, spins)
    assert (spins == -1).all()
