"""A table of plane waves' cross-spectra, against which each patch is matched."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks
from ..directions import DirectionSpace
from ..peaks import refine_peaks
from ._layout import Layout, aliasing_frequency, band_shape, in_bands
from ._noise_test import CrossSpectra, weightings
from ._patches import Patches

_MAX_PAIRS, _MAX_POINTS = 120, 2**13
# The share of a diffuse field's coherence that is projected out of each template.
_DIFFUSE_REJECTION = 0.95
# Degrees above a flat board from which a talker may be heard, when only azimuth is asked for.
_VOTED_HEIGHTS, _REFINED_HEIGHTS = (0, 50), (0, 25, 40, 55, 70)
# Radians by which echoes scatter votes, on an array whose phase turns at this rate with direction.
_SCATTER, _AT_RATE = np.radians(9), 2.2
# The share of a source's score at which an alias cannot be ruled out.
_RIVAL = 0.9


class Votes(NamedTuple):
    """Each patch's choice, as arrays of shape (n_bands, n_kept).

    Attributes
    ----------
    choice : int ndarray
        An index into `SteeringTable.points`.
    match : ndarray
        1 for a single plane wave from there, and less for anything else.
    column : int ndarray
        An index into `SteeringTable.templates`, which holds each point at several heights.
    """

    choice: NDArray
    match: NDArray
    column: NDArray


def cross_spectra(cells: NDArray, pairs: tuple[NDArray, NDArray]) -> NDArray:
    """Return each pair's real and imaginary product, along the last axis."""
    products = cells.take(pairs[0], axis=-1)
    products *= cells.conj().take(pairs[1], axis=-1)
    return products.view(products.real.dtype)


def _noise_patterns(layout: Layout, pairs: tuple[NDArray, NDArray]) -> NDArray:
    """Return the `cross_spectra` that noise leaves, as near-orthonormal (n_bins, n, 2 * n_pairs).

    These are a diffuse field's, and after whitening also those of the sensors' own noise.
    """
    fields = [np.sinc(2 * layout.frequencies[:, None, None] * layout.gaps).astype(complex)]
    if (whitener := layout.whitener) is not None:
        fields = [whitener @ whitener, whitener @ fields[0] @ whitener]
    patterns: list[NDArray] = []
    for field in fields:
        level = np.einsum("bii->b", field).real[:, None] / field.shape[1]
        pattern = np.ascontiguousarray(field[(..., *pairs)]).view(float) / level
        for other in patterns:
            pattern -= other * (other * pattern).sum(axis=1, keepdims=True)
        squares = (pattern**2).sum(axis=1, keepdims=True)
        patterns.append(pattern / np.sqrt(squares + 0.02 * len(pairs[0])))
    return np.stack(patterns, axis=1)


