import csv
from pathlib import Path

import numpy as np
import pytest

FIRST, SECOND = np.array([[1, 2, 0], [3, 0.5, 4]]), np.array([[5, 1], [0, 2], [1, 1.5]])
JOINT = FIRST[:, :, None] * SECOND


@pytest.fixture(autouse=True)
def model(run):
    tables = (f"6\n{' '.join(map(str, own.flat))}" for own in (FIRST, SECOND))
    Path("m.uai").write_text("MARKOV\n3\n2 3 2\n2\n2 0 1\n2 1 2\n" + "\n".join(tables))


def numbers(path):
    title, *words = Path(path).read_text().split()
    return title, [float(word) for word in words]


@pytest.mark.parametrize("evidence", ["1 2 1", "1\n1 2 1\n"], ids=["UAI 2014", "older"])
def test_the_three_answers_in_the_forms_of_uai(run, evidence):
    Path("m.evid").write_text(evidence)
    for task in ("PR", "MAR", "MAP"):
        assert "exact" in run(f"infer m.uai --evidence m.evid -o m.{task}")
    given = JOINT[..., 1] / JOINT[..., 1].sum()
    assert numbers("m.PR") == ("PR", pytest.approx([np.log10(JOINT[..., 1].sum())]))
    marginals = [3, 2, *given.sum(1), 3, *given.sum(0), 2, 0, 1]
    assert numbers("m.MAR") == ("MAR", pytest.approx(marginals))
    assert numbers("m.MAP") == ("MAP", [3, *np.unravel_index(given.argmax(), given.shape), 1])


def test_json_and_a_table_of_cases(run):
    found = run("infer m.uai --json")
    assert found["exact"] and found["log_partition"]["mean"] == pytest.approx(np.log(JOINT.sum()))
    assert found["marginals"][1] == pytest.approx(JOINT.sum((0, 2)) / JOINT.sum())
    Path("cases.csv").write_text("0,,\n1,2,\n")
    run("infer m.uai --evidence cases.csv --task log-partition -o out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    logs = np.log([JOINT[0].sum(), JOINT[1, 2].sum()])
    assert [float(row["log_partition"]) for row in rows] == pytest.approx(logs)


@pytest.mark.parametrize(
    ("evidence", "cause"),
    [
        ("2 0 0 1 2", "impossible"),
        ("1 1 3", "no variable 1 with a state 3"),
        ("2 0 0 0 1", "two states"),
        ("2 0 1", "expected a count"),
        ("", "empty"),
        ("1 0 up", "whole numbers"),
    ],
)
def test_bad_evidence(run, evidence, cause):
    Path("m.evid").write_text(evidence)
    assert cause in run("infer m.uai --evidence m.evid", 2)
