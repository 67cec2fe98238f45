"""From scenes, through the network, to sources and spectra."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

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
from .scaled_scenes import MAX_SHOWN_SNAPSHOTS, ScaledScenes

# Even when told the count, give no angle on less confidence than this.
_NEGLIGIBLE = 1e-3


@lru_cache(maxsize=16)
def _cells_within(n_cells: int, spacing: float, low: float, high: float) -> NDArray:
    """Mark the cells between two angles, and four more on each side."""
    beyond = ULA(2, spacing).to_angle(cells.cell_frequencies(n_cells), np.array([low, high]))[1]
    return beyond <= 4 / n_cells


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
        n_scenes, n_sensors, n_snapshots = scaled.shape
        # The network is fastest on what fits in the cache, and the other steps on more scenes.
        parts = chunks(n_scenes, n_sensors * min(n_snapshots, MAX_SHOWN_SNAPSHOTS), 2**12)
        logits = np.concatenate([self.forward(features(scaled.take(part))) for part in parts])
        n_cells = CELLS_PER_SENSOR * n_sensors
        sought = _cells_within(n_cells, self.line.spacing, self.grid[0], self.grid[-1])
        return expit(logits.reshape(-1, n_cells)) * (
            sought & scaled.live.any(axis=1, keepdims=True)
        )

    def spectrum(self, scenes: NDArray, angles: NDArray) -> NDArray:
        """Return the probability of a source near each of these angles."""
        probability = self._probabilities(ScaledScenes(scenes))
        return cells.mass_near(probability, self.line.to_frequency(angles))

    def decode(self, scenes: NDArray, counts: NDArray | None) -> tuple[NDArray, NDArray]:
        """Return angles and confidences, the surest first, as many as ``counts`` if it is given."""
        scaled = ScaledScenes(scenes)
        most = min(self.max_sources, scenes.shape[1] - 1)
        floor = self.threshold if counts is None else 0.0
        frequency, confidence = cells.decode(self._probabilities(scaled), most, floor)
        sure = confidence > self.threshold
        kept = n_sure = sure.sum(axis=1)
        if counts is not None:
            kept = np.minimum(counts, (confidence > _NEGLIGIBLE).sum(axis=1))
        if self.joins_moving and (width := n_sure.max()) > 1:
            pieces = np.where(sure, frequency, np.nan)[:, :width]
            joined = join_moving(scaled, pieces, confidence[:, :width])
            left = count_angles(joined[0])
            # A user who gives the count may know that the pieces are sources.
            moved = (left < n_sure) & (left >= (0 if counts is None else counts))
            frequency[moved, :width], confidence[moved, :width] = joined[0][moved], joined[1][moved]
            kept = np.where(moved, np.minimum(kept, left), kept)
        width = max(1, kept.max())
        frequency = refine(scaled, keep_strongest(frequency, kept, width))
        return self.line.to_angle(frequency, self.grid)[0], keep_strongest(confidence, kept, width)
