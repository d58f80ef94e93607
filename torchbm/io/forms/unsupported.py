"""Forms that are known but not supported. Each is refused by name, lest it pass for terms."""

from __future__ import annotations

import re

from torchbm.io.polynomial import Polynomial
from torchbm.io.source import Source

_MARKS = {
    r"^(?:error\([0-9.e+-]++\) [DL][0-9]|(?:QUBIT_COORDS|DETECTOR|DEPOLARIZE[12]|X_ERROR)[( ]|TICK$"
    r"|(?:CX|CNOT) [0-9]++ [0-9 ]++\n(?:.*+\n)*?M )": (
        "a circuit or error model of stim; export its parity checks as an alist, or as XOR clauses"
    ),
    r"\A(?:[!#%].*+\n)*+.*+\n[LDCQ][CBMIG][NBLDCQ]\b.*+\n(?:minimize|maximize)\b": (
        "a QPLIB file; take the LP file of the same instance"
    ),
    r"^# GMT \w{3} \w{3} ": "an adjacency list of NetworkX; write it with write_weighted_edgelist",
    r"^(?:\*vertices [0-9]|graph \[$|<graphml |<gexf )": (
        "a graph in Pajek's form, GML or XML; open it with NetworkX, and give the graph to tb.read"
    ),
    r"\A\s*(?:>\S.*\n[A-Za-z.-]+$|# STOCKHOLM)": "an alignment; learn from it with tb.discover",
    r"^ROWS\n +[NLGE] ": "an MPS file; write the problem as an LP file",
    r"^soft: ?[0-9]* ?;": "a WBO file, which has constraints; write it as WCNF",
    r"^network \S++ \{": "a Bayesian network in BIF; convert it to UAI",
    r"\A\D\S*+ [0-9]++ [0-9]++ [0-9]++ [0-9]++\n[0-9 ]++\n[0-9 ]++\n": (
        "a weighted constraint network (wcsp); convert it to UAI"
    ),
}
# Forms of bare numbers, which only their suffix tells from a list of terms.
_SUFFIXES = {
    ".fg": "a factor graph of libDAI; convert it to UAI",
    ".wcsp": "a weighted constraint network (wcsp); convert it to UAI",
    ".erg": "a Bayesian network in Ergo's form; convert it to UAI",
    **dict.fromkeys((".graph", ".hgr", ".adjlist"), "a list of neighbours; write weighted edges"),
    **dict.fromkeys((".mar", ".pr", ".mpe"), "an answer in UAI's form, and no model"),
}
_EVIDENCE = (
    "UAI evidence, which fixes variables and is no model; give it to torchbm infer --evidence"
)


def recognises(source: Source) -> bool:
    return bool(_kind(source))


def read(source: Source) -> Polynomial:
    raise ValueError(f"this form is not supported: it is {_kind(source)}")


def _kind(source: Source) -> str:
    head = "\n".join(
        " ".join(line.split()) if line[:1] != " " else line
        for line in source.head[:4000].split("\n")
    )
    for mark, kind in _MARKS.items():
        if re.search(mark, head, re.M):
            return kind
    suffixes = [suffix.lower() for suffix in source.path.suffixes[-2:]]
    if known := [_SUFFIXES[suffix] for suffix in suffixes if suffix in _SUFFIXES]:
        return known[0]
    return _EVIDENCE if ".evid" in source.path.suffixes or _is_evidence(source.head) else ""


def _is_evidence(text: str) -> bool:
    """A count, then that many pairs of a variable and its state, on one line."""
    words = text.split()
    if not 5 <= len(words) < 10**4 or not all(
        w.isascii() and w.isdigit() and len(w) < 9 for w in words
    ):
        return False
    widths = [len(row) for line in text.split("\n") if (row := line.split())]
    numbers = [int(word) for word in words[len(words) % 2 == 0 and words[0] == "1" :]]
    on_one_line = max(widths) == len(numbers)
    return on_one_line and len(numbers) == 2 * numbers[0] + 1 and max(numbers[2::2]) < 2
