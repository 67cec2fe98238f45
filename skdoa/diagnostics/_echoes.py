"""Sources that are no stronger than the echoes which a measured array's sweep showed."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._validation import count_angles
from ..directions import DirectionSpace


def counts_above_echoes(
    space: DirectionSpace, scenes: NDArray, angles: NDArray, precomputed: bool = False
) -> NDArray:
    """Return each scene's count, without the sources that add less than the echoes do.

    Sources are taken greedily, by the power that each adds to those before it. The array's
    ``echo_level`` is the share of their power that the next must exceed.
    """
    counts, level = count_angles(angles), getattr(space.array, "echo_level", 0)
    for row in np.flatnonzero(counts > 1) if level else ():
        scene = scenes[row].astype(complex) / (np.abs(scenes[row]).max() or 1)
        covariance = scene if precomputed else scene @ scene.conj().T
        steering = space.steering(space.to_vectors(angles[row, : counts[row]]))
        explained = 0.0
        for n_kept in range(counts[row]):
            sizes = (np.abs(steering) ** 2).sum(axis=0) + 1e-9
            added = (steering.conj() * (covariance @ steering)).real.sum(axis=0) / sizes
            best = added.argmax()
            if added[best] < level * explained:
                counts[row] = n_kept
                break
            explained += added[best]
            steering -= np.outer(
                steering[:, best], steering[:, best].conj() @ steering / sizes[best]
            )
    return counts
