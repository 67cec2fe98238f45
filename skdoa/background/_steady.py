"""Judging an estimator's sources against a background of steady power."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..directions._space import compact
from ..likelihood import Manifold, adjoint, power
from ._likelihood import divergence, threshold, weigh
from ._match import TOLERANCE, burstiness, has_changed, is_quieter, residual_level
from ._model import Background
from ._search import DRIFT, FALSE_ALARMS, credited, fit_counts, scattered, search

# Radians of RMS phase: half a beam.
_SAME_SOURCE = 0.8
# Standard deviations, of a statistic with a long upper tail.
_BURSTS_POSSIBLE, _BURSTS_CERTAIN = 2.5, 4


class Verdict(NamedTuple):
    """What a background makes of each scene's reported sources.

    Attributes
    ----------
    kept : bool ndarray of shape (n_scenes, width)
        The reported sources that stand above the background.
    replaced : bool ndarray of shape (n_scenes,)
        The scenes whose answer is ``vectors`` instead.
    vectors, confidence : ndarray of shape (n_scenes, width, 3) and (n_scenes, width)
        The whitened fit.
    stale, explained : bool ndarray of shape (n_scenes,)
        Whether the background fails to match; and whether, with the answer, it leaves nothing.
    """

    kept: NDArray
    replaced: NDArray
    vectors: NDArray
    confidence: NDArray
    stale: NDArray
    explained: NDArray


def significance(
    manifold: Manifold,
    background: Background,
    covariance: NDArray,
    vectors: NDArray,
    n_snapshots: int,
) -> NDArray:
    """Return by how much each source's log-likelihood exceeds the most that noise would give."""
    steering, n_spikes = manifold.steering(vectors), background.n_spikes
    spiked = power(adjoint(background.vectors[:, :n_spikes]) @ steering).sum(axis=1)
    spiked /= power(steering).sum(axis=1) + 1e-300
    # The floor is known from all its dimensions at once, and so far better than a spike is.
    floor = 1 / (background.n_snapshots * (len(background.levels) - n_spikes))
    variance = 1 / n_snapshots + floor + spiked**2 * (1 / background.n_snapshots + DRIFT**2)
    ratios = weigh(steering, covariance).ratios
    # What a loud source scatters could lift the background's own interference above its level. So
    # sources there are weighed again, beside the loud one's wavefront as it arrived.
    noise = scattered(background, covariance)[:, None]
    doubtful = (spiked > 0.5) & (ratios < 3 * noise) & (noise > TOLERANCE)
    if len(rows := np.flatnonzero(doubtful.any(axis=1))):
        columns, loudest = steering[rows], (np.arange(len(rows)), ..., ratios[rows].argmax(axis=1))
        arrived = (covariance[rows] @ columns[loudest][..., None])[..., 0]
        columns[loudest] = arrived / (np.linalg.norm(arrived, axis=1, keepdims=True) + 1e-300)
        again = np.minimum(weigh(columns, covariance[rows]).ratios, ratios[rows])
        ratios[rows] = np.where(doubtful[rows], again, ratios[rows])
    gain = divergence(ratios) / variance
    # Half of the false alarms are left for the scenes that are flagged by chance, and not judged.
    return gain - threshold(manifold.space, n_snapshots, FALSE_ALARMS / 2)


