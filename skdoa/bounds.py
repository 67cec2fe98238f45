"""Cramér-Rao bounds on the angles of sources in white Gaussian noise."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._validation import check_choice, check_number
from .arrays import SensorArray, asked_by, require_elevation, stated_sensors
from .directions import azimuth_elevation, unit_vectors

__all__ = ["crb"]

_BLIND_SPOTS = (
    "overhead (where it has no azimuth) or in a flat array's plane, or the array is a line"
)


def crb(
    array: SensorArray,
    doas: ArrayLike,
    source_covariance: ArrayLike,
    noise_power: float,
    n_snapshots: int,
    kind: str = "stochastic",
    *,
    elevation: float | None = None,
) -> NDArray:
    """Return the lowest covariance that an unbiased estimator of the angles can have.

    Parameters
    ----------
    array : SensorArray
        The geometry.
    doas : array-like of shape (n_sources,) or (n_sources, 2)
        True azimuths in degrees, or azimuths and elevations if both are unknown.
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
    elevation : float, optional
        The known elevation of sources that ``doas`` gives by azimuth alone; by default 0.

    Returns
    -------
    ndarray of shape (doas.size, doas.size)
        Degrees squared, in the order of ``doas.ravel()``: ``np.diag(bound).reshape(doas.shape)``
        has each angle's variance. Multiply an azimuth's by ``cos(elevation) ** 2`` for an arc.

    Examples
    --------
    >>> from skdoa import ULA, URA
    >>> from skdoa.bounds import crb
    >>> (crb(ULA(16), [0], 1.0, 1.0, 16) ** 0.5).round(3)
    array([[0.18]])
    >>> (crb(URA(4, 4), [[70, 45]], 1.0, 1.0, 16).diagonal() ** 0.5).round(2)
    array([1.05, 1.05])
    """
    check_choice(kind, "kind", ("stochastic", "deterministic", "uncorrelated"))
    check_number(noise_power, "noise_power", 0, above=True)
    check_number(n_snapshots, "n_snapshots", 1, whole=True)
    n_sensors = stated_sensors(array)
    if n_sensors is None:
        raise ValueError("crb needs an array, such as ULA(16).")
    angles = _check_doas(doas, elevation)
    if len(angles) >= n_sensors and kind != "uncorrelated":
        raise ValueError(f"{len(angles)} sources need more than {n_sensors} sensors.")
    sources = _check_source_covariance(source_covariance, len(angles), kind) / noise_power

    steering, slope = _steering_and_slopes(array, angles, elevation)
    owner = np.repeat(np.arange(len(angles)), angles.ndim)
    precision = np.linalg.inv(steering @ sources @ steering.conj().T + np.eye(n_sensors))
    if kind == "uncorrelated":
        fisher = _uncorrelated_fisher(steering, slope, owner, np.diag(sources).real, precision)
    else:
        if kind == "stochastic":
            sources = sources @ steering.conj().T @ precision @ steering @ sources
        residual = slope - steering @ np.linalg.lstsq(steering, slope, rcond=None)[0]
        fisher = 2 * ((residual.conj().T @ residual) * sources.T[np.ix_(owner, owner)]).real

    scale = np.sqrt(np.maximum(np.diag(fisher), 0))
    unit = steering / np.linalg.norm(steering, axis=0)
    alike = np.triu(np.abs(unit.conj().T @ unit), 1).max() > 1 - 1e-13
    if alike or not scale.all() or np.linalg.cond(fisher / np.outer(scale, scale)) > 1e13:
        blind = "at endfire" if angles.ndim == 1 else _BLIND_SPOTS
        raise ValueError(
            f"The bound is infinite: two sources look alike, or one is silent or {blind}."
        )
    bound = np.linalg.inv(fisher)[: angles.size, : angles.size] / n_snapshots
    return np.degrees(1) ** 2 * (bound + bound.T) / 2


def _check_doas(doas: ArrayLike, elevation: float | None) -> NDArray:
    check_number(elevation, "elevation", -90, 90, optional=True)
    angles = np.atleast_1d(np.asarray(doas, dtype=float))
    if angles.shape[1:] not in ((), (2,)) or not len(angles) or not np.isfinite(angles).all():
        raise ValueError(
            "doas must be a flat list of finite degrees, or rows of azimuth and elevation, "
            "without NaN padding."
        )
    if angles.ndim == 2 and elevation is not None:
        raise ValueError("doas has elevations, but elevation fixes another. Leave it out.")
    if angles.ndim == 2 and (np.abs(angles[:, 1]) > 90).any():
        raise ValueError("doas has an elevation beyond ±90°. The order is azimuth, elevation.")
    return angles


def _steering_and_slopes(
    array: SensorArray, angles: NDArray, elevation: float | None
) -> tuple[NDArray, NDArray]:
    """Return the steering vectors, and a column of their change by the radian for each angle."""
    turn = angles.reshape(len(angles), -1)[:, 0]
    rise = angles[:, 1] if angles.ndim == 2 else np.full(len(angles), elevation or 0.0)
    n_arguments = 1 if angles.ndim == 1 and elevation is None else 2
    if n_arguments == 2:
        require_elevation(array)

    def to_angles(vectors: NDArray) -> tuple:
        azimuth, height = azimuth_elevation(vectors).T
        given = np.repeat(turn, len(vectors) // len(turn))
        return (given + (azimuth - given + 180) % 360 - 180, height)[:n_arguments]

    array, vectors = asked_by(array, to_angles), unit_vectors(turn, rise)
    across = unit_vectors(turn + 90) * np.cos(np.radians(rise))[:, None]
    tangents = np.stack([across, unit_vectors(turn, rise + 90)][: angles.ndim], axis=1).round(15)
    return array.response(vectors), array.response_slopes(vectors, tangents).reshape(
        -1, angles.size
    )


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
    steering: NDArray, slope: NDArray, owner: NDArray, powers: NDArray, precision: NDArray
) -> NDArray:
    """Return ``tr(R^-1 dR_i R^-1 dR_j)`` over the angles, the powers and the noise power."""
    by_angle = np.einsum("m,im,jm->mij", powers[owner], slope, steering[:, owner].conj())
    by_power = np.einsum("im,jm->mij", steering, steering.conj())
    by_noise = np.eye(len(steering))[None]
    changes = precision @ np.concatenate(
        [by_angle + by_angle.conj().swapaxes(1, 2), by_power, by_noise]
    )
    return np.einsum("pij,qji->pq", changes, changes).real
