"""The conventional and the minimum-variance beamformer."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._algebra import adjoint, diagonal
from .._validation import check_number
from ..arrays import SensorArray
from ..directions import Elevation
from ._base import SpectralEstimator
from ._docstrings import documented_like
from ._spectra import QuadraticSpectrum, Spectrum


@documented_like(SpectralEstimator)
class BartlettEstimator(SpectralEstimator):
    """Delay-and-sum beamformer.

    For the covariance ``R`` and the steering vector ``a``, the spectrum is::

        P = a^H R a / n_sensors**2

    That is power per sensor, in the squared units of ``X``. It tolerates coherent sources and
    array errors, and cannot resolve sources within a beamwidth.

    See Also
    --------
    MVDREstimator : A beamformer that resolves closer sources.

    References
    ----------
    H. Krim and M. Viberg, "Two decades of array signal processing research", IEEE Signal
    Processing Magazine 13(4), 1996.

    Examples
    --------
    >>> from skdoa import BartlettEstimator
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, doas=[-20, 35], clean_share=1, snr_db=30, random_state=0)
    >>> BartlettEstimator().fit(X).predict(X)[0, :2].round()
    array([-20.,  35.])
    """

    spectrum_is_power = True
    spectrum_needs_count = False

    def make_spectrum(
        self, covariance: NDArray, n_sources: NDArray, n_snapshots: NDArray | None
    ) -> Spectrum:
        """Return ``a^H R a / n_sensors**2`` as a function of the steering vectors."""
        return QuadraticSpectrum(covariance * covariance.shape[1] ** -2)


@documented_like(SpectralEstimator)
class MVDREstimator(SpectralEstimator):
    """Capon's minimum-variance beamformer.

    For the covariance ``R`` and the steering vector ``a``, the spectrum is::

        P = 1 / (a^H R^-1 a)

    That is power per sensor, in the squared units of ``X``. Loading the diagonal of ``R`` keeps it
    defined down to one snapshot. It assumes sources that are not coherent.

    Parameters
    ----------
    diagonal_loading : float, optional
        Relative to the mean power at a sensor. By default 0.01 with fewer than two snapshots a
        sensor, and otherwise 1e-6.

    See Also
    --------
    BartlettEstimator : Coarser, and more tolerant of array errors.
    MUSICEstimator : Sharper, given the right count.

    References
    ----------
    J. Capon, "High-resolution frequency-wavenumber spectrum analysis", Proceedings of the IEEE
    57(8), 1969.

    Examples
    --------
    >>> from skdoa import MVDREstimator
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, doas=[10, 16], clean_share=1, snr_db=30, random_state=0)
    >>> MVDREstimator(n_sources=2).fit(X).predict(X)[0, :2].round()
    array([10., 16.])
    """

    spectrum_is_power = True
    spectrum_needs_count = False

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
        diagonal_loading: float | None = None,
    ) -> None:
        super().__init__(
            n_sources=n_sources,
            grid=grid,
            elevation=elevation,
            array=array,
            covariance=covariance,
            forward_backward=forward_backward,
            subarray_size=subarray_size,
            n_snapshots=n_snapshots,
            max_sources=max_sources,
            n_jobs=n_jobs,
        )
        self.diagonal_loading = diagonal_loading

    def _check_params(self) -> None:
        check_number(self.diagonal_loading, "diagonal_loading", 0, optional=True)

    def make_spectrum(
        self, covariance: NDArray, n_sources: NDArray, n_snapshots: NDArray | None
    ) -> Spectrum:
        """Return ``1 / (a^H R^-1 a)`` as a function of the steering vectors."""
        loading: Any = self.diagonal_loading
        if loading is None:
            few = n_snapshots is not None and n_snapshots[:, None] < 2 * covariance.shape[1]
            loading = np.where(few, 1e-2, 1e-6)
        loaded = covariance.copy()
        # The floor keeps a singular covariance invertible when no loading is asked for.
        diagonal(loaded)[...] += np.maximum(loading, 1e-10)
        inverse = np.linalg.inv(loaded)
        # Rounding leaves an ill-conditioned inverse unsymmetric, and the scan reads only half.
        if np.min(loading) < 1e-3:
            inverse = (inverse + adjoint(inverse)) / 2
        return QuadraticSpectrum(inverse, reciprocal=True)
