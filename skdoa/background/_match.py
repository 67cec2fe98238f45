"""Tests of whether a steady background still holds in whitened scenes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..likelihood import Manifold, adjoint, diagonal, power
from ._likelihood import divergence, threshold, weigh
from ._model import Background, gaussian_variance, spread_evenly
from ._search import FALSE_ALARMS, SCATTER, residual_projector

# The ratio of powers, 1 dB, within which a background always matches.
TOLERANCE = 1.26
# The chance that each test fails on a background that holds.
STALE_BY_CHANCE = 1e-3
# New interference is taken to correlate by 0.86 over half a wavelength.
_SPREAD = 0.15
# Changes in the whitened interference where it is strongest, of 3 dB or more either way.
_EXCESSES, _SHORTFALLS = np.geomspace(1, 243, 6), (-0.5, -0.8)


def is_quieter(background: Background, covariance: NDArray, n_snapshots: int) -> NDArray:
    """F-test whether any of the background is missing. A source can only add to it."""
    from scipy.special import fdtri

    n_sensors, n_spikes = len(background.levels), background.n_spikes
    along = diagonal(adjoint(background.vectors) @ covariance @ background.vectors)
    sizes = np.r_[1 : n_spikes + 1, n_sensors - n_spikes]
    spiked = along[:, :n_spikes].cumsum(axis=1)
    means = np.column_stack([spiked, along[:, n_spikes:].sum(axis=1)]) / sizes
    dof = 2 * sizes * n_snapshots, 2 * sizes * background.n_snapshots
    # Sampling also spreads the spikes apart, so the strongest are overrated.
    slack = TOLERANCE * (1 + np.sqrt(n_spikes / background.n_snapshots))
    return (means * slack < fdtri(*dof, STALE_BY_CHANCE / len(sizes))).any(axis=1)


def residual_level(covariance: NDArray, steering: NDArray) -> NDArray:
    """Return the mean power in the dimensions that the steering vectors do not span."""
    outside = residual_projector(steering)
    return diagonal(outside @ covariance).sum(axis=1) / diagonal(outside).sum(axis=1)


def has_changed(
    manifold: Manifold,
    background: Background,
    covariance: NDArray,
    vectors: NDArray,
    count: float,
    scatter: NDArray,
) -> NDArray:
    """Test whether another background explains the scene better, given the sources searched for.

    ``count`` is the snapshots that the scene is credited with, and ``scatter`` the most that its
    sources could raise the noise to.
    """
    steering, n_sensors = manifold.steering(vectors), covariance.shape[1]
    n_sources, outside = steering.any(axis=1).sum(axis=1), residual_projector(steering)
    level = residual_level(covariance, steering)
    allowed = level.clip(1, np.maximum(scatter / TOLERANCE, 1))
    covariance = covariance / allowed[:, None, None]
    # The test is costly, and passes wherever there is a large residual of the right power.
    suspect = n_sources >= n_sensors / 4
    for size in {background.n_spikes, n_sensors} - {0}:
        part = outside @ background.vectors[:, :size]
        dimensions = power(part).sum(axis=(1, 2))
        excess = diagonal(adjoint(part) @ covariance @ part).sum(axis=1) - dimensions
        suspect |= count * excess**2 > 1.5 * dimensions
    # Beside a very loud source, all that is left may be its scatter.
    suspect &= (scatter < 2) | (level > scatter)
    changed = np.zeros(len(covariance), bool)
    if not suspect.any():
        return changed
    covariance, steering = covariance[suspect], steering[suspect, :, : max(1, n_sources.max())]
    bar = threshold(manifold.space, count, FALSE_ALARMS)

    def score(levels: NDArray, basis: NDArray) -> NDArray:
        """Return the log-likelihood, less a price for each source that is still needed."""
        whitener = adjoint(basis) * levels[..., None] ** -0.5
        seen = whitener @ covariance @ adjoint(whitener)
        evidence = weigh(whitener @ steering, seen)
        price = np.minimum(count * divergence(evidence.ratios), bar / 2).sum(axis=1)
        noise = np.log(levels).sum(axis=-1) + diagonal(seen).sum(axis=1)
        return count * (evidence.total - noise) - price

    rivals = _rivals(background, _spread_source(manifold, background, steering, covariance))
    best, scaled = np.full(len(covariance), -np.inf), allowed[suspect] > 1
    for levels, basis in rivals:
        # Allowing for scatter has itself made the background look weaker.
        unfair = scaled & (levels.min(axis=-1) < 1)
        best = np.where(unfair, best, np.maximum(best, score(levels, basis)))
    advantage = best - score(np.ones(n_sensors), np.eye(n_sensors))
    # A short background is wrong in every dimension at once.
    needed = -np.log(STALE_BY_CHANCE) * (1 + count * n_sensors / (4 * background.n_snapshots))
    changed[suspect] = advantage > needed
    return changed


def _rivals(background: Background, spread: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield the whitened eigensystems of a higher gain, and of other interference."""
    values, basis = np.linalg.eigh(spread)
    scale = np.maximum(values[:, -1:], 1e-300)
    floor = background.levels[-1] / background.levels
    for excess in _EXCESSES:
        yield np.full_like(floor, 1 + excess), background.vectors
        yield 1 + excess * np.maximum(values / scale, 0), basis
    if background.n_spikes < 2:
        return
    for excess in (*_SHORTFALLS, *_EXCESSES):
        yield 1 + excess * (1 - floor), background.vectors
    # The interference has moved.
    gone = (background.vectors * np.maximum(floor, 1e-6)) @ adjoint(background.vectors)
    for excess in _EXCESSES[1:4]:
        yield np.linalg.eigh(gone + excess * spread / scale[..., None])


def _spread_source(
    manifold: Manifold, background: Background, steering: NDArray, covariance: NDArray
) -> NDArray:
    """Return the whitened covariance of a spread source, about the source where that fits best."""
    whitener, taper = background.whitener, manifold.taper(np.array([_SPREAD]))
    centres = np.linalg.solve(whitener, steering).mT[..., None]
    shapes = whitener @ (centres * taper * adjoint(centres)) @ whitener
    fit = (shapes.conj() * (covariance - np.eye(len(whitener)))[:, None]).real.sum(axis=(2, 3))
    fit /= np.sqrt(power(shapes).sum(axis=(2, 3))) + 1e-300
    return shapes[np.arange(len(fit)), fit.argmax(axis=1)]


def burstiness(background: Background, scenes: NDArray, steering: NDArray) -> NDArray:
    """Return by how many deviations the residual's power varies more than Gaussian noise's does.

    That is spiky interference which the background lacks, and which the fit would take for sources.
    """
    whitened = background.whitener @ spread_evenly(scenes, 256)
    residual, count = residual_projector(steering) @ whitened, whitened.shape[2]
    if count < 4:
        return np.zeros(len(scenes))
    energy = power(residual).sum(axis=1)
    # Neither what a loud pulse scatters counts, nor a rare click.
    usual, top = np.quantile(energy, [0.5, 0.97], axis=1, keepdims=True)
    scatter = SCATTER * (power(whitened).sum(axis=1) - energy)
    unexplained = np.clip(energy - scatter, np.minimum(energy, usual), top)
    dimensions = np.maximum(steering.shape[1] - steering.any(axis=1).sum(axis=1), 1)
    gaussian = np.maximum(gaussian_variance(residual), energy.mean(axis=1) ** 2 / dimensions)
    ratio = unexplained.var(axis=1) / (gaussian + 1e-300)
    return (ratio - 1) / np.maximum(np.sqrt((2 + 6 / dimensions) / count), 0.25)
