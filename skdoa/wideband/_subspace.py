"""MUSIC for stationary sources that overlap at every time and frequency."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from .._algebra import quadratic_form
from ._error import BandScores, ErrorFeatures, direction_error
from ._layout import Layout
from ._patches import Patches
from ._source import Source
from ._steering_table import SteeringTable
from ._wavefront import Wavefront

_N_BINS = 16
# The least ratio of a source's eigenvalue to the next, and to the first.
_GAP, _FAINTEST = 8, 0.005
# The most of a source's steering that may lie outside the signal subspace, against the mean of all
# directions. A diffuse field leaves little of any outside.
_MISFIT = 0.06
# Of `_cost`: as much as a correlation of 0.93 between two of the sources has.
_MOST_COST = 2.0


def overlapping_sources(
    table: SteeringTable, patches: Patches, starts: NDArray, confidence: float
) -> list[Source]:
    """Return two or more sources that MUSIC shows beyond doubt, or none.

    Their patches would vote for the directions between them. Echoes close the gap between the
    eigenvalues, so this is for the open air, open water and sources close by. ``starts``
    are vectors to climb from, besides the peaks of the spectrum.
    """
    _, n_kept, width, n_sensors = patches.cells.shape
    if n_sensors < 3 or n_kept < 2 * n_sensors:
        return []
    # At low frequencies, a diffuse field has few dimensions too.
    n_bins = len(table.layout.frequencies)
    bins = np.unique(np.linspace(0.4 * n_bins, n_bins - 1, _N_BINS).astype(int))
    cells = patches.cells[bins // width, :, bins % width].astype(complex)
    covariance = cells.swapaxes(1, 2) @ cells.conj()
    covariance += 1e-6 * np.einsum("bii->b", covariance)[:, None, None] * np.eye(n_sensors)
    values, bases = np.linalg.eigh(covariance)
    values = values[:, ::-1] + 1e-30
    clear = (values[:, :-1] > _GAP * values[:, 1:]) & (values[:, :-1] > _FAINTEST * values[:, :1])
    for count in 1 + np.flatnonzero(clear.mean(axis=0) >= 0.5)[::-1]:
        if count == 1:
            break
        used = clear[:, count - 1]
        signal = bases[used, :, -count:].conj().swapaxes(1, 2)
        hertz = table.layout.frequencies[bins[used]]
        by_bin = partial(_fit, signal, table.layout, hertz)

        def fit(vectors: NDArray, by_bin: BandScores = by_bin) -> NDArray:
            return by_bin(vectors).mean(axis=0)

        heights = np.max([fit(points) for points in table.raised(table.points)], axis=0)
        is_peak = heights >= np.where(table.kernel > 0.5, heights, -np.inf).max(axis=1)
        # With one noise dimension, some directions fit the subspace though they hold no source.
        n_spare = 2 * (count == n_sensors - 1)
        peaks = table.points[is_peak][np.argsort(-heights[is_peak])[: count + n_spare]]
        tops: list[tuple[NDArray, int]] = []
        for start in [*peaks, *starts[: 2 * n_spare]]:
            top, level = table.climb(start, fit)
            is_new = all(table.distances(top[None], other[None]) > 0.3 for other, _ in tops)
            if is_new and 1 - fit(table.raised(top)[level, None]) < _MISFIT * (1 - heights.mean()):
                tops.append((top, level))
        if len(tops) < count:
            continue
        cost = partial(_cost, table.layout, hertz, covariance[used])
        arrivals = np.array([table.raised(top)[level] for top, level in tops])
        subsets = np.array(list(combinations(range(len(tops)), count)))
        chosen = subsets[cost(arrivals[subsets]).argmin()]
        tops, arrivals = [tops[index] for index in chosen], arrivals[chosen]
        # A peak merges with a false one close by, which the likelihood tells from it.
        for index in list(range(count)) * n_spare:
            tops[index] = table.climb(tops[index][0], partial(_moving_one, cost, arrivals, index))
            arrivals[index] = table.raised(tops[index][0])[tops[index][1]]
        if not n_spare or cost(arrivals[None])[0] < _MOST_COST:
            return [_describe(table, signal, hertz, confidence, n_kept, *top) for top in tops]
    return []


def _cost(layout: Layout, hertz: NDArray, covariance: NDArray, vectors: NDArray) -> NDArray:
    """Return how much less likely the covariances are than they can be, for a snapshot and a bin.

    The model is of uncorrelated sources in white noise, at each set of vectors (n_sets, n, 3).
    """
    steering = layout.steering(vectors.reshape(-1, 3), hertz)
    steering = steering.reshape(*steering.shape[:2], *vectors.shape[:2]).transpose(2, 0, 1, 3)
    unmixing = np.linalg.pinv(steering)
    powers = quadratic_form(covariance, unmixing.conj().swapaxes(2, 3))
    left = np.eye(len(layout.sensors)) - steering @ unmixing
    noise = np.einsum("sbij,bji->sb", left, covariance).real / (
        len(layout.sensors) - vectors.shape[1]
    )
    volume = np.linalg.slogdet(steering.conj().swapaxes(2, 3) @ steering)[1]
    modelled = volume + np.log(powers + 1e-300).sum(axis=2)
    modelled += (len(layout.sensors) - vectors.shape[1]) * np.log(np.abs(noise) + 1e-300)
    return np.asarray((modelled - np.linalg.slogdet(covariance)[1]).mean(axis=1))


def _moving_one(
    cost: Callable[[NDArray], NDArray], vectors: NDArray, index: int, trials: NDArray
) -> NDArray:
    sets = np.tile(vectors, (len(trials), 1, 1))
    sets[:, index] = trials
    return -cost(sets)


def _describe(
    table: SteeringTable,
    signal: NDArray,
    hertz: NDArray,
    confidence: float,
    n_frames: int,
    vector: NDArray,
    level: int,
) -> Source:
    def by_bin(vectors: NDArray) -> NDArray:
        return _fit(signal, table.layout, hertz, table.raised(vectors)[level])

    # The source's wavefront is its plane wave's projection on the signal subspace.
    raised = table.raised(vector)[level]
    wave = signal.conj().swapaxes(1, 2) @ (signal @ table.layout.steering(raised[None], hertz))
    covariance = (wave * wave.conj().swapaxes(1, 2))[:, None]
    front = Wavefront(
        table.layout, raised, hertz[:, None], covariance, np.full(len(hertz), n_frames)
    )
    error = direction_error(table.space, vector, by_bin, front)
    return Source(vector, confidence, error._replace(features=ErrorFeatures(subspace=1)))


def _fit(signal: NDArray, layout: Layout, hertz: NDArray, vectors: NDArray) -> NDArray:
    """Return the part of each direction's steering that lies in each bin's signal subspace."""
    steering = layout.steering(vectors, hertz)
    return (np.abs(signal @ steering) ** 2).sum(axis=1) / (np.abs(steering) ** 2).sum(axis=1)


def is_mixture(table: SteeringTable, sources: NDArray, vectors: NDArray) -> NDArray:
    """Mark the vectors that a mixture of these sources could pass for."""
    hertz = np.quantile(table.layout.frequencies, [0.35, 0.55])
    span = np.linalg.qr(table.layout.steering(sources, hertz))[0].conj().swapaxes(1, 2)
    return _fit(span, table.layout, hertz, vectors).mean(axis=0) > 0.7
