"""Counting and locating sources by the votes of patches of time and frequency."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._validation import chunks
from ...directions import DirectionSpace
from ._ballot import Ballot
from ._candidates import Candidate, Tally
from ._chance import unanimity
from ._layout import Layout
from ._odds import credibility, is_changing
from ._patches import find_patches
from ._power import source_powers
from ._steady import is_mixture, overlapping_sources

_LONE_WIDTH = 2
_MAX_POINTS = 2**13


class Heard(NamedTuple):
    """A scene's tally, its candidates by falling weight, and the confidence in each."""

    tally: Tally
    candidates: list[Candidate]
    confidence: NDArray


class Listener:
    """Finds the sources of one scene at a time, for one set of sensors."""

    def __init__(self, layout: Layout, space: DirectionSpace, any_height: bool) -> None:
        self.layout, self.space = layout, space
        # Sources outside a user's bounds must have somewhere to go.
        self.ballot = Ballot(layout, space.whole, any_height)
        points = self.ballot.points
        if len(points) > _MAX_POINTS:
            raise ValueError(
                f"This array needs {len(points)} directions searched, and the limit is "
                f"{_MAX_POINTS}. Check that positions are in metres, or lower the top of the band."
            )
        self._kernel = np.empty((len(points), len(points)), np.float32)
        for rows in chunks(len(points), len(points)):
            self._kernel[rows] = self._likeness(points[rows])

    def _likeness(self, vectors: NDArray) -> NDArray:
        distance = self.ballot.distances(vectors, self.ballot.points)
        # Cut off, since products of denormal numbers are slow.
        return np.exp(-(distance**2) / 2) * (distance < 6)

    def hear(self, scene: NDArray, most: int) -> Heard:
        """Return up to ``most`` candidates."""
        patches = find_patches(scene, self.layout)
        votes, pooled = self.ballot.vote(patches)
        tally = Tally(self.ballot, self._kernel, patches, votes)
        candidates = tally.candidates(most)
        if not candidates:
            return Heard(tally, candidates, np.empty(0))
        table, columns = self.ballot.table, votes.column.ravel()
        counts = [np.bincount(columns, (c.members * tally.weights).ravel()) for c in candidates]
        patterns = np.moveaxis(table[..., [count.argmax() for count in counts]], 3, 0)
        # A scene of under two frames holds fewer independent values than it has cells.
        filled = min(scene.shape[1] / (2 * self.layout.n_fft), 1)
        pooled = pooled._replace(variance=pooled.variance / filled**2)
        agreeing = candidates[0].members * votes.match**4
        presence = max(pooled.presence(table), unanimity(filled * agreeing, patches.frames))
        # The sensors' own noise neither adds up in one direction nor swells.
        not_hiss = np.maximum(pooled.novelty(patterns), is_changing(candidates))
        return Heard(tally, candidates, presence * not_hiss * credibility(candidates))

    def spectrum(self, scene: NDArray) -> NDArray:
        """Return the votes' density over the grid, as high as the confidence in its peak."""
        tally, _, confidence = self.hear(scene, 1)
        counts, grid = tally.histogram(tally.weights), self.space.grid_vectors
        parts = [self._likeness(grid[rows]) @ counts for rows in chunks(len(grid), len(counts))]
        return np.concatenate(parts) * confidence.sum() / ((self._kernel @ counts).max() + 1e-300)

    def locate(
        self, scene: NDArray, count: int | None, most: int, threshold: float
    ) -> tuple[NDArray, NDArray]:
        """Return the vectors (n, 3) and confidences of the loudest sources that are credible."""
        if count is not None:
            most, threshold = count, 0.5
        tally, candidates, confidence = self.hear(scene, most + 1)
        if not candidates or not most:
            return np.empty((0, 3)), np.empty(0)
        presence = confidence[0]
        # A source outside the bounds keeps its place, so that no echo stands in for it.
        wanted = np.flatnonzero(confidence >= threshold)
        if count is not None and len(wanted) < count:
            wanted = np.argsort(-confidence, kind="stable")[:count]
        # A lone source may have the votes that noise has thrown further.
        width = _LONE_WIDTH if len(wanted) == 1 else 1
        vectors = np.reshape([self._refine(tally, candidates[i], width) for i in wanted], (-1, 3))
        confidence = confidence[wanted]
        steady = overlapping_sources(self.ballot, self._kernel, tally.patches)
        if len(steady) and (count or presence >= threshold):
            others = ~is_mixture(self.ballot, steady, vectors) & (confidence >= threshold)
            sure = np.full(len(steady), presence)
            spare = np.argsort(~others, kind="stable")[
                : max(others.sum(), (count or 0) - len(sure))
            ]
            vectors = np.vstack([steady, vectors[spare]])
            confidence = np.r_[sure, (confidence * others)[spare]]
        inside = self.space.contains(vectors)
        if inside.sum() > most:
            powers = source_powers(scene, self.layout, self.ballot.raised(vectors))
            inside[np.argsort(np.where(inside, -powers, np.inf))[most:]] = False
        return self.space.clip(vectors[inside]), confidence[inside]

    def _refine(self, tally: Tally, candidate: Candidate, width: float) -> NDArray:
        """Climb from a candidate to the direction that best matches its own patches."""
        ballot, patches, n_bins = self.ballot, tally.patches, len(self.layout.frequencies)
        part = candidate.members ** (1 / width**2) * tally.own_weights * ballot.sharpness[:, None]
        # The cells carry this factor already.
        part /= patches.weight + 1e-20
        cells = patches.cells.swapaxes(1, 2)
        part = np.where(part > 1e-6 * part.max(), part / part.max(), 0).astype(np.float32)
        covariance = (cells * part[:, None, :, None]).swapaxes(2, 3) @ cells.conj()
        cross = covariance[(..., *ballot.pairs)].reshape(-1, len(ballot.pairs[0]))[:n_bins]
        pooled = np.ascontiguousarray(cross, complex).view(float).ravel()

        # A search in two angles takes differences too fine for single precision.
        precision = np.float64 if self.space.n_angles == 2 else np.float32

        def match(vectors: NDArray) -> NDArray:
            return pooled @ ballot.patterns(vectors, precision)[0].reshape(len(pooled), -1)

        return ballot.climb(candidate.vector, match)
