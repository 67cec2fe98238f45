"""From scenes, through the network, to sources and spectra."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ..._parallel import fill_rows
from ..._validation import chunks, count_angles
from ...arrays import ULA
from ...base import keep_strongest
from .._network import Forward
from . import cells, doubts
from .features import CELLS_PER_SENSOR, features
from .motion import join_moving
from .refinement import refine
from .scaled_scenes import ScaledScenes

# Even when told the count, give no angle on less confidence than this.
_NEGLIGIBLE = 1e-3


class Decoded(NamedTuple):
    """Each scene's sources, most confident first, with its kind of doubt and that one's angle."""

    angles: NDArray
    confidence: NDArray
    doubt: NDArray
    doubted_angle: NDArray


@dataclass(frozen=True, kw_only=True)
class Decoder:
    """The network at work on any number of sensors with the spacing of ``line``."""

    forward: Forward
    line: ULA
    grid: NDArray
    threshold: float
    max_sources: int
    n_jobs: int | None
    checked: bool

    def _fill(
        self,
        width: int,
        compute: Callable[[slice, ScaledScenes, NDArray], NDArray],
        scenes: NDArray,
    ) -> NDArray:
        """Return ``compute(rows, scaled scenes, cell probabilities)``, a chunk at a time."""
        _, n_sensors, n_snapshots = scenes.shape

        def run(rows: slice) -> NDArray:
            scaled = ScaledScenes(scenes[rows])
            logits = self._logits(features(scaled))
            return compute(rows, scaled, expit(logits) * scaled.live.any(axis=1, keepdims=True))

        scene_size = 4 * n_sensors * int(np.clip(n_snapshots, 16, 512))
        return fill_rows(np.empty((len(scenes), width)), run, scene_size, self.n_jobs)

    def _logits(self, inputs: list[NDArray]) -> NDArray:
        # The layers are fastest on what fits in the cache, and the other steps on more scenes.
        parts = chunks(len(inputs[0]), inputs[0][0].size, 200_000)
        logits = np.concatenate([self.forward([v[part] for v in inputs]) for part in parts])
        return logits.reshape(len(logits), -1)

    def _sought(self, n_sensors: int) -> NDArray:
        n_cells = CELLS_PER_SENSOR * n_sensors
        return self.line.to_angle(cells.cell_frequencies(n_cells), self.grid)[1] <= 4 / n_cells

    def spectrum(self, scenes: NDArray) -> NDArray:
        """Return the probability of a source near each point of the grid."""
        frequency, sought = self.line.to_frequency(self.grid), self._sought(scenes.shape[1])
        return self._fill(
            len(frequency), lambda _, __, p: cells.mass_near(p * sought, frequency), scenes
        )

    def decode(self, scenes: NDArray, counts: NDArray | None) -> Decoded:
        """Return the sources, as many as ``counts`` where that is given."""
        width, sought = self.max_sources, self._sought(scenes.shape[1])

        def decode(rows: slice, scaled: ScaledScenes, probability: NDArray) -> NDArray:
            found = cells.decode(probability * sought, min(width, scenes.shape[1] - 1))
            frequency, confidence = self._select(
                scaled, *found, None if counts is None else counts[rows]
            )
            frequency = refine(scaled, frequency)
            doubt, place = np.full(len(frequency), doubts.NONE), np.zeros(len(frequency))
            # Told the count, the network fills up with guesses, which explain nothing.
            sure = np.where(confidence > self.threshold, frequency, np.nan)
            short = (
                np.ones(len(sure), bool) if counts is None else count_angles(sure) < counts[rows]
            )
            if self.checked and short.any():
                doubt, place = doubts.find_doubts(scaled, sure)
                if counts is not None:
                    unheard = np.isin(doubt, (doubts.OVERSHADOWED, doubts.FAINT))
                    doubt[~(short & unheard)] = doubts.NONE
                # What the user's own grid, threshold or max_sources leaves out is not overlooked.
                seen = (found[1] > 0.5).sum(axis=1)
                left_out = (probability[:, ~sought].sum(axis=1) > 0.5) | (
                    seen > (found[1] > self.threshold).sum(axis=1)
                )
                beyond = self.line.to_angle(place, self.grid)[1] > 0
                full = count_angles(sure) == width
                doubt[left_out | full | (beyond & (doubt != doubts.DISTORTED))] = doubts.NONE
            kept = count_angles(frequency)
            sources = (keep_strongest(v, kept, width) for v in (self._angle(frequency), confidence))
            return np.column_stack([*sources, doubt, self._angle(place)])

        columns = self._fill(2 * width + 2, decode, scenes)
        angles, confidence = columns[:, :width].copy(), columns[:, width:-2].copy()
        return Decoded(angles, confidence, columns[:, -2].astype(int), columns[:, -1])

    def _angle(self, frequency: NDArray) -> NDArray:
        return self.line.to_angle(frequency, self.grid)[0]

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
        if self.checked:
            joined = join_moving(scaled, *first(sure, frequency, confidence))
            left = count_angles(joined[0])
            # A user who gives the count may know that the pieces are sources.
            moved = (left < sure) & (left >= (0 if counts is None else counts))
            for values, new in zip((frequency, confidence), joined, strict=True):
                values[moved, : new.shape[1]] = new[moved]
            kept = np.where(moved, np.minimum(kept, left), kept)
        frequency, confidence = first(kept, frequency, confidence)
        return frequency, confidence
