"""Covariances in which the snapshots that steady sources cannot explain count for little."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..directions import DirectionSpace
from ._manifold import Manifold
from ._points import fit_point_sources
from ._snapshots import condense

_REWEIGHTINGS = 6


def robust_covariance(space: DirectionSpace, scenes: NDArray, n_sources: ArrayLike) -> NDArray:
    """Return each scene's covariance with the weights of the robust `fit_point_sources`.

    Parameters
    ----------
    space : DirectionSpace
        The array, and the directions that hold all the sources.
    scenes : ndarray of shape (n_scenes, n_sensors, n_snapshots)
        A scene of zeros gives zeros.
    n_sources : int or array-like of shape (n_scenes,)
        The sources of the model that judges the snapshots. At least one is used.

    Returns
    -------
    ndarray of shape (n_scenes, n_sensors, n_sensors)
        In the squared units of the scenes.
    """
    manifold = Manifold(space)
    covariance = np.zeros((len(scenes), scenes.shape[1], scenes.shape[1]), complex)
    counts = np.maximum(n_sources, 1) * scenes.any(axis=(1, 2))
    for count in np.unique(counts[counts > 0]):
        rows = counts == count
        snapshots = condense(scenes if rows.all() else scenes[rows])[0]
        fit = fit_point_sources(manifold, snapshots, int(count), _REWEIGHTINGS)
        covariance[rows] = fit.covariance * snapshots.scale[:, None, None] ** 2
    return covariance
