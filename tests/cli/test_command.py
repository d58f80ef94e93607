import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import truth
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbm as tb
from torchbm.base.catalogue import MODELS
from torchbm.cli import parser
from torchbm.cli.main import main

TERMS = {(0, 1, 2): -1.0, (0, 3): 0.5, (1, 2, 3, 4): 0.25, (4,): -1.0}


def test_the_main_job(run):
    result = run("--json")
    cluster, local = (one["observables"] for one in result["runs"])
    assert result["machine"] == {"kind": "RBM", "visible": 1728, "hidden": 1152, "deep": 0}
    assert result["verification"]["passed"]
    assert all(one["converged"] and one["backend"] == "numba" for one in result["runs"])
    for found in (cluster, local):  # the reference value has an error of its own
        assert abs(found["binder"]["mean"] - 0.612) < truth.BOUND * np.hypot(
            found["binder"]["error"], 0.001
        )
    assert cluster["abs_magnetization"]["tau"] == pytest.approx(3.9, rel=0.2)
    assert local["abs_magnetization"]["tau"] == pytest.approx(104, rel=0.3)
    assert len(list(Path(result["folder"]).glob("*/events*"))) == 2


def test_a_file_is_described_sampled_and_never_overwritten(run):
    text = run("sample instance.csv --beta 0.7 --sampler metropolis")
    assert (
        "form csv, E = +sum w prod(s)" in text
        and "5 spins; terms: 1 of order 1, 1 of order 2" in text
    )
    result = run("sample instance.csv --beta 0.7 --sampler metropolis --json")
    (found,) = result["runs"]
    exact = truth.probabilities(TERMS, 5, 0.7) @ truth.energies(TERMS, truth.states(5))
    assert truth.distance(tb.Estimate(**found["observables"]["total_energy"]), exact) < truth.BOUND
    assert found["lowest_state"]["labels"][0] == "=a" and len(list(Path("logs").iterdir())) == 2
    assert '"\'=a"' in Path(result["folder"], "lowest-state.csv").read_text()
    assert "chains=64, not 8" in run(
        "sample instance.csv --beta 0.7 --sampler metropolis --chains 8 --resume "
        f"{result['folder']}",
        2,
    )


def test_map_verify_and_export(run):
    assert run("map instance.csv --beta 0.5 -o machine.tbm --json")["machine"]["kind"] == "DBM"
    assert "exact" in run("verify instance.csv --beta 0.5 --machine machine.tbm")
    assert "NOT exact" in run("verify instance.csv --beta 0.6 --machine machine.tbm", 1)
    run("export instance.csv --beta 0.5 -o pairs.coo")
    assert tb.read("pairs.coo").order == 2
    assert tb.log_partition(tb.read("pairs.coo"), 1).mean == pytest.approx(
        truth.log_z(TERMS, 5, 0.5)
    )
    assert "already exists" in run("export instance.csv -o pairs.coo", 2)


@pytest.mark.parametrize("model", MODELS)
def test_every_built_in_model(model, run):
    assert run(f"verify {model} --size {9 if model == 'xorsat' else 3} --json")["verification"][
        "passed"
    ]


def test_scan(run):
    result = run(
        "scan square --sizes 4 8 --temperatures 2:2.6:4 --sampler swendsen-wang --chains 16 --json"
    )
    assert len(result["rows"]) == 8 and 2.1 < result["fit"]["critical_temperature"]["mean"] < 2.4
    assert {"scan.csv", "scan.png"} < {path.name for path in Path(result["folder"]).iterdir()}


MISTAKES = {
    "sample --beta -1": "negative",
    "sample -T 0": "above zero",
    "sample --sampler worm": "unknown sampler",
    "sample --sampler multicanonical": "unknown sampler",
    "sample --backend jax": "unknown backend",
    "sample --device gpu": "unknown device",
    "sample --steps many": "--steps",
    "sample --chains 0": "at least 1",
    "sample square --three-spin 1": "--three-spin is for",
    "sample square --sign -1": "--sign is for",
    "sample instance.csv --size 4": "--size is for",
    "sample instance.csv --fields missing.txt": "needs a file",
    "sample --resume nowhere": "cannot resume",
    "missing.txt": "neither a file nor a built-in model",
    "map kagome --three-spin nan": "finite",
    "map -o instance.csv": "--overwrite",
    "verify --machine missing.tbm": "needs a file",
    "scan square --sizes 4 --temperatures 1:2": "LOW:HIGH:COUNT",
    "scan square --sizes 4 --temperatures 0:2:3": "above zero",
    "scan instance.csv --sizes 4 --temperatures 1": "unknown model",
    "thermodynamics --betas 1 --sampler metropolis": "unknown sampler",
    "minimize --seconds 0": "above 0",
    "fit --hidden 0": "at least 1",
    "fit --method magic": "unknown method",
    "fit instance.csv --beta 1": "--beta is for",
}


