"""The public base of the estimators that search a spectrum."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import SensorArray
from ._direction_base import Chunk, ClassicalEstimator
from ._scanner import Scanner
from ._spectra import QuadraticSpectrum, Spectrum, landscape, scan


class SpectralEstimator(ClassicalEstimator):
    """Base for a method that turns a covariance into a spectrum, whose peaks are the sources.

    A subclass writes `make_spectrum`. It inherits validation, the covariance options, counting,
    threads, and the search for peaks off the grid, in azimuth or in both angles. To add a
    parameter, write a constructor that assigns it and passes ``**kwargs`` to ``super().__init__``.
    The parameters below can then be set, cloned and searched too.

    Parameters
    ----------
    n_sources : int, "mdl", "aic" or estimator, default="mdl"
        The count, or how to find it. The named criteria use this estimator's covariance. A fitted
        estimator with ``predict_count``, such as a network, is used as it is, also by clones.
    grid : array-like of shape (n_grid,), optional
        Azimuths to search, in degrees; by default the array's whole field of view. Sources outside
        them are left out. In a search of elevation, only their ends matter.
    elevation : None, float, (float, float) or True, default=None
        None keeps sources in the x-y plane, and a number fixes their elevation in degrees. A pair
        searches that range, and True all that the array tells apart.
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
    array_ : SensorArray
        The geometry in use.
    space_ : skdoa.directions.DirectionSpace
        The directions that are searched.
    grid_ : ndarray of shape (n_grid,) or (n_grid, 2)
        Degrees over which `spectrum` is given: azimuths, or azimuths with elevations.
    enumerator_ : estimator or None
        The fitted counter, where ``n_sources`` is an estimator.
    n_features_in_ : int
        The number of sensors.
    spectrum_is_power : bool
        A class attribute. If true, `spectrum` multiplies by each scene's mean power at a sensor.
    spectrum_needs_count : bool
        A class attribute. If false, `spectrum` does not count the sources.

    See Also
    --------
    QuadraticSpectrum : The fastest kind of spectrum to return.
    skdoa.base.DirectionEstimator : The base for a method without a spectrum.

    Examples
    --------
    >>> import numpy as np
    >>> from skdoa.classical import SpectralEstimator
    >>> from skdoa.datasets import make_doa
    >>> class ThermalNoiseEstimator(SpectralEstimator):
    ...     def make_spectrum(self, covariance, n_sources, n_snapshots):
    ...         inverse = np.linalg.inv(covariance + 1e-3 * np.eye(covariance.shape[1]))
    ...         return lambda steering: 1 / (abs(inverse @ steering) ** 2).sum(axis=1)
    >>> X, _ = make_doa(1, n_snapshots=200, doas=[5, 14], clean_share=1, snr_db=20, random_state=0)
    >>> ThermalNoiseEstimator().fit(X).predict(X)[0, :2].round()
    array([ 5., 14.])
    """

    spectrum_is_power: ClassVar[bool] = False
    spectrum_needs_count: ClassVar[bool] = True

    def make_spectrum(
        self, covariance: NDArray, n_sources: NDArray, n_snapshots: NDArray | None
    ) -> Spectrum:
        """Return the spectra of some scenes, as a function of the steering vectors.

        Parameters
        ----------
        covariance : complex ndarray of shape (n_scenes, n_sensors, n_sensors)
            Scaled to a mean diagonal of 1. That of a silent scene is the identity.
        n_sources : int ndarray of shape (n_scenes,)
            The count of each scene.
        n_snapshots : int ndarray of shape (n_scenes,), or None
            How many outer products each covariance averages, if that is known.

        Returns
        -------
        callable
            It maps steering of shape (n_sensors, n) or (n_scenes, n_sensors, n) to real values of
            shape (n_scenes, n) that are highest at the sources. A steering vector's squared length
            is ``n_sensors``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define make_spectrum.")

    def spectrum(self, X: ArrayLike, n_sources: ArrayLike | None = None) -> NDArray:
        """Return the spectrum over ``grid_``, of shape (n_scenes, n_grid), on a linear scale.

        The arguments are those of `predict`.
        """
        scenes, counts = self._check_request(X, n_sources if self.spectrum_needs_count else 0)
        scanner = self._grid_scanner()
        return self._fill(
            (len(self.grid_),),
            lambda chunk: self._spectrum(chunk, scanner),
            scenes,
            counts,
            scanner.scene_size,
        )

    def _place(self, array: SensorArray) -> None:
        super()._place(array)
        self._scanner = Scanner(self._scanned_space, self._scanned_points())

    def _scanned_points(self) -> NDArray:
        return self._scanned_space.scan_points

    def _grid_scanner(self) -> Scanner:
        points = self._scanned_space.grid_vectors
        same = np.array_equal(self._scanner.points, points)
        return self._scanner if same else Scanner(self._scanned_space, points)

    def _scene_size(self, scenes: NDArray) -> int:
        return max(super()._scene_size(scenes), self._scanner.scene_size)

    def _spectra(self, chunk: Chunk) -> Spectrum:
        if hasattr(self, "_matrix"):
            return _ScaledForm(self, chunk)
        covariance = chunk.covariance
        if np.count_nonzero(chunk.power) < len(chunk.power):
            silent = (chunk.power == 0)[:, None, None]
            covariance = np.where(silent, np.eye(covariance.shape[1]), covariance)
        return self.make_spectrum(covariance, chunk.counts, self._n_terms(chunk.scenes))

    def _spectrum(self, chunk: Chunk, scanner: Scanner) -> NDArray:
        values = scan(self._spectra(chunk), scanner, len(chunk.power))
        return values * chunk.power[:, None] if self.spectrum_is_power else values

    def _estimate(self, chunk: Chunk) -> NDArray:
        values, objective = landscape(self._spectra(chunk), self._scanner, len(chunk.power))
        return self._scanned_space.search_angles(values, objective, chunk.counts)


class _ScaledForm(QuadraticSpectrum):
    """The spectrum of a subclass that writes ``_matrix(chunk)`` and ``_scale(form, chunk)``."""

    def __init__(self, estimator: Any, chunk: Chunk) -> None:
        super().__init__(estimator._matrix(chunk))
        self._estimator, self._chunk = estimator, chunk

    def _from_form(self, form: NDArray) -> NDArray:
        return self._estimator._scale(form, self._chunk)
