import gzip
import json
import struct

import numpy as np
import pandas as pd
import pytest
import truth

import torchbm as tb
from torchbm.cli.main import main

IDX = struct.pack(">4B3I", 0, 0, 8, 3, 100, 1, 3) + bytes([255, 255, 0] * 70 + [0, 9, 200] * 30)
FILES = {
    "bits and counts": ("state count\n110 70\n001 30\n", ""),
    "counts that look like bits": ("10,110\n10,110\n" * 3 + "10,110\n" + "10,001\n" * 3, ""),
    "a dictionary": (json.dumps({"110": 70, "001": 30}), ""),
    "a named column": ("a,b,c,count\n1,1,0,70\n0,0,1,30\n", ""),
    "a chosen column": ("70,1,1,-1\n30,-1,-1,1\n", "--weights 1"),
    "labels": ("a,b,c,label\n" + "1,1,0,cat\n" * 70 + "0,0,1,dog\n" * 30, "--ignore label"),
    "truth values": ("a,b,c\n" + "True,True,False\n" * 70 + "FALSE,FALSE,TRUE\n" * 30, ""),
    "idx": (gzip.compress(IDX), "--threshold 127"),
}


@pytest.mark.parametrize("name", FILES)
def test_files_of_samples(name, tmp_path, capsys):
    (content, options), path = FILES[name], tmp_path / "data"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert main(["fit", str(path), "--logdir", str(tmp_path), *options.split()]) == 0
    assert "100 samples of 3 spins" in capsys.readouterr().out
    machine = tb.load(next(tmp_path.glob("*/machine.tbm")))
    assert np.exp(tb.log_likelihood(machine, [[1, 1, -1]]).mean) == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (b"50,1,1,1\n30,-1,-1,-1\n", "--threshold 0", "column '1' has values from 30 to 50"),
        (b"0,1,2\n1,nan,0\n", "--states auto", "line 2: the value 'nan'"),
        (b"a,b,c\n1,0,1\n", "--ignore d", "no column 'd'"),
        (b"a,b,kind\n1,0,cat\n0,0,dog\n", "", "'kind' holds text; add --ignore kind"),
        (b"0110 5\n110 3\n", "", "leading zeros"),
        (IDX[:-1], "", "cut short"),
        (struct.pack(">4BI2B", 0, 0, 8, 1, 2, 5, 7), "", "holds labels"),
    ],
)
def test_bad_files_of_samples(content, options, cause, tmp_path, capsys):
    (tmp_path / "data").write_bytes(content)
    assert main(["discover", str(tmp_path / "data"), *options.split()]) == 2
    assert cause in capsys.readouterr().err


def test_the_command_writes_a_model_that_the_others_read(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    terms = {(0, 1): 0.5, (1, 2, 3): -0.4}
    rows = truth.draw(truth.probabilities(terms, 4, 1), 4000)
    pd.DataFrame(rows, columns=list("wxyz")).to_csv("samples.csv")
    assert main(["discover", "samples.csv", "-o", "model.txt", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [term["sites"] for term in printed["terms"]] == [["w", "x"], ["x", "y", "z"]]
    assert tb.read("model.txt").terms() == pytest.approx(terms, abs=truth.BOUND * 0.018)
    for path in ("model.txt", f"{printed['folder']}/model.tbm"):
        assert main(["verify", path]) == 0
