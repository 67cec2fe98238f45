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
    apart = abs(wrapped(bins - bins[:, None], np.array([config.n_loops, config.n_samples])))
    beyond = np.maximum(apart - smear[:, None], 0)
    leak = amplitude * hann_envelope(beyond).prod(axis=2)
    rivals = (amplitude > amplitude[:, None]) & (cell != cell[:, None])
    # A sidelobe near the noise has no direction to compare.
    sidelobe = (beyond.max(axis=2) > 2) & (smear > 1) & (leak > (amplitude - noise)[:, None])
    repeats = (rivals & sidelobe & (leak > 0.3 * noise[:, None])).any(axis=1)
    weaker, stronger = np.nonzero(rivals & (2 * leak > amplitude[:, None]))
    vectors = unit_vectors(cloud.azimuth, cloud.elevation)
    alike = space.phase_distance(vectors[weaker], vectors[stronger]) < _SAME_DIRECTION
    repeats[weaker[alike]] = True
    return repeats
