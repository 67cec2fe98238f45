"""Root-MUSIC and ESPRIT, which solve for a ULA's angles without a search."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike, NDArray

from .._algebra import unmixing
from ..arrays import ULA, SensorArray, lag_sums
from ._base import SpectralEstimator
from ._direction_base import Chunk, ClassicalEstimator
from ._docstrings import documented_like
from ._music import noise_projector, signal_subspace

# Past this, the real polynomial's binomial coefficients cost too many digits.
_MOST_SENSORS_FOR_REAL_ROOTS = 20


class _GridlessEstimator(ClassicalEstimator):
    _ula_only = True
    array_: ULA

    def __init__(
        self,
        *,
        n_sources: Any = "mdl",
        grid: ArrayLike | None = None,
        array: SensorArray | None = None,
        covariance: str = "sample",
        forward_backward: bool = False,
        subarray_size: int | None = None,
        n_snapshots: int | None = None,
        max_sources: int = 8,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            n_sources=n_sources,
            grid=grid,
            array=array,
            covariance=covariance,
            forward_backward=forward_backward,
            subarray_size=subarray_size,
            n_snapshots=n_snapshots,
            max_sources=max_sources,
            n_jobs=n_jobs,
        )

    def _angles(self, phasors: NDArray, grid: NDArray) -> NDArray:
        """Convert phase steps to degrees: NaN where clearly outside the grid, or past endfire."""
        angles, overshoot = self.array_.to_angle(np.angle(phasors) / (2 * np.pi), grid)
        inside = (overshoot <= 0.25 / self.array_.n_sensors) & (np.abs(phasors) > 1e-3)
        return np.where(inside, angles, np.nan)


@documented_like(SpectralEstimator)
class RootMUSICEstimator(_GridlessEstimator):
    """Root-MUSIC, for a uniform linear array.

    Where ``E_n`` spans the noise subspace and ``a(z) = [1, z, z**2, ...]``, it solves::

        a(1 / z)^T E_n E_n^H a(z) = 0

    The roots nearest the unit circle have the phases ``2 * pi * spacing * sin(theta)``. It assumes
    white noise, and sources that are not coherent.

    Parameters
    ----------
    grid : array-like of shape (n_grid,), optional
        Degrees from broadside. Only its ends matter: sources beyond them are left out.
    array : ULA, optional
        By default a half-wavelength ULA with as many sensors as the data.
    forward_backward : bool, default=False
        Whether to average with the reversed array.
    subarray_size : int, optional
        Smooth over subarrays of this many sensors, to separate coherent sources.

    Attributes
    ----------
    array_ : ULA
        The geometry in use.
    grid_ : ndarray of shape (n_grid,)
        Degrees, between whose ends sources are reported.

    See Also
    --------
    MUSICEstimator : The spectrum, for any geometry.
    ESPRITEstimator : Faster, and a little less accurate.

    References
    ----------
    A. Barabell, "Improving the resolution performance of eigenstructure-based direction-finding
    algorithms", ICASSP, 1983.

    Examples
    --------
    >>> from skdoa import RootMUSICEstimator
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, doas=[10, 14], clean_share=1, snr_db=30, random_state=0)
    >>> RootMUSICEstimator(n_sources=2).fit(X).predict(X)[0, :2].round()
    array([10., 14.])
    """

    def _estimate(self, chunk: Chunk) -> NDArray:
        lags = lag_sums(noise_projector(chunk.covariance, chunk.counts))
        # Lifts a noiseless scene's double roots off the circle, one to each side.
        lags[:, 0] += 1e-9 * lags.shape[1]
        roots = _roots(lags)
        order = np.argsort(np.abs(roots), axis=1)[:, lags.shape[1] - 2 :: -1]
        roots = np.take_along_axis(roots, order, 1)
        angles = self._angles(roots, self.grid_)
        angles[np.abs(lags[:, 1:]).max(axis=1) < 1e-9] = np.nan
        # A source outside the sector keeps its place in the count. A root past endfire is none.
        whole = self.space_.whole
        anywhere = angles if whole is self.space_ else self._angles(roots, whole.grid)
        return np.take_along_axis(angles, np.argsort(np.isnan(anywhere), axis=1, stable=True), 1)


@lru_cache(maxsize=8)
def _half_angle_basis(size: int) -> NDArray:
    """Row k is ``z**k * (1 + t**2) ** (size - 1)`` in powers of t, for ``z = (1+jt) / (1-jt)``."""
    factors = [
        (polynomial.polypow([1, 1j], size - 1 + k), polynomial.polypow([1, -1j], size - 1 - k))
        for k in range(size)
    ]
    return np.array([polynomial.polymul(*pair) for pair in factors])


def _roots(lags: NDArray) -> NDArray:
    """Return the roots in z of ``Re(sum(lags[k] * z**k))``, continued off the unit circle."""
    size = lags.shape[1]
    if size > _MOST_SENSORS_FOR_REAL_ROOTS:
        return _companion_roots(np.hstack([lags[:, :0:-1].conj(), 2 * lags[:, :1], lags[:, 1:]]))
    # In the tangent of half the phase the coefficients are real, which is three times as fast.
    tangent = _companion_roots((lags @ _half_angle_basis(size)).real)
    return (1 + 1j * tangent) / (1 - 1j * tangent + 1e-100)


def _companion_roots(ascending: NDArray) -> NDArray:
    degree, leading = ascending.shape[1] - 1, ascending[:, -1:]
    companion = np.zeros((len(ascending), degree, degree), ascending.dtype)
    companion[:, 1:, :-1] = np.eye(degree - 1)
    companion[:, 0] = -ascending[:, -2::-1] / np.where(np.abs(leading) > 1e-12, leading, 1e-12)
    return np.linalg.eigvals(companion)


@documented_like(RootMUSICEstimator)
class ESPRITEstimator(_GridlessEstimator):
    """Least-squares ESPRIT, for a uniform linear array.

    Where ``E_1`` and ``E_2`` are the signal subspace without its last and its first row, it
    solves::

        E_1 Psi = E_2

    The eigenvalues of ``Psi`` have the phases ``2 * pi * spacing * sin(theta)``. It assumes white
    noise, and sources that are not coherent.

    See Also
    --------
    RootMUSICEstimator : Slower, and a little more accurate.

    References
    ----------
    R. Roy and T. Kailath, "ESPRIT: estimation of signal parameters via rotational invariance
    techniques", IEEE Transactions on Acoustics, Speech, and Signal Processing 37(7), 1989.

    Examples
    --------
    >>> from skdoa import ESPRITEstimator
    >>> from skdoa.datasets import make_doa
    >>> X, _ = make_doa(1, doas=[10, 14], clean_share=1, snr_db=30, random_state=0)
    >>> ESPRITEstimator(n_sources=2).fit(X).predict(X)[0, :2].round()
    array([10., 14.])
    """

    def _estimate(self, chunk: Chunk) -> NDArray:
        signal = signal_subspace(chunk.covariance, chunk.counts)
        # Unused columns are zero, and come out as zero eigenvalues, which are dropped.
        phasors = np.linalg.eigvals(unmixing(signal[:, :-1], 1e-12) @ signal[:, 1:])
        return np.sort(self._angles(phasors, self.grid_), axis=1)
