"""The directions that a patch can vote for, and how well it matches each."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._validation import chunks
from ...directions import DirectionSpace
from ._chance import Pooled, emphases
from ._layout import Layout, aliasing_frequency
from ._patches import Patches, band_shape, in_bands

_MAX_PAIRS, _MAX_STEPS = 120, 6
# How much of the pattern that sound from all round leaves between sensors is disregarded.
_DIFFUSE_REJECTION = 0.95
# Degrees above a flat board from which a talker may be heard, when only azimuth is asked for.
_VOTED_HEIGHTS, _REFINED_HEIGHTS = (0, 50), (0, 25, 40, 55, 70)
# Radians by which echoes scatter votes, on an array whose phase turns at this rate with direction.
_SCATTER, _AT_RATE = np.radians(9), 2.2


class Votes(NamedTuple):
    """Each patch's choice, as arrays of shape (n_bands, n_kept).

    Attributes
    ----------
    choice : int ndarray
        An index into `Ballot.points`.
    match : ndarray
        1 for a single plane wave from there, and less for anything else.
    column : int ndarray
        An index into `Ballot.table`, which holds each point at several heights.
    """

    choice: NDArray
    match: NDArray
    column: NDArray


def cross_spectra(cells: NDArray, pairs: tuple[NDArray, NDArray]) -> NDArray:
    """Return each pair's real and imaginary product, along the last axis."""
    products = cells.take(pairs[0], axis=-1)
    products *= cells.conj().take(pairs[1], axis=-1)
    return products.view(products.real.dtype)


