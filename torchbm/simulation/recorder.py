"""The series of a run, filled in as it goes."""

from __future__ import annotations

from contextlib import nullcontext

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.observables.base import Observables
from torchbm.samplers.core.base import Measured
from torchbm.sites.one_hot import OneHot
from torchbm.statistics.blocks import Blocks, n_blocks
from torchbm.statistics.standard import DERIVED, MEASURED, OWN_ORDER


class Recorder:
    """Holds `series` [steps, chains], `blocks` of arrays, and every `keep_every`-th configuration.

    All are on the CPU. Both chains of a pair hold its value.
    """

    def __init__(
        self,
        observables: Observables,
        keep_every: int | None,
        spins: Tensor,
        all_chains: int,
        own_order: bool,
        one_hot: OneHot | None = None,
    ) -> None:
        self.observables = observables
        self.keep_every = (
            None if keep_every is None else checks.whole_number(keep_every, "keep_every", 1)
        )
        names = [*MEASURED, *[OWN_ORDER] * own_order]
        self.blocks: dict[str, Blocks] = {}
        self.widest = spins[0].numel()  # the most numbers for one chain and step
        # All up, all along the diagonal, or all at the first value.
        plain = torch.ones_like(spins[:2]) / spins[0, 0].numel() ** 0.5
        if one_hot:
            plain = one_hot.spins_at(spins.new_zeros(len(plain), one_hot.n_sites).long()).to(plain)
        for name in observables.measured:
            if name in MEASURED + DERIVED:
                raise ValueError(f"{name!r} is a built-in observable; give yours another name")
            value = self._evaluate(name, spins)  # fail now, not after the warm-up
            if value.ndim == 1:
                names.append(name)
                continue
            size = 32 * n_blocks(all_chains) * value.numel()
            checks.within_memory(size, f"the blocks of {name!r}", "use fewer chains or elements")
            # The same on every rank, whatever its chains.
            origin = self._evaluate(name, plain, must_be_finite=False)[0].cpu()
            self.blocks[name] = Blocks.empty(origin.nan_to_num(0, 0, 0), len(spins), all_chains)
            self.widest = max(self.widest, value[0].numel())
        self.series = {name: torch.zeros(0, len(spins), dtype=torch.float64) for name in names}
        self.configurations = torch.zeros(0, *spins.shape, dtype=spins.dtype)

    @property
    def needs_spins(self) -> bool:
        return bool(self.observables.measured or self.keep_every)

    def n_kept(self, steps: int) -> int:
        return steps // self.keep_every if self.keep_every else 0

    def resize(self, steps: int, dropped: int = 0) -> None:
        """Make room for `steps`, and forget the first `dropped`."""
        chains = self.configurations.shape[1]
        size = self.configurations.shape[1:].numel()
        checks.within_memory(
            8 * steps * chains * len(self.series), "the series", "use fewer steps or chains"
        )
        kept_bytes = self.n_kept(steps) * size * self.configurations.element_size()
        checks.within_memory(kept_bytes, "the configurations", "raise keep_every")
        self.series = {name: _resized(old[dropped:], steps) for name, old in self.series.items()}
        self.blocks = {name: old.without(dropped) for name, old in self.blocks.items()}
        self.configurations = _resized(
            self.configurations[self.n_kept(dropped) :], self.n_kept(steps)
        )

    def record(
        self, first: int, measured: Measured, order: Tensor | None, n_sites: int
    ) -> dict[str, Blocks]:
        """Write the steps from `first` on, with the `order` parameter [steps, chains, components].

        Gives the new blocks, which the caller takes over once it counts these steps as done.
        """
        values = {
            "energy": measured.energy / n_sites,
            "magnetization": measured.magnetization,
            "abs_magnetization": measured.abs_magnetization,
        }
        if order is not None and OWN_ORDER in self.series.keys() - self.observables.measured.keys():
            values[OWN_ORDER] = order.norm(dim=2)
        elif order is not None:
            values |= {"magnetization": order.select(2, 0), "abs_magnetization": order.norm(dim=2)}
        for name in self.observables.measured:
            value = self._evaluate(name, measured.configurations.flatten(0, 1))
            values[name] = value.unflatten(0, measured.energy.shape)
        stop = first + len(measured.energy)
        for name, series in self.series.items():
            series[first:stop] = values[name]
        if self.keep_every:
            kept = measured.configurations[(-first - 1) % self.keep_every :: self.keep_every]
            self.configurations[self.n_kept(first) : self.n_kept(stop)] = kept
        return {name: old.added(values[name]) for name, old in self.blocks.items()}

    @torch.no_grad()
    def _evaluate(self, name: str, spins: Tensor, must_be_finite: bool = True) -> Tensor:
        function = self.observables.measured[name]
        if name in self.observables.paired:
            return function(spins).repeat_interleave(2, dim=0)
        with spins.device if spins.device.type != "cpu" else nullcontext():
            value = checks.as_tensor(function(spins.to(torch.float64, copy=True)))
        if value.shape[:1] != spins.shape[:1] or value.is_complex() or not value.numel():
            raise ValueError(
                f"observable {name!r} must turn spins {list(spins.shape)} into one real number or "
                f"array for each row, [{len(spins)}, ...], but gave {list(value.shape)}"
            )
        if must_be_finite and not bool(value.isfinite().all()):
            raise ValueError(f"observable {name!r} gave NaN or an infinite value")
        return value.double().contiguous()


def _resized(old: Tensor, length: int) -> Tensor:
    new = old.new_empty(length, *old.shape[1:])
    new[: len(old)] = old[:length]
    return new
