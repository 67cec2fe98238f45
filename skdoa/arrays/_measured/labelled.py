"""A response from labelled scenes that were not made as a sweep, if they show one."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._sphere import azimuth_elevation
from .._geometries import SensorArray
from .array import MeasuredArray
from .captures import Captures, measure
from .learning import common_gains
from .regression import misfit

# Scenes whose one wavefront holds less of the power show the noise more than the array.
_LEAST_PURITY, _FEWEST = 0.3, 6
# A second wavefront with less than this share of the power bends the first by under 5%.
_CLEAR = 0.05
# A relative RMS error that no method notices, and radians of phase that none does.
_NEGLIGIBLE_ERROR, _NEGLIGIBLE_PHASE = 0.02, 0.05


def from_labelled_scenes(
    nominal: SensorArray, scenes: NDArray, directions: NDArray
) -> MeasuredArray | None:
    """Learn from scenes of one source each, unless the ideal array explains them as well."""
    captures = measure(list(scenes), azimuth_elevation(directions), nominal, np.ones(1))
    clear = np.isfinite(captures.noise[0]) & (captures.purity > _LEAST_PURITY)
    if clear.sum() < _FEWEST:
        return None
    captures = captures.take(clear)
    as_drawn = misfit(captures.values[0], np.ones_like(captures.values[0]))
    if np.median(as_drawn - 2 * captures.noise[0]) < _NEGLIGIBLE_ERROR**2:
        return None
    measured = MeasuredArray._learned(captures, nominal, None)[0]
    # Captures that were learned from flatter the response. Those left out must not fare worse.
    before, after = (np.abs(errors).mean() for errors in measured.errors[1:3])
    return measured if after < before or np.isnan(after) else None


def error_of_gains(array: SensorArray, gains: NDArray, scenes: NDArray, angles: NDArray) -> float:
    """Return the relative RMS error that gains leave in the median scene of one clear source."""
    try:
        captures = measure(list(scenes), angles, array, np.ones(1))
    except ValueError:
        return 0.0  # Each scene alone is too weak to tell.
    clear = np.isfinite(captures.noise[0]) & (captures.echoes < _CLEAR)
    if clear.mean() < 0.5 or scenes.shape[2] < 2 * array.n_sensors:
        return 0.0
    azimuth, elevation = angles.T
    steering = array.steering(azimuth, elevation) if elevation.any() else array.steering(azimuth)
    measured = captures.values[0] / gains[:, None] * SensorArray(array.xyz).steering(*angles.T)
    excess = misfit(measured, steering) - 2 * captures.noise[0]
    return float(np.sqrt(max(np.median(excess[clear]), 0)))


def from_phases(nominal: SensorArray, scenes: NDArray, vectors: NDArray) -> MeasuredArray | None:
    """Learn each channel's gain from scenes with any sources, as unit vectors padded with NaN.

    The phases put the most power in the span of each scene's steering vectors (Weiss and
    Friedlander's step for gains). They must be the same in each half of the scenes.
    """
    steering = np.nan_to_num(nominal.response(vectors))
    projectors = steering @ np.linalg.pinv(steering, 1e-6)
    # Every snapshot counts alike, so that spikes of interference do not rule.
    snapshots = scenes[..., :256].astype(complex)
    snapshots /= np.linalg.norm(snapshots, axis=1, keepdims=True) + 1e-300
    covariances = snapshots @ snapshots.conj().swapaxes(1, 2)
    levels = np.sqrt(np.einsum("nii->i", covariances).real)
    terms = covariances * projectors.conj() * (1 - np.eye(len(levels)))
    parts = np.array([terms[rows].sum(axis=0) for rows in np.s_[:, ::2, 1::2]])
    whole, first, second = np.exp(1j * np.angle(np.linalg.eigh(parts)[1][..., -1]))
    departure = misfit(whole[:, None], np.ones((len(whole), 1)))[0]
    # Halves differ by twice the whole's own error, so this asks for four times that error.
    chance = 4 * misfit(first[:, None], second[:, None])[0]
    if departure < max(chance, _NEGLIGIBLE_PHASE**2) or not levels.all():
        return None

    angles = azimuth_elevation(vectors[~np.isnan(vectors[..., 0])])
    angles = np.unique(5 * np.round(angles / 5), axis=0)
    n = len(angles)
    values = np.tile(common_gains((levels * whole)[:, None], np.ones(1))[0], (1, 1, n))
    noise = np.full((1, n), 1e-6)
    captures = Captures(angles, np.arange(n), np.ones(1), values, noise, np.ones(n), np.zeros(n))
    measured = MeasuredArray._learned(captures, nominal, None)[0]
    # No capture stands behind these directions, so none was left out.
    measured.errors = measured.errors._replace(after=np.full(n, np.nan))
    measured.response_error = float(np.sqrt(chance) / 4)
    return measured
