"""Cramér-Rao bounds on the angles of sources in white Gaussian noise."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._validation import check_choice, check_number
from .arrays import SensorArray, stated_sensors

__all__ = ["crb"]


def crb(
    array: SensorArray,
    doas: ArrayLike,
    source_covariance: ArrayLike,
    noise_power: float,
    n_snapshots: int,
    kind: str = "stochastic",
) -> NDArray:
    """Return the lowest covariance that an unbiased estimator of the angles can have.

    Parameters
    ----------
    array : SensorArray
        The geometry.
    doas : array-like of shape (n_sources,)
        True angles in degrees.
    source_covariance : float or array-like of shape (n_sources,) or (n_sources, n_sources)
        One power for all, a power for each, or the whole covariance.
    noise_power : float
        At each sensor. It is unknown to the estimator.
    n_snapshots : int
        The number of independent snapshots.
    kind : {"stochastic", "deterministic", "uncorrelated"}, default="stochastic"
        The sources are Gaussian with an unknown covariance; unknown waveforms with this sample
        covariance; or Gaussian and known to be uncorrelated. The first two are those of Stoica
        and Nehorai (1990), and need fewer sources than sensors.

    Returns
    -------
    ndarray of shape (n_sources, n_sources)
        Degrees squared.

    Examples
    --------
    >>> from skdoa import ULA
    >>> from skdoa.bounds import crb
    >>> (crb(ULA(16), [0], 1.0, 1.0, 16) ** 0.5).round(3)
    array([[0.18]])
    """
    check_choice(kind, "kind", ("stochastic", "deterministic", "uncorrelated"))
    check_number(noise_power, "noise_power", 0, above=True)
    check_number(n_snapshots, "n_snapshots", 1, whole=True)
    n_sensors = stated_sensors(array)
    if n_sensors is None:
        raise ValueError("crb needs an array, such as ULA(16).")
    angles = np.atleast_1d(np.asarray(doas, dtype=float))
    if angles.ndim != 1 or not len(angles) or not np.isfinite(angles).all():
        raise ValueError("doas must be a flat list of finite degrees, without NaN padding.")
    if len(angles) >= n_sensors and kind != "uncorrelated":
        raise ValueError(f"{len(angles)} sources need more than {n_sensors} sensors.")
    sources = _check_source_covariance(source_covariance, len(angles), kind) / noise_power

    steering = array.steering(angles)
    turning = np.stack([-np.sin(np.radians(angles)), np.cos(np.radians(angles))])
    slope = 2j * np.pi * (array.positions[:, :2] @ turning.round(15)) * steering
    precision = np.linalg.inv(steering @ sources @ steering.conj().T + np.eye(n_sensors))
    if kind == "uncorrelated":
        fisher = _uncorrelated_fisher(steering, slope, np.diag(sources).real, precision)
    else:
        if kind == "stochastic":
            sources = sources @ steering.conj().T @ precision @ steering @ sources
        residual = slope - steering @ np.linalg.lstsq(steering, slope, rcond=None)[0]
        fisher = 2 * ((residual.conj().T @ residual) * sources.T).real

    scale = np.sqrt(np.maximum(np.diag(fisher), 0))
    alike = np.triu(np.abs(steering.conj().T @ steering), 1).max() > n_sensors * (1 - 1e-13)
    if alike or not scale.all() or np.linalg.cond(fisher / np.outer(scale, scale)) > 1e13:
        raise ValueError(
            "The bound is infinite: two sources look alike, or one is silent or at endfire."
        )
    bound = np.linalg.inv(fisher)[: len(angles), : len(angles)] / n_snapshots
    return np.degrees(1) ** 2 * (bound + bound.T) / 2


def _check_source_covariance(values: ArrayLike, n_sources: int, kind: str) -> NDArray:
    sources = np.asarray(values, dtype=complex)
    if sources.shape in ((), (n_sources,)):
        sources = sources * np.eye(n_sources)
    if sources.shape != (n_sources, n_sources) or not np.isfinite(sources).all():
        raise ValueError(
            f"source_covariance must be finite: one power, {n_sources} powers, or a {n_sources} x "
            f"{n_sources} matrix. Its shape is {sources.shape}."
        )
    tolerance = 1e-9 * np.abs(sources).max()
    asymmetry = np.abs(sources - sources.conj().T).max()
    if asymmetry > tolerance or np.linalg.eigvalsh(sources)[0] < -tolerance:
        raise ValueError("source_covariance must be Hermitian and positive semi-definite.")
    if kind == "uncorrelated" and np.abs(np.triu(sources, 1)).max() > tolerance:
        raise ValueError("These sources are correlated: use kind='stochastic'.")
    return sources


def _uncorrelated_fisher(
    steering: NDArray, slope: NDArray, powers: NDArray, precision: NDArray
) -> NDArray:
    """Return ``tr(R^-1 dR_i R^-1 dR_j)`` over the angles, the powers and the noise power."""
    by_angle = np.einsum("m,im,jm->mij", powers, slope, steering.conj())
    by_power = np.einsum("im,jm->mij", steering, steering.conj())
    by_noise = np.eye(len(steering))[None]
    changes = precision @ np.concatenate(
        [by_angle + by_angle.conj().swapaxes(1, 2), by_power, by_noise]
    )
    return np.einsum("pij,qji->pq", changes, changes).real