def judge(
    manifold: Manifold,
    background: Background,
    covariance: NDArray,
    snapshots: NDArray | None,
    n_snapshots: int,
    reported: NDArray,
    counts: NDArray | None,
    misfit: NDArray,
) -> Verdict:
    """Keep, drop or replace the reported vectors, given whitened covariances.

    ``snapshots`` are the scenes as they came, if there are any. ``misfit`` marks those in which
    the estimator saw a signal that fits no direction.
    """
    n_sensors, width = covariance.shape[1], reported.shape[1]
    count = credited(background, n_snapshots)
    noise = scattered(background, covariance)
    fitted = search(manifold, covariance / noise[:, None, None], count, min(width, n_sensors - 1))
    steering, n_fitted = manifold.steering(fitted), _present(fitted).sum(axis=1)
    # A signal that fits no direction is one eigenvector, however many plane waves it takes.
    edge, coherent = (1 + np.sqrt(n_sensors / count)) ** 2, misfit & (n_fitted > 1)
    rank = (np.linalg.eigvalsh(covariance[coherent]) > edge).sum(axis=1)
    coherent[coherent] = rank < n_fitted[coherent]
    bursts = 0 if snapshots is None else burstiness(background, snapshots, steering)
    stale = has_changed(manifold, background, covariance, fitted, count, noise) & ~coherent
    if (again := stale & (n_fitted < n_sensors - 1)).any():
        # The cause may be one more source, which the allowance for scatter kept out.
        more = fit_counts(manifold, covariance[again], n_fitted[again] + 1, width + 1)
        stale[again] = has_changed(
            manifold, background, covariance[again], more, count, noise[again]
        )
    stale |= is_quieter(background, covariance, n_snapshots) | (bursts > _BURSTS_CERTAIN)
    stale &= covariance.any(axis=(1, 2))
    trusted = ~stale & ~coherent & (bursts < _BURSTS_POSSIBLE)

    covariance = covariance / _drift(covariance, steering, n_snapshots)[:, None, None]
    present = _present(reported)
    kept = present & (significance(manifold, background, covariance, reported, n_snapshots) > 0)
    if counts is not None:
        fitted = fit_counts(manifold, covariance, counts, width)
    # The fit stands if the estimator's own sources add nothing to it. One that is far from all of
    # its sources, as a faint one beside a jammer is, joins it.
    apart = manifold.space.phase_distance(reported[:, :, None], fitted[:, None])
    near = (apart < _SAME_SOURCE).any(axis=2) | (counts is not None)
    alone, together = (
        count * weigh(manifold.steering(_joined(fitted, reported, chosen)), covariance).total
        for chosen in (np.zeros_like(kept), kept & near)
    )
    replaced = together - alone < threshold(manifold.space, count, FALSE_ALARMS)
    replaced &= background.is_coloured
    if counts is not None:
        replaced |= (kept != present).any(axis=1) & (background.n_spikes > 0)
    replaced &= trusted

    vectors = _joined(fitted, reported, kept & ~near)
    odds = significance(manifold, background, covariance, vectors, n_snapshots)
    is_fitted = np.arange(vectors.shape[1]) < _present(fitted).sum(axis=1, keepdims=True)
    sure = is_fitted | _present(vectors) & (odds > 0)
    confidence = compact(np.dstack([1 / (1 + np.exp(-odds.clip(-30, 30)))] * 3), sure, width)
    kept = present if counts is not None else kept | present & stale[:, None]
    n_final = np.where(replaced, sure.sum(axis=1), kept.sum(axis=1))
    explained = trusted & (n_fitted < width) & (n_final >= n_fitted) & background.is_coloured
    vectors = compact(vectors, sure, width)
    return Verdict(kept, replaced, vectors, confidence[..., 0], stale, explained)


def _drift(covariance: NDArray, steering: NDArray, n_snapshots: int) -> NDArray:
    """Return the change in the floor, as far as the scene is long enough to show one."""
    level = residual_level(covariance, steering)
    chance = 3 / np.sqrt(n_snapshots * (steering.shape[1] - steering.any(axis=1).sum(axis=1)))
    drift = np.clip(1, level / (1 + chance), level / np.maximum(1 - chance, 1e-3))
    return np.clip(drift, 1 / (1 + 4 * DRIFT), 1 + 4 * DRIFT)


def _present(vectors: NDArray) -> NDArray:
    return ~np.isnan(vectors[..., 0])


def _joined(first: NDArray, second: NDArray, chosen: NDArray) -> NDArray:
    """Return all of the first vectors and then some of the second, packed to the front."""
    kept = np.hstack([_present(first), chosen])
    return compact(np.hstack([first, second]), kept, max(1, kept.sum(axis=1).max()))
