"""The scanner of the classical spectra."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .. import directions
from .._algebra import power


class Scanner(directions.Scanner):
    """Scans steering of squared length ``n_sensors``, so that no pattern tilts a spectrum."""

    def steering(self, vectors: NDArray) -> NDArray:
        steering = self.space.steering(vectors)
        if self.space.array.is_ideal or getattr(self.space.array, "_has_unit_gain", False):
            return steering
        # Where the array is deaf, one sensor alone stands in, which no source resembles.
        steering[..., 0, :] += ~steering.any(axis=-2) & ~np.isnan(vectors[..., 0])
        gain = np.sqrt(power(steering).mean(axis=-2, keepdims=True))
        return steering / np.where(gain > 0, gain, 1)


# Older pickles hold these names.
_LagScanner = _ULAScanner = _Lags = Scanner
