"""Telling two close sources from one that moves, trembles or has some bandwidth."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, power
from .._validation import count_angles
from ._allowances import (
    INSEPARABLE,
    Geometry,
)
from ._moments import Moments

# In radians of RMS phase, from a beam's peak to its first null.
_BEAM = 1.8
N_STRETCHES = 16
# A path's mean squared step over its variance, von Neumann's ratio, is 0.05 if straight and
# 2 ± 0.5 at random. A path that takes turns makes one jump across its range.
MOST_ROUGHNESS, LONGEST_JUMP = 0.6, 0.4


def are_separate(
    geometry: Geometry, moments: Moments, vectors: NDArray, which: NDArray | None = None
) -> NDArray:
    """Return whether the closest two sources, or source ``which`` and its nearest, are two.

    One source that moves looks like a pair too. But then the share of the one in their sum glides
    through the scene, where for two that sound together it hops about, and for two that take turns
    it jumps.
    """
    steering = geometry.unit_steering(vectors)
    scenes, width = np.arange(len(vectors)), vectors.shape[1]
    overlap = power(adjoint(steering) @ steering) * (1 - np.eye(width))
    if which is None:
        which = overlap.max(axis=2).argmax(axis=1)
    nearest, closeness = overlap[scenes, which].argmax(axis=1), overlap[scenes, which].max(axis=1)
    separate = closeness < INSEPARABLE
    near = geometry.space.phase_distance(vectors[scenes, which], vectors[scenes, nearest]) < _BEAM
    rows = np.flatnonzero(separate & near & (count_angles(vectors) > 1))
    if len(rows) and moments.scenes is not None and moments.scenes.shape[2] >= N_STRETCHES:
        unmixing = np.linalg.pinv(steering[rows], 1e-9)
        pair = unmixing[np.arange(len(rows))[:, None], np.c_[which, nearest][rows]]
        separate[rows] = ~_glides(moments.take(rows).outputs(adjoint(pair)))
    return np.asarray(separate)


def _glides(pair: NDArray) -> NDArray:
    length = pair.shape[2] // N_STRETCHES * N_STRETCHES
    first, second = (pair[:, i, :length].reshape(len(pair), N_STRETCHES, -1) for i in (0, 1))
    levels = power(first).sum(axis=2), power(second).sum(axis=2)
    path = levels[0] / (levels[0] + levels[1] + 1e-300)
    # At any one time, a source that moves is one wavefront, so the two are coherent.
    coherent = power((first * second.conj()).sum(axis=2)).sum(axis=1)
    coherent = coherent > (levels[0] * levels[1]).sum(axis=1) / 2
    steps = np.diff(path, axis=1)
    smooth = (steps**2).mean(axis=1) < MOST_ROUGHNESS * path.var(axis=1)
    gradual = np.abs(steps).max(axis=1) < LONGEST_JUMP * np.ptp(path, axis=1)
    return np.asarray(coherent & smooth & gradual)
