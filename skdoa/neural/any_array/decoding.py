"""From the network's verdict on each candidate to a scene's sources."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._validation import take_sources
from ...likelihood import Manifold
from .features import Candidates
from .graph import ERROR_SCATTER, LOG_ERROR, LOGIT, SHIFT

# Distances are in radians of RMS phase, in which a beam is about 1.6 wide.
_SAME_SOURCE = 0.3
# For one angle and for two, whose errors add.
_NEAR, _NEAR_DEGREES = {1: 0.17, 2: 0.29}, 2.0
# Two candidates that share one source's probability add up to about 1, and two sources to 2.
_MOST_SHARED = 1.5
_SURE, _GUESS = 0.55, 0.2


class Verdicts(NamedTuple):
    """Candidates by falling confidence, with a row for each scene.

    ``directions`` are unit vectors, and ``error`` is the median error that the network expects.
    """

    directions: NDArray
    confidence: NDArray
    error: NDArray


def _sigmoid(values: NDArray) -> NDArray:
    return 0.5 + 0.5 * np.tanh(values / 2)


def nearness(manifold: Manifold) -> float:
    """Return how far off a source may be reported and still count as found."""
    return max(_NEAR[manifold.n_angles], float(np.radians(_NEAR_DEGREES) * manifold.rates[-1]))


def decode(manifold: Manifold, candidates: Candidates, outputs: NDArray) -> Verdicts:
    """Shift the candidates, join those that stand for one source, and rank them."""
    outputs, local = outputs.astype(float), candidates.local
    steps = (local.axes @ outputs[..., SHIFT, None])[..., 0]
    directions = manifold.move(candidates.directions, local, steps)
    directions, real = _join(manifold, directions, _sigmoid(outputs[..., LOGIT]))
    found = real * _sigmoid((np.log(nearness(manifold)) - outputs[..., LOG_ERROR]) / ERROR_SCATTER)
    # A source that is surely there is worth reporting, however vague its direction.
    worth = found / (found + 1 - real + 1e-12)
    confidence = np.maximum(found, np.minimum(worth, 0.5 + (_SURE - 0.5) * (2 * worth - 1)))
    # Where a stated count calls for guesses, and nothing jams, the likelihood ranks them better.
    by_gain = _GUESS * _sigmoid(np.arcsinh(candidates.gains) / 4) * (real > 0)
    by_gain[:, 0] = 0
    guessed = (confidence < _GUESS) & ~candidates.jammed[:, None]
    order = np.argsort(-np.where(guessed, by_gain, confidence), axis=1)
    parts = (directions, confidence, np.exp(outputs[..., LOG_ERROR]))
    return Verdicts(*(take_sources(part, order) for part in parts))


def _join(manifold: Manifold, directions: NDArray, real: NDArray) -> tuple[NDArray, NDArray]:
    """Let each candidate, from the likeliest down, take over the doubtful ones beside it."""
    directions, real, scenes = directions.copy(), real.copy(), np.arange(len(real))
    places = directions @ manifold.metric
    close = np.linalg.norm(places[:, :, None] - places[:, None], axis=3) < _SAME_SOURCE
    order = np.argsort(-real, axis=1)
    has_neighbour = (close & (real[:, None] < real[..., None])).any(axis=2)
    for index in order.T[has_neighbour[scenes[:, None], order].any(axis=0)]:
        own = real[scenes, index, None]
        taken = close[scenes, index] & (real < own) & (own + real < _MOST_SHARED)
        weights = real * taken
        weights[scenes, index] = own[:, 0] + 1e-30
        mean = (weights[:, None] @ directions)[:, 0]
        directions[scenes, index] = mean / np.sqrt(np.vecdot(mean, mean))[:, None]
        real[taken] = 0
        real[scenes, index] = np.minimum(weights.sum(axis=1), np.maximum(own[:, 0], 0.98))
    return manifold.space.clip(directions), real
