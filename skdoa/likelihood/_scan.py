"""Where one more source would explain most of what a fit leaves."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._algebra import adjoint, power
from ..directions import DirectionSpace, Scanner
from ._projection import Projection

# In radians of RMS phase: between coarse points in one angle and in two, and across one peak.
_SPACING, _ONE_PEAK = (0.25, 0.45), 0.8


class Scan(Scanner):
    """Points of a space at which to try a source: by default, coarse ones that cover it."""

    def __init__(self, space: DirectionSpace, points: NDArray | None = None) -> None:
        super().__init__(
            space, space.coarse(_SPACING[space.n_angles - 1]) if points is None else points
        )

    def leftovers(
        self, beams: NDArray, steering: NDArray, split: Projection
    ) -> tuple[NDArray, NDArray]:
        """Return the power that a fit leaves at each point, and the array gain left there.

        For ``P = I - A W``, these are ``a^H P S P a / a^H P a`` and ``a^H P a``.
        """
        n_scenes, n_sensors, n_sources = steering.shape
        explained = 2 * split.leak + steering @ split.waveforms
        probes = np.stack([adjoint(steering), split.unmixing, adjoint(explained)])
        taken, passed = [], []
        for _, block in self.blocks():
            seen = probes.reshape(-1, n_sensors) @ block
            seen = seen.reshape(3, n_scenes, n_sources, block.shape[1])
            overlaps = (seen[:1].conj() * seen[1:]).real.sum(axis=2)
            norms = power(block).sum(axis=0)
            # The floor lies above the rounding, which would otherwise win on top of a source.
            passed.append(np.maximum(norms - overlaps[0], 1e-5 * norms + 1e-100))
            taken.append(overlaps[1])
        gain = np.hstack(passed)
        return (beams - np.hstack(taken)) / gain, gain

    def peaks(self, heights: NDArray, n_peaks: int) -> NDArray:
        """Return the indices of each row's highest points that lie apart."""
        heights, chosen = heights.copy(), []
        stretched = self.points @ self.space.phase_metric
        squares = (stretched * self.points).sum(axis=1)
        for _ in range(n_peaks):
            chosen.append(best := heights.argmax(axis=1))
            apart = squares[best, None] + squares - 2 * self.points[best] @ stretched.T
            heights[apart < _ONE_PEAK**2] = -np.inf
        return np.column_stack(chosen)
