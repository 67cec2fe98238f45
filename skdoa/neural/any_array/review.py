"""What a scene's covariance says of the sources that the network picked."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...likelihood import Manifold, Projection, adjoint, diagonal, polish_deterministic, power
from .features import Candidates

NO_DOUBT, OVERLOOKED, DISTORTED, CROWDED = range(4)

# In radians of RMS phase: how far the likelihood may overrule the network, beyond its own error.
_LEEWAY = 0.1
# Noise this far from white, as the relative variance of its eigenvalues, still counts as white.
_NEARLY_WHITE = 0.03
# One wavefront fills a scene whose covariance, at unit trace, has a squared norm above this.
_PURITY = 0.85
# A candidate that adds this much to the log-likelihood is obvious.
_OBVIOUS_GAIN = 150


def sharpen(
    manifold: Manifold, candidates: Candidates, sources: NDArray, error: NDArray
) -> NDArray:
    """Move sources to the deterministic likelihood's peak, where they leave only white noise.

    That peak is then efficient, for coherent sources too. Elsewhere the network knows better.
    """
    n_left = manifold.n_sensors - (~np.isnan(sources[..., 0])).sum(axis=1)
    # No step can whiten spiky interference, so those scenes are spared the work.
    rows = np.flatnonzero((n_left < manifold.n_sensors) & ~candidates.jammed)
    if not len(rows):
        return sources
    covariance, start = candidates.covariance[rows], sources[rows]
    moved = polish_deterministic(manifold.space, covariance, start, 8, 1e-6).directions
    steering = manifold.steering(moved)
    outside = np.eye(manifold.n_sensors) - steering @ Projection.of(steering, covariance).unmixing
    residue = outside @ covariance @ adjoint(outside)
    size, left = n_left[rows], diagonal(residue).sum(axis=1)
    # John's test of sphericity: for white noise this is about size / count.
    unevenness = size * power(residue).sum(axis=(1, 2)) / (left**2 + 1e-300) - 1
    white = unevenness < (size + 5) / candidates.snapshots.credited[rows] + _NEARLY_WHITE
    noiseless = left < 1e-9 * diagonal(covariance).sum(axis=1)
    travelled = np.linalg.norm((moved - start) @ manifold.metric, axis=2)
    accepted = (white | noiseless) & ~(travelled > _LEEWAY + 4 * error[rows]).any(axis=1)
    sources = sources.copy()
    sources[rows[accepted]] = moved[accepted]
    return sources


def find_doubts(manifold: Manifold, candidates: Candidates, sources: NDArray) -> NDArray:
    """Return for each scene `NO_DOUBT`, or why these sources are not to be trusted."""
    snapshots = candidates.snapshots
    empty = np.isnan(sources[:, 0, 0])
    doubts = np.where(
        empty & (candidates.gains[:, 1:].max(axis=1) > _OBVIOUS_GAIN), OVERLOOKED, NO_DOUBT
    )
    # Spikes are discounted, since one spike of interference is a single wavefront too.
    steady = snapshots.covariance(1 / (snapshots.energy() + 0.1))
    steady /= diagonal(steady).sum(axis=1)[:, None, None]
    filled = np.flatnonzero((power(steady).sum(axis=(1, 2)) > _PURITY) & (snapshots.credited >= 8))
    if len(filled):
        left = Projection.of(manifold.steering(sources[filled]), steady[filled]).residual
        doubts[filled[left > 0.5]] = DISTORTED
    return doubts
