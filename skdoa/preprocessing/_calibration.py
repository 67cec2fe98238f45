"""Learning and removing each channel's unknown gain and phase."""

from __future__ import annotations

import json
import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import TransformerMixin

from .._files import FilePath, atomic_write
from .._validation import check_angles, check_number, chunks, count_angles
from ..arrays import ULA, SensorArray, array_from_json, array_to_json, stated_sensors
from ..base import SceneEstimator
from ..covariance import unit_covariance
from ..io._errors import reading

_FORMAT_VERSION = 1


class Calibrator(TransformerMixin, SceneEstimator):
    """Remove each channel's gain and phase, learned from one source at a known angle.

    Parameters
    ----------
    angle : float, optional
        Degrees to the one source in all the scenes given to `fit`. By default the angles come
        from ``y``, and only scenes with exactly one source are used.
    array : SensorArray, optional
        By default a half-wavelength ULA with as many sensors as the data.

    Attributes
    ----------
    gains_ : complex ndarray of shape (n_sensors,)
        What `transform` divides by. Their geometric mean size is 1, and channel 0 has phase 0.
    fit_error_ : float
        Share of the cross-channel covariance that one source does not explain.
    notes_ : dict
        Anything that JSON can hold, kept by `save`.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa import Calibrator
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(50, n_sensors=3, doas=[20], clean_share=1, snr_db=30, random_state=0)
    >>> faults = np.exp(1j * np.array([[0], [1], [-2]]))
    >>> np.angle(Calibrator(angle=20).fit(X * faults).gains_[1:]).round(1)
    array([ 1., -2.])
    """

    def __init__(self, *, angle: float | None = None, array: SensorArray | None = None) -> None:
        self.angle = angle
        self.array = array

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Learn the gains from scenes ``X``, and from their angles ``y`` if ``angle`` is None."""
        scenes = self._check_scenes(X, stated_sensors(self.array))
        array = self.array or ULA(scenes.shape[1])
        angles = self._reference_angles(y, len(scenes))
        total, n_snapshots = np.zeros((array.n_sensors,) * 2), 0
        for rows in chunks(len(scenes), scenes.shape[1] * max(scenes.shape[1:])):
            usable = ~np.isnan(angles[rows])
            if usable.any():
                covariance, _ = unit_covariance(scenes[rows][usable], "sample")
                steering = array.steering(angles[rows][usable, None])
                aligned = covariance * steering.conj() * steering.swapaxes(1, 2)
                total = total + aligned.sum(axis=0) * scenes.shape[2]
                n_snapshots += usable.sum() * scenes.shape[2]
        self.gains_, self.fit_error_ = _fit_gains(total, n_snapshots)
        self.n_features_in_ = array.n_sensors
        self.notes_: dict[str, Any] = {}
        return self

    def _reference_angles(self, y: Any, n_scenes: int) -> NDArray:
        if self.angle is not None:
            check_number(self.angle, "angle", -360, 360)
            return np.full(n_scenes, float(self.angle))
        angles = check_angles(y, n_scenes)
        if not (count_angles(angles) == 1).any():
            raise ValueError("Calibration needs scenes with exactly one source, and y has none.")
        return np.where(count_angles(angles) == 1, angles[:, 0], np.nan)

    def transform(self, X: ArrayLike) -> NDArray:
        """Return corrected scenes, of shape (n_scenes, n_sensors, n_snapshots)."""
        scenes = self._check_fitted_scenes(X)
        return scenes * (1 / self.gains_[:, None]).astype(scenes.dtype)

    def save(self, path: FilePath) -> None:
        """Write the calibration as JSON, replacing ``path`` only once it is whole."""
        self._check_fitted()
        content = {
            "format": "skdoa calibration",
            "format_version": _FORMAT_VERSION,
            "angle": None if self.angle is None else float(self.angle),
            "array": array_to_json(self.array) if self.array else None,
            "gains": np.column_stack([self.gains_.real, self.gains_.imag]).tolist(),
            "fit_error": self.fit_error_,
            "notes": self.notes_,
        }
        with atomic_write(path) as file:
            file.write(json.dumps(content, indent=1).encode())

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what `save` or ``skdoa calibrate`` wrote."""
        with reading(Path(path)):
            content = json.loads(Path(path).read_bytes())
            if content["format_version"] > _FORMAT_VERSION:
                raise ValueError("a newer skdoa wrote this calibration. Upgrade skdoa.")
            array = content["array"] and array_from_json(content["array"])
            calibrator = cls(angle=content["angle"], array=array)
            calibrator.gains_ = gains = np.array([complex(*pair) for pair in content["gains"]])
            if not (np.isfinite(gains).all() and gains.all()):
                raise ValueError("it holds a zero or non-finite gain. Calibrate again.")
            calibrator.fit_error_, calibrator.notes_ = content["fit_error"], dict(content["notes"])
        calibrator.n_features_in_ = len(gains)
        return calibrator


def _fit_gains(covariance: NDArray, n_snapshots: int) -> tuple[NDArray, float]:
    """Fit ``g g^H`` to the covariance off its diagonal, which the noise does not reach."""
    level = np.sqrt(np.diag(covariance).real)
    if not level.all():
        raise ValueError(f"Channel {level.argmin()} is silent, so it cannot be calibrated.")
    coherence = covariance / np.outer(level, level)
    crossed = ~np.eye(len(level), dtype=bool)
    # Noise alone gives each pair a squared coherence of about 1 / n_snapshots.
    heard = (np.abs(coherence) ** 2 * crossed).sum(axis=1) / (len(level) - 1)
    if heard.min() < min(0.5, 6 / n_snapshots):
        raise ValueError(
            f"Channel {heard.argmin()} shares no signal with the others. Calibrate on a louder "
            "source or a longer recording, and check that the channels share a clock."
        )
    model = coherence
    for _ in range(20):
        values, vectors = np.linalg.eigh(np.where(crossed, coherence, model))
        shape = vectors[:, -1] * np.sqrt(values[-1])
        model = np.outer(shape, shape.conj())
    error = float(
        np.linalg.norm((coherence - model)[crossed]) ** 2 / heard.sum() / (len(level) - 1)
    )
    if error > 0.1:
        warnings.warn(
            "One source does not explain the calibration data, so the gains may be wrong. "
            "Calibrate without other sources, interference or strong echoes.",
            stacklevel=3,
        )
    gains = shape * level * np.exp(-1j * np.angle(shape[0]))
    return gains / np.exp(np.log(np.abs(gains)).mean()), error
