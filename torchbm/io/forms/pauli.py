"""Sums of Pauli-Z strings, in text or JSON. Z = +1 is the spin +1.

In a string such as "IZZ" the last letter is qubit 0, as in Qiskit. Numbered ones, as in
"0.5 [Z0 Z1]", name their qubits.
"""

from __future__ import annotations

import cmath
import re

from torchbm.base.formatting import quoted
from torchbm.io.polynomial import Polynomial, declared_range
from torchbm.io.source import Source
from torchbm.io.text import UNSIGNED, LineError, is_number, title_notes

_TOKEN = re.compile(
    rf"""(?P<string>\b[IXYZ]++\b)
    | (?P<numbered>\[\ *+\]|\b[XYZ]_?[0-9]{{1,9}}\b(?:[\ *]++[XYZ]_?[0-9]{{1,9}}\b)*+)
    | (?P<weight>[+-]?\ *+{UNSIGNED}(?:\ *+[+-]\ *+{UNSIGNED}j|j)?(?![\w.]))
    | (?P<sign>-) | [\s,;:*+"'()\[\]{{}}] | (?:\#|//).*+ | \b(?:np\.)?(?:complex128|float64)\b
    | \bSparsePauliOp\b | \b\w++\ *+=(?!=)
    | (?P<other>.{{1,20}})""",
    re.X,
)
_OPERATOR = re.compile(r"\b[IZ]{2,}+\b|\bZ_?[0-9]")
# How spreadsheets and ledgers write a negative number: (1.25), and 1.25- at the end of a cell.
_BRACKETED = re.compile(rf"(?<!\w)\( *+{UNSIGNED} *+\)(?! *+\[)")
_TRAILING = re.compile(rf"(?<![\w.]){UNSIGNED} *+-(?= *+(?:$|[\t,;\"]))")
_DECIMAL_COMMA = re.compile(r"(?<=[0-9]),(?=[0-9])")


def recognises(source: Source) -> bool:
    """Names such as "X", or "X0 X1" before a weight, are as likely to be labels."""
    found = []
    for line in source.head.split("\n")[:50]:
        tokens = [token for token in _TOKEN.finditer(line) if token.lastgroup]
        if not any(token["other"] for token in tokens):  # or it is a title
            found += tokens
    strings = [token["string"] for token in found if token["string"]]
    if strings:
        equally_long = len(set(map(len, strings))) == 1 and len(strings[0]) > 1
        return equally_long or set("".join(strings)) == {"I", "Z"}
    numbered = any(token["numbered"] and "Z" in token[0] for token in found)
    return numbered and bool(found[0]["weight"])


def read(source: Source) -> Polynomial:
    result = Polynomial("pauli", meaning="+sum w prod(Z)")
    text = source.text
    if source.options.decimal == "," or ";" in source.head:
        text = _DECIMAL_COMMA.sub(".", text)
    operators: list[tuple[int, str]] = []
    weights: list[float] = []
    sign, paired = 1, "SparsePauliOp" not in source.head  # which lists the strings first
    for line, content in enumerate(text.split("\n"), 1):
        tokens = [token for token in _TOKEN.finditer(content) if token.lastgroup]
        code = content.partition("#")[0]
        if _OPERATOR.search(code) and (odd := _BRACKETED.search(code) or _TRAILING.search(code)):
            raise LineError(
                line,
                f"{quoted(odd[0])} may be a spreadsheet's negative number; write the weight with "
                "no brackets, and with any minus sign in front",
            )
        if other := next((token["other"] for token in tokens if token["other"]), None):
            words = re.split(r"[\s,;]+", content.strip())
            damaged = len(words) == 2 and any(is_number(w) and not w.isdigit() for w in words)
            if operators or weights or damaged or _OPERATOR.search(content):
                raise LineError(line, f"expected Pauli strings and weights, not {quoted(other)}")
            result.notes += title_notes([(line, [content.strip()])])
            continue
        for token in tokens:
            if token["sign"]:
                sign = -sign
            elif token["weight"]:
                weights.append(sign * _real(token[0], line))
                sign = 1
            else:
                operators.append((line, token[0]))
            if paired and abs(len(operators) - len(weights)) > 1:
                raise LineError(line, "each Pauli string needs one weight")
    if not operators or len(operators) != len(weights) or sign < 0:
        raise ValueError("each Pauli string needs one weight; the file may be truncated")
    for (line, operator), weight in zip(operators, weights, strict=True):
        result.add(_qubits(operator, line, result), weight)
    return result


def _real(word: str, line: int) -> float:
    value = complex(word.replace(" ", ""))
    if not cmath.isfinite(value) or abs(value.imag) > 1e-12 * max(1, abs(value.real)):
        raise LineError(line, f"the weight {quoted(word)} must be finite and real")
    return value.real


def _qubits(operator: str, line: int, result: Polynomial) -> list[int]:
    if "X" in operator or "Y" in operator:
        raise LineError(
            line,
            f"the Pauli string {quoted(operator)} has X or Y, so it is no classical model. If it "
            "is the name of a spin, set form to 'terms'",
        )
    if not operator.isalpha():
        qubits = [int(number) for number in re.findall("[0-9]+", operator)]
        return [qubit for qubit in set(qubits) if qubits.count(qubit) % 2]
    result.declared = result.declared or declared_range(len(operator))
    result.detail = "the last letter is qubit 0"
    if len(operator) != len(result.declared):
        raise LineError(
            line,
            f"this string has {len(operator)} letters, and the first has {len(result.declared)}",
        )
    return [match.start() for match in re.finditer("Z", operator[::-1])]
