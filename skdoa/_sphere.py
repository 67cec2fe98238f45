"""Directions as unit vectors, and the distance between them."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray


def unit_vectors(azimuth: ArrayLike, elevation: ArrayLike | None = None) -> NDArray:
    """Turn degrees of shape (...) into vectors of shape (..., 3). NaN stays NaN.

    Azimuth runs from +x towards +y, and elevation from the x-y plane towards +z.

    Examples
    --------
    >>> from skdoa.directions import unit_vectors
    >>> unit_vectors(90, 30).round(3)
    array([0.   , 0.866, 0.5  ])
    """
    turn = np.radians(np.asarray(azimuth, dtype=float))
    if elevation is None:
        vectors = np.empty((*turn.shape, 3))
        np.cos(turn, out=vectors[..., 0])
        np.multiply(np.sin(turn, out=vectors[..., 1]), 0.0, out=vectors[..., 2])
        return vectors
    rise = np.radians(np.asarray(elevation, dtype=float))
    level = np.cos(rise)
    return np.stack([level * np.cos(turn), level * np.sin(turn), np.sin(rise) + 0 * turn], axis=-1)


def azimuth_elevation(vectors: NDArray) -> NDArray:
    """Turn vectors of shape (..., 3) into azimuth and elevation in degrees, of shape (..., 2)."""
    x, y, z = vectors[..., 0], vectors[..., 1], vectors[..., 2]
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def angle_between(first: NDArray, second: NDArray) -> NDArray:
    """Return the degrees between unit vectors of shape (..., 3), accurate from 0 to 180."""
    apart, together = (np.linalg.norm(v, axis=-1) for v in (first - second, first + second))
    return np.degrees(2 * np.arctan2(apart, together))


def great_circle_distance(first: ArrayLike, second: ArrayLike) -> NDArray:
    """Return the degrees between directions, given as azimuth and elevation of shape (..., 2).

    Examples
    --------
    >>> from skdoa.directions import great_circle_distance
    >>> float(great_circle_distance([0, 89], [180, 89]).round(6))
    2.0
    """
    pairs = (np.asarray(angles, dtype=float) for angles in (first, second))
    return angle_between(*(unit_vectors(pair[..., 0], pair[..., 1]) for pair in pairs))
