"""How a source's measured wavefront departs from a plane wave."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._wording import either
from ._layout import Layout

# Radians of RMS phase that every band shares. Talkers in simulated rooms leave under 0.27, and
# eight microphones of a measured line leave 0.36. Past the first, a second source is suspect.
_SUSPECT, _MISFIT = 0.3, 0.45
# The share of a wavefront's coherence that a plane wave explains is over 0.6 in those rooms.
_LEAST_SHARE = 0.5
# Metres: how near a talker commonly stands.
_NEAR = 1.0


class Wavefront:
    """A source's coherence in each band, with the phases of its plane wave taken out.

    Parameters
    ----------
    layout : Layout
        The sensors.
    vector : ndarray of shape (3,)
        The source's direction.
    hertz : ndarray of shape (n_bands, bins_per_band)
        The bins.
    covariance : ndarray of shape (n_bands, bins_per_band, n_sensors, n_sensors)
        Weighted sums over the source's cells.
    n_cells : ndarray of shape (n_bands,)
        The effective number of independent cells.

    Attributes
    ----------
    shares : ndarray of shape (n_bands,)
        Each band's part in the direction, by which all the means are weighted.
    plane, coherent : float
        The mean coherence with the plane wave, and with the best wavefront of any shape.
    noise : float
        The phase variance that the incoherent part would leave, were it white noise.
    shared, scattered : float
        The mean square of the phases that no direction explains: the part that is one delay in
        every band, and the rest.
    """

    def __init__(
        self, layout: Layout, vector: NDArray, hertz: NDArray, covariance: NDArray, n_cells: NDArray
    ) -> None:
        self.layout, self.vector = layout, vector
        steering = layout.phases(vector[None], hertz.ravel()).reshape(*hertz.shape, -1, 1)
        aligned = (steering.conj() * covariance * steering.swapaxes(2, 3)).sum(axis=1)
        by_bin = np.einsum("bkii->bk", covariance).real + 1e-100
        levels = np.sqrt(np.einsum("bii->bi", aligned).real + 1e-100)
        self.coherence = aligned / (levels[:, :, None] * levels[:, None])
        centres = (by_bin * hertz).sum(axis=1) / by_bin.sum(axis=1)
        shares = by_bin.sum(axis=1) * centres**2
        self.shares = shares = shares / shares.sum()
        self.hertz = float(np.sqrt(shares @ centres**2))
        self.cells_in_a_band = float(shares @ n_cells) * hertz.shape[1]

        pairs = self.coherence[:, ~np.eye(len(layout.sensors), dtype=bool)]
        coherent = np.abs(pairs).mean(axis=1).clip(0.1, 1)
        self.plane, self.coherent = shares @ pairs.real.mean(axis=1), shares @ coherent
        self.noise = shares**2 @ ((1 - coherent) / coherent / np.maximum(n_cells, 0.5)) + 1e-14
        phases = np.angle(self.coherence.sum(axis=2))
        phases = (phases - phases.mean(axis=1, keepdims=True)) * (self.hertz / centres)[:, None]
        self.shared = ((common := shares @ phases) ** 2).mean()
        self.scattered = shares @ ((phases - common) ** 2).mean(axis=1)

    def flags(self, beside_others: bool) -> dict[str, str]:
        """Flag a wavefront that is coherent but not plane, which no echo or noise makes it."""
        # Whitening magnifies the microphones' small errors.
        if self.layout.whitener is not None:
            return {}
        least = (_SUSPECT if beside_others else _MISFIT) ** 2
        bent = self.shared > max(least, 4 * self.scattered, 9 * self.noise)
        by_chance = 1.4 / np.sqrt(self.cells_in_a_band + 1e-9)
        warped = self.coherent > 0.3 + by_chance and self.plane < _LEAST_SHARE * self.coherent
        if not (bent or warped):
            return {}
        metres = self.layout.array.xyz[self.layout.sensors]
        squares = ((metres - metres.mean(axis=0)) ** 2).sum(axis=1)
        if np.pi * self.hertz / self.layout.speed * squares.std() / _NEAR > _MISFIT:
            return {
                "near": "a sound fits no plane wave, as when it is too near for so large an "
                "array, so counts and angles may be wrong"
            }
        which = either("X holds", "--channels chooses")
        return {
            "mismatch": "a sound fits no direction, so counts and angles may be wrong unless the "
            f"positions are right and {which} the raw microphones in their order"
        }
