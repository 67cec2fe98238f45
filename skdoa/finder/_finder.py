"""The estimator that holds the pipeline's settings."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone

from .._validation import (
    _as_numeric_3d,
    _check_axes,
    _check_finite,
    azimuth_order,
    check_counts,
    count_angles,
    take_sources,
)
from .._wording import warn
from ..arrays._measured import MeasuredArray
from ..base import DirectionEstimator
from ..diagnostics import Detections, warn_of_flags
from ..io import Recording
from ..metrics import scene_accuracy
from ..preprocessing import Calibrator
from ..preprocessing._calibration import load_calibration
from ._background import opening
from ._geometry import open_recording
from ._methods import Estimators
from ._pipeline import Pipeline, Step
from ._settings import Settings, is_trained
from ._stream import steps

if TYPE_CHECKING:
    from ._overlap_add import Waveform


class DirectionFinder(Settings):
    """Find the sources in a capture as it comes from the receiver, as ``skdoa estimate`` does.

    It cleans the samples, leaves out faulty channels, runs the estimator that suits the array and
    the data, and flags what makes an answer doubtful. Complex samples are IQ, and real ones sound.

    Parameters
    ----------
    array : SensorArray, optional
        The channels in use: in wavelengths for IQ, and in metres for sound. By default what the
        recording states, or else the estimator's own array, the calibrator's, or a line at
        half-wavelength spacing.
    estimator : str or estimator, optional
        "beamspace", "any-array", "dafc", "cnn", "fc", "mvdr", "bartlett", "music", "root-music",
        "esprit", "sbl", "ml" or "evidence". By default a network that suits the array, or else
        MUSIC; and "evidence" for sound. A trained network is used as it is, and `fit` fits any
        other estimator. The parameters below replace its own. A search clones the values in its
        grid, so a trained network among them needs `~sklearn.frozen.FrozenEstimator`.
    n_sources : int, optional
        The count, where it is known.
    elevation : None, float, (float, float) or True, default=None
        A number fixes the sources' elevation in degrees, a pair searches that range, and True all
        that the array tells apart. With None the result holds azimuths alone, and the default
        method searches elevation for those scenes that need it.
    calibrator : Calibrator, MeasuredArray or path, optional
        A fitted one, or a file from ``skdoa calibrate``, is used as it is, and `fit` fits any
        other. A measured array takes the place of the geometry.
    remove_dc : bool, default=False
        Whether to subtract each channel's mean.
    band : (float, float) or "scan", optional
        Hertz; for IQ, from the centre or absolute. "scan" answers for each occupied band of IQ.
    sample_rate : float, optional
        In hertz, in place of what the recording states. Bands and sound need it.
    background : array-like, Recording or path, optional
        Scenes with the sources off, as recorded. What they hold is suppressed, and not reported.
    tracker : Tracker or True, optional
        Reports tracks in place of each scene's own sources, with their `Detections.ids`. Each
        call starts a fresh copy, and takes its scenes to be in order of time.
    positions : array-like of shape (n_sensors, 2) or (n_sensors, 3), optional
        In metres, in place of ``array``. For IQ they are taken at each carrier and band.
    frequency : float, optional
        The carrier of IQ in hertz, in place of what the recording states.
    speed : float, optional
        In metres a second. By default light's for IQ, and 343 for sound.
    channels : sequence of int or slice, optional
        The channels to use, in the order of ``array``; or some of all that it has. Rows and
        warnings keep their numbers.
    conjugate : bool, default=False
        For receivers with the other sign of angle.
    scan_range : (float, float), optional
        Hertz within which a scan looks.
    grid : (float, float) or array-like of shape (n_grid,), optional
        The azimuths to search, or a sector's ends; (150, -150) crosses 180°.
    threshold : float, optional
        The least confidence of a source, for a method that has one. By default 0.5.
    covariance : str, optional
        For a classical method, as in `MUSICEstimator`.
    subarray_size : int, optional
        For a classical method, smooth over this many sensors, forwards and backwards.
    max_sources : int, optional
        Width of a prediction. By default 8, or ``n_sources`` if that is more.
    heading : float, optional
        The compass bearing of +x in degrees, which adds bearings to `Detections.to_rows`.

    Attributes
    ----------
    estimator_ : estimator
        The one that was chosen, fitted for the whole array.
    calibrator_ : Calibrator, MeasuredArray or None
        The fitted calibration.
    n_features_in_ : int
        The number of channels in ``X``.

    Examples
    --------
    A source high above a ring, with one antenna dead:

    >>> import warnings, skdoa
    >>> from skdoa.datasets import make_doa
    >>> ring = skdoa.UCA(8, 0.6)
    >>> X, _ = make_doa(1, array=ring, doas=[[40, 50]], n_snapshots=200, snr_db=20,
    ...                 clean_share=1, random_state=0)
    >>> X[:, 3] = 0
    >>> with warnings.catch_warnings(action="ignore"):
    ...     found = skdoa.DirectionFinder(ring).fit(X).detect(X)
    >>> found.angles[0, :2].round(), sorted(found.flags[0])
    (array([40., nan]), ['channel', 'elevation'])
    """

    _trained: DirectionEstimator | None

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if isinstance(self.background, Recording):
            # An open file cannot be pickled, so the samples that would be used take its place.
            state["background"] = opening(self.background)
            if "_applied" in state:
                state["_applied"] = state["_applied"] | {"background": state["background"]}
        return state

    def _recording(self, X: Any, n_channels: int | None) -> Recording:
        """Wrap scenes as `skdoa.io.read` would their file: a 2-D array is a stream in time."""
        if isinstance(X, Recording):
            raise TypeError("X is a Recording. Pass it to stream, or pass its to_array().")
        if isinstance(X, str | os.PathLike):
            raise TypeError("X is a path. Pass skdoa.io.read(path) to stream.")
        scenes = _as_numeric_3d(X)
        stated = self.array is not None or self.positions is not None
        _check_axes(scenes.shape, n_channels or (scenes.shape[1] if stated else None), None)
        _check_finite(scenes)
        return Recording(
            lambda rows, samples: scenes[rows, :, samples],
            scenes.shape,
            scenes.dtype.kind == "c",
            "scenes",
            continuous=np.ndim(X) == 2,
        )

    def _pipeline(self, recording: Recording) -> Pipeline:
        """Return a new pass over a recording, with what `fit` has learned if it has been called."""
        if not isinstance(recording, Recording):
            recording = self._recording(recording, None)
        fitted = self.__sklearn_is_fitted__()
        self._check_fitted() if fitted else self._check_params()
        return Pipeline(self, recording, self.calibrator_ if fitted else self._calibration())

    def _calibration(self, recording: Recording | None = None, y: Any = None) -> Any:
        """Return the calibration, read from its file or learned from scenes in memory."""
        calibrator = self.calibrator
        if isinstance(calibrator, str | os.PathLike):
            return load_calibration(calibrator)
        if isinstance(calibrator, MeasuredArray | None) or hasattr(calibrator, "gains_"):
            return calibrator
        if not isinstance(calibrator, Calibrator) or recording is None:
            raise ValueError(
                "calibrator must be a fitted Calibrator, a MeasuredArray or the file of either."
            )
        geometry = open_recording(self, recording)
        calibrator = clone(calibrator).set_params(array=calibrator.array or geometry.at())
        calibrator.fit(geometry.recording.fetch(slice(None), slice(None)), y)
        calibrator.notes_["channels"] = geometry.channels
        return calibrator

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the parameters and lay out the estimator; fit it and the calibrator if need be.

        Parameters
        ----------
        X : array-like of shape (n_scenes, n_sensors, n_snapshots)
            Complex IQ or real sound. A 2-D array is one scene, cut from a stream in time.
        y : array-like of shape (n_scenes, width), optional
            True angles in degrees, for an estimator or a calibrator that has yet to learn.
        """
        self._check_params()
        recording = self._recording(X, None)
        with self._fitting() as twin:
            twin._trained, twin._estimators = None, Estimators()
            twin.calibrator_ = twin._calibration(recording, y)
            learns = isinstance(self.estimator, DirectionEstimator) and y is not None
            pipeline = Pipeline(twin, recording, twin.calibrator_)
            twin.estimator_ = pipeline.lay_out(y if learns else None)
            if is_trained(twin.estimator_) and learns:
                twin._trained = twin.estimator_
            twin.n_features_in_, twin._is_complex = recording.n_sensors, recording.is_complex
        return self

    def _reconfigure(self, changed: frozenset[str]) -> None:
        self._check_params()
        self._trained = None if "estimator" in changed else self._trained
        self._estimators = Estimators()
        # Only the kind of data matters to a layout.
        example: NDArray = np.random.default_rng(0).normal(size=(1, self.n_features_in_, 4096))
        if self._is_complex:
            example = example.view(complex)
        if self._takes_covariances:
            example = example @ example.conj().swapaxes(1, 2)
        if "calibrator" in changed:
            self.calibrator_ = self._calibration()
        self.estimator_ = Pipeline(self, self._recording(example, None), self.calibrator_).lay_out()

    def stream(
        self, recording: Recording, snapshots: int | None = None, hop: int | None = None
    ) -> Iterator[Detections]:
        """Go through a recording of any length, in level memory. It needs no `fit`.

        Each kind of flag draws one warning. Scenes with NaN are skipped, with a warning.

        Parameters
        ----------
        recording : Recording or array-like of shape (n_sensors, n_samples)
            A file or a live source from `skdoa.io.read`, or samples in memory.
        snapshots : int, optional
            Samples in a scene, as recorded. By default each segment of the recording is one scene.
        hop : int, optional
            Samples from one scene's start to the next. By default ``snapshots``.

        Yields
        ------
        Detections
            For a batch of scenes; from a live source, as soon as they have ended.
        """
        said: set[Any] = set()
        for step in steps(self._pipeline(recording), snapshots, hop):
            if len(step.skipped):
                warn(f"Skipped {describe_scenes(step.skipped)}: NaN or infinity.")
            if step.parts:
                warn_of_flags(step.found, said)
                yield step.found

    def _steps(
        self, recording: Recording, snapshots: int | None = None, hop: int | None = None
    ) -> Iterator[Step]:
        return (step for step in steps(self._pipeline(recording), snapshots, hop) if step.parts)

    def _detections(self, X: Any, n_sources: Any = None) -> tuple[Detections, int]:
        self._check_fitted()
        # A Calibrator that was given no array leaves the geometry for the estimator to supply.
        X = X.for_array(self.estimator_.array_) if hasattr(X, "for_array") else X
        recording = self._recording(X, self.n_features_in_)
        n_scenes, width = recording.shape[0], self.estimator_.max_sources
        if recording.is_complex != self._is_complex:
            raise ValueError(
                "This finder was fitted on sound, and X is complex. Fit it again."
                if recording.is_complex
                else "X is real, and real-valued data cannot tell left from right. "
                "Pass I + 1j * Q; for sound, fit the finder on sound."
            )
        if n_sources is not None:
            limit = self.estimator_._count_limit(self.estimator_.n_features_in_)
            n_sources = check_counts(n_sources, n_scenes, limit, width)
        pipeline = self._pipeline(recording)
        pipeline.counts = n_sources
        found = [step.found for step in steps(pipeline) if step.parts]
        if not found:
            nothing = np.empty((0, width, *self.estimator_.grid_.shape[1:]))
            return Detections(nothing, None, np.empty((0, width)), band=np.empty((0, 2))), n_scenes
        return found[0] if len(found) == 1 else Detections.concatenate(found), n_scenes

    def detect(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> Detections:
        """Estimate the directions, and say how far each can be trusted.

        The arguments are those of `predict`.

        Returns
        -------
        Detections
            A row for each scene; with a scan, for each occupied band of each ``scene``.
        """
        warn_of_flags(found := self._detections(X, n_sources)[0])
        return found

    def predict(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> NDArray:
        """Estimate the directions of the sources.

        Parameters
        ----------
        X : array-like of shape (n_scenes, n_sensors, n_snapshots)
            As for `fit`.
        n_sources : int or array-like of shape (n_scenes,), optional
            The count, where it is known.

        Returns
        -------
        ndarray of shape (n_scenes, max_sources) or (n_scenes, max_sources, 2)
            Degrees, by ascending azimuth, padded with NaN. With a scan, a scene has the strongest
            sources of all its bands.
        """
        found, n_scenes = self._detections(X, n_sources)
        warn_of_flags(found)
        if not isinstance(self.band, str):
            return found.angles
        angles = np.full((n_scenes, *found.angles.shape[1:]), np.nan)
        for scene in np.unique(found.scene):
            rows = found.scene == scene
            strongest = np.argsort(-found.power_db[rows].ravel())[: angles.shape[1]]
            angles[scene] = np.concatenate(found.angles[rows])[strongest]
        return take_sources(angles, azimuth_order(angles))

    def extract(self, X: ArrayLike, angles: ArrayLike | None = None) -> NDArray:
        """Recover each source's waveform from each scene, once that is calibrated and filtered.

        Parameters
        ----------
        X : array-like of shape (n_scenes, n_sensors, n_snapshots)
            As for `fit`.
        angles : array-like of shape (n_scenes, width) or (n_scenes, width, 2), optional
            Degrees, with NaN for an absent source. By default, what `predict` gives.

        Returns
        -------
        ndarray of shape (n_scenes, max_sources, n_samples)
            In the order of ``angles``. A band, or a calibration's delays, shortens the scenes.
        """
        from ._extraction import extract_scenes

        self._check_fitted()
        return extract_scenes(self._pipeline(self._recording(X, self.n_features_in_)), angles)

    def stream_waveforms(
        self, recording: Recording, snapshots: int | None = None, hop: int | None = None
    ) -> Iterator[Waveform]:
        """Follow the sources through a recording, and yield each one's waveform in pieces.

        The arguments are those of `stream`, but a scene is by default 0.25 s of sound or 0.1 s of
        IQ. It tracks with ``tracker``, or else with the default one.

        Yields
        ------
        Waveform
            ``id``, ``start`` and ``samples``. Pieces join without a click.
        """
        from ._extraction import stream_waveforms

        return stream_waveforms(self._tracking()._pipeline(recording), snapshots, hop)

    def write_waveforms(
        self,
        recording: Recording,
        output: str | os.PathLike[str],
        snapshots: int | None = None,
        hop: int | None = None,
    ) -> dict[int, Path]:
        """Write what `stream_waveforms` gives, a file for each track, and return them by identity.

        ``output`` is a folder, or a name that ends in .wav or .sigmf, as for ``skdoa extract``.
        """
        from ._track_files import write_waveforms

        return write_waveforms(self._tracking()._pipeline(recording), output, snapshots, hop)

    def _tracking(self) -> Self:
        return self if self.tracker else self._shallow_copy().set_params(tracker=True)

    def predict_count(self, X: ArrayLike) -> NDArray:
        """Return the number of angles that `predict` gives, as integers of shape (n_scenes,)."""
        return count_angles(self.predict(X))

    def score(self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of scenes with the right count and every angle within 2°."""
        return scene_accuracy(y, self.predict(X), sample_weight=sample_weight)


def describe_scenes(numbers: NDArray) -> str:
    """Name rising numbers of scenes, with each run by its ends."""
    runs = np.split(numbers, 1 + np.flatnonzero(np.diff(numbers) > 1))
    named = (f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs)
    return f"scene{'s' * (len(numbers) > 1)} {', '.join(named)}"
