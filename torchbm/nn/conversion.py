"""A machine's dense weights as other programs keep them, with units of 0 and 1 or of ±1."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from torchbm.base import checks
from torchbm.base.arguments import Array

# The weights from each layer to the next, each layer's biases, and the offset.
Layers = tuple[list[Tensor], list[Tensor], Tensor]


def checked_layers(
    weights: Sequence[Array], biases: Sequence[Array], offset: float | Tensor
) -> Layers:
    """A user's values in float64."""
    matrices, vectors, (constant,) = (
        [checks.as_tensor(checks.detached(values, "the weights")).double() for values in part]
        for part in (weights, biases, [offset])
    )
    # MATLAB keeps a vector as one row or one column.
    vectors = [x.flatten() if x.ndim == 2 and 1 in x.shape else x for x in vectors]
    joins = [(*vectors[k].shape, *vectors[k + 1].shape) for k in range(len(matrices))]
    if constant.numel() != 1 or any(
        w.ndim != 2 or w.shape != shape for w, shape in zip(matrices, joins, strict=True)
    ):
        deep = ", with deep_weight [n_hidden, n_deep] and deep_bias [n_deep]" * (len(matrices) - 1)
        raise ValueError(
            "expected weight [n_visible, n_hidden], visible_bias [n_visible] and hidden_bias "
            f"[n_hidden]{deep}, not {', '.join(str(list(x.shape)) for x in (*matrices, *vectors))}"
        )
    if not all(values.isfinite().all() for values in (*matrices, *vectors, constant)):
        raise ValueError("weights and biases must be finite, but some are NaN or infinite")
    return matrices, vectors, constant.reshape(())


def in_spin_units(weights: list[Tensor], biases: list[Tensor], offset: Tensor) -> Layers:
    """The same energy, from units of 0 and 1."""
    return _substituted(weights, biases, offset, 0.5, 0.5)


def in_binary_units(weights: list[Tensor], biases: list[Tensor], offset: Tensor) -> Layers:
    """The same energy, from units of ±1."""
    return _substituted(weights, biases, offset, 2.0, -1.0)


def _substituted(
    weights: list[Tensor], biases: list[Tensor], offset: Tensor, scale: float, shift: float
) -> Layers:
    """With each unit replaced by `scale` times a new one, plus `shift`."""
    offset = (
        offset - shift * sum(b.sum() for b in biases) - shift**2 * sum(w.sum() for w in weights)
    )
    biases = list(biases)
    for layer, weight in enumerate(weights):
        biases[layer] = biases[layer] + shift * weight.sum(1)
        biases[layer + 1] = biases[layer + 1] + shift * weight.sum(0)
    return [scale**2 * w for w in weights], [scale * b for b in biases], offset
