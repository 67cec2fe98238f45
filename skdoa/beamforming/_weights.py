"""The classical beamformers' weights, and their patterns.

Weights ``w`` give the output ``w^H x``. See Van Trees, Optimum Array Processing, chapters 2 and 6.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._validation import check_number
from ..arrays import SensorArray
from ..likelihood import adjoint, diagonal


def delay_and_sum_weights(
    array: SensorArray,
    angles: ArrayLike,
    elevation: ArrayLike | None = None,
    *,
    taper: ArrayLike | None = None,
) -> NDArray:
    """Return ``w = T a / (a^H T a)``, which passes each direction with a gain of 1.

    Parameters
    ----------
    array : SensorArray
        The geometry.
    angles : float or array-like of shape (..., n_beams)
        Azimuths in degrees, a beam for each.
    elevation : array-like, optional
        Degrees, broadcast against ``angles``.
    taper : array-like of shape (n_sensors,), optional
        The diagonal of ``T``: a window, which trades width for lower sidelobes.

    Returns
    -------
    complex ndarray of shape (..., n_sensors, n_beams)

    Examples
    --------
    >>> from skdoa import ULA
    >>> from skdoa.beamforming import delay_and_sum_weights
    >>> delay_and_sum_weights(ULA(4), 0).real.T
    array([[0.25, 0.25, 0.25, 0.25]])
    """
    steering = _steering(array, angles, elevation)
    window = np.ones(array.n_sensors) if taper is None else np.asarray(taper, dtype=float)
    if window.shape != (array.n_sensors,) or not 0 < window.sum() < np.inf:
        raise ValueError(f"taper must hold {array.n_sensors} finite weights with a positive sum.")
    return _distortionless(window[:, None] * steering, steering)


def mvdr_weights(
    array: SensorArray,
    covariance: ArrayLike,
    angles: ArrayLike,
    elevation: ArrayLike | None = None,
    *,
    loading: float = 1e-3,
) -> NDArray:
    """Return Capon's ``w = R^-1 a / (a^H R^-1 a)``: the least output at a gain of 1.

    If ``R`` holds the source itself, a small error in ``a`` makes these weights cancel it. An
    estimator's ``extract`` guards against that.

    Parameters
    ----------
    array : SensorArray
        The geometry.
    covariance : array-like of shape (..., n_sensors, n_sensors)
        ``R``, as `skdoa.covariance.estimate_covariance` gives it.
    angles : float or array-like of shape (..., n_beams)
        Azimuths in degrees, a beam for each.
    elevation : array-like, optional
        Degrees, broadcast against ``angles``.
    loading : float, default=1e-3
        Added to the diagonal of ``R``, as a share of its mean.

    Returns
    -------
    complex ndarray of shape (..., n_sensors, n_beams)
    """
    steering = _steering(array, angles, elevation)
    return _distortionless(np.linalg.solve(_loaded(array, covariance, loading), steering), steering)


def lcmv_weights(
    array: SensorArray,
    covariance: ArrayLike | None,
    angles: ArrayLike,
    elevation: ArrayLike | None = None,
    *,
    gains: ArrayLike | None = None,
    loading: float = 1e-3,
) -> NDArray:
    """Return ``w = R^-1 A (A^H R^-1 A)^-1 g*``: the least output at a set gain in each direction.

    Parameters
    ----------
    array : SensorArray
        The geometry.
    covariance : array-like of shape (..., n_sensors, n_sensors), or None
        ``R``. None is white noise, which gives the null-steering beamformer.
    angles : array-like of shape (..., n_directions)
        Azimuths in degrees.
    elevation : array-like, optional
        Degrees, broadcast against ``angles``.
    gains : array-like of shape (n_directions,) or (n_directions, n_beams), optional
        ``g``, where 0 is a null. By default each direction gets a beam that nulls the others.
    loading : float, default=1e-3
        Added to the diagonal of ``R``, as a share of its mean.

    Returns
    -------
    complex ndarray of shape (..., n_sensors, n_beams)

    Examples
    --------
    >>> from skdoa import ULA
    >>> from skdoa.beamforming import beam_pattern, lcmv_weights
    >>> weights = lcmv_weights(ULA(8), None, [10, 30], gains=[1, 0])
    >>> abs(beam_pattern(ULA(8), weights, [10, 30])).round(6)
    array([[1., 0.]])
    """
    steering = _steering(array, angles, elevation)
    n_directions = steering.shape[-1]
    wanted = np.eye(n_directions) if gains is None else np.atleast_1d(gains)
    if wanted.ndim > 2 or len(wanted) != n_directions or not np.isfinite(wanted).all():
        raise ValueError(f"gains must be finite, with a row for each of {n_directions} directions.")
    if (np.linalg.matrix_rank(steering, rtol=1e-7) < n_directions).any():
        raise ValueError(
            f"The {array.n_sensors} sensors cannot set separate gains in these {n_directions} "
            "directions: two of them look alike to the array, or there are too many."
        )
    solved = steering
    if covariance is not None:
        solved = np.linalg.solve(_loaded(array, covariance, loading), steering)
    constraints = wanted.reshape(n_directions, -1).conj()
    return solved @ np.linalg.solve(adjoint(steering) @ solved, constraints)


def beam_pattern(
    array: SensorArray, weights: ArrayLike, angles: ArrayLike, elevation: ArrayLike | None = None
) -> NDArray:
    """Return each beam's complex gain ``w^H a`` in each direction.

    Parameters
    ----------
    array : SensorArray
        The geometry.
    weights : array-like of shape (..., n_sensors, n_beams) or (n_sensors,)
        As the functions here give them.
    angles : array-like of shape (n_angles,)
        Azimuths in degrees.
    elevation : array-like, optional
        Degrees, broadcast against ``angles``.

    Returns
    -------
    complex ndarray of shape (..., n_beams, n_angles)
        ``20 * log10(abs(pattern))`` is in dB.
    """
    beams = np.asarray(weights)
    beams = beams[:, None] if beams.ndim == 1 else beams
    if beams.ndim < 2 or beams.shape[-2] != array.n_sensors:
        raise ValueError(
            f"weights must be (..., {array.n_sensors}, n_beams), but have shape {beams.shape}."
        )
    return adjoint(beams) @ _steering(array, angles, elevation)


def _steering(array: SensorArray, angles: ArrayLike, elevation: ArrayLike | None) -> NDArray:
    if not isinstance(array, SensorArray):
        raise TypeError(f"array must be a SensorArray, such as ULA(8); got {type(array).__name__}.")
    given = [np.atleast_1d(np.asarray(v, float)) for v in (angles, elevation) if v is not None]
    if not given or not all(np.isfinite(values).all() for values in given):
        raise ValueError("angles must be finite degrees. Drop the NaN that pads a prediction.")
    return array.steering(*np.broadcast_arrays(*given))


def _loaded(array: SensorArray, covariance: ArrayLike, loading: float) -> NDArray:
    check_number(loading, "loading", 0)
    matrices, size = np.asarray(covariance, dtype=complex), array.n_sensors
    if matrices.shape[-2:] != (size, size) or not np.isfinite(matrices).all():
        raise ValueError(
            f"covariance must be finite, of shape (..., {size}, {size}), but has shape "
            f"{matrices.shape}. skdoa.covariance.estimate_covariance makes one from snapshots."
        )
    level = diagonal(matrices).mean(axis=-1)[..., None, None]
    matrices = matrices / np.where(level > 0, level, 1) + loading * np.eye(size)
    if np.abs(matrices - adjoint(matrices)).max() > 1e-4:
        raise ValueError("covariance is not Hermitian. Pass a covariance, and not the snapshots.")
    if np.linalg.eigvalsh(matrices).min() < 1e-13:
        raise ValueError("covariance is singular or indefinite. Raise loading, or add snapshots.")
    return matrices


def _distortionless(weights: NDArray, steering: NDArray) -> NDArray:
    return weights / (steering.conj() * weights).sum(axis=-2, keepdims=True)
