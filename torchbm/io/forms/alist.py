"""MacKay's lists of parity checks. E counts the broken checks, and the bit 1 is the spin +1."""

from __future__ import annotations

import numpy as np

from torchbm.base.formatting import quoted
from torchbm.io.polynomial import Polynomial, declared_range
from torchbm.io.source import Source
from torchbm.io.text import LineError


def recognises(source: Source) -> bool:
    """ "bits checks", their largest degrees, and then a row of degrees for each kind."""
    rows = [cells for _, cells in source.table.rows[:5]]
    if len(rows) < 5 or not all(_is_count(cell) for cells in rows[:4] for cell in cells):
        return False
    sizes, largest, *degrees = ([int(cell) for cell in cells] for cells in rows[:4])
    fits = sizes == list(map(len, degrees)) and largest == list(map(max, degrees))
    return fits and sum(degrees[0]) == sum(degrees[1])


def read(source: Source) -> Polynomial:
    rows = source.table.all_rows()
    for line, cells in rows:
        if bad := [cell for cell in cells if not _is_count(cell)]:
            raise LineError(line, f"an alist holds whole numbers, not {quoted(bad[0])}")
    words = np.array([int(cell) for _, cells in rows for cell in cells], np.int64)
    if len(words) < 4 or len(words) < 4 + words[:2].sum():
        raise ValueError("the alist is truncated: it ends within its degrees")
    n_bits, n_checks = words[:2].tolist()
    degrees, members = words[4 : 4 + n_bits + n_checks], words[4 + n_bits + n_checks :]
    members = members[members > 0]  # zeros pad the lists
    if len(members) != degrees.sum():
        raise ValueError(
            f"the alist's degrees promise {degrees.sum():,} entries, but {len(members):,} follow"
        )
    owners = np.repeat(np.concatenate([np.arange(n_bits), np.arange(n_checks)]) + 1, degrees)
    half = degrees[:n_bits].sum()
    by_bit = sorted(zip(owners[:half].tolist(), members[:half].tolist(), strict=True))
    by_check = sorted(zip(members[half:].tolist(), owners[half:].tolist(), strict=True))
    if by_bit != by_check or len(set(by_bit)) < half:
        raise ValueError("the alist's lists by bit and by check do not agree, or repeat an entry")
    result = Polynomial("alist", declared_range(n_bits, 1), meaning="+the number of broken checks")
    orders = degrees[n_bits:]
    result.add((), n_checks / 2)
    result.extend(members[half:], -((-1.0) ** orders) / 2, orders)
    if n_checks > n_bits:
        result.notes.append(
            f"it has {n_checks} checks on {n_bits} bits; some programs write the two the other "
            "way round, and then its halves must be exchanged"
        )
    return result


def _is_count(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 12
