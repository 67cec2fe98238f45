"""Azimuth grids, for callers that hold no `DirectionSpace`."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import SensorArray
from .directions import check_grid, direction_space

__all__ = ["check_grid", "grid_period", "search_grid", "warn_if_ambiguous"]


def search_grid(
    array: SensorArray, grid: ArrayLike | None, from_broadside: bool = False
) -> NDArray:
    """Return the array's default grid or a user's checked one, and warn if it is ambiguous."""
    space = direction_space(array, grid)
    if from_broadside and np.abs(space.grid).max() > 90:
        raise ValueError("This method measures from broadside: keep its grid within ±90°.")
    space.warn_if_ambiguous()
    return space.grid


def grid_period(array: SensorArray, grid: NDArray) -> float | None:
    """Return the degrees after which a grid meets its own start, or None if it has two ends."""
    return direction_space(array, grid).period


def warn_if_ambiguous(array: SensorArray, grid: NDArray) -> None:
    """Warn if two separate directions inside the grid have one steering vector."""
    direction_space(array, grid).warn_if_ambiguous()
