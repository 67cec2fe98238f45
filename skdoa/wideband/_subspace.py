"""MUSIC for stationary sources that overlap at every time and frequency."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ._layout import Layout
from ._patches import Patches
from ._steering_table import SteeringTable

_N_BINS = 16
# The least ratio of a source's eigenvalue to the next, and to the first.
_GAP, _FAINTEST = 8, 0.005
# The most of a source's steering that may lie outside the signal subspace, against the mean of all
# directions. A diffuse field leaves little of any outside.
_MISFIT = 0.06


def overlapping_sources(table: SteeringTable, patches: Patches) -> NDArray:
    """Return the vectors (n, 3) of two or more sources that MUSIC shows beyond doubt, or none.

    Their patches would vote for the directions between them. Echoes close the gap between the
    eigenvalues, so this is for the open air, open water and sources close by.
    """
    none = np.empty((0, 3))
    _, n_kept, width, n_sensors = patches.cells.shape
    if n_sensors < 3 or n_kept < 2 * n_sensors:
        return none
    # At low frequencies, a diffuse field has few dimensions too.
    n_bins = len(table.layout.frequencies)
    bins = np.unique(np.linspace(0.4 * n_bins, n_bins - 1, _N_BINS).astype(int))
    cells = patches.cells[bins // width, :, bins % width].astype(complex)
    values, bases = np.linalg.eigh(cells.swapaxes(1, 2) @ cells.conj())
    values = values[:, ::-1] + 1e-6 * values[:, -1:] + 1e-30
    clear = (values[:, :-1] > _GAP * values[:, 1:]) & (values[:, :-1] > _FAINTEST * values[:, :1])
    for count in 1 + np.flatnonzero(clear.mean(axis=0) >= 0.5)[::-1]:
        if count == 1:
            break
        used = clear[:, count - 1]
        signal = bases[used, :, -count:].conj().swapaxes(1, 2)
        fit = partial(_fit, signal, table.layout, table.layout.frequencies[bins[used]])
        heights = np.max([fit(points) for points in table.raised(table.points)], axis=0)
        is_peak = heights >= np.where(table.kernel > 0.5, heights, -np.inf).max(axis=1)
        peaks = table.points[is_peak][np.argsort(-heights[is_peak])[:count]]
        tops = np.array([table.climb(peak, fit) for peak in peaks])
        misfit = 1 - np.max([fit(level) for level in table.raised(tops)], axis=0)
        if len(tops) == count and misfit.max() < _MISFIT * (1 - heights.mean()):
            return tops
    return none


def _fit(signal: NDArray, layout: Layout, hertz: NDArray, vectors: NDArray) -> NDArray:
    """Return the mean part of each direction's steering that lies in the signal subspace."""
    projected = signal @ layout.steering(vectors, hertz)
    return (np.abs(projected) ** 2).sum(axis=1).mean(axis=0) / len(layout.sensors)


def is_mixture(table: SteeringTable, sources: NDArray, vectors: NDArray) -> NDArray:
    """Mark the vectors that a mixture of these sources could pass for."""
    hertz = np.quantile(table.layout.frequencies, [0.35, 0.55])
    span = np.linalg.qr(table.layout.steering(sources, hertz))[0].conj().swapaxes(1, 2)
    return _fit(span, table.layout, hertz, vectors) > 0.7
