"""The base of the direction estimators."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._parallel import fill_rows
from .._validation import (
    MAX_SENSORS,
    check_counts,
    check_directions,
    check_number,
    count_angles,
    obvious_faults,
    warn_of_faulty_channels,
)
from ..arrays import SensorArray, resized, resolve_array, stated_sensors
from ..beamforming import extract_waveforms
from ..covariance import source_powers
from ..diagnostics import Detections, warn_of_flags
from ..diagnostics._echoes import without_echoes
from ..diagnostics._margin import margins
from ..directions import DirectionSpace, direction_space
from ..metrics import scene_accuracy
from ._review import Reviewed
from ._sources import keep_strongest, sorted_detections
from ._working_channels import take_scenes


class DirectionEstimator(Reviewed):
    """Base of the direction estimators.

    A subclass writes ``_locate``, and a constructor for its parameters. Those may include
    ``array``, ``grid``, ``elevation`` and ``max_sources``, which otherwise keep their defaults.
    :doc:`/extending` has an example.
    """

    array: SensorArray | None = None
    grid: ArrayLike | None = None
    max_sources: int = 8
    array_: SensorArray
    grid_: NDArray
    space_: DirectionSpace
    # Faulty channels are flags here.
    _warns_of_faults = False
    _resists_interference: ClassVar[bool] = False

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Lay out the array, and the directions to search. ``y`` is ignored."""
        n_sensors = self._check_scenes(X, stated_sensors(self.array)).shape[1]
        self._check_max_sources()
        with self._fitting() as fitted:
            fitted._place(resolve_array(self.array, n_sensors))
        return self

    def _reconfigure(self, changed: frozenset[str]) -> None:
        if changed & {"array", "grid", "elevation"}:
            self._place(resolve_array(self.array, self.n_features_in_))

    def _place(self, array: SensorArray) -> None:
        """Adopt a geometry: set ``array_``, ``space_``, ``grid_`` and ``n_features_in_``."""
        if getattr(array, "speed", None):
            raise ValueError("This array was measured for sound. Use WidebandEstimator with it.")
        space = direction_space(array, self.grid, self.elevation)
        grid = space.grid
        space.warn_if_ambiguous()
        self.array_, self.space_, self.grid_ = array, space, grid
        self.n_features_in_ = array.n_sensors

    def _locate(self, scenes: NDArray, counts: NDArray | None) -> NDArray:
        """Return degrees of shape (n_scenes, max_sources), in any order, NaN where absent.

        With a search of elevation, the shape is (n_scenes, max_sources, 2).
        """
        raise NotImplementedError

    def _detect(self, scenes: NDArray, counts: NDArray | None) -> tuple[NDArray, NDArray | None]:
        """Return what `_locate` does, and the confidences if the method has any."""
        return self._locate(scenes, counts), None

    def _answer(self, scenes: NDArray, counts: NDArray | None) -> Detections:
        """Return what `_detect` does, sorted, with any flags that finding it has raised."""
        return sorted_detections(*self._detect(scenes, counts))

    def _space_for(self, n_sensors: int) -> DirectionSpace:
        """Return the space of scenes with this many sensors, which some networks let vary."""
        space = getattr(self, "space_", None)
        if space is None or space.array is not self.array_ or space.array.n_sensors != n_sensors:
            return direction_space(resized(self.array_, n_sensors), None, self.elevation)
        return space

    def _powers(self, scenes: NDArray, angles: NDArray) -> NDArray:
        """Return the power at a sensor from each of the sorted angles, as (n_scenes, width)."""
        space = self._space_for(scenes.shape[1])

        def fit(rows: slice) -> NDArray:
            steering = space.steering(space.to_vectors(angles[rows]))
            return source_powers(scenes[rows], steering, self._takes_covariances)

        scene_size = scenes.shape[1] * max(scenes.shape[2], angles.shape[1])
        return fill_rows(np.empty(angles.shape[:2]), fit, scene_size, None)

    def _check_fitted_scenes(self, X: Any) -> NDArray:
        self._check_fitted()
        # A Calibrator that was given no array leaves the geometry for the estimator to supply.
        if hasattr(X, "for_array"):
            X = X.for_array(self.array_)
        return self._check_scenes(X, self.n_features_in_)

    def _check_max_sources(self) -> None:
        check_number(self.max_sources, "max_sources", 1, MAX_SENSORS, whole=True)

    @property
    def _stated_count(self) -> int | None:
        """The count that serves a call which gives none."""
        return None

    def _read_request(self, X: ArrayLike, n_sources: Any) -> tuple[NDArray, NDArray | None]:
        scenes = self._check_fitted_scenes(X)
        self._check_max_sources()
        if n_sources is None and (n_sources := self._stated_count) is None:
            return scenes, None
        return scenes, self._check_counts(n_sources, len(scenes), scenes.shape[1])

    def _check_request(self, X: ArrayLike, n_sources: Any) -> tuple[NDArray, NDArray | None]:
        """Return the scenes and their counts, for a method that gives no flags."""
        scenes, counts = self._read_request(X, n_sources)
        if not self._leaves_out_channels:
            warn_of_faulty_channels(scenes)
        return scenes, counts

    def _check_counts(self, n_sources: Any, n_scenes: int, n_sensors: int) -> NDArray:
        return check_counts(n_sources, n_scenes, self._count_limit(n_sensors), self.max_sources)

    def _count_limit(self, n_sensors: int) -> int:
        """Return the smallest number of sources that is too many."""
        return n_sensors

    def _without_echoes(self, scenes: NDArray, found: Detections) -> Detections:
        """Take back the counted sources that a measured array's sweep showed to be echoes."""
        if self._fixed_count is not None:
            return found
        space = self._space_for(scenes.shape[1])
        return without_echoes(space, scenes, found, self._answer, self._takes_covariances)

    def _margins(self, scenes: NDArray, angles: NDArray) -> NDArray | None:
        """Return the degrees within which each of the sorted angles is right nine times in ten."""
        space = self._space_for(scenes.shape[1])
        n_snapshots = getattr(self, "n_snapshots", None) if self._takes_covariances else None
        return margins(
            space,
            scenes,
            space.to_vectors(angles),
            precomputed=self._takes_covariances,
            n_snapshots=n_snapshots,
            robust=self._resists_interference,
        )

    def _waveforms(self, scenes: NDArray, angles: NDArray) -> NDArray:
        """Return what arrives from each of the angles, as (n_scenes, width, n_samples)."""
        space = self._space_for(scenes.shape[1])
        return extract_waveforms(space, scenes, space.to_vectors(angles))

    def _extracted(self, scenes: NDArray, angles: NDArray, faults: NDArray | None) -> NDArray:
        """Return `_waveforms`, from the working channels."""
        waveforms = None
        for rows, kept, estimator in self._working_groups(faults):
            part = estimator._waveforms(take_scenes(scenes, rows, kept), angles[rows])
            if waveforms is None:
                waveforms = np.empty((len(scenes), *part.shape[1:]), part.dtype)
            waveforms[rows] = part
        return np.asarray(waveforms)

    def _measured(self, scenes: NDArray, found: Detections) -> Detections:
        """Return the detections with what only `detect` gives."""
        counts, width = count_angles(found.angles), found.angles.shape[1]
        angles = found.angles[:, : max(1, counts.max())]
        power_db = 10 * np.log10(np.maximum(self._powers(scenes, angles), 1e-300))
        margin = self._margins(scenes, angles)
        return found._replace(
            power_db=keep_strongest(power_db, counts, width),
            margin=None if margin is None else keep_strongest(margin, counts, width),
        )

    def _detections(
        self,
        X: ArrayLike,
        n_sources: ArrayLike | None = None,
        faults: NDArray | None = None,
        *,
        brief: bool = False,
    ) -> Detections:
        """Do what `detect` does, with flags but no warnings.

        The channels that ``faults`` names are left out, as far as the method can do without them.
        ``brief`` skips the work that the angles do not depend on.
        """
        scenes, counts = self._read_request(X, n_sources)
        leave_out = faults is not None or self._leaves_out_channels
        if faults is None:
            faults = self._faults(scenes) if leave_out or not brief else obvious_faults(scenes)
        told = (self._fixed_count or 0) if counts is None else int(counts.max())
        groups = self._working_groups(faults if leave_out else None, told)
        parts, order = [], []
        for rows, kept, estimator in groups:
            part = take_scenes(scenes, rows, kept, self._takes_covariances)
            found = estimator._answer(part, None if counts is None else counts[rows])
            if counts is None and getattr(estimator.array_, "echo_level", None):
                found = estimator._without_echoes(part, found)
            if not brief:
                estimator._test_residual(part, found, None if counts is None else counts[rows])
            estimator._review(part, found)
            if not brief:
                found = estimator._measured(part, found)
            found.channels = np.full((len(part), scenes.shape[1]), True if kept is None else kept)
            parts.append(found)
            order.append(np.arange(len(scenes))[rows])
        if len(parts) > 1:
            found = Detections.concatenate(parts).take(np.argsort(np.concatenate(order)))
            found.scene = np.arange(len(scenes))
        if faults is not None:
            found.faults = faults
            if (faulty := (faults != "").any(axis=1)).any():
                found.flag("channel", faulty)
        return found

    def predict(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> NDArray:
        """Estimate the directions of the sources.

        Parameters
        ----------
        X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
            A 2-D array is one scene.
        n_sources : int or array-like of shape (n_scenes,), optional
            The count, where it is known. Fewer angles come back if the spectrum has fewer peaks.

        Returns
        -------
        ndarray of shape (n_scenes, max_sources) or (n_scenes, max_sources, 2)
            Degrees, by ascending azimuth, padded with NaN. With a search of elevation, the last
            axis holds azimuth and elevation.
        """
        warn_of_flags(found := self._detections(X, n_sources, brief=True))
        return found.angles

    def detect(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> Detections:
        """Estimate the directions, and say how far each can be trusted.

        The arguments are those of `predict`.

        Returns
        -------
        Detections
            The angles, with each source's confidence, power and margin, and each scene's flags.
        """
        warn_of_flags(found := self._detections(X, n_sources))
        return found

    def extract(self, X: ArrayLike, angles: ArrayLike | None = None) -> NDArray:
        """Recover each source's waveform, with the others and the interference suppressed.

        Parameters
        ----------
        X : array-like of shape (n_scenes, n_sensors, n_samples)
            As for `predict`. Faulty channels are left out.
        angles : array-like of shape (n_scenes, width) or (n_scenes, width, 2), optional
            Degrees, with NaN for an absent source. One row serves every scene. By default, what
            `predict` gives from the working channels.

        Returns
        -------
        ndarray of shape (n_scenes, max_sources, n_samples)
            In the order of ``angles`` and the units of ``X``, and NaN where they are.
        """
        scenes = self._check_fitted_scenes(X)
        if self._takes_covariances:
            raise ValueError("A precomputed covariance holds no waveforms. Pass the snapshots.")
        faults = self._faults(scenes)
        if angles is None:
            warn_of_flags(found := self._detections(X, None, faults, brief=True))
            angles = found.angles
        given = check_directions(angles, len(scenes), self.grid_.ndim)
        used = np.flatnonzero(~np.isnan(given.reshape(*given.shape[:2], -1)).all(axis=(0, 2)))
        waveforms = self._extracted(scenes, given[:, : used.max(initial=0) + 1], faults)
        padding = max(self.max_sources, given.shape[1]) - waveforms.shape[1]
        return np.pad(waveforms, ((0, 0), (0, padding), (0, 0)), constant_values=np.nan)

    def predict_count(self, X: ArrayLike) -> NDArray:
        """Return the number of angles that `predict` gives, as integers of shape (n_scenes,)."""
        return count_angles(self.predict(X))

    def score(self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of scenes with the right count and every angle within 2°.

        Parameters
        ----------
        X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
            The scenes.
        y : array-like of shape (n_scenes, width) or (n_scenes, width, 2)
            True angles in degrees, padded with NaN; or ragged lists, or one angle a scene.
        sample_weight : array-like of shape (n_scenes,), optional
            The weight of each scene.
        """
        return scene_accuracy(y, self.predict(X), sample_weight=sample_weight)
