"""MUSIC for stationary sources that overlap at every time and frequency."""

from __future__ import annotations

from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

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
# The most correlation between the sources' signals, as -log det: 0.8 between two of them.
_DEPENDENCE = 1.0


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
    values, bases = np.linalg.eigh(covariance)
    values = values[:, ::-1] + 1e-6 * values[:, -1:] + 1e-30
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
            if n_spare:
                # The best height is known only near the top.
                top, level = table.climb(top, fit)
            is_new = all(table.distances(top[None], other[None]) > 0.3 for other, _ in tops)
            if is_new and 1 - fit(table.raised(top)[level, None]) < _MISFIT * (1 - heights.mean()):
                tops.append((top, level))
        if len(tops) < count:
            continue
        steering = table.layout.steering(np.array([table.raised(v)[i] for v, i in tops]), hertz)
        dependence, chosen = min(
            (_dependence(covariance[used], steering[..., some]), some)
            for some in map(list, combinations(range(len(tops)), count))
        )
        if dependence < _DEPENDENCE or not n_spare:
            describe = partial(_describe, table, signal, hertz, confidence, n_kept)
            return [describe(*tops[index]) for index in chosen]
    return []


def _dependence(covariance: NDArray, steering: NDArray) -> float:
    """Return how correlated the signals of these steering vectors are: 0 if not at all."""
    unmixing = np.linalg.pinv(steering)
    signals = unmixing @ covariance @ unmixing.conj().swapaxes(1, 2)
    powers = np.einsum("bii->bi", signals).real + 1e-300
    return float(np.median(np.log(powers).sum(axis=1) - np.linalg.slogdet(signals)[1]))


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
