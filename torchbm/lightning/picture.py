"""Spins as pixels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

_WIDTH = 256
_UP, _DOWN, _WHITE = (240, 170, 60), (30, 70, 140), 255


class Picture:
    """Each pixel shows its nearest site."""

    def __init__(self, model: Any) -> None:
        self.model = model
        sites = np.arange(len(model.labels))
        points = np.zeros((len(sites), 1)) if model.positions is None else model.positions.numpy()
        if points.shape[1] < 2:
            points = np.stack(np.divmod(sites, math.isqrt(len(sites) - 1) + 1)[::-1], axis=1)
        elif points.shape[1] > 2:
            sites = np.flatnonzero(
                np.isclose(points[:, 2], np.sort(points[:, 2])[len(points) // 2])
            )
            points = points[sites, :2]
        tree = KDTree(points)
        gaps = tree.query(points[:: max(1, len(points) // 1000)], k=2)[0][:, 1]
        spacing = float(np.median(gaps)) if 0 < np.median(gaps) < np.inf else 1.0
        low, high = points.min(axis=0) - spacing, points.max(axis=0) + spacing
        pixel = (high - low).max() / _WIDTH
        x, y = (np.arange(start, stop, pixel) for start, stop in zip(low, high, strict=True))
        nearest = tree.query(
            np.stack(np.meshgrid(x, y[::-1]), axis=-1), distance_upper_bound=0.75 * spacing
        )[1]
        self._site = np.append(sites, -1)[nearest]

    def draw(self, spins: Tensor) -> np.ndarray:
        """Chains two by two, as [height, width, 3]. A vector's angle sets its hue."""
        values = spins.cpu().numpy()
        if values.ndim == 3 and values.shape[2] > 1:
            phases = 2 * np.pi * np.arange(3) / 3
            colours = 127.5 * (
                1 + values[..., :1] * np.cos(phases) + values[..., 1:2] * np.sin(phases)
            )
        else:
            colours = np.where(values.reshape(len(values), -1, 1) > 0, _UP, _DOWN)
        padded = np.pad(
            colours.astype(np.uint8), ((0, len(values) % 2), (0, 1), (0, 0)), constant_values=_WHITE
        )
        return np.vstack(
            [np.hstack(pair) for pair in padded[:, self._site].reshape(-1, 2, *self._site.shape, 3)]
        )
