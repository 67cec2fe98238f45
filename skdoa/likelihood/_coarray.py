"""What the differences between sensor positions allow, for uncorrelated sources."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..directions import DirectionSpace
from ._algebra import adjoint, diagonal, power


def count_baselines(space: DirectionSpace) -> int:
    """Return the number of distinct spacings between sensors, without their opposites or zero."""
    # At one elevation, a difference in height turns every source's phase alike.
    positions = space.array.xyz[:, : space.n_angles + 1]
    # Along an irrational direction, distinct spacings have distinct lengths.
    along = np.sort(positions @ np.sqrt([1, np.pi, np.e])[: positions.shape[1]])
    lengths = np.sort((along[:, None] - along)[np.tril_indices(len(along), -1)])
    return int(np.count_nonzero(np.diff(lengths, prepend=0) > 1e-6))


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
    beams = (steering.conj() * (covariance @ steering)).real.sum(axis=1)
    beams -= norms * diagonal(covariance).mean(axis=1, keepdims=True)
    powers = np.linalg.solve(system, beams[..., None])[..., 0]
    # Where noise explains it all, a little is left, so that there is a level in dB to report.
    return np.maximum(powers, 0.01 * np.abs(powers)) * norms / n_sensors
