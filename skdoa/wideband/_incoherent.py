"""Incoherent wideband spectra: the mean of a narrowband spectrum over the bins."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._algebra import quadratic_form
from ..directions import DirectionSpace
from ._layout import Layout
from ._stft import transform


def bin_covariances(scene: NDArray, layout: Layout) -> NDArray:
    """Return each bin's covariance, scaled to a mean power of 1."""
    covariance = np.zeros((len(layout.frequencies), len(scene), len(scene)), complex)
    for spectra, _ in transform(scene.astype(float), layout):
        snapshots = np.ascontiguousarray(spectra.transpose(2, 0, 1))
        covariance += snapshots @ snapshots.conj().swapaxes(1, 2)
    power = np.einsum("nii->n", covariance).real / len(scene)
    return covariance / np.where(power > 0, power, 1)[:, None, None]


class IncoherentSpectrum:
    """The mean over bins of MUSIC, MVDR or Bartlett spectra, each divided by its highest value."""

    def __init__(self, layout: Layout, space: DirectionSpace, method: str) -> None:
        self.layout, self.space, self.method = layout, space, method

    @cached_property
    def _grid_steering(self) -> NDArray:
        return self.layout.steering(self.space.grid_vectors)

    def analyse(self, scene: NDArray, count: int) -> tuple[NDArray, Callable[..., NDArray]]:
        """Return the scene's spectrum over the grid, and an objective that gives it elsewhere."""
        matrices, identity = bin_covariances(scene, self.layout), np.eye(len(scene))
        if not matrices.any():
            return np.zeros(len(self.space.grid)), lambda vectors, _: np.zeros(vectors.shape[:-1])
        if self.method == "music":
            noise = np.linalg.eigh(matrices)[1][:, :, : max(len(scene) - count, 1)]
            # Without the floor, a clean bin's peak would be narrower than the grid's step.
            matrices = noise @ noise.conj().swapaxes(1, 2) + 1e-3 * identity
        elif self.method == "mvdr":
            matrices = np.linalg.inv(matrices + 1e-2 * identity)

        def by_bin(steering: NDArray) -> NDArray:
            form = np.maximum(quadratic_form(matrices, steering), 1e-30)
            return form if self.method == "bartlett" else 1 / form

        spectra = by_bin(self._grid_steering)
        votes = 1 / (len(spectra) * spectra.max(axis=1))

        def elsewhere(vectors: NDArray, _: object) -> NDArray:
            steering = self.layout.steering(vectors.reshape(-1, 3))
            return (votes @ by_bin(steering)).reshape(vectors.shape[:-1])

        return votes @ spectra, elsewhere

    def locate(self, scene: NDArray, count: int) -> NDArray:
        """Return the vectors of up to ``count`` peaks, as (n, 3)."""
        if not count:
            return np.empty((0, 3))
        spectrum, elsewhere = self.analyse(scene, count)
        peaks = self.space.refine(self.space.peaks(spectrum[None], count)[0], elsewhere)[0]
        return peaks[~np.isnan(peaks[:, 0])]
