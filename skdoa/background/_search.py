"""A greedy likelihood search of whitened scenes."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..likelihood import Manifold, PointFit, adjoint, diagonal
from ..likelihood._points import LOWEST_NOISE, best_addition, model_covariance, scoring_step
from ._likelihood import threshold, weigh
from ._model import Background

# The share of scenes in which the background alone passes for a source.
FALSE_ALARMS = 0.01
# The relative deviation of a steady background's power between captures.
DRIFT = 0.1
# Errors of 1 dB and 5 degrees scatter 2% of a source's power, and twice that into the worst beam.
SCATTER = 0.04
_STEPS = 5


def credited(background: Background, n_snapshots: int) -> float:
    """Return the snapshots whose chance variation equals that of scene and background together."""
    return 1 / (1 / n_snapshots + 1 / background.n_snapshots + DRIFT**2)


def scattered(background: Background, covariance: NDArray) -> NDArray:
    """Return the whitened noise that there would be if the sources met imperfect channels."""
    along = diagonal(adjoint(background.vectors) @ covariance @ background.vectors)
    excess = np.maximum((along - 1) * background.levels - DRIFT * background.levels, 0)
    # Sampling makes a loud interferer's power vary, and that is no new source.
    excess[:, : background.n_spikes] *= along[:, : background.n_spikes] > 3
    return 1 + SCATTER * excess.mean(axis=1) * np.mean(1 / background.levels)


def _no_sources(covariance: NDArray) -> PointFit:
    n_scenes, noise = len(covariance), np.maximum(diagonal(covariance).mean(axis=1), 1)
    return PointFit(np.zeros((n_scenes, 0, 3)), np.zeros((n_scenes, 0)), noise, covariance)


def _with_one_more(manifold: Manifold, fit: PointFit) -> PointFit:
    """Add the likeliest source, and settle all of them before the next is sought.

    The noise is at least the background's, and holds the sources that are yet to be found.
    """
    directions, powers, noise, covariance = fit
    lowest = np.maximum(LOWEST_NOISE * diagonal(covariance).mean(axis=1), 1)

    def whitened(steering: NDArray) -> tuple[NDArray, NDArray]:
        precision = np.linalg.inv(model_covariance(steering, powers, noise))
        return precision, precision @ covariance @ precision

    none = np.zeros((*covariance.shape[:2], 0))
    steering = manifold.steering(directions) if powers.size else none
    direction, added = best_addition(manifold, *whitened(steering))
    directions, powers = np.hstack([directions, direction]), np.hstack([powers, added])
    for _ in range(_STEPS):
        local = manifold.linearize(directions)
        precision, filtered = whitened(local.steering)
        moves, powers, _ = scoring_step(local, powers, precision, filtered, 0.05)
        directions = manifold.move(directions, local, moves)
        excess = diagonal(filtered).sum(axis=1) / diagonal(precision).sum(axis=1)
        noise = np.maximum(noise * excess.clip(0.01, 4), lowest)
    return PointFit(directions, powers, noise, covariance)


def search(manifold: Manifold, covariance: NDArray, count: float, most: int) -> NDArray:
    """Add sources while each raises the likelihood of ``count`` snapshots more than noise would.

    Returns vectors of shape (n_scenes, most, 3), padded with NaN.
    """
    bar = threshold(manifold.space, count, FALSE_ALARMS)
    vectors, totals = np.full((len(covariance), most, 3), np.nan), np.zeros(len(covariance))
    rows = np.flatnonzero(covariance.any(axis=(1, 2)))
    fit = _no_sources(covariance[rows])
    while len(rows) and fit.powers.shape[1] < most:
        fit = _with_one_more(manifold, fit)
        total = count * weigh(manifold.steering(fit.directions), fit.covariance).total
        better = total > totals[rows] + bar
        rows, fit = rows[better], PointFit(*(part[better] for part in fit))
        vectors[rows, : fit.powers.shape[1]], totals[rows] = fit.directions, total[better]
    return vectors


def fit_counts(manifold: Manifold, covariance: NDArray, counts: NDArray, width: int) -> NDArray:
    """Return the vectors of so many sources in each scene, padded with NaN to ``width``."""
    vectors = np.full((len(covariance), width, 3), np.nan)
    rows = np.flatnonzero(counts * covariance.any(axis=(1, 2)))
    fit = _no_sources(covariance[rows])
    while len(rows):
        fit = _with_one_more(manifold, fit)
        vectors[rows, : fit.powers.shape[1]] = fit.directions
        more = counts[rows] > fit.powers.shape[1]
        rows, fit = rows[more], PointFit(*(part[more] for part in fit))
    return vectors


def residual_projector(steering: NDArray) -> NDArray:
    """Return the projector on what steering vectors do not span. Absent ones come last, as 0."""
    steering = steering[..., : steering.shape[1] - 1]
    basis = np.linalg.qr(steering)[0] * np.expand_dims(steering.any(axis=1), 1)
    return np.eye(steering.shape[1]) - basis @ adjoint(basis)
