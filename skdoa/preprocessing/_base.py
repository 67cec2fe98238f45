"""What the transformers share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import TransformerMixin

from .._validation import _as_numeric_3d, _check_axes, _check_finite
from .._wording import warn
from ..arrays import ULA, SensorArray
from ..base import SceneEstimator


def as_scenes(X: ArrayLike, n_sensors: int | None = None, *, real: bool = False) -> NDArray:
    """Return floating-point scenes. Faulty channels pass, for the estimator to speak of once."""
    scenes = _as_numeric_3d(X)
    if scenes.dtype.kind != "c" and not real:
        raise ValueError(
            f"X has the real dtype {scenes.dtype}, but this step takes complex snapshots "
            "(I + 1j * Q). For sound, skdoa.WidebandEstimator has a band of its own."
        )
    _check_axes(scenes.shape, n_sensors, None)
    _check_finite(scenes)
    return scenes.astype(np.result_type(scenes, np.float32), copy=False)


def steering_to(array: SensorArray, directions: NDArray) -> NDArray:
    """Return the steering vectors, as columns, for rows of azimuth and elevation."""
    azimuth, elevation = directions.T
    # A user's own array may know nothing of elevation.
    return array.steering(azimuth, elevation) if elevation.any() else array.steering(azimuth)


class SceneTransformer(TransformerMixin, SceneEstimator):
    """Base of the transformers, which take and give (n_scenes, n_sensors, n_snapshots)."""

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        return as_scenes(X, n_sensors)


class LineCalibratedScenes(np.ndarray):
    """Scenes whose calibration assumed a half-wavelength line, for want of a stated array.

    A pipeline's steps cannot see each other, so the assumption travels with the data to the
    estimator, which knows the geometry.
    """

    beacons: NDArray

    def __array_finalize__(self, source: Any) -> None:
        self.beacons = getattr(source, "beacons", np.empty(0))

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if result.shape == self.shape and result.dtype.kind == "c":
            return carry_assumption(self, result)
        return result[()] if return_scalar else np.asarray(result)

    def for_array(self, array: SensorArray) -> NDArray:
        """Return the scenes as a calibration that knew this array would have left them."""
        scenes = np.asarray(self)
        if self.ndim < 2 or self.shape[-2] != array.n_sensors or not len(self.beacons):
            return scenes
        ratio = steering_to(array, self.beacons) / steering_to(ULA(array.n_sensors), self.beacons)
        ratio = ratio / ratio[0]
        if np.abs(np.angle(ratio)).max() < 0.01:
            return scenes
        assumed = (
            "The Calibrator was given no array, so it assumed a half-wavelength line, but this "
            f"estimator is for {array!r}."
        )
        if len(self.beacons) > 1:
            raise ValueError(f"{assumed} Give the Calibrator the same array, and fit it again.")
        if self.beacons.any():
            return scenes * ratio.astype(scenes.dtype)
        # Broadside on a line is also how one states a source that equal cables bring in phase.
        warn(
            f"{assumed} If the beacon came over the air, the angles are wrong: give the Calibrator "
            f"the same array. If it came through equal cables, give it ULA({array.n_sensors})."
        )
        return scenes


def carry_assumption(source: Any, scenes: NDArray) -> NDArray:
    """Return ``scenes``, with what a calibration assumed about ``source``."""
    if not isinstance(source, LineCalibratedScenes):
        return scenes
    marked = scenes.view(LineCalibratedScenes)
    marked.beacons = source.beacons
    return marked
