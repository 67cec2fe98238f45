"""The distance from each reported direction within which the true one lies nine times in ten."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._parallel import fill_rows
from ..directions import DirectionSpace
from ..likelihood import adjoint, diagonal, power
from ._margin_interval import to_degrees
from ._margin_subspace import Departure, departure, project_out

# Relative RMS errors of the array's response that are weighed against each other.
_ERRORS = np.geomspace(1e-3, 1, 10)
_PRIOR = np.zeros(10)


def margins(
    space: DirectionSpace,
    scenes: NDArray,
    vectors: NDArray,
    *,
    precomputed: bool = False,
    n_snapshots: int | None = None,
) -> NDArray:
    """Return the great-circle degrees within which each true direction lies nine times in ten.

    Parameters
    ----------
    space : DirectionSpace
        The array, and the directions that were searched.
    scenes : complex ndarray of shape (n_scenes, n_sensors, n_snapshots)
        Validated snapshots, or with ``precomputed`` their covariances.
    vectors : ndarray of shape (n_scenes, width, 3)
        The reported directions, NaN where absent.
    precomputed : bool, default=False
        Whether the scenes are covariances.
    n_snapshots : int, optional
        The snapshots behind each of those covariances.

    Returns
    -------
    ndarray of shape (n_scenes, width)
        Above 0 and at most 180, and NaN where absent.
    """
    n_sensors = scenes.shape[1]
    count = (n_snapshots or 100 * n_sensors) if precomputed else scenes.shape[2]
    present = ~np.isnan(vectors[..., 0])

    def compute(rows: slice) -> NDArray:
        found = present[rows]
        degrees, n_found = np.full(found.shape, np.nan), found.sum(axis=1)
        for n_sources in np.unique(n_found[n_found > 0]):
            alike = n_found == n_sources
            chosen = found & alike[:, None]
            some = scenes[rows] if alike.all() else scenes[rows][alike]
            directions = vectors[rows][chosen].reshape(-1, n_sources, 3)
            degrees[chosen] = _margins(space.whole, some, directions, count, precomputed).ravel()
        return degrees

    size = n_sensors * max(scenes.shape[2], 4 * vectors.shape[1])
    return fill_rows(np.empty(present.shape), compute, size, None)


def _margins(
    space: DirectionSpace, scenes: NDArray, vectors: NDArray, n_snapshots: int, precomputed: bool
) -> NDArray:
    """Return the margins of scenes that all have as many sources."""
    n_scenes, n_sources = vectors.shape[:2]
    n_sensors, n_angles = scenes.shape[1], space.n_angles
    if n_sources >= n_sensors:
        return np.full((n_scenes, n_sources), 180.0)
    steering, slopes = space.steering_derivatives(vectors)
    basis = np.linalg.qr(steering)[0]
    seen = departure(scenes, basis, n_snapshots, precomputed)
    slopes = project_out(basis, slopes.reshape(n_scenes, n_sensors, -1))
    odds, shifts, covariances, dof = _fits(space, seen, steering, slopes, n_snapshots)
    shape = (n_scenes, -1, n_sources, n_angles)
    blocks = np.einsum("ngiaib->nigab", covariances.reshape(*shape, n_sources, n_angles))
    shifts = shifts.reshape(shape).swapaxes(1, 2)
    return to_degrees(space, vectors, odds[:, None], shifts, blocks, dof[:, None])


def _fits(
    space: DirectionSpace, seen: Departure, steering: NDArray, slopes: NDArray, n_snapshots: int
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Take a Gauss-Newton step of weighted subspace fitting at each level of the array's error."""
    n_scenes, n_sensors, n_sources = steering.shape
    n_spare, n_columns = n_sensors - n_sources, min(n_sources, n_snapshots)
    floor, dof = seen.floor, seen.dof
    if n_snapshots <= n_sources:
        free = max(2 * n_spare * n_columns - slopes.shape[2], 1)
        floor = np.maximum(2 * power(seen.outside).sum(axis=(1, 2)) * n_snapshots / free, 1e-14)
        dof = np.full(n_scenes, float(free))
    signal = np.maximum(seen.values - floor[:, None], 0.05 * seen.values)
    gram = adjoint(steering) @ steering
    diagonal(gram)[...] *= 1 + 1e-10
    mixing = np.linalg.solve(gram + 1e-30 * np.eye(n_sources), adjoint(steering) @ seen.vectors)
    mixing = (mixing * (signal / np.sqrt(seen.values))[:, None]).repeat(space.n_angles, axis=1)

    # Products within each spike, and then within all the rest, where the noise is white.
    both = np.concatenate([slopes, seen.outside], axis=2)
    along = adjoint(seen.spikes) @ both
    rest = both - seen.spikes @ along
    products = np.concatenate(
        [along.conj()[..., None] * along[:, :, None], (adjoint(rest) @ rest)[:, None]], axis=1
    )
    is_spike = seen.spikes.any(axis=1)
    sizes = np.column_stack([is_spike, n_spare - is_spike.sum(axis=1)])
    noise = np.column_stack([seen.levels, floor]) / n_snapshots
    errors = _ERRORS**2 + getattr(space.array, "response_error", 0) ** 2
    variance = noise[:, None, :, None] + errors[:, None, None] * signal[:, None, None] / n_sensors
    used = np.arange(n_sources) >= n_sources - n_columns
    precision = (used / variance).reshape(n_scenes, len(errors), -1)

    p = slopes.shape[2]
    coupling = mixing.conj().swapaxes(1, 2)[..., None] * mixing.swapaxes(1, 2)[:, :, None]
    terms = (products[:, :, None, :p, :p] * coupling[:, None]).real
    information = 2 * (precision @ terms.reshape(n_scenes, -1, p * p)).reshape(n_scenes, -1, p, p)
    pulls = (products[:, :, :p, p:] * mixing.conj()[:, None]).real.swapaxes(2, 3)
    score = 2 * precision @ pulls.reshape(n_scenes, -1, p)
    diagonal(information)[...] += 1e-10 * diagonal(information) + 1
    covariances = np.linalg.inv(information)
    shifts = (covariances @ score[..., None])[..., 0]
    energy = diagonal(products)[..., p:].reshape(n_scenes, -1, 1)
    misfit = (precision @ energy)[..., 0] - (score * shifts).sum(axis=2) / 2
    spread = (np.log(variance) @ used * sizes[:, None]).sum(axis=2)
    log_odds = _PRIOR - misfit - spread - np.linalg.slogdet(information)[1] / 2
    odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True), shifts, covariances, dof
