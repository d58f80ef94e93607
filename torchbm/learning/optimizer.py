"""How a machine's training steps, when its gradient is noisy."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.nn import Machine

_CENTRE_RATE = 0.1
_MEMORY = 0.99  # of the gradient's size, which changes quickly as the modes form
_TILT = 0.3


class CentredAdam(torch.optim.Adam):
    """Adam on a dense machine written in its units' deviations from their means.

    Where the means are far from zero, as in images, a plain step on the weights shifts every
    field at once, and training runs away. Centred, the biases take that shift back
    (Melchior, Fischer and Wiskott, 2016).
    There is no momentum: the chains already lag behind the weights, and more lag oscillates.
    A group's `sparsity` is the strength of an L1 penalty that sets weights to zero.
    """

    state: Any  # besides the parameters' own, "centres" and "kept" by layer

    def __init__(self, machine: Machine, rate: float) -> None:
        super().__init__(machine.parameters(), rate, (0.0, _MEMORY), fused=True)
        self._weights, self._biases = machine.weights_and_biases()
        self._centred = machine.edges is None and all(p.requires_grad for p in machine.parameters())

    @torch.no_grad()
    def follow(self, means: Sequence[Tensor]) -> None:
        """Move the centres towards a batch's `means` of each layer."""
        for layer, mean in enumerate(means if self._centred else ()):
            centres = self.state["centres"]
            old = centres.get(str(layer), mean).to(self._biases[layer])
            centres[str(layer)] = old.lerp(mean.to(old), _CENTRE_RATE)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad(), checks.full_precision():
            centres = list(self.state.get("centres", {}).values())
            centres = centres if self._biases[0].grad is not None else []
            for layer, weight in enumerate(self._weights if centres else ()):
                below, above = (self._biases[layer + side].grad for side in (0, 1))
                assert weight.grad is not None and below is not None and above is not None
                left = torch.stack([centres[layer], below], dim=1)
                weight.grad.addmm_(left, torch.stack([above, centres[layer + 1]]), alpha=-1)
            self._shift_biases(centres, 1)
            super().step()
            self._shrink()
            self._shift_biases(centres, -1)
        return loss

    def tensors(self) -> dict[str, Tensor]:
        """The state, under flat names."""
        state = self.state_dict()["state"]
        return {f"{key}/{name}": value for key, own in state.items() for name, value in own.items()}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        state: dict[Any, dict[str, Tensor]] = {}
        for flat, value in tensors.items():
            key, name = flat.split("/")
            state.setdefault(int(key) if key.isdigit() else key, {})[name] = value
        self.load_state_dict({**self.state_dict(), "state": state})

    @torch.no_grad()
    def prune(self, threshold: float) -> None:
        """Set the weights below `threshold` to zero, and hold them there."""
        centres = list(self.state.get("centres", {}).values())
        self._shift_biases(centres, 1)
        for layer, weight in enumerate(self._weights):
            if weight.requires_grad:
                self.state["kept"][str(layer)] = kept = weight.abs() >= threshold
                weight.mul_(kept)
        self._shift_biases(centres, -1)

    @torch.no_grad()
    def split(self, threshold: float, seed: int) -> None:
        """Share each of the widest hidden units with one that the penalty has emptied.

        A unit that covers two groups of spins fits neither, yet no small step divides it.
        """
        if not self.state.get("centres") or len(self._weights) > 1:
            return
        weight, bias = self._weights[0], self._biases[1]
        widths = (weight.abs() >= threshold).sum(0)
        empty = (widths < 2).nonzero()[:, 0]
        wide = widths.argsort(descending=True, stable=True)
        wide = wide[: min(len(empty), int((widths > 3).sum()))]
        empty = empty[: len(wide)]
        centres = list(self.state["centres"].values())
        generator = torch.Generator().manual_seed(seed)
        tilt = torch.randn(len(weight), len(wide), generator=generator, device="cpu").to(weight)
        self._shift_biases(centres, 1)
        # Pair couplings go as the squares of the weights, which this keeps.
        angle = math.pi / 4 + _TILT * tilt
        weight[:, empty], bias[empty] = weight[:, wide] * angle.sin(), -bias[wide]
        weight[:, wide] *= angle.cos()
        centres[1][empty] = -centres[1][wide]
        self._shift_biases(centres, -1)

    def _shift_biases(self, centres: Sequence[Tensor], sign: int) -> None:
        """Turn the biases into those of centred units, or with a `sign` of -1, back."""
        for layer, weight in enumerate(self._weights if centres else ()):
            self._biases[layer].addmv_(weight, centres[layer + 1], alpha=sign)
            self._biases[layer + 1].addmv_(weight.T, centres[layer], alpha=sign)

    def _shrink(self) -> None:
        """The proximal step of the penalty, in Adam's metric."""
        group, kept = self.param_groups[0], self.state.get("kept", {})
        for layer, weight in enumerate(self._weights):
            if str(layer) in kept:
                weight.mul_(kept[str(layer)].to(weight.device))
            elif group.get("sparsity") and weight.grad is not None:
                state = self.state[weight]
                scale = (state["exp_avg_sq"] / (1 - group["betas"][1] ** state["step"])).sqrt_()
                reach = scale.add_(group["eps"]).reciprocal_().mul_(group["lr"] * group["sparsity"])
                weight.sub_(weight.clamp(-reach, reach))
