"""Aligned sequences, from a FASTA file or as strings, and the alphabet of their letters."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np

from torchbm.base import checks
from torchbm.base.contents import decoded, unpacked
from torchbm.data.columns import listed

GAP = "-"
_PROTEIN = "ACDEFGHIKLMNPQRSTVWY"
_INSERTS = re.compile(r"[a-z.]")


def is_fasta(text: str) -> bool:
    return re.match(r"(\s*[;#].*\n)*\s*>", text) is not None


def read_fasta(path: Path) -> list[str]:
    """The aligned sequences. In the forms A2M and A3M, inserts are left out."""
    try:
        text = decoded(unpacked(path), None)[0]
        if not is_fasta(text):
            raise ValueError(
                "this is no FASTA file, whose sequences each follow a line that starts with '>'; "
                "load other data first, and pass it as an array or a data frame"
            )
        names, lines = list[str](), list[list[str]]()
        for line in map(str.strip, text.split("\n")):
            if line.startswith(">"):
                names.append(line[1:].strip())
                lines.append([])
            elif line and line[0] not in ";#":
                lines[-1].append("".join(line.split()))
        return aligned(["".join(own).removesuffix("*") for own in lines], names)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def aligned(sequences: list[str], names: Sequence[Hashable] | None = None) -> list[str]:
    """The same in capitals, with one kind of gap, if they are equally long."""
    names = names or range(len(sequences))
    whole = "".join(sequences)
    if odd := re.search(r"[^A-Za-z0-9.~*?-]", whole):
        name = next(name for name, own in zip(names, sequences, strict=True) if odd[0] in own)
        raise ValueError(f"the sequence {name!r} has {odd[0]!r}, which is no letter or gap")
    if re.search("[a-z]", whole) and re.search("[A-Z]", whole):
        matches = [_INSERTS.sub("", own) for own in sequences]
        if len(set(map(len, matches))) == 1 and ("." in whole or len(set(map(len, sequences))) > 1):
            checks.warn("small letters and dots are taken for inserts (A2M, A3M), and left out")
            sequences = matches
    lengths = np.array([*map(len, sequences)])
    if len(ragged := np.flatnonzero(lengths != (usual := np.bincount(lengths).argmax()))):
        raise ValueError(
            f"the alignment is ragged: the sequence {names[ragged[0]]!r} has {lengths[ragged[0]]} "
            f"letters, and most have {usual}. Align the sequences first"
        )
    return [own.upper().replace(".", GAP).replace("~", GAP) for own in sequences]


def letter_codes(
    sequences: list[str], states: int | None, alphabet: Sequence[Hashable] | None
) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """The values [sequences, sites], and the `alphabet`, which is chosen if there is none."""
    letters = np.frombuffer("".join(sequences).encode(), np.uint8).reshape(len(sequences), -1)
    counts = np.bincount(letters.ravel(), minlength=128)
    alphabet = tuple(alphabet or _alphabet(counts, states))
    code = {str(letter): at for at, letter in enumerate(alphabet)}
    if code.keys() <= set("-ACGTU") and (fourth := code.get("U", code.get("T"))) is not None:
        code |= {"T": fourth, "U": fourth}
    if unknown := [chr(at) for at in np.flatnonzero(counts) if chr(at) not in code]:
        share = counts[[*map(ord, unknown)]].sum() / letters.size
        found = f"the letters {listed(unknown)} are not among {''.join(map(str, alphabet))}"
        if GAP not in code or share > 0.1:
            raise ValueError(f"{found}; give the model more states, or drop those sequences")
        checks.warn(f"{found}, and are taken for gaps: {share:.2%} of all")
    return np.array([code.get(chr(at), code.get(GAP, 0)) for at in range(128)])[letters], alphabet


def _alphabet(counts: np.ndarray, states: int | None) -> str:
    """That of nucleotides or amino acids if it fits, with the gap first. Else the letters seen."""
    seen = "".join(map(chr, np.flatnonzero(counts)))
    for letters in ("ACGT" if counts[ord("T")] > counts[ord("U")] else "ACGU", _PROTEIN):
        own = counts[[*map(ord, letters + "U" * (letters == "ACGT"))]].sum()
        if own > 0.9 * (counts.sum() - counts[ord(GAP)]) and (states or len(seen) > 3):
            if states == len(letters) + 1 or (states is None and own < counts.sum()):
                return GAP + letters
            if states in (None, len(letters)):
                return letters
    if len(seen) > (states or len(seen)):
        raise ValueError(
            f"the sequences have {len(seen)} letters, {seen}, but the model has {states} states. "
            "With a gap, nucleotides need states=5, and proteins states=21"
        )
    return seen
