"""What the tests read of some scenes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from .._algebra import adjoint, power
from ..covariance import unit_covariance
from ._allowances import FALSE_ALARM

# Relative to the mean power: what single-precision samples cannot show, and a floor for no noise.
ROUNDING = 1e-11
# A longer scene is thinned for the tests that follow it from snapshot to snapshot.
_MOST_SNAPSHOTS = 1024
# More snapshots add no certainty, since a receiver's own faint spurs then outweigh the noise.
_CREDITED = 16384


class Moments(NamedTuple):
    """Scenes' covariances at unit power, the snapshots behind each, and the scenes if at hand."""

    covariance: NDArray
    n_snapshots: NDArray
    scenes: NDArray | None
    rows: NDArray
    level: NDArray

    @classmethod
    def of(cls, scenes: NDArray, n_snapshots: int | None = None) -> Moments:
        """Take snapshots or, given ``n_snapshots``, covariances."""
        covariance, level = unit_covariance(scenes, "precomputed" if n_snapshots else "sample")
        counts = np.full(len(scenes), n_snapshots or scenes.shape[2])
        if not (n_snapshots or scenes[:, 0].all()):
            counts = np.maximum(scenes.any(axis=1).sum(axis=1), 1)
        samples, rows = None if n_snapshots else scenes, np.arange(len(scenes))
        return cls(covariance, np.minimum(counts, _CREDITED), samples, rows, level + 1e-300)

    def take(self, rows: Any) -> Moments:
        """Return some of the scenes. Their samples are not copied."""
        return Moments(
            self.covariance[rows],
            self.n_snapshots[rows],
            self.scenes,
            self.rows[rows],
            self.level[rows],
        )

    def outputs(self, weights: NDArray) -> NDArray:
        """Return the outputs (n_scenes, n, n_kept) of beams (n_scenes, n_sensors, n), thinned.

        They are on the covariances' scale, so their fourth powers cannot overflow.
        """
        assert self.scenes is not None
        stride = -(-self.scenes.shape[2] // _MOST_SNAPSHOTS)
        weights = weights / np.sqrt(self.level)[:, None, None]
        return np.asarray(adjoint(weights) @ self.scenes[self.rows, :, ::stride])

    def effective_snapshots(self, wavefronts: NDArray) -> NDArray:
        """Return how many Gaussian snapshots each wavefront's spikes are worth."""
        if self.scenes is None:
            return self.n_snapshots
        envelope = power(self.outputs(wavefronts[..., None])[:, 0])
        envelope /= envelope.sum(axis=1, keepdims=True) + 1e-300
        return np.minimum(2 / ((envelope**2).sum(axis=1) + 1e-300) - 1, self.n_snapshots)

    def is_constant(self, wavefronts: NDArray) -> NDArray:
        """Test whether each wavefront's envelope is steadier than any interference's can be.

        A Gaussian's mean logarithm is Euler's constant below that of its mean, and a texture
        lowers it further.
        """
        if self.scenes is None:
            return np.zeros(len(wavefronts), bool)
        envelope = power(self.outputs(wavefronts[..., None])[:, 0]) + 1e-300
        shortfall = np.log(envelope.mean(axis=1)) - np.log(envelope).mean(axis=1)
        scatter = np.sqrt((np.pi**2 / 6 - 1) / envelope.shape[1])
        return np.asarray(shortfall < np.euler_gamma + ndtri(FALSE_ALARM) * scatter)
