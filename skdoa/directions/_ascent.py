"""Newton's method in two angles, from an objective's values alone."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ._charts import TangentPlane
from ._space import Objective

# Lengths are in radians of RMS phase across the array.
_PROBE, _LONGEST_STEP, _SETTLED = 1e-3, 0.5, 1e-3
_STENCIL = _PROBE * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]])
_MAX_STEPS = 40


class Ascent:
    """Climbs every peak of a batch, each for as long as it needs."""

    def __init__(self, chart: TangentPlane, metric: NDArray, objective: Objective) -> None:
        self.chart, self.metric, self.objective = chart, metric, objective
        self._margin = 1.5 * _PROBE / np.sqrt(np.linalg.eigvalsh(metric)[1])

    def run(self, starts: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return the tops over ``starts`` (n_scenes, n, 3), their heights, and their ridges.

        A ridge is the chart's step of one radian along a top that is much flatter one way than the
        other, as it is when a second peak is close. It is NaN for a round top.
        """
        scene, column = np.nonzero(~np.isnan(starts[..., 0]))
        best, trial = starts[scene, column], starts[scene, column]
        height, reach = np.full(len(best), -np.inf), np.full(len(best), _LONGEST_STEP)
        step, length, ridge = np.zeros((len(best), 2)), np.zeros(len(best)), best[:, :2] * np.nan
        active = np.arange(len(best))
        for _ in range(_MAX_STEPS):
            if not len(active):
                break
            value, *proposal = self._propose(trial[active], scene[active], reach[active])
            rose = value >= height[active]
            up, back = active[rose], active[~rose]
            best[up], height[up] = trial[up], value[rose]
            step[up], length[up], ridge[up] = (part[rose] for part in proposal)
            step[back], length[back] = step[back] / 3, length[back] / 3
            reach[back] = length[back]
            reach[up] = np.minimum(2 * reach[up], _LONGEST_STEP)
            trial[active] = self.chart.move(best[active], step[active])
            moved = trial[active] - best[active]
            going = ((moved @ self.metric) * moved).sum(axis=1) > _SETTLED**2
            # Newton's last step is too short to need checking.
            best[active[rose & ~going]] = trial[active[rose & ~going]]
            active = active[going]
        results = [
            np.full(starts.shape[:2] + part.shape[1:], np.nan) for part in (best, height, ridge)
        ]
        for result, part in zip(results, (best, height, ridge), strict=True):
            result[scene, column] = part
        return results[0], results[1], results[2]

    def _propose(self, points: NDArray, scenes: NDArray, reach: NDArray) -> tuple[NDArray, ...]:
        """Return the value at each point, a step uphill, that step's length, and the ridge."""
        # At a flat array's horizon the stencil moves inwards, and the parabola reaches back.
        inset = self.chart.inset(points, self._margin)
        frame = self._frame(points)
        stencil = self.chart.move(points[:, None], inset[:, None] + _STENCIL @ frame)
        centre, east, west, north, south, corner = self.objective(stencil, scenes).T
        slope = np.column_stack([east - west, north - south]) / (2 * _PROBE)
        xx, yy = (2 * centre - east - west) / _PROBE**2, (2 * centre - north - south) / _PROBE**2
        xy = (east + north - centre - corner) / _PROBE**2
        turn = np.arctan2(2 * xy, xx - yy) / 2
        cos, sin = np.cos(turn), np.sin(turn)
        axes = np.stack([cos, sin, -sin, cos], axis=1).reshape(-1, 2, 2)
        bend = (xx + yy)[:, None] / 2 + np.hypot((xx - yy) / 2, xy)[:, None] * [1, -1]
        frame, slope = axes @ frame, (axes @ slope[..., None])[..., 0]
        offset = -_coefficients(frame, inset)
        value = centre + (offset * (slope - bend * offset / 2)).sum(axis=1)
        slope = slope - bend * offset
        # Where a parabola has no top, or a far one, the step along it is bounded.
        step = slope / np.maximum(bend, np.abs(slope) / reach[:, None] + 1e-300)
        ridge = np.where(bend[:, 1:] < 0.5 * bend[:, :1], frame[:, 1], np.nan)
        return value, (step[:, None] @ frame)[:, 0], np.abs(step).max(axis=1), ridge

    def _frame(self, points: NDArray) -> NDArray:
        """Return two of the chart's steps, in rows, that are a radian long and independent."""
        tangents = self.chart.tangents(points)
        gram = tangents @ self.metric @ tangents.swapaxes(1, 2)
        shear = gram[:, 0, 1] / gram[:, 0, 0]
        second = 1 / np.sqrt(gram[:, 1, 1] - shear * gram[:, 0, 1])
        rows = [gram[:, 0, 0] ** -0.5, 0 * shear, -shear * second, second]
        return np.stack(rows, axis=1).reshape(-1, 2, 2)


def _coefficients(frame: NDArray, steps: NDArray) -> NDArray:
    """Express the chart's steps in the rows of each frame."""
    (a, b), (c, d), (x, y) = frame[:, 0].T, frame[:, 1].T, steps.T
    return np.column_stack([x * d - y * c, y * a - x * b]) / (a * d - b * c)[:, None]