class Ballot:
    """Holds what a plane wave from each direction leaves between pairs of sensors."""

    def __init__(self, layout: Layout, space: DirectionSpace, any_height: bool) -> None:
        self.layout, self.space = layout, space
        first, second = np.triu_indices(len(layout.seconds), 1)
        baselines = layout.seconds[first] - layout.seconds[second]
        lengths = np.linalg.norm(baselines, axis=1)
        # A large array's pairs repeat each other, so some of every length will do.
        ranks = np.linspace(0, len(first) - 1, min(len(first), _MAX_PAIRS)).round().astype(int)
        used = np.argsort(lengths, kind="stable")[ranks]
        self.pairs, self._baselines = (first[used], second[used]), baselines[used]
        diffuse = np.sinc(2 * layout.frequencies[:, None] * lengths[used])
        diffuse /= np.sqrt((diffuse**2).sum(axis=1, keepdims=True) + 0.02 * len(used))
        self._diffuse = diffuse.astype(np.float32)

        squares, axes = np.linalg.eigh(space.phase_metric)
        rates = np.sqrt(np.abs(squares))
        self.scatter = min(_SCATTER * np.sqrt(_AT_RATE / rates[2]), 1.2 * _SCATTER)
        self._axes = axes * rates / (rates[2] * self.scatter)
        lies_flat = rates[0] < 0.05 * rates[1] and abs(axes[2, 0]) > 0.99
        self._any_height = any_height and lies_flat and rates[1] > 0.05 * rates[2]
        step = min(0.55 * self.scatter * rates[2], 0.5) * (1.4 if space.n_angles == 2 else 1)
        self.points, self._step = space.coarse(step), step / rates[2]
        tried = self.raised(self.points, _VOTED_HEIGHTS).reshape(-1, 3)
        layout.check_size(len(used) * len(tried))
        self.table = np.empty((*band_shape(layout), 2 * len(used), len(tried)), np.float32)
        sizes = np.zeros(len(diffuse))
        for part in chunks(len(tried), len(diffuse) * len(used), 2**20):
            patterns, size = self.patterns(tried[part])
            self.table[..., part] = np.moveaxis(in_bands(patterns.T, layout), (0, 1), (3, 2))
            sizes += size.sum(axis=1) / len(tried)
        present = in_bands(np.ones(len(sizes)), layout)
        self._clean = in_bands(sizes, layout).sum(axis=1) / present.mean(axis=1)
        self.centres = in_bands(layout.frequencies, layout).sum(axis=1) / present.sum(axis=1)
        self._delays = self.points @ (layout.seconds - layout.seconds.mean(axis=0)).T
        self._band_steering = np.exp(2j * np.pi * self.centres[:, None, None] * self._delays)
        # High bands point more sharply, until they have aliases.
        sharpest = min(self.centres[-1], aliasing_frequency(layout.seconds))
        self.sharpness = np.minimum(self.centres / sharpest, 1)

    def raised(self, vectors: NDArray, heights: tuple[int, ...] = _REFINED_HEIGHTS) -> NDArray:
        """Return vectors (..., 3) at each elevation that they stand for, along a new first axis."""
        if not self._any_height:
            return vectors[None]
        angles = np.radians(heights).reshape(-1, *[1] * vectors.ndim)
        return np.cos(angles) * vectors + np.sin(angles) * [0, 0, 1]

    def patterns(self, vectors: NDArray, dtype: type = np.float32) -> tuple[NDArray, NDArray]:
        """Return what `cross_spectra` are matched with, and a clean cell's score.

        The shapes are (n_bins, 2 * n_pairs, n) and (n_bins, n).
        """
        rates: NDArray = (2 * np.pi * self.layout.frequencies).astype(dtype)
        phase = rates[:, None, None] * (self._baselines @ vectors.T).astype(dtype)
        real, imaginary = self._without_diffuse(np.cos(phase)), np.sin(phase)
        size = np.sqrt((real**2 + imaginary**2).sum(axis=1))
        both = np.stack([self._without_diffuse(real), imaginary], axis=2) / size[:, None, None]
        return both.reshape(len(both), -1, len(vectors)), size

    def _without_diffuse(self, real: NDArray) -> NDArray:
        along = self._diffuse[:, None] @ real
        return real - _DIFFUSE_REJECTION * self._diffuse[..., None] * along

    def distances(self, first: NDArray, second: NDArray) -> NDArray:
        """Return how far apart vectors look to the array, in units of the votes' scatter."""
        a, b = first @ self._axes, second @ self._axes
        return np.sqrt(np.abs((a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T))

    def climb(self, vector: NDArray, objective: Callable[[NDArray], NDArray]) -> NDArray:
        """Move a vector to the top of its peak, by parabolas through ever closer points."""
        space = self.space
        if space.n_angles == 2:
            start = vector[None, None]
            return space.refine(start, lambda trials, _: objective(trials[0])[None])[0, 0]
        level = objective(self.raised(vector)).argmax() if self._any_height else 0
        reach = 0.7 * self._step
        for _ in range(_MAX_STEPS):
            trials = space.move(np.tile(vector, (3, 1)), np.array([[-reach], [0], [reach]]))
            behind, centre, ahead = objective(self.raised(trials)[level])
            rise, bend = ahead - behind, 2 * centre - ahead - behind
            step = reach * rise / max(2 * bend, abs(rise) / 2, 1e-300)
            vector = space.move(vector, np.array([step]))
            # At the end of a line's view a trial is cut short, which bends the parabola.
            strides = np.linalg.norm(np.diff(trials, axis=0) @ self._axes, axis=1)
            if abs(step) < 0.5 * reach and strides.min() > 0.9 * strides.max():
                break
            reach = max(reach / 3, abs(step) / 2)
        return vector

    def aliases(self, point: int) -> NDArray:
        """Mark the points that look like this one from another lobe, as (n_bands, n_points)."""
        steering, apart = self._band_steering, (self._delays - self._delays[point]).std(axis=1)
        overlap = np.abs(steering @ steering[:, point, :, None].conj())[..., 0] / steering.shape[2]
        return (overlap > 0.7) & (2 * np.pi * self.centres[:, None] * apart > 1.5)

    def vote(self, patches: Patches) -> tuple[Votes, Pooled]:
        """Return the votes, and the scene's cross-spectra summed over time."""
        n_bands, n_kept = patches.frames.shape
        table = self.table.reshape(n_bands, -1, self.table.shape[-1])
        choice, best = np.empty((n_bands, n_kept), int), np.empty((n_bands, n_kept), np.float32)
        stress = emphases(patches)
        sums = np.zeros((len(stress), *table.shape[:2]), np.float32)
        for band in range(n_bands):
            for part in chunks(n_kept, max(table.shape[1:]), 2**20):
                cells = patches.cells[band, part]
                cross = cross_spectra(cells, self.pairs).reshape(len(cells), -1)
                scores = cross @ table[band]
                choice[band, part] = scores.argmax(axis=1)
                best[band, part] = scores[np.arange(len(scores)), choice[band, part]]
                sums[:, band] += stress[:, band, part] @ cross
        match = np.clip(best / (patches.weight * self._clean[:, None] + 1e-20), 0, 1)
        pooled = Pooled(
            cross=sums.reshape(-1, *self.table.shape[:3]),
            weight=(stress * patches.weight).sum(axis=2, dtype=float),
            variance=(stress**2 * patches.squared_weight).sum(axis=2, dtype=float),
        )
        return Votes(choice % len(self.points), match, choice), pooled
