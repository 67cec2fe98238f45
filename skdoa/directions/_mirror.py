"""The two sides of a tilted flat array, which hears a direction and its mirror image alike."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ._make import Elevation, check_elevation
from ._space import DirectionSpace

# Degrees: an array this close to level or upright is searched above or in front, as is the rule.
# A direction this close to a bound, or to its own image, counts as there.
_TOLERANCE = 5


def choose_side(
    space: DirectionSpace, elevation: Elevation, vectors: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Put vectors (n, 3) from ``space.whole`` on the side that the user's bounds ask for.

    Returns the vectors, whether each is within the bounds, and its mirror image if that is within
    them too, or else NaN. Without bounds, an image is taken seriously from the horizon upwards.
    """
    inside, chosen = space.contains(vectors), space.clip(vectors)
    normal = getattr(space, "_normal", None)
    tilt = 0 if normal is None else np.degrees(np.arccos(min(abs(normal[2]), 1)))
    if not _TOLERANCE < tilt < 90 - _TOLERANCE:
        return chosen, inside, np.full_like(vectors, np.nan)
    images = vectors - 2 * (vectors @ normal)[:, None] * normal
    bounds = check_elevation(elevation)
    low, high = bounds if isinstance(bounds, tuple) else (0, 90)
    wanted = np.abs(space.to_angles(images) - np.c_[[np.mean(space.sector)], [(low + high) / 2]])
    wanted = (wanted <= np.array([np.ptp(space.sector), high - low]) / 2 + _TOLERANCE).all(axis=1)
    both = wanted & inside & (space.distance(images, vectors) > _TOLERANCE)
    chosen = np.where((wanted & ~inside)[:, None], images, chosen)
    return chosen, inside | wanted, np.where(both[:, None], images, np.nan)
