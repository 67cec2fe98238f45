"""More work on the fits that a few steps leave unsettled."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._algebra import diagonal
from .._validation import take_sources
from ._interference import LONG_RECORD, InterferenceFit, improve
from ._manifold import Manifold
from ._points import KnownSources, fit_point_sources
from ._snapshots import Snapshots

# A source's power over the noise's; the interferer's strength; radians of RMS phase.
_LOUD, _RULED_OUT, _SAME_PLACE = 200, 0.25, 0.15

_Work = Callable[[Manifold, Snapshots, InterferenceFit], InterferenceFit]


def settle(manifold: Manifold, snapshots: Snapshots, fit: InterferenceFit) -> InterferenceFit:
    """Carry a fit of four sources or more further, in the scenes that need it.

    Those have two angles, or the sharp likelihood of a loud source or a long record. Until a loud
    source has settled, others gather round it to make up for its error.
    """
    fit = _where(fit.strength < _RULED_OUT, _afresh, manifold, snapshots, fit)
    loud = fit.powers.max(axis=1) > _LOUD * fit.noise.mean(axis=1)
    slow = loud | (snapshots.credited > LONG_RECORD) | (manifold.n_angles > 1)
    return _where(slow, _further, manifold, snapshots, fit)


def _where(
    chosen: NDArray, work: _Work, manifold: Manifold, snapshots: Snapshots, fit: InterferenceFit
) -> InterferenceFit:
    if not chosen.any():
        return fit
    if chosen.all():
        return work(manifold, snapshots, fit)
    better = work(
        manifold, snapshots.take(chosen), InterferenceFit(*(values[chosen] for values in fit))
    )
    fit = InterferenceFit(*(values.copy() for values in fit))
    for values, new in zip(fit, better, strict=True):
        values[chosen] = new
    return fit


def _afresh(manifold: Manifold, snapshots: Snapshots, fit: InterferenceFit) -> InterferenceFit:
    """Find the sources again. An interferer that sat on one has split it in two."""
    covariance = snapshots.covariance()
    diagonal(covariance)[...] += fit.noise.max(axis=1, keepdims=True) - fit.noise
    known = KnownSources(fit.directions[:, 1:], fit.least_powers)
    points = fit_point_sources(manifold, covariance, fit.powers.shape[1] - 3, 1, known)
    fit = fit._replace(
        directions=np.hstack([fit.directions[:, :1], points.directions]),
        powers=np.hstack([fit.powers[:, :1], points.powers]),
    )
    return improve(manifold, snapshots, fit, n_added=2, fade=True)


def _further(manifold: Manifold, snapshots: Snapshots, fit: InterferenceFit) -> InterferenceFit:
    """Take more steps, and try the two weakest sources elsewhere."""
    for _ in range(2):
        fit = improve(manifold, snapshots, fit, n_added=0, fade=True)
    fit = _without_weakest(_fused(manifold, fit), 2)
    for n_added in (2, 0, 0):
        fit = improve(manifold, snapshots, fit, n_added=n_added, fade=True)
    return improve(manifold, snapshots, _fused(manifold, fit), n_added=0, fade=True)


def _fused(manifold: Manifold, fit: InterferenceFit) -> InterferenceFit:
    """Give each source's power to a stronger one at the same place."""
    directions, powers = fit.directions.copy(), fit.powers.copy()
    places, scenes = directions @ manifold.metric, np.arange(len(powers))
    close = np.linalg.norm(places[:, :, None] - places[:, None], axis=3) < _SAME_PLACE
    free = powers > 0
    for index in np.argsort(-_precedence(fit), axis=1).T[:-1]:
        joined = close[scenes, index] & free & free[scenes, index, None]
        free &= ~joined
        rows = np.flatnonzero(joined.sum(axis=1) > 1)
        weights = (powers * joined)[rows]
        mean = (weights[:, None] @ directions[rows])[:, 0]
        directions[rows, index[rows]] = mean / np.linalg.norm(mean, axis=1, keepdims=True)
        powers[rows] = np.where(joined[rows], 1e-5 * fit.noise[rows, :1], powers[rows])
        powers[rows, index[rows]] = weights.sum(axis=1)
    return fit._replace(directions=manifold.space.clip(directions), powers=powers)


def _precedence(fit: InterferenceFit) -> NDArray:
    """Return the powers, raised for known sources so that they keep their places."""
    powers = fit.powers.copy()
    powers[:, 1 : 1 + fit.least_powers.shape[1]] += 1e20 * fit.least_powers
    return powers


def _without_weakest(fit: InterferenceFit, n_dropped: int) -> InterferenceFit:
    kept = 1 + np.sort(np.argsort(_precedence(fit)[:, 1:], axis=1)[:, n_dropped:], axis=1)
    kept = np.pad(kept, ((0, 0), (1, 0)))
    return fit._replace(
        directions=take_sources(fit.directions, kept), powers=take_sources(fit.powers, kept)
    )
