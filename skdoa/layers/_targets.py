"""From angles to the targets of the paper's loss."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import check_angles, chunks
from ..directions import check_grid
from ..metrics import angular_distance


def make_targets(y: Any, grid: ArrayLike, interference_doa: ArrayLike | None = None) -> NDArray:
    """Return the targets of `WeightedCrossEntropy` for labelled scenes.

    Parameters
    ----------
    y : array-like of shape (n_scenes, width)
        The sources' azimuths in degrees, padded with NaN; or ragged lists, or one angle a scene.
        One outside the grid is refused.
    grid : array-like of shape (n_grid,)
        The ascending degrees that the network's outputs stand for.
    interference_doa : array-like of shape (n_scenes,) or (n_scenes, n_interferers), optional
        Degrees, NaN where there is none. One outside the grid is left out.

    Returns
    -------
    float32 ndarray of shape (n_scenes, n_grid)
        1 at the point nearest to each source, otherwise -1 at that nearest to interference, and 0
        elsewhere.

    Examples
    --------
    >>> from skdoa.layers import make_targets
    >>> make_targets([[9.0, 31.0]], [0, 10, 20, 30], interference_doa=[18]).tolist()
    [[0.0, 1.0, -1.0, 1.0]]
    """
    points, angles = check_grid(grid), check_angles(y, n_angles=1)
    targets = np.zeros((len(angles), len(points)), np.float32)
    if interference_doa is not None:
        interference = check_angles(interference_doa, len(angles), "interference_doa", n_angles=1)
        scene, place, covered = _nearest_points(interference, points)
        targets[scene[covered], place[covered]] = -1
    targets[source_points(angles, points)] = 1
    return targets


def source_points(angles: NDArray, grid: NDArray) -> tuple[NDArray, NDArray]:
    """Return the scene and the grid point of each source, or refuse one outside the grid."""
    scene, place, covered = _nearest_points(angles, grid)
    if not covered.all():
        raise ValueError(
            f"y holds {angles[~np.isnan(angles)][~covered][0]:g}°, which is outside the grid "
            f"({grid[0]:g}° to {grid[-1]:g}°). Pass a wider grid."
        )
    return scene, place


def _nearest_points(angles: NDArray, grid: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return each angle's scene and nearest point, and whether the grid covers that angle."""
    scene, slot = np.nonzero(~np.isnan(angles))
    present, place = angles[scene, slot], np.empty(len(scene), int)
    for part in chunks(len(present), len(grid)):
        place[part] = angular_distance(present[part, None], grid).argmin(axis=1)
    return scene, place, angular_distance(present, grid[place]) <= np.diff(grid).max() / 2 + 1e-9
