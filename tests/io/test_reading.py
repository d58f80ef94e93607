import gzip
import json
import math
import warnings

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

import torchbm as tb

CLEAN = "0 1 0.5\n1 2 3 -1.25\n3 2e-3\n"
EXPECTED = {(0, 1): -0.5, (1, 2, 3): 1.25, (3,): -0.002}


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        path = tmp_path / "model"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings():
            warnings.simplefilter(options.pop("warnings", "error"), tb.ReadWarning)
            return tb.read(path, **options)

    return from_content


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("# Gr\xf6\xdfe\n" + CLEAN).encode("cp1252"),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "  # note\n", "\t\t\n")),
        *(CLEAN.replace(" ", gap) for gap in ("\t", ",", ", ", ";", "   ", "\xa0")),
        *(CLEAN.replace(" ", gap).replace(".", ",") for gap in (";", "\t")),
        CLEAN.replace("-", "\u2212").replace("e", "E"),
        "0,1,0.5,,\n,,,,\n1,2,3,-1.25,\n3,2e-3,,,\n",
        "i,j,k,Note,weight,Remarks\n0,1,,a,0.5,first bond\n1,2,3,,-1.25,\n3,,,,0.002,7\n",
        "I,J,K,Weight\n0,1,,0.5\n1,2,3,-1.25\n3,,,0.002\n",
        ",i,j,k,w\n0,0,1.0,,0.5\n1,1,2.0,3.0,-1.25\n2,3,,,0.002\n",
        'weight,sites\n0.5,"(0, 1)"\n-1.25,1 2 3\n0.002,3\n',
        'sep=;\n"0";"1";"0,5"\n"1";"2";"3";"-1,25"\n"3";"3";"0,002"',
        json.dumps({"(0, 1)": 0.5, "(3, 2, 1)": "-1.25", "(3,)": 2e-3}),
        "([{3: 2e-3}], [{(0, 1): 0.25, (0, 1): np.float64(0.25)}, {(1, 2, 3): -1.25}])",
        json.dumps(
            {
                "problem": {
                    "type": "ising",
                    "terms": [{"w": -w, "ids": term} for term, w in EXPECTED.items()],
                }
            }
        ),
    ],
)
def test_a_file_as_people_save_it(content, read):
    assert read(content).terms() == EXPECTED


@pytest.mark.parametrize("title", ["Instance 7\n", "My model,,\ni,j,k,weight\n"])
def test_a_title_is_not_passed_over_in_silence(title, read):
    body = "0,1,,0.5\n1,2,3,-1.25\n3,,,0.002\n"
    with pytest.warns(tb.ReadWarning, match="line 1 was taken for a title"):
        assert read(title + body, warnings="always").terms() == EXPECTED


def test_a_row_that_may_have_lost_its_weight_is_pointed_out(read):
    with pytest.warns(tb.ReadWarning, match="line 3 alone is one cell short"):
        read("0 1 0.5\n1 2 0.5\n0 2", warnings="always")


def test_names_under_a_header_in_any_column_order(read):
    assert read("weight,i,j\n0.5,ann,bob\n").terms() == {(0, 1): -0.5}


def test_labels_are_kept_and_sorted(read):
    h = read("10 1000000000000 1\n9 9 2\n")
    assert h.labels == (9, 10, 10**12) and h.terms() == {(0,): -2, (1, 2): -1}
    named = read("bob,ann,1\nann,0.5\n", sign=-1)
    assert named.labels == ("ann", "bob") and named.terms() == {(0,): 0.5, (0, 1): 1}
    assert tb.sample(named, 0.1, "metropolis").labels == ("ann", "bob")
    assert read("1 x 2\n", names=True).labels == ("1", "x")


@pytest.mark.parametrize(
    "content",
    ["4 2\n1 2 1\n2 3 -1\n", "4 2 0\n1 2 1\n2 3 -1\n", "c a graph\np edge 4 2\ne 1 2\ne 2 3 -1\n"],
)
def test_headers_declare_spins(content, read):
    h = read(content)
    assert h.labels == (1, 2, 3, 4) and h.terms() == {(0, 1): -1, (1, 2): 1}


def test_a_first_term_is_not_a_header(read):
    assert read("2 3 0\n1 2 1\n1 3 1\n").terms() == {(0, 1): -1, (0, 2): -1}
    assert read("2 1\n1 2 1\n", form="terms").terms() == {(1,): -1, (0, 1): -1}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("# vartype=BINARY\n0 0 2\n0 1 -3\n1 2 5\n", {}),
        ("c made up\np qubo 0 3 1 2\n0 0 2\nc couplers\n0 1 -3\n1 2 5\n", {}),
        ("0 2\n0 1 -3\n1 1 2 5\n", {"variables": "binary"}),
    ],
)
def test_binary_variables_keep_the_constant(content, options, read):
    x = (truth.states(3).T + 1) / 2
    np.testing.assert_allclose(
        read(content, **options).energy(truth.states(3)),
        2 * x[0] - 3 * x[0] * x[1] + 5 * x[1] * x[2],
    )


UAI = "MARKOV\n4\n2 2 2 2\n2\n1 1\n3 2 0 1\n\n2\n0.5 3\n\n8\n1 2 3 4\n5 6 7 9\n"


