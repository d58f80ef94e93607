"""Aligned sequences, from a file or as strings, and the alphabet of their letters."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from torchbm.base import checks
from torchbm.base.formatting import listed
from torchbm.data.categories import NAME_THEM, coded_columns
from torchbm.data.columns import Column, Frame
from torchbm.sites.base import Sites
from torchbm.sites.one_hot import OneHot

GAP = "-"
_PROTEIN = "ACDEFGHIKLMNPQRSTVWY"
_AMBIGUOUS_BASES = "NRYKMSWBDHVX?"
_INSERTS = re.compile(r"[a-z.]")
# HH-suite's records of secondary structure, accessibility and consensus.
_ANNOTATION = re.compile(r"(ss|sa|aa)_(pred|conf|dssp|cons)\b|\S*_consensus\b|Consensus\b")
_FASTA = re.compile(r"(\s*[;#].*\n)*\s*>")
_IN_BLOCKS = re.compile(r"\s*(# STOCKHOLM|CLUSTAL|MUSCLE \()", re.I)
_OTHER_FORMS = {
    "NEXUS": r"\s*#NEXUS",
    "MSF": r"(?s).{0,2000}? MSF: ",
    "PHYLIP": r"\s*[0-9]+ +[0-9]+\s*\n\S+\s+[A-Za-z?-]{10}",
}


def has_sequences(data: Any) -> bool:
    flat = isinstance(data, list | tuple) or len(getattr(data, "shape", ())) == 1
    return flat and len(data) > 0 and isinstance(next(iter(data)), str)


def is_alignment(head: str) -> bool:
    """Whether a file that begins so is an alignment with names. Forms not read are refused."""
    for name, mark in _OTHER_FORMS.items():
        if re.match(mark, head):
            raise ValueError(f"this is an alignment in the form {name}; convert it to FASTA")
    return bool(_FASTA.match(head) or _IN_BLOCKS.match(head))


def read_alignment(text: str) -> list[str]:
    """The aligned sequences of FASTA, A2M, A3M, Stockholm or Clustal, without inserts."""
    records = _in_blocks(text) if _IN_BLOCKS.match(text) else _fasta(text)
    kept = [(name, "".join(lines)) for name, lines in records if not _ANNOTATION.match(name)]
    if not kept:
        raise ValueError("the alignment has no sequences")
    names, sequences = zip(*kept, strict=True)
    stopless = [own.removesuffix("*") for own in sequences]  # a stop codon ends a protein
    if all(own.endswith("*") for own in sequences) or len(set(map(len, sequences))) > 1:
        return aligned(stopless, names)
    return aligned(list(sequences), names)


def _fasta(text: str) -> list[tuple[str, list[str]]]:
    records: list[tuple[str, list[str]]] = []
    for line in map(str.strip, text.split("\n")):
        if line.startswith(">"):
            records.append((line[1:].strip(), []))
        elif line and line[0] not in ";#":
            records[-1][1].append("".join(line.split()))
    return records


def _in_blocks(text: str) -> list[tuple[str, list[str]]]:
    """Each line has a name and a part of its sequence."""
    body, end, rest = text.lstrip().partition("\n//")
    if rest.strip():
        raise ValueError("this file has several alignments; keep one")
    if body.startswith("#") and not end:
        raise ValueError("this Stockholm file is cut short: it does not end with //")
    records: dict[str, list[str]] = {}
    for line in body.split("\n")[1:]:
        if line.strip(" \t*:.") and not line.startswith("#"):  # Clustal marks conserved columns
            name, *parts = line.split()
            records.setdefault(name, []).extend(parts[:1])
    return list(records.items())


def aligned(sequences: list[str], names: Sequence[Hashable] | None = None) -> list[str]:
    """The same in capitals, with one kind of gap, if they are equally long."""
    names = names or range(len(sequences))
    whole = "".join(sequences)
    if odd := re.search(r"[^!-~]|[,;>]", whole):
        name = next(name for name, own in zip(names, sequences, strict=True) if odd[0] in own)
        raise ValueError(f"the sequence {name!r} has {odd[0]!r}, which is no letter or gap")
    if re.search("[a-z]", whole) and re.search("[A-Z]", whole):
        sequences = _without_inserts(sequences)
    lengths = np.array([*map(len, sequences)])
    if len(ragged := np.flatnonzero(lengths != (usual := np.bincount(lengths).argmax()))):
        raise ValueError(
            f"the alignment is ragged: the sequence {names[ragged[0]]!r} has {lengths[ragged[0]]} "
            f"letters, and most have {usual}. Align the sequences first"
        )
    if not usual:
        raise ValueError("the sequences are empty")
    return [own.upper().replace(".", GAP).replace("~", GAP) for own in sequences]


def _without_inserts(sequences: list[str]) -> list[str]:
    """Small letters are inserts, unless they share columns with capitals, as soft masking does."""
    if len(set(map(len, sequences))) > 1:
        matches = [_INSERTS.sub("", own) for own in sequences]
    else:
        letters = _letters(sequences)
        small = ((letters >= ord("a")) & (letters <= ord("z"))).any(0)
        if (small & ((letters >= ord("A")) & (letters <= ord("Z"))).any(0)).any():
            return sequences
        kept = letters[:, ~(small | (letters == ord(".")).all(0))]
        matches = [row.tobytes().decode() for row in kept]
    checks.warn("small letters and dots are taken for inserts (A2M, A3M), and left out")
    return matches


def _letters(sequences: list[str]) -> np.ndarray:
    return np.frombuffer("".join(sequences).encode(), np.uint8).reshape(len(sequences), -1)


def coded_sequences(sequences: list[Any], states: Any, naming: bool) -> tuple[np.ndarray, OneHot]:
    """Codes [sequences, sites], and their sites. `states` are those, or numbers, or None."""
    if odd := [own for own in sequences if not isinstance(own, str)]:
        raise ValueError(f"the sequences must all be text, but one is {odd[0]!r}; drop it")
    alphabets = set(getattr(states, "alphabets", None) or ())
    own_letters = set("".join(sequences)) <= {name for own in alphabets for name in own}
    if not (own_letters and len(set(map(len, sequences))) == 1):
        sequences = aligned(sequences)
    known = None if states is None else sized(states, len(sequences[0]))
    if len(alphabets := set(known.alphabets or ()) if known else set()) > 1 or not all(
        own.isascii() for own in sequences
    ):
        cells = np.array([[*own] for own in sequences]).T
        columns = (np.unique(own, return_inverse=True) for own in cells)
        frame = Frame([Column(codes, names.tolist()) for names, codes in columns])
        return coded_columns(frame, known, naming)
    letters = _letters(sequences)
    counts = np.bincount(letters.ravel(), minlength=128)
    alphabet = (
        alphabets.pop() if alphabets else _alphabet(counts, known.widest if known else None, naming)
    )
    size = letters.shape[1]
    sites = OneHot(known.states if known else max(2, len(alphabet)), size, (alphabet,) * size)
    return _codes_of(counts, alphabet)[letters], sites


def sized(states: Any, n_columns: int) -> OneHot:
    """A model's sites, or a user's `states`, for data with so many columns."""
    known = states if isinstance(states, OneHot) else OneHot(states, n_columns)
    if known.n_sites != n_columns:
        raise ValueError(
            f"the data has {n_columns} sites, but the model has {known}; give it a value for each"
        )
    return known


def _codes_of(counts: np.ndarray, alphabet: Sequence[Hashable]) -> np.ndarray:
    """The code [128] of each character. Those that occur `counts` times must have one."""
    code = {str(letter): at for at, letter in enumerate(alphabet)}
    unsure = "X?"
    if code.keys() <= set("-ACGTU") and (fourth := code.get("U", code.get("T"))) is not None:
        code, unsure = {"T": fourth, "U": fourth} | code, "NX?"
    if unknown := [chr(at) for at in np.flatnonzero(counts) if chr(at) not in code]:
        share, foreign = (
            counts[[ord(own) for own in unknown if own not in skipped]].sum() / counts.sum()
            for skipped in ("", unsure + "*")
        )
        found = f"the letters {listed(unknown)} are not among {''.join(map(str, alphabet))}"
        if GAP not in code or foreign > 0.1:
            raise ValueError(f"{found}; give the model more states, or drop those sequences")
        checks.warn(f"{found}, and are taken for gaps: {share:.2%} of all")
    return np.array([code.get(chr(at), code.get(GAP, 0)) for at in range(128)], np.int16)


def _alphabet(counts: np.ndarray, states: int | None, naming: bool) -> tuple[str, ...]:
    """That of nucleotides or amino acids if it fits, with the gap first. Else the letters seen."""
    seen = "".join(map(chr, np.flatnonzero(counts)))

    def count(letters: str) -> int:
        return int(counts[[*map(ord, letters)]].sum())

    bases = "ACGT" if count("T") > count("U") else "ACGU"
    # N is an amino acid too, but among nothing but bases it is an unknown one.
    unsure = "NX?*" if set(seen) <= set("-*ACGTU" + _AMBIGUOUS_BASES) else ""
    for letters, alike, skipped in ((bases, "ACGTU", unsure), (_PROTEIN, _PROTEIN, "X?*")):
        own = count(alike)
        if own > 0.9 * (counts.sum() - count(GAP + skipped)) and (states or len(seen) > 3):
            if states == len(letters) + 1 or (states is None and own < counts.sum()):
                return (GAP, *letters)
            if states in (None, len(letters)):
                return tuple(letters)
    if len(seen) > (states or len(seen)):
        raise ValueError(
            f"the sequences have {len(seen)} letters, {seen}, but the model has {states} states. "
            "With a gap, nucleotides need states=5, and proteins states=21"
        )
    if states and set(seen) <= set(digits := "0123456789"[:states]):
        return tuple(digits)
    if not naming:
        raise ValueError(
            f"the sequences have {seen}, but the model's states have no names; {NAME_THEM}"
        )
    return tuple(seen)


def gap_spins(sites: Sites) -> list[int]:
    """The spins that stand for an alignment's gap. Among other names, "-" is no gap."""
    letters = {name for own in sites.alphabets or () for name in own} - {GAP}
    if len(letters) < 3 or not all(re.fullmatch("[A-Z]", str(name)) for name in letters):
        return []
    pairs = zip(sites.start.tolist(), sites.alphabets or (), strict=False)
    return [first + own.index(GAP) for first, own in pairs if GAP in own]
