"""The distance from each reported direction within which the true one lies nine times in ten."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .._parallel import fill_rows
from ..directions import DirectionSpace
from ._margin_crowded import covariance_errors
from ._margin_fit import subspace_errors
from ._margin_interval import beside, to_degrees
from ._margin_robust import burden_of_proof, robust_directions

# A covariance of unknown length is credited with this many snapshots a sensor. If it had fewer,
# the noise that they leave counts as error of the array.
_ASSUMED_SNAPSHOTS = 100


def margins(
    space: DirectionSpace,
    scenes: NDArray,
    vectors: NDArray,
    *,
    precomputed: bool = False,
    n_snapshots: int | None = None,
    robust: bool = False,
) -> NDArray:
    """Return the great-circle degrees within which each true direction lies nine times in ten.

    Parameters
    ----------
    space : DirectionSpace
        The array, and the directions that were searched.
    scenes : complex ndarray of shape (n_scenes, n_sensors, n_snapshots)
        Validated snapshots, or with ``precomputed`` their covariances.
    vectors : ndarray of shape (n_scenes, width, 3)
        The reported directions, NaN where absent.
    precomputed : bool, default=False
        Whether the scenes are covariances.
    n_snapshots : int, optional
        The snapshots behind each of those covariances.
    robust : bool, default=False
        Whether the estimator itself tells sources from interference. If not, a direction that may
        be a ghost is measured against a robust search of the scene.

    Returns
    -------
    ndarray of shape (n_scenes, width)
        Above 0 and at most 180, and NaN where absent.
    """
    n_sensors, space = scenes.shape[1], space.whole
    count = (n_snapshots or _ASSUMED_SNAPSHOTS * n_sensors) if precomputed else scenes.shape[2]

    def compute(rows: slice) -> NDArray:
        part, reported = scenes[rows], vectors[rows]
        degrees = _local_margins(space, part, reported, count, precomputed)
        if robust:
            return degrees
        return np.fmax(degrees, _searched_margins(space, part, reported, count, precomputed))

    # Long scenes are read a few at a time further down, so more of them can share a call.
    length = scenes.shape[2]
    size = n_sensors * max(min(length, 256), length // 32, 4 * vectors.shape[1])
    return fill_rows(np.empty(vectors.shape[:2]), compute, size, None)


def _by_count(scenes: NDArray, vectors: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Yield the scenes that have each count: a mask of their sources, they, and their vectors."""
    present = ~np.isnan(vectors[..., 0])
    counts = present.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        alike = counts == count
        chosen = present & alike[:, None]
        yield (
            chosen,
            scenes if alike.all() else scenes[alike],
            vectors[chosen].reshape(-1, count, 3),
        )


def _local_margins(
    space: DirectionSpace, scenes: NDArray, vectors: NDArray, n_snapshots: int, precomputed: bool
) -> NDArray:
    """Return the margins of directions that each lie on the main lobe of a source."""
    degrees = np.full(vectors.shape[:2], np.nan)
    for chosen, some, directions in _by_count(scenes, vectors):
        fit = subspace_errors if directions.shape[1] < scenes.shape[1] else covariance_errors
        errors = fit(space, some, directions, n_snapshots, precomputed)
        degrees[chosen] = to_degrees(space, directions, *errors).ravel()
    return degrees


def _searched_margins(
    space: DirectionSpace, scenes: NDArray, vectors: NDArray, n_snapshots: int, precomputed: bool
) -> NDArray:
    """Return margins that reach the nearest source of a robust search, and NaN if in no doubt."""
    burden, degrees = np.zeros(vectors.shape[:2]), np.full(vectors.shape[:2], np.nan)
    for chosen, some, directions in _by_count(scenes, vectors):
        burden[chosen] = burden_of_proof(space, some, directions, n_snapshots, precomputed).ravel()
    rows = burden.any(axis=1)
    if not rows.any():
        return degrees
    scenes, vectors = scenes if rows.all() else scenes[rows], vectors[rows]
    counts, least = (~np.isnan(vectors[..., 0])).sum(axis=1), burden[rows].max(axis=1)
    found = robust_directions(space, scenes, counts, least, n_snapshots, precomputed)
    own = _local_margins(space, scenes, found, n_snapshots, precomputed)
    apart = np.nan_to_num(space.distance(vectors[:, :, None], found[:, None]), nan=180)
    own = np.take_along_axis(own, apart.argmin(axis=2), axis=1)
    degrees[rows] = beside(apart.min(axis=2), np.nan_to_num(own, nan=180), space.n_angles)
    return np.where(burden > 0, degrees, np.nan)
