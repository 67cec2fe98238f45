"""Features gathered into the network's inputs, with all their logarithms taken at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._algebra import clip


class Log(NamedTuple):
    """The feature ``scale * log(values + floor)``, of values held between 0 and 1e8."""

    values: NDArray
    floor: float = 1e-4
    scale: float = 0.4


Features = list[NDArray | Log | float]


def stack(features: Features, shape: tuple[int, ...]) -> NDArray:
    """Broadcast the features to ``shape``, and return them along a last axis."""
    stacked, logs = np.empty((len(features), *shape), np.float32), []
    with np.errstate(over="ignore"):
        for index, feature in enumerate(features):
            if isinstance(feature, Log):
                stacked[index] = feature.values
                logs.append((index, feature.floor, feature.scale))
            else:
                stacked[index] = feature
    rows, floors, scales = np.array(logs, np.float32).T[..., None]
    flat, rows = stacked.reshape(len(features), -1), rows[:, 0].astype(int)
    flat[rows] = scales * np.log(clip(flat[rows], 0, 1e8) + floors)
    return np.ascontiguousarray(flat.T).reshape(*shape, -1)
