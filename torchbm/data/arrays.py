"""Data as one array of numbers: dense, sparse or masked, or from a dataset or loader."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from torchbm.base import checks
from torchbm.data.advice import USE_STATES
from torchbm.sites.one_hot import OneHot

_CHUNK = 2**22  # entries that are converted at a time
_NUMBERS = int | float | np.number | np.ndarray | Tensor


def array_of(data: Any, width: int | None) -> tuple[Any, Any]:
    """The values, not copied where that can be helped, and what a dataset holds beside them."""
    if isinstance(data, TensorDataset):
        return rows_of(data.tensors)
    if not isinstance(data, DataLoader | Dataset):
        return _compact(data), None
    indexed = not isinstance(data, DataLoader | IterableDataset)
    items: Iterable[Any] = (data[at] for at in range(len(data))) if indexed else data  # type: ignore[arg-type,index,assignment]
    parts, seconds, size = [], [], 0
    for rows, second in map(rows_of, items):
        if not isinstance(data, DataLoader):
            rows = rows.unsqueeze(0)
        elif not data.batch_sampler:  # it yields single rows, or batches that were made before
            rows = rows.reshape(-1, width or rows.shape[-1])
        parts.append(rows)
        if isinstance(second, _NUMBERS):
            seconds.append(checks.as_tensor(second).flatten())
        size += rows.nbytes + 512  # and what a tensor costs by itself
        checks.within_memory(4 * size, "the data", "train with a TrainingModule, which streams it")
    return torch.cat(parts) if parts else torch.zeros(0), torch.cat(seconds) if seconds else None


def rows_of(item: Any) -> tuple[Tensor, Any]:
    """What a dataset or loader yields, as its spins and whatever comes second, if anything."""
    if isinstance(item, Mapping):
        raise TypeError(f"the data yields dictionaries of {list(item)}; yield the spins alone")
    paired = isinstance(item, tuple | list) and len(item) > 0 and getattr(item[0], "ndim", 0) > 0
    return (dense(item[0]), item[1] if len(item) > 1 else None) if paired else (dense(item), None)


def warn_of_dropped(second: Any, n_rows: int) -> None:
    """If what came with `n_rows` of spins, and is passed over, could be their weights."""
    if isinstance(second, _NUMBERS):
        values = checks.as_tensor(second)
        if values.numel() == n_rows and bool((values >= 0).all()):
            checks.warn(
                "the dataset's second tensor is taken for labels, and passed over. If it holds "
                "the rows' weights, pass it as weights=; if not, give the spins alone"
            )


def dense(values: Any) -> Tensor:
    if _is_sparse(values):
        checks.within_memory(16 * math.prod(values.shape), "the data", "use fewer rows")
        values = values.to_dense() if isinstance(values, Tensor) else values.toarray()
    return checks.as_tensor(values).detach()


def _is_sparse(values: Any) -> bool:
    return hasattr(values, "toarray") or getattr(values, "layout", torch.strided) != torch.strided


def _compact(values: Any) -> Any:
    """Something whose rows can be sliced: a tensor, a NumPy array, or SciPy's sparse rows."""
    if not _is_sparse(values) or len(values.shape) != 2:
        numeric = isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
        return values if numeric and not isinstance(values, np.matrix) else dense(values)
    from scipy.sparse import csr_array

    if isinstance(values, Tensor):
        entries = values.detach().cpu().to_sparse_coo().coalesce()
        numbers = entries.values() if values.dtype == torch.bool else entries.values().double()
        values = csr_array((numbers.numpy(), tuple(entries.indices().numpy())), values.shape)
    rows = csr_array(values)
    small = rows.dtype != bool and np.isin(rows.data, (-1, 0, 1)).all()
    return rows.astype(np.int8) if small else rows


