"""What all estimators share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._grids import warn_if_aliased
from ._validation import MAX_SENSORS, check_counts, check_number, check_scenes, count_angles
from .arrays import SensorArray
from .metrics import scene_accuracy

__all__ = ["DirectionEstimator", "SceneEstimator"]


class SceneEstimator(BaseEstimator):
    """Base of everything that takes scenes of shape (n_scenes, n_sensors, n_snapshots)."""

    n_features_in_: int

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's ``locals()`` as attributes, untouched."""
        for name in self._get_param_names():
            setattr(self, name, arguments[name])

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def _check_fitted(self) -> None:
        # scikit-learn's check builds the tags each time, which one-scene calls would notice.
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        return check_scenes(X, n_sensors=n_sensors)

    def _check_fitted_scenes(self, X: ArrayLike) -> NDArray:
        self._check_fitted()
        return self._check_scenes(X, self.n_features_in_)


class DirectionEstimator(SceneEstimator):
    """Base of the direction estimators.

    A subclass writes ``fit``, which sets ``array_``, ``grid_`` and ``n_features_in_``, and
    ``_locate``. It has the parameters ``array``, ``grid`` and ``max_sources``.
    """

    array: SensorArray | None
    grid: ArrayLike | None
    max_sources: int
    array_: SensorArray
    grid_: NDArray

    def _locate(self, scenes: NDArray, counts: NDArray | None) -> NDArray:
        """Return degrees of shape (n_scenes, max_sources), in any order, NaN where absent."""
        raise NotImplementedError

    def _check_max_sources(self) -> None:
        check_number(self.max_sources, "max_sources", 1, MAX_SENSORS, whole=True)

    def _check_request(
        self, X: ArrayLike, n_sources: ArrayLike | None
    ) -> tuple[NDArray, NDArray | None]:
        scenes = self._check_fitted_scenes(X)
        self._check_max_sources()
        if n_sources is None:
            return scenes, None
        return scenes, check_counts(n_sources, len(scenes), scenes.shape[1], self.max_sources)

    def _warn_if_aliased(self, angles: NDArray) -> None:
        if self.grid is None:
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
        ndarray of shape (n_scenes, max_sources)
            Degrees, ascending, padded with NaN.
        """
        angles = self._locate(*self._check_request(X, n_sources))
        angles.sort(axis=1)
        self._warn_if_aliased(angles)
        return angles

    def predict_count(self, X: ArrayLike) -> NDArray:
        """Return the number of angles that `predict` gives, as integers of shape (n_scenes,)."""
        return count_angles(self.predict(X))

    def score(self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of scenes with the right count and every angle within 2°.

        Parameters
        ----------
        X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
            The scenes.
        y : array-like of shape (n_scenes, width)
            True angles in degrees, padded with NaN; or ragged lists, or one angle a scene.
        sample_weight : array-like of shape (n_scenes,), optional
            The weight of each scene.
        """
        return scene_accuracy(y, self.predict(X), sample_weight=sample_weight)


def keep_strongest(values: NDArray, counts: NDArray, width: int) -> NDArray:
    """Keep the first ``counts`` entries of each row, and pad with NaN to ``width``."""
    kept = np.full((len(values), width), np.nan)
    shared = min(width, values.shape[1])
    kept[:, :shared] = np.where(np.arange(shared) < counts[:, None], values[:, :shared], np.nan)
    return kept
