"""What TensorBoard shows of a comparison, under Lightning and from the command."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from torchbm.learning.comparison import Comparison
from torchbm.learning.discovery.missed import Missed

_SUMMARY = ("kl", "kl_error", "reverse_kl", "reverse_kl_error", "residual_spread")


def comparison_scalars(found: Comparison) -> dict[str, float]:
    names = (*_SUMMARY, "omitted_weight", "converged")
    values = {f"compare/{name}": float(getattr(found, name)) for name in names}
    if found.passed is not None:
        values["compare/passed"] = float(found.passed)
    for name, score in found.scores.items() if not found.observables else ():
        values |= {f"scores/{name}": score.mean, f"scores/{name}_error": score.error}
        values[f"scores/{name}_floor"] = score.floor
    for name, pair in found.observables.items():
        for side, value in zip(("exact", "machine"), pair, strict=True):
            values[f"{side}/{name}"] = value.mean
            if not found.exact:
                values[f"{side}/{name}_error"] = value.error
    for order, couplings in found.couplings.items():
        for name in ("recovered", "rms_error", "largest_spurious"):
            values[f"couplings/order_{order}_{name}"] = getattr(couplings, name)
        values[f"couplings/order_{order}_missed"] = len(couplings.missed)
    return values | ({} if found.missed is None else missed_scalars(found.missed, found.couplings))


def missed_scalars(missed: Missed, orders: Iterable[int]) -> dict[str, float]:
    counts = {f"missed/order_{p}": float(sum(len(sites) == p for sites in missed)) for p in orders}
    largest = max(map(abs, missed.values()), default=0.0)
    return {**counts, "missed/terms": len(missed), "missed/largest_z": largest}


class Curves:
    """The runs "exact" and "learned" below `folder`. Runs that share a name share its chart."""

    def __init__(self, folder: str | Path) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self._writers = [SummaryWriter(Path(folder, side)) for side in ("exact", "learned")]

    def add(self, found: Comparison, step: int) -> None:
        for name, score in found.scores.items():
            for writer, value in zip(self._writers, (score.floor, score.mean), strict=True):
                writer.add_scalar(f"exact and learned/{name}", value, step)

    def close(self) -> None:
        for writer in self._writers:
            writer.close()
