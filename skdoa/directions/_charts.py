"""Two coordinates around each direction, in which an array's phases do not degenerate."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


class TangentPlane:
    """Radians in the plane that touches the sphere, for a solid array."""

    def tangents(self, vectors: NDArray) -> NDArray:
        """Return two unit vectors at right angles to each vector, as (..., 2, 3)."""
        x, y, z = vectors[..., 0], vectors[..., 1], vectors[..., 2]
        # A reflection that carries the nearer pole to the vector carries x and y along with it.
        sign = np.where(z < 0, -1.0, 1.0)
        bend = 1 / (1 + sign * z)
        parts = [1 - x * x * bend, -x * y * bend, -sign * x]
        parts += [parts[1], 1 - y * y * bend, -sign * y]
        return np.stack(parts, axis=-1).reshape(*vectors.shape[:-1], 2, 3)

    def move(self, vectors: NDArray, steps: NDArray) -> NDArray:
        """Step along the tangents, and return to the sphere."""
        moved = vectors + (steps[..., None] * self.tangents(vectors)).sum(axis=-2)
        return moved / np.sqrt((moved * moved).sum(axis=-1, keepdims=True))

    def inset(self, vectors: NDArray, margin: float) -> NDArray:
        """Return the steps that leave ``margin`` to the chart's edge, of which it has none."""
        return np.zeros((*vectors.shape[:-1], 2))


class DirectionCosines(TangentPlane):
    """Cosines along two axes of a flat array, on the side that its normal points to."""

    def __init__(self, axes: NDArray, normal: NDArray) -> None:
        self.axes, self.normal = axes, normal

    def lift(self, cosines: NDArray) -> NDArray:
        """Return the vectors over cosines, or on the array's horizon if they lie beyond it."""
        squared = (cosines * cosines).sum(axis=-1, keepdims=True)
        flat = (cosines / np.sqrt(np.maximum(squared, 1))) @ self.axes
        return flat + np.sqrt(np.maximum(1 - squared, 0)) * self.normal

    def tangents(self, vectors: NDArray) -> NDArray:
        # Along the normal the slope is infinite at the horizon, but the array has no extent there.
        slope = (vectors @ self.axes.T) / np.maximum(vectors @ self.normal, 1e-2)[..., None]
        return self.axes - slope[..., None] * self.normal

    def move(self, vectors: NDArray, steps: NDArray) -> NDArray:
        return self.lift(vectors @ self.axes.T + steps)

    def inset(self, vectors: NDArray, margin: float) -> NDArray:
        cosines = vectors @ self.axes.T
        radius = np.sqrt((cosines * cosines).sum(axis=-1, keepdims=True))
        return -cosines * np.maximum(radius - (1 - margin), 0)
