"""The covariance options that classical estimators and enumerators share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._parallel import check_n_jobs
from .._validation import MAX_SENSORS, check_choice, check_number, check_scenes
from ..arrays import SensorArray, require_ula, resolve_array, stated_sensors
from ..base import SceneEstimator
from ..covariance import METHODS, forward_backward_average, spatial_smoothing, unit_covariance


class CovarianceEstimator(SceneEstimator):
    """Base of everything that starts from a covariance matrix."""

    array: SensorArray | None
    covariance: str
    forward_backward: bool
    subarray_size: int | None
    n_snapshots: int | None
    max_sources: int
    n_jobs: int | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A pickle of version 0.1 holds the parameters, but not what is derived from them.
        if "n_features_in_" in state and "_applied" not in state:
            with self._fitting() as fitted:
                fitted._reconfigure(frozenset({"grid"}))

    @property
    def _takes_covariances(self) -> bool:
        return self.covariance == "precomputed"

    def _check_covariance(self) -> None:
        check_choice(self.covariance, "covariance", (*METHODS, "precomputed"))

    def _check_scenes(self, X: ArrayLike, n_sensors: int | None) -> NDArray:
        return check_scenes(
            X,
            n_sensors=n_sensors,
            precomputed=self._takes_covariances,
            warn_of_faults=self._warns_of_faults,
        )

    def _check_first_scenes(self, X: ArrayLike) -> NDArray:
        self._check_covariance()
        return self._check_scenes(X, stated_sensors(self.array))

    def _check_geometry(self, n_sensors: int) -> SensorArray:
        """Validate the shared parameters, and return the array for data with this many sensors."""
        array = resolve_array(self.array, n_sensors)
        n_sensors = array.n_sensors
        self._check_covariance()
        check_choice(self.forward_backward, "forward_backward", (True, False))
        check_number(self.subarray_size, "subarray_size", 2, n_sensors, whole=True, optional=True)
        check_number(self.n_snapshots, "n_snapshots", 1, whole=True, optional=True)
        check_number(self.max_sources, "max_sources", 1, MAX_SENSORS, whole=True)
        check_n_jobs(self.n_jobs)
        if self.forward_backward:
            require_ula(array, "Forward-backward averaging")
        if self.subarray_size:
            require_ula(array, "Spatial smoothing")
        return array

    def _scene_size(self, scenes: NDArray) -> int:
        """Return about how many values a scene takes up while it is worked on."""
        # Snapshots are read a block at a time, and count here only to share them among threads.
        return scenes.shape[1] * max(scenes.shape[1], scenes.shape[2] // 8)

    def _covariances(self, scenes: NDArray) -> tuple[NDArray, NDArray]:
        """Return the covariances at unit power, and the scenes' powers."""
        covariance, power = unit_covariance(scenes, self.covariance)
        return self._average(covariance), power

    def _average(self, covariance: NDArray) -> NDArray:
        if self.subarray_size:
            covariance = spatial_smoothing(covariance, self.subarray_size)
        return forward_backward_average(covariance) if self.forward_backward else covariance

    def _n_terms(self, scenes: NDArray) -> NDArray | None:
        """Return how many outer products each covariance averages, if that is known."""
        if self.covariance != "precomputed":
            n_snapshots = np.full(len(scenes), scenes.shape[2])
            if np.count_nonzero(scenes[:, 0]) < scenes[:, 0].size:
                n_snapshots = scenes.any(axis=1).sum(axis=1)
        elif self.n_snapshots:
            n_snapshots = np.full(len(scenes), self.n_snapshots)
        else:
            return None
        n_subarrays = scenes.shape[1] - (self.subarray_size or scenes.shape[1]) + 1
        return n_snapshots * n_subarrays * (2 if self.forward_backward else 1)
