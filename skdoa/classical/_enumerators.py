"""Counting sources by the information criteria of Wax and Kailath (1985)."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._parallel import fill_rows
from .._wording import either, option, warn
from ..arrays import SensorArray
from ..metrics import _angles_if_no_counts, _integers, count_accuracy
from ._covariance_base import CovarianceEstimator
from ._docstrings import documented_like

# Eigenvalues this far below the largest are rounding, not noise.
RANK_TOLERANCE = 1e-13


def count_sources(
    covariance: NDArray, n_terms: NDArray | None, criterion: str, max_sources: int
) -> NDArray:
    """Return the count that minimises "mdl" or "aic", bounded by ``max_sources`` and the rank."""
    if n_terms is None:
        raise ValueError(
            "Counting from a precomputed covariance needs the number of snapshots behind it. "
            + either("Set n_snapshots, or give n_sources as a number.", "Give --sources.")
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
        warn(
            "One snapshot cannot be counted by MDL or AIC, so one source is assumed. Give "
            f"{either('the number of sources', '--sources')}, set {option('subarray_size')}, or "
            "use the beamspace network."
        )
    return np.where(silent, 0, np.where(n_terms == 1, 1, counts))


def count_clear_sources(covariance: NDArray, n_terms: NDArray | None) -> NDArray:
    """Return MDL's count, less what is faint enough to be unequal noise."""
    eigenvalues = np.linalg.eigvalsh(covariance)[:, ::-1]
    rest = np.cumsum(eigenvalues[:, :0:-1], axis=1) / np.arange(1, covariance.shape[1])
    floor = np.maximum(2 * rest[:, ::-1], 1e-9 * eigenvalues[:, :1])
    clear = ((eigenvalues[:, :-1] > floor) * np.arange(1, covariance.shape[1])).max(axis=1)
    if n_terms is None:
        return clear
    counts = count_sources(covariance, np.maximum(n_terms, 2), "mdl", covariance.shape[1])
    return np.minimum(counts, clear)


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
        self.array = array
        self.covariance = covariance
        self.forward_backward = forward_backward
        self.subarray_size = subarray_size
        self.n_snapshots = n_snapshots
        self.max_sources = max_sources
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the parameters, and note the number of sensors. ``y`` is ignored."""
        scenes = self._check_first_scenes(X)
        with self._fitting() as fitted:
            fitted.n_features_in_ = self._check_geometry(scenes.shape[1]).n_sensors
        return self

    def _reconfigure(self, changed: frozenset[str]) -> None:
        self.n_features_in_ = self._check_geometry(self.n_features_in_).n_sensors

    def predict(self, X: ArrayLike) -> NDArray:
        """Return the number of sources in each scene, as integers of shape (n_scenes,)."""
        scenes = self._check_fitted_scenes(X)

        def count(rows: slice) -> NDArray:
            covariance, n_terms = self._covariances(scenes[rows])[0], self._n_terms(scenes[rows])
            return count_sources(covariance, n_terms, self._criterion, self.max_sources)

        return fill_rows(np.empty(len(scenes), int), count, self._scene_size(scenes), self.n_jobs)

    def score(self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of right counts. ``y`` is integer counts, or angle sets.

        One integer a scene is a count, unless it is negative or as many as the sensors.
        """
        counts = self.predict(X)
        truth = _angles_if_no_counts(y, X, counts)
        score = count_accuracy(truth, counts, sample_weight=sample_weight)
        if _integers(truth) is not None and np.mean(counts == 1) > score + 0.5:
            warn(
                "y holds one integer a scene, which is read as its count, but most scenes have one "
                "source. If these are angles, pass them as floats."
            )
        return score


class MDLEnumerator(_Enumerator):
    """Count sources by minimum description length.

    Where ``m`` and ``g`` are the arithmetic and the geometric mean of all but the ``k`` largest
    eigenvalues of the covariance, the count is the ``k`` that minimises::

        n_snapshots * (n_sensors - k) * log(m / g) + k * (2 * n_sensors - k) * log(n_snapshots) / 2

    It assumes white Gaussian noise, so it counts directional interference as sources.

    Parameters
    ----------
    array : SensorArray, optional
        By default a half-wavelength ULA with as many sensors as the data.
    covariance : {"sample", "sign", "huber", "tyler", "precomputed"}, default="sample"
        See `skdoa.covariance.estimate_covariance`. With "precomputed", ``X`` holds covariances
        of shape (n_scenes, n_sensors, n_sensors).
    forward_backward : bool, default=False
        Whether to average with the reversed array. ULA only.
    subarray_size : int, optional
        Smooth over subarrays of this many sensors, to separate coherent sources. ULA only.
    n_snapshots : int, optional
        The snapshots behind a precomputed covariance, which counting needs.
    max_sources : int, default=8
        The most sources in a scene.
    n_jobs : int, optional
        Threads; -1 is one for each core.

    Attributes
    ----------
    n_features_in_ : int
        The number of sensors.

    See Also
    --------
    AICEnumerator : Finds weaker sources, and more often counts too many.

    References
    ----------
    M. Wax and T. Kailath, "Detection of signals by information theoretic criteria", IEEE
    Transactions on Acoustics, Speech, and Signal Processing 33(2), 1985.

    Examples
    --------
    >>> from skdoa import MDLEnumerator
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(3, n_snapshots=99, doas=[0, 20], clean_share=1, snr_db=10, random_state=0)
    >>> MDLEnumerator().fit(X).predict(X)
    array([2, 2, 2])
    """

    _criterion = "mdl"


@documented_like(MDLEnumerator)
class AICEnumerator(_Enumerator):
    """Count sources by Akaike's information criterion.

    Where ``m`` and ``g`` are the arithmetic and the geometric mean of all but the ``k`` largest
    eigenvalues of the covariance, the count is the ``k`` that minimises::

        n_snapshots * (n_sensors - k) * log(m / g) + k * (2 * n_sensors - k)

    It assumes white Gaussian noise. It finds weaker sources than MDL, and more often too many.

    See Also
    --------
    MDLEnumerator : Consistent as the snapshots grow.

    References
    ----------
    M. Wax and T. Kailath, "Detection of signals by information theoretic criteria", IEEE
    Transactions on Acoustics, Speech, and Signal Processing 33(2), 1985.

    Examples
    --------
    >>> from skdoa import AICEnumerator
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(3, n_snapshots=99, doas=[0, 20], clean_share=1, snr_db=10, random_state=0)
    >>> AICEnumerator().fit(X).predict(X)
    array([2, 2, 2])
    """

    _criterion = "aic"
