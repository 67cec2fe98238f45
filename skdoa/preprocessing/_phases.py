"""Telling an uncalibrated receiver, or a wrong geometry, from a scene of several sources."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import chunks
from ..arrays import SensorArray, stated_sensors
from ..covariance import unit_covariance
from ..diagnostics._coherence import plane_waves, two_wave_misfit
from ..directions import direction_space
from ._base import as_scenes

_MIN_SNAPSHOTS, _MIN_SENSORS, _MAX_TABLE_VALUES = 16, 4, 2**24
# Shares of a wavefront's power. Echoes spoil its level about as much as its phase.
_PHASE_MISFIT, _PHASE_OVER_LEVEL, _PAIR_MISFIT = 0.1, 8, 0.015


def check_phases(X: ArrayLike, array: SensorArray) -> NDArray:
    """Mark the scenes whose one signal is as loud at every sensor, with phases of no direction.

    An uncalibrated receiver gives that, and so do swapped cables and a wrong geometry or carrier.
    Echoes do not, since they also make the level uneven. The check needs 4 sensors and 16
    snapshots. Wrong phases often resemble some direction by chance, above all on a small array, so
    a scene that passes is no proof of calibration.

    Parameters
    ----------
    X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
        A 2-D array is one scene.
    array : SensorArray
        The geometry. Every azimuth and elevation is tried.

    Returns
    -------
    ndarray of bool, of shape (n_scenes,)

    See Also
    --------
    Calibrator : Learns and removes the phases.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa import ULA
    >>> from skdoa.preprocessing import check_phases
    >>> x = ULA(6).steering([20]) * np.exp(0.3j * np.arange(100))
    >>> check_phases([x, x * np.exp(1j * np.arange(6)[:, None] ** 3)], ULA(6)).tolist()
    [False, True]
    """
    scenes = as_scenes(X, stated_sensors(array))
    n_scenes, n_sensors, n_snapshots = scenes.shape
    odd = np.zeros(n_scenes, bool)
    if n_snapshots < _MIN_SNAPSHOTS or n_sensors < _MIN_SENSORS:
        return odd
    for rows in chunks(n_scenes, n_sensors * max(n_sensors, n_snapshots)):
        values, vectors = np.linalg.eigh(unit_covariance(scenes[rows], "sample")[0])
        # The strongest wavefront must stand clear of the next, and of what noise does to it.
        clear = values[:, -1] > values[:, -2] * (1.5 + 20 * (n_sensors / n_snapshots) ** 0.5)
        clear &= values[:, -1] - values[:, 0] > 10 * (values[:, -2] - values[:, 0])
        for index in np.flatnonzero(clear):
            odd[rows.start + index] = _fits_no_direction(vectors[index, :, -1], array)
    return odd


def _fits_no_direction(wave: NDArray, array: SensorArray) -> bool:
    n_sensors = len(wave)
    least = max(_PHASE_MISFIT, _PHASE_OVER_LEVEL * (1 - np.abs(wave).sum() ** 2 / n_sensors))
    space = direction_space(array)
    # A line has no elevation to search.
    with suppress(ValueError):
        space = direction_space(array, elevation=True)
    if (n_sensors * (20 * array.aperture) ** space.n_angles) > _MAX_TABLE_VALUES:
        return False
    match = np.abs(wave.conj() @ space.steering(space.coarse(0.25))) ** 2 / n_sensors
    if 1 - match.max() < least:
        return False
    # Two paths that alternate in phase from sensor to sensor can be level too.
    return two_wave_misfit(wave, plane_waves(array)) > _PAIR_MISFIT
