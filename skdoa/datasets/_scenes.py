"""What a simulator returns."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import NDArray

from ..arrays import SensorArray
from ._ranges import Range


@dataclass(frozen=True)
class Scenes:
    """Simulated scenes with their truth.

    Attributes
    ----------
    X : complex64 ndarray of shape (n_scenes, n_sensors, n_snapshots)
        The snapshots. The noise has power 1 at each sensor.
    y : ndarray of shape (n_scenes, most_sources) or (n_scenes, most_sources, 2)
        Source azimuths in degrees, ascending, padded with NaN. Where ``elevation`` is a range or
        True, each has its elevation beside it.
    params : dict of ndarray
        ``snr_db`` and ``sir_db`` have a value for each source of ``y``. ``interference_doa``,
        ``inr_db``, ``rho``, ``nu`` and, with an ``elevation``, ``interference_elevation`` have one
        value a scene, NaN without interference, and a column for each interferer if there can be
        several. ``kind`` is "clean", "near" or "uniform".
    array : SensorArray or None
        The geometry that heard them.
    elevation : None, float, (float, float) or True
        What an estimator of these scenes should be given.
    """

    X: NDArray
    y: NDArray
    params: dict[str, NDArray]
    array: SensorArray | None = None
    elevation: Range | bool | None = None
