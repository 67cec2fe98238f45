"""Maximum-likelihood polish of the network's angles, where the data can beat its cells."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .cells import steering as line_steering
from .features import CELLS_PER_SENSOR
from .scaled_scenes import ScaledScenes, power

# About the network's own error on a clear source, in cells.
_NETWORK_ERROR = 0.3
# Longer lines can tell an echo from the sensors' errors, and the network then does better.
_SHORT_LINE = 6


def refine(scaled: ScaledScenes, frequency: NDArray) -> NDArray:
    """Take Gauss-Newton steps on the fit of the sources to the data in white noise.

    The network's answer is the prior. All that the sources leave unexplained counts as noise, and
    snapshots are credited only as far as that residue is white, since interference does not
    average out. So in interference the angles hardly move, and in a clean scene they reach the
    likelihood's maximum.
    """
    n_sensors, n_sources = scaled.shape[1], frequency.shape[1]
    covariance = scaled.plain_covariance.astype(complex)
    phase = 2j * np.pi * (np.arange(n_sensors) - (n_sensors - 1) / 2)[:, None]
    cell, identity = 1 / (CELLS_PER_SENSOR * n_sensors), np.eye(n_sources)
    shift = np.zeros_like(frequency)
    for _ in range(3):
        steering = line_steering(frequency + shift, n_sensors)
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
    return _fit_lone_phases(scaled, frequency + shift)


def _fit_lone_phases(scaled: ScaledScenes, frequency: NDArray) -> NDArray:
    """Where one wavefront fills a short line's scene, fit a straight line to its phases.

    The sensors' own errors, not the noise, then set the accuracy. They multiply the signal, so
    this is the likeliest direction: a channel with more gain has no truer phase.
    """
    _, n_sensors, _ = scaled.shape
    lone = ((~np.isnan(frequency)).sum(axis=1) == 1) & (scaled.n_live[:, 0] >= 2 * n_sensors)
    if n_sensors > _SHORT_LINE or not lone.any():
        return frequency
    values, vectors = np.linalg.eigh(scaled.plain_covariance[lone].astype(complex))
    error = vectors[..., -1] * line_steering(frequency[lone, :1], n_sensors)[..., 0].conj()
    common, size = error.sum(axis=1, keepdims=True), np.abs(error)
    fills = (values[:, -1] > 100 * values[:, -2]) & (power(common[:, 0]) > 0.7 * n_sensors)
    # A sensor in a deep fade has no phase to trust.
    fills &= size.min(axis=1) > 0.25 * size.max(axis=1)
    offset = np.arange(n_sensors) - (n_sensors - 1) / 2
    frequency[lone, 0] += (
        fills * (np.angle(error * common.conj()) @ offset) / (2 * np.pi * offset @ offset)
    )
    return frequency


def _noise_after_averaging(outside: NDArray, covariance: NDArray, n_snapshots: int) -> NDArray:
    """Return the residue's power, over how many white snapshots would leave it as flat."""
    residue = outside @ covariance @ outside
    n_free = np.einsum("nii->n", outside).real
    total = np.maximum(np.einsum("nii->n", residue).real, 1e-12)
    ripple = power(residue - (total / n_free)[:, None, None] * outside).sum(axis=(1, 2))
    return total / n_free * np.clip(ripple / total**2, 1 / n_snapshots, 1)
