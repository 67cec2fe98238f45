"""What all estimators share."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._parallel import fill_rows
from ._validation import (
    CHANNEL_FAULTS,
    MAX_SENSORS,
    azimuth_order,
    check_counts,
    check_number,
    check_scenes,
    count_angles,
    take_sources,
)
from .arrays import ULA, SensorArray, resized
from .covariance import source_powers
from .directions import (
    DirectionSpace,
    Elevation,
    direction_space,
    warn_if_aliased,
    warn_if_elevated,
)
from .metrics import scene_accuracy

__all__ = ["Detections", "DirectionEstimator", "SceneEstimator"]


class Detections(NamedTuple):
    """The sources of each scene, by ascending azimuth and padded with NaN.

    Attributes
    ----------
    angles : ndarray of shape (n_scenes, max_sources) or (n_scenes, max_sources, 2)
        As ``predict`` gives them.
    confidence : ndarray of shape (n_scenes, max_sources), or None
        From 0 to 1, where the method has one.
    power_db : ndarray of shape (n_scenes, max_sources)
        Power at a sensor, in dB of the squared units of ``X``.
    """

    angles: NDArray
    confidence: NDArray | None
    power_db: NDArray


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray | list | tuple) or isinstance(
        second, np.ndarray | list | tuple
    ):
        return np.array_equal(first, second)
    # elevation=True is not elevation=1.
    return type(first) is type(second) and bool(first == second)


class SceneEstimator(BaseEstimator):
    """Base of everything that takes scenes of shape (n_scenes, n_sensors, n_snapshots).

    A parameter changed after ``fit``, by ``set_params`` or by assignment, takes effect as if the
    estimator had been fitted with it. If it is invalid, or needs training, every call but ``fit``
    refuses until it is put right. For this a subclass ends ``fit`` with ``_mark_fitted``, and
    writes ``_reconfigure``.
    """

    # Parameters that only another fit can apply.
    _needs_refit: ClassVar[frozenset[str]] = frozenset()
    # Parameters whose refusal `set_params` raises itself, leaving the estimator as it was.
    _checked_at_once: ClassVar[frozenset[str]] = frozenset()
    _warn_of: ClassVar[tuple[str, ...]] = CHANNEL_FAULTS
    _unapplied: frozenset[str] = frozenset()
    n_features_in_: int

    def _reconfigure(self, changed: frozenset[str]) -> None:
        """Check the parameters, and rebuild what ``fit`` derived from those that have changed.

        This runs on a shallow copy, so it must assign attributes and not alter them in place.
        """

    def _mark_fitted(self) -> None:
        """Note that the fitted attributes agree with the present parameters."""
        self._applied = {
            name: copy.copy(value) if isinstance(value, np.ndarray | list) else value
            for name, value in self.get_params(deep=False).items()
        }
        self._unapplied = frozenset()

    @contextmanager
    def _fitting(self) -> Iterator[Self]:
        """Yield a copy to fit, which this estimator becomes unless the block fails."""
        twin = self._shallow_copy()
        twin.__dict__.pop("_applied", None)
        yield twin
        twin._mark_fitted()
        self.__dict__.update(twin.__dict__)

    def _shallow_copy(self) -> Self:
        # copy.copy would go through pickling.
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in self.__dict__.get("_applied", ()):
            self._note_changes({name})

    def set_params(self, **params: Any) -> Self:
        """Set parameters, all or none. On a fitted estimator they take effect at once."""
        twin = self._shallow_copy()
        applied = twin.__dict__.pop("_applied", None)
        BaseEstimator.set_params(twin, **params)
        if applied is not None:
            twin._applied = applied
            twin._note_changes(set(params))
            if self._checked_at_once & twin._unapplied & set(params):
                twin._apply_changes()
        self.__dict__.update(twin.__dict__)
        return self

    def _note_changes(self, names: set[str]) -> None:
        self._unapplied = frozenset(
            name
            for name in self._unapplied | names
            if "__" in name or not _same(getattr(self, name), self._applied[name])
        )
        # Another change or a new fit may yet put this right, so the next call is the one to refuse.
        with suppress(ValueError, TypeError):
            self._apply_changes()

    def _apply_changes(self) -> None:
        changed = frozenset(name.partition("__")[0] for name in self._unapplied)
        if stale := sorted(changed & self._needs_refit):
            raise ValueError(
                f"{stale[0]} has changed since this {type(self).__name__} was fitted, and that "
                f"needs training. Call fit again to refit, or set {stale[0]} back."
            )
        if changed:
            with self._fitting() as twin:
                twin._unapplied = frozenset()
                twin._reconfigure(changed)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def _check_fitted(self) -> None:
        # scikit-learn's check builds the tags each time, which one-scene calls would notice.
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        if self._unapplied:
            self._apply_changes()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        return check_scenes(X, n_sensors=n_sensors, warn_of=self._warn_of)

    def _check_fitted_scenes(self, X: ArrayLike) -> NDArray:
        self._check_fitted()
        return self._check_scenes(X, self.n_features_in_)


class DirectionEstimator(SceneEstimator):
    """Base of the direction estimators.

    A subclass writes ``fit``, which sets ``array_``, ``grid_`` and ``n_features_in_`` (``_place``
    does that), and ``_locate``. It has the parameters ``array``, ``grid`` and ``max_sources``, and
    may have ``elevation``.
    """

    array: SensorArray | None
    grid: ArrayLike | None
    max_sources: int
    array_: SensorArray
    grid_: NDArray
    space_: DirectionSpace
    elevation: Elevation = None

    def _place(self, array: SensorArray) -> None:
        """Adopt a geometry: set ``array_``, ``space_``, ``grid_`` and ``n_features_in_``."""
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

    @property
    def _takes_covariances(self) -> bool:
        return False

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

    def _check_request(
        self, X: ArrayLike, n_sources: ArrayLike | None
    ) -> tuple[NDArray, NDArray | None]:
        scenes = self._check_fitted_scenes(X)
        self._check_max_sources()
        if n_sources is None:
            return scenes, None
        return scenes, self._check_counts(n_sources, len(scenes), scenes.shape[1])

    def _check_counts(self, n_sources: Any, n_scenes: int, n_sensors: int) -> NDArray:
        return check_counts(n_sources, n_scenes, self._count_limit(n_sensors), self.max_sources)

    def _count_limit(self, n_sensors: int) -> int:
        """Return the smallest number of sources that is too many."""
        return n_sensors

    def _review(self, scenes: NDArray, angles: NDArray) -> None:
        """Warn of what makes the sorted angles doubtful."""
        self._warn_if_aliased(angles)
        # Real scenes are wideband, and a ULA has no elevation to find.
        narrowband = scenes.dtype.kind == "c"
        if narrowband and not isinstance(self.array_, ULA):
            space = self._space_for(scenes.shape[1])
            space.warn_if_reversible(angles)
            warn_if_elevated(space, scenes, angles, precomputed=self._takes_covariances)

    def _warn_if_aliased(self, angles: NDArray) -> None:
        if self.grid is None and not self.elevation:
            warn_if_aliased(self.array_, angles)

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
        scenes, counts = self._check_request(X, n_sources)
        angles = self._locate(scenes, counts)
        angles = take_sources(angles, azimuth_order(angles))
        self._review(scenes, angles)
        return angles

    def detect(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> Detections:
        """Estimate the directions, with the confidence and the power of each source.

        The arguments are those of `predict`.

        Returns
        -------
        Detections
            ``angles``, ``confidence`` (None if the method has none) and ``power_db``.
        """
        scenes, counts = self._check_request(X, n_sources)
        angles, confidence = self._detect(scenes, counts)
        order, found = azimuth_order(angles), count_angles(angles)
        angles = take_sources(angles, order)
        self._review(scenes, angles)
        powers = self._powers(scenes, angles[:, : max(1, found.max())])
        power_db = keep_strongest(10 * np.log10(np.maximum(powers, 1e-300)), found, order.shape[1])
        confidence = None if confidence is None else take_sources(confidence, order)
        return Detections(angles, confidence, power_db)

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


def keep_strongest(values: NDArray, counts: NDArray, width: int) -> NDArray:
    """Keep the first ``counts`` entries of each row, and pad with NaN to ``width``."""
    kept = np.full((len(values), width, *values.shape[2:]), np.nan)
    shared = min(width, values.shape[1])
    kept[:, :shared] = values[:, :shared]
    kept[np.arange(width) >= counts[:, None]] = np.nan
    return kept