class SteeringTable:
    """The cross-spectra of a plane wave from each of ``points``, in each bin."""

    def __init__(self, layout: Layout, space: DirectionSpace, any_height: bool) -> None:
        self.layout, self.space = layout, space
        first, second = np.triu_indices(len(layout.seconds), 1)
        lengths = layout.gaps[first, second]
        # A large array's pairs repeat each other, so some of every length will do.
        ranks = np.linspace(0, len(first) - 1, min(len(first), _MAX_PAIRS)).round().astype(int)
        used = np.argsort(lengths, kind="stable")[ranks]
        self.pairs = first[used], second[used]
        self._rejected = _noise_patterns(layout, self.pairs)

        squares, axes = np.linalg.eigh(space.phase_metric)
        rates = np.sqrt(np.abs(squares))
        self.scatter = min(_SCATTER * np.sqrt(_AT_RATE / rates[2]), 1.2 * _SCATTER)
        self._axes = axes * rates / (rates[2] * self.scatter)
        self._any_height = any_height
        step = min(0.55 * self.scatter * rates[2], 0.5) * (1.4 if space.n_angles == 2 else 1)
        self.points = space.coarse(step)
        if len(self.points) > _MAX_POINTS:
            raise ValueError(
                f"This array needs {len(self.points)} directions searched, and the limit is "
                f"{_MAX_POINTS}. Check that positions are in metres, or lower the top of the band."
            )
        self.kernel = np.empty((len(self.points),) * 2, np.float32)
        for rows in chunks(len(self.points), len(self.points)):
            self.kernel[rows] = self.likeness(self.points[rows])
        self._azimuths = np.sort(space.to_angles(self.points), axis=0)
        tried = self.raised(self.points, _VOTED_HEIGHTS).reshape(-1, 3)
        layout.check_size(len(used) * len(tried))
        self.templates = np.empty((*band_shape(layout), 2 * len(used), len(tried)), np.float32)
        sizes = np.zeros(len(layout.frequencies))
        for part in chunks(len(tried), len(layout.frequencies) * len(used), 2**20):
            patterns, size = self.patterns(tried[part])
            self.templates[..., part] = in_bands(patterns.T, layout).transpose(2, 3, 0, 1)
            sizes += size.sum(axis=1) / len(tried)
        present = in_bands(np.ones(len(sizes)), layout)
        self._clean = in_bands(sizes, layout).sum(axis=1) / present.mean(axis=1)
        self.centres = in_bands(layout.frequencies, layout).sum(axis=1) / present.sum(axis=1)
        self._delays = self.points @ (layout.seconds - layout.seconds.mean(axis=0)).T
        self._band_steering = layout.phases(self.points, self.centres).swapaxes(1, 2)
        # High bands point more sharply, until they have aliases.
        self._aliasing = aliasing_frequency(layout.seconds)
        sharpest = min(self.centres[-1], self._aliasing)
        self.sharpness = np.minimum(self.centres / sharpest, 1)

    def raised(self, vectors: NDArray, heights: tuple[int, ...] = _REFINED_HEIGHTS) -> NDArray:
        """Return vectors (..., 3) at each elevation that they stand for, along a new first axis."""
        if not self._any_height:
            return vectors[None]
        angles = np.radians(heights).reshape(-1, *[1] * vectors.ndim)
        return np.cos(angles) * vectors + np.sin(angles) * [0, 0, 1]

    def patterns(self, vectors: NDArray) -> tuple[NDArray, NDArray]:
        """Return the templates that `cross_spectra` are matched with, and a clean cell's score.

        The shapes are (n_bins, n, 2 * n_pairs) and (n_bins, n).
        """
        waves = cross_spectra(self.layout.phases(vectors).swapaxes(1, 2), self.pairs)
        waves = self._without_noise(waves)
        size = np.sqrt(np.einsum("fnp,fnp->fn", waves, waves))
        return self._without_noise(waves) / size[..., None], size

    def _without_noise(self, waves: NDArray) -> NDArray:
        return waves - _DIFFUSE_REJECTION * (waves @ self._rejected.swapaxes(1, 2)) @ self._rejected

    def distances(self, first: NDArray, second: NDArray) -> NDArray:
        """Return how far apart vectors look to the array, in units of the votes' scatter."""
        a, b = first @ self._axes, second @ self._axes
        return np.sqrt(np.abs((a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T))

    def likeness(self, vectors: NDArray) -> NDArray:
        """Return a Gaussian kernel of the `distances` from vectors to the points."""
        distance = self.distances(vectors, self.points)
        # Cut off, since products of denormal numbers are slow.
        return np.exp(-(distance**2) / 2) * (distance < 6)

    def climb(
        self, vector: NDArray, objective: Callable[[NDArray], NDArray]
    ) -> tuple[NDArray, int]:
        """Return the top of a vector's peak, and the index of its height in `raised`."""
        space = self.space
        if space.n_angles == 2:
            start = vector[None, None]
            return space.refine(start, lambda trials, _: objective(trials[0])[None])[0, 0], 0
        level = objective(self.raised(vector)).argmax() if self._any_height else 0

        def height(azimuths: NDArray) -> NDArray:
            return objective(self.raised(space.to_vectors(azimuths[0]))[level])[None]

        start, grid = space.to_angles(vector)[None, None], self._azimuths
        if space.period is None and not grid[1] + 1e-6 < start[0, 0] < grid[-2] - 1e-6:
            # Near a line's end the points are far apart in azimuth, and the peak has a mirror
            # image just beyond the end, so a parabola would settle between the two.
            low, high = grid[[0, 2] if start[0, 0] < grid.mean() else [-3, -1]]
            grid = np.linspace(low, high, 17)
            start = grid[height(grid[None]).argmax()][None, None]
        top = refine_peaks(start, grid, height, period=space.period)
        return space.to_vectors(top[0, 0]), int(level)

    def aliases(self, point: int) -> NDArray:
        """Mark the points that look like this one from another lobe, as (n_bands, n_points)."""
        steering, apart = self._band_steering, (self._delays - self._delays[point]).std(axis=1)
        overlap = np.abs(steering @ steering[:, point, :, None].conj())[..., 0] / steering.shape[2]
        return (overlap > 0.7) & (2 * np.pi * self.centres[:, None] * apart > 1.5)

    def rival(self, vector: NDArray, cross: NDArray) -> NDArray | None:
        """Return a point on another lobe that matches a source's cross-spectra about as well."""
        strengths = np.abs(cross).sum(axis=(1, 2))
        centre = strengths @ self.centres / (strengths.sum() + 1e-300)
        if centre < 0.7 * self._aliasing:
            return None
        scores = cross.astype(np.float32).ravel() @ self.templates.reshape(cross.size, -1)
        scores = scores.reshape(-1, len(self.points)).max(axis=0)
        nearest = self.distances(vector[None], self.points).argmin()
        lobes = 2 * np.pi * centre * (self._delays - self._delays[nearest]).std(axis=1) > 1.5
        best = np.where(lobes, scores, -np.inf).argmax()
        return self.points[best] if lobes.any() and scores[best] > _RIVAL * scores.max() else None

    def vote(self, patches: Patches) -> tuple[Votes, CrossSpectra]:
        """Return the votes, and the scene's cross-spectra summed over time."""
        n_bands, n_kept = patches.frames.shape
        templates = self.templates.reshape(n_bands, -1, self.templates.shape[-1])
        choice, best = np.empty((n_bands, n_kept), int), np.empty((n_bands, n_kept), np.float32)
        weights = weightings(patches)
        sums = np.zeros((len(weights), *templates.shape[:2]), np.float32)
        for band in range(n_bands):
            for part in chunks(n_kept, max(templates.shape[1:]), 2**20):
                cells = patches.cells[band, part]
                cross = cross_spectra(cells, self.pairs).reshape(len(cells), -1)
                scores = cross @ templates[band]
                choice[band, part] = scores.argmax(axis=1)
                best[band, part] = scores[np.arange(len(scores)), choice[band, part]]
                sums[:, band] += weights[:, band, part] @ cross
        match = np.clip(best / (patches.weight * self._clean[:, None] + 1e-20), 0, 1)
        pooled = CrossSpectra(
            cross=sums.reshape(-1, *self.templates.shape[:3]),
            weight=(weights * patches.weight).sum(axis=2, dtype=float),
            variance=(weights**2 * patches.squared_weight).sum(axis=2, dtype=float),
        )
        return Votes(choice % len(self.points), match, choice), pooled
