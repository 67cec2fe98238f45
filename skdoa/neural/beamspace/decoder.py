"""From scenes, through the network, to sources and spectra."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ..._validation import chunks, count_angles
from ...arrays import ULA
from ...base import keep_strongest
from .._network import Forward
from . import cells
from .features import CELLS_PER_SENSOR, features
from .motion import join_moving
from .refinement import refine
from .scaled_scenes import ScaledScenes

# Even when told the count, give no angle on less confidence than this.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Decoder:
    """The network at work on any number of sensors with the spacing of ``line``."""

    forward: Forward
    line: ULA
    grid: NDArray
    threshold: float
    max_sources: int
    joins_moving: bool

    def _probabilities(self, scaled: ScaledScenes) -> NDArray:
        """Return the probability of a source in each cell, and 0 in those outside the grid."""
        inputs = features(scaled)
        # The layers are fastest on what fits in the cache, and the other steps on more scenes.
        parts = chunks(len(inputs[0]), inputs[0][0].size, 200_000)
        logits = np.concatenate([self.forward([v[part] for v in inputs]) for part in parts])
        probability = expit(logits.reshape(len(logits), -1)) * self._sought(scaled.shape[1])
        return np.asarray(probability * scaled.live.any(axis=1, keepdims=True))

    def _sought(self, n_sensors: int) -> NDArray:
        n_cells = CELLS_PER_SENSOR * n_sensors
        return self.line.to_angle(cells.cell_frequencies(n_cells), self.grid)[1] <= 4 / n_cells

    def spectrum(self, scenes: NDArray, angles: NDArray) -> NDArray:
        """Return the probability of a source near each of these angles."""
        probability = self._probabilities(ScaledScenes(scenes))
        return cells.mass_near(probability, self.line.to_frequency(angles))

    def decode(self, scenes: NDArray, counts: NDArray | None) -> tuple[NDArray, NDArray]:
        """Return angles and confidences, the surest first, as many as ``counts`` if it is given."""
        scaled = ScaledScenes(scenes)
        found = cells.decode(
            self._probabilities(scaled), min(self.max_sources, scenes.shape[1] - 1)
        )
        frequency, confidence = self._select(scaled, *found, counts)
        return self.line.to_angle(refine(scaled, frequency), self.grid)[0], confidence

    def _select(
        self, scaled: ScaledScenes, frequency: NDArray, confidence: NDArray, counts: NDArray | None
    ) -> tuple[NDArray, NDArray]:
        """Keep the candidates that are sources, and pad with NaN."""

        def first(kept: NDArray, *arrays: NDArray) -> tuple[NDArray, ...]:
            return tuple(keep_strongest(values, kept, max(1, kept.max())) for values in arrays)

        sure = (confidence > self.threshold).sum(axis=1)
        kept = (
            sure if counts is None else np.minimum(counts, (confidence > _NEGLIGIBLE).sum(axis=1))
        )
        if self.joins_moving:
            joined = join_moving(scaled, *first(sure, frequency, confidence))
            left = count_angles(joined[0])
            # A user who gives the count may know that the pieces are sources.
            moved = (left < sure) & (left >= (0 if counts is None else counts))
            for values, new in zip((frequency, confidence), joined, strict=True):
                values[moved, : new.shape[1]] = new[moved]
            kept = np.where(moved, np.minimum(kept, left), kept)
        frequency, confidence = first(kept, frequency, confidence)
        return frequency, confidence
