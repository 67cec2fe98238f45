"""Counting and locating sources by the votes of patches of time and frequency."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._validation import chunks
from ..directions import DirectionSpace
from ._candidates import Candidate, VoteHistogram
from ._echo_classifier import nonstationarity, source_probability
from ._layout import Layout
from ._noise_test import frame_agreement
from ._patches import find_patches
from ._power import source_powers
from ._steering_table import SteeringTable
from ._subspace import is_mixture, overlapping_sources

_LONE_WIDTH = 2


class Analysis(NamedTuple):
    """A scene's histogram, its candidates by falling weight, and the confidence in each."""

    histogram: VoteHistogram
    candidates: list[Candidate]
    confidence: NDArray


class PatchVoting:
    """Finds the sources of one scene at a time, for one set of sensors."""

    def __init__(self, layout: Layout, space: DirectionSpace, any_height: bool) -> None:
        self.layout, self.space, self.any_height = layout, space, any_height

    @cached_property
    def table(self) -> SteeringTable:
        """The templates. Sources outside a user's bounds must have somewhere to go."""
        return SteeringTable(self.layout, self.space.whole, self.any_height)

    def analyse(self, scene: NDArray, most: int) -> Analysis:
        """Return up to ``most`` candidates."""
        patches = find_patches(scene, self.layout)
        votes, pooled = self.table.vote(patches)
        histogram = VoteHistogram(self.table, patches, votes)
        candidates = histogram.candidates(most)
        if not candidates:
            return Analysis(histogram, candidates, np.empty(0))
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
        return Analysis(histogram, candidates, presence * not_hiss * source_probability(candidates))

    def spectrum(self, scene: NDArray) -> NDArray:
        """Return the votes' density over the grid, as high as the confidence in its peak."""
        histogram, _, confidence = self.analyse(scene, 1)
        counts, grid = histogram.counts(histogram.weights), self.space.grid_vectors
        parts = [
            self.table.likeness(grid[rows]) @ counts for rows in chunks(len(grid), len(counts))
        ]
        return (
            np.concatenate(parts) * confidence.sum() / ((self.table.kernel @ counts).max() + 1e-300)
        )

    def locate(
        self, scene: NDArray, count: int | None, most: int, threshold: float
    ) -> tuple[NDArray, NDArray]:
        """Return the vectors (n, 3) and confidences of the loudest sources."""
        if count is not None:
            most, threshold = count, 0.5
        histogram, candidates, confidence = self.analyse(scene, most + 1)
        if not candidates or not most:
            return np.empty((0, 3)), np.empty(0)
        presence = confidence[0]
        # A source outside the bounds keeps its place, so that no echo stands in for it.
        wanted = np.flatnonzero(confidence >= threshold)
        if count is not None and len(wanted) < count:
            wanted = np.argsort(-confidence, kind="stable")[:count]
        # A lone source may have the votes that noise has thrown further.
        width = _LONE_WIDTH if len(wanted) == 1 else 1
        vectors = np.reshape(
            [self._refine(histogram, candidates[i], width) for i in wanted], (-1, 3)
        )
        confidence = confidence[wanted]
        steady = overlapping_sources(self.table, histogram.patches)
        if len(steady) and (count or presence >= threshold):
            others = ~is_mixture(self.table, steady, vectors) & (confidence >= threshold)
            sure = np.full(len(steady), presence)
            spare = np.argsort(~others, kind="stable")[
                : max(others.sum(), (count or 0) - len(sure))
            ]
            vectors = np.vstack([steady, vectors[spare]])
            confidence = np.r_[sure, (confidence * others)[spare]]
        inside = self.space.contains(vectors)
        if inside.sum() > most:
            powers = source_powers(scene, self.layout, self.table.raised(vectors))
            inside[np.argsort(np.where(inside, -powers, np.inf))[most:]] = False
        return self.space.clip(vectors[inside]), confidence[inside]

    def _refine(self, histogram: VoteHistogram, candidate: Candidate, width: float) -> NDArray:
        """Climb from a candidate to the direction that best matches its own patches."""
        table, patches, n_bins = self.table, histogram.patches, len(self.layout.frequencies)
        part = (
            candidate.members ** (1 / width**2) * histogram.own_weights * table.sharpness[:, None]
        )
        # The cells carry this factor already.
        part /= patches.weight + 1e-20
        cells = patches.cells.swapaxes(1, 2)
        part = np.where(part > 1e-6 * part.max(), part / part.max(), 0).astype(np.float32)
        covariance = (cells * part[:, None, :, None]).swapaxes(2, 3) @ cells.conj()
        cross = covariance[(..., *table.pairs)].reshape(-1, len(table.pairs[0]))[:n_bins]
        pooled = np.ascontiguousarray(cross, complex).view(float)[..., None]

        def match(vectors: NDArray) -> NDArray:
            return (table.patterns(vectors)[0] @ pooled).sum(axis=(0, 2))

        return table.climb(candidate.vector, match)
