"""The names of cycles of samplers."""

from __future__ import annotations

import re


def parts_of(name: str, known: list[str]) -> list[str]:
    """The parts of a name: a, b and b for "a+2*b"."""
    parts = []
    for item in name.split("+"):
        match = re.fullmatch(r"\s*(?:([1-9]\d?)\*)?([a-z-]+)\s*", item)
        if not match or match[2] not in known:
            raise ValueError(
                f"unknown sampler {item!r}; choose from auto, {', '.join(known)}, or join them "
                "as in 'swendsen-wang+2*metropolis'"
            )
        parts += [match[2]] * int(match[1] or 1)
    return parts
