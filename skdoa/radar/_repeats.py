"""Points that only repeat a stronger one from another cell.

A target's main lobe reaches the cells beside it. One that crosses several range bins in a frame
also spreads over as many in both range and Doppler, with sidelobes beyond, and may peak again.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._sphere import unit_vectors
from ..directions import DirectionSpace
from ._cells import range_walk
from ._cloud import PointCloud
from ._config import RadarConfig
from ._detection import hann_envelope, wrapped

# In radians of RMS phase: a quarter of a beam.
_SAME_DIRECTION = 0.4


def find_repeats(
    cloud: PointCloud, cell: NDArray, bins: NDArray, config: RadarConfig, space: DirectionSpace
) -> NDArray:
    """Mark such points in one frame, given each one's cell, and its Doppler and range bins."""
    amplitude, noise = 10 ** (np.stack([cloud.power_db, cloud.power_db - cloud.snr_db]) / 20)
    smear = abs(range_walk(cloud.velocity, config)) / 2
    doppler, range_ = (
        abs(wrapped(along - along[:, None], n)) - smear
        for along, n in zip(bins.T, (config.n_loops, config.n_samples), strict=True)
    )
    # Sidelobes lie along the two axes.
    in_line = np.minimum(doppler, range_) < 3
    weak, strong = np.nonzero(in_line & (amplitude > amplitude[:, None]) & (cell != cell[:, None]))
    beyond = np.maximum([doppler[weak, strong], range_[weak, strong]], 0)
    leak = amplitude[strong] * hann_envelope(beyond).prod(axis=0)
    # A sidelobe near the noise has no direction to compare.
    explained = leak > np.maximum(amplitude - noise, 0.3 * noise)[weak]
    sidelobe = explained & (beyond.max(axis=0) > 2) & (smear[strong] > 1)
    vectors = unit_vectors(cloud.azimuth, cloud.elevation)
    alike = space.phase_distance(vectors[weak], vectors[strong]) < _SAME_DIRECTION
    repeats = np.zeros(len(cloud), bool)
    repeats[weak[sidelobe | (alike & (2 * leak > amplitude[weak]))]] = True
    return repeats
