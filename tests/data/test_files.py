import gzip
import json
import struct

import numpy as np
import pandas as pd
import pytest
import truth

import torchbm as tb
from torchbm.cli.main import main
from torchbm.data.table import observations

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
        (b"0,1,2\n1,nan,0\n", "--states auto", "missing entries in 1 of its rows"),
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


VOTES = [["y", "n", "y"], ["n", "n", "maybe"], ["y", "y", "n"], ["n", "y", "y"]] * 2
BODY = "".join(",".join(row) + "\n" for row in VOTES)
WORDS = {
    "a header": "a,b,007\n" + BODY,
    "no header": BODY,
    "a title, padded": "Votes of 1984,,\n,,\na,b,007\n" + BODY + ",,\n",
    "a hint, and semicolons": "sep=;\r\n" + ("a,b,007\n" + BODY).replace(",", ";"),
    "UTF-16 with tabs": ("a,b,007\n" + BODY).replace(",", "\t").encode("utf-16"),
    "spaces": "a, b, 007\n" + BODY.replace(",", " , "),
    "pandas": pd.DataFrame(VOTES, columns=["a", "b", "007"]).to_csv(),
    "printed": pd.DataFrame(VOTES, columns=["a", "b", "007"]).to_string(),
    "R": '"a" "b" "007"\n'
    + "".join(f'"{at}" "{a}" "{b}" "{c}"\n' for at, (a, b, c) in enumerate(VOTES)),
    "an empty column": "a,b,007,notes\n" + BODY.replace("\n", ",\n"),
}


def read(tmp_path, content, **options):
    (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
    return observations(tmp_path / "data", **options)


def names_in(rows):
    names = rows.categories
    return [[names[at][code] for at, code in enumerate(row)] for row in rows.codes().tolist()]


@pytest.mark.filterwarnings("ignore::torchbm.ReadWarning")
@pytest.mark.parametrize("name", WORDS)
def test_tables_of_words(name, tmp_path):
    rows = read(tmp_path, WORDS[name])
    assert names_in(rows) == VOTES
    assert rows.labels == (range(3) if name == "no header" else ("a", "b", "007"))


@pytest.mark.parametrize("cells", [["1", "-2", "3"], ["no", "strongly agree", '"a,b"'], ["é", "ü"]])
def test_a_long_table_reads_as_its_first_lines_do(cells, tmp_path):
    wanted = np.random.default_rng(0).choice(cells, (30_000, 5)).tolist()
    lines = [",".join(row) for row in wanted]
    lines[20_000:20_000] = ["# a remark", ",,,,", ""]
    rows = read(tmp_path, "\n".join(["v,w,x,y,z", *lines]), states="auto")
    assert [[*map(str, row)] for row in names_in(rows)] == np.char.strip(wanted, '"').tolist()
    with pytest.raises(ValueError, match="line 30005: it has 2 cells"):
        read(tmp_path, "\n".join(["v,w,x,y,z", *lines, "1,1"]), states="auto")


ALIGNMENTS = {
    "HH-suite": "#A3M#\n>ss_pred\nCCHH\n>ss_conf\n9876\n>a\nMKVL\n>b\nMRwwVI\n>c\nLK-L\n",
    "ColabFold": "#4\t1\n>101\nMKVL\n>b\nMRwVI\n\0>101\nLK-L\n\0",
    "plmc": ">a/3-8\nmkMKVLw\n>b\n.rMRVI-\n>c\nlkLK-Lf\n",
    "Pfam": "# STOCKHOLM 1.0\n#=GF ID\na MK.\nb MRw\nc LK.\n#=GC RF xx.\n\na VL\nb VI\nc -L\n//\n",
    "Clustal": "CLUSTAL W (1.83)\n\na   MKVL 4\nb   MRVI 4\nc   LK-L 3\n    :: :\n",
    "bare": "MKVL\nMRVI\nLK-L\n",
    "a column": "sequence\nMKVL\nMRVI\nLK-L\n",
    "stop codons": ">a\nMKVL*\n>b\nMRVI\n>c\nLK-L*\n",
}


@pytest.mark.filterwarnings("ignore:.*inserts")
@pytest.mark.parametrize("name", ALIGNMENTS)
def test_alignments(name, tmp_path):
    rows = read(tmp_path, ALIGNMENTS[name])
    assert ["".join(row) for row in names_in(rows)] == ["MKVL", "MRVI", "LK-L"]


@pytest.mark.filterwarnings("ignore:.*taken for gaps")
@pytest.mark.parametrize(
    ("content", "alphabet"),
    [
        (">a\nACNNT\n>b\nNGCAT\n", "-ACGT"),
        (">a\n_*^\n>b\n^^_\n", "*^_"),
        (">a\nMKV*\n>b\nMRVI\n", "-ACDEFGHIKLMNPQRSTVWY"),
    ],
)
def test_alphabets(content, alphabet, tmp_path):
    assert read(tmp_path, content).categories[0] == [*alphabet]


def test_a_header_that_counts_rows_columns_and_states(tmp_path):
    rows = read(tmp_path, "3 4 21\n11 9 18 10\n11 15 18 8\n10 9 18 0\n", states="auto")
    assert names_in(rows)[1] == [11, 15, 18, 8] and len(rows) == 3


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("sweep,state\n10,0110\n20,1100\n30,0110\n", "", "--ignore sweep"),
        ("0110,1\n1100,0\n0110,1\n", "", "--ignore 2"),
        ("a,b,weight\nx,y,70\ny,y,65\nx,x,70\n", "", "--weights weight"),
        ("a,b,count\n1,2,2\n1,2,2\n3,1,1\n", "--states auto", "--weights count"),
        (">a\nACGU\n>b\nACGA\n", "--weights n", "--weights has no bearing"),
        (">a\nACGU\n>b\nACGA\n", "--ignore 1", "--ignore has no bearing"),
        ("1,0\n0,1\n", "--entry x", "--entry has no bearing"),
        ("1,0\n0,1\n", "--states 2 --threshold 0", "one of the two"),
        ('{"01": 3}', "--weights similarity", "counts of its own"),
        ("#NEXUS\nbegin data;\n", "", "NEXUS"),
    ],
)
def test_no_option_is_ignored_and_no_weights_are_guessed(content, options, cause, run, tmp_path):
    (tmp_path / "data").write_text(content)
    assert cause in run(f"discover data {options}", 2)


def test_a_stray_cell_loses_no_row(tmp_path):
    rows = "red,1\nblue,2\nred,2\nblue,1\n"
    for first in ("#DIV/0!,1", "red,about 3"):
        (path := tmp_path / "data.csv").write_text(f"colour,size\n{first}\n{rows}")
        found = observations(path, states="auto", missing=True)
        assert found.labels == ("colour", "size") and len(found.spins) == 5
    for last, cause in ("RED,1", "two categories"), ("Total,6", "the last row"):
        path.write_text(f"colour,size\n{rows}{last}\n")
        with pytest.warns(tb.ReadWarning, match=cause):
            observations(path, states="auto")
