"""The whole response round one circle of azimuth, as cubic pieces.

Most searches stay at the sweep's own elevation. There, one look-up takes the place of the plane
waves, the pattern, the coupling and the scaling, which keeps a search about as fast as an ideal
array's.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..._sphere import unit_vectors

# With 32 pieces to the period of the highest harmonic, a piece errs by 4e-6 of it.
_PIECES, _MOST_VALUES = 32, 2**19


class Circle:
    """Hermite's cubics through ``response(vectors)`` and ``slopes(vectors, tangents)``."""

    def __init__(
        self,
        response: Callable[..., NDArray],
        slopes: Callable[..., NDArray],
        elevation: float,
        n: int,
    ) -> None:
        vectors = unit_vectors(np.linspace(-180, 180, n + 1), elevation)
        self._height, self._rate = vectors[0, 2], n / (2 * np.pi)
        around = vectors[:, None, [1, 0, 2]] * [-1, 1, 0] / self._rate
        values, rates = response(vectors).T, slopes(vectors, around)[..., 0].T
        rise, first, last = np.diff(values, axis=0), rates[:-1], rates[1:]
        cubics = [values[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise]
        self._cubics = np.ascontiguousarray(np.stack(cubics, axis=1)).view(float)

    @staticmethod
    def size(harmonics: float, n_sensors: int) -> int | None:
        """Return the pieces needed, or None if their table would be too large to be quick."""
        n = _PIECES * int(harmonics + 1)
        return n if n * n_sensors <= _MOST_VALUES else None

    def holds(self, vectors: NDArray) -> bool:
        """Return whether all unit vectors lie on the circle, with none absent."""
        return bool(np.abs(vectors[..., 2] - self._height).max(initial=0) < 1e-12)

    def _pieces(self, vectors: NDArray) -> tuple[NDArray, NDArray]:
        places = (np.arctan2(vectors[..., 1], vectors[..., 0]) + np.pi) * self._rate
        index = places.astype(np.intp)
        # At 180° the index is one past the end, which is the start.
        return self._cubics.take(index, axis=0, mode="wrap"), places - index

    def response(self, vectors: NDArray) -> NDArray:
        """Return `SensorArray.response`."""
        cubics, t = self._pieces(vectors)
        powers = np.empty((*t.shape, 1, 4))
        squares = t * t
        powers[..., 0, 0], powers[..., 0, 1] = 1, t
        powers[..., 0, 2], powers[..., 0, 3] = squares, squares * t
        return np.ascontiguousarray((powers @ cubics)[..., 0, :].view(complex).swapaxes(-1, -2))

    def slopes(self, vectors: NDArray, tangents: NDArray) -> NDArray:
        """Return `SensorArray.response_slopes`, for level tangents."""
        cubics, t = self._pieces(vectors)
        powers = np.empty((*t.shape, 1, 3))
        powers[..., 0, 0], powers[..., 0, 1], powers[..., 0, 2] = 1, 2 * t, 3 * t * t
        along = (powers @ cubics[..., 1:, :])[..., 0, :].view(complex).swapaxes(-1, -2)
        turning = vectors[..., :1] * tangents[..., 1] - vectors[..., 1:2] * tangents[..., 0]
        return along[..., None] * (turning * (self._rate / (1 - self._height**2)))[..., None, :, :]
