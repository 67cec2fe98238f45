"""Two sources with one waveform, which share one eigenvector of the covariance.

They can cancel in a beam, and then a fit that adds one source at a time finds neither.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, power
from ._channel_gains import GAIN_VARIANCE
from ._deterministic import polish_deterministic
from ._manifold import Manifold
from ._points import KnownSources

# How often channel errors or noise are mistaken for the second source.
_FALSE_ALARM = 0.01
# The first source is sought at the highest points of the beam: all of them, on a small array.
_MOST_FIRST_POINTS = 48


def find_coherent_pair(manifold: Manifold, response: NDArray, uncertainty: NDArray) -> KnownSources:
    """Split each response, (n_scenes, n_sensors, 1), into two plane waves if it is their sum.

    ``uncertainty`` is the energy that noise and other sources may have put into the response.
    """
    pair = KnownSources.none(len(response), 2)
    freedom = manifold.n_sensors - 2 - manifold.n_angles
    if freedom < 1:
        return pair
    covariance = response @ adjoint(response)
    peaks = manifold.points[manifold.scan(covariance).argmax(axis=1), None]
    left = polish_deterministic(manifold.space, covariance, peaks, 3, 1e-2).residual
    rows = np.flatnonzero(left > uncertainty)
    if len(rows):
        start = _best_two_points(manifold, response[rows])
        fit = polish_deterministic(manifold.space, covariance[rows], start, 10, 1e-2)
        # In one direction, the share of random errors that a wave leaves has a beta distribution.
        n_beams = len(manifold.points) / 4
        split = fit.residual < left[rows] * (_FALSE_ALARM / n_beams) ** (1 / freedom)
        energy = power(response[rows]).sum(axis=(1, 2))
        # Where channel errors could do as much, the two must leave nothing but noise.
        split &= (left[rows] > 2 * GAIN_VARIANCE * energy) | (fit.residual < uncertainty[rows])
        # Two waves that nearly cancel each other are one source's slope.
        split &= fit.powers.sum(axis=1) < 10 * energy / manifold.n_sensors
        pair.directions[rows[split]] = fit.directions[split]
        pair.powers[rows[split]] = fit.powers[split]
    return pair


def _best_two_points(manifold: Manifold, response: NDArray) -> NDArray:
    """Return the two of the manifold's points whose span holds most of each response."""
    steering = manifold.steering(manifold.points).astype(np.complex64)
    steering /= np.linalg.norm(steering, axis=0) + np.float32(1e-30)
    beams = (response[..., 0] @ steering.conj()).astype(np.complex64)
    highest = np.argsort(-power(beams), axis=1)[:, :_MOST_FIRST_POINTS]
    chosen = np.empty((len(beams), 2), int)
    for scene, (beam, first) in enumerate(zip(beams, highest, strict=True)):
        overlap = steering.T[first] @ steering.conj()
        added = power(beam - overlap * beam[first, None]) / np.maximum(1 - power(overlap), 0.02)
        row, second = divmod((power(beam[first, None]) + added).argmax(), len(beam))
        chosen[scene] = first[row], second
    return manifold.points[chosen]