def chunks(values: Any, width: int = 1) -> Iterator[Tensor]:
    """Dense rows [some, columns] in turn, each of which may grow to `width` entries."""
    step = max(1, _CHUNK // max(width, math.prod(values.shape[1:])))
    for first in range(0, values.shape[0], step):
        yield dense(values[first : first + step]).flatten(1)


def _converted(values: Any, n_spins: int, convert: Callable[[Tensor], Tensor]) -> Tensor:
    """int8 spins [rows, n_spins], made a few rows at a time, so that each takes just one byte."""
    checks.within_memory(values.shape[0] * n_spins, "the data", "use fewer rows")
    device = values.device if isinstance(values, Tensor) else "cpu"
    spins, first = torch.empty(values.shape[0], n_spins, dtype=torch.int8, device=device), 0
    for rows in chunks(values, n_spins):
        spins[first : first + len(rows)], first = convert(rows), first + len(rows)
    return spins


def plain_spins(values: Any, units: str | None) -> Tensor:
    """Spins from two-valued numbers, with 0 for NaN. Without `units`, either kind is taken."""
    seen: set[str] = set()

    def convert(rows: Tensor) -> Tensor:
        if rows.dtype == torch.bool:
            return 2 * rows.to(torch.int8) - 1
        up, zero = rows == 1, rows == 0
        minus = rows == -1 if rows.dtype.is_signed else torch.zeros_like(up)
        other = ~(up | zero | minus | rows.isnan())
        found = torch.stack([zero.any(), minus.any(), other.any()]).tolist()
        seen.update(kind for kind, own in zip(("0", "-1", "other"), found, strict=True) if own)
        return up.to(torch.int8) - (zero | minus).to(torch.int8)

    spins = _converted(values, math.prod(values.shape[1:]), convert)
    if "other" in seen or len(seen) > 1:
        raise NotTwoValued(values)
    if units == "binary" and "-1" in seen:
        raise ValueError(
            "with units='binary' the data must be 0 or 1; for +1 and -1 leave units out"
        )
    if units == "spin" and "0" in seen:
        raise ValueError("the data is 0/1, not +1 and -1; declare it with units='binary'")
    return spins


class NotTwoValued(ValueError):
    """Data for plain spins has other values, from `low` to `high`."""

    def __init__(self, values: Any) -> None:
        self.low, self.high, whole = math.inf, -math.inf, True
        for rows in chunks(values):
            if len(own := rows[~rows.isnan()].double()):
                self.low, self.high = (
                    min(self.low, own.min().item()),
                    max(self.high, own.max().item()),
                )
                whole &= not (own % 1).any()
        codes = f". For the codes of categories, {USE_STATES}" if whole else ""
        super().__init__(
            f"the data must be +1 or -1, or 0 or 1, but has other values from {self.low:g} to "
            f"{self.high:g}, and there are no real-valued visible units. Binarise grey-scale data "
            f"first: pass data > {(self.low + self.high) / 2:g}, or torch.bernoulli of its shares "
            f"of white, with units='binary'{codes}"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


def one_hot_spins(values: Any, sites: OneHot, are_codes: bool = False) -> Tensor:
    """Spins from codes or from one-hot rows, with zeros at a site that has NaN."""
    if math.prod(values.shape[1:]) == sites.n_sites:
        values = (
            values if are_codes or not sites.alphabets else sites.codes(dense(values).flatten(1))
        )
        return _converted(values, sites.n_spins, lambda rows: sites.encode(rows, missing=True))

    def convert(rows: Tensor) -> Tensor:
        known = ~sites.padded(rows.isnan(), False).any(-1)[:, sites.site_of]
        spins = torch.where(rows == 0, -1, rows if rows.is_floating_point() else rows.long())
        first = sites.ordered(known.new_ones(1, 1, dtype=torch.int8))
        return sites.checked(spins.where(known, first)).to(torch.int8) * known

    return _converted(values, sites.n_spins, convert)


def sites_for_codes(values: Any) -> OneHot:
    """Sites with as many states as each column's largest code needs."""
    tops = [rows.double().nan_to_num(0, 0, 0).amax(0) for rows in chunks(values)]
    return OneHot(torch.stack(tops).amax(0).clamp(1, 2**31).long() + 1)
