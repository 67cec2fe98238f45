"""An answer while it is being checked: its sources, and what the residual test said of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._validation import take_sources
from ..base import keep_strongest
from ..diagnostics._allowances import HINT, INSEPARABLE, Geometry
from ..diagnostics._moments import Moments
from ..diagnostics._residual import Verdict, classify

#: The default threshold: a network believes in the sources above it, and guesses at the others.
LIKELY = 0.5
#: The most plane waves that the test adds to one answer.
MOST_ADDED = 4


class Answer(NamedTuple):
    """Unit vectors and their confidences, the best first, and the rest as in a `Residual`."""

    vectors: NDArray
    confidence: NDArray
    verdict: NDArray
    suspect: NDArray
    left: NDArray
    gap: NDArray

    @classmethod
    def empty(cls, n_scenes: int, width: int) -> Answer:
        """Return no sources."""
        blank = np.full((n_scenes, width + 1, 4), np.nan)
        numbers = np.zeros((3, n_scenes))
        return cls(blank[:, 1:, :3], blank[:, 1:, 3], numbers[0], blank[:, 0, :3], *numbers[1:])

    @classmethod
    def of(cls, vectors: NDArray, confidence: NDArray, width: int) -> Answer:
        """Return the first ``width`` of these sources, untested."""
        answer, shared = cls.empty(len(vectors), width), min(width, vectors.shape[1])
        answer.vectors[:, :shared] = vectors[:, :shared]
        answer.confidence[:, :shared] = confidence[:, :shared] + 0 * vectors[:, :shared, 0]
        return answer

    def n_sources(self, threshold: float = LIKELY) -> NDArray:
        """Return how many sources of each scene have this confidence."""
        return np.asarray((self.confidence >= threshold).sum(axis=1))

    def take(self, rows: NDArray) -> Answer:
        """Return a copy of some scenes."""
        return Answer(*(part[rows] for part in self))

    def put(self, rows: NDArray, other: Answer) -> None:
        """Replace some scenes."""
        for part, new in zip(self, other, strict=True):
            part[rows] = new

    def keep(self, kept: NDArray, most: NDArray | None = None) -> None:
        """Drop the sources that are not ``kept``, and then all but the first ``most``."""
        order, counts = np.argsort(~kept, axis=1, stable=True), kept.sum(axis=1)
        counts = counts if most is None else np.minimum(counts, most)
        for part in self[:2]:
            part[...] = keep_strongest(take_sources(part, order), counts, kept.shape[1])

    def complete(
        self, geometry: Geometry, moments: Moments, most: NDArray, hints: bool = False
    ) -> None:
        """Test the likely sources, and add the plane waves that they surely miss, up to ``most``.

        A scene that has its ``most`` has missed nothing.
        """
        counts = self.n_sources()
        vectors = keep_strongest(self.vectors, counts, max(1, counts.max()))
        rows = np.arange(len(counts))
        for n_added in range(MOST_ADDED + 1):
            residual = classify(geometry, moments, vectors, hints)
            full = counts >= most[rows]
            self.verdict[rows] = residual.verdict * ~(full & (residual.verdict == Verdict.MISSED))
            self.suspect[rows], self.left[rows], self.gap[rows] = residual[1], *residual[3:]
            sure = ~(np.isnan(residual.better[:, 0, 0]) | full)
            if n_added == MOST_ADDED or not sure.any():
                return
            rows, counts, moments = rows[sure], counts[sure] + 1, moments.take(sure)
            vectors, part = residual.better[sure, : counts.max()], self.take(rows)
            # The guesses follow. Those at a source that is now known are the first to give way.
            is_guess = part.confidence < LIKELY
            known = geometry.space.overlap(part.vectors, vectors).max(axis=2) >= INSEPARABLE
            confidence = keep_strongest(part.confidence, counts - 1, counts.max())
            confidence[np.arange(len(rows)), counts - 1] = 1 - HINT
            both = Answer(
                np.hstack([vectors, part.vectors, part.vectors]),
                np.hstack([confidence, part.confidence, part.confidence]),
                *part[2:],
            )
            kept = np.hstack([confidence > 0, is_guess & ~known, is_guess & known])
            both.keep(kept, np.minimum(np.maximum(part.n_sources(0), counts), most[rows]))
            width = self.confidence.shape[1]
            self.vectors[rows], self.confidence[rows] = (sources[:, :width] for sources in both[:2])
