"""Search grids: checking them, and what an array cannot tell apart on them."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._validation import MAX_GRID_POINTS, chunks
from .arrays import ULA, AmbiguityWarning, SensorArray


def check_grid(grid: ArrayLike) -> NDArray:
    """Return a user's grid as ascending float degrees."""
    if np.size(grid) > MAX_GRID_POINTS:
        raise ValueError(f"grid has {np.size(grid)} points; the limit is {MAX_GRID_POINTS}.")
    angles = np.array(grid, dtype=float)
    if angles.ndim != 1 or len(angles) < 3 or not np.isfinite(angles).all():
        raise ValueError("grid must be a 1-D list of at least 3 finite angles, in degrees.")
    if (np.diff(angles) <= 0).any() or angles[-1] - angles[0] > 360:
        raise ValueError("grid must ascend, without repeats, over at most 360 degrees.")
    return angles


def search_grid(
    array: SensorArray, grid: ArrayLike | None, from_broadside: bool = False
) -> NDArray:
    """Return the array's default grid or a user's checked one, and warn if it is ambiguous."""
    angles = array.default_grid() if grid is None else check_grid(grid)
    if from_broadside and np.abs(angles).max() > 90:
        raise ValueError("This method measures from broadside: keep its grid within ±90°.")
    if grid is not None or not isinstance(array, ULA):
        warn_if_ambiguous(array, angles)
    return angles


def grid_period(array: SensorArray, grid: NDArray) -> float | None:
    """Return the degrees after which a grid meets its own start, or None if it has two ends.

    That is a full circle, and also a line's whole field of view: ±90° are one direction to a
    half-wavelength ULA, and would otherwise turn a source near one end into two.
    """
    span = grid[-1] - grid[0]
    if 360 - span <= np.diff(grid).max() * 1.001:
        return 360.0
    first, middle, last = array.steering(grid[[0, len(grid) // 2, -1]]).T
    same = (1 - 1e-9) * array.n_sensors
    return float(span) if abs(np.vdot(first, last)) > same > abs(np.vdot(first, middle)) else None


def warn_if_ambiguous(array: SensorArray, grid: NDArray) -> None:
    """Warn if two separate directions inside the grid have one steering vector."""
    inner = grid[1:-1]
    steering = array.steering(inner) / np.sqrt(array.n_sensors)
    # Path length along the array manifold tells a repeat from a mere neighbour.
    overlap = np.abs((steering[:, 1:].conj() * steering[:, :-1]).sum(axis=0))
    stride = np.arccos(np.clip(overlap, 0, 1))
    travelled = np.concatenate([[0], np.cumsum(stride)])
    probes = np.unique(np.linspace(0, len(inner) - 1, 181).astype(int))
    closed = grid_period(array, grid) is not None
    for rows in chunks(len(probes), len(inner)):
        probe = probes[rows]
        distance = np.arccos(np.clip(np.abs(steering[:, probe].conj().T @ steering), 0, 1))
        apart = np.abs(travelled[probe, None] - travelled)
        if closed:
            apart = np.minimum(apart, travelled[-1] - apart)
        tolerance = min(0.6 * stride.max(initial=0), 0.15)
        twins = np.argwhere((distance <= tolerance) & (apart > 0.2 + 4 * tolerance))
        if len(twins):
            warnings.warn(
                f"The grid is ambiguous for this array: {inner[probe[twins[0, 0]]]:.1f}° and "
                f"{inner[twins[0, 1]]:.1f}° look alike (aliasing), so either may be reported. "
                "Narrow the grid, or use a closer spacing.",
                AmbiguityWarning,
                stacklevel=3,
            )
            return


def warn_if_aliased(array: SensorArray, angles: NDArray) -> None:
    """Warn if an estimate could be the alias of a source outside the field of view."""
    if not isinstance(array, ULA) or array.spacing <= 0.5:
        return
    frequency = array.to_frequency(angles[~np.isnan(angles)])
    twin = frequency - np.sign(frequency)
    if ((np.abs(twin) <= array.spacing) & (frequency != 0)).any() or array.spacing >= 1:
        warnings.warn(
            f"At a spacing of {array.spacing:g} wavelengths, sources beyond "
            f"±{array.field_of_view[1]:.1f}° alias into that field of view, so these angles are "
            "ambiguous. If you know the sector that holds the sources, pass it as the grid.",
            AmbiguityWarning,
            stacklevel=3,
        )
