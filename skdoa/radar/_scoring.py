"""Points against true targets."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray


def match_targets(targets: ArrayLike, points: ArrayLike, tolerance: ArrayLike) -> NDArray:
    """Pair as many targets as possible with points, one to one.

    Parameters
    ----------
    targets, points : array-like of shape (n_targets, 4) and (n_points, 4)
        Range, velocity, azimuth and elevation in one frame. A row with NaN matches nothing.
    tolerance : array-like of shape (4,)
        The largest difference in each.

    Returns
    -------
    int ndarray of shape (n_targets,)
        The row of each target's point, or -1.

    Examples
    --------
    >>> from skdoa.radar import match_targets
    >>> match_targets([[5, 1, 20, 0], [9, 0, 0, 0]], [[5.1, 1, 21, 0]], [0.2, 0.2, 3, 5])
    array([ 0, -1])
    """
    from scipy.optimize import linear_sum_assignment

    true, found = (np.reshape(rows, (-1, 4)) for rows in (targets, points))
    distance = (abs(true[:, None] - found) / tolerance).max(axis=2)
    near = distance <= 1
    rows, columns = linear_sum_assignment(np.where(near, distance, len(true) + 1))
    matches = np.full(len(true), -1)
    matches[rows] = np.where(near[rows, columns], columns, -1)
    return matches
