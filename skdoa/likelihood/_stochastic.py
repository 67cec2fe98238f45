"""The likelihood of Gaussian sources in white noise, ``R = noise * (A snr A^H + I)``."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._algebra import RIDGE, adjoint, diagonal, inner, loaded_gram
from ..directions import DirectionSpace
from ._descent import Point, Quadratic, flat_derivatives
from ._projection import LEAST_RESIDUAL, Projection


def uncorrelated(space: DirectionSpace, covariance: NDArray, point: Point) -> Quadratic:
    """Return the cost and Fisher matrix for ``snr = diag(exp(levels))`` and the best noise."""
    steering, slopes, owner = flat_derivatives(space, point.directions)
    n_sensors, loading = steering.shape[1], np.exp(-point.levels)
    split = Projection.of(steering, covariance, loading)
    noise = split.residual[:, None] / n_sensors
    volume = np.linalg.slogdet(loaded_gram(steering, loading))[1] + point.levels.sum(axis=1)

    shares, turns = split.unmixing @ steering, split.unmixing @ slopes
    growth = np.hstack([2 * turns[:, owner, np.arange(len(owner))].real, diagonal(shares)])
    pull = 2 * inner(slopes, split.leak[..., owner])
    gradient = growth - np.hstack([pull, loading * diagonal(split.waveforms)]) / noise

    outside = adjoint(slopes) @ (slopes - steering @ turns)
    strength = (shares / loading[:, None])[:, owner, owner[:, None]]
    by_angles = 2 * (turns[:, owner] * turns[:, owner].swapaxes(1, 2) + outside * strength).real
    mixed = 2 * (turns * shares[:, owner].swapaxes(1, 2)).real
    by_levels = (shares * shares.swapaxes(1, 2)).real
    fisher = np.block([[by_angles, mixed.swapaxes(1, 2)], [mixed, by_levels]])
    fisher -= growth[:, :, None] * growth[:, None] / n_sensors
    return Quadratic(n_sensors * np.log(noise[:, 0]) + volume, gradient, fisher)


def correlated(space: DirectionSpace, covariance: NDArray, point: Point) -> Quadratic:
    """Return the cost and Fisher matrix for the best noise and positive semi-definite ``snr``."""
    steering, slopes, owner = flat_derivatives(space, point.directions)
    n_scenes, n_sensors, n_sources = steering.shape
    ridge = np.tile(np.sqrt(RIDGE * n_sensors) * np.eye(n_sources), (n_scenes, 1, 1))
    span, factor = np.linalg.qr(np.concatenate([steering, ridge], axis=1))
    span, whitener = span[:, :n_sensors], np.linalg.inv(factor)
    cross = covariance @ span
    powers, axes = np.linalg.eigh(adjoint(span) @ cross)
    cost, noise = principal_cost(powers, n_sensors)
    snr = np.maximum(powers / noise[:, None] - 1, 0)[:, None]
    mixing, shrinkage = whitener @ axes, snr / (1 + snr)

    inside = adjoint(span) @ slopes
    outside = slopes - span @ inside
    # An axis that is weaker than the noise has no shrinkage, so only what leaves the span pulls.
    leak = cross @ (axes * shrinkage) @ adjoint(mixing)
    gradient = -2 * inner(outside, leak[..., owner]) / noise[:, None]
    strength = ((mixing * snr * shrinkage) @ adjoint(mixing))[:, owner, owner[:, None]]
    return Quadratic(cost, gradient, 2 * ((adjoint(outside) @ outside) * strength).real)


def principal_cost(powers: NDArray, n_sensors: int) -> tuple[NDArray, NDArray]:
    """Return the cost and the noise, given the rising powers along fewer axes than sensors.

    Axes that are weaker than the noise join it.
    """
    above = np.cumsum(np.pad(powers[:, ::-1], ((0, 0), (1, 0))), axis=1)
    pooled = (np.maximum(1 - above, 0) + LEAST_RESIDUAL) / (n_sensors - np.arange(above.shape[1]))
    noise = pooled.min(axis=1)
    excess = np.log(np.maximum(powers / noise[:, None], 1)).sum(axis=1)
    return n_sensors * np.log(noise) + excess, noise
