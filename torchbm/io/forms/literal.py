"""Models in JSON or as Python literals: dictionaries of terms, records, rows and columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from torchbm.base.formatting import quoted
from torchbm.io.columns import site_columns, weight_column
from torchbm.io.literals import STRING, Entry, Nest, parse, unquoted
from torchbm.io.pairs import add_matrix
from torchbm.io.polynomial import Polynomial
from torchbm.io.rows import refuse_mixed_labels, to_label
from torchbm.io.source import Options, Source
from torchbm.io.tables import are_edges
from torchbm.io.text import INTEGER, LineError, check_order, is_number, to_weight

_PART = re.compile(rf"""{STRING}|[^\s,()\[\]]+""")
_PLAIN_KEY = re.compile(r"""["']?\([0-9, ]{0,200}\)["']?""")
_BETWEEN_NAMES = re.compile(r"\s*+[,*](?![^(\[]{0,200}[)\]])\s*+")  # not that of x[0,1]
_CONSTANT = re.compile(r"(energy_)?(offset|const(ant)?(_term)?)", re.I)
_FIELDS = re.compile(r"h|linear|fields?|bias(es)?", re.I)
_MODEL = re.compile(
    _FIELDS.pattern + r"|j|q|quadratic|cubic|couplings?|couplers|terms|weights|edges|links"
    r"|model|hamiltonian|ising|qubo|hubo|poly(nomial)?|problem",
    re.I,
)
_ABOUT = re.compile(r"seed|id|version|size|l|n|(n|num)_?[a-z]+|meta(data)?|graph|nodes", re.I)


def recognises(source: Source) -> bool:
    start = r"(?:\s++|(?:#|//).*+)*+(?:\{|[(\[][\s(\[]*+(?:[{#]|$)|\[\s*+(?:\(|\[\s*+[\[\"']))"
    return re.match(start, source.text) is not None


def read(source: Source) -> Polynomial:
    reader = _Reader(source.options)
    reader.read(parse(source.text))
    return reader.finished()


class _Reader:
    def __init__(self, options: Options) -> None:
        self.options, self.result = options, Polynomial("json")
        self._terms: list[tuple[tuple[Any, ...], float]] = []
        self._first_of: dict[type, tuple[int, str]] = {}
        self._constants: list[tuple[str, float]] = []  # under names such as "offset"
        self._matrices: list[np.ndarray] = []
        self._has_offset = self._has_tuples = False

    def read(self, nest: Nest) -> None:
        if nest.closer != "}":
            self._read_list(nest.entries)
        elif nest.is_flat:
            for entry in nest.entries:
                self._read_term(entry)
        elif not self._read_columns(nest.entries):
            self._read_wrapper(nest.entries)

    def finished(self) -> Polynomial:
        result, terms = self.result, self._terms
        coupled = {site for sites, _ in terms for site in sites} if self._constants else ()
        terms += [((name,) * (name in coupled), weight) for name, weight in self._constants]
        for matrix in self._matrices:
            result.declared = range(len(matrix))
            given = self.options.variables
            variables = result.variables if given == "auto" and result.variables else given
            options = replace(self.options, variables=variables)
            add_matrix(result, np.argwhere(matrix), matrix[matrix != 0], options)
        if not terms and not self._matrices:
            raise ValueError("found no terms; expected entries such as {(0, 1): 0.5}")
        refuse_mixed_labels(self._first_of)
        for sites, weight in terms:
            result.add(sites, weight)
        if not result.variables and any(len(s) == 2 and s[0] == s[1] for s, _ in terms):
            if self._has_offset:  # (Q, offset), as dimod and PyQUBO give a QUBO
                result.variables = "binary"
            elif self.options.variables == "auto":
                result.note_diagonal()
        names = [sites[0] for sites, _ in terms if len(sites) == 1 and not self._has_tuples]
        if all(len(sites) < 2 for sites, _ in terms) and any(type(x) is str for x in names):
            result.notes.append(
                f"every key, such as {quoted(str(names[0]))}, was read as one spin with a field; "
                "if a key is a product, put commas between its spins"
            )
        return result

    def _read_term(self, entry: Entry) -> None:
        line, key, value = entry
        assert key is not None and isinstance(value, str)
        self.result.form = self.result.form if key[0] == '"' else "python"
        if not self.options.names and _PLAIN_KEY.fullmatch(key):  # nearly every large file
            self._first_of.setdefault(int, (line, key))
            sites = tuple(map(int, key.strip("\"'()").replace(",", " ").split()))
            return self._terms.append((sites, _weight(value, line)))
        name = unquoted(key, line).strip()
        if name.lower() == "vartype":
            return self._set_variables(value, line)
        if _CONSTANT.fullmatch(name):
            return self._constants.append((name, _weight(value, line)))
        self._has_tuples |= name.endswith(",)")
        self._terms.append((self._sites(name, line), _weight(value, line)))

    def _sites(self, name: str, line: int) -> tuple[Any, ...]:
        listed = name[:1] in "([" or all(map(INTEGER.fullmatch, name.replace(",", " ").split()))
        parts = _PART.findall(name) if listed else list(filter(None, _BETWEEN_NAMES.split(name)))
        check_order(len(parts), line)
        return tuple(self._site(part, line, listed) for part in parts)

    def _site(self, part: str, line: int, may_be_quoted: bool = True) -> int | str:
        if may_be_quoted and part[0] in "\"'":
            return unquoted(part, line)
        site = part if self.options.names else to_label(part, line)
        self._first_of.setdefault(type(site), (line, part))
        return site

    def _read_list(self, items: Sequence[Entry]) -> None:
        """Of terms as rows or records, or of a model's parts with any constant last."""
        nests = [value for *_, value in items if isinstance(value, Nest)]
        rows = [own for own in nests if own.closer != "}" and own.is_flat]
        if rows and len(rows) == len(items) and self._read_block(rows, items[0].line):
            return
        for at, (line, _, value) in enumerate(items):
            if isinstance(value, str):
                if not nests or at < len(items) - 1:
                    raise LineError(line, f"expected terms, not a list that holds {quoted(value)}")
                self._terms.append(((), _weight(value, line)))
                self._has_offset = len(items) == 2
            elif value.closer != "}" and _is_row(value):
                self._read_row([entry.value for entry in value.entries], line)
            elif value.closer != "}" or not self._read_record(value.entries, nests):
                self.read(value)

    def _read_block(self, rows: Sequence[Nest], line: int) -> bool:
        """A square matrix. False if these lists of plain cells are terms."""
        cells = [[str(entry.value).strip("\"'") for entry in row.entries] for row in rows]
        if all(len(own) == 2 and (own[1].isdigit() or not is_number(own[1])) for own in cells):
            raise LineError(line, "these pairs look like edges; give each a weight as well")
        square = all(len(own) == len(rows) and all(map(is_number, own)) for own in cells)
        if not square or are_edges(cells) or rows[0].closer == ")":
            return False
        self._matrices.append(np.array([[_weight(cell, line) for cell in own] for own in cells]))
        return True

    def _read_row(self, cells: Sequence[str | Nest], line: int) -> None:
        """Sites, or one list of them, and then the weight or NetworkX's dictionary with it."""
        *sites, weight = cells
        if isinstance(weight, Nest):
            named = {unquoted(key or "''", line): value for _, key, value in weight.entries}
            weight = named.get("weight", weight if named else "1")
        if len(sites) == 1 and isinstance(sites[0], Nest):
            sites = [entry.value for entry in sites[0].entries]
        labels = [self._site(site, line) for site in sites if isinstance(site, str)]
        if not isinstance(weight, str) or len(labels) < len(sites):
            raise LineError(line, "expected plain sites and then a weight, as in [0, 1, 0.5]")
        check_order(len(labels), line)
        self._terms.append((tuple(labels), _weight(weight, line)))

    def _read_record(self, entries: Sequence[Entry], all_records: Sequence[Nest]) -> bool:
        """One term, as in {"i": 0, "j": 1, "w": 0.5}. False if this dictionary is no record."""
        titles, line = _titles(entries[:50]), entries[0].line if entries else 0
        weight = weight_column(titles)
        if weight is not None and isinstance(entries[weight].value, str) and len(entries) < 50:
            sites = [entries[at].value for at in site_columns(titles, weight, line)]
            self._read_row([*(x for x in sites if x != "null"), entries[weight].value], line)
            return True
        alike = [own for own in all_records[:2] if _titles(own.entries[:50]) == titles]
        if len(alike) == 2 and len(titles) > 2 and titles == list(map(str, range(len(titles)))):
            self._read_row([entry.value for entry in entries], line)  # pandas's own titles
            return True
        if len(alike) == 2 and len(titles) > 1 and all(map(str.isidentifier, titles)):
            raise LineError(
                line,
                f"these records have the keys {quoted(', '.join(titles))}; call the sites "
                "'i', 'j', 'k' and the weight 'weight'",
            )
        return False

    def _read_columns(self, entries: Sequence[Entry]) -> bool:
        """A data frame, as in {"i": [0, 1], "j": [1, 2], "w": [0.5, 1]}. False if it is none."""
        titles, line = _titles(entries), entries[0].line
        columns = [own.entries for *_, own in entries if isinstance(own, Nest) and own.is_flat]
        indices = {tuple(entry.key for entry in column) for column in columns}
        weight = weight_column(titles)
        if weight is None or len(columns) < len(entries) or len(indices) > 1:
            return False
        for row in zip(
            *(columns[at] for at in [*site_columns(titles, weight, line), weight]), strict=True
        ):
            self._read_row([cell.value for cell in row if cell.value != "null"], row[0].line)
        return True

    def _read_wrapper(self, entries: Sequence[Entry]) -> None:
        """A dictionary that holds the model's parts, among other things."""
        named = dict(zip(_titles(entries), entries, strict=True))
        nests = [name for name, entry in named.items() if isinstance(entry.value, Nest)]
        parts = [name for name in nests if _MODEL.fullmatch(name)]
        if self.options.entry in nests:
            parts = [str(self.options.entry)]
            self.result.used.add("entry")
        elif len(nests) == 1 and nests[0].isidentifier():
            parts = nests
        elif not parts or any(len(name) == 1 for name in set(nests) - set(parts)):
            models = [name for name in nests[:20] if self._is_a_model(name, named[name].value)]
            raise LineError(
                entries[0].line,
                f"expected terms such as {{(0, 1): 0.5}}, but {quoted(', '.join(nests))} hold "
                "lists or dictionaries; "
                + (
                    f"set entry to {' or '.join(map(quoted, models))}"
                    if models
                    else 'write a list of records such as {"i": 0, "j": 1, "w": 0.5}'
                ),
            )
        for name, entry in named.items():
            if name in parts and isinstance(entry.value, Nest):
                self.read(_numbered(entry.value) if _FIELDS.fullmatch(name) else entry.value)
                if name.lower() in ("q", "qubo"):
                    self.result.variables = self.result.variables or "binary"
            elif name.lower() == "vartype" or _CONSTANT.fullmatch(name):
                if isinstance(entry.value, str):
                    self._read_term(entry)
            elif not name.isidentifier() and isinstance(entry.value, str):
                self._read_term(entry)
            elif _ABOUT.fullmatch(name) or "entry" in self.result.used:
                continue
            elif name in nests or is_number(str(entry.value)):
                self.result.notes.append(f"the key {quoted(name)} was passed over")

    def _is_a_model(self, name: str, value: str | Nest) -> bool:
        """Whether `entry=name` would give couplings."""
        trial = _Reader(self.options)
        with suppress(ValueError):
            if name.isidentifier() and isinstance(value, Nest):
                trial.read(value)
                return bool(trial._matrices) or any(len(own) > 1 for own, _ in trial._terms)
        return False

    def _set_variables(self, value: str, line: int) -> None:
        self.result.variables = unquoted(value, line).lower()
        if self.result.variables not in ("spin", "binary"):
            raise LineError(line, f"vartype must be SPIN or BINARY, not {quoted(value)}")


def _titles(entries: Sequence[Entry]) -> list[str]:
    return [unquoted(key or "''", line).strip() for line, key, _ in entries]


def _numbered(fields: Nest) -> Nest:
    """A plain list of fields as a dictionary by position."""
    if fields.closer == "}" or not fields.is_flat:
        return fields
    return Nest("}", [own._replace(key=f'"({at},)"') for at, own in enumerate(fields.entries)])


def _is_row(nest: Nest) -> bool:
    """Whether a list begins with a site, or is a list of sites and one weight."""
    first = nest.entries[0].value if len(nest.entries) > 1 else None
    listed = isinstance(first, Nest) and first.closer != "}" and first.is_flat
    return isinstance(first, str) or (listed and isinstance(nest.entries[-1].value, str))


def _weight(value: str, line: int) -> float:
    value = value.strip("\"' ")
    if "," in value:
        raise LineError(line, f"the weight {quoted(value)} has a comma; use a decimal point")
    return to_weight(value, line)
