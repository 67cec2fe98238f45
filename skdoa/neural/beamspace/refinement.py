"""Maximum-likelihood polish of the network's angles, where the data can beat its cells."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._algebra import clip, diagonal, power
from ...arrays import line_response
from ...likelihood import Projection, residual_derivatives, unit_trace
from .features import CELLS_PER_SENSOR
from .scaled_scenes import ScaledScenes

# About the network's own error on a clear source, in cells.
_NETWORK_ERROR = 0.3
# Longer lines can tell an echo from the sensors' errors, and the network then does better.
_SHORT_LINE = 6
# A scene is done once a step is below half a standard error; the next would be far smaller.
_MAX_STEPS, _SETTLED = 3, 0.5


def refine(scaled: ScaledScenes, frequency: NDArray) -> NDArray:
    """Take Gauss-Newton steps on the fit of the sources to the data in white noise.

    The network's answer is the prior. All that the sources leave unexplained counts as noise, and
    snapshots are credited only as far as that residue is white, since interference does not
    average out. So in interference the angles hardly move, and in a clean scene they reach the
    likelihood's maximum.
    """
    _, n_sensors, n_snapshots = scaled.shape
    covariance = unit_trace(scaled.plain_covariance)[0]
    cell, owner = 1 / (CELLS_PER_SENSOR * n_sensors), np.arange(frequency.shape[1])
    rates, identity = 2j * np.pi * np.arange(n_sensors)[:, None], np.eye(n_sensors)
    shifts, rows = np.zeros(frequency.shape), np.arange(len(frequency))
    for _ in range(_MAX_STEPS):
        shift = shifts[rows]
        steering = line_response(frequency[rows] + shift, n_sensors)
        split = Projection.of(steering, covariance)
        gradient, hessian = residual_derivatives(steering, rates * steering, owner, split)
        outside = identity - steering @ split.unmixing
        noise = _noise_after_averaging(outside, covariance, n_snapshots)
        prior = noise[:, None] / (_NETWORK_ERROR * cell) ** 2
        diagonal(hessian)[...] += prior
        gradient += prior * shift
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        shifts[rows] = clip(shift - step, -2 * cell, 2 * cell)
        going = np.vecdot(step, gradient) > _SETTLED**2 * noise
        rows, covariance = rows[going], covariance[going]
        if not len(rows):
            break
    return _fit_lone_phases(scaled, frequency + shifts)


def _fit_lone_phases(scaled: ScaledScenes, frequency: NDArray) -> NDArray:
    """Where one wavefront fills a short line's scene, fit a straight line to its phases.

    The sensors' own errors, not the noise, then set the accuracy. They multiply the signal, so
    this is the likeliest direction: a channel with more gain has no truer phase.
    """
    _, n_sensors, _ = scaled.shape
    if n_sensors > _SHORT_LINE:
        return frequency
    lone = ((~np.isnan(frequency)).sum(axis=1) == 1) & (scaled.n_live[:, 0] >= 2 * n_sensors)
    if not lone.any():
        return frequency
    values, vectors = np.linalg.eigh(scaled.plain_covariance[lone].astype(complex))
    error = vectors[..., -1] * line_response(frequency[lone, :1], n_sensors)[..., 0].conj()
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
    n_free = diagonal(outside).sum(axis=1)
    total = np.maximum(diagonal(residue).sum(axis=1), 1e-13)
    ripple = power(residue).sum(axis=(1, 2)) / total**2 - 1 / n_free
    return total / n_free * clip(ripple, 1 / n_snapshots, 1.0)
