"""The layers, the README and the examples."""

import ast
import doctest
import graphlib
import importlib.util
import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchbm as tb
from torchbm.base import catalogue

ROOT = Path(__file__).parents[1]
# Lowest first. The root's own modules come last.
LAYERS = [
    *(
        "base",
        "sites",
        "data",
        "models",
        "statistics",
        "mapping",
        "nn",
        "engine",
        "backends",
        "samplers",
    ),
    *("observables", "results", "inference", "io", "simulation", "learning"),
    *("integrations", "lightning", "paper", "cli"),
]
LOOSE = ["moved", "interface", "__init__", "__main__"]
MODULES = {
    ".".join(path.relative_to(ROOT / "torchbm").with_suffix("").parts): path
    for path in (ROOT / "torchbm").rglob("*.py")
}


def imported_by(source):
    """The package's modules that it names in any import: late ones and those for types too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0)
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (prefix + alias.name for alias in node.names):
                if name.startswith("torchbm."):
                    parts = name.split(".")[1:]
                    paths = (".".join(parts[:n]) for n in (len(parts), len(parts) - 1))
                    yield next(m for p in paths for m in (p, f"{p}.__init__") if m in MODULES)


def test_late_imports_and_those_for_types_are_seen():
    late = "def f():\n    from torchbm.nn.rbm import RBM\n"
    for_types = "if TYPE_CHECKING:\n    from torchbm import samplers\n"
    assert list(imported_by(late + for_types)) == ["nn.rbm", "samplers.__init__"]


def test_each_layer_imports_only_those_before_it_and_no_module_itself():
    graph = {name: set(imported_by(path.read_text())) for name, path in MODULES.items()}
    rank = {name: (LAYERS + LOOSE).index(name.split(".")[0]) for name in MODULES}
    assert not [(own, name) for own in graph for name in graph[own] if rank[name] > rank[own]]
    assert sum(map(len, graph.values())) > 500
    graphlib.TopologicalSorter(graph).prepare()


def test_the_tests_and_the_manual_have_the_same_layers():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders == set(LAYERS) == {name.split(".")[0] for name in MODULES} - set(LOOSE)
    cells = re.findall(r"\| (\d+)&nbsp;`(\w+)/` ", (ROOT / "docs/architecture.md").read_text())
    assert {int(number): name for number, name in cells} == dict(enumerate(LAYERS, 1))


def test_importing_loads_no_heavy_library():
    heavy = "{'pytorch_lightning', 'lightning', 'matplotlib', 'triton', 'dimod', 'sklearn'}"
    script = f"import sys; from torchbm import *; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_the_catalogue_and_the_citation_agree_with_the_package():
    assert [name.replace("-", "_") for name in catalogue.MODELS] == sorted(tb.models.__all__)
    for name, options in catalogue.MODELS.items():
        parameters = inspect.signature(getattr(tb.models, name.replace("-", "_"))).parameters
        assert options == tuple(parameters)[1:]
    assert all(
        catalogue.loaded("samplers", e).name == name for name, e in catalogue.SAMPLERS.items()
    )
    assert f"\nversion: {tb.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_every_public_name_is_in_the_reference():
    pages = "".join(path.read_text() for path in (ROOT / "docs" / "api").glob("*.md"))
    assert not [
        name for name in tb.__all__ if name[0] != "_" and not re.search(rf"\.{name}\b", pages)
    ]


PUBLIC = (
    "",
    ".samplers",
    ".models",
    ".analysis",
    ".lightning",
    ".integrations.sklearn",
    ".integrations.dimod",
)


@pytest.mark.parametrize("module", PUBLIC)
def test_public_calls_describe_their_arguments_and_result_with_an_example(module):
    """Ruff checks that a list of arguments is complete."""
    module, lacking = importlib.import_module(f"torchbm{module}"), []
    for name in module.__all__:
        value = getattr(module, name)
        if not callable(value) or (inspect.isclass(value) and issubclass(value, Warning | int)):
            continue
        text, signature = value.__doc__ or "", inspect.signature(value)
        needed = [">>>"]
        if "Attributes:" not in text or "Args:" in text:
            needed += [f"{parameter}: " for parameter in signature.parameters]
        if inspect.isfunction(value) and signature.return_annotation != "None":
            needed.append("Returns:")
        lacking += [(name, word) for word in needed if word not in text]
    assert not lacking


@pytest.mark.parametrize("name", [name for name in MODULES if ">>>" in MODULES[name].read_text()])
def test_the_docstrings_examples(name):
    module = importlib.import_module(f"torchbm.{name}".removesuffix(".__init__"))
    found = doctest.testmod(module, extraglobs={"tb": tb, "np": np, "torch": torch})
    assert found.attempted and not found.failed


PAGES = [path for path in sorted((ROOT / "docs").rglob("*.md")) if "```python" in path.read_text()]


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_the_manuals_code(path, tmp_path, monkeypatch):
    """A page's blocks run in turn. One whose first line names packages runs if they are there."""
    monkeypatch.chdir(tmp_path)
    names = {"tb": tb, "np": np, "torch": torch}
    for code in re.findall(r"```python\n(.*?)```", path.read_text(), re.S):
        needed = re.match(r"# Needs (\w+)", code)
        if not needed or importlib.util.find_spec(needed[1].lower()):
            exec(code, names)
    assert all(getattr(value, "converged", True) for value in names.values())


def test_the_readme_example(capsys):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    names = {}
    exec(code, names)
    assert names["run"].converged and "exact" in capsys.readouterr().out


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem
)
def test_examples(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert f'--8<-- "examples/{path.name}"' in (ROOT / "docs/gallery.md").read_text()
    monkeypatch.setattr(sys, "argv", [str(path), "--quick"])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert (
        re.search(r"\d\.\d", printed)
        and "NOT" not in printed
        and not re.search(r"\bnan\b", printed)
    )
