"""What the differences between sensor positions allow, for uncorrelated sources."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, diagonal, power, quadratic_form
from ..directions import DirectionSpace

# Spacings are one if they differ by less than this share of the usual gap between neighbours, up
# to half a wavelength, since a survey or a file's rounding is not exact.
_ALIKE = 0.04
# These pairs of a large array allow more sources than a search could fit.
_MOST_PAIRS = 2**13


def count_baselines(space: DirectionSpace) -> int:
    """Return the number of distinct spacings between sensors, without their opposites or zero."""
    # At one elevation, a difference in height turns every source's phase alike.
    return _count_baselines(space.array.xyz.tobytes(), space.n_angles + 1)


@lru_cache(maxsize=16)
def _count_baselines(xyz: bytes, n_axes: int) -> int:
    from scipy.spatial import KDTree

    positions = np.unique(np.frombuffer(xyz).reshape(-1, 3), axis=0)
    gap = np.median(KDTree(positions).query(positions, 2)[0][:, 1])
    pairs = positions[: _MOST_PAIRS // len(positions), None] - positions
    baselines = pairs.reshape(-1, 3)[:, :n_axes]
    tree, unseen, count = KDTree(baselines), np.ones(len(baselines), bool), 0
    for index, baseline in enumerate(baselines):
        if unseen[index]:
            count += 1
            for alike in tree.query_ball_point([baseline, -baseline], _ALIKE * min(gap, 0.5)):
                unseen[alike] = False
    return count - 1


def most_uncorrelated_sources(space: DirectionSpace) -> int:
    """Return how many sources leave no more unknowns than the covariance has distinct numbers."""
    return max(1, 2 * count_baselines(space) // (space.n_angles + 1))


def matched_powers(steering: NDArray, covariance: NDArray) -> NDArray:
    """Return the powers at a sensor with which uncorrelated sources and noise match covariances.

    The match is by least squares. There may be more sources than sensors, and absent ones.
    """
    n_sensors = steering.shape[1]
    norms = power(steering).sum(axis=1)
    # Taking out the mean of the diagonal leaves what white noise cannot explain.
    system = power(adjoint(steering) @ steering) - norms[:, :, None] * norms[:, None] / n_sensors
    diagonal(system)[...] += 1e-9 * norms**2 + (norms == 0)
    beams = quadratic_form(covariance, steering)
    beams -= norms * diagonal(covariance).mean(axis=1, keepdims=True)
    powers = np.linalg.solve(system, beams[..., None])[..., 0]
    # Where noise explains it all, a little is left, so that there is a level in dB to report.
    return np.maximum(powers, 0.01 * np.abs(powers)) * norms / n_sensors
