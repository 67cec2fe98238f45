"""MUSIC, root-MUSIC and ESPRIT."""

from __future__ import annotations

import warnings
from functools import lru_cache

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from ..arrays import ULA, lag_sums
from ._base import PARAMETERS, Chunk, ClassicalEstimator, SpectralEstimator
from ._eigen import leading_eigenpairs
from ._enumerators import RANK_TOLERANCE

# Past this, the real polynomial's binomial coefficients cost too many digits.
_MOST_SENSORS_FOR_REAL_ROOTS = 20


def _signal_subspace(chunk: Chunk) -> tuple[NDArray, NDArray]:
    """Return orthonormal columns, zero past each scene's dimension, and those dimensions."""
    eigenvalues, vectors = leading_eigenpairs(chunk.covariance, max(1, chunk.counts.max()))
    rank = (eigenvalues > RANK_TOLERANCE * eigenvalues[:, :1]).sum(axis=1)
    if (rank < chunk.counts).any():
        warnings.warn(
            "The covariance's rank is below the number of sources: there are too few snapshots, "
            "the sources are coherent, or there are fewer of them. The weaker angles are "
            "unreliable. Set subarray_size to smooth the covariance.",
            stacklevel=2,
        )
    dimensions = np.minimum(rank, chunk.counts)
    width = max(1, dimensions.max())
    used = np.arange(width) < dimensions[:, None, None]
    return vectors[:, :, :width] * used, dimensions


def _noise_projector(chunk: Chunk) -> NDArray:
    signal = _signal_subspace(chunk)[0]
    return np.eye(signal.shape[1]) - signal @ signal.conj().swapaxes(1, 2)


def _visible_angles(array: ULA, phasors: NDArray, grid: NDArray) -> NDArray:
    """Convert phase steps to degrees: NaN where clearly outside the grid, or past endfire."""
    angles, overshoot = array.to_angle(np.angle(phasors) / (2 * np.pi), grid)
    return np.where(
        (overshoot <= 0.25 / array.n_sensors) & (np.abs(phasors) > 1e-3), angles, np.nan
    )


class MUSICEstimator(SpectralEstimator):
    __doc__ = f"""MUSIC (Schmidt, 1986), with the pseudo-spectrum ``n_sensors / |E_n^H a|^2``.

    ``E_n`` spans the noise subspace. It assumes white noise, and sources that are not coherent.
{PARAMETERS}
    """

    def _matrix(self, chunk: Chunk) -> NDArray:
        signal = _signal_subspace(chunk)[0]
        return signal @ signal.conj().swapaxes(1, 2)

    def _scale(self, form: NDArray, chunk: Chunk) -> NDArray:
        return 1 / np.maximum(1 - form / chunk.covariance.shape[1], 1e-15)


class RootMUSICEstimator(ClassicalEstimator):
    __doc__ = f"""Root-MUSIC (Barabell, 1983), for a ULA.

    The angles come from the roots of MUSIC's denominator that lie nearest the unit circle. Only
    the ends of ``grid`` matter.
{PARAMETERS}
    """

    _ula_only = True
    array_: ULA

    def _estimate(self, chunk: Chunk) -> NDArray:
        lags = lag_sums(_noise_projector(chunk))
        # Lifts a noiseless scene's double roots off the circle, one to each side.
        lags[:, 0] += 1e-9 * lags.shape[1]
        roots = _roots(lags)
        order = np.argsort(np.abs(roots), axis=1)[:, lags.shape[1] - 2 :: -1]
        angles = _visible_angles(self.array_, np.take_along_axis(roots, order, 1), self.grid_)
        angles[np.abs(lags[:, 1:]).max(axis=1) < 1e-9] = np.nan
        return np.take_along_axis(angles, np.argsort(np.isnan(angles), axis=1, stable=True), 1)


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


class ESPRITEstimator(ClassicalEstimator):
    __doc__ = f"""Least-squares ESPRIT (Roy and Kailath, 1989), for a ULA.

    The angles come from the rotation between the signal subspaces of the first and the last
    ``n_sensors - 1`` sensors. Only the ends of ``grid`` matter: angles beyond them are left out.
{PARAMETERS}
    """

    _ula_only = True
    array_: ULA

    def _estimate(self, chunk: Chunk) -> NDArray:
        signal, _ = _signal_subspace(chunk)
        first = signal[:, :-1].conj().swapaxes(1, 2)
        # Unused columns are zero, and come out as zero eigenvalues, which are dropped.
        gram = first @ signal[:, :-1] + 1e-12 * np.eye(signal.shape[2])
        phasors = np.linalg.eigvals(np.linalg.solve(gram, first @ signal[:, 1:]))
        return np.sort(_visible_angles(self.array_, phasors, self.grid_), axis=1)
