"""Tests of the cross-spectra against spatially white noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ._patches import Patches

# The mean match that a room's ambient noise keeps with some direction, however long the scene.
_NOISE_BIAS = 0.025
# The z-scores at which a first source, and a further one, are as likely as not.
_FIRST, _FURTHER = 4.0, 3.0


def weightings(patches: Patches) -> NDArray:
    """Weigh patches three ways: for a broad steady sound, a brief one, and a narrow one."""
    brief = np.log(np.clip(patches.excess / 3, 1, 100))
    loud = np.minimum(patches.power / (np.median(patches.power) + 1e-20), 1e3) ** 2 / 1e3
    return np.stack([np.ones_like(brief), brief, loud])


def frame_agreement(agreeing: NDArray, frames: NDArray) -> float:
    """Return the confidence that at some moment most patches agree, each from 0 to 1.

    Talkers on every side add up to a diffuse field, but they take turns.
    """
    majority = np.bincount(frames.ravel(), agreeing.ravel() - 0.5)
    return float(expit(2 * (np.convolve(majority, np.ones(4)).max() - 6)))


class CrossSpectra(NamedTuple):
    """Sums over a scene's frames, for each of the `weightings`.

    The weights depend on power alone, so in independent noise the cross-spectra sum to nothing.

    Attributes
    ----------
    cross : ndarray of shape (n_emphases, n_bands, bins_per_band, 2 * n_pairs)
        The cross-spectra.
    weight, variance : ndarray of shape (n_emphases, n_bands)
        A bin's weight, and the variance of its match with a template in white noise.
    """

    cross: NDArray
    weight: NDArray
    variance: NDArray

    def presence(self, templates: NDArray) -> float:
        """Return the confidence in any source, of templates (n_bands, bins, 2 * n_pairs, n)."""
        _, width, n_parts, n_patterns = templates.shape
        scores = self.cross.reshape(len(self.cross), -1) @ templates.reshape(-1, n_patterns)
        bias = _NOISE_BIAS * width * self.weight.sum(axis=1) * np.sqrt(n_parts / 2)
        spread = np.sqrt(width * self.variance.sum(axis=1) + bias**2 + 1e-30)
        return float(expit(3 * ((scores.max(axis=1) / spread).max() - _FIRST)))

    def novelty(self, patterns: NDArray) -> NDArray:
        """Return the confidence that each pattern adds to those before it. The first's is 1.

        ``patterns`` is (n, n_bands, bins_per_band, 2 * n_pairs).
        """
        confidence = np.ones(len(patterns))
        earlier: list[NDArray] = []
        for index, pattern in enumerate(patterns):
            for other in earlier:
                pattern = pattern - other * (other * pattern).sum(axis=2, keepdims=True)
            squares = (pattern**2).sum(axis=2, keepdims=True)
            earlier.append(pattern / np.sqrt(squares + 1e-3))
            scores = self.cross.reshape(len(self.cross), -1) @ pattern.ravel()
            z_scores = scores / np.sqrt(self.variance @ squares.sum(axis=(1, 2)) + 1e-30)
            confidence[index] = expit(3 * (z_scores.max() - _FURTHER)) if index else 1
        return confidence
