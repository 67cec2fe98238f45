"""The one peak finder, batched over scenes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ._algebra import clip

__all__ = ["find_peaks", "refine_peaks"]

# In one round after another, a parabola's points lie these shares of a grid step from its centre.
_STENCILS = np.array([1 / 2, 1 / 8, 1 / 64])[:, None, None, None] * [-1, 0, 1]
_SLOPE_AND_BEND = np.array([[-0.5, -1], [0, 2], [0.5, -1]])


def find_peaks(
    spectra: NDArray,
    grid: NDArray,
    max_peaks: int,
    *,
    period: float | None = None,
    among: NDArray | None = None,
) -> tuple[NDArray, NDArray]:
    """Find the highest local maxima of each spectrum.

    The grid's ends count, a flat top counts once, and a flat spectrum has no peak.

    Parameters
    ----------
    spectra : ndarray of shape (n_scenes, n_grid)
        Real values over the grid.
    grid : ndarray of shape (n_grid,)
        Ascending positions, usually degrees.
    max_peaks : int
        Width of the result.
    period : float, optional
        The distance after which the grid wraps round to its start.
    among : bool ndarray of shape (n_grid,), optional
        The points at which a peak counts.

    Returns
    -------
    positions, heights : ndarray of shape (n_scenes, max_peaks)
        Highest first, padded with NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa.peaks import find_peaks
    >>> find_peaks(np.array([[2.0, 0, 5, 1]]), np.array([0, 10, 20, 30]), 3)[0]
    array([[20.,  0., nan]])
    """
    if period is not None and abs(grid[-1] - grid[0] - period) < 1e-9:
        spectra, grid = spectra[:, :-1], grid[:-1]
    scene, index = _local_maxima(spectra, circular=period is not None)
    return _highest(spectra, grid, scene, index, max_peaks, among)


def find_mesh_peaks(
    spectra: NDArray,
    points: NDArray,
    neighbours: NDArray,
    max_peaks: int,
    among: NDArray | None = None,
) -> tuple[NDArray, NDArray]:
    """As `find_peaks`, over ``points`` (n_grid, ...) with indices of ``neighbours`` (n_grid, k)."""
    by_point = np.ascontiguousarray(spectra.T)
    is_peak = np.broadcast_to(_varies(spectra).T, by_point.shape).copy()
    for column in neighbours.T:
        is_peak &= by_point >= by_point[column]
    scene, index = np.nonzero(is_peak.T)
    # Of level neighbours, only the first counts.
    around = neighbours[index]
    level = spectra[scene[:, None], around] == spectra[scene, index, None]
    first = ~(level & (around < index[:, None])).any(axis=1)
    return _highest(spectra, points, scene[first], index[first], max_peaks, among)


def _highest(
    spectra: NDArray,
    grid: NDArray,
    scene: NDArray,
    index: NDArray,
    max_peaks: int,
    among: NDArray | None,
) -> tuple[NDArray, NDArray]:
    if among is not None:
        scene, index = scene[among[index]], index[among[index]]
    height = spectra[scene, index]
    order = np.lexsort((-height, scene))
    rank = np.arange(len(scene)) - scene.searchsorted(scene)
    high = rank < max_peaks
    kept, place = order[high], (scene[high], rank[high])
    heights = np.full((len(spectra), max_peaks), np.nan)
    positions = np.full(heights.shape + grid.shape[1:], np.nan)
    positions[place], heights[place] = grid[index[kept]], height[kept]
    return positions, heights


def _varies(spectra: NDArray) -> NDArray:
    top = np.maximum.reduce(spectra, axis=1, keepdims=True)
    return top - np.minimum.reduce(spectra, axis=1, keepdims=True) > 1e-10 * np.abs(top)


def _local_maxima(spectra: NDArray, circular: bool) -> tuple[NDArray, NDArray]:
    n_scenes, n_grid = spectra.shape
    padded = np.empty((n_scenes, n_grid + 2), np.promote_types(spectra.dtype, np.float32))
    padded[:, 1:-1] = spectra
    padded[:, :: n_grid + 1] = spectra[:, [-1, 0]] if circular else -np.inf
    rises = (spectra > padded[:, :-2]) & _varies(spectra)
    scene, first = (rises & (spectra >= padded[:, 2:])).nonzero()
    height, last = spectra[scene, first], first
    # Walk across flat tops: one is a peak only if the far side falls.
    while np.count_nonzero(level := (following := padded[scene, last % n_grid + 2]) == height):
        last = last + level
    if last is first:
        return scene, first
    falls = following < height
    return scene[falls], ((first + last) // 2 % n_grid)[falls]


def parabola_vertex(heights: NDArray, most: float) -> NDArray:
    """Return the top of the parabola through heights (..., 3) at -1, 0 and 1.

    Where it has no top, or one further than ``most``, the result is that far uphill.
    """
    differences = heights @ _SLOPE_AND_BEND
    slope, bend = differences[..., 0], differences[..., 1]
    return slope / np.maximum(bend, np.abs(slope) / most + 1e-300)


def refine_peaks(
    angles: NDArray,
    grid: NDArray,
    objective: Callable[[NDArray], NDArray],
    *,
    period: float | None = None,
) -> NDArray:
    """Move peaks off the grid, by parabolas through ever closer points of the true function.

    Parameters
    ----------
    angles : ndarray of shape (n_scenes, n_peaks)
        Grid points in degrees, padded with NaN.
    grid : ndarray of shape (n_grid,)
        The grid that they lie on. No peak leaves it.
    objective : callable
        Maps degrees of shape (n_scenes, n) to values of that shape, highest at the peaks.
    period : float, optional
        As in `find_peaks`.

    Returns
    -------
    ndarray of shape (n_scenes, n_peaks)
    """
    absent = np.isnan(angles)
    current = np.where(absent, float(grid[0]), angles)
    gaps = grid[1:] - grid[:-1]
    index = grid.searchsorted(current)
    step = np.maximum(gaps.take(index - 1, mode="clip"), gaps.take(index, mode="clip"))
    for offsets in step[..., None] * _STENCILS:
        heights = objective((current[..., None] + offsets).reshape(len(angles), -1))
        current += offsets[..., 2] * parabola_vertex(heights.reshape(offsets.shape), 2.0)
    if period is None:
        current = clip(current, grid[0], grid[-1])
    else:
        # Rounding must not throw a source on the first grid point to the far end.
        past = current - grid[0]
        current = past % period * (np.abs(past) >= 1e-3 * step) + grid[0]
    current[absent] = np.nan
    return current
