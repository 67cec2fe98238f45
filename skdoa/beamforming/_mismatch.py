"""Steering vectors corrected by the data, so that a beamformer does not cancel its own source."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..likelihood import Snapshots, adjoint, power

# Mean squared relative error of a sensor's response: 1 dB and 7 degrees.
RESPONSE_VARIANCE = 0.03
# Mean squared ratio of an interferer's amplitude in the beam to that outside: 1 at the 3 dB edge.
_LEAKAGE_VARIANCE = 0.3
_N_ITERATIONS = 4


def refine_steering(snapshots: Snapshots, steering: NDArray) -> NDArray:
    """Move unit-norm steering vectors (n_scenes, n_sensors, n) towards the sources' own.

    As in a generalised sidelobe canceller, the data are split into the beam ``y`` and the blocked
    channels ``z``. Their correlation is ``p e + Q g``: a source of power ``p`` leaks into ``z`` by
    the steering error ``e``, and interference of covariance ``Q`` into ``y`` by ``g``. MVDR takes
    it all for ``g``, and so cancels a strong source. Here ``e`` is its posterior mean under
    Gaussian priors on both. A vector of zeros, for an absent source, stays so.
    """
    n_sensors = steering.shape[1]
    unmixing = np.linalg.pinv(steering, 1e-4)
    left = snapshots.columns - steering @ (unmixing @ snapshots.columns)
    spikes = snapshots.per_group(power(left).mean(axis=1))
    usual = snapshots.median(spikes) + 1e-12
    trust = usual / np.maximum(spikes, usual)
    weights = snapshots.shares * trust
    count = snapshots.credited * weights.sum(axis=1) ** 2 / (weights * trust).sum(axis=1)

    covariance, nominal = snapshots.covariance(trust)[:, None], steering.swapaxes(1, 2)[..., None]
    blocking = np.eye(n_sensors) - nominal * adjoint(nominal)
    blocked, cross = blocking @ covariance @ blocking, blocking @ (covariance @ nominal)
    beam = (adjoint(nominal) @ covariance @ nominal).real
    unexplained = blocked - cross * adjoint(cross) / (beam + 1e-100)
    # Start by blaming the steering, unless that would take it out of the main beam.
    source, error = beam, cross / (beam + 1e-100)
    error *= power(error).sum(axis=-2, keepdims=True) < 1
    for _ in range(_N_ITERATIONS):
        values, vectors = np.linalg.eigh(blocked - source * error * adjoint(error))
        values = np.maximum(values, 0)[..., None]
        by_error, by_leakage = RESPONSE_VARIANCE / n_sensors * source, _LEAKAGE_VARIANCE * values
        scatter = (vectors.conj() * (unexplained @ vectors)).real.sum(axis=-2)[..., None]
        by_chance = source * np.maximum(scatter, 0) / count[:, None, None, None]
        scaled = adjoint(vectors) @ cross
        scaled /= by_error * source + by_leakage * values + by_chance + 1e-100
        error = vectors @ (by_error * scaled)
        leaked = (values * power(by_leakage * scaled)).sum(axis=-2, keepdims=True)
        source = np.maximum(beam - leaked, 1e-6 * beam)
    errors = error[..., 0].swapaxes(1, 2)
    # Past three standard deviations, an error along another source is that source: an echo, say.
    shares = unmixing @ errors
    limits = 9 * RESPONSE_VARIANCE / n_sensors * power(unmixing).sum(axis=2, keepdims=True)
    return steering + errors - steering @ (shares * (power(shares) > limits))
