"""What the classical direction estimators share."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._parallel import fill_rows
from .._validation import check_choice, check_number, count_angles, take_sources
from .._wording import either
from ..arrays import SensorArray, require_ula, resized
from ..base import DirectionEstimator, SceneEstimator, keep_strongest
from ..directions import Elevation, direction_space
from ._counters import check_geometry, count_with, fit_counter, is_counter, is_ready
from ._covariance_base import CovarianceEstimator
from ._enumerators import count_clear_sources, count_sources

_PLACING = frozenset({"array", "grid", "elevation", "subarray_size"})


class Chunk(NamedTuple):
    """Some scenes with their unit-power covariances, powers and source counts."""

    scenes: NDArray
    covariance: NDArray
    power: NDArray
    counts: NDArray

    def take(self, rows: Any) -> Chunk:
        """Return some of the scenes."""
        return Chunk(*(values[rows] for values in self))


class ClassicalEstimator(CovarianceEstimator, DirectionEstimator):
    """Base of the classical estimators. A subclass writes ``_estimate``."""

    _ula_only: ClassVar[bool] = False

    def __init__(
        self,
        *,
        n_sources: Any = "mdl",
        grid: ArrayLike | None = None,
        elevation: Elevation = None,
        array: SensorArray | None = None,
        covariance: str = "sample",
        forward_backward: bool = False,
        subarray_size: int | None = None,
        n_snapshots: int | None = None,
        max_sources: int = 8,
        n_jobs: int | None = None,
    ) -> None:
        self.n_sources = n_sources
        self.grid = grid
        self.elevation = elevation
        self.array = array
        self.covariance = covariance
        self.forward_backward = forward_backward
        self.subarray_size = subarray_size
        self.n_snapshots = n_snapshots
        self.max_sources = max_sources
        self.n_jobs = n_jobs

    def __sklearn_clone__(self) -> Self:
        if not is_ready(self.n_sources):
            return super().__sklearn_clone__()
        # A clone would lose the counter's training. It is copied, so that its parameters can vary.
        counter, bare = self.n_sources, self._shallow_copy()
        bare.__dict__["n_sources"] = "mdl"
        twin = bare.__sklearn_clone__()
        own = isinstance(counter, SceneEstimator)
        twin.n_sources = counter._shallow_copy() if own else copy.copy(counter)
        return twin

    def _estimate(self, chunk: Chunk) -> NDArray:
        """Return each scene's likeliest degrees first, as (n, k) or with elevation (n, k, 2)."""
        raise NotImplementedError

    def _check_params(self) -> None:
        """Validate a subclass's own parameters."""

    def _prepare(self) -> None:
        """Assign what a subclass derives from its parameters and from ``_scanned_space``."""

    def _rehearse(self, scenes: NDArray) -> None:
        """Assign the fitted attributes that depend on the scenes given to ``fit``."""

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the parameters, and lay out the array and the directions to search.

        Parameters
        ----------
        X : complex array-like of shape (n_scenes, n_sensors, n_snapshots)
            A 2-D array is one scene.
        y : array-like, optional
            Ignored, unless ``n_sources`` is a network that has yet to be trained.

        Returns
        -------
        self
        """
        scenes = self._check_first_scenes(X)
        with self._fitting() as fitted:
            fitted._lay_out(scenes.shape[1], _PLACING | {"n_sources"})
            if is_counter(self.n_sources) and fitted.enumerator_ is None:
                fitted.enumerator_ = fit_counter(self.n_sources, fitted.array_, X, y)
            fitted._rehearse(scenes)
        return self

    def _reconfigure(self, changed: frozenset[str]) -> None:
        self._lay_out(self.n_features_in_, changed)

    def _lay_out(self, n_sensors: int, changed: frozenset[str]) -> None:
        array = self._check_geometry(n_sensors)
        self._check_params()
        if self._ula_only:
            name = type(self).__name__
            require_ula(array, either(name, name.removesuffix("Estimator")))
        if changed & _PLACING:
            self._place(array)
        if changed & {"array", "n_sources"}:
            self.enumerator_ = self.n_sources if is_ready(self.n_sources) else None
        if self.enumerator_ is not None:
            check_geometry(self.enumerator_, array)
        elif isinstance(self.n_sources, str) or self.n_sources is None:
            check_choice(self.n_sources, "n_sources, if not a number,", ("mdl", "aic"))
        elif not is_counter(self.n_sources):
            check_number(self.n_sources, "n_sources", 0, whole=True)
            self._check_counts(self.n_sources, 1, array.n_sensors)
        self._prepare()

    def _place(self, array: SensorArray) -> None:
        if self._ula_only and np.abs(direction_space(array, self.grid).grid).max() > 90:
            raise ValueError("This method measures from broadside: keep its grid within ±90°.")
        super()._place(array)
        self._scanned_space = self.space_
        if self.subarray_size:
            subarray = resized(array, self.subarray_size)
            self._scanned_space = direction_space(subarray, self.grid_, self.elevation)

    def _count_limit(self, n_sensors: int) -> int:
        return self.subarray_size or n_sensors

    def _count(self, scenes: NDArray, covariance: NDArray) -> NDArray:
        """Return the counts by the criterion that ``n_sources`` names."""
        return count_sources(covariance, self._n_terms(scenes), self.n_sources, self.max_sources)

    def _given_counts(self, scenes: NDArray, counts: NDArray | None) -> NDArray | None:
        """Return the counts, unless a criterion is to find them."""
        if counts is not None or isinstance(self.n_sources, str):
            return counts
        if not is_counter(self.n_sources):
            return np.full(len(scenes), self.n_sources)
        counter = self.enumerator_
        if counter is None:  # It was set after fit, which kept no scenes.
            counter = fit_counter(self.n_sources, self.array_, scenes)
        most = min(self.max_sources, self._count_limit(scenes.shape[1]) - 1)
        return np.minimum(count_with(counter, scenes), most)

    def _chunk(self, scenes: NDArray, counts: NDArray | None) -> Chunk:
        covariance, power = self._covariances(scenes)
        found = self._count(scenes, covariance) if counts is None else counts * (power > 0)
        return Chunk(scenes, covariance, power, found)

    def _fill(
        self,
        shape: tuple[int, ...],
        compute: Callable[[Chunk], NDArray],
        scenes: NDArray,
        counts: NDArray | None,
        scene_size: int = 0,
    ) -> NDArray:
        """Return ``compute(chunk)``, which has this shape for a scene, for all the scenes."""
        given = self._given_counts(scenes, counts)

        def run(rows: slice) -> NDArray:
            return compute(self._chunk(scenes[rows], None if given is None else given[rows]))

        scene_size = max(scene_size, self._scene_size(scenes))
        return fill_rows(np.empty((len(scenes), *shape)), run, scene_size, self.n_jobs)

    def _locate(self, scenes: NDArray, counts: NDArray | None) -> NDArray:
        told = counts is not None or not isinstance(self.n_sources, str)
        bounded = self.space_.whole is not self.space_

        def locate(chunk: Chunk) -> NDArray:
            angles = keep_strongest(self._estimate(chunk), chunk.counts, self.max_sources)
            return self._look_past_outsiders(angles, chunk) if told and bounded else angles

        return self._fill((self.max_sources, *self.grid_.shape[1:]), locate, scenes, counts)

    def _look_past_outsiders(self, angles: NDArray, chunk: Chunk) -> NDArray:
        """Search again where a count may be that of the sector, and the scene clearly has more."""
        rows = np.flatnonzero(count_angles(angles) < chunk.counts)
        if not len(rows):
            return angles
        n_clear = count_clear_sources(chunk.covariance[rows], self._n_terms(chunk.scenes[rows]))
        totals = chunk.counts[rows]
        while (
            going := (count_angles(angles[rows]) < chunk.counts[rows]) & (totals < n_clear)
        ).any():
            rows, n_clear, totals = rows[going], n_clear[going], totals[going] + 1
            found = self._estimate(chunk.take(rows)._replace(counts=totals))
            found = keep_strongest(found, totals, found.shape[1])
            absent = np.isnan(found.reshape(*found.shape[:2], -1)[..., 0])
            found = take_sources(found, np.argsort(absent, axis=1, stable=True))
            angles[rows] = keep_strongest(found, chunk.counts[rows], self.max_sources)
        return angles