def test_help_and_mistakes_need_nothing_heavy(run):
    script = """
import contextlib, sys
from torchbm.cli.main import main
for words in ("--help", "--version", "fit --help"):
    with contextlib.suppress(SystemExit):
        main(words.split())
print({main(words.split()) for words in sys.argv[1:]}, {"numpy", "torch"} & set(sys.modules))
"""
    printed = subprocess.check_output([sys.executable, "-c", script, *MISTAKES], text=True)
    assert "examples:" in printed and tb.__version__ in printed and printed.endswith("{2} set()\n")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        *MISTAKES.items(),
        ("sample square --size 1", "too small"),
        ("map random-p-spin --order 7 --single-layer", "DBM"),
    ],
)
def test_bad_input_is_one_line(words, cause, run):
    printed = run(words, 2)
    assert printed.count("\n") == 1 and cause in printed and not list(Path().glob("logs/*"))


def test_the_examples_in_the_help_parse(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [
        "instance.txt",
        "digits.npy",
        "samples.csv",
        "machine.tbm",
        "family.fasta",
        "model.uai",
    ]:
        Path(name).touch()
    Path("model.uai.evid").touch()
    for name, (_, examples) in parser.COMMANDS.items():
        for example in examples:
            words = [*shlex.split(example)[1:], *["--overwrite"] * (" -o " in example)]
            assert parser.parse(words).command == name


def test_fit_on_a_built_in_model_logs_and_resumes(tmp_path, capsys):
    words = (
        f"fit square -L 3 --beta 0.3 --samples 5000 --updates 30 --logdir {tmp_path} --json".split()
    )
    assert main(words) == 0
    printed = json.loads(capsys.readouterr().out)
    folder, h = Path(printed["folder"]), tb.models.square(3)
    kl = tb.compare(tb.load(folder / "machine.tbm"), h, 0.3).kl
    assert printed["comparison"]["compare/kl"] == pytest.approx(kl) and kl < 0.1
    log = EventAccumulator(str(folder)).Reload()
    assert log.Scalars("fit/validation")[-1].step == 30 and log.Images("weights")
    assert main([*words, "--resume", str(folder)]) == 0
    assert json.loads(capsys.readouterr().out)["history"] == printed["history"]


@pytest.mark.parametrize(
    "content",
    ["1 1 -1\n-1 -1 1\n", "a,b,c\n1,1,0\n0,0,1\n", "110\n001\n", ",0,1,2\n0,1,1,0\n1,0,0,1\n"],
)
def test_fit_on_a_file_of_samples(content, tmp_path, capsys):
    (tmp_path / "data.txt").write_text(content)
    assert main(["fit", str(tmp_path / "data.txt"), "--logdir", str(tmp_path)]) == 0
    machine = tb.load(next(tmp_path.glob("*/machine.tbm")))
    assert "2 samples of 3 spins" in capsys.readouterr().out
    assert tb.log_likelihood(machine, [[1, 1, -1], [-1, -1, 1]]).mean > -1
    (tmp_path / "grey.txt").write_text("0 255 3\n200 0 9\n")
    assert main(["fit", str(tmp_path / "grey.txt")]) == 2
    assert "--threshold 127.5" in capsys.readouterr().err


def test_thermodynamics_and_minimize(run):
    found = run(
        "thermodynamics square -L 4 --temperatures 2.269185 5 --steps 150 --sampler multicanonical "
        "--json"
    )
    row = found["rows"][1]
    assert abs(row["energy"] + 1.56562379) < 4 * row["energy_error"] < 0.02
    assert len(Path(found["folder"], "curve.csv").read_text().splitlines()) == 3
    tb.save(tb.Curve(tb.load(Path(found["folder"], "run.tbm")), [0.1], ""), "curve.tbm")
    assert run("verify curve.tbm --json")["model"]["spins"] == 16
    best = run("minimize triangular -L 3 --coupling -1 -o state.csv --json")
    assert (
        best["proved"] and best["energy"] == -9 and len(Path("state.csv").read_text().split()) == 10
    )
    assert "NOT reached" in run("minimize triangular -L 3 --coupling -1 --target -10 --sweeps 9", 1)


@pytest.mark.parametrize(("flag", "added"), [("", 9), ("--ground-states", 9), ("--bipartite", 63)])
def test_export_adds_one_spin_for_each_term(flag, added, run):
    run(f"export plaquette -L 3 --beta 0.4 -o pairwise.txt {flag}")
    h, form = tb.models.plaquette(3), tb.read("pairwise.txt")
    assert form.order == 2 and (form.n_spins == 9 + added or form.n_spins > added > 9)
    if flag == "--ground-states":
        assert tb.minimize(form).energy == -9
    else:
        assert tb.log_partition(form, 1.0).mean == pytest.approx(tb.log_partition(h, 0.4).mean)
