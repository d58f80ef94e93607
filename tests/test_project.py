"""The layers, the README and the examples."""

import ast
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
from torchbm import catalogue

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"arguments", "catalogue", "checks", "moved", "output", "plain_checks", "version"},
    {"kernels"},
    {
        "hamiltonian",
        "labels",
        "symmetry",
        "grid",
        "lattice",
        "models",
        "vector",
        "disorder",
        "crystal",
    },
    {"mapping"},
    {"nn"},
    {"samplers"},
    {"observables"},
    {"statistics"},
    {"exact", "results", "analysis"},
    {"io", "storage"},
    {"simulation"},
    {"learning", "alloys", "paper", "dimod", "sklearn"},
    {"lightning"},
    {"cli"},
    {"interface", "__init__", "__main__"},
]


def layer(name):
    return next(at for at, names in enumerate(LAYERS) if name in names)


def test_each_layer_imports_only_those_before_it():
    seen = 0
    for path in (ROOT / "torchbm").rglob("*.py"):
        own = path.relative_to(ROOT / "torchbm").parts[0].removesuffix(".py")
        at_run_time = re.sub(r"if TYPE_CHECKING:\n(    .*\n|\n)+", "if 0: pass\n", path.read_text())
        for node in ast.walk(ast.parse(at_run_time)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for parts in ((prefix + alias.name).split(".") for alias in node.names):
                    if parts[0] == "torchbm":
                        seen += 1
                        assert layer(parts[1]) <= layer(own), f"{path} imports {parts[1]}"
    assert seen > 100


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
    assert not [name for name in tb.__all__ if name[0] != "_" and f".{name}\n" not in pages]


PAGES = [path for path in sorted((ROOT / "docs").rglob("*.md")) if "```python" in path.read_text()]


@pytest.mark.filterwarnings("ignore::torchbm.ConvergenceWarning")
@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_the_manuals_code(path, tmp_path, monkeypatch):
    """A page's blocks run in turn. One whose first line names packages runs if they are there."""
    monkeypatch.chdir(tmp_path)
    names = {"tb": tb, "np": np, "torch": torch}
    for code in re.findall(r"```python\n(.*?)```", path.read_text(), re.S):
        needed = re.match(r"# Needs (\w+)", code)
        if not needed or importlib.util.find_spec(needed[1].lower()):
            exec(code, names)
    assert all(value.converged for value in names.values() if isinstance(value, tb.Run))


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
    monkeypatch.setattr(sys, "argv", [str(path), "--quick"])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert (
        re.search(r"\d\.\d", printed)
        and "NOT" not in printed
        and not re.search(r"\bnan\b", printed)
    )