def test_uai_tables_have_the_last_variable_fastest(read):
    x = ((truth.states(4).T + 1) / 2).astype(int)
    weights = (
        np.array([0.5, 3])[x[1]] * np.array([1, 2, 3, 4, 5, 6, 7, 9])[4 * x[2] + 2 * x[0] + x[1]]
    )
    np.testing.assert_allclose(
        read(UAI.lower()).energy(truth.states(4)), -np.log(weights), atol=1e-14
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no terms"),
        ("0 1 0.5\n1 2 abc\n", "line 2.*'abc' is not a number"),
        ("0 1 abc\n1 2 0.5\n", "line 1.*not a number"),
        ("0 1 0.5\n1 2 NaN\n", "line 2.*finite"),
        ("0 1 0.5\n1 2 1e999\n", "line 2.*finite"),
        ("0 1 0.5\n1 l 2\n2 3 1\n", "line 2.*is a name"),
        ("0 1 0.5\n1 2 1\nMean 1.5\n", "line 3.*is a name"),
        ("0 1 0.5\n1 2.5 2\n", "line 2.*whole number"),
        ("0 1 0,5\n1 2 1,5\n", "line 1.*decimal mark or a separator"),
        ("0;1;0,5\n1;2;1.5\n", "line 2.*mix decimal"),
        ("0\t1\t1,234\n", "line 1.*thousands"),
        ("i,j,weight\n0,1,0.5\n1,2,\n", "line 3.*header"),
        ("i,j,error,weight\n0,1,2,0.5\n", "line 1.*'error'"),
        ("2\n0 1 1\n1 2 1\n", "line 1.*count"),
        ("0 1\n0 2\n1 2\n", "no weights"),
        ("i,j\n0,1\n1,2\n", "line 1.*no weight column"),
        ("0,1,#DIV/0!\n1,2,0.5\n", "line 1.*not a number"),
        ("a,b,1\nb,c,2\nTotal,,3\n", "line 3.*total"),
        ("i,j,weight,year\n0,1,0.5,x\n", "line 1.*'year'"),
        ("4 3\n1 2 1\n2 3 -1\n", "line 1.*promises 3.*truncated"),
        ("4 8 0\n1 2 1\n2 3 -1\n", "line 1.*promises 8"),
        ("4 2\n1 2 1\n2 9 -1\n", "line 3.*out of range"),
        ("1000000000000 1\n1 2 1\n", "limit"),
        ("p qubo 0 3 1 2\n0 0 2\n0 1 -3\n", "promises 3"),
        ("# vartype=INTEGER\n0 1 1\n", "line 1.*vartype"),
        ("# vartype=BINARY\n" + " ".join(map(str, range(40))) + " 1\n", "2\\^40"),
        (UAI.replace("0.5", "-0.5"), "line 9.*positive"),
        (UAI.replace("2 2 2 2", "2 3 2 2"), "line 8.*3 entries"),
        (UAI[:-4], "line 13.*truncated"),
        (UAI + "1\n", "line 14.*follows"),
        ('{\n"(0, 1)": 1,\n"(1, 2)": 2', "line 3.*truncated"),
        ("{(0, 1): __import__('os').getcwd()}", "line 1"),
        ("[" * 10_000 + "{", "nesting"),
        ('{"terms": ' + "[" * 100_000, "nesting"),
        ('{"terms": [{"w": 1, "ids": [0.5]}]}', "term 1"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "binary"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_what_is_broken_or_ambiguous_is_named(content, cause, read):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_options_settle_ambiguity(read):
    assert read("0 1 0,5\n", decimal=",").terms() == {(0, 1): -0.5}
    assert read("0 1 2,5\n", decimal=".").terms() == {(0, 1, 2): -5}
    assert read("\u0416 \u0417 1\n".encode("cp1251"), encoding="cp1251").labels == (
        "\u0416",
        "\u0417",
    )


WEIGHTS = st.floats(-1e300, 1e300)
NUMBERS = st.integers(0, 10**15)
NAMES = st.text(st.sampled_from("ab 01,;#'\"=-(){}:\\\xe9"), max_size=5).filter(
    lambda name: name == name.strip()
)
LABELS = {
    "terms": NUMBERS | st.sampled_from(["a", "c", "p", "w"]),
    "coo": NUMBERS,
    "csv": NUMBERS | NAMES,
    "json": NUMBERS | NAMES,
}


@pytest.mark.filterwarnings("error::torchbm.ReadWarning")
@pytest.mark.parametrize("form", LABELS)
@given(data=st.data())
def test_what_is_written_reads_back(form, data, tmp_path_factory):
    labels = sorted(
        data.draw(st.sets(LABELS[form], min_size=4, max_size=4)),
        key=lambda x: (isinstance(x, str), x),
    )
    sites = st.sets(st.integers(0, 3), max_size=2 if form == "coo" else 4).map(sorted).map(tuple)
    h = tb.Hamiltonian(data.draw(st.dictionaries(sites, WEIGHTS, max_size=6)), labels=labels)
    path = tmp_path_factory.mktemp("written") / f"model.{form}"
    tb.write(h, path)
    back = tb.read(path)
    assert back == h and list(back.labels) == labels


def test_a_marked_name_above_numbered_sites_is_no_title(read):
    assert read("'a 1.0\n0 1 'a 2.0\n").terms() == {(2,): -1, (0, 1, 2): -2}


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    tb.write(tb.Hamiltonian({(0, 1): math.pi}, labels=["007", "=1+1"]), tmp_path / "model.csv")
    assert '"\'007","\'=1+1",-3.14' in (tmp_path / "model.csv").read_text()
