"""Counting and locating sources by the votes of patches of time and frequency."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks
from ..directions import DirectionSpace
from ._background import Background
from ._candidates import Candidate, VoteHistogram
from ._direct import aliased
from ._echo_classifier import nonstationarity, source_probability
from ._error import direction_error
from ._layout import Layout, in_bands
from ._noise_test import frame_agreement
from ._patches import Overview, find_patches
from ._source import Source
from ._steering_table import SteeringTable
from ._subspace import is_mixture, overlapping_sources
from ._wavefront import Wavefront

_LONE_WIDTH = 2
# After two candidates in a row that are less probable than this, the rest are echoes too.
_ECHO = 0.03


class Analysis(NamedTuple):
    """A scene's votes, its candidates by falling weight with their confidences, and its power."""

    histogram: VoteHistogram
    candidates: list[Candidate]
    confidence: NDArray
    overview: Overview

    def found_any(self, threshold: float) -> bool:
        """Whether a candidate has this confidence."""
        return bool((self.confidence >= threshold).any())


class PatchVoting:
    """Finds the sources within the band, for one set of sensors."""

    def __init__(
        self, layout: Layout, space: DirectionSpace, any_height: bool, background: Background | None
    ) -> None:
        self.background = background
        if background is not None:
            layout = replace(layout, whitener=background.whitener)
        self.layout, self.space, self.any_height = layout, space, any_height

    @cached_property
    def table(self) -> SteeringTable:
        """The templates. Sources outside a user's bounds must have somewhere to go."""
        return SteeringTable(self.layout, self.space.whole, self.any_height)

    def analyse(self, scene: NDArray, most: int, tones: NDArray, least: int = 0) -> Analysis:
        """Return from ``least`` to ``most`` candidates, leaving out tones of these hertz."""
        patches, overview = find_patches(scene, self.layout, tones, self.background)
        votes, pooled = self.table.vote(patches)
        histogram = VoteHistogram(self.table, patches, votes)
        candidates: list[Candidate] = []
        for candidate in islice(histogram.candidates(), most):
            candidates.append(candidate)
            if (
                len(candidates) > max(least, 2)
                and source_probability(candidates)[-2:].max() < _ECHO
            ):
                break
        if not candidates:
            return Analysis(histogram, candidates, np.empty(0), overview)
        templates, columns = self.table.templates, votes.column.ravel()
        counts = [np.bincount(columns, (c.members * histogram.weights).ravel()) for c in candidates]
        patterns = np.moveaxis(templates[..., [count.argmax() for count in counts]], 3, 0)
        # A scene of under two frames holds fewer independent values than it has cells.
        filled = min(scene.shape[1] / (2 * self.layout.n_fft), 1)
        pooled = pooled._replace(variance=pooled.variance / filled**2)
        agreeing = candidates[0].members * votes.match**4
        presence = max(
            pooled.presence(templates), frame_agreement(filled * agreeing, patches.frames)
        )
        # The sensors' own noise neither adds up in one direction nor varies in level.
        not_hiss = np.maximum(pooled.novelty(patterns), nonstationarity(candidates))
        confidence = presence * not_hiss * source_probability(candidates)
        return Analysis(histogram, candidates, confidence, overview)

    def spectrum(self, analysis: Analysis) -> NDArray:
        """Return the votes' density over the grid, as high as the confidence in its peak."""
        table, histogram, grid = self.table, analysis.histogram, self.space.grid_vectors
        counts = histogram.counts(histogram.weights)
        parts = [table.likeness(grid[rows]) @ counts for rows in chunks(len(grid), len(counts))]
        peak = (table.kernel @ counts).max() + 1e-300
        return np.concatenate(parts) * analysis.confidence[:1].sum() / peak

    def sources(self, analysis: Analysis, count: int | None, threshold: float) -> list[Source]:
        """Return those that pass the threshold, and the next best until there are ``count``."""
        histogram, candidates, confidence, _ = analysis
        if not candidates:
            return []
        wanted = np.flatnonzero(confidence >= threshold)
        if count is not None and len(wanted) < count:
            wanted = np.argsort(-confidence, kind="stable")[:count]
        found = [
            self._refine(histogram, candidates[i], confidence[i], len(wanted) == 1) for i in wanted
        ]
        if not count and confidence[0] < threshold:
            return found
        starts = np.array([candidate.vector for candidate in candidates])
        steady = overlapping_sources(self.table, histogram.patches, starts, confidence[0])
        if not steady:
            return found
        mixed = is_mixture(
            self.table, *(np.array([s.vector for s in part]) for part in (steady, found))
        )
        for source, is_mixed in zip(found, mixed, strict=True):
            source.confidence *= not is_mixed and source.confidence >= threshold
        found.sort(key=lambda source: not source.confidence)
        n_others = sum(source.confidence > 0 for source in found)
        return steady + found[: max(n_others, (count or 0) - len(steady))]

    def unexplained(self, analysis: Analysis) -> dict[str, str]:
        """Flag a scene with no source if a sound came and went that fits no plane wave."""
        if not analysis.candidates or nonstationarity(analysis.candidates)[0] < 0.5:
            return {}
        first = analysis.candidates[0]
        pooled = self._pool(analysis.histogram, first.members ** (1 / _LONE_WIDTH**2))
        return Wavefront(self.layout, first.vector, *pooled).flags(beside_others=False)

    def _pool(self, histogram: VoteHistogram, members: NDArray) -> tuple[NDArray, ...]:
        """Return the bins, covariances and numbers of patches that a `Wavefront` takes."""
        patches, bins = histogram.patches, self.layout.frequencies
        weights = members * histogram.own_weights * self.table.sharpness[:, None]
        # The cells carry this factor already.
        part = weights / (patches.weight + 1e-20)
        part = np.where(part > 1e-6 * part.max(), part / part.max(), 0).astype(np.float32)
        cells = patches.cells.swapaxes(1, 2)
        covariance = (cells * part[:, None, :, None]).swapaxes(2, 3) @ cells.conj()
        n_patches = weights.sum(axis=1) ** 2 / ((weights**2).sum(axis=1) + 1e-300)
        hertz = np.maximum(in_bands(bins, self.layout), bins[0])
        return hertz, covariance.astype(complex), n_patches

    def _refine(
        self, histogram: VoteHistogram, candidate: Candidate, confidence: float, alone: bool
    ) -> Source:
        """Climb from a candidate to the direction that best matches its own patches."""
        table, layout = self.table, self.layout
        # A lone source may have the votes that noise has thrown further.
        members = candidate.members ** (1 / _LONE_WIDTH**2) if alone else candidate.members
        hertz, covariance, n_patches = self._pool(histogram, members)
        cross = np.ascontiguousarray(covariance[(..., *table.pairs)]).view(float)
        pooled = cross.reshape(-1, cross.shape[2], 1)[: len(layout.frequencies)]

        def by_bin(vectors: NDArray) -> NDArray:
            return (table.patterns(vectors)[0] @ pooled)[..., 0]

        def by_band(vectors: NDArray) -> NDArray:
            return in_bands(by_bin(table.raised(vectors)[level]).T, layout).sum(axis=2).T

        vector, level = table.climb(candidate.vector, lambda vectors: by_bin(vectors).sum(axis=0))
        front = Wavefront(layout, table.raised(vector)[level], hertz, covariance, n_patches)
        known = {"doubt": 1 - confidence, "beside_others": not alone}
        source = Source(
            vector, confidence, direction_error(table.space, vector, by_band, front, **known)
        )
        source.arrival = front.vector
        if confidence >= 0.5:
            source.flags = front.flags(beside_others=not alone)
            source.rival = table.rival(vector, cross)
        if source.rival is not None:
            source.flags["aliased"] = aliased(layout, front.hertz)
        return source
