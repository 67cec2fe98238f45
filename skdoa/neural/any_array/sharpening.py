"""Maximum-likelihood refinement of the directions that the network picked."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...likelihood import Manifold, Projection, adjoint, diagonal, polish_deterministic, power
from .features import Candidates

# In radians of RMS phase: how far the likelihood may overrule the network, beyond its own error.
_LEEWAY = 0.1
# Noise this far from white, as the relative variance of its eigenvalues, still counts as white.
_NEARLY_WHITE = 0.03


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
