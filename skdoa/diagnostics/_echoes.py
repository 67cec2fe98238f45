"""Sources that are no more than the echoes which a measured array's sweep showed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._validation import count_angles
from ..directions import DirectionSpace
from ._detections import Detections

# Of the power so far. Two equal sources whose beams overlap by half add more.
_MOST = 0.2


def without_echoes(
    space: DirectionSpace,
    scenes: NDArray,
    found: Detections,
    answer: Callable[[NDArray, NDArray], Detections],
    precomputed: bool = False,
) -> Detections:
    """Return the detections, with ``answer(scenes, counts)`` where a count included echoes."""
    counts = count_angles(found.angles)
    supported = counts.copy()
    for row in np.flatnonzero(counts > 1):
        scene = scenes[row].astype(complex) / (np.abs(scenes[row]).max() or 1)
        covariance = scene if precomputed else scene @ scene.conj().T
        supported[row] = _count(space, covariance, found.angles[row, : counts[row]])
    if not len(rows := np.flatnonzero(supported < counts)):
        return found
    order = np.arange(len(counts))
    order[rows] = len(counts) + np.arange(len(rows))
    merged = Detections.concatenate([found, answer(scenes[rows], supported[rows])]).take(order)
    merged.scene = found.scene
    return merged


def _count(space: DirectionSpace, covariance: NDArray, angles: NDArray) -> int:
    """Take the sources greedily, by the power that each adds, until one is an echo.

    That is one which adds under three times what the response's error leaves of those before it,
    and whose eigenvalue is within the array's ``echo_level``. A fixed error raises no eigenvalue,
    so on an array that was swept without echoes, every source counts.
    """
    array, steering = space.array, space.steering(space.to_vectors(angles))
    eigenvalues, explained = np.linalg.eigvalsh(covariance)[::-1], 0.0
    for count in range(min(len(angles), len(eigenvalues))):
        sizes = (np.abs(steering) ** 2).sum(axis=0) + 1e-9
        added = (steering.conj() * (covariance @ steering)).real.sum(axis=0) / sizes
        best = added.argmax()
        faint = eigenvalues[count] < getattr(array, "echo_level", 0) * eigenvalues[0]
        if faint and added[best] < min(3 * array.response_error**2, _MOST) * explained:
            return count
        explained += added[best]
        steering -= np.outer(steering[:, best], steering[:, best].conj() @ steering / sizes[best])
    return len(angles)
