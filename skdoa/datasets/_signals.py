"""Random waveforms: sources, interference and noise."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks
from ..arrays import ULA, SensorArray

TEXTURES = ("k", "gaussian", "student-t")


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray:
    """Draw circular Gaussian values of power 1."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32)
    parts *= np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def random_phase(rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray:
    """Draw points on the unit circle."""
    return np.exp(2j * np.pi * rng.random(shape)).astype(np.complex64)


def amplitude(power_db: NDArray) -> NDArray:
    """Convert decibels to amplitudes; NaN, an absent source, gives 0."""
    return np.nan_to_num(10 ** (power_db / 20))


def waveforms(
    rng: np.random.Generator, shape: tuple[int, ...], correlation: NDArray, constant: NDArray
) -> NDArray:
    """Draw unit-power source signals of shape (n_scenes, n_sources, n_snapshots)."""
    signals = complex_normal(rng, shape)
    if correlation.any():
        share = correlation[:, None, None].astype(np.float32)
        common = complex_normal(rng, (shape[0], 1, shape[2])) * random_phase(rng, (*shape[:2], 1))
        signals = np.sqrt(1 - share) * signals + np.sqrt(share) * common
    signals[constant] = np.exp(1j * np.angle(signals[constant]))
    return signals


def bursts(rng: np.random.Generator, shape: tuple[int, ...], duty_cycle: NDArray) -> NDArray:
    """Draw when each source is on: one run of snapshots, which may wrap round the record's end."""
    n_snapshots = shape[-1]
    since_start = np.arange(n_snapshots) - rng.integers(n_snapshots, size=(*shape[:2], 1))
    return since_start % n_snapshots < np.maximum(np.round(duty_cycle * n_snapshots), 1)[..., None]


def correlate_neighbours(white: NDArray, rho: NDArray) -> None:
    """Give sensors m and n the correlation ``rho ** abs(m - n)``, in place, by autoregression."""
    memory = rho[:, None].astype(np.float32)
    white[:, 1:] *= np.sqrt(1 - memory**2)[:, None]
    for sensor in range(1, white.shape[1]):
        white[:, sensor] += memory * white[:, sensor - 1]


def _correlate_by_distance(white: NDArray, positions: NDArray, rho: NDArray) -> NDArray:
    """Give sensors the correlation ``rho ** (2 * distance)``, a few scenes' matrices at a time."""
    distance = np.sqrt(sum(np.subtract.outer(axis, axis) ** 2 for axis in positions.T))
    # Regular arrays have few distinct distances, and one value of rho needs only one factor.
    distinct, index = np.unique(distance, return_inverse=True)
    index, loading = index.reshape(distance.shape), 1e-10 * np.eye(len(positions))

    def factor(values: NDArray) -> NDArray:
        return np.linalg.cholesky((values[:, None] ** (2 * distinct))[:, index] + loading)

    if len(rho) and not np.ptp(rho):
        return factor(rho[:1]) @ white
    correlated = np.empty(white.shape, complex)
    for rows in chunks(len(rho), distance.size):
        correlated[rows] = factor(rho[rows]) @ white[rows]
    return correlated


def interference(
    rng: np.random.Generator,
    array: SensorArray,
    n_snapshots: int,
    texture: str,
    *,
    interference_doa: NDArray,
    inr_db: NDArray,
    rho: NDArray,
    nu: NDArray,
) -> NDArray:
    """Draw one compound-Gaussian interferer for each scene, on any array.

    ``interference_doa`` has an azimuth for each scene, or a row of azimuth and elevation.
    """
    speckle = complex_normal(rng, (len(rho), array.n_sensors, n_snapshots))
    if isinstance(array, ULA):
        correlate_neighbours(speckle, rho ** (2 * array.spacing))
    else:
        speckle = _correlate_by_distance(speckle, array.positions, rho)
    angles = np.atleast_2d(interference_doa.T)
    speckle *= array.steering(*angles[:, :, None]).astype(np.complex64)

    shape, nu = (len(rho), n_snapshots), nu[:, None]
    level = amplitude(inr_db)[:, None]
    if texture == "k":
        level = level * np.sqrt(rng.gamma(nu, 1 / nu, shape))
    elif texture == "student-t":
        level = level / np.sqrt(rng.gamma(nu + 1, 1 / nu, shape))
    return speckle * level[:, None].astype(np.float32)
