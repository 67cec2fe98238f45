"""Judging an estimator's sources against a background whose power comes and goes.

Its mean covariance says little of any one scene, and the default estimators already find sources
between its bursts. So it is not whitened.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..covariance import source_powers
from ..directions import DirectionSpace
from ..likelihood import power
from ._match import STALE_BY_CHANCE, TOLERANCE
from ._model import Background, spread_evenly
from ._search import SCATTER, residual_projector

# Radians of RMS phase, a fifth of a beam, within which a source is the background's own unless it
# is this many times as strong as that ever was.
_SAME_DIRECTION, _STRONGER = 0.3, 2
_TAIL = 0.1


def is_held(
    space: DirectionSpace, snapshots: NDArray, held: NDArray, scenes: NDArray, vectors: NDArray
) -> NDArray:
    """Return which of the scenes' vectors are one of those, (n_held, 3), in the background."""
    if not len(held):
        return np.zeros(vectors.shape[:2], bool)
    steering = space.steering(held)
    beams = power(np.linalg.pinv(steering) @ snapshots) * power(steering).mean(axis=0)[:, None]
    length = min(scenes.shape[2], snapshots.shape[1])
    energy = np.pad(beams.cumsum(axis=1), ((0, 0), (1, 0)))
    loudest = (energy[:, length:] - energy[:, :-length]).max(axis=1) / length
    weak = source_powers(scenes, space.steering(vectors))[..., None] < _STRONGER * loudest
    return (weak & (space.phase_distance(vectors[:, :, None], held) < _SAME_DIRECTION)).any(axis=2)


def is_stale(
    background: Background, snapshots: NDArray, scenes: NDArray, steering: NDArray
) -> NDArray:
    """Test whether what the sources leave is quieter or louder than the background ever is.

    ``steering`` is whitened. The quiet snapshots of each show the floor, whatever the bursts do.
    """
    from scipy.special import bdtrc

    whitener, outside = background.whitener, residual_projector(steering)
    reference = power(outside @ (whitener @ spread_evenly(snapshots, 256))).sum(axis=1)
    sample = whitener @ spread_evenly(scenes, 64)
    energy = power(outside @ sample).sum(axis=1)
    low, high = np.quantile(reference, [_TAIL, 1 - _TAIL], axis=1, keepdims=True)
    slack = TOLERANCE * (1 + 2 / np.sqrt(reference.shape[1]))
    quiet = (energy * slack < low).sum(axis=1)
    loud = (energy - SCATTER * power(sample).sum(axis=1) > slack * high).sum(axis=1)
    # Bursts last, so the loud snapshots are not independent: most of a scene must be loud.
    count = energy.shape[1]
    chance = np.minimum(bdtrc(quiet - 1, count, _TAIL), bdtrc(loud - 1, count, 3 * _TAIL))
    return (chance < STALE_BY_CHANCE) & scenes.any(axis=(1, 2))
