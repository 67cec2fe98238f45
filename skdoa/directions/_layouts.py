"""Even sets of points over part of a sphere."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Bounds = tuple[float, float]


def solid_angle(sector: Bounds, elevations: Bounds) -> float:
    """Return the steradians between two azimuths and two elevations."""
    return float(np.radians(sector[1] - sector[0]) * np.diff(np.sin(np.radians(elevations)))[0])


def rings(sector: Bounds, elevations: Bounds, step: float) -> NDArray:
    """Return azimuths with elevations about ``step`` degrees apart, in rings from the lowest."""
    span = sector[1] - sector[0]
    levels = np.linspace(*elevations, max(2, int(np.ceil(np.ptp(elevations) / step - 1e-9))) + 1)
    n_steps = np.ceil(span * np.cos(np.radians(levels)) / step - 1e-9).astype(int)
    sizes = np.maximum(n_steps + (span < 360), 1)
    ring = np.repeat(np.arange(len(levels)), sizes)
    place = np.arange(len(ring)) - (sizes.cumsum() - sizes)[ring]
    return np.column_stack([sector[0] + span * place / np.maximum(n_steps, 1)[ring], levels[ring]])


def disc(steps: NDArray) -> NDArray:
    """Return a hexagonal lattice over the unit disc and its rim, with a step for each axis."""
    pitch = steps * [1, np.sqrt(3) / 2]
    across, up = (np.arange(-(n := int(1 / step) + 1), n + 1) for step in pitch)
    x, y = (across + up[:, None] % 2 / 2) * pitch[0], up[:, None] * pitch[1]
    inner = np.stack(np.broadcast_arrays(x, y), axis=-1).reshape(-1, 2)
    inner = inner[((inner / (1 - 0.4 * steps)) ** 2).sum(axis=1) < 1]
    turn = np.linspace(0, 2 * np.pi, 129)
    strides = np.hypot(np.diff(np.cos(turn)) / steps[0], np.diff(np.sin(turn)) / steps[1])
    travelled = np.concatenate([[0], strides.cumsum()])
    stops = np.linspace(0, travelled[-1], int(np.ceil(travelled[-1])), endpoint=False)
    turn = np.interp(stops, travelled, turn)
    return np.vstack([inner, np.column_stack([np.cos(turn), np.sin(turn)])])


def nearest_neighbours(coordinates: NDArray, count: int) -> NDArray:
    """Return the indices of each point's nearest others, of shape (n_points, count)."""
    from scipy.spatial import KDTree

    return KDTree(coordinates).query(coordinates, min(count + 1, len(coordinates)))[1][:, 1:]
