"""Counting sources by the information criteria of Wax and Kailath (1985)."""

from __future__ import annotations

import warnings
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._parallel import fill_rows
from ..arrays import SensorArray
from ..metrics import count_accuracy
from ._covariance_base import COVARIANCE_PARAMETERS, CovarianceEstimator

# Eigenvalues this far below the largest are rounding, not noise.
RANK_TOLERANCE = 1e-13


def count_sources(
    covariance: NDArray, n_terms: NDArray | None, criterion: str, max_sources: int
) -> NDArray:
    """Return the count that minimises "mdl" or "aic", bounded by ``max_sources`` and the rank."""
    if n_terms is None:
        raise ValueError(
            "Counting from a precomputed covariance needs the number of snapshots behind it. "
            "Set n_snapshots, or give n_sources as a number."
        )
    n_sensors = covariance.shape[1]
    eigenvalues = np.linalg.eigvalsh(covariance)[:, ::-1]
    silent = eigenvalues[:, 0] <= 0
    eigenvalues = np.maximum(eigenvalues, RANK_TOLERANCE * eigenvalues[:, :1] + 1e-100)
    # With few snapshots, the non-zero eigenvalues are those of the transposed problem.
    size = np.minimum(n_terms, n_sensors)[:, None]
    samples = np.maximum(n_terms, n_sensors)[:, None]
    count = np.arange(n_sensors)
    possible, n_noise = count < size, np.maximum(size - count, 1)

    def noise_mean(values: NDArray) -> NDArray:
        return np.cumsum((values * possible)[:, ::-1], axis=1)[:, ::-1] / n_noise

    spread = np.log(noise_mean(eigenvalues) + 1e-300) - noise_mean(np.log(eigenvalues))
    price = np.log(samples) / 2 if criterion == "mdl" else 1
    cost = samples * n_noise * spread + price * count * (2 * size - count)
    counts = np.where(possible & (count <= max_sources), cost, np.inf).argmin(axis=1)
    if (n_terms == 1).any():
        warnings.warn(
            "One snapshot cannot be counted by MDL or AIC, so one source is assumed. Give the "
            "number of sources, set subarray_size, or use the beamspace network.",
            stacklevel=2,
        )
    return np.where(silent, 0, np.where(n_terms == 1, 1, counts))


class _Enumerator(CovarianceEstimator):
    _criterion: ClassVar[str]

    def __init__(
        self,
        *,
        array: SensorArray | None = None,
        covariance: str = "sample",
        forward_backward: bool = False,
        subarray_size: int | None = None,
        n_snapshots: int | None = None,
        max_sources: int = 8,
        n_jobs: int | None = None,
    ) -> None:
        self._store(locals())

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the parameters, and note the number of sensors. ``y`` is ignored."""
        self.n_features_in_ = self._check_geometry(X).n_sensors
        return self

    def predict(self, X: ArrayLike) -> NDArray:
        """Return the number of sources in each scene, as integers of shape (n_scenes,)."""
        scenes = self._check_fitted_scenes(X)

        def count(rows: slice) -> NDArray:
            covariance, n_terms = self._covariances(scenes[rows])[0], self._n_terms(scenes[rows])
            return count_sources(covariance, n_terms, self._criterion, self.max_sources)

        scene_size = scenes.shape[1] * max(scenes.shape[1:])
        return fill_rows(np.empty(len(scenes), int), count, scene_size, self.n_jobs)

    def score(self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of right counts. ``y`` is integer counts, or angle sets."""
        return count_accuracy(y, self.predict(X), sample_weight=sample_weight)


class MDLEnumerator(_Enumerator):
    __doc__ = f"""Count sources by minimum description length.

    It assumes white Gaussian noise, so it counts directional interference as sources.

    Parameters
    ----------
{COVARIANCE_PARAMETERS}
    """

    _criterion = "mdl"


class AICEnumerator(_Enumerator):
    __doc__ = f"""Count sources by Akaike's information criterion.

    It finds weaker sources than `MDLEnumerator`, and more often counts too many.

    Parameters
    ----------
{COVARIANCE_PARAMETERS}
    """

    _criterion = "aic"
