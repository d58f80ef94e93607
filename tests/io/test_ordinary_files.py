"""Files as people's own scripts write them: the right model, or a message with the cause."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import torchbm as tb

pytestmark = pytest.mark.filterwarnings("error::torchbm.ReadWarning")
ROWS = [(5, 6, 1.5), (6, 7, 0.5), (5, 7, -2.0), (7, 8, 0.25)]
EDGES = {row[:2]: row[2] for row in ROWS}
FRAME = pd.DataFrame(ROWS, columns=["i", "j", "w"])
GRAPH = nx.from_edgelist((i, j, {"weight": w}) for i, j, w in ROWS)
MATRIX = {(0, 1): 1.0, (0, 2): 2.0, (1, 2): 3.0}
NAMED = {("a", "b"): 1.0, ("b", "c"): -2.0}
PAULI = {(0, 1): 1.25, (1, 2): -0.5}


@pytest.fixture
def read(tmp_path):
    def weights(text, **options):
        (tmp_path / "model").write_text(text)
        terms = tb.read(tmp_path / "model", **options).terms(labelled=True)
        return {term: -coupling for term, coupling in terms.items()}

    return weights


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(index_label="id"),
        FRAME.iloc[::-1].reset_index().to_csv(),
        pd.DataFrame(ROWS).to_csv(),
        str(FRAME),
        str(pd.DataFrame(ROWS)),
        FRAME.to_json(),
        FRAME.to_json(orient="records"),
        FRAME.to_json(orient="records", lines=True),
        FRAME.to_json(orient="values"),
        pd.DataFrame(ROWS).to_json(orient="records"),
        str(FRAME.to_dict("list")),
        str(ROWS),
        str(list(EDGES.items())),
        str(GRAPH.edges(data=True)),
        "\n".join(nx.generate_edgelist(GRAPH)),
        json.dumps({"name": "x", "seed": 7, "model": {str(k): w for k, w in EDGES.items()}}),
        json.dumps(
            {"nodes": [{"id": 5}], "links": nx.to_pandas_edgelist(GRAPH).to_dict("records")}
        ),
    ],
)
def test_an_edge_list_as_libraries_write_it(text, read):
    assert read(text) == EDGES


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ('{"a,b": 1, "b*c": -2}', NAMED),
        ('{"x[0,1],x[1,1]": 1}', {("x[0,1]", "x[1,1]"): 1.0}),
        ("""{"('a', 'b')": 1, "('b', 'c')": -2, "offset": 5}""", {(): 5.0, **NAMED}),
        ('{"(0, 1)": 1, "constant": 5}', {(): 5.0, (0, 1): 1.0}),
        ("{('a', 'offset'): 1, 'offset': 5}", {("offset",): 5.0, ("a", "offset"): 1.0}),
        ('{"h": [0, 4, 0], "J": [[0, 1, 2], [1, 0, 3], [2, 3, 0]]}', {(1,): 4.0, **MATRIX}),
        ("({('a', 'a'): -4, ('a', 'b'): 4}, 6)", {(): 5.0, ("a",): -1, ("b",): 1, ("a", "b"): 1}),
        ("({'a': 2}, {('a', 'b'): 4}, 6)", {(): 6.0, ("a",): 2.0, ("a", "b"): 4.0}),
        ("0,1,2\n0,1,2\n1,0,3\n2,3,0", MATRIX),
        ("0E+00,1,2\n0E+00,1,2\n1E+00,0,3\n2E+00,3,0", MATRIX),
        ("0,0,1,2\n1,1,0,3\n2,2,3,0", MATRIX),
        ('{"J": [["0", "1", "2"], ["1", "0", "3"], ["2", "3", "0"]]}', MATRIX),
        ("3\n0 1 2\n1 0 3\n2 3 0", MATRIX),
        ("10,20,30\n0,1,0\n1,0,3\n0,3,0", {(10, 20): 1.0, (20, 30): 3.0}),
        ("H = 4 * III\n+ 1.25 * IZZ\n- 0.5 * ZZI", {(): 4.0, **PAULI}),
        ("SparsePauliOp(['IZZ', 'ZZI'],\n   coeffs=[ 1.25+0.j, -0.5 +0.j])", PAULI),
        ("(1.25) [Z0 Z1]\n+ (-0.5) [Z1 Z2]", PAULI),
        (
            "Minimize\n obj: 2 x + 5 one\nSubject To\nBounds\n one = 1\nBinaries\n x one\nEnd",
            {(): 6.0, ("x",): 1.0},
        ),
    ],
)
def test_other_ordinary_files(text, weights, read):
    assert read(text) == weights


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{('a', 'a'): -3, ('a', 'b'): 2}", "set variables to 'binary'"),
        ("i,j,w\n0,0,-3\n0,1,2", "set variables to 'binary'"),
        (FRAME.to_csv(header=False), "counts the rows"),
        (pd.DataFrame(ROWS).to_csv(index=False), "may number the columns"),
        ('{"a-b": 1, "b-c": 2}', "one spin with a field"),
        ('{"scale": 2, "J": {"0,1": 1}}', "'scale' was passed over"),
        ("0 1\n1 2\n2 3\n3 0", "may be edges"),
        ("[(0, 1), (1, 2), (2, 0)]", "look like edges"),
        ('[{"one": 0, "two": 1, "size": 2}, {"one": 1, "two": 2, "size": 1}]', "these records"),
        (FRAME.to_csv() + "Total,23,28,0.25", "a total"),
        ("IZZ (1.25)\nZZI 0.5", "negative number"),
        ("IZZ 1.25-\nZZI 0.5", "negative number"),
        ("the sum is 4.0 * III\n+ 1.25 * IZZ", "line 1: expected Pauli strings"),
        ("my edges: 0 1 0.5\n1 2 0.5\n2 3 1", "line 1: .* damaged term"),
        ("# a.py\n# GMT Thu Dec 24 05:00:00 2026\n0 1 2\n1 2\n2", "adjacency list"),
    ],
)
def test_what_is_ambiguous_is_named(text, cause, read):
    with pytest.raises((ValueError, tb.ReadWarning), match=cause):
        read(text)


def test_following_the_advice_works(read):
    text, edges = "4\n1 2\n2 3\n1 3\n3 4", dict.fromkeys([(1, 2), (2, 3), (1, 3), (3, 4)], 1.0)
    with pytest.raises(ValueError, match="set form to 'edges'"):
        read(text)
    assert read(text, form="edges") == read(text, form="counted") == edges
    with pytest.raises(ValueError, match=r"set entry to 'data'$"):
        read(FRAME.to_json(orient="split"))
    assert read(FRAME.to_json(orient="split"), entry="data") == EDGES
    matrix = np.array([[0, 1, 2, 0], [1, 0, 3, 1], [2, 3, 0, 2], [0, 1, 2, 0]])
    text = "4\n" + "\n".join(" ".join(map(str, row)) for row in matrix)
    expected = {(i, j): matrix[i, j] for i, j in np.argwhere(np.triu(matrix)).tolist()}
    assert all(read(text, form=form) == expected for form in ("auto", "counted", "matrix"))


@pytest.mark.parametrize("name", ["pair.fg", "pair.txt"])
def test_a_factor_graph_of_libdai_is_no_list_of_terms(name, tmp_path):
    (tmp_path / name).write_text("1\n\n2\n0 1\n2 2\n4\n0 2.5\n1 0.5\n2 1.5\n3 3.5\n")
    with pytest.raises(ValueError, match="convert it to UAI"):
        tb.read(tmp_path / name)


def test_uai_tables_of_logarithms(tmp_path):
    (tmp_path / "model.uai.LG").write_text("MARKOV\n1\n2\n1\n1 0\n2\n-1.5 0\n")
    assert tb.read(tmp_path / "model.uai.LG").energy([[-1], [1]]).tolist() == [1.5, 0]
