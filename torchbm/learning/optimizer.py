"""Where a machine's training starts, and how it steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import RBM, IsingModule, Machine
from torchbm.nn.exact import in_order_of

_FEW_UNITS = 32  # in a layer
_SMALL_RATE = 0.02
_PRIOR_FIELD = 5.0
_FRESH_FIELD = 0.5  # `reset_parameters` gives about 0.3
_HIDDEN_BIAS = 0.3
_CENTRE_RATE = 0.1
_TILT = 0.3
_LASSO = 0.3


def is_small(machine: Machine) -> bool:
    """Whether no unit has many weights."""
    return machine.edges is not None or _widest(machine) <= _FEW_UNITS


def _widest(machine: Machine) -> int:
    return max(machine.n_visible + machine.n_deep, machine.n_hidden)


def checked_rate(learning_rate: float | None, machine: Machine, penalised: bool = False) -> float:
    """The learning rate, by default smaller for units with many weights."""
    if learning_rate is None:
        reach = 0.085 if penalised else 0.05
        return _SMALL_RATE if is_small(machine) else reach / _widest(machine) ** 0.5
    if (rate := checks.finite_number(learning_rate, "learning_rate")) <= 0:
        raise ValueError(f"learning_rate must be above zero, not {rate}")
    return rate


def usual_decay(machine: Machine, n_samples: float) -> float:
    """A Gaussian prior under which a hidden unit's field is about 5. It curbs overfitting."""
    return 0.0 if is_small(machine) else machine.n_visible / (_PRIOR_FIELD**2 * n_samples)


def usual_lasso(machine: Machine, n_samples: float) -> float:
    """An L1 penalty of a part of the data's noise. It lets units attend to few spins.

    For a dense RBM it does better than the `usual_decay`.
    """
    return 0.0 if is_small(machine) or machine.n_deep else _LASSO / n_samples**0.5


@torch.no_grad()
@checks.full_precision()
def start_from_data(machine: Machine, data: Observations) -> None:
    """Make an untrained dense machine the model of independent spins. Others stay as they are."""
    if machine.edges is not None or not all(p.requires_grad for p in machine.parameters()):
        return
    field = float(machine.weight.double().square().sum(0).mean()) ** 0.5
    if machine.visible_bias.any() or field > _FRESH_FIELD:
        return
    fields = data.encoding.fields(data.means).to(machine.weight)
    # Without a bias a hidden unit encodes even orders alone, and nothing draws it away from there.
    signs = 1 - 2 * (torch.arange(machine.n_hidden, device=fields.device) % 2)
    hidden = _HIDDEN_BIAS * signs.to(fields)
    machine.hidden_bias.add_(hidden - data.encoding.means(fields) @ machine.weight)
    machine.visible_bias.copy_(fields - machine.weight @ hidden.tanh())


@torch.no_grad()
def start_from_terms(machine: Machine, terms: Hamiltonian | IsingModule) -> None:
    """Give a dense RBM's first hidden units the exact weights for `terms` at beta = 1.

    Any others keep a tenth of their weights, so that they disturb little and can still learn.
    """
    if not isinstance(machine, RBM) or machine.edges is not None:
        raise TypeError("start= is for a dense RBM; tb.transform gives the exact sparse machine")
    model = terms.hamiltonian() if isinstance(terms, IsingModule) else terms
    model = in_order_of(machine, model)
    weight, visible, hidden, _ = RBM.from_hamiltonian(model, 1.0, single_layer=True).to_dense()
    if (needed := len(hidden)) > machine.n_hidden:
        raise ValueError(
            f"a start from these terms needs {needed} hidden units, and the machine has "
            f"{machine.n_hidden}; use tb.RBM({machine.n_sites}, {needed}) or a wider one"
        )
    machine.weight[:, :needed], machine.hidden_bias[:needed] = weight, hidden
    machine.weight[:, needed:] *= 0.1
    machine.visible_bias.copy_(visible)


class CentredAdam(torch.optim.Adam):
    """Adam on a dense machine written in its units' deviations from their means.

    Where the means are far from zero, as in images, a plain step on the weights shifts every
    field at once, and training runs away. Centred, the biases take that shift back.
    There is no momentum: the chains already lag behind the weights, and more lag oscillates.
    A group's `sparsity` is the strength of an L1 penalty that sets weights to zero. Its `lasso` is
    that of a cheaper one, which only keeps them small, or else its `decay` that of an L2 one.
    """

    state: Any  # besides the parameters' own, "centres" and "kept" by layer

    def __init__(self, machine: Machine, rate: float, decay: float = 0.0) -> None:
        # A large epsilon keeps the noise of a pixel that is hardly ever set from being scaled up.
        memory, epsilon = (0.999, 1e-8) if is_small(machine) else (0.99, 0.01)
        super().__init__(machine.parameters(), rate, (0.0, memory), epsilon, fused=True)
        self.param_groups[0]["decay"] = decay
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
            for layer, weight in enumerate(self._weights if centres else ()):
                below, above = (self._biases[layer + side].grad for side in (0, 1))
                assert weight.grad is not None and below is not None and above is not None
                left = torch.stack([centres[layer], below], dim=1)
                weight.grad.addmm_(left, torch.stack([above, centres[layer + 1]]), alpha=-1)
                if lasso := self.param_groups[0].get("lasso"):
                    weight.grad.add_(weight.sign(), alpha=lasso)
                else:
                    weight.grad.add_(weight, alpha=self.param_groups[0].get("decay", 0.0))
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
