"""The covariance of a background, and the array as it looks once that is whitened."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import SensorArray
from ..covariance import unit_covariance
from ..diagnostics._margin_subspace import split_at_edge
from ..likelihood import adjoint, power

# Snapshots that stand for a long background's distribution of power.
_MOST_SAMPLED = 4096
_FEWEST_STEADY = 32
# Up to 5 dB between the receivers' noise, whitening gains too little to overrule an estimator.
_MILD = 3
# Of the strongest eigenvalue. Single precision leaves as much, so no background is without noise.
_LOWEST_FLOOR = 1e-13


class Background(NamedTuple):
    """A spiked covariance: white noise, and the eigenvectors that stand above it.

    Attributes
    ----------
    vectors : ndarray of shape (n_sensors, n_sensors)
        Eigenvectors, strongest first.
    levels : ndarray of shape (n_sensors,)
        The power along each.
    n_spikes, n_snapshots : int
        How many stand above the noise, and the snapshots behind the estimate.
    """

    vectors: NDArray
    levels: NDArray
    n_spikes: int
    n_snapshots: int

    @classmethod
    def from_covariance(cls, covariance: NDArray, n_snapshots: int) -> Background:
        """Shrink a sample covariance, so that a short capture's chance structure is not kept."""
        n_sensors = len(covariance)
        values, vectors = np.linalg.eigh(covariance)
        scale, values = values[-1], np.maximum(values[::-1] / values[-1], _LOWEST_FLOOR)
        most = min(n_sensors - 1, n_snapshots // 2)
        split = split_at_edge(values[None, :most], values.sum()[None], n_sensors, n_snapshots)
        floor, n_spikes = split[1].item(), split[2].item()
        # The power that new data have along a sample eigenvector (Donoho, Gavish and Johnstone).
        sample, aspect = values[:n_spikes] / floor, (n_sensors - n_spikes) / n_snapshots
        middle = (sample + 1 - aspect) / 2
        true = middle + np.sqrt(np.maximum(middle**2 - sample, 0))
        levels = np.full(n_sensors, 1 + n_spikes / n_snapshots)
        levels[:n_spikes] = np.maximum(true**2 / sample, levels[-1])
        levels *= floor
        if levels[0] > _MILD * levels[-1] and n_snapshots >= 2 * n_sensors:
            # Spread interference goes on below the edge, where it would pass for sources.
            levels = np.sort(_shrunk(values, n_snapshots))[::-1]
        return cls(vectors[:, ::-1], levels * scale, n_spikes, n_snapshots)

    @classmethod
    def from_snapshots(cls, snapshots: NDArray) -> Background:
        """Estimate from an array of shape (n_sensors, n_snapshots)."""
        shape, level = unit_covariance(snapshots[None], "sample")
        return cls.from_covariance(shape[0] * level, snapshots.shape[1])

    @property
    def whitener(self) -> NDArray:
        """The covariance's Hermitian inverse square root, which mixes the channels least."""
        return (self.vectors / np.sqrt(self.levels)) @ adjoint(self.vectors)

    @property
    def is_coloured(self) -> bool:
        """Whether it holds interference that is worth whitening."""
        return bool(self.levels[0] > _MILD * self.levels[-1])

    def floor_alone(self) -> Background:
        """Return the white noise without the spikes."""
        return self._replace(levels=np.full_like(self.levels, self.levels[-1]), n_spikes=0)


def _shrunk(values: NDArray, n_snapshots: int) -> NDArray:
    """Return sample eigenvalues after quadratic-inverse shrinkage (Ledoit and Wolf, 2022)."""
    aspect, inverse = len(values) / n_snapshots, 1 / values
    bandwidth = (aspect**2 / len(values)) ** 0.35
    stieltjes = (inverse / (inverse * (1 + 1j * bandwidth) - inverse[:, None])).mean(axis=1)
    return values / power(1 - aspect + aspect * stieltjes)


def spread_evenly(snapshots: NDArray, most: int = _MOST_SAMPLED) -> NDArray:
    """Return at most so many of the snapshots along the last axis."""
    return snapshots[..., :: -(-snapshots.shape[-1] // most)].astype(complex)


def gaussian_variance(snapshots: NDArray) -> NDArray:
    """Return the variance that their energy would have if the snapshots (..., n, k) were Gaussian.

    It is the trace of the squared covariance, which products of different snapshots give unbiased.
    """
    count = snapshots.shape[-1]
    products = power(snapshots @ adjoint(snapshots)).sum(axis=(-2, -1))
    return (products - (power(snapshots).sum(axis=-2) ** 2).sum(axis=-1)) / max(count**2 - count, 1)


def is_spiky(background: Background, snapshots: NDArray) -> bool:
    """Test whether the whitened power varies half as much again as that of Gaussian data.

    Interference that is too short to tell is taken to.
    """
    if snapshots.shape[1] < _FEWEST_STEADY and background.n_spikes:
        return True
    whitened = background.whitener @ spread_evenly(snapshots)
    chance = 3 * np.sqrt((2 + 6 / len(whitened)) / whitened.shape[1])
    variance = power(whitened).sum(axis=0).var()
    return bool(variance > (1 + max(0.5, chance)) * gaussian_variance(whitened))


class WhitenedArray(SensorArray):
    """An array followed by a matrix."""

    def __init__(self, array: SensorArray, whitener: NDArray) -> None:
        super().__init__(array.positions)
        self.array, self.whitener, self.response_error = array, whitener, array.response_error

    @property
    def field_of_view(self) -> tuple[float, float]:
        return self.array.field_of_view

    def response(self, vectors: ArrayLike, frequency: ArrayLike = 1.0) -> NDArray:
        return self.whitener @ self.array.response(vectors, frequency)

    def response_slopes(
        self, vectors: ArrayLike, tangents: ArrayLike, frequency: ArrayLike = 1.0
    ) -> NDArray:
        slopes = self.array.response_slopes(vectors, tangents, frequency)
        return (self.whitener @ slopes.reshape(*slopes.shape[:-2], -1)).reshape(slopes.shape)
