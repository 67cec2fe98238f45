"""Levenberg-Marquardt descent over directions, in which each scene stops when it has converged."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._algebra import diagonal
from ..directions import DirectionSpace

# In radians of RMS phase, and in nepers.
_LONGEST_MOVE, _LONGEST_CHANGE = 0.5, 2.0
_FIRST_DAMPING, _PROBE = 1e-3, 1e-6


class Point(NamedTuple):
    """Unit vectors (n_scenes, n_sources, 3), and log signal-to-noise ratios if a model has any."""

    directions: NDArray
    levels: NDArray


class Quadratic(NamedTuple):
    """Minus one snapshot's log-likelihood, with its gradient and an approximate Hessian.

    The parameters are each source's steps along the space's tangents, and then the levels.
    """

    cost: NDArray
    gradient: NDArray
    hessian: NDArray


Criterion = Callable[[DirectionSpace, NDArray, Point], Quadratic]
"""``criterion(space, covariance, point)``, for covariances of unit trace."""


def flat_derivatives(space: DirectionSpace, directions: NDArray) -> tuple[NDArray, ...]:
    """Return the steering, a column of slopes for each parameter, and each column's source."""
    steering, slopes = space.steering_derivatives(directions)
    owner = np.arange(directions.shape[1]).repeat(space.n_angles)
    return steering, slopes.reshape(*steering.shape[:2], -1), owner


def descend(
    space: DirectionSpace,
    criterion: Criterion,
    covariance: NDArray,
    start: Point,
    max_steps: int,
    tolerance: NDArray | float,
) -> tuple[Point, NDArray]:
    """Return where each scene ends, and its cost, which never rises.

    A scene is done when its next step promises less than ``tolerance``.
    """
    directions, levels = start.directions.copy(), start.levels.copy()
    rows = np.arange(len(directions))
    here = criterion(space, covariance, start)
    costs, tolerances = here.cost.copy(), np.broadcast_to(tolerance, len(rows))
    damping, stalled = np.full(len(rows), _FIRST_DAMPING), np.zeros(len(rows), bool)
    for _ in range(max_steps):
        moves, changes, promise = _step(space, directions[rows], here, damping, stalled)
        going = promise > tolerances[rows]
        if not going.any():
            break
        if not going.all():
            here, covariance = Quadratic(*(part[going] for part in here)), covariance[going]
            rows, moves, changes, promise, damping, stalled = (
                part[going] for part in (rows, moves, changes, promise, damping, stalled)
            )
        trial = Point(space.move(directions[rows], moves), levels[rows] + changes)
        there = criterion(space, covariance, trial)
        delivered = (here.cost - there.cost) / promise
        better = delivered > 0
        for old, new in zip(here, there, strict=True):
            old[better] = new[better]
        directions[rows[better]], levels[rows[better]] = (part[better] for part in trial)
        costs[rows] = here.cost
        stalled |= delivered < 0.25
        damping = np.where(delivered > 0.25, damping / 5, 6 * damping + 0.02 * ~better)
    return Point(directions, levels), costs


def _step(
    space: DirectionSpace, directions: NDArray, here: Quadratic, damping: NDArray, stalled: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the damped steps of the directions and of the levels, and the fall they promise."""
    shape = (*directions.shape[:2], space.n_angles)
    n_moves = shape[1] * shape[2]
    rates = np.fmax(space.phase_distance(space.tangents(directions), np.zeros(3)), 1)
    reach = np.full(here.gradient.shape, _LONGEST_CHANGE)
    reach[:, :n_moves] = _LONGEST_MOVE / rates.reshape(-1, n_moves)
    # The second term keeps a fading source, whose curvature vanishes first, within its reach.
    curvature = np.abs(diagonal(here.hessian)) + np.abs(here.gradient) / (2 * reach)
    scale = 1 / np.sqrt(curvature + 1e-12)
    system = here.hessian * scale[:, :, None] * scale[:, None]
    diagonal(system)[...] = 1 + 1e-9 + damping[:, None]
    if stalled.any():
        downhill = -here.gradient[:, :n_moves].reshape(shape)[stalled]
        walls = _walls(space, directions[stalled], downhill)
        walls *= scale[:, :n_moves].reshape(shape)[stalled]
        walls /= np.linalg.norm(walls, axis=2, keepdims=True) + 1e-300
        stiffness = np.einsum("nka,nkb,kl->nkalb", walls, 1e6 * walls, np.eye(shape[1]))
        system[stalled, :n_moves, :n_moves] += stiffness.reshape(-1, n_moves, n_moves)
    step = -scale * np.linalg.solve(system, (scale * here.gradient)[..., None])[..., 0]
    step /= np.maximum(np.abs(step / reach).max(axis=1, keepdims=True), 1)
    promise = np.abs((step * here.gradient).sum(axis=1)) / 2
    return step[:, :n_moves].reshape(shape), step[:, n_moves:], promise


def _walls(space: DirectionSpace, directions: NDArray, downhill: NDArray) -> NDArray:
    """Return the part of each downhill direction that an edge of the space blocks.

    A source held at an edge would otherwise spoil every step of the others.
    """
    wanted = downhill / (np.linalg.norm(downhill, axis=2, keepdims=True) + 1e-300)
    shift = np.nan_to_num(space.move(directions, _PROBE * wanted) - directions) / _PROBE
    tangents = np.nan_to_num(space.tangents(directions))
    lowered = tangents @ space.phase_metric
    metric = lowered @ tangents.swapaxes(2, 3) + 1e-12 * np.eye(space.n_angles)
    blocked = wanted - np.linalg.solve(metric, lowered @ shift[..., None])[..., 0]
    size = np.linalg.norm(blocked, axis=2, keepdims=True)
    # A far larger difference is a step that came round from the other end.
    return np.where((size > 0.05) & (size < 2), blocked, 0)
