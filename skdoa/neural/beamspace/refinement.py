"""Maximum-likelihood polish of the network's angles, where the data can beat its cells."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .features import CELLS_PER_SENSOR
from .scaled_scenes import ScaledScenes, power

# About the network's own error on a clear source, in cells.
_NETWORK_ERROR = 0.3


def refine(scaled: ScaledScenes, frequency: NDArray) -> NDArray:
    """Take Gauss-Newton steps on the fit of the sources to the data in white noise.

    The network's answer is the prior. All that the sources leave unexplained counts as noise, and
    snapshots are credited only as far as that residue is white, since interference does not
    average out. So in interference the angles hardly move, and in a clean scene they reach the
    likelihood's maximum.
    """
    n_sensors, n_sources = scaled.shape[1], frequency.shape[1]
    present = ~np.isnan(frequency)
    covariance = scaled.plain_covariance.astype(complex)
    phase = 2j * np.pi * (np.arange(n_sensors) - (n_sensors - 1) / 2)[:, None]
    cell, identity = 1 / (CELLS_PER_SENSOR * n_sensors), np.eye(n_sources)
    start, shift = np.nan_to_num(frequency), np.zeros_like(frequency)
    for _ in range(3):
        steering = np.exp(phase * (start + shift)[:, None]) * present[:, None]
        adjoint = steering.conj().swapaxes(1, 2)
        unmix = np.linalg.solve(adjoint @ steering + 1e-9 * n_sensors * identity, adjoint)
        slope = phase * steering
        slope -= steering @ (unmix @ slope)
        heard = unmix @ covariance
        outside = np.eye(n_sensors) - steering @ unmix
        noise = _noise_after_averaging(outside, covariance, scaled.shape[2])
        powers = heard @ unmix.conj().swapaxes(1, 2)
        hessian = 2 * ((slope.conj().swapaxes(1, 2) @ slope) * powers.swapaxes(1, 2)).real
        gradient = 2 * np.einsum("nml,nlm->nm", heard, slope).real
        prior = noise[:, None] / (_NETWORK_ERROR * cell) ** 2
        step = np.linalg.solve(
            hessian + prior[..., None] * identity, (gradient - prior * shift)[..., None]
        )
        shift = np.clip(shift + step[..., 0], -2 * cell, 2 * cell)
    return frequency + shift


def _noise_after_averaging(outside: NDArray, covariance: NDArray, n_snapshots: int) -> NDArray:
    """Return the residue's power, over how many white snapshots would leave it as flat."""
    residue = outside @ covariance @ outside
    n_free = np.einsum("nii->n", outside).real
    total = np.maximum(np.einsum("nii->n", residue).real, 1e-12)
    ripple = power(residue - (total / n_free)[:, None, None] * outside).sum(axis=(1, 2))
    return total / n_free * np.clip(ripple / total**2, 1 / n_snapshots, 1)
