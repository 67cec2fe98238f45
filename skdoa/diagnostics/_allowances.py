"""What a healthy scene may hold besides its sources, and the thresholds that follow from it.

Four assumptions and a false-alarm rate fix every threshold of the residual test.
"""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainccinv, gammaincinv

from ..directions import DirectionSpace
from ..likelihood import Scan


def _error_power(decibels: float, degrees: float) -> float:
    return float((decibels * np.log(10) / 20) ** 2 + np.radians(degrees) ** 2)


#: The chance that one test fails a healthy scene at the edge of what is allowed below.
FALSE_ALARM = 1e-3
#: The same for a test that only steers the work, and raises no flag.
HINT = 2e-2
#: Mean squared error of the channels' complex gains: once calibrated, and at the most unflagged.
CALIBRATED, TOLERATED = _error_power(1, 5), _error_power(2, 15)
#: The same for the best arrays, whose errors only a strong signal shows.
PERFECT = _error_power(0.1, 1)
#: Relative variance of the channels' noise powers, for 1 dB RMS between them.
UNEQUAL_NOISE = 4 * _error_power(1, 0)
#: The narrowest interference has this correlation over half a wavelength, as in the paper.
NARROWEST = 0.95
#: Squared overlap of two steering vectors past which one source's bandwidth, scatter or tremor
#: gives the same covariance as the pair. It is a fifth of a beamwidth.
INSEPARABLE = 0.9


def hint_rate(n_snapshots: NDArray) -> NDArray:
    """Return how often chance may call on a network: ever less, as the tests grow keener."""
    return np.clip(16 / n_snapshots * np.minimum(1, 512 / n_snapshots), FALSE_ALARM, 0.5)


def upper(dof: NDArray | float, chance: NDArray | float) -> NDArray:
    """Return what a sum of ``dof`` unit complex Gaussians' powers exceeds with this chance."""
    return np.asarray(gammainccinv(np.maximum(dof, 0.5), chance))


def lower(dof: NDArray | float, chance: float) -> NDArray:
    """Return what such a sum falls short of with this chance."""
    return np.asarray(gammaincinv(np.maximum(dof, 1e-3), chance))


def is_white(total: NDArray, squares: NDArray, size: NDArray, dof: NDArray) -> NDArray:
    """Test ``size`` eigenvalues for white noise, from their sum and their sum of squares.

    This is John's test of sphericity: with ``dof`` snapshots, ``dof * size / 2`` times their
    relative variance is a gamma variable of shape ``(size**2 - 1) / 2``. Unequal noise adds to it.
    """
    variance = size * squares / total**2 - 1
    sampling = 2 * upper((size**2 - 1) / 2, FALSE_ALARM) / (size * np.maximum(dof, 1))
    unequal = UNEQUAL_NOISE * 2 * upper((size - 1) / 2, HINT) / size
    return np.asarray(variance < sampling + unequal)


class Geometry:
    """What the tests need to know of an array, over all the directions that it hears."""

    def __init__(self, space: DirectionSpace) -> None:
        self.space, self.n_sensors = space.whole, space.array.n_sensors

    @cached_property
    def scan(self) -> Scan:
        """Coarse points that cover the space."""
        return Scan(self.space)

    @cached_property
    def n_beams(self) -> float:
        """About how many independent tries a search of all directions has."""
        return max(len(self.scan.points) / 2, self.n_sensors)

    @cached_property
    def taper(self) -> NDArray:
        """The correlations between the sensors of the narrowest interference."""
        xyz = self.space.array.xyz
        return np.asarray(NARROWEST ** (2 * np.linalg.norm(xyz[:, None] - xyz, axis=2)))

    @cached_property
    def spread_gaps(self) -> tuple[float, float]:
        """Its first eigenvalue over its second: as they are, and less its last."""
        thinned = slice(None, None, -(-self.n_sensors // 128))
        values = np.maximum(np.linalg.eigvalsh(self.taper[thinned, thinned]), 1e-9)
        floor = values[0] * (self.n_sensors > 3)
        return values[-1] / values[-2], (values[-1] - floor) / (values[-2] - floor + 1e-9)

    def spread(self, vectors: NDArray) -> NDArray:
        """Return its covariance, of trace 1, from each of some unit vectors (..., 3)."""
        steering = self.unit_steering(vectors[..., None, :])
        return np.asarray(steering * steering.conj().mT * self.taper)

    def unit_steering(self, vectors: NDArray) -> NDArray:
        """Return steering vectors of length 1, and 0 where absent."""
        steering = self.space.steering(vectors)
        if self.space.array.is_ideal:
            return steering * self.n_sensors**-0.5
        return steering / (np.linalg.norm(steering, axis=-2, keepdims=True) + 1e-300)


geometry_of = lru_cache(maxsize=16)(Geometry)
